"""Which assets add nothing to what the others span, and portfolios without such waste."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.model.feature import Friction
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.stacked import Stacked, stacked

RANK = 1e-11
_CLEAR = 1e-5


def without_limits(data: Stacked, chosen: Array) -> Stacked:
    """The economy in which positions in the chosen assets have no limits."""
    economy = data.economy
    for feature in data.features:
        economy = feature.unlimited(economy, chosen)
    return stacked(economy)


def redundant_assets(data: Stacked, quantities: Array) -> Array:
    """By trading node and asset: whether frictionless assets replicate it at any prices."""
    tree, resale = data.tree, np.zeros(data.outstanding.shape)
    if not data.frictionless.any() and data.payoffs.any(axis=2).all():
        return resale > 0
    rng = np.random.default_rng(0)  # a rank at random prices is the rank at almost all prices
    prices = rng.uniform(0.5, 2, quantities.shape) / quantities
    if not tree.two_dates:
        resale = data.price_assets(prices, rng.uniform(0.2, 0.8, tree.size - 1))
        resale *= np.where(data.frictionless, 1, rng.uniform(1, 2, resale.shape))
    return redundant_at(data, data.returns(prices, resale))


def redundant_at(data: Stacked, returns: Array) -> Array:
    """By trading node and asset: whether the frictionless assets not so marked replicate it."""
    free, tree = data.frictionless, data.tree
    redundant = np.zeros(data.outstanding.shape, dtype=bool)
    limited = (data.frictions == Friction.ON_SALES) & (data.holdings >= 0).all(axis=0)
    for t in weakly_spanned(data, returns, _CLEAR, normalized=True):
        columns = returns if tree.two_dates else returns[tree.children[t] - 1]
        rest = columns / positive_or(np.linalg.norm(columns, axis=0), 1.0)
        left = free.copy()
        while left.any() and (norms := np.linalg.norm(rest, axis=0) * left).max() >= RANK:
            # The first asset that adds about as much as any, which keeps the basis well conditioned.
            j = np.argmax(norms >= max(0.3 * norms.max(), RANK))
            direction, left[j] = rest[:, j] / norms[j], False
            for _ in range(2):
                rest = rest - np.outer(direction, direction @ rest)
        redundant[t] = left | (limited & (np.linalg.norm(rest, axis=0) < RANK))
    return redundant


def weakly_spanned(
    data: Stacked, returns: Array, least: float, *, normalized: bool = False, as_states_allow: bool = False
) -> list[int]:
    """The trading nodes at which the returns, or their `normalized` columns, have a singular value under `least`.

    With `as_states_allow`, the dependence that comes of having more assets than next states does not count.
    """
    tree, assets = data.tree, returns.shape[1]
    if not returns.size:
        return []
    grams = (returns.T @ returns)[None] if tree.two_dates else tree.sum_children(returns[:, None] * returns[..., None])
    if normalized:
        norms = positive_or(np.sqrt(np.diagonal(grams, axis1=1, axis2=2)), 1.0)
        grams = grams / norms[:, None] / norms[..., None]
    values = np.linalg.eigvalsh(np.where(np.isfinite(grams), grams, 0.0))
    if as_states_allow:
        values = np.take_along_axis(values, np.maximum(assets - np.bincount(tree.origin), 0)[:, None], axis=1)
    weak: list[int] = (values[:, 0] <= least**2).nonzero()[0].tolist()
    return weak


def clearly_independent(columns: Array, least: float = _CLEAR) -> bool:
    """Whether the normalised columns have no singular value under `least`."""
    if not columns.size:
        return True
    gram = columns.T @ columns
    norms = positive_or(np.sqrt(np.diag(gram)), 1.0)
    return bool(np.linalg.eigvalsh(gram / norms / norms[:, None])[0] > least**2)


def without_redundant(data: Stacked, outcome: Outcome, redundant: Array) -> Outcome:
    """The same transfers of income, with no trade in the redundant assets."""
    if not redundant.any():
        return outcome
    returns, portfolios = data.returns(outcome.prices, outcome.asset_prices), outcome.portfolios.copy()
    for t in np.flatnonzero(redundant.any(axis=1)):
        columns, out, basis = returns[data.tree.children[t] - 1], redundant[t], data.frictionless & ~redundant[t]
        trades = portfolios[:, t, out] - (data.holdings * data.outstanding[t])[:, out]
        sizes = positive_or(np.linalg.norm(columns[:, basis], axis=0), 1.0)
        portfolios[:, t, basis] += trades @ np.linalg.lstsq(columns[:, basis] / sizes, columns[:, out])[0].T / sizes
        portfolios[:, t, out] -= trades
    return outcome.replace(portfolios=portfolios)


def least_norm_portfolios(data: Stacked, outcome: Outcome) -> None:
    """Take out of each portfolio the frictionless positions that pay nothing in any state."""
    free = np.flatnonzero(data.frictionless)
    if not len(free):
        return
    returns = data.returns(outcome.prices, outcome.asset_prices)[
        :, free if len(free) < len(data.frictions) else slice(None)
    ]
    weak = weakly_spanned(data, returns, _CLEAR, normalized=True)
    gross = data.gross_returns(outcome.prices, outcome.asset_prices)[:, free] if weak else returns
    for t in weak:
        states = data.tree.children[t] - 1
        sizes = positive_or(np.linalg.norm(gross[states], axis=0), 1.0)
        columns = returns[states] / sizes
        _, values, directions = np.linalg.svd(np.linalg.qr(columns, mode="r"))
        idle = np.linalg.qr((directions[(values > RANK).sum() :] / sizes).T)[0]
        # Any supply of such positions must be held, and equal shares of it have the least norm.
        trades = outcome.portfolios[:, t, free] - data.asset_supply[t, free] / data.counts.sum()
        outcome.portfolios[:, t, free] -= trades @ idle @ idle.T
