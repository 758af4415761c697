"""What the algorithms ask of a Jacobian, and the dense answer."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from gei_pyomo.arrays import Array

DENSE = 400  # unknowns, up to which a whole dense solve takes less time than importing the sparse library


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
        return Dense(augment(self.values, damping)).solve(np.concatenate([pull, target]))[: len(pull)]

    def dense(self) -> Array:
        return self.values

    def sign(self) -> float:
        return float(np.linalg.slogdet(self.values)[0])


def augment(matrix: Array, damping: Array) -> Array:
    """[[D, M'], [M, -I]], which gives the least-squares step without forming the dense M'M."""
    rows, columns = matrix.shape[-2:]
    full = np.zeros((*matrix.shape[:-2], rows + columns, rows + columns))
    full[..., columns:, :columns] = matrix
    full[..., :columns, columns:] = np.swapaxes(matrix, -1, -2)
    at = np.arange(rows + columns)
    full[..., at[:columns], at[:columns]] = damping
    full[..., at[columns:], at[columns:]] = -1
    return full


def solve_augmented(matrices: Array, rhs: Array, damping: Array) -> Array:
    """Solve a stack of augmented systems, by QR factors of half their size.

    With [M; sqrt(D)] = [Q1; Q2] R and W = [inverse of R; Q1], the inverse of `augment` is W W' - diag(0, I).
    """
    n = matrices.shape[-1]
    q, r = np.linalg.qr(np.concatenate([matrices, np.sqrt(damping)[..., None] * np.eye(n)], axis=-2))
    w = np.concatenate([np.linalg.inv(r), q[:, :n]], axis=-2)
    solved: Array = w @ (w.transpose(0, 2, 1) @ rhs)
    solved[:, n:] -= rhs[:, n:]
    return solved
