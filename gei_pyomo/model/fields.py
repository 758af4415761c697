"""Which entries of each declared table a part of the model has, and where they stand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Declared, Key, Record
from gei_pyomo.economy.members import Asset
from gei_pyomo.economy.tree import Tree
from gei_pyomo.model.vocabulary import TIMES, Choice, Data, Price, Rule, Unknown

if TYPE_CHECKING:
    from gei_pyomo.model.layout import Complete


@dataclass(eq=False)
class Field:
    """`mask` says which entries of the table over `axes` exist.

    Numbers have `values`, with a first axis over members. With `derive` they are no parameters in Pyomo, but
    expressions in those: it is called with a function that gives any table's entries.
    """

    table: Any
    by: tuple[str, ...]
    axes: tuple[Sequence[Any], ...]
    mask: Array
    values: Array | None = None
    key: str | Callable[..., str] = ""
    derive: Callable[[Callable[[Declared], Array]], Array] | None = None
    lower: Any = -np.inf
    interior: Any = False  # never at a bound, so that its condition is an equation
    in_logs: Any = False  # its condition compares the logs of marginal cost and benefit
    steep: Any = False  # what follows from it changes even as it all but vanishes, so it is never rounded to 0
    start: int = 0  # within one member's variables, or rules

    def __post_init__(self) -> None:
        self.name: str = self.table.name
        self.time = next((k for k, axis in enumerate(self.by) if axis in TIMES), None)
        self.count = int(np.count_nonzero(self.mask))

    @cached_property
    def offsets(self) -> Array:
        ranks = np.arange(1, self.count + 1) if self.count == self.mask.size else np.cumsum(self.mask)
        return (self.start - 1 + ranks).reshape(self.mask.shape)

    def spread(self, values: Any) -> Array:
        """The entries that exist, from values that broadcast to the whole table."""
        full = np.empty(self.mask.shape, dtype=np.asarray(values).dtype)
        full[...] = values
        return full[self.mask]

    def filled(self, entries: Array, fill: float = 0.0) -> Array:
        """Each member's whole table, from their entries that exist."""
        if self.count == self.mask.size:
            return entries.reshape(len(entries), *self.mask.shape)
        tables = np.full((len(entries), *self.mask.shape), fill)
        tables[:, self.mask] = entries
        return tables

    def nodes(self, tree: Tree) -> Array:
        """The node of each entry. A table with no axis of time belongs to today."""
        if self.time is None:
            return np.zeros(self.count, dtype=int)
        rows, axis = np.nonzero(self.mask)[self.time], self.by[self.time]
        return tree.trading[rows] if axis == "trading" else rows + (axis == "state")

    @cached_property
    def indices(self) -> list[Any]:
        """The Pyomo index of each entry."""
        if not self.axes:
            return [None]
        labels = [[axis[i] for i in at.tolist()] for axis, at in zip(self.axes, np.nonzero(self.mask), strict=True)]
        return labels[0] if len(self.axes) == 1 else list(zip(*labels, strict=True))


