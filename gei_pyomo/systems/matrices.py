"""Jacobians, and the linear solves that the algorithms ask of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.systems.parallel import in_chunks

DENSE = 200  # up to this many unknowns, one dense factorisation beats anything cleverer


class Matrix(Protocol):
    """A solve with a singular matrix returns NaN."""

    def scaled(self, rows: Any, columns: Any, diagonal: Any = 0.0) -> Matrix:
        """diag(rows) M diag(columns) + diag(diagonal)."""

    def dot(self, vector: Array) -> Array: ...

    def transposed_dot(self, vector: Array) -> Array: ...

    def absolute_dot(self, vector: Array) -> Array: ...

    def solve(self, rhs: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""

    def least_squares(self, target: Array, damping: Array, pull: Array) -> Array:
        """The d that solves (M'M + diag(damping)) d = M' target + pull."""

    def dense(self) -> Array: ...

    def sign(self) -> float:
        """The sign of the determinant."""


class Dense:
    def __init__(self, values: Array) -> None:
        self.values = values

    def scaled(self, rows: Any, columns: Any, diagonal: Any = 0.0) -> Dense:
        values = self.values * columns * np.reshape(rows, (-1, 1))
        values.flat[: min(values.shape) * (values.shape[1] + 1) : values.shape[1] + 1] += diagonal
        return Dense(values)

    def dot(self, vector: Array) -> Array:
        return self.values @ vector

    def transposed_dot(self, vector: Array) -> Array:
        return vector @ self.values

    def absolute_dot(self, vector: Array) -> Array:
        return np.abs(self.values) @ vector

    def solve(self, rhs: Array) -> Array:
        try:
            return np.linalg.solve(self.values, rhs)
        except np.linalg.LinAlgError:
            return np.full(rhs.shape, np.nan)

    def least_squares(self, target: Array, damping: Array, pull: Array) -> Array:
        return Dense(_augment(self.values, damping)).solve(np.concatenate([pull, target]))[: len(pull)]

    def dense(self) -> Array:
        return self.values

    def sign(self) -> float:
        return float(np.linalg.slogdet(self.values)[0])


def _augment(matrix: Array, damping: Array) -> Array:
    """[[D, M'], [M, -I]], which gives the least-squares step without forming the dense M'M."""
    rows, columns = matrix.shape[-2:]
    full = np.zeros((*matrix.shape[:-2], rows + columns, rows + columns))
    full[..., columns:, :columns] = matrix
    full[..., :columns, columns:] = np.swapaxes(matrix, -1, -2)
    at = np.arange(rows + columns)
    full[..., at[:columns], at[:columns]] = damping
    full[..., at[columns:], at[columns:]] = -1
    return full


@dataclass
class Batch:
    """Blocks of one shape on the diagonal, which touch the rest only through `border`."""

    entries: slice  # of the matrix's values, member after member
    own: Array  # by member
    border: Array
    rows: Array  # of one member's entries, counting its own unknowns and then the border
    columns: Array


class Pattern:
    """Where a matrix has entries. An entry may repeat, and then the values add up."""

    def __init__(self, shape: tuple[int, int], rows: Array, columns: Array, batches: list[Batch]) -> None:
        self.shape, self.rows, self.columns, self.batches = shape, rows, columns, batches

    def matrix(self, values: Array) -> Matrix:
        if self.batches or max(self.shape) > DENSE:
            return Sparse(self, values, np.zeros(min(self.shape)))
        return Dense(np.bincount(self._flat, values, self.shape[0] * self.shape[1]).reshape(self.shape))

    @cached_property
    def _flat(self) -> Array:
        return self.rows * self.shape[1] + self.columns

    @cached_property
    def coordinates(self) -> Any:
        from scipy.sparse import coo_array

        return coo_array((np.broadcast_to(0.0, len(self.rows)), (self.rows, self.columns)), self.shape)

    @cached_property
    def core(self) -> tuple[Array, Array, Array]:
        """The unknowns outside all batches, every unknown's place among them, and their entries."""
        inside = np.ones(max(self.shape), dtype=bool)
        entries = np.ones(len(self.rows), dtype=bool)
        for batch in self.batches:
            inside[batch.own], entries[batch.entries] = False, False
        return np.flatnonzero(inside), np.cumsum(inside) - 1, np.flatnonzero(entries)


class Sparse:
    """Eliminates the batches block by block, and then solves the Schur complement on the rest.

    Scales are kept aside and applied to each chunk as it is used, which saves passes over memory.
    """

    def __init__(self, pattern: Pattern, values: Array, diagonal: Array, rows: Any = 1.0, columns: Any = 1.0) -> None:
        self.pattern, self.values, self.diagonal = pattern, values, diagonal
        self.rows, self.columns = np.broadcast_to(rows, pattern.shape[0]), np.broadcast_to(columns, pattern.shape[1])

    def scaled(self, rows: Any, columns: Any, diagonal: Any = 0.0) -> Sparse:
        size = len(self.diagonal)
        both = np.broadcast_to(rows, self.rows.shape)[:size] * np.broadcast_to(columns, self.columns.shape)[:size]
        return Sparse(self.pattern, self.values, self.diagonal * both + diagonal, self.rows * rows, self.columns * columns)

    def _product(self, values: Array, vector: Array, diagonal: Array, transposed: bool = False) -> Array:
        matrix = self.pattern.coordinates._with_data(values, copy=False)
        result: Array = self.columns * ((self.rows * vector) @ matrix) if transposed else self.rows * (matrix @ (self.columns * vector))
        result[: len(diagonal)] += diagonal * vector[: len(diagonal)]
        return result

    def dot(self, vector: Array) -> Array:
        return self._product(self.values, vector, self.diagonal)

    def transposed_dot(self, vector: Array) -> Array:
        return self._product(self.values, vector, self.diagonal, transposed=True)

    def absolute_dot(self, vector: Array) -> Array:
        """For scales that are not negative."""
        return self._product(np.abs(self.values), vector, np.abs(self.diagonal))

    def solve(self, rhs: Array) -> Array:
        return self._eliminate(rhs.reshape(len(rhs), -1), None).reshape(rhs.shape)

    def least_squares(self, target: Array, damping: Array, pull: Array) -> Array:
        return self._eliminate(np.concatenate([pull, target])[:, None], damping)[: len(pull), 0]

    def dense(self) -> Array:
        whole: Array = self._core(self._unbatched().pattern, []).toarray()
        return whole

    def sign(self) -> float:
        factors = _factorize(self._core(self._unbatched().pattern, []))
        if factors is None:
            return 0.0
        return float(np.prod(np.sign(factors.U.diagonal()))) * _parity(factors.perm_r) * _parity(factors.perm_c)

    def _unbatched(self) -> Sparse:
        p = self.pattern
        return Sparse(Pattern(p.shape, p.rows, p.columns, []), self.values, self.diagonal, self.rows, self.columns)

    def _core(self, pattern: Pattern, corners: list[tuple[Array, Array]]) -> Any:
        """The matrix over the core's unknowns, plus dense `corners` on the given places."""
        from scipy.sparse import csc_array

        unknowns, place, entries = pattern.core
        rows, columns = pattern.rows[entries], pattern.columns[entries]
        diagonal = unknowns[unknowns < len(self.diagonal)]
        triplets = [
            (self.values[entries] * self.rows[rows] * self.columns[columns], place[rows], place[columns]),
            (self.diagonal[diagonal], place[diagonal], place[diagonal]),
            *((block.ravel(), np.repeat(at, len(at)), np.tile(at, len(at))) for at, block in corners),
        ]
        values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        return csc_array((values, (rows, columns)), (len(unknowns),) * 2 if pattern.batches else pattern.shape)

    def _blocks(self, batch: Batch, members: slice) -> Array:
        """Each member's dense matrix over its own unknowns and the border."""
        own = batch.own[members]
        count, size = own.shape[0], own.shape[1] + len(batch.border)
        where = np.concatenate([own, np.broadcast_to(batch.border, (count, len(batch.border)))], axis=1)
        values = self.values[batch.entries].reshape(len(batch.own), -1)[members]
        blocks = np.zeros((count, size * size))
        blocks[:, batch.rows * size + batch.columns] = values * self.rows[where][:, batch.rows] * self.columns[where][:, batch.columns]
        blocks[:, : own.shape[1] * (size + 1) : size + 1] += self.diagonal[own]
        return blocks.reshape(count, size, size)

    def _eliminate(self, rhs: Array, damping: Array | None) -> Array:
        """Solve M x = rhs, or with `damping` the augmented system, which has the same structure."""
        pattern, width = self.pattern, self.pattern.shape[1]
        unknowns, place, _ = pattern.core

        def doubled(at: Array, by: int) -> Array:
            return at if damping is None else np.concatenate([at, at + by], axis=-1)

        def reduce(batch: Batch, members: slice) -> tuple[Array, Array, Array, Array]:
            blocks, own = self._blocks(batch, members), doubled(batch.own[members], width)
            n = batch.own.shape[1]
            inner, right, below = blocks[:, :n, :n], blocks[:, :n, n:], blocks[:, n:, :n]
            if damping is not None:
                inner, right = _augment(inner, damping[batch.own[members]]), _cross(below, right)
                below = right.transpose(0, 2, 1)
            solved = np.linalg.solve(inner, np.concatenate([right, rhs[own]], axis=2))
            update = below.transpose(1, 0, 2).reshape(below.shape[1], -1) @ solved.reshape(-1, solved.shape[2])
            return own, solved, update, blocks[:, n:, n:].sum(axis=0)

        try:
            with np.errstate(all="ignore"):
                pieces = [(b, piece) for b in pattern.batches for piece in _chunks(reduce, b, 1 if damping is None else 4)]
        except np.linalg.LinAlgError:  # a singular block need not make the whole singular
            return self._unbatched()._eliminate(rhs, damping)
        totals = [(b, *(sum(piece[i] for other, piece in pieces if other is b) for i in (2, 3))) for b in pattern.batches]
        core = self._core(pattern, [(place[b.border], corner) for b, _, corner in totals])
        outer = doubled(unknowns, width) if pattern.batches else np.arange(len(rhs))
        reduced, updates = rhs[outer], []
        for batch, update, _ in totals:
            at = doubled(place[batch.border], len(unknowns))
            reduced[at] -= update[:, len(at) :]
            updates.append((at, update[:, : len(at)]))
        x = np.empty(rhs.shape)
        x[outer] = _solve_core(core, None if damping is None else damping[outer[: core.shape[1]]], updates, reduced)
        for batch, (own, solved, _, _) in pieces:
            border = x[doubled(batch.border, width)]
            x[own] = solved[..., len(border) :] - solved[..., : len(border)] @ border
        return x


def _chunks(work: Callable[[Batch, slice], Any], batch: Batch, weight: int) -> list[Any]:
    size = batch.own.shape[1] + len(batch.border)
    return in_chunks(lambda members: work(batch, members), len(batch.own), weight * size**2)


def _cross(below: Array, right: Array) -> Array:
    """How a block of the augmented system touches its border."""
    count, n, m = right.shape
    cross = np.zeros((count, 2 * n, 2 * m))
    cross[:, :n, m:], cross[:, n:, :m] = below.transpose(0, 2, 1), right
    return cross


def _solve_core(core: Any, damping: Array | None, updates: list[tuple[Array, Array]], rhs: Array) -> Array:
    from scipy import sparse

    if max(core.shape) <= DENSE or sum(block.size for _, block in updates) > 0.2 * len(rhs) ** 2:
        matrix = core.toarray() if damping is None else _augment(core.toarray(), damping)
        for at, block in updates:
            matrix[np.ix_(at, at)] -= block
        return Dense(matrix).solve(rhs)
    if damping is not None:
        core = sparse.block_array([[sparse.diags_array(damping), core.T], [core, -sparse.eye_array(core.shape[0])]])
    for at, block in updates:
        core = core - sparse.coo_array((block.ravel(), (np.repeat(at, len(at)), np.tile(at, len(at)))), core.shape)
    factors = _factorize(core)
    return np.full(rhs.shape, np.nan) if factors is None else factors.solve(rhs)


def _factorize(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc()) if np.isfinite(matrix.data).all() else None
    except RuntimeError:
        return None


def _parity(order: Array) -> int:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size = len(order)
    cycles = connected_components(coo_array((np.ones(size), (np.arange(size), order)), (size, size)))[0]
    return -1 if (size - cycles) % 2 else 1
