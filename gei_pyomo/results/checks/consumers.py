"""Each consumer's budgets, bounds and optimality."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or, ratio
from gei_pyomo.economy.margins import Margins
from gei_pyomo.results import frames
from gei_pyomo.results.checks.ledger import Ledger


def goods_flows(margins: Margins) -> tuple[Array, Array]:
    """The goods that come to each member besides the endowment, and the goods that each uses up."""
    cohort, data, outcome = margins.cohort, margins.data, margins.outcome
    gained: Array = np.zeros((1, 1, 1))
    used = outcome.consumption[cohort.members]
    if cohort.retention is not None:
        gained = np.zeros(used.shape)
        gained[:, 1:] = cohort.arrivals(outcome.retained[cohort.members])
        used += outcome.retained[cohort.members]
    if count := cohort.flows.shape[1]:
        levels = outcome.home_production[cohort.members, :count]
        gained = gained + np.einsum("hk,hknl->hnl", levels, np.maximum(cohort.flows, 0))
        used += np.einsum("hk,hknl->hnl", levels, np.maximum(-cohort.flows, 0))
    if data.issue_costs.any():
        used[:, data.tree.trading] += outcome.sales[cohort.members] @ data.issue_costs
    return gained, used


def check_budgets(ledger: Ledger, margins: Margins, gained: Array, used: Array, sated: Array | bool = False) -> None:
    """Errors are relative to income and spending. Large positions that cancel do not hide them."""
    cohort, data, outcome, markets, tree = margins.cohort, margins.data, margins.outcome, margins.markets, margins.tree
    members, prices = cohort.members, outcome.prices
    income = np.einsum("hnl,nl->hn", data.endowments[members] + gained, prices)
    spending = np.einsum("hnl,nl->hn", used, prices)
    financial, floor = np.zeros(income.shape), margins.scale.copy()
    financial[:, 0] = data.shares[members] @ (outcome.netputs @ prices[0])
    if data.economy.assets:
        portfolios = outcome.portfolios[members]
        financial[:, 0] += data.holdings[members] @ outcome.asset_prices[0]
        financial[:, tree.trading] -= (portfolios * outcome.asset_prices).sum(axis=2)
        financial[:, 1:] += tree.pay_children(portfolios, markets.returns)
        if data.pools.any():
            lost = tree.pay_children(
                portfolios + outcome.sales[members], markets.returns * (1 - outcome.delivery_rates)
            )
            financial[:, 1:] += outcome.defaults[members].sum(axis=2) * prices[1:, data.numeraire] - lost
        if data.first:  # today's budget is measured by what a state's income costs in assets
            later = tree.children[0]
            cost = np.abs(outcome.asset_prices[0]) / (
                markets.gross_returns[later - 1] / positive_or(markets.income[later, None], np.inf)
            ).mean(axis=0)
            floor[:, 0] = margins.share[:, 0] * positive_or(positive_or(cost, np.inf).min(), 1.0)
    left = income + financial - spending
    size = np.maximum(np.maximum(np.abs(income), np.abs(spending)), floor)
    ledger.add(
        "budgets",
        ratio(np.where(sated & (left > 0), 0, np.abs(left)), size),
        "{} at {}",
        cohort.consumers,
        data.economy.nodes,
    )


def check_choices(ledger: Ledger, margins: Margins) -> None:
    cohort, data, outcome, tree = margins.cohort, margins.data, margins.outcome, margins.tree
    people, nodes, goods = cohort.consumers, data.economy.nodes, data.economy.goods
    trading = frames.labels(data.economy, "trading")
    per_person = positive_or(margins.markets.quantities / data.counts.sum(), 1.0)
    if (consumption := outcome.consumption[cohort.members]).min() < 0:
        ledger.add("bounds", -consumption / per_person, "{}'s consumption at {} of {}", people, nodes, goods)
    ledger.add("optimality", margins.bundle_error, "{}'s bundle at {}", people, nodes)
    if (flat := margins.underflows).any() and (margins.trades or cohort.kind == "formula"):
        # Every comparison there would be of 0 with 0.
        blind = flat & ((tree.market >= 0) | flat[:, data.first :].all(axis=1, keepdims=True))
        ledger.add("optimality", blind, "{}'s marginal utility rounds to 0 at {}", people, nodes)
    if outcome.retained.strides[0] or outcome.retained[0, 0, 0]:  # not the empty table
        kept = outcome.retained[cohort.members] / per_person
        ledger.add(
            "bounds",
            np.abs(kept) if cohort.retention is None else -kept,
            "what {} keeps at {} of {}",
            people,
            nodes,
            goods,
        )
    if margins.kept_utility is not None:  # at a last node, keeping is only for its own sake
        cost = margins.income_value[..., None] * outcome.prices
        gap = ratio(cost - margins.kept_utility, cost + np.abs(margins.kept_utility))
        error = np.where(
            gap > 0, np.minimum(gap, ratio(margins.retained * outcome.prices, margins.scale[..., None])), -gap
        )
        ledger.add("optimality", error * (tree.market < 0)[:, None], "what {} keeps at {} of {}", people, nodes, goods)
    for trade in margins.trades:
        gain, outside = margins.trade_error(trade)
        what = {"retention": "what {} keeps at {} of {}", "activities": "{}'s home production {}, {}"}.get(trade.name)
        place = what or f"{{}}'s {'position' if trade.name == 'assets' else trade.name} at {{}} in {{}}"
        ledger.add("optimality" if what else "no_arbitrage", gain, place, people, trading, trade.labels)
        ledger.add("bounds", outside, place, people, trading, trade.labels)
