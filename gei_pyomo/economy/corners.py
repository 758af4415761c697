"""First-order conditions at corners, where a gradient or a multiplier is not unique."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gei_pyomo.arrays import Array


def nudge(x: Array, room: Array, appeal: Callable[[Array], Array], tolerance: float) -> Array:
    """A point next to x at which no quantity that is all but zero is worth raising.

    sqrt(x * y) has no gradient at the origin. The gradient at a point within `room` of it
    supports a concave function to that accuracy, so look for such a point. `appeal` gives
    marginal benefit over marginal cost.
    """
    tiny = (x >= 0) & (x < room)
    if not tiny.any():
        return x
    x = np.where(tiny & (x == 0), 1e-4 * room, x)
    for _ in range(200):
        with np.errstate(all="ignore"):
            pull = np.nan_to_num(appeal(x), nan=1.0)
        wanting = (tiny & (pull > 1 + tolerance)).any(axis=-1, keepdims=True)
        moved = np.where(tiny & wanting, np.clip(x * np.clip(pull, 1e-2, 1e2) ** 0.4, 1e-40 * room, room), x)
        if np.array_equal(moved, x):
            break
        x = moved
    return x


def fit_multipliers(gaps: Array, slopes: Array, at_lower: Array, at_upper: Array) -> Array:
    """Multipliers m >= 0 that bring gaps + slopes @ m closest to what optimality asks.

    A gap must be zero, but may be positive at a lower bound and negative at an upper one.
    """
    from scipy.optimize import nnls

    if not slopes.size or not (np.isfinite(slopes).all() and np.isfinite(gaps).all()):
        return np.zeros(slopes.shape[1])
    norms = np.abs(slopes).max(axis=0)
    norms[norms == 0] = 1
    slack = np.eye(len(gaps))
    matrix = np.hstack([slopes / norms, -slack[:, at_lower], slack[:, at_upper]])
    fitted: Array = nnls(matrix, -gaps, maxiter=30 * matrix.shape[1])[0]
    return fitted[: slopes.shape[1]] / norms
