"""What the Jacobian says about a solution: is it isolated, at a kink, and of which index."""

from __future__ import annotations

import numpy as np

from gei_pyomo.algorithms.smoothing import Point, Smoothed
from gei_pyomo.arrays import Array
from gei_pyomo.systems.matrices import Matrix
from gei_pyomo.systems.system import System

EXACT = 1e-22  # a smoothing that no longer matters
_DECOMPOSED = 1500


def bound_distances(smoothed: Smoothed, y: Array) -> Array:
    """For each bound that may bind: positive where it is slack, negative where it binds, 0 at a kink."""
    free = y[smoothed.paired]
    return np.concatenate([free - smoothed.low, smoothed.high - free])


def at_kink(smoothed: Smoothed, point: Point) -> bool:
    return bool((np.abs(bound_distances(smoothed, point.y)) < 1e-7).any())


def is_singular(matrix: Matrix, size: int) -> bool:
    """For a matrix with rows and columns in natural sizes."""
    if size <= _DECOMPOSED:
        dense = matrix.dense()
        return not np.isfinite(dense).all() or np.linalg.svd(dense, compute_uv=False)[-1] < 1e-12
    return not np.abs(matrix.solve(np.random.default_rng(0).standard_normal(size))).max() < 1e12


def index(system: System, z: Array) -> int | None:
    """The sign of the determinant, or None where the solution is not regular."""
    smoothed = Smoothed(system, z, 0.0)
    smoothed.stiffness = 0.0
    point = smoothed.near(z, EXACT)
    matrix = smoothed.slopes(point).by_y
    return None if is_singular(matrix, len(z)) else int(matrix.sign())
