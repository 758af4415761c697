"""Goods that selling an asset short uses up."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Asset
from gei_pyomo.errors import NotApplicable
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Recipe
from gei_pyomo.model.fields import Part


class IssueCosts(Feature):
    name = "issue costs"
    concave = all_in_tables = True

    issue_cost = Key(Asset, by=("good",), at_least=0)

    @classmethod
    def validate(cls, economy: Economy) -> None:
        for asset in economy.assets:
            if asset.issue_cost is not None and asset.issue_cost.any() and not economy.consume_today:
                raise NotApplicable(
                    f"assets.{asset.name}.issue_cost: the cost is paid in today's goods, and there are none "
                    "with consume_today = false. Allow consumption today, or use `short_limit`."
                )

    @property
    def costs(self) -> Array:
        """By asset and good."""
        free = np.zeros(self.data.goods)
        return np.array([free if a.issue_cost is None else a.issue_cost for a in self.economy.assets])

    @property
    def idle(self) -> bool:
        return not self.costs.any()

    def splits(self) -> Array:
        return np.array([a.issue_cost is not None for a in self.economy.assets])

    def frictions(self) -> Array:
        return np.where(self.costs.any(axis=1), Friction.ON_SALES, Friction.NONE)

    def recipes(self) -> Iterator[Recipe]:
        yield np.zeros((1, self.data.goods), dtype=bool), self.costs.any(axis=0)

    def declare_markets(self, part: Part) -> None:
        part.add(self.issue_cost, self.costs.any(axis=1, keepdims=True))

    def consumer(self, c: ConsumerTerms) -> None:
        for asset in c.assets:
            for good in c.goods if c.has(self.issue_cost, asset, 0) else ():
                c.uses(good, c[self.issue_cost, asset, good] * c.sold(asset))
