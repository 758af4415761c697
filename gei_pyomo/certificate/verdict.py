"""Feasibility, first-order optimality and the outside conditions of any problem, from its variables' values alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gei_pyomo.agents.problem import NOBODY, Problem, Role
from gei_pyomo.arrays import Array, overstep, ratio
from gei_pyomo.certificate import dust
from gei_pyomo.certificate.bets import mispricing
from gei_pyomo.certificate.multipliers import NARROW_MISS, Margins, revealed
from gei_pyomo.certificate.survey import Survey, Wanted
from gei_pyomo.certificate.ties import tied

_NUDGES = 200
_LARGE = 2000  # variables
_BLIND = 1e-280  # marginal values this small have lost their digits


@dataclass
class Verdict:
    """Relative errors. `margins.survey.x` is the point whose slopes were judged, which is x but for dust."""

    bounds: Array  # by variable
    rows: Array  # by row
    gains: Array  # by variable: what its owner would gain from a small change
    blind: Array  # by variable: whether its marginal values have underflowed, so that nothing can be said
    margins: Margins
    bets: Array  # by variable: the gain from a portfolio that nearly cancels, which `gains` includes

    @property
    def worst(self) -> float:
        errors = [float(np.max(part, initial=0)) for part in (self.bounds, self.rows, self.gains, self.blind)]
        return np.inf if np.isnan(errors).any() else max(errors)


@np.errstate(all="ignore")
def judge(problem: Problem, x: Array, tolerance: float, solid: Callable[[], Array] | None = None) -> Verdict:
    """A point passes as it stands, or with its dust removed.

    Dust outside the agents is removed only where a row needs it, and the agents must be content both with and without.
    `solid` marks the variables that the caller knows to be no dust.
    """
    inside = np.clip(x, problem.lower, problem.upper)
    # In a large problem, fitting all multipliers at once is slow, and dust is the likelier cause of a narrow miss.
    postponed = len(x) > _LARGE
    verdict = _exactly(problem, inside, tolerance, refit=not postponed)
    if verdict.worst <= tolerance and np.array_equal(inside, x):
        return verdict
    clean, reach = dust.swept(problem, inside, tolerance, solid() if solid else False)
    outside = np.abs(x - inside) / reach
    if not outside.max(initial=0) <= tolerance:  # the rows are then those of the point as it was reported
        return replace(verdict, bounds=outside, rows=_row_errors(Survey(problem, x, Wanted.NONE)))
    chosen = np.where(problem.owner != NOBODY, clean, inside)
    if not verdict.worst <= tolerance and not np.array_equal(clean, inside):
        second = verdict if np.array_equal(chosen, inside) else _exactly(problem, chosen, tolerance)
        if (failing := ~(second.rows <= tolerance)).any() and not np.array_equal(clean, chosen):
            needed = np.where(dust.standing_in(problem, chosen, failing), clean, chosen)
            if not np.array_equal(needed, chosen):
                third = _exactly(problem, needed, tolerance)
                second = replace(third, gains=np.maximum(second.gains, third.gains))
        verdict = min(second, verdict, key=lambda each: each.worst)
    if postponed and tolerance < verdict.worst < NARROW_MISS * tolerance:
        verdict = min(_exactly(problem, inside, tolerance), verdict, key=lambda each: each.worst)
    return replace(verdict, bounds=outside)


def _exactly(problem: Problem, x: Array, tolerance: float, refit: bool = True) -> Verdict:
    if (ties := tied(problem, x, tolerance)) is None:
        return _smooth(problem, x, tolerance, refit)
    verdict, count = _smooth(ties.problem, ties.x, tolerance, refit), len(x)
    for kinks, choices in ties.links:
        np.maximum.at(verdict.gains, choices.ravel(), verdict.gains[kinks.ravel()])
    margins = verdict.margins.narrowed(Survey(problem, verdict.margins.survey.x[:count]))
    rows = _row_errors(Survey(problem, x, Wanted.NONE))
    return Verdict(np.zeros(count), rows, verdict.gains[:count], verdict.blind[:count], margins, verdict.bets[:count])


def _smooth(problem: Problem, x: Array, tolerance: float, refit: bool) -> Verdict:
    survey = Survey(problem, x)
    rows = _row_errors(survey)
    margins = revealed(survey, tolerance)
    if (cornered := _cornered(margins)).any():
        margins = _nudged(margins, cornered, _NUDGES if rows.max(initial=0) <= 1e2 * tolerance else 1)
    gains = margins.errors
    if refit and not gains.max(initial=0) <= tolerance:
        margins.refit()
        gains = margins.errors
    judged, chosen = margins.survey, problem.owner != NOBODY
    if (undefined := np.isnan(judged.value[: problem.agents])).any():
        gains = np.where(chosen & undefined[problem.owner], np.inf, gains)
    blind = np.zeros(len(x), dtype=bool)
    if judged.underflowed:
        blind = chosen & ~problem.loose & (margins.stake < _BLIND) & ~margins.low
    bets = mispricing(margins) if gains.max(initial=0) <= tolerance else np.zeros(len(x))
    if bets.max(initial=0) > tolerance:
        # A multiplier under the tolerance is taken for 0, though it may be all that tells two positions apart.
        finer = Margins(margins.survey, margins.active, margins.low, margins.high, 1e-4 * tolerance)
        finer.tolerance = tolerance
        if finer.errors.max() <= tolerance and (again := mispricing(finer)).max() <= tolerance:
            margins, gains, bets = finer, finer.errors, again
    return Verdict(np.zeros(len(x)), rows, np.maximum(gains, bets), blind, margins, bets)


def _row_errors(survey: Survey) -> Array:
    problem, x, role = survey.problem, survey.x, survey.problem.role
    may_exceed, may_lack = (role == Role.AT_LEAST) | (role == Role.OBJECTIVE), role == Role.OBJECTIVE
    paired = np.flatnonzero(problem.partner >= 0)
    partner, outside = problem.partner[paired], role[paired] == Role.CONDITION
    may_exceed[paired] = np.where(outside, x[partner] <= problem.lower[partner], may_exceed[paired] & (x[partner] == 0))
    may_lack[paired] = outside & (x[partner] >= problem.upper[partner])
    return ratio(overstep(survey.value, may_exceed, may_lack), survey.size)


def _cornered(margins: Margins) -> Array:
    """The choices at a bound that have no finite slope there."""
    survey = margins.survey
    steep = ~np.isfinite(survey.gradient_size)
    for entry in survey.entries:
        if not np.isfinite(entry.sizes).all():
            variables, sizes = np.broadcast_arrays(entry.variables, entry.sizes)
            steep[variables[~np.isfinite(sizes)]] = True
    return steep & (margins.low != margins.high)


def _nudged(margins: Margins, cornered: Array, tries: int) -> Margins:
    """The margins at a point next to x, at which no cornered choice is worth raising.

    sqrt(x * y) has no gradient at the origin. The gradient at a point that differs from it by dust supports a concave
    function to that accuracy, so this looks for such a point.
    """
    survey, problem, tolerance = margins.survey, margins.problem, margins.tolerance
    x, active = survey.x, margins.active
    room = 1e-2 * tolerance * dust.reaches(Survey(problem, x, Wanted.ALL))[cornered]
    step, inwards = 1e-4 * room, np.where(margins.low, 1.0, -1.0)[cornered]
    owner = problem.owner[cornered]
    for _ in range(tries):
        moved = x.copy()
        moved[cornered] += inwards * step
        margins = Margins(Survey(problem, moved), active, margins.low, margins.high, tolerance)
        wanting = np.isin(owner, problem.owner[~(margins.errors <= tolerance)])
        lean = np.nan_to_num(inwards * (margins.gap / margins.stake)[cornered])
        pull = np.clip((1 + lean) / (1 - lean), 1e-2, 1e2)  # marginal benefit over marginal cost
        step, before = np.where(wanting, np.clip(step * pull**0.4, 1e-40 * room, room), step), step
        if np.allclose(step, before, rtol=0.1 * tolerance, atol=0):
            break
    return margins
