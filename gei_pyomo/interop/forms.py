"""The forms in which a model states its conditions, for the solvers that need each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pyomo.environ  # noqa: F401 (without it, a model cannot write itself to a file)
from pyomo.core import Constraint, NonNegativeReals, Objective, Set, Suffix, Var, inequality, quicksum, value
from pyomo.mpec import Complementarity, complements

from gei_pyomo.model.assemble import Condition
from gei_pyomo.pyomo_types import Expr, Model

_FIRST_SLACK = 0.05
_ERROR_UNIT = 1e-4
_WEIGHT = 1e12  # so that a solver's usual tolerance on the squared errors is far inside the certificate's
_RELAXED = 1e-8  # how far Ipopt and its kin move each bound and inequality outwards, by default
_EDGE = 2e-9  # natural sizes


def _first_value(expression: Expr) -> float:
    """At the start, or 0 if it has none there. A CES of low elasticity can overflow in Pyomo's arithmetic."""
    try:
        return float(value(expression, exception=False) or 0.0)
    except ArithmeticError:
        return 0.0


def _index_set(indices: list[Any]) -> Any:
    """Someone who buys bundles at one node and single goods at another has conditions with indices of two lengths."""
    mixed = len({len(index) if isinstance(index, tuple) else 1 for index in indices}) > 1
    return Set(initialize=indices, dimen=None) if mixed else indices


def _add(conditions: Sequence[Condition], suffix: str, make: Callable[..., Any]) -> list[Any]:
    """One component per family of conditions, beside its variables. Returns the index of each in it."""
    families = defaultdict(list)
    for c in conditions:
        families[c.variable.parent_block(), c.name].append(c.variable.index())
    for (block, name), indices in families.items():
        block.add_component(name + suffix, make() if indices == [None] else make(_index_set(indices)))
    return [(c.variable.parent_block().component(c.name + suffix), c.variable.index()) for c in conditions]


def _equations(
    model: Model, conditions: Sequence[Condition], suffix: str, bodies: Sequence[Any], sizes: Sequence[float]
) -> None:
    """Each row is divided by its size, as a solver at its defaults reads no scaling factors."""
    for (component, index), body, size in zip(_add(conditions, suffix, Constraint), bodies, sizes, strict=True):
        component[index] = (body * (1 / size), 0)


def _variables(
    model: Model,
    conditions: Sequence[Condition],
    suffix: str,
    starts: Sequence[float],
    sizes: Sequence[float],
    **domain: Any,
) -> list[Any]:
    variables = [component[index] for component, index in _add(conditions, suffix, lambda *sets: Var(*sets, **domain))]
    for variable, start, size in zip(variables, starts, sizes, strict=True):
        variable.set_value(start)
        model.scaling_factor[variable] = 1 / size
    return variables


def annotate(model: Model, conditions: Sequence[Condition]) -> None:
    """Start the variables, and leave hints that the plugins read."""
    model.scaling_factor, model.interior, model.anchored = (Suffix(direction=Suffix.LOCAL) for _ in range(3))
    for c in conditions:
        c.variable.set_value(c.start)
        model.scaling_factor[c.variable] = 1 / c.scale
        if c.interior:
            model.interior[c.variable] = 1
        if c.anchored:
            model.anchored[c.variable] = 1


def set_aside(model: Model, conditions: Sequence[Condition]) -> None:
    """Keep equations under their usual names, where no solver sees them."""
    for (component, index), c in zip(_add(conditions, "", Constraint), conditions, strict=True):
        component[index] = (_expression(c) * (1 / c.row_scale), 0)
        component[index].deactivate()


def _expression(c: Condition) -> Any:
    """A market that no agent enters has a constant condition, which Pyomo will not hold."""
    return (
        c.expression
        if hasattr(c.expression, "is_potentially_variable") and c.expression.is_potentially_variable()
        else _times_zero(c) + c.expression
    )


def _times_zero(c: Condition) -> Any:
    return c.variable - c.variable * 1.0


def mcp(model: Model, conditions: Sequence[Condition]) -> None:
    """Square, with each condition paired with its own variable."""
    for (component, index), c in zip(_add(conditions, "", Complementarity), conditions, strict=True):
        v, f = c.variable, _expression(c)
        if v.ub is not None and v.lb is None:
            pair = complements(f <= 0, v <= v.upper)
        elif v.ub is not None:
            pair = complements(inequality(v.lower, v, v.upper), f)
        else:
            pair = complements(f == 0, v) if v.lb is None else complements(f >= 0, v >= v.lower)
        component[index].set_value(pair)
        model.scaling_factor[component[index]] = 1 / c.row_scale


def _undefined(expression: Expr) -> bool:
    try:
        return isinstance(value(expression, exception=False), complex | None)
    except (ArithmeticError, TypeError, ValueError):
        return True


