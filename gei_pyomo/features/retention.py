"""Goods kept at a node arrive, transformed, at its children."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gei_pyomo.agents.terms import TermLike, total
from gei_pyomo.arrays import Array, frozen
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.economy.resolve import Resolver
from gei_pyomo.errors import InputError
from gei_pyomo.files import formula, limits
from gei_pyomo.files.formula import Symbol
from gei_pyomo.files.tables import refuse_negative
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Recipe
from gei_pyomo.model.fields import Part
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.sheet import Node
from gei_pyomo.model.stacked import Cohort
from gei_pyomo.model.vocabulary import Choice

formula.ROLES["kept"] = "the utility of a consumer who has `retention`, or whose economy has"
_TRIAL = 0.05  # the share of consumption that is taken to be kept, where nothing is yet


def _is_matrices(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 3
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], Sequence | Mapping | np.ndarray) and not isinstance(first[0], str)
    return getattr(first, "ndim", 0) == 2


def _read(resolver: Resolver, value: Any, where: str) -> Array:
    """A table by state and good, or a matrix for each state of what arrives (a row) per unit kept (a column)."""
    states, goods = resolver.states, resolver.goods
    if not _is_matrices(value):
        return refuse_negative(resolver.tables.table(value, states, goods, where), where, states, goods)
    if len(value) not in (1, states.size):
        raise InputError(f"{where}: expected one matrix per state ({states.size}), got {len(value)}.")
    shape = (states.size, goods.size, goods.size)
    limits.require(np.prod(shape, dtype=float), limits.CELLS, f"{where}: states x goods x goods")
    matrices = np.array([resolver.tables.table(m, goods, goods, where) for m in value])
    return refuse_negative(frozen(np.broadcast_to(matrices, shape).copy()), where, states, goods, goods)


def _table_of(economy: Economy, consumer: Consumer) -> Array | None:
    table: Array | None = economy.retention if consumer.retention is None else consumer.retention
    return table


def sources(node: Node, key: Key, table: Array, good: int) -> dict[int, TermLike]:
    """Each good that can be kept at the parent, with how much of this good one unit of it becomes."""
    return {good: node[key, good]} if table.ndim == 2 else {kept: node[key, good, kept] for kept in node.goods}


class Retention(Feature):
    concave = all_in_tables = True

    retention = Key(Consumer, by=("state", "good"), read=_read)
    common = Key(Economy, name="retention", by=("state", "good"), read=_read)  # for those who have none of their own
    retained = Choice(
        by=("node", "good"),
        at_least=0,
        condition="retention_foc",
        title="Goods kept per person",
        place="what {member} keeps at {0} of {1}",
    )

    @classmethod
    def roles(cls, economy: Economy, consumer: Consumer) -> tuple[str, ...]:
        return ("kept",) * (_table_of(economy, consumer) is not None)

    def cohort_key(self, consumer: Consumer) -> Hashable:
        table = consumer.retention
        return None if table is None else (table.ndim, table.any(axis=0).tobytes())

    def applies(self, cohort: Cohort) -> bool:
        return _table_of(self.economy, cohort.first) is not None

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def _arrivals(self) -> Iterator[tuple[list[int], Array]]:
        """Consumers who can keep goods, with what can arrive for them, by state and good."""
        people = self.economy.consumers
        tables = [([h], c.retention) for h, c in enumerate(people)]
        for members, table in (*tables, ([h for (h,), own in tables if own is None], self.economy.retention)):
            if table is not None:
                yield members, table.any(axis=2) if table.ndim == 3 else table > 0

    def carry_income(self, alive: Array) -> None:
        parents = self.data.tree.parents
        for members, arrives in self._arrivals():
            for state in np.flatnonzero(arrives.any(axis=1) & self.data.spot[parents]):
                alive[members, state + 1] |= alive[members, parents[state]]

    def recipes(self) -> Iterator[Recipe]:
        made = np.any([arrives for _, arrives in self._arrivals()], axis=0)
        yield np.vstack([np.zeros(self.data.goods, dtype=bool), made]), self._enjoyed(self.data.tastes).any(axis=0)

    def _enjoyed(self, tastes: Sequence[Any]) -> Array:
        """By node and good: whether keeping it gives utility."""
        enjoyed = np.zeros((self.data.tree.size, self.data.goods), dtype=bool)
        for taste in tastes:
            for s in getattr(taste, "symbols", ()):
                if s.role == "kept":
                    enjoyed[taste.nodes, self.economy.goods.index(s.name)] = True
        return enjoyed

    def declare(self, part: Part) -> None:
        tree, own = self.data.tree, part.source.first.retention is not None
        tables = np.array([c.retention for c in part.records] if own else [self.economy.retention])
        arrives, useful = np.any(tables, axis=0), self._enjoyed(part.source.tastes)
        useful[tree.trading] |= tree.sum_children(arrives.any(axis=1) if arrives.ndim == 3 else arrives) > 0
        part.add(self.retained, useful=useful)
        if own:
            part.add(self.retention, arrives, values=tables, by=("state", *["good"] * (tables.ndim - 2)))

    def declare_markets(self, part: Part) -> None:
        if (table := self.economy.retention) is not None:
            by = ("state", *["good"] * (table.ndim - 1))
            key = ".".join(["retention", *(f"{{{k}}}" for k in range(table.ndim))])
            part.add(self.common, table.any(axis=0), values=table[None], by=by, key=key)

    def consumer(self, c: ConsumerTerms) -> None:
        own = c.cohort.first.retention
        key, table = (self.common, self.economy.retention) if own is None else (self.retention, own)
        for good in c.goods:
            c.uses(good, c[self.retained, good])
            if not c.today:
                rates = sources(c, key, table, good)
                c.gets(good, total(rate * c.parent[self.retained, kept] for kept, rate in rates.items()))

    def symbol(self, node: Node, s: Symbol) -> TermLike | None:
        return node[self.retained, self.economy.goods.index(s.name)] if s.role == "kept" else None

    def symbol_values(self, s: Symbol, outcome: Outcome, members: Array) -> Array | None:
        if s.role != "kept":
            return None
        kept, eaten = (
            table[members, :, self.economy.goods.index(s.name)] for table in (outcome.retained, outcome.consumption)
        )
        return np.where(kept > 0, kept, _TRIAL * eaten)
