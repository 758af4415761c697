"""Every row of a problem at one point: its value, the size of its terms, and its slopes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.problem import NOBODY, Problem, Role, Stencil
from gei_pyomo.agents.slopes import gradient
from gei_pyomo.agents.terms import Term, TermLike
from gei_pyomo.arrays import Array, add_into
from gei_pyomo.certificate.magnitudes import gathered, measure, without

_CHUNK = 2**15  # instances that are evaluated at once, so that the work stays in the cache
_FLAT = 2**11  # instances, up to which it is quicker to list every slope than to keep the arrays' shapes
_LEVERAGE = 10  # terms that can cancel count for at most this many times the others
_ROUNDING = 1e-6  # but for at least this share of themselves, or rounding alone would fail the row


class Wanted(Enum):
    """Which slopes a survey finds."""

    NONE = 0
    OWN = 1  # of each agent's rows, by the agent's choices
    ALL = 2


class Entries(NamedTuple):
    """Slopes of rows by variables, with their magnitudes. All four arrays broadcast to `shape`."""

    rows: Array
    variables: Array
    slopes: Array
    sizes: Array
    shape: tuple[int, ...]


class _Recipe(NamedTuple):
    rows: list[TermLike]  # by piece
    slopes: list[tuple[int, int, TermLike]]  # the piece, the slot, and the derivative
    order: list[Term]


@lru_cache(maxsize=256)
def _recipe(pieces: tuple[tuple[TermLike, bool], ...], slots: tuple[int, ...], large: bool) -> _Recipe:
    leaves = {terms.variable(k) for k in slots}
    slopes = [
        (i, leaf.slot, slope)
        for i, (term, differentiated) in enumerate(pieces)
        if differentiated
        for leaf, slope in gradient(term, leaves).items()
    ]
    rows = [gathered(term) if large else term for term, _ in pieces]
    return _Recipe(rows, slopes, terms.ordered([*rows, *(slope for _, _, slope in slopes)]))


def forget_recipes() -> None:
    _recipe.cache_clear()


def _chunks(stencil: Stencil) -> Iterator[Stencil]:
    if stencil.count <= 2 * _CHUNK:
        yield stencil
        return
    step = max(-(-stencil.shape[1] // -(-stencil.count // _CHUNK)), 16)
    for first in range(0, stencil.shape[1], step):

        def cut(array: Array, columns: slice = slice(first, first + step)) -> Array:
            return array if array.shape[1] == 1 else array[:, columns]

        yield replace(
            stencil,
            shape=(stencil.shape[0], min(step, stencil.shape[1] - first)),
            variables=[cut(at) for at in stencil.variables],
            numbers=[cut(values) for values in stencil.numbers],
            pieces=[piece._replace(rows=cut(piece.rows)) for piece in stencil.pieces],
        )


def _stacked(items: Sequence[Any], shape: tuple[int, int], kind: type = float) -> Array:
    stack: Array = np.empty((len(items), *shape), dtype=kind)
    for i, item in enumerate(items):
        stack[i] = item
    return stack.ravel()


class Survey:
    """`gross` is the sum of the sizes of each row's terms.

    With OWN slopes, `gradient` and `gradient_size` hold those of the objectives, and `entries` those of the
    constraints. With ALL, `entries` holds every one.
    """

    def __init__(self, problem: Problem, x: Array, wanted: Wanted = Wanted.OWN) -> None:
        self.problem, self.x, self.wanted = problem, x, wanted
        self.value, self.gross, self._firm = np.zeros((3, len(problem.role)))
        self.gradient, self.gradient_size = np.zeros((2, len(x)))
        self.entries: list[Entries] = []
        self.underflowed = False
        self._listed: list[tuple[Array, ...]] = []
        with np.errstate(all="ignore", under="call", call=self._note_underflow):
            for stencil in (stencil for stencil in problem.stencils if stencil.pieces):
                loose = [k for k, at in enumerate(stencil.variables) if problem.loose[at.flat[0]]]
                for chunk in _chunks(stencil):
                    self._add(chunk, loose)
        self.repeats = bool(self.entries)  # whether a row and a variable may have several entries
        if self._listed:
            self.entries.append(merged(self._listed, len(x)))

    def _note_underflow(self, *_: object) -> None:
        self.underflowed = True

    @cached_property
    def by_rows(self) -> list[tuple[Array, list[Entries]]]:
        """The entries, grouped by the array of rows that they share."""
        groups: dict[int, tuple[Array, list[Entries]]] = {}
        for entry in self.entries:
            groups.setdefault(id(entry.rows), (entry.rows, []))[1].append(entry)
        return list(groups.values())

    @cached_property
    def size(self) -> Array:
        """What each row's error is relative to: half its terms, as those of one sign match those of the other."""
        size: Array = _LEVERAGE * self._firm
        np.clip(size, _ROUNDING * self.gross, self.gross, out=size)
        np.copyto(size, self.gross, where=~(self._firm > 0))
        size /= 2
        return size

    def _add(self, stencil: Stencil, loose: list[int]) -> None:
        shape, pieces, every = stencil.shape, stencil.pieces, self.wanted is Wanted.ALL
        slots = tuple(k for k, own in enumerate(stencil.own) if every or (own and self.wanted is Wanted.OWN))
        large = stencil.count > _FLAT
        recipe = _recipe(tuple((p.term, every or p.role != Role.CONDITION) for p in pieces), slots, large)
        values, sizes = measure(recipe.order, [self.x[at] for at in stencil.variables], stencil.numbers)
        # To an agent, what others choose is a number like any other.
        chosen = [k for k in loose if stencil.own[k]]
        inside = without(recipe.order, chosen, values, sizes) if chosen else sizes
        # In a market, the agents' positions are the trades against which it is judged.
        prices = [k for k in loose if self.problem.owner[stencil.variables[k].flat[0]] == NOBODY]
        outside = without(recipe.order, prices, values, sizes) if prices else sizes
        sums: list[tuple[Any, ...]] = [
            (p.rows, values[t], sizes[t], (outside if p.role == Role.CONDITION else inside)[t])
            if isinstance(t, Term)
            else (p.rows, t, abs(t), abs(t))
            for p, t in zip(pieces, recipe.rows, strict=True)
        ]
        direct, entries = [], []
        for i, slot, t in recipe.slopes:
            slope = (stencil.variables[slot], *((values[t], sizes[t]) if isinstance(t, Term) else (t, abs(t))))
            if pieces[i].role == Role.OBJECTIVE and not every:
                direct.append(slope)
            else:
                entries.append((pieces[i].rows, *slope))
        for totals, items in (
            ((self.value, self.gross, self._firm), sums),
            ((self.gradient, self.gradient_size), direct),
        ):
            if large:
                for places, *parts in items:
                    for total, part in zip(totals, parts, strict=True):
                        add_into(total, places, part, shape)
            elif items:
                columns = list(zip(*items, strict=True))
                places = _stacked(columns[0], shape, int)
                for total, column in zip(totals, columns[1:], strict=True):
                    np.add.at(total, places, _stacked(column, shape))
        if large:
            self.entries += [Entries(r, v, np.asarray(s), np.asarray(m), shape) for r, v, s, m in entries]
        elif entries:
            kinds = (int, int, float, float)
            self._listed.append(
                tuple(_stacked(c, shape, kind) for c, kind in zip(zip(*entries, strict=True), kinds, strict=True))
            )


def merged(parts: Sequence[tuple[Array, ...]], count: int) -> Entries:
    """Flat entries for `count` variables, with those for the same row and variable added up."""
    rows, variables, slopes, sizes = map(np.concatenate, zip(*parts, strict=True))
    keys = rows.astype(np.int64) * count + variables
    order = np.argsort(keys)
    keys = keys[order]
    if (keys[1:] != keys[:-1]).all():
        return Entries(rows, variables, slopes, sizes, rows.shape)
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    first = order[starts]
    slopes, sizes = (np.add.reduceat(column[order], starts) for column in (slopes, sizes))
    return Entries(rows[first], variables[first], slopes, sizes, first.shape)
