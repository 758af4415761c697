"""Where features write their terms. One sheet stands for all members of a part at all nodes of one kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.kkt import Wording
from gei_pyomo.agents.problem import Piece, Role, Stencil
from gei_pyomo.agents.terms import Term, TermLike, total
from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.files import formula
from gei_pyomo.files.formula import Symbol
from gei_pyomo.files.rewriting import computable
from gei_pyomo.model.fields import Field, Part
from gei_pyomo.model.vocabulary import Choice, Price, Rule

if TYPE_CHECKING:
    from gei_pyomo.model.layout import Complete

_HUGE = 2**22  # unknowns, from which the memory that their places take matters
_SIDE_BY_SIDE = 4  # members, from which they may be eliminated together


def laid(table: Array, members_last: bool) -> Array:
    """A table by member and instance, turned the way that a stencil lies."""
    table = table.reshape(len(table), -1)
    return np.ascontiguousarray(table.T) if members_last else table


class Sheet:
    """Collects a stencil. `count` is the number of instances for each member."""

    def __init__(self, layout: Complete, part: Part, count: int) -> None:
        self.layout, self.part = layout, part
        self.members_last = part.size >= max(_SIDE_BY_SIDE, min(layout.data.tree.size // 8, 100))
        self.shape = (count, part.size) if self.members_last else (part.size, count)
        self.variables: list[Array] = []
        self.own: list[bool] = []
        self.numbers: list[Array] = []
        self.sources: list[tuple[Field, tuple[Any, ...]]] = []  # of the numbers that are entries of a table
        self.wordings: dict[Term, Wording] = {}
        self.bounds: list[tuple[Term, str, TermLike]] = []
        self._pieces: dict[int, tuple[Array, Role, list[TermLike]]] = {}
        self.objective = self.laid(part.agents[:, None])

    def laid(self, table: Array) -> Array:
        return laid(table, self.members_last)

    def number(self, values: Array) -> Term:
        self.numbers.append(values)
        return terms.number(len(self.numbers) - 1)

    def variable(self, places: Array, own: bool) -> Term:
        self.variables.append(places)
        self.own.append(own)
        return terms.variable(len(self.variables) - 1)

    def add(self, rows: Array, role: Role, term: TermLike) -> None:
        self._pieces.setdefault(id(rows), (rows, role, []))[2].append(term)

    def stencil(self) -> Stencil:
        sums = ((rows, total(parts), role) for rows, role, parts in self._pieces.values())
        pieces = [Piece(*each) for each in sums if isinstance(each[1], Term) or each[1] or each[2] != Role.CONDITION]
        cohort = id(self.part) if self.members_last else None
        return Stencil(self.shape, self.variables, self.own, self.numbers, pieces, cohort)


class Node:
    """A sheet's tables as they are at its nodes. `node[table, *labels]` is an entry, or 0 where there is none.

    The labels are positions along the table's axes, other than that of time. Terms link a node to its parent and no
    further.
    """

    def __init__(self, sheet: Sheet, nodes: Array) -> None:
        self.sheet, self.nodes, self.layout = sheet, nodes, sheet.layout
        self.data = data = sheet.layout.data
        self.first = first = int(nodes[0])  # it stands for all the nodes, as they are of one kind
        self.goods, self.assets = range(data.goods), range(len(data.long_lived))
        self.today, self.spot, self.trading = first == 0, bool(data.spot[first]), bool(data.tree.market[first] >= 0)
        self._found: dict[Any, Any] = {}
        self._times: dict[str, tuple[Any, int]] = {}

    @cached_property
    def parent(self) -> Self:
        """The same view one node earlier. Today has none."""
        assert not self.today
        parents = self.data.tree.parents[self.nodes - 1]
        return type(self)(self.sheet, parents[:1] if (parents == parents[0]).all() else parents)

    def _time(self, axis: str) -> tuple[Any, int]:
        """The nodes' rows along an axis of time, and the first of them. That is -1 where they have none."""
        if axis not in self._times:
            rows = self.data.tree.market[self.nodes] if axis == "trading" else self.nodes - (axis == "state")
            first, in_a_row = int(rows[0]), len(rows) == 1 or (np.diff(rows) == 1).all()
            self._times[axis] = (slice(first, first + len(rows)) if in_a_row else rows, first)
        return self._times[axis]

    def _locate(self, table: Declared, labels: tuple[Any, ...]) -> tuple[Part, Field, tuple[Any, ...], Any] | None:
        """The field, the index of the entries in it, and that of the first."""
        part = self.sheet.part if table in self.sheet.part.fields else self.layout.markets
        if (field := part.fields.get(table)) is None:
            return None
        index = first = labels
        if (k := field.time) is not None:
            rows, row = self._time(field.by[k])
            if row < 0:
                return None
            index, first = (*labels[:k], rows, *labels[k:]), (*labels[:k], row, *labels[k:])
        exists = field.mask[first]
        return (part, field, index, first) if (exists.all() if exists.ndim else exists) else None

    def __getitem__(self, at: Declared | tuple[Any, ...]) -> TermLike:
        at = at if isinstance(at, tuple) else (at,)
        key = _hashable(at)
        if (term := self._found.get(key)) is None:
            term = self._found[key] = self._leaf(at[0], at[1:])
        return term

    def _leaf(self, table: Declared, labels: tuple[Any, ...]) -> TermLike:
        if (located := self._locate(table, labels)) is None:
            return 0.0
        (part, field, index, first), sheet = located, self.sheet
        if field.values is not None:
            values = sheet.laid(self.layout.entries(field)[at := (slice(None), *index)])
            # A kernel is shorter without zeros, and 0 times an infinite slope would have no value.
            if not (self.layout.keeps(field) or values.any()):
                return 0.0
            sheet.sources.append((field, at))
            return sheet.number(values)
        leaf = sheet.variable(self._places(part.starts, field, index), isinstance(table, Choice))
        if isinstance(table, Choice) and table.in_money:
            in_logs = np.ndim(field.in_logs) > 0 and bool(field.in_logs[first])
            sheet.wordings[leaf] = Wording(self.money(field), in_logs)
        return leaf

    def _places(self, starts: Array, field: Field, index: tuple[Any, ...]) -> Array:
        places = self.sheet.laid(starts[:, None] + field.offsets[index].reshape(-1))
        return places.astype(np.int32) if self.layout.size > _HUGE else places

    def money(self, field: Field) -> Array | None:
        """The rows whose multipliers turn the objective into money where the field is chosen."""
        return None

    def rows(self, table: Rule | Price, *labels: Any) -> Array | None:
        key = _hashable(("rows", table, *labels))
        if key not in self._found:
            self._found[key] = None
            if located := self._locate(table, labels):
                part, field, index, _ = located
                starts = part.row_starts if isinstance(table, Rule) else part.starts + self.layout.condition_shift
                self._found[key] = self._places(starts, field, index)
        rows: Array | None = self._found[key]
        return rows

    def has(self, table: Declared, *labels: Any) -> bool:
        return self._locate(table, labels) is not None

    def maximises(self, term: TermLike) -> None:
        self.sheet.add(self.sheet.objective, Role.OBJECTIVE, term)

    def requires(self, rule: Rule, *labels: Any, slack: TermLike, role: Role = Role.AT_LEAST) -> None:
        """Add to a constraint's slack. A child may add to its parent's."""
        if (rows := self.rows(rule, *labels)) is not None:
            self.sheet.add(rows, role, slack)

    def supplies(self, price: Price, *labels: Any, amount: TermLike) -> None:
        """Add to a price's condition."""
        if (rows := self.rows(price, *labels)) is not None:
            self.sheet.add(rows, Role.CONDITION, amount)

    def bound(self, choice: TermLike, **sides: TermLike) -> None:
        """Give a choice a `lower` or `upper` bound that depends on numbers, in place of any that it had."""
        if isinstance(choice, Term) and choice.op == "variable":
            self.sheet.bounds += [(choice, side, limit) for side, limit in sides.items()]

    def formula(self, node: formula.Node, own: Callable[[Symbol], TermLike | None] = lambda _: None) -> TermLike:
        """A formula as a term. The names that `own` does not know are the features'."""

        def lookup(s: Symbol) -> TermLike:
            if (term := own(s)) is not None:
                return term
            return next(t for feature in self.data.features if (t := feature.symbol(self, s)) is not None)

        def corner(*sides: Any) -> TermLike | None:
            return next((t for feature in self.data.features if (t := feature.corner(self, *sides)) is not None), None)

        params = next((record.params for record in self.sheet.part.records), None)
        term: TermLike = formula.evaluate(computable(node, params), lookup, terms, corner)
        return term


