"""A user's formula need not be concave, and then first-order conditions prove nothing.

A point is optimal if the formula lies nowhere above its tangent plane there. That is tested along
the directions of greatest curvature and at seeded points near and far. Where it fails, and the
problem is small enough to solve again, a search for a better plan decides. This is evidence, not proof.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gei_pyomo.arrays import Array, positive_or, ratio
from gei_pyomo.economy import tastes
from gei_pyomo.economy.margins import Margins
from gei_pyomo.economy.technology import Technology

Function = Callable[[Array], Array]

_POINTS = 200_000  # in all, shared among the members of a cohort and their nodes


def _samples(x: Array, typical: Array, lower: Array | float, hessian: Array, count: int) -> Array:
    """Points around x, on a new first axis."""
    rng = np.random.default_rng(0)
    size = np.maximum(np.abs(x), 1e-2 * typical)
    scaled = np.nan_to_num(hessian * size[..., None] * size[..., None, :], posinf=0, neginf=0)
    steepest = size * np.linalg.eigh(scaled)[1][..., -1]
    lengths = np.array([1e-2, -1e-2, 0.1, -0.1, 0.5, -0.5]).reshape(-1, *[1] * x.ndim)
    shape = (count, *x.shape)
    radius = 10 ** rng.uniform(-2, 0.7, (*shape[:-1], 1))
    near = x + size * radius * rng.standard_normal(shape)
    far = typical * rng.exponential(size=shape) * radius * np.where(rng.random(shape) < 0.25, 1e-9, 1)
    far = np.where(np.isinf(lower) & (rng.random(shape) < 0.5), -far, far)
    return np.maximum(np.concatenate([x + lengths * steepest, near, far]), lower + 1e-12 * typical)


def _unspent(prices: Array, bundles: Array) -> Array:
    return 1 - bundles @ prices


def _best_gain(
    objective: Function, slacks: Sequence[Function], x: Array, starts: Array, lower: Array, typical: Array, size: float
) -> float:
    """The largest relative gain over x that local searches find among feasible points."""
    from scipy.optimize import minimize

    def gain(u: Array) -> Array:
        return np.nan_to_num((objective(u * typical) - objective(x)) / size, nan=-1e9, neginf=-1e9, posinf=1e9)

    def slack(u: Array) -> Array:
        return np.nan_to_num([s(u * typical) for s in slacks] or [0 * u[..., 0]], nan=-1e9)

    starts = starts / typical
    scores = np.where(slack(starts).min(axis=0) >= -1e-14, gain(starts), -np.inf)
    best = float(scores.max())
    distant = np.where(np.abs(starts - x / typical).max(axis=1) > 0.1, scores, -np.inf)
    for start in starts[[*np.argsort(-scores)[:3], *np.argsort(-distant)[:3]]]:
        if best > 1e-2:
            break
        bounds = [(low + 1e-12, 1e6) for low in np.maximum(lower, -1e6)]
        found = minimize(
            lambda u: -float(gain(u)),
            start,
            method="SLSQP",
            bounds=bounds,
            constraints={"type": "ineq", "fun": slack},
            tol=1e-12,
        )
        if slack(found.x).min() >= -1e-11:
            best = max(best, float(gain(found.x)))
    return max(best, 0.0)


@np.errstate(all="ignore")
def consumer_gain(margins: Margins) -> Array:
    """By member and node: how far the formula rises above its tangent plane, where that can matter."""
    cohort, data, x = margins.cohort, margins.data, margins.point
    externals = margins.outcome.externals(data)
    utility = tastes.smooth_utility(cohort, externals)
    price = tastes.formula_point(cohort, margins.prices, margins.prices)
    # What a unit costs at the margin, in utility. For a good that is bought, this is the gradient.
    cost = margins.income_value[..., None] * price
    if cohort.enjoys_kept.any() and margins.tree.size > 1:
        later = margins.tree.weigh_children(margins.income_value[:, 1:], cohort.kept_values(margins.prices))
        cost[:, margins.tree.trading, cohort.wanted.sum() :] -= later[..., cohort.enjoys_kept]
    cost /= cohort.node_weights[..., None]
    count = int(np.clip(_POINTS // x.size, 2, 1000))
    points = _samples(x, margins.typical, 0.0, utility.hessian(x), count)
    here, there = utility.value(x), utility.value(points)
    size = (np.abs(cost) * margins.typical).sum(axis=2)
    rise = ratio(
        there - here - (cost * (points - x)).sum(axis=3) - 1e-13 * np.abs(here),
        size + (np.abs(cost) * points).sum(axis=3),
    )
    gain = np.where(np.isnan(rise), 0, np.maximum(rise, 0)).max(axis=0)
    gain = np.where(data.spot & (margins.share > 0), np.where(np.isnan(here), np.inf, gain), 0)
    if margins.trades:
        return gain
    for h, n in zip(*np.nonzero(np.isfinite(gain) & (gain > margins.tolerance)), strict=True):
        # No income moves between nodes, so this node's bundle need only be the best it can afford.
        budget = price[n] @ x[h, n]
        own = points[:, h, n]
        on_budget = own * positive_or(budget / (own @ price[n]), 1.0)[:, None]
        gain[h, n] = _best_gain(
            tastes.smooth_utility(cohort, externals, h).value,
            [partial(_unspent, price[n] / budget)],
            x[h, n],
            np.concatenate([own, on_budget]),
            np.zeros(x.shape[2]),
            margins.typical[h, n],
            size[h, n] or 1.0,
        )
        if gain[h, n] > margins.tolerance:
            break
    return gain


@np.errstate(all="ignore")
def firm_gain(firm: Technology, x: Array, multipliers: Array, typical: Array, tolerance: float) -> float:
    """The relative gain of the best other plan found. 0 where the Lagrangian peaks at x."""
    pairs = [(1.0, firm.objective), *((m, s) for m, s in zip(multipliers, firm.slacks, strict=True) if m > 0)]
    points = _samples(x, typical, firm.lower, sum((m * s.hessian(x) for m, s in pairs), np.zeros((len(x),) * 2)), 1000)
    unit = np.maximum(np.abs(firm.objective.gradient(x)), firm.costs * (firm.firm.objective is None))
    size = float(unit @ typical) or 1.0
    rise = sum(m * (s.value(points) - s.value(x)) for m, s in pairs) / (size + np.abs(points) @ unit)
    if not (rise > 10 * tolerance).any():
        return 0.0
    sizes = positive_or(firm.slack_sizes(x, typical), 1.0)
    slacks = [lambda y, s=s, by=by: s.value(y) / by for s, by in zip(firm.slacks, sizes, strict=True)]
    return _best_gain(firm.objective.value, slacks, x, points, firm.lower, typical, size)
