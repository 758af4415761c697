"""The KKT conditions of all agents, by differentiating their problems, stacked with the outside conditions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.problem import NOBODY, Piece, Problem, Role, Stencil
from gei_pyomo.agents.slopes import gradient, log_of
from gei_pyomo.agents.terms import Term, TermLike, total
from gei_pyomo.arrays import Array


@dataclass
class Wording:
    """How to state the condition of one slot of a stencil. No wording changes the solutions.

    `money` has the constraints whose multipliers, always positive, turn the agent's objective into money.
    `in_logs` is for a choice whose cost and benefit are positive, and stand whole in each instance.
    `per_unit` is a variable in which the condition is linear, and which is divided out.
    `plus` is added to the condition. It is never negative, and in any solution it is 0 if the choice is off its bound.
    With `prices`, the slot is a number: a choice held at 0. Its condition, times the `weight`, goes to those rows.
    """

    money: Array | None = None
    in_logs: bool = False
    per_unit: Term | None = None
    prices: Array | None = None
    weight: TermLike = 1.0
    plus: TermLike = 0.0


@dataclass
class Conditions:
    """F(z), as stencils. It is 0, but at least 0 at a lower bound of z, and at most 0 at an upper one.

    The unknowns z are the problem's variables, followed by multipliers. For a choice, F is marginal cost less
    marginal benefit, and for a multiplier it is the slack. Outside equations without a partner stand at the places of
    the outside variables that have none, in order, and any that are left over come last.
    """

    stencils: list[Stencil]
    lower: Array
    upper: Array
    paired: Array  # by unknown: whether its bounds belong to its condition. Otherwise they only fence it in.
    place: Array  # of each row of the problem in F, which for a constraint is its multiplier's in z. -1 for objectives.
    rows: int = field(default=0)

    def renumbered(self, problem: Problem) -> Conditions:
        """These conditions for a problem that differs from theirs only in its numbers and bounds."""
        stencils = [replace(own, numbers=new.numbers) for own, new in zip(self.stencils, problem.stencils, strict=True)]
        lower, upper = _bounds(problem, self.place, len(self.lower))
        return replace(self, stencils=stencils, lower=lower, upper=upper)


class _Choice(NamedTuple):
    leaf: Term
    money: Term | None
    in_logs: bool
    per_unit: Term | None
    weight: TermLike
    plus: TermLike


def conditions(problem: Problem, wordings: Sequence[Mapping[Term, Wording]] = ()) -> Conditions:
    """`wordings` has an entry for each stencil, or is empty."""
    role, partner, count = problem.role, problem.partner, len(problem.lower)
    hidden = np.flatnonzero(problem.constraints & (partner < 0))
    place = partner.astype(np.int32)
    place[hidden] = count + np.arange(len(hidden))
    lower, upper = _bounds(problem, place, count + len(hidden))
    paired = np.append(problem.owner != NOBODY, np.zeros(len(hidden), dtype=bool))
    paired[place[place >= 0]] = True
    if len(equations := np.flatnonzero((role == Role.CONDITION) & (partner < 0))):
        place[equations] = np.append(np.flatnonzero(~paired), len(lower) + np.arange(len(equations)))[: len(equations)]
    stencils = [
        _derived(stencil, place, wording)
        for stencil, wording in zip(problem.stencils, wordings or [{}] * len(problem.stencils), strict=True)
    ]
    return Conditions(stencils, lower, upper, paired, place, max(len(lower), int(place.max(initial=-1)) + 1))


def _bounds(problem: Problem, place: Array, unknowns: int) -> tuple[Array, Array]:
    far = np.full(unknowns - len(problem.lower), np.inf)
    lower, upper = np.concatenate([problem.lower, -far]), np.concatenate([problem.upper, far])
    signed = place[problem.constraints & (problem.role != Role.EQUAL)]
    lower[signed] = np.maximum(lower[signed], 0)
    return lower, upper


def _derived(stencil: Stencil, place: Array, wordings: Mapping[Term, Wording]) -> Stencil:
    variables, slots = list(stencil.variables), {}

    def multiplier(rows: Array) -> Term:
        """One slot for one array of rows, so that a multiplier over itself cancels."""
        if id(rows) not in slots:
            slots[id(rows)] = terms.variable(len(variables))
            variables.append(place[rows])
        return slots[id(rows)]

    weighted = tuple(
        (1.0 if piece.role == Role.OBJECTIVE else multiplier(piece.rows), piece.term)
        for piece in stencil.pieces
        if piece.role != Role.CONDITION
    )
    targets = {terms.variable(k): at for k, at in enumerate(stencil.variables) if stencil.own[k]}
    targets |= {leaf: place[w.prices] for leaf, w in wordings.items() if w.prices is not None}
    choices = tuple(
        _Choice(leaf, None if w.money is None else multiplier(w.money), w.in_logs, w.per_unit, w.weight, w.plus)
        for leaf in targets
        for w in [wordings.get(leaf) or Wording()]
    )
    rows = [*zip(targets.values(), _gaps(weighted, choices), strict=True)]
    rows += [(place[piece.rows], piece.term) for piece in stencil.pieces if piece.role != Role.OBJECTIVE]
    pieces = [Piece(at, term, Role.CONDITION) for at, term in rows if isinstance(term, Term) or term]
    return Stencil(stencil.shape, variables, [False] * len(variables), stencil.numbers, pieces, stencil.cohort)


@lru_cache(maxsize=256)
def _gaps(weighted: tuple[tuple[TermLike, TermLike], ...], choices: tuple[_Choice, ...]) -> list[TermLike]:
    """Marginal cost less marginal benefit of each choice, from the pieces of the Lagrangian and their weights."""
    leaves = {choice.leaf for choice in choices}
    slopes = defaultdict(list)
    for weight, term in weighted:
        for leaf, slope in gradient(term, leaves).items():
            slopes[leaf].append((weight, slope))
    gaps = []
    for leaf, money, in_logs, per_unit, weight, plus in choices:
        if in_logs:
            cost = total(w * -slope for w, slope in slopes[leaf] if w is money)
            gap = log_of(cost) - log_of(total(w * slope for w, slope in slopes[leaf] if w is not money))
        else:
            gap = total(w / (money or 1.0) * -slope for w, slope in slopes[leaf])
        gaps.append(weight * (gap if per_unit is None else terms.substituted([gap], {per_unit: 1.0})[0]) + plus)
    return gaps


def forget_derivations() -> None:
    _gaps.cache_clear()
