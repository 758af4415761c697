"""A small economy's problem, kept for the next economy that differs from it only in the numbers of its tables.

Writing the terms takes a third of such a solve, and a study solves many. The certificate reads these problems too, so
an outline must hold everything that the terms depend on. A feature that does not vouch for that is written anew.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.kkt import Conditions
from gei_pyomo.agents.problem import Problem
from gei_pyomo.arrays import Array, frozen
from gei_pyomo.model.fields import Field, Part
from gei_pyomo.model.sheet import laid

if TYPE_CHECKING:
    from gei_pyomo.model.layout import Complete

_SMALL = 5000  # unknowns


class Draft:
    """Holds all of a layout's problem that is no number, and where each number comes from."""

    def __init__(self, layout: Complete, problem: Problem) -> None:
        self._problem, sheets = problem, layout.sheets
        order = {field: k for k, field in enumerate(_numbers(layout))}
        self._sources = [[(order[field], at, sheet.members_last) for field, at in sheet.sources] for sheet in sheets]
        self._bounds = [
            (k, sheet.variables[choice.slot], side, limit)
            for k, sheet in enumerate(sheets)
            for choice, side, limit in sheet.bounds
        ]
        self.conditions: Conditions | None = None  # of one of the economies, once a solver has needed them
        self.flags: dict[str, Array] = {}
        for shared in (problem.owner, problem.loose, problem.role, problem.row_owner, problem.partner):
            frozen(shared)

    def problem(self, layout: Complete) -> Problem:
        """The problem with the numbers of a layout that has the same outline."""
        tables, old = [layout.entries(field) for field in _numbers(layout)], self._problem
        stencils = [
            replace(stencil, numbers=[laid(tables[k][at], turned) for k, at, turned in sources])
            for stencil, sources in zip(old.stencils, self._sources, strict=True)
        ]
        bounds = {"lower": old.lower.copy(), "upper": old.upper.copy()}
        for k, places, side, limit in self._bounds:
            at, values = np.broadcast_arrays(places, *terms.evaluate([limit], (), stencils[k].numbers))
            bounds[side][at] = values
        return replace(old, stencils=stencils, lower=bounds["lower"], upper=bounds["upper"])


@lru_cache(maxsize=16)
def _shelf(outline: Hashable) -> list[Draft]:
    return []


def forget_drafts() -> None:
    _shelf.cache_clear()


def shelf_for(layout: Complete) -> list[Draft]:
    """Where the draft of this layout's outline is kept. It is empty until one is put there."""
    data = layout.data
    if layout.size > _SMALL or not all(feature.all_in_tables for feature in data.features):
        return []
    if None in (tastes := tuple(taste.outline() for taste in data.tastes)):
        return []
    marks = (data.tree.parents, data.long_lived, layout.redundant, layout.split)
    economy = (data.first, data.numeraire, *(marked.tobytes() for marked in marks), *map(type, data.features))
    return _shelf((layout.prunes, economy, tastes, *map(_outline, layout.parts)))


def _numbers(layout: Complete) -> list[Field]:
    return [field for part in layout.parts for field in part.numbers]


def _outline(part: Part) -> Hashable:
    """A number that is 0 is left out of the terms, so it belongs to the outline."""
    found: list[object] = []
    if part.block == "consumer":
        cohort = part.source
        found += [marks.tobytes() for marks in (cohort.members, cohort.alive, cohort.cares)]
        found += [(type(feature), feature.cohort_key(cohort.first)) for feature in cohort.features]
    for field in part.fields.values():
        marks = (field.lower, field.interior, field.in_logs) if field.values is None else (field.values != 0,)
        shapes = [(mark.shape, mark.tobytes()) if isinstance(mark, np.ndarray) else mark for mark in marks]
        found.append((field.name, field.by, *map(tuple, field.axes), field.mask.tobytes(), *shapes))
    return tuple(found)
