"""Pyomo models for the user: building one, and reading its solution back."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC

from gei_pyomo.arrays import Array
from gei_pyomo.economy.economy import Economy
from gei_pyomo.errors import InputError, NotApplicable, brief, unknown
from gei_pyomo.interop import completing, edits, final_test, forms, stacking
from gei_pyomo.interop.general import GeneralSystem
from gei_pyomo.interop.pairs import was_scaled
from gei_pyomo.model.assemble import Assembly, unknowns
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.paper import paper_start
from gei_pyomo.model.point import decode
from gei_pyomo.model.readout import normalized, readings
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.stacked import Stacked
from gei_pyomo.pyomo_types import Model, is_model
from gei_pyomo.results.certificate import CHECK_TOLERANCE, Certificate
from gei_pyomo.results.equilibrium import Equilibrium
from gei_pyomo.results.failure import Diagnosis
from gei_pyomo.search.search import Search, checked_tolerance, require_economy
from gei_pyomo.search.starts import start_outcome
from gei_pyomo.shortcuts.excess_demand import ExcessDemandLayout, require_closed_form
from gei_pyomo.shortcuts.reduced import ReducedLayout, require_finance


@dataclass(frozen=True)
class Form:
    state: Callable[..., None]
    layout: type[Layout] = Layout
    require: Callable[[Stacked], None] = lambda _: None
    in_transfers: bool = False  # whether assets that barely span the states may give way to transfers


AGENTS = "agents"
FORMS = {
    "mcp": Form(forms.mcp),
    "nlp": Form(forms.nlp),
    "least-squares": Form(forms.least_squares),
    "excess-demand": Form(forms.mcp, ExcessDemandLayout, require_closed_form),
    "reduced": Form(forms.plain_or_mcp, ReducedLayout, require_finance),
}


class LastRun(NamedTuple):
    """What a solver left in a model. It is reported only while the variables still have these values."""

    values: Array
    solver: str
    iterations: int | None
    seconds: float = 0.0
    rows: tuple[dict[str, Any], ...] = ()


@dataclass
class Origin:
    """What a model was built from, what it held then, and its last solve. It travels with the model and its clones."""

    scaling: Scaling
    of_agents: bool = False  # whether the model holds agents' problems, in place of their conditions
    built: edits.Snapshot = field(default_factory=list)
    run: LastRun | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Origin:
        return replace(self, built=deepcopy(self.built, memo))

    def variables(self, model: Any) -> list[Any]:
        """The model's variables, in the order of the layout."""
        return unknowns(model, self.scaling.layout)

    def values(self, model: Any) -> Array:
        implied = {id(position): amount for position, amount in completing.positions(model)}
        return np.array([implied.get(id(v), v.value) for v in self.variables(model)], dtype=float)


def built_from(model: Model) -> Origin | None:
    """The origin that `build_model` left on a model, unless Pyomo has scaled that since."""
    origin: Origin | None = None if was_scaled(model) else getattr(model, "_gei_origin", None)
    return origin


def origin_of(model: Any) -> Origin | None:
    """Of a model of an economy's conditions. One of its agents is solved and exported as any user's model is."""
    origin = built_from(model)
    return None if origin and origin.of_agents else origin


def named_form(form: str) -> Form:
    if form not in FORMS:
        raise unknown("form", form, [*FORMS, AGENTS])
    return FORMS[form]


def _first(scaling: Scaling, start: Outcome | str | None) -> Array:
    if start is None:
        return scaling.start
    return paper_start(scaling.layout) if isinstance(start, str) else scaling.point(start, 1e-9)


def construct(data: Stacked, form: Form, numeraire: bool, start: Outcome | str | None = None) -> Any:
    form.require(data)
    layout = form.layout(data, Guess(data), numeraire=numeraire)
    scaling = Scaling(layout)
    with PauseGC():
        assembly = Assembly(layout, multipliers=True)
        model, conditions = assembly.model, assembly.conditions()
    z = _first(scaling, start)
    columns = (z, scaling.scale, scaling.row_scale, scaling.interior, scaling.anchored)
    for condition, numbers in zip(conditions, zip(*(column.tolist() for column in columns), strict=True), strict=True):
        condition.start, condition.scale, condition.row_scale, condition.interior, condition.anchored = numbers
    forms.annotate(model, conditions)
    with PauseGC():
        if form.in_transfers and completing.applies(layout):
            conditions = completing.restate(model, data.economy.nodes, conditions)
        form.state(model, conditions)
    model._gei_origin = Origin(scaling)
    return model


