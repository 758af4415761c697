"""No arbitrage in the portfolios that nearly pay nothing.

Two assets that differ by 1e-9, or only in a very rare state, can each be priced to 1e-9, while the
bet between them is mispriced altogether. Nobody who may buy that bet can value it above somebody who
may sell it. Comparing people in this way does not depend on how the assets' prices were rounded.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gei_pyomo.arrays import Array, positive_or, ratio
from gei_pyomo.certificate.ledger import Ledger
from gei_pyomo.model.assets import Assets
from gei_pyomo.model.readout import closed_assets
from gei_pyomo.model.spanning import RANK, clearly_independent, weakly_spanned
from gei_pyomo.model.valuation import Valuation

_WEAK = 1e-3
_GRADED = 1e-6  # a singular value, below which the plain decomposition has few digits left
_PLAIN = RANK  # a cost of trading below this share of the price cannot stand in the way of a bet


def check_spans(ledger: Ledger, valuation: Valuation) -> None:
    data, outcome, margins = valuation.data, valuation.outcome, valuation.margins
    tree, values = data.tree, valuation.income_values
    if len(data.counts) < 2 or len(data.economy.assets) < 2:
        return
    discounts = values[:, 1:] / (values[:, :1] if tree.two_dates else values[:, tree.parents])
    # A bet can be small in what it pays, or only in what that is worth today.
    weightings = (np.ones((tree.size - 1, 1)), positive_or(discounts.min(axis=0), 1.0)[:, None])
    tables = (valuation.returns, valuation.returns * weightings[1])
    weak = [weakly_spanned(data, returns, _WEAK, normalized=True) for returns in tables]
    if not any(weak):
        return
    # A trade is open to someone for whom it is worth just its price, whatever else features attach to it.
    worth = tree.weigh_children(discounts, valuation.returns)
    gross = data.gross_returns(outcome.prices, outcome.asset_prices)
    fair = np.abs(worth - outcome.asset_prices) <= 10 * ledger.tolerance * tree.weigh_children(discounts, gross)
    low, high, no_more_sales, no_more_purchases = (
        valuation.by_consumer(table, marks) != 0
        for table, marks in (
            (Assets.portfolio, margins.low),
            (Assets.portfolio, margins.high),
            (Assets.sold, margins.high),
            (Assets.purchases, margins.high),
        )
    )
    plain = ~closed_assets(data) & _only_priced(valuation, worth)
    can = {1: fair & ~high & ~no_more_purchases & plain, -1: fair & ~low & ~no_more_sales & plain}
    # Payoffs that depend on prices are only as exact as those, and may truly be redundant.
    floor = 10 * ledger.tolerance if data.payoffs_vary else RANK
    for weights, nodes in zip(weightings, weak, strict=True):
        for t in nodes:
            states, node = tree.children[t] - 1, tree.trading[t]
            # Only a consumer who spends in every next state reveals what income is worth there.
            known = np.isfinite(discounts[:, states]).all(axis=1) & (valuation.spending[:, states + 1] > 0).all(axis=1)
            sizes = positive_or(np.linalg.norm(gross[states] * weights[states], axis=0), 1.0)
            columns, own = valuation.returns[states] * weights[states] / sizes, discounts[known][:, states]
            bets = partial(_bets, columns, floor)
            if weights is weightings[1]:
                bets = partial(_graded_bets, columns, floor, valuation.returns[states], gross[states])
            gain = _gain(bets, own / weights[states].T, can[1][known, t], can[-1][known, t])
            place = f"consumers disagree on a bet between nearly redundant assets at {data.economy.nodes[node]}"
            ledger.add("no_arbitrage", gain, place)


def _only_priced(valuation: Valuation, worth: Array) -> Array:
    """By consumer, trading node and asset: whether nothing but its price and its promise enters the margin."""
    data, tree = valuation.data, valuation.data.tree
    if data.frictionless.all():
        return np.ones(worth.shape, dtype=bool)
    expected = valuation.income_values[:, tree.trading, None] * (worth - valuation.outcome.asset_prices)
    plain = np.ones(worth.shape, dtype=bool)
    for table, side in ((Assets.portfolio, 1), (Assets.purchases, 1), (Assets.sold, -1)):
        gap, stake = (valuation.by_consumer(table, v, np.nan) for v in (valuation.margins.gap, valuation.margins.stake))
        plain &= ~(np.abs(gap - side * expected) > _PLAIN * stake)
    return plain


class _Bet(NamedTuple):
    pays: Array
    portfolio: Array
    blur: float  # the share of its worth that rounding explains
    noise: Array | float = 0.0  # and what rounding may add to each payment


def _bets(columns: Array, floor: float, chosen: tuple[bool, ...]) -> Iterator[_Bet]:
    _, values, portfolios = np.linalg.svd(columns[:, chosen], full_matrices=False)
    for k in np.flatnonzero((values > floor) & (values < _WEAK)):
        # The singular vector would lose the digits of a state that is cheap to one person and dear to the others.
        yield _Bet(columns[:, chosen] @ portfolios[k] / values[k], portfolios[k], 1e-13 / values[k])


def _graded_bets(
    columns: Array, floor: float, returns: Array, gross: Array, chosen: tuple[bool, ...]
) -> Iterator[_Bet]:
    """Where one state is worth 1e20 times the others, clearly distinct assets have the same price to all digits.

    Householder's factors with sorted rows and pivoted columns keep each row's own digits, and so still find the bets.
    """
    yield from _bets(columns, floor, chosen)
    plain, columns = (returns / positive_or(np.linalg.norm(gross, axis=0), 1.0))[:, chosen], columns[:, chosen]
    if np.linalg.svd(columns, compute_uv=False)[-1] > _GRADED or not clearly_independent(plain, _WEAK):
        return
    from scipy.linalg import qr, solve_triangular

    rows = np.abs(columns).max(axis=1)
    order = np.argsort(-rows)
    pays, triangle, pivots = qr(columns[order], mode="economic", pivoting=True)
    values = np.abs(np.diag(triangle))
    for k in np.flatnonzero(values < _WEAK) if values.all() else ():
        portfolio = solve_triangular(triangle, values * (np.arange(len(values)) == k))[np.argsort(pivots)]
        yield _Bet(pays[np.argsort(order), k], portfolio, 0.0, 1e-13 / _WEAK * np.minimum(rows / values[k], 1))


def _gain(
    bets: Callable[[tuple[bool, ...]], Iterator[_Bet]], discounts: Array, can_buy: Array, can_sell: Array
) -> float:
    """The largest gain from a weak bet, among the assets that some consumer can trade one way or both."""
    gain = 0.0
    for chosen in {*map(tuple, (can_buy | can_sell).tolist()), *map(tuple, (can_buy & can_sell).tolist())}:
        for bet in bets(chosen) if sum(chosen) > 1 else ():
            worth, doubt = discounts @ bet.pays, (discounts * bet.noise).sum(axis=1)
            buyers, sellers = (
                np.where(side * bet.portfolio < 0, can_sell[:, chosen], can_buy[:, chosen]).all(axis=1)
                for side in (1, -1)
            )
            if buyers.any() and sellers.any():
                bids, asks = np.where(buyers, worth - doubt, -np.inf), np.where(sellers, worth + doubt, np.inf)
                stake = (discounts[[int(bids.argmax()), int(asks.argmin())]] @ np.abs(bet.pays)).max()
                # The gain from trade is of second order in the disagreement, and rounding explains some of that.
                gain = max(gain, max(float(ratio(bids.max() - asks.min(), stake)) - bet.blur, 0) ** 2)
    return gain
