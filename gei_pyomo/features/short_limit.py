"""A limit on what one person may sell short."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Asset
from gei_pyomo.errors import InputError
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction


class ShortLimit(Feature):
    name = "short limits"
    concave = all_in_tables = True

    short_limit = Key(Asset, at_least=0)

    @classmethod
    def validate(cls, economy: Economy) -> None:
        limits = {a.name: a.short_limit for a in economy.assets if a.short_limit is not None}
        for c in economy.consumers:
            for name, units in (c.holdings or {}).items():
                if -units > limits.get(name, np.inf) and name not in (c.short_limits or ()):
                    raise InputError(f"consumers.{c.name}.holdings.{name}: {units:g} is past the asset's short limit.")

    def frictions(self) -> Array:
        return np.array([Friction.ON_SALES * (a.short_limit is not None) for a in self.economy.assets])

    def unlimited(self, economy: Economy, assets: Array) -> Economy:
        freed = [a._with(short_limit=None) if free else a for a, free in zip(economy.assets, assets, strict=True)]
        return economy.replace(assets=freed)

    def consumer(self, c: ConsumerTerms) -> None:
        for asset in c.assets:
            if c.has(self.short_limit, asset):
                c.limit_sales(asset, c[self.short_limit, asset])
