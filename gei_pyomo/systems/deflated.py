"""A system with known solutions divided out (Farrell, Birkisson and Funke 2015)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.systems.matrices import Dense, Matrix
from gei_pyomo.systems.system import System

_RADIUS = 0.1  # within which a known solution repels


class Deflated(System):
    """F times a factor with a pole at each known solution. Distance is measured in the `watched` variables."""

    def __init__(self, inner: System, known: Sequence[Array], watched: Array) -> None:
        vars(self).update({name: getattr(inner, name) for name in System.__annotations__})
        self.inner, self.watched = inner, watched
        self.known = np.reshape([self._place(z) for z in known], (len(known), len(watched)))

    def _place(self, z: Array) -> Array:
        return np.arcsinh(10 * z[self.watched] / self.scale[self.watched])

    def _factor(self, z: Array) -> tuple[float, Array]:
        """The factor, and the gradient of its log."""
        away = self._place(z) - self.known
        squares = (away**2).sum(axis=1) / _RADIUS**2
        gradient = np.zeros(len(z))
        gradient[self.watched] = (
            -2 / _RADIUS**2 * (1 / (squares * (1 + squares))) @ away / np.hypot(z, self.scale / 10)[self.watched]
        )
        return float(np.prod(1 + 1 / squares)), gradient

    def residual(self, z: Array) -> Array:
        return self._factor(z)[0] * self.inner.residual(z)

    def jacobian(self, z: Array) -> Matrix:
        factor, gradient = self._factor(z)
        return _PlusOuter(self.inner.jacobian(z).scaled(factor, 1.0), self.residual(z), gradient)


class _PlusOuter:
    """M + u v'. Sizes and damped steps ignore the outer product, as both only steer the search."""

    def __init__(self, matrix: Matrix, u: Array, v: Array) -> None:
        self.matrix, self.u, self.v = matrix, u, v

    def scaled(self, rows: Any, columns: Any, diagonal: Any = 0.0) -> _PlusOuter:
        return _PlusOuter(self.matrix.scaled(rows, columns, diagonal), self.u * rows, self.v * columns)

    def dot(self, vector: Array) -> Array:
        return self.matrix.dot(vector) + self.u * (self.v @ vector)

    def transposed_dot(self, vector: Array) -> Array:
        return self.matrix.transposed_dot(vector) + self.v * (self.u @ vector)

    def absolute_dot(self, vector: Array) -> Array:
        return self.matrix.absolute_dot(vector)

    def solve(self, rhs: Array) -> Array:
        solved = self.matrix.solve(np.column_stack([rhs, self.u]))
        x, w = solved[:, :-1], solved[:, -1]
        return (x - np.outer(w, self.v @ x) / (1 + self.v @ w)).reshape(rhs.shape)

    def least_squares(self, target: Array, damping: Array, pull: Array) -> Array:
        return self.matrix.least_squares(target, damping, pull)

    def dense(self) -> Array:
        return self.matrix.dense() + np.outer(self.u, self.v)

    def sign(self) -> float:
        return Dense(self.dense()).sign()
