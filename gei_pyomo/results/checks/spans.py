"""No arbitrage in the portfolios that nearly pay nothing.

Two assets that differ by 1e-9 can each be priced to 1e-9, while the bet between them is mispriced
altogether. Consumers who may trade both freely must agree on what that bet is worth.
"""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import ratio
from gei_pyomo.economy.margins import Margins, Markets
from gei_pyomo.model.spanning import RANK, frictionless, nearly_dependent
from gei_pyomo.results.checks.ledger import Ledger

_WEAK = 1e-3


def check_spans(ledger: Ledger, markets: Markets, cohorts: list[Margins]) -> None:
    data = markets.data
    if frictionless(data).sum() < 2:
        return
    # Payoffs that depend on prices are only as exact as those, and may truly be redundant.
    floor = 10 * ledger.tolerance if data.payoffs_vary else RANK
    for t, columns, _ in nearly_dependent(data, markets.outcome, markets.returns, _WEAK):
        node, children = int(data.tree.trading[t]), data.tree.children[t]
        bets, values, _ = np.linalg.svd(columns, full_matrices=False)
        weak = (values > floor) & (values < _WEAK)
        # Only a consumer who spends everywhere reveals what income is worth.
        known = [m.income_value[~m.open[:, children].any(axis=1)] for m in cohorts]
        discounts = np.concatenate([value[:, children] / value[:, [node]] for value in known])
        discounts = discounts[np.isfinite(discounts).all(axis=1)]
        if weak.any() and len(discounts) > 1:
            spread = ratio(np.ptp(discounts @ bets[:, weak], axis=0), (discounts @ np.abs(bets[:, weak])).max(axis=0))
            # The gain from trade is of second order in the disagreement, and rounding explains some of that.
            gain = np.maximum(spread - 1e-13 / values[weak], 0).max() ** 2
            place = f"consumers disagree on a bet between nearly redundant assets at {data.economy.nodes[node]}"
            ledger.add("no_arbitrage", gain, place)
