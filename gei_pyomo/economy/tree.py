"""The event tree. Node 0 is today, and a parent comes before its children."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gei_pyomo.arrays import Array, frozen


class Tree:
    """Arrays over states have one entry per node after today."""

    def __init__(self, parents: Array) -> None:
        self.parents = frozen(parents)  # over states
        self.size = len(parents) + 1
        self.two_dates = not parents.any()
        self.trading = np.flatnonzero(np.bincount(parents))
        self.origin = np.searchsorted(self.trading, parents)  # each state's parent among `trading`

    @cached_property
    def depth(self) -> Array:
        depth = np.minimum(np.arange(self.size), 1)
        if not self.two_dates:
            for state, parent in enumerate(self.parents.tolist(), start=1):
                depth[state] = depth[parent] + 1
        return depth

    @cached_property
    def children(self) -> list[Array]:
        """The child nodes of each trading node."""
        order = np.argsort(self.origin, kind="stable") + 1
        return np.split(order, np.cumsum(np.bincount(self.origin))[:-1]) if len(order) else []

    @cached_property
    def market(self) -> Array:
        """Each node's position among the trading nodes, or -1 at a leaf."""
        position = np.full(self.size, -1)
        position[self.trading] = np.arange(len(self.trading))
        return position

    def sum_children(self, values: Array, axis: int = 0) -> Array:
        """Sum an axis over states into an axis over trading nodes."""
        if self.two_dates and self.size > 1:
            return values.sum(axis=axis, keepdims=True)
        moved = np.moveaxis(values, axis, 0)
        total = np.zeros((len(self.trading), *moved.shape[1:]))
        np.add.at(total, self.origin, moved)
        return np.moveaxis(total, 0, axis)

    def weigh_children(self, weights: Array, values: Array) -> Array:
        """Sum weights[member, state] * values[(member,) state, k] over each node's children."""
        if self.two_dates and self.size > 1:
            return (weights @ values)[:, None] if values.ndim == 2 else weights[:, None] @ values
        return self.sum_children(weights[..., None] * values, axis=1)

    def pay_children(self, levels: Array, values: Array) -> Array:
        """What levels[member, trading node, k] yield in each state at values[(member,) state, k]."""
        if self.two_dates and self.size > 1 and values.ndim == 2:
            return levels[:, 0] @ values.T
        return (levels[:, self.origin] * values).sum(axis=2)

    def compound(self, factors: Array) -> Array:
        """Multiply factors over states (the last axis) along each path from today."""
        product = np.concatenate([np.ones((*factors.shape[:-1], 1)), factors], axis=-1)
        if not self.two_dates:
            for level in range(2, self.depth.max() + 1):
                nodes = np.flatnonzero(self.depth == level)
                product[..., nodes] *= product[..., self.parents[nodes - 1]]
        return product
