"""Which tables show an equilibrium to a person."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gei_pyomo.economy.outcome import Outcome
from gei_pyomo.economy.stacked import Stacked
from gei_pyomo.results import frames, resultfile
from gei_pyomo.results.display import Section, Table

if TYPE_CHECKING:
    from gei_pyomo.results.equilibrium import Equilibrium

_TITLES = {
    "prices": "Prices",
    "asset_prices": "Asset prices",
    "consumption": "Consumption per person",
    "retained": "Goods kept per person",
    "portfolios": "Portfolios per person",
    "sales": "Gross sales per person",
    "defaults": "Defaults per person",
    "delivery_rates": "Delivery rates",
    "netputs": "Net outputs",
}


def quantities(data: Stacked, outcome: Outcome) -> list[Section]:
    economy, used = data.economy, resultfile.tables_in_use(data)
    sections: list[Section] = []
    for key, title in _TITLES.items():
        if key in used and not (key == "prices" and data.goods == 1):
            *rows, columns = (frames.labels(economy, axis) for axis in frames.AXES[key])
            values = resultfile.view(data, outcome, key)
            if len(rows) == 2 and len(rows[1]) == 1:  # a lone node needs no label
                rows, values = rows[:1], values[:, 0]
            elif len(rows) == 2 and len(columns) == 1 and len(rows[0]) <= 8:  # nor does a lone good a column
                title, rows, columns, values = f"{title}: {columns[0]}", rows[1:], rows[0], values[..., 0].T
            sections.append(Table(title, rows, columns, values))
    if "home_production" in used:
        levels = {
            f"{c.name}: {a.name}": outcome.home_production[h, k]
            for h, c in enumerate(economy.consumers)
            for k, a in enumerate(c.activities)
        }
        sections.append(
            Table("Home production per person", [list(levels)], ["level"], np.array(list(levels.values()))[:, None])
        )
    if "shared_multipliers" in used:
        sections.append(
            Table(
                "Shared constraints", [economy.shared_constraints], ["multiplier"], outcome.shared_multipliers[:, None]
            )
        )
    return sections


@np.errstate(all="ignore")
def of_equilibrium(eq: Equilibrium) -> list[Section]:
    economy = eq.economy
    what = "Equilibrium" if eq.certificate.covers == "economy" else "Solution of an edited model"
    heading = f"{what}{' of ' + economy.name if economy.name else ''}, by {eq.solver}"
    effort = f": {eq.iterations} iterations, {eq.seconds:.2g} s" if eq.iterations else ""
    sections = [f"{heading}{effort}.\n{eq.certificate}", *quantities(eq._data, eq._outcome)]
    sections.append(Table("Utility", [frames.labels(economy, "consumer")], ["utility"], eq._utilities[:, None]))
    if economy.assets and economy.consume_today:
        table, rates = eq._pricing.table()[..., 1:4], eq._pricing.interest_rates()
        trading, assets = (frames.labels(economy, axis) for axis in ("trading", "asset"))
        if np.isfinite(rates).any():
            sections.append(Table("Interest rates, in percent", [trading], ["rate"], 100 * rates[:, None]))
        if (defined := np.isfinite(table).any(axis=(0, 1))).any():
            columns = np.array(["expected return %", "risk premium %", "beta"])[defined].tolist()
            values = (table * [100, 100, 1])[..., defined]
            sections.append(Table("Returns", [trading, assets], columns, values))
    return sections + ["Notes\n" + "\n".join(f"- {note}" for note in eq.notes)] * bool(eq.notes)
