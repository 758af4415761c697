"""Follows a curve H(y, s) = 0 by arc length, with a predictor and a Newton corrector.

See Allgower and Georg (1990). The curve may turn back in s.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gei_pyomo.arrays import Array
from gei_pyomo.systems.matrices import Matrix

_ORIENTED = 1000  # up to this size a determinant is cheap enough to take at each step


class Curve(Protocol):
    def linearize(self, y: Array, s: float) -> tuple[Array, Matrix, Array] | None:
        """H and its derivatives by y and by s, in rows of like size. None outside the domain."""


@dataclass
class Step:
    x: Array  # y, then s
    tangent: Array
    orientation: float  # constant along a curve, so a change betrays a jump to another one
    error: float

    @property
    def y(self) -> Array:
        return self.x[:-1]

    @property
    def s(self) -> float:
        return float(self.x[-1])


def _weights(x: Array) -> Array:
    """Large unknowns are measured relative to their size."""
    return np.append(1 / np.maximum(1, np.abs(x[:-1])), 1.0)


@np.errstate(all="ignore")
def correct(curve: Curve, x: Array, normal: Array, tolerance: float, reach: float = np.inf) -> tuple[Step, int] | None:
    """The point of the curve in the plane through x with this normal, and the iterations taken.

    The tangent points along the normal. None if Newton's method does not contract within `reach`.
    """
    weights, start, previous = _weights(x), x, np.inf
    for iteration in range(8):
        if (linear := curve.linearize(x[:-1], float(x[-1]))) is None:
            return None
        h, by_y, by_s = linear
        solved = by_y.solve(-np.column_stack([h, by_s]))
        newton, tangent = np.append(solved[:, 0], 0.0), np.append(solved[:, 1], 1.0)
        move = newton - tangent * (normal @ newton) / (normal @ tangent)
        size, error = np.abs(move * weights).max(), float(np.abs(h).max(initial=0))
        if not np.isfinite(size):
            return None
        if size <= tolerance or error <= 1e-14:
            tangent *= np.sign(normal @ tangent) / np.abs(tangent * weights).max()
            orientation = by_y.sign() * np.sign(tangent[-1]) if len(h) <= _ORIENTED else 1.0
            return Step(x + move if size <= tolerance else x, tangent, orientation, error), iteration
        x = x + move
        if size > 0.8 * previous or np.abs((x - start) * weights).max() > reach:
            return None
        previous = size
    return None


def settle(curve: Curve, y: Array, s: float, direction: float = 1.0, tolerance: float = 1e-8) -> Step | None:
    """The point of the curve at s, heading so that s moves in the given direction."""
    found = correct(curve, np.append(y, s), np.append(np.zeros(len(y)), direction), tolerance)
    return found[0] if found else None


def follow(
    curve: Curve,
    step: Step,
    tick: Callable[[], None],
    longest: float = 1.0,
    max_steps: int = 1000,
    tolerance: float = 1e-4,
    stride: Callable[[Step], float] = lambda _: np.inf,
) -> Iterator[Step]:
    """Yield points after `step` until the curve is lost. `stride` caps each move in s."""
    length = 0.2 * longest
    for _ in range(max_steps):
        tick()
        length = min(length, stride(step) / max(abs(step.tangent[-1]), 1e-300))
        normal = step.tangent * _weights(step.x) ** 2
        found = correct(
            curve, step.x + length * step.tangent, normal, tolerance * min(1, max(length, 1e-4)), reach=length
        )
        # Orientation also changes where two curves truly cross, so very short steps may pass.
        if found is None or (found[0].orientation != step.orientation and length > 1e-6):
            length /= 2.5
            if length < 1e-10:
                return
            continue
        step, iterations = found
        yield step
        length = min(longest, length * (2.5 if iterations <= 2 else 1.5 if iterations == 3 else 0.9))
