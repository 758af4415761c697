"""A consumer's own limits on short and long positions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.errors import InputError
from gei_pyomo.features import short_limit  # noqa: F401 (its bounds come first, so that these replace them)
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction


class OwnLimits(Feature):
    name = "consumers' own limits on positions"
    concave = all_in_tables = True

    short_limits = Key(Consumer, by=("asset",), named=True, at_least=0)
    long_limits = Key(Consumer, by=("asset",), named=True, at_least=0)

    @classmethod
    def validate(cls, economy: Economy) -> None:
        for c in economy.consumers:
            for name, limit in (c.short_limits or {}).items():
                if -(units := (c.holdings or {}).get(name, 0.0)) > limit:
                    raise InputError(f"consumers.{c.name}.holdings.{name}: {units:g} is past their own short limit.")

    def _limited(self, key: Key) -> Array:
        names = {name for c in self.economy.consumers for name in key.of(c) or ()}
        return np.array([a.name in names for a in self.economy.assets], dtype=bool)

    def frictions(self) -> Array:
        on_sales = np.where(self._limited(self.short_limits), Friction.ON_SALES, Friction.NONE)
        return np.where(self._limited(self.long_limits), Friction.ANY, on_sales)

    def unlimited(self, economy: Economy, assets: Array) -> Economy:
        freed = {a.name for a, free in zip(economy.assets, assets, strict=True) if free}

        def left(limits: Mapping[str, float] | None) -> Mapping[str, float] | None:
            return {name: limit for name, limit in (limits or {}).items() if name not in freed} or None

        people = [c._with(**{key.name: left(key.of(c)) for key in self.keys}) for c in economy.consumers]
        return economy.replace(consumers=people)

    def consumer(self, c: ConsumerTerms) -> None:
        for asset in c.assets:
            if c.has(self.short_limits, asset):
                c.limit_sales(asset, c[self.short_limits, asset])
            if c.has(self.long_limits, asset):
                c.limit_purchases(asset, c[self.long_limits, asset])
