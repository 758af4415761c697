"""The excess-demand form of Esteban-Bravo (2004a, Section 4): only prices and activity levels."""

from __future__ import annotations

from typing import Any

from gei_pyomo.arrays import Array, ratio
from gei_pyomo.economy import tastes
from gei_pyomo.economy.outcome import Outcome
from gei_pyomo.economy.stacked import Stacked
from gei_pyomo.errors import NotApplicable
from gei_pyomo.model.consumer import Consumer
from gei_pyomo.model.fields import Unknown
from gei_pyomo.model.kkt import Problem
from gei_pyomo.model.layout import Layout


def require_closed_form(data: Stacked) -> None:
    reasons = {
        "has states": data.tree.size > 1,
        "has a linear utility or a formula": any(c.kind in ("linear", "formula") for c in data.cohorts),
        "has firms that are not plain activities": not data.activities.all(),
        "has home production": any(c.flows.size for c in data.cohorts),
    }
    for reason, holds in reasons.items():
        if holds:
            raise NotApplicable(
                "The excess-demand form is for one-date economies with Cobb-Douglas, CES or Leontief "
                f"consumers and activity analysis. This economy {reason}. Use the form 'mcp'."
            )


class ExcessDemandLayout(Layout):
    consumer_model = "excess-demand"

    def kept(self, unknown: Unknown) -> Array:
        return unknown.mask & (unknown.name in ("price", "walras_slack"))

    def complete(self, outcome: Outcome) -> None:
        for cohort in self.data.cohorts:
            income = self.data.endowments[cohort.members] @ outcome.prices[0]
            cost, shares = tastes.cheapest(cohort, outcome.prices)
            if cohort.kind == "leontief":
                outcome.consumption[cohort.members] = ratio(income, cost)[..., None] * cohort.weights[:, None]
            else:
                outcome.consumption[cohort.members] = ratio(income[..., None] * shares, outcome.prices)


class ClosedFormConsumer(Consumer):
    """Demand is income times weight / price^elasticity, over the value of that bundle."""

    def problem(self) -> Problem:
        b, kind = self.b, self.cohort.kind
        price = {good: self.m.price["today", good] for good in self.markets.goods}
        elasticity: Any = b.elasticity if kind.startswith("ces") else 0 if kind == "leontief" else 1
        bundle = {good: weight / price[good] ** elasticity for good, weight in b.weights.items()}
        income = sum(p * b.endowment["today", good] for good, p in price.items())
        bundles = income / sum(price[good] * amount for good, amount in bundle.items())
        self.consumption = {("today", good): bundles * amount for good, amount in bundle.items()}
        return Problem(supply=self.supply({at: self.goods_sold(*at) for at in self.m.price}))