def _hashable(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    if np.ndarray not in map(type, labels):
        return labels
    return tuple(item.tobytes() if isinstance(item, np.ndarray) else item for item in labels)


def kinds_of_nodes(layout: Complete, part: Part, more: Iterable[Array] = ()) -> Iterator[Array]:
    """The nodes in groups, within which the same entries exist at each node, and at its parent."""
    tree = layout.data.tree
    rows: dict[str, Any] = {"node": slice(None), "state": slice(1, None), "trading": tree.trading}
    code = (tree.market >= 0).astype(np.uint64)
    code[0] += np.uint64(2)
    fields = [field for each in {part, layout.markets} for field in each.fields.values() if field.time is not None]
    tables = [("node", marks) for marks in more]
    tables += [(f.by[f.time or 0], np.moveaxis(f.mask, f.time or 0, 0)) for f in fields if f.count < f.mask.size]
    rng = np.random.default_rng(0) if tables else None
    for axis, marks in tables:
        assert rng
        flat = marks.reshape(len(marks), -1)
        code[rows[axis]] += flat.astype(np.uint64) @ rng.integers(2**63, size=flat.shape[1], dtype=np.uint64)
    later = code[1:] + np.uint64(0x9E3779B97F4A7C15) * code[tree.parents]
    yield np.zeros(1, dtype=int)
    left = np.arange(1, tree.size)
    while len(left):
        same = later == later[0]
        yield left[same]
        left, later = left[~same], later[~same]
