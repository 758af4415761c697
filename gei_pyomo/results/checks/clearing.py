"""Prices are proper, and the markets for goods and assets clear."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or, ratio, summed_over
from gei_pyomo.economy.margins import Markets
from gei_pyomo.results import frames
from gei_pyomo.results.checks.ledger import Ledger


def check_prices(ledger: Ledger, markets: Markets) -> None:
    data, outcome = markets.data, markets.outcome
    economy, prices = data.economy, outcome.prices
    value = prices * positive_or(markets.quantities, 1.0)
    ledger.add(
        "bounds",
        ratio(-np.minimum(value, 0), np.abs(value).sum(axis=1, keepdims=True)),
        "the price at {} of {}",
        economy.nodes,
        economy.goods,
    )
    # With no income anywhere, every plan is as bad as any other, which makes no equilibrium.
    worthless = data.supply.any(axis=1) & ~(prices * data.supply).any(axis=1) & ~outcome.netputs.any()
    ledger.add("bounds", worthless, "all goods that exist at {} are free", economy.nodes)
    numeraire = prices[:, data.numeraire]
    error = np.minimum(np.abs(numeraire - 1), np.maximum(np.abs(numeraire), np.abs(prices.sum(axis=1) - 1))) * data.spot
    if data.first and economy.assets:
        error[0] = abs(next((abs(price) for price in outcome.asset_prices[0] if price), 1.0) - 1)
    ledger.add("numeraire", error, "the unit of money at {}", economy.nodes)


def check_goods(ledger: Ledger, markets: Markets, gained: Array, used: Array) -> None:
    """`gained` and `used` are the consumers' totals. A surplus is allowed only of a free good."""
    data, outcome = markets.data, markets.outcome
    prices = outcome.prices
    supply = data.supply + gained + np.maximum(outcome.netputs, 0).sum(axis=0)
    demand = used + np.maximum(-outcome.netputs, 0).sum(axis=0)
    size = np.maximum(np.abs(supply), np.abs(demand))
    total = (prices * size).sum(axis=1, keepdims=True)
    never_free = np.zeros(size.shape, dtype=bool)
    for cohort in data.cohorts:
        never_free |= cohort.smooth & cohort.wanted & cohort.alive[:, None]
    # A good that nobody has or needs has no size of its own, so it is measured by its value.
    size = np.where((data.supply == 0) & ~never_free, np.maximum(size, positive_or(1e-3 * total / prices, 0.0)), size)
    excess = ratio(supply - demand, size)
    surplus = np.where(never_free, excess, np.minimum(excess, ratio(prices * (supply - demand), total)))
    ledger.add(
        "market_clearing",
        np.where(excess > 0, surplus, -excess),
        "the market at {} for {}",
        data.economy.nodes,
        data.economy.goods,
    )


def position_sizes(markets: Markets) -> Array:
    """The position that pays one person's income in some state, by trading node and asset."""
    tree = markets.data.tree
    reach = markets.gross_returns / positive_or(markets.income[1:, None], np.inf)
    if tree.two_dates:
        return positive_or(1 / reach.max(axis=0, keepdims=True), 1.0)
    largest = np.zeros(markets.outcome.asset_prices.shape)
    np.maximum.at(largest, tree.origin, reach)
    return positive_or(1 / largest, 1.0)


def check_assets(ledger: Ledger, markets: Markets) -> None:
    data, outcome = markets.data, markets.outcome
    economy, sizes = data.economy, position_sizes(markets)
    trading = frames.labels(economy, "trading")
    excess = summed_over(data.counts, outcome.portfolios) - data.asset_supply
    ledger.add(
        "market_clearing",
        np.abs(excess) / (sizes * data.counts.sum()),
        "the market at {} for {}",
        trading,
        economy.assets,
    )
    ledger.add(
        "bounds",
        np.abs(outcome.sales) * ~data.separate / sizes,
        "{}'s gross sales at {} of {}",
        economy.consumers,
        trading,
        economy.assets,
    )
