"""Descriptions of a block's variables and parameters, shared by Pyomo models and by arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from pyomo.core import Param, Var

from gei_pyomo.arrays import Array

Axes = tuple[Sequence[Any], ...]


def _indices(axes: Axes, mask: Array) -> list[Any]:
    if not axes:
        return [None]
    labels = [[axis[i] for i in at.tolist()] for axis, at in zip(axes, np.nonzero(mask), strict=True)]
    return labels[0] if len(axes) == 1 else list(zip(*labels, strict=True))


@dataclass
class Unknown:
    """A family of variables. `mask` says which entries of the table over `axes` exist."""

    name: str
    condition: str  # the name of the conditions that pair with these variables
    axes: Axes
    mask: Array
    lower: Any = -np.inf
    upper: Any = np.inf
    interior: Any = False  # never at a bound, so its condition is an equation
    anchored: bool = True  # may be pulled towards its start to make the problem easier

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.mask))

    def spread(self, values: Any) -> Array:
        """The entries that exist, from values that broadcast to the whole table."""
        full = np.empty(self.mask.shape, dtype=np.asarray(values).dtype)
        full[...] = values
        return full[self.mask]


@dataclass
class Known:
    """A family of mutable parameters. `values` has a first axis over the members of the part."""

    name: str
    axes: Axes
    values: Array
    mask: Array | None = None

    def entries(self, members: slice = slice(None)) -> Array:
        values = self.values[members]
        return values.reshape(len(values), -1) if self.mask is None else values[:, self.mask]


class Part:
    """Blocks of one structure: a cohort of consumers, a firm, the activities, or the markets."""

    def __init__(
        self, kind: str, source: Any, size: int, key: Hashable, unknowns: list[Unknown], knowns: list[Known]
    ) -> None:
        self.kind, self.source, self.size = kind, source, size
        self.unknowns = [u for u in unknowns if u.count]
        self._starts = list(accumulate((u.count for u in self.unknowns), initial=0))
        self.knowns = [k for k in knowns if k.values.size and (k.mask is None or k.mask.any())]
        self.width = self._starts[-1]
        self.index = np.zeros((size, 0), dtype=int)  # where each member's variables stand in the system
        self._key = key

    @cached_property
    def key(self) -> Hashable:
        """Equal for parts whose expressions are the same."""
        unknowns = tuple(
            (u.name, u.mask.shape, u.mask.tobytes(), np.asarray(u.interior).tobytes()) for u in self.unknowns
        )
        knowns = tuple((k.name, k.values.shape[1:], None if k.mask is None else k.mask.tobytes()) for k in self.knowns)
        return self.kind, self._key, unknowns, knowns

    @cached_property
    def numbers(self) -> Array:
        """All parameters, by member, in the order of `parameters`."""
        return np.concatenate([np.zeros((self.size, 0)), *(k.entries() for k in self.knowns)], axis=1)

    def columns(self) -> Iterator[tuple[Unknown, Array]]:
        """Each family of variables, with its places in the system by member."""
        for unknown, (start, stop) in zip(self.unknowns, pairwise(self._starts), strict=True):
            yield unknown, self.index[:, start:stop]

    def changed(self, block: Any, member: int) -> Iterator[tuple[str, tuple[Any, ...], float]]:
        """The name, index and value of each parameter that no longer has its first value."""
        for known in self.knowns:
            for (index, parameter), first in zip(
                block.component(known.name).items(), known.entries(slice(member, member + 1))[0].tolist(), strict=True
            ):
                if parameter.value != first:
                    yield (
                        known.name,
                        index if isinstance(index, tuple) else () if index is None else (index,),
                        parameter.value,
                    )

    def declare(self, block: Any, member: int = 0, given: bool = False) -> None:
        """Add one member's parameters and variables. With `given`, the variables are parameters too."""
        for known in self.knowns:
            mask = np.ones(known.values.shape[1:], dtype=bool) if known.mask is None else known.mask
            values = dict(zip(_indices(known.axes, mask), known.values[member][mask].tolist(), strict=True))
            sets = [list(values)] if known.axes else []
            block.add_component(known.name, Param(*sets, initialize=values, mutable=True))
        for unknown in self.unknowns:
            indices = _indices(unknown.axes, unknown.mask)
            sets = [indices] if unknown.axes else []
            component = Param(*sets, initialize=1.0, mutable=True) if given else Var(*sets)
            block.add_component(unknown.name, component)
            if not given:
                bounds = zip(
                    unknown.spread(unknown.lower).tolist(), unknown.spread(unknown.upper).tolist(), strict=True
                )
                for variable, (lower, upper) in zip(component.values(), bounds, strict=True):
                    variable.bounds = (None if lower == -np.inf else lower, None if upper == np.inf else upper)

    def variables(self, block: Any) -> list[Any]:
        return [v for unknown in self.unknowns for v in block.component(unknown.name).values()]

    def parameters(self, block: Any) -> list[Any]:
        return [p for known in self.knowns for p in block.component(known.name).values()]
