"""A user's start, in any of its forms, as an outcome."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from gei_pyomo.economy.economy import Economy
from gei_pyomo.errors import InputError, brief
from gei_pyomo.files.text import read_json
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.readout import normalized
from gei_pyomo.model.stacked import Stacked, stacked
from gei_pyomo.model.vocabulary import reports
from gei_pyomo.results import frames, resultfile
from gei_pyomo.results.equilibrium import Equilibrium


def _fits(data: Stacked, other: Stacked) -> bool:
    tables = dict.fromkeys((*data.reports, *other.reports))
    shapes = ([report.shape(each.economy) for report in tables] for each in (data, other))
    return data.first == other.first and next(shapes) == next(shapes)


def start_outcome(data: Stacked, start: Any) -> Outcome:
    """A user's start: an equilibrium, a result file, or some of its tables. The rest is guessed."""
    if isinstance(start, Equilibrium):
        if _fits(data, stacked(start.economy)):
            return start._outcome
        raise InputError("start: that equilibrium is of an economy with other goods, nodes, agents or assets.")
    if isinstance(start, str) and not start.lower().endswith(".json"):
        raise InputError(f"start: expected an equilibrium, a result file or a dict of its tables, got {brief(start)}.")
    try:
        given = resultfile.standard_keys(read_json(Path(start)) if isinstance(start, str | Path) else start)
        if not any(key in given for key in ("prices", "asset_prices")):
            raise InputError("needs 'prices' or 'asset_prices'.")
        given = {key: _aligned(data.economy, key, value) for key, value in given.items()}
        prices = resultfile.read_tables(data, given, Outcome.empty(data), partial=True).prices
        if "prices" in given and (prices.min() < 0 or not prices[data.spot].any(axis=1).all()):
            raise InputError("prices: must not be negative, or all 0 at a node.")
        guess = normalized(data, Guess(data, prices=prices if "prices" in given else None).outcome)
        if "prices" in given:
            guess = guess.in_units(
                data.reports, np.where(data.spot, guess.prices.sum(axis=1) / np.maximum(prices.sum(axis=1), 1e-300), 1)
            )
        return resultfile.read_tables(data, given, guess, partial=True)
    except InputError as error:
        raise InputError(f"start: {error}") from None


def _aligned(economy: Economy, key: str, table: Any) -> Any:
    """A labelled table in the economy's order. One row of prices stands for every node."""
    if (
        key == "prices"
        and isinstance(table, list | tuple | np.ndarray)
        and np.array(table, dtype=object).shape == (len(economy.goods),)
    ):
        return [table] * len(frames.labels(economy, "node"))
    report = reports().get(key)
    if report is None or len(report.by) < 2 or not hasattr(table, "reindex") or table.index.dtype.kind in "iu":
        return table
    like = frames.labelled(economy, report, np.zeros([len(report.labels(economy, axis)) for axis in report.by]))
    return table.reindex_like(like) if table.ndim == 2 else table.reindex(like.columns)
