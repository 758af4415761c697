"""Default: each seller's choice, the delivery rates, and credible expectations of untraded pools."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or, ratio, summed_over
from gei_pyomo.economy.margins import Margins, Markets
from gei_pyomo.results.checks.clearing import position_sizes
from gei_pyomo.results.checks.ledger import Ledger


def check_pools(ledger: Ledger, markets: Markets, cohorts: list[Margins]) -> None:
    data, outcome = markets.data, markets.outcome
    economy, rates = data.economy, outcome.delivery_rates
    numeraire = outcome.prices[1:, [data.numeraire]]
    owed, unpaid = outcome.sales * markets.returns * data.pools, outcome.defaults * numeraire
    axes = (economy.states, economy.assets)
    ledger.add(
        "bounds", (numeraire <= 0) * data.pools, "the numeraire is free at {}, so default on {} has no measure", *axes
    )
    for margins in cohorts:
        members, scale = margins.cohort.members, margins.scale[:, 1:, None]
        place, people = "{}'s default at {} on {}", margins.cohort.consumers
        gain, delivered = margins.default_gain, owed[members] - unpaid[members]
        ledger.add("bounds", ratio(np.maximum(-np.minimum(unpaid[members], delivered), 0), scale), place, people, *axes)
        room = ratio(np.maximum(np.where(gain > 0, delivered, unpaid[members]), 0), scale)
        ledger.add("optimality", np.minimum(np.abs(gain), room), place, people, *axes)
    promised, shortfall = (summed_over(data.counts, table) for table in (owed, unpaid))
    place = "the delivery rate at {} of {}"
    ledger.add("bounds", np.maximum(np.maximum(-rates, rates - 1), np.abs(rates - 1) * ~data.pools), place, *axes)
    traded = data.counts @ outcome.sales[:, 0] > 10 * ledger.tolerance * data.counts.sum() * position_sizes(markets)[0]
    size = np.maximum(promised, 1e-2 * data.counts.sum() * markets.income[1:, None])
    ledger.add("delivery", ratio(np.abs((1 - rates) * promised - shortfall), size), place, *axes)
    for j in np.flatnonzero(data.pools & ~traded & (data.short_limits > 0)).tolist():
        place = f"{economy.assets[j].name} is untraded only because buyers expect less than any sellers would deliver"
        ledger.add("delivery", _pessimism(markets, cohorts, j, ledger.tolerance), place)


def _pessimism(markets: Markets, cohorts: list[Margins], j: int, tolerance: float) -> float:
    """The gain from opening an untraded pool, under the worst expectation that is credible.

    No trade with no delivery always meets the equations. A credible delivery rate is an average,
    over possible sellers, of what each would choose to deliver.
    """

    def joined(tables: list[Array]) -> Array:
        return np.concatenate(tables)[np.concatenate([m.share[:, 0] > 0 for m in cohorts])]

    value = joined([m.income_value for m in cohorts])
    delivers = joined([m.default_gain[..., j] < -tolerance for m in cohorts])
    penalty = joined([m.default_cost[..., j] for m in cohorts])
    promise, today = markets.returns[:, j], positive_or(value[:, :1], 1e-300)
    worth = value[:, 1:] * promise / today
    ask = (np.minimum(value[:, 1:], penalty) * promise / today).sum(axis=1).min() + markets.outcome.prices[
        0
    ] @ markets.data.issue_costs[j]
    size = positive_or(worth.sum(axis=1), 1.0)
    bids = (worth @ np.unique(delivers, axis=0).T - ask) / size[:, None]  # by buyer and kind of seller
    if bids.max(axis=0).min() <= 0:
        return 0.0
    if (sure := bids.min(axis=1).max()) > tolerance:  # some buyer gains whoever sells
        return float(sure)
    from scipy.optimize import linprog

    kinds = bids.shape[1]
    worst = linprog(
        [0] * kinds + [1],
        A_ub=np.column_stack([bids, -np.ones(len(bids))]),
        b_ub=np.zeros(len(bids)),
        A_eq=[[1] * kinds + [0]],
        b_eq=[1],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return float(worst.x[-1]) if worst.success and worst.x is not None else np.inf
