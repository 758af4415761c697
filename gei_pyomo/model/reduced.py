"""The reduced system of Herings and Kubler (2002) as a Pyomo model, and the economies it fits."""

from __future__ import annotations

from typing import Any

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.outcome import Outcome
from gei_pyomo.economy.stacked import Cohort, Stacked
from gei_pyomo.errors import NotApplicable
from gei_pyomo.model.consumer import Consumer
from gei_pyomo.model.fields import Unknown
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.markets import Markets


def obstacle_to_finance(data: Stacked) -> str | None:
    """What keeps consumption from being the endowment plus the payoffs of a portfolio."""
    reasons = {
        f"has {data.goods} goods, so spot prices matter too": data.goods > 1,
        "has no assets": not data.economy.assets,
        "has more than two dates": not data.tree.two_dates,
        "allows default": data.pools.any(),
        "has issue costs": data.issue_costs.any(),
        "has retention or home production": any(c.retention is not None or c.flows.size for c in data.cohorts),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def require_finance(data: Stacked) -> None:
    if obstacle := obstacle_to_finance(data):
        raise NotApplicable(
            "The reduced system and its homotopy are for finance economies: one good, two dates, and assets. "
            f"This economy {obstacle}. Use the solver 'auto' or 'newton', or the form 'mcp'."
        )


class ReducedLayout(Layout):
    """Only today has variables, so their number does not depend on the number of states."""

    consumer_model = "reduced"

    def kept(self, unknown: Unknown) -> Array:
        mask = unknown.mask.copy()
        if unknown.axes and unknown.axes[0] is self.nodes:
            mask[1:] = False
        return mask

    def complete(self, outcome: Outcome) -> None:
        outcome.prices[1:] = 1
        outcome.consumption[:, 1:] = self.data.endowments[:, 1:] + np.einsum(
            "hj,sjl->hsl", outcome.portfolios[:, 0], self.data.payoffs
        )


class ReducedConsumer(Consumer):
    """Each state's budget is solved for consumption."""

    def __init__(self, b: Any, markets: Markets, cohort: Cohort) -> None:
        super().__init__(b, markets, cohort)
        (good,) = markets.goods
        for state, alive in zip(markets.parent, cohort.alive[1:], strict=True):
            if alive:
                self.consumption[state, good] = b.endowment[state, good] + sum(
                    self.asset_income(state, a) for a in markets.assets
                )