class Part:
    """Agents of one structure, such as a cohort of consumers or a firm, or else the markets.

    In Pyomo each member is the block `block[name]`. Without names it is `block` itself, and the markets are the model.
    """

    def __init__(self, layout: Complete, block: str, records: Sequence[Record] = (), source: Any = None) -> None:
        self.layout, self.block, self.records, self.source = layout, block, records, source
        self.size = max(len(records), 1)
        self.fields: dict[Declared, Field] = {}
        self.concave = False  # for agents other than consumers: whether their problem is known to be
        self.live: Array | None = None  # the nodes at which a solver needs the choices and rules
        # Where each member's variables and rules start in the problem, and its number among the agents.
        self.starts = self.row_starts = self.agents = np.zeros(1, dtype=int)

    def __getitem__(self, table: Declared) -> Field:
        return self.fields[table]

    def __contains__(self, table: Declared) -> bool:
        return table in self.fields

    def add(
        self,
        table: Declared,
        where: Any = True,
        *,
        useful: Any = True,
        values: Array | None = None,
        by: tuple[str, ...] | None = None,
        axes: Mapping[str, Sequence[Any]] | None = None,
        **more: Any,
    ) -> None:
        """Add the entries `where` the table exists. A solver leaves out those that are not `useful`, which are 0 in
        every equilibrium, while the certificate judges them all. A key finds its own values."""
        layout, by = self.layout, table.by if by is None else by
        if isinstance(table, Key):
            owner = f"{table.owner.__name__.lower()}s"
            by = ("asset", *by) if table.owner is Asset else by
            path = [f"{{{k}}}" for k in range(len(by))]
            more.setdefault(
                "key", ".".join([owner, path.pop(0) if table.owner is Asset else "{member}", table.name, *path])
            )
        labels = tuple(axes[axis] if axes and axis in axes else layout.labels(axis) for axis in by)
        if isinstance(table, Key) and values is None:
            values, where = self._read(table, labels, where)
        mask = np.empty([len(axis) for axis in labels], dtype=bool)
        mask[...] = where
        if by[:1] == ("node",) and "good" in by:
            mask[0] &= not layout.data.first
        if isinstance(table, Unknown):
            more.setdefault("lower", table.at_least)
            if layout.prunes:
                mask &= useful
                if self.live is not None and isinstance(table, Choice | Rule) and not self.live.all():
                    mask &= self._at_times(self.live, by)
                layout.prune(table, by, mask)
        elif isinstance(table, Data):
            more.setdefault("key", table.key)
        if (field := Field(table, by, labels, mask, values, **more)).count:
            self.fields[table] = field

    def _at_times(self, nodes: Array, by: tuple[str, ...]) -> Any:
        rows = {"node": nodes, "state": nodes[1:], "trading": nodes[self.layout.data.tree.trading]}
        return next((rows[a].reshape(-1, *[1] * (len(by) - 1 - k)) for k, a in enumerate(by) if a in rows), nodes.any())

    def _read(self, key: Key, labels: tuple[Sequence[Any], ...], where: Any) -> tuple[Array, Any]:
        by_asset = key.owner is Asset
        records = self.layout.data.economy.assets if by_asset else self.records
        shape = [len(axis) for axis in labels[by_asset:]]

        def entries(value: Any) -> Any:
            if value is None:
                return np.full(shape, np.nan)
            if key.named:
                return [value.get(name, np.nan) for name in labels[-1]]
            return self.layout.data.pad(value) if key.by[:1] == ("node",) else value

        values = np.array([entries(key.of(record)) for record in records], dtype=float)
        values = values[None] if by_asset else values
        return np.nan_to_num(values), ~np.isnan(values[0]) & where

    @cached_property
    def variables(self) -> list[Field]:
        return [field for field in self.fields.values() if isinstance(field.table, Choice | Price)]

    @cached_property
    def rules(self) -> list[Field]:
        return [field for field in self.fields.values() if isinstance(field.table, Rule)]

    @property
    def numbers(self) -> list[Field]:
        return [field for field in self.fields.values() if field.values is not None]

    def arrange(self) -> tuple[int, int]:
        """Give each field its start, and return the numbers of variables and of rules that one member has."""
        widths = []
        for fields in (self.variables, self.rules):
            width = 0
            for field in fields:
                field.start, width = width, width + field.count
            widths.append(width)
        return widths[0], widths[1]

    def places(self, field: Field, members: Any = slice(None)) -> Array:
        """By member and entry: where a variable, or a rule's multiplier, stands among the system's unknowns."""
        is_rule = isinstance(field.table, Rule)
        first = field.start + is_rule * self.layout.multiplier_shift
        return (self.row_starts if is_rule else self.starts)[members, None] + np.arange(first, first + field.count)

    def rows(self, field: Field, members: Any = slice(None)) -> Array:
        """By member and entry: the problem's row for a rule, or for a price's condition."""
        shift = -self.layout.multiplier_shift if isinstance(field.table, Rule) else self.layout.condition_shift
        return self.places(field, members) + shift

    def columns(self) -> Iterator[tuple[Field, Array]]:
        """Each family of unknowns, with its places."""
        return ((field, self.places(field)) for field in (*self.variables, *self.rules))

    @cached_property
    def index(self) -> Array:
        """All places, by member."""
        return np.concatenate([np.zeros((self.size, 0), dtype=int), *(places for _, places in self.columns())], axis=1)

    def member_name(self, member: int) -> str:
        return str(self.records[member].name) if self.records else ""
