"""No arbitrage in the portfolios that nearly pay nothing.

Two assets that differ by 1e-9 can each be priced to 1e-9, while the bet between them is mispriced
altogether. Consumers who may trade both freely must agree on what that bet is worth.
"""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import positive_or, ratio
from gei_pyomo.economy.margins import Margins, Markets
from gei_pyomo.model.spanning import RANK, clearly_independent, frictionless
from gei_pyomo.results.checks.ledger import Ledger

_WEAK = 1e-3


def check_spans(ledger: Ledger, markets: Markets, cohorts: list[Margins]) -> None:
    data, free = markets.data, frictionless(markets.data)
    if free.sum() < 2:
        return
    # Payoffs that depend on prices are only as exact as those, and may truly be redundant.
    floor = 10 * ledger.tolerance if data.payoffs_vary else RANK
    for node, children in zip(data.tree.trading.tolist(), data.tree.children, strict=True):
        at = np.s_[:] if data.tree.two_dates else children - 1
        columns = markets.returns[at] if free.all() else markets.returns[at][:, free]
        if clearly_independent(columns, _WEAK):
            continue
        sizes = positive_or(np.linalg.norm(markets.gross_returns[at][:, free], axis=0), 1.0)
        bets, values, _ = np.linalg.svd(columns / sizes, full_matrices=False)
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
