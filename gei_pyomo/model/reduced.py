"""The reduced system of Herings and Kubler (2002) as a Pyomo model, and the economies it fits."""

from __future__ import annotations

from gei_pyomo.economy.stacked import Stacked
from gei_pyomo.errors import NotApplicable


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
