"""Arrays as labelled pandas objects. pandas is imported on first use, as it is slow to load."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from gei_pyomo.arrays import Array
from gei_pyomo.economy.economy import Economy

if TYPE_CHECKING:
    import pandas as pd

AXES = {
    "prices": ("node", "good"),
    "consumption": ("consumer", "node", "good"),
    "retained": ("consumer", "node", "good"),
    "asset_prices": ("trading", "asset"),
    "portfolios": ("consumer", "trading", "asset"),
    "sales": ("consumer", "trading", "asset"),
    "defaults": ("consumer", "state", "asset"),
    "delivery_rates": ("state", "asset"),
    "netputs": ("firm", "good"),
}


def labels(economy: Economy, axis: str) -> Sequence[str]:
    if axis == "node":
        return economy.nodes if economy.consume_today else economy.states
    if axis == "trading":
        nodes = economy.nodes
        return [nodes[n] for n in economy.tree.trading.tolist()]
    if axis in ("good", "state", "constraint"):
        return {"good": economy.goods, "state": economy.states, "constraint": economy.shared_constraints}[axis]
    return [agent.name for agent in getattr(economy, f"{axis}s")]


def _index(economy: Economy, axis: str | Sequence[str]) -> pd.Index[Any]:
    import pandas as pd

    if not isinstance(axis, str):
        return pd.Index(list(axis))
    return pd.Index(list(labels(economy, axis)), name="node" if axis == "trading" else axis)


def table(economy: Economy, values: Array, *axes: str | Sequence[str]) -> pd.DataFrame:
    """The last axis gives the columns, and the others the rows."""
    import pandas as pd

    *rows, columns = (_index(economy, axis) for axis in axes)
    index = rows[0] if len(rows) == 1 else pd.MultiIndex.from_product(rows)
    return pd.DataFrame(values.reshape(len(index), len(columns)) + 0.0, index, columns)


def column(economy: Economy, values: Array, axis: str, name: str) -> pd.Series[float]:
    import pandas as pd

    return pd.Series(values + 0.0, _index(economy, axis), name=name)


def activity_levels(economy: Economy, levels: Array) -> pd.Series[float]:
    import pandas as pd

    pairs = {
        (c.name, a.name): levels[h, k] for h, c in enumerate(economy.consumers) for k, a in enumerate(c.activities)
    }
    index = pd.MultiIndex.from_tuples(list(pairs), names=["consumer", "activity"])
    return pd.Series(list(pairs.values()), index, name="level", dtype=float)


def history(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(list(rows)) if rows else pd.DataFrame(columns=["stage", "iteration", "error", "seconds"])


def flat_names(economy: Economy, key: str) -> list[str]:
    """A name such as `prices[today,wine]` for each entry of a table."""
    from itertools import product

    return [f"{key}[{','.join(at)}]" for at in product(*(labels(economy, axis) for axis in AXES[key]))]