def _steep(conditions: Sequence[Condition]) -> list[Condition]:
    """Those whose variable may end on its lower bound, though the condition has no value just below it."""
    found = []
    for c in conditions:
        if not c.interior and c.variable.lb is not None:
            c.variable.set_value(c.variable.lb - _EDGE * c.scale, skip_validation=True)
            found += [c] * _undefined(c.expression)
            c.variable.set_value(c.start, skip_validation=True)
    return found


def _fence(conditions: Sequence[Condition]) -> dict[int, float]:
    """Keep steep variables above their bounds even when a solver relaxes them. Returns the room, by condition."""
    steep = _steep(conditions)
    for (component, index), c in zip(_add(steep, "_fence", Constraint), steep, strict=True):
        component[index] = (c.variable - c.variable.lower) * (2 * _RELAXED / (_EDGE * c.scale)) >= 2 * _RELAXED
    return {id(c): _EDGE * c.scale for c in steep}


class _Family(NamedTuple):
    """Rows that should be 0."""

    suffix: str
    conditions: Sequence[Condition]
    bodies: list[Expr]
    sizes: list[float]


def _families(model: Model, conditions: Sequence[Condition], room: Mapping[int, float]) -> list[_Family]:
    """The conditions less their slacks, and then for each side the products of distance and slack."""
    bodies = {id(c): _expression(c) for c in conditions}
    products = []
    for suffix, sign in (("_slack", 1), ("_surplus", -1)):
        bounded = [
            c for c in conditions if not c.interior and (c.variable.lb if sign > 0 else c.variable.ub) is not None
        ]
        starts = [max(sign * _first_value(c.expression), _FIRST_SLACK * c.row_scale) for c in bounded]
        slacks = _variables(model, bounded, suffix, starts, [c.row_scale for c in bounded], domain=NonNegativeReals)
        terms = []
        for c, slack in zip(bounded, slacks, strict=True):
            v = c.variable
            bodies[id(c)] = bodies[id(c)] - slack if sign > 0 else bodies[id(c)] + slack
            terms.append(slack * (v - v.lower - room.get(id(c), 0) if sign > 0 else v.upper - v))
        products.append(_Family(suffix + "_gap", bounded, terms, [c.scale * c.row_scale for c in bounded]))
    return [_Family("", conditions, list(bodies.values()), [c.row_scale for c in conditions]), *products]


def _squares(model: Model, families: Sequence[_Family]) -> Objective:
    """Half the sum of the rows' squares. Errors are variables, which keeps the Hessian sparse.

    They start at 0, as a large first gradient would make Ipopt scale the objective down again.
    """
    squares = []
    for suffix, some, bodies, sizes in families:
        errors = _variables(model, some, suffix + "_error", [0.0] * len(some), [1.0] * len(some))
        rows = [body - _ERROR_UNIT * size * e for body, size, e in zip(bodies, sizes, errors, strict=True)]
        _equations(model, some, suffix, rows, sizes)
        squares += [error**2 for error in errors]
    model.scaling_factor.direction = Suffix.EXPORT
    return Objective(expr=_WEIGHT / 2 * quicksum(squares))


def error_in_objective(model: Model) -> float:
    """How far the conditions that a form holds in its objective are from 0, in natural sizes."""
    halves = sum(getattr(model, name, lambda: 0.0)() for name in ("complementarity_gap", "squared_error"))
    return _ERROR_UNIT * float(2 * halves / _WEIGHT) ** 0.5


def nlp(model: Model, conditions: Sequence[Condition]) -> None:
    """Equations with slacks. The objective, whose minimum is 0, sums the squares of the complementarity gaps.

    A plain sum would reward a solver for crossing the bounds that it has relaxed.
    """
    (suffix, _, bodies, sizes), *products = _families(model, conditions, _fence(conditions))
    _equations(model, conditions, suffix, bodies, sizes)
    model.complementarity_gap = _squares(model, products)


def equations(model: Model, conditions: Sequence[Condition]) -> None:
    """A square system of equations within bounds, with complementarity as products."""
    for suffix, some, bodies, sizes in _families(model, conditions, {}):
        _equations(model, some, suffix, bodies, sizes)
    model.scaling_factor.direction = Suffix.EXPORT


def least_squares(model: Model, conditions: Sequence[Condition]) -> None:
    """The squared errors of all of `equations`."""
    model.squared_error = _squares(model, _families(model, conditions, _fence(conditions)))


def plain_or_mcp(model: Model, conditions: Sequence[Condition]) -> None:
    """Equations in free variables, which any solver takes, unless a short limit needs complementarity."""
    if model.component("short_limit") is not None:
        mcp(model, conditions)
        return
    for c in conditions:
        c.variable.setlb(None)
    equations(model, conditions)
