"""Between an outcome and the vector of a problem's variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.certificate.multipliers import revealed
from gei_pyomo.certificate.survey import Survey
from gei_pyomo.model.feature import Feature, Values
from gei_pyomo.model.fields import Field, Part
from gei_pyomo.model.layout import Complete, Layout
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.spanning import without_redundant


def put(z: Array, part: Part, field: Field, values: Any) -> None:
    """Write a table, or what broadcasts to it, at the field's places."""
    full = np.broadcast_to(values, (part.size, *field.mask.shape))
    z[part.places(field)] = full.reshape(part.size, -1) if field.count == field.mask.size else full[:, field.mask]


def pack(layout: Complete, values_of: Callable[[Part], Values]) -> Array:
    """The variables, from each part's tables. A table that is left out is 0."""
    x = np.zeros(layout.count)
    for part in layout.parts:
        values = values_of(part)
        for field in part.variables:
            if field.table in values:
                put(x, part, field, values[field.table])
    return x


def unpack(part: Part, z: Array) -> Values:
    """The part's tables in z, with a first axis over members. Multipliers are among them if z has any."""
    fields = (*part.variables, *(part.rules if len(z) > part.layout.count else ()))
    return {field.table: field.filled(z[part.places(field)]) for field in fields}


def in_model_units(layout: Layout, outcome: Outcome) -> Outcome:
    """The outcome with money counted as the layout's baskets count it."""
    return outcome.in_units(layout.data.reports, positive_or(layout.units(outcome), 1.0))


def _members(part: Part) -> Any:
    return part.source.members if part.block == "consumer" else None


def tables_of(part: Part, outcome: Outcome, features: Iterable[Feature]) -> Values:
    """The part's variables that an outcome reports, and those that these features can work out."""
    reported = (field.table for field in part.variables if field.table.report)
    values: Values = {table: getattr(outcome, table.report.name)[_members(part)] for table in reported}
    for feature in features:
        values |= feature.encode(part, outcome)
    return values


def variables(layout: Complete, outcome: Outcome) -> Array:
    """The problem's variables at an outcome, in its own money."""
    return pack(layout, lambda part: tables_of(part, outcome, layout.data.features))


def with_multipliers(layout: Complete, x: Array, tolerance: float = 1e-6) -> Array:
    """The system's unknowns: x, and the multipliers that it reveals."""
    problem = layout.problem
    held = np.clip(x, problem.lower, problem.upper)
    # A choice that only rounding keeps off its bound would reveal a false multiplier.
    for bound in (problem.lower, problem.upper):
        held = np.where(np.abs(held - bound) <= 1e-12 * np.abs(held), bound, held)
    margins = revealed(Survey(problem, held), tolerance)
    return np.append(x, margins.multipliers[problem.constraints])


def in_model_terms(layout: Layout, outcome: Outcome) -> Array:
    return variables(layout, without_redundant(layout.data, in_model_units(layout, outcome), layout.redundant))


def encode(layout: Layout, outcome: Outcome) -> Array:
    return with_multipliers(layout, in_model_terms(layout, outcome))


def decode(layout: Complete, z: Array) -> Outcome:
    """The outcome at z, in the model's units of money."""
    outcome, x = Outcome.empty(layout.data), z[: layout.count]
    for part in (layout.markets, *layout.agents):
        values = unpack(part, x)
        for field in part.variables:
            if report := field.table.report:
                members = _members(part)
                outcome.tables[report.name][slice(None) if members is None else members] = (
                    values[field.table][0] if members is None else values[field.table]
                )
        for feature in layout.data.features:
            feature.decode(part, values, outcome)
    layout.complete(outcome, x)
    return outcome
