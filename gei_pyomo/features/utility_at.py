"""Utilities that take the place of a consumer's usual one at some nodes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy import rules
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.economy.resolve import Resolver, Settings
from gei_pyomo.errors import InputError, brief
from gei_pyomo.model.feature import Feature, Friction
from gei_pyomo.model.stacked import Cohort
from gei_pyomo.model.tastes import taste_key


def _read(resolver: Resolver, value: Any, where: str) -> Settings | None:
    if not isinstance(value, Mapping):
        raise InputError(
            f"{where}: expected utilities by node, such as {{ today = {{ crra = 2 }} }}, got {brief(value)}."
        )
    spots = resolver.spots
    if "today" in value and spots.finder.get("today") is None:
        raise InputError(f"{where}.today: nothing is consumed today, as consume_today = false.")
    names = [spots.names[i] for i in spots.finder.find_all(value, where)]
    given = zip(names, value.values(), strict=True)
    return Settings((name, resolver.utility(utility, f"{where}.{name}")) for name, utility in given) or None


class UtilityAt(Feature):
    name = "utilities that differ between nodes"
    concave = all_in_tables = True

    utility_at = Key(Consumer, read=_read)

    @classmethod
    def validate(cls, economy: Economy) -> None:
        for c in economy.consumers:
            for node, utility in (c.utility_at or {}).items():
                if isinstance(utility, str):
                    rules.check_utility(economy, c, utility, f"consumers.{c.name}.utility_at.{node}")

    def cohort_key(self, consumer: Consumer) -> Hashable:
        return tuple((node, taste_key(u, consumer.params)) for node, u in (consumer.utility_at or {}).items())

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def tastes(self, cohort: Cohort) -> Iterator[tuple[str, Array, list[Any]]]:
        for node in cohort.first.utility_at:
            there = np.arange(self.data.tree.size) == self.economy.nodes.index(node)
            yield f"utility_at.{node}", there, [c.utility_at[node] for c in cohort.consumers]