def _has_idle_good(data: Stacked) -> bool:
    """The price of a good that nobody owns or wants at a node may stand in no condition but that of a basket."""
    used = (data.supply > 0) | np.any([taste.alive[:, None] & taste.wanted for taste in data.tastes], axis=0)
    for makes, uses in (recipe for feature in data.features for recipe in feature.recipes()):
        used = used | makes | (uses & bool(data.economy.firms))
    return not used[data.first :].all()


def _of_agents(data: Stacked, numeraire: bool, start: Outcome | str | None) -> Model:
    for feature in data.features:
        if feature.beyond_agents:
            raise NotApplicable(f"The form 'agents' cannot state {feature.name}: {feature.beyond_agents} Use 'mcp'.")
    # An edit can make any asset matter, so none is left untraded as redundant.
    layout = Layout(data, Guess(data), numeraire=numeraire, redundant=np.zeros(data.outstanding.shape, dtype=bool))
    scaling = Scaling(layout)
    with PauseGC():
        assembly = Assembly(layout, multipliers=False)
        for variable, number in zip(assembly.variables, _first(scaling, start).tolist(), strict=False):
            variable.set_value(number, skip_validation=True)
        assembly.state_agents()
    assembly.model._gei_origin = Origin(scaling, of_agents=True)
    return assembly.model


def build_model(
    economy: Economy | Model, form: str = "mcp", *, start: Any = None, normalization: str | None = None
) -> Any:
    """Write the conditions of equilibrium as a Pyomo model, which you can edit and hand to any solver.

    Args:
        economy: An `Economy`, or a Pyomo model whose agents are Blocks with Objectives.
        form: "mcp", "nlp" or "least-squares". An `Economy` also has the forms "excess-demand", "reduced" and "agents".
        start: The variables' initial values, as for `solve`.
        normalization: What costs 1 at each node of an `Economy`: the "numeraire", or a "basket" of all goods. The
            default is the numeraire, unless tastes allow it to be free.

    Returns:
        A new `ConcreteModel`. For an `Economy`, the economy's numbers are mutable Params in it.

    Raises:
        InputError: An argument is wrong.
        NotApplicable: This form does not cover the economy.

    Examples:
        >>> import gei_pyomo as gei
        >>> model = gei.build_model(gei.example("demarzo-eaves"))
        >>> model.consumer["A"].portfolio["today", "bond"].name
        'consumer[A].portfolio[today,bond]'
    """
    if is_model(economy):
        if normalization is not None:
            raise InputError("normalization: a Pyomo model has its own. Fix a price in it.")
        return stacking.build_stacked(economy, form, start)
    data, chosen = require_economy(economy), None if form == AGENTS else named_form(form)
    if normalization not in (None, "numeraire", "basket"):
        raise unknown("normalization", normalization, ("numeraire", "basket"))
    wanted = data.goods == 1 or any((c.smooth or c.kind == "formula") and c.wanted[data.numeraire] for c in data.tastes)
    first = start if start is None or (isinstance(start, str) and start == "paper") else start_outcome(data, start)
    if chosen and form in ("nlp", "least-squares") and start is None:
        chosen = replace(chosen, in_transfers=True)
    with np.errstate(all="ignore"):
        numeraire = normalization == "numeraire" or (normalization is None and wanted and not _has_idle_good(data))
        model = construct(data, chosen, numeraire, first) if chosen else _of_agents(data, numeraire, first)
    model._gei_origin.built = edits.snapshot(model)
    return model


