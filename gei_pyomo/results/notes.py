"""Sentences about an equilibrium that its tables do not make obvious."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gei_pyomo.economy.outcome import Outcome
from gei_pyomo.economy.stacked import Stacked
from gei_pyomo.model.spanning import redundant_at


def some(items: Sequence[Any], chosen: Any) -> str:
    """The chosen names, cut short where there are many."""
    at = np.flatnonzero(chosen)
    names = [str(getattr(items[i], "name", items[i])) for i in at[:5].tolist()]
    return ", ".join(names) + (f" and {len(at) - 5:,} more" if len(at) > 5 else "")


def notes(data: Stacked, outcome: Outcome) -> list[str]:
    economy, found = data.economy, []
    free = (outcome.prices == 0) & data.spot[:, None]
    if free[:, data.numeraire].any():
        found.append(
            f"The numeraire {economy.numeraire} is free at {some(economy.nodes, free[:, data.numeraire])}, so prices "
            "there sum to 1."
        )
    if (others := free.any(axis=0) & (np.arange(data.goods) != data.numeraire)).any():
        found.append(f"Free at some node: {some(economy.goods, others)}.")
    if (nothing := ~np.any(outcome.consumption[:, data.first :], axis=2).all(axis=1)).any():
        found.append(f"Consuming nothing at some node: {some(economy.consumers, nothing)}.")
    if (idle := ~outcome.netputs.any(axis=1)).any():
        found.append(f"Idle: {some(economy.firms, idle)}.")
    if economy.assets:
        found += _asset_notes(data, outcome)
    if any(c.kind == "formula" for c in data.cohorts) or not data.activities.all():
        found.append(
            "Optimality under formulas rests on first-order conditions and a numerical search for better plans."
        )
    return found


def _asset_notes(data: Stacked, outcome: Outcome) -> list[str]:
    economy, found = data.economy, []
    if (redundant := redundant_at(data, data.returns(outcome.prices, outcome.asset_prices)).any(axis=0)).any():
        found.append(
            f"Redundant, since other assets replicate them or they pay nothing: {some(economy.assets, redundant)}. "
            "Portfolios are not unique, and these have the least norm."
        )
    short = np.where(data.separate, outcome.sales, -outcome.portfolios)
    binding = (short >= data.short_limits * (1 - 1e-9)).any(axis=1)
    if data.closed.any():
        found.append(
            f"Nobody owns or may sell {some(economy.assets, data.closed)}, so any price that deters all buyers clears "
            "the market."
        )
    for j in np.flatnonzero(binding.any(axis=0) & ~data.closed):
        found.append(f"The short limit on {economy.assets[j].name} binds for {some(economy.consumers, binding[:, j])}.")
    if (
        untraded := data.separate
        & ~data.closed
        & ~outcome.sales.any(axis=(0, 1))
        & ~outcome.portfolios.any(axis=(0, 1))
    ).any():
        found.append(f"Untraded, so the price is one of a range: {some(economy.assets, untraded)}.")
    if data.first and outcome.asset_prices[0, 0] != 1:
        found.append(
            "The first asset's price is not positive, so it cannot be 1. The first price that is not 0 has size 1."
        )
    return found
