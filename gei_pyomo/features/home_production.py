"""Activities that a consumer runs at a level chosen once, with flows of goods at every node."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gei_pyomo.arrays import Array, positive_or, some
from gei_pyomo.economy.declarations import Declared, Key, Record
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.economy.resolve import Resolver, records
from gei_pyomo.errors import InputError, brief
from gei_pyomo.files import limits
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Recipe, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.stacked import Cohort
from gei_pyomo.model.vocabulary import Choice, Data, Report


@dataclass(frozen=True, eq=False)
class Activity(Record):
    """Home production, which a consumer runs at a level that is chosen once, today.

    The `Economy` checks the table, and raises `InputError` if it is wrong.

    Args:
        name (str): A name that the consumer's other activities do not have.
        flows (Any): The goods that one unit yields, as a table by node and good. Inputs are negative.

    Examples:
        >>> import gei_pyomo as gei
        >>> sow = gei.Activity("sow", flows=[-1, 2])
        >>> ann = gei.Consumer("ann", [4, 2], {"crra": 1}, activities=[sow])
        >>> eq = gei.solve(gei.Economy(goods=["corn"], states=["harvest"], consumers=[ann]))
        >>> eq.consumption.loc["ann"]["corn"].round(6).to_dict()
        {'today': 2.5, 'harvest': 5.0}
    """

    axes: ClassVar[dict[str, tuple[str, ...]]] = {"flows": ("node", "good")}
    name: str
    flows: Any


def _read(resolver: Resolver, value: Any, where: str) -> tuple[Activity, ...]:
    found, labels = records(value, Activity, where)
    resolver.cells[Activity] += len(found) * resolver.tree.size * resolver.goods.size
    limits.require(resolver.cells[Activity], limits.CELLS, "activities x nodes x goods")
    return tuple(
        Activity(name, resolver.tables.table(a.flows, resolver.spots, resolver.goods, f"{where}.{name}.flows"))
        for a, name in zip(found, labels, strict=True)
    )


def _by_consumer(economy: Economy, levels: Array) -> list[list[float]]:
    ends = np.cumsum([len(c.activities) for c in economy.consumers])
    return [row.tolist() for row in np.split(levels, ends[:-1])]


def _in_one_list(economy: Economy, rows: Any) -> list[Any]:
    sizes = [len(c.activities) for c in economy.consumers]
    listed = isinstance(rows, list | tuple | np.ndarray) and all(isinstance(r, list | tuple | np.ndarray) for r in rows)
    if not listed or [len(row) for row in rows] != sizes:
        raise InputError(f"home_production: expected one list per consumer, of lengths {brief(sizes)}.")
    return [level for row in rows for level in row]


class HomeProduction(Feature):
    name = "home production"
    concave = all_in_tables = True

    activities = Key(Consumer, read=_read, default=())
    flows = Data(by=("activity", "node", "good"))
    level = Choice(
        by=("activity",),
        name="home_production",
        at_least=0,
        condition="activity_foc",
        place="{member}'s home production, activity {0} counted from 0",
    )
    home_production = Report(
        "Home production per person",
        by=("consumer activity",),
        column="level",
        axes={"consumer activity": lambda economy: [(c.name, a.name) for c in economy.consumers for a in c.activities]},
        to_file=_by_consumer,
        from_file=_in_one_list,
    )

    def cohort_key(self, consumer: Consumer) -> Hashable:
        return len(consumer.activities)

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def _flows(self, cohort: Cohort) -> Array:
        """By member, activity, node and good."""
        return self.data.pad(np.array([[a.flows for a in c.activities] for c in cohort.consumers]))

    @property
    def _cohorts(self) -> list[Cohort]:
        return [cohort for cohort in self.data.cohorts if self in cohort.features]

    def carry_income(self, alive: Array) -> None:
        first = self.data.first
        for h, c in enumerate(self.economy.consumers):
            for activity in c.activities:
                makes, needs = (activity.flows > 0).any(axis=1), (activity.flows < 0).any(axis=1)
                if alive[h].any() and not (needs & ~makes & ~alive[h, first:]).any():
                    alive[h, first:] |= makes

    def recipes(self) -> Iterator[Recipe]:
        for flows in map(self._flows, self._cohorts):
            yield (flows > 0).any(axis=(0, 1)), (flows < 0).any(axis=(0, 1, 2))

    def declare(self, part: Part) -> None:
        flows, live = self._flows(part.source), part.live
        assert live is not None
        axes = {"activity": range(flows.shape[1])}

        def key(k: int, node: str, good: str, member: Consumer) -> str:
            return f"consumers.{member.name}.activities.{member.activities[k].name}.flows.{node}.{good}"

        # An activity that needs goods where the consumer has none stays idle.
        part.add(self.level, useful=~np.any(flows[:, :, ~live] < 0, axis=(0, 2, 3)), axes=axes)
        part.add(self.flows, self.data.spot[:, None], values=flows, axes=axes, key=key)

    def consumer(self, c: ConsumerTerms) -> None:
        for k in range(len(c.cohort.first.activities)):
            for good in c.goods:
                c.gets(good, c[self.flows, k, good] * c[self.level, k])

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        if self.level not in part:
            return {}
        guess = scaling.guess
        values = np.einsum("hknl,nl->hkn", np.abs(self._flows(part.source)), guess.outcome.prices).max(axis=2)
        levels = guess.wealth[part.source.members, None] / positive_or(values, 1.0)
        return {self.level: (levels, scaling.budgets(part)[:, :1] / levels)}

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(c.activities) for c in self.economy.consumers)])

    def _places(self, part: Part) -> Array:
        return self._starts[part.source.members, None] + np.arange(len(part.source.first.activities))

    def encode(self, part: Part, outcome: Outcome) -> Values:
        return {self.level: outcome.home_production[self._places(part)]} if self.level in part else {}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        if self.level in values:
            outcome.home_production[self._places(part)] = values[self.level]

    def findings(self) -> Iterator[tuple[str, str, str]]:
        for cohort in self._cohorts:
            flows = self._flows(cohort)
            if (free := np.any((flows >= 0).all(axis=(2, 3)) & flows.any(axis=(2, 3)), axis=1)).any():
                yield (
                    "problem",
                    "free_lunch",
                    f"An activity of {some(cohort.consumers, free)} makes goods from nothing, so profit has no bound "
                    "unless they are free. Add an input.",
                )