@np.errstate(all="ignore")
def read_solution(model: Any, *, tolerance: float = CHECK_TOLERANCE) -> Any:
    """Certify the values that a solver has left in a model from `build_model`.

    Changed parameters make a new economy, `eq.economy`, and the certificate is for that one. If other edits mean that
    the values are no equilibrium of the economy, only the model's own conditions are certified, and
    `eq.certificate.covers` says so.

    Args:
        model: A model that `build_model` returned.
        tolerance: The largest relative error that any condition may have. The default is 1e-6.

    Returns:
        An `Equilibrium`, or a `Solution` if the model was built from a Pyomo model of your own.

    Raises:
        NoEquilibriumFound: The values do not pass the certificate.
        InputError: The model is not from `build_model`.

    Examples:
        >>> import pyomo.environ as pyo
        >>> import gei_pyomo as gei
        >>> model = gei.build_model(gei.example("mathiesen"))
        >>> _ = pyo.SolverFactory("gei.newton").solve(model)
        >>> gei.read_solution(model).prices.loc["today"].round(4).tolist()
        [1.0, 0.1667, 0.8333]
    """
    origin = built_from(model)
    if origin is None and is_model(model) and not was_scaled(model):
        return stacking.read_model(model, checked_tolerance(tolerance))
    if origin is None:
        raise InputError(f"Expected a model from build_model, got {brief(model)}.")
    layout = copy(origin.scaling.layout)
    economy, changed = edits.edited_economy(model, layout)
    edited = edits.structural_edits(model, origin.built)
    if completing.holds_transfers(model):
        completing.require_free_positions(edited)
    for position, amount in completing.positions(model):
        position.set_value(amount)
    z = origin.values(model)
    run = origin.run if origin.run and np.array_equal(origin.run.values, z) else LastRun(z, "a Pyomo solver", None)
    search = Search(economy, run.solver, tolerance)
    layout.data, search.centres = search.data, False
    search.notes += [completing.NOTE] * completing.holds_transfers(model)
    if changed:
        search.notes.append(
            f"Parameters were changed in the model, and the economy has their new values: {_listed(changed)}."
        )
    outcomes = list(readings(layout, origin.scaling, z, tolerance))
    found = search.offer(outcomes)
    if edited and origin.of_agents:
        found = _judge_agents(search, model, normalized(search.data, decode(layout, z)), _listed(edited))
    elif edited:
        found = _judge_edited(search, model, found, outcomes[-1], _listed(edited))
    if found is None:
        search.advice = (
            " Solve the model after each change, and if the errors are small, tighten the solver's tolerance."
        )
        raise search.failure()
    return replace(found, iterations=run.iterations, seconds=run.seconds or found.seconds, _rows=run.rows)


def _listed(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def _judge_agents(search: Search, model: Model, outcome: Outcome, edited: str) -> Equilibrium:
    """The edited problems are certified as any user's are, and the economy only lends its tables."""
    certificate = replace(stacking.read_model(model, search.tolerance).certificate, covers="edited model")
    note = f"The model was edited ({edited}). Its agents' plans are optimal, and its conditions hold."
    return Equilibrium(search.economy, outcome, certificate, search.name, _notes=(*search.notes, note))


def _judge_edited(
    search: Search, model: Any, found: Equilibrium | None, outcome: Outcome, edited: str
) -> Equilibrium | None:
    system = GeneralSystem(model)
    errors = final_test.errors(system, final_test.settled(system, system.given, search.tolerance))
    outside = (
        np.abs(
            system.given[: system.count] - [np.nan if v.value is None else v.value for v in system.compiled.variables]
        )
        / system.scale[: system.count]
    )
    # In these forms the objective holds conditions too, even where the user has put another in its place.
    left = forms.error_in_objective(model)
    error = float(max(errors.max(initial=0), np.nan_to_num(outside).max(initial=0), left))
    if not error <= search.tolerance:
        worst = (
            f", most of all {system.compiled.rows[int(errors.argmax())].owner.name}"
            if errors.max(initial=0) == error
            else ""
        )
        raise search.failure(
            Diagnosis(
                "not_certified", f"The model was edited ({edited}), and its own conditions fail by {error:.2g}{worst}."
            )
        )
    if found:
        note = (
            f"The model was edited ({edited}). Its own conditions hold, and the point is also an equilibrium of the "
            "economy."
        )
        return replace(
            found,
            certificate=replace(found.certificate, errors={**found.certificate.errors, "model_conditions": error}),
            _notes=(*found._notes, note),
        )
    failed = search.misses[0].certificate.failures
    if {"runaway", "concavity"} & set(failed):
        return None
    note = (
        f"The model was edited ({edited}). Only its own conditions were checked. "
        f"This is not an equilibrium of the economy, for which these fail: {', '.join(failed)}."
    )
    certificate = Certificate({"model_conditions": error}, search.tolerance, covers="edited model")
    return Equilibrium(search.economy, outcome, certificate, search.name, _notes=(*search.notes, note))
