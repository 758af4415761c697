"""A complementarity problem as a family of smooth equations H(y, t) = 0 in free unknowns y.

Each bounded variable and the value of its row are the two branches of one hyperbola in y, with
product mu(t): the central path of an interior method. An interior variable is the exponential
of its y. Anchored variables are also pulled towards their start with strength t. So for large t
the problem is easy, every point is strictly inside the bounds, and t = 0 is the problem itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.systems.matrices import Matrix
from gei_pyomo.systems.system import System


def barrier_weight(t: float) -> float:
    return t / (1 + 10 * t)


@dataclass
class Point:
    y: Array
    t: float
    z: Array
    away: Array  # from the anchor, times its pull
    h: Array
    gap: float  # the furthest that a variable and its row both are from zero


@dataclass
class Slopes:
    """The derivatives of H, with each row divided by its size."""

    by_y: Matrix
    by_t: Array
    sizes: Array
    moves: Array  # of z with y


class Smoothed:
    # Added to the Jacobian only, so that rounding cannot push a solution along a continuum.
    stiffness: Array | float = 1e-10

    def __init__(self, system: System, anchor: Array, pull: Array | float = 1.0, weights: Array | float = 1.0) -> None:
        """`pull` and `weights` scale the anchor and the barrier, variable by variable."""
        self.system = system
        lower, upper, scale = system.lower, system.upper, system.scale
        bounded = np.isfinite(lower) | np.isfinite(upper)
        self.paired = np.flatnonzero(bounded & ~system.interior)
        self.fenced = np.flatnonzero(bounded & system.interior)
        self.low, self.high = (bound[self.paired] / scale[self.paired] for bound in (lower, upper))
        lower, upper = lower[self.fenced], upper[self.fenced]
        self._edge = np.where(np.isfinite(lower), lower, upper)
        self._span = np.where(np.isfinite(lower), 1.0, -1.0) * scale[self.fenced]
        self._crowding = scale[self.fenced] / (upper - lower)  # 0 with one bound; with two, the map is logistic
        self.weights = weights[self.paired] if isinstance(weights, np.ndarray) else weights
        self.pull = system.anchored * pull
        self.anchor = self._levels(anchor)

    def _levels(self, z: Array) -> Array:
        levels = z / self.system.scale
        distance = (z[self.fenced] - self._edge) / self._span
        levels[self.fenced] = np.log(distance / (1 - self._crowding * distance))
        return levels

    @np.errstate(all="ignore")
    def near(self, z: Array, t: float, f: Array | None = None) -> Point:
        """The point at z, or next to z where a row pushes its variable onto a bound. f is F(z), if known."""
        y, mu = self._levels(z), barrier_weight(t) * self.weights
        f = self.system.residual(z) / self.system.row_scale if f is None else f
        level, f = y[self.paired], np.nan_to_num(f[self.paired])

        def distance(given: Array, push: Array) -> Array:
            centred = mu / np.maximum(push, np.sqrt(mu))
            return np.where(given < np.minimum(push, 1e-6), centred, np.maximum(given, centred))

        below, above = distance(level - self.low, f), distance(self.high - level, -f)
        level = np.where(level - self.low < self.high - level, self.low + below, self.high - above)
        y[self.paired] = level - mu / below + mu / above
        return self.at(y, t)

    def _branches(self, y: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """For each bound, the distance of y from it in the hyperbola's terms, and the smaller branch."""
        mu = barrier_weight(t) * self.weights
        below, above = np.abs(y - self.low), np.abs(y - self.high)
        root_below, root_above = np.sqrt(below**2 + 4 * mu), np.sqrt(above**2 + 4 * mu)
        return root_below, root_above, 2 * mu / (root_below + below), 2 * mu / (root_above + above)

    def variables(self, y: Array, t: float) -> tuple[Array, Array, Array, float]:
        """z, the levels that the anchor pulls on, the values that paired rows must take, and the gap."""
        levels, free = y.copy(), y[self.paired]
        slack, gap = free, 0.0
        if len(free):
            _, _, up, down = self._branches(free, t)
            clipped = np.clip(free, self.low, self.high)
            levels[self.paired] = clipped + (up - down)
            slack, gap = (clipped - free) + (up - down), float(max(up.max(), down.max()))
        z = levels * self.system.scale
        grown = np.exp(y[self.fenced])
        z[self.fenced] = self._edge + self._span * grown / (1 + self._crowding * grown)
        return z, levels, slack, gap

    @np.errstate(all="ignore")
    def at(self, y: Array, t: float) -> Point:
        z, levels, slack, gap = self.variables(y, t)
        f = self.system.residual(z) / self.system.row_scale
        away = self.pull * (levels - self.anchor)
        h = f + t * away
        h[self.paired] -= slack
        return Point(y, t, z, away, h, gap)

    @np.errstate(all="ignore")
    def slopes(self, point: Point) -> Slopes:
        system, y, t = self.system, point.y, point.t
        jacobian = system.jacobian(point.z)
        columns, diagonal = system.scale.copy(), t * self.pull
        grown = np.exp(y[self.fenced])
        columns[self.fenced] = self._span * grown / (1 + self._crowding * grown) ** 2
        by_t = point.away.copy()
        if len(self.paired):
            free = y[self.paired]
            root_below, root_above, up, down = self._branches(free, t)
            up, down = up / root_below, down / root_above
            inside = (free > self.low) & (free < self.high)
            moves = np.where(inside, 1 - up - down, np.abs(up - down))
            columns[self.paired] *= moves
            diagonal[self.paired] = (diagonal[self.paired] + self.stiffness) * moves + np.where(
                inside, up + down, 1 - moves
            )
            drift = np.zeros(len(y))
            drift[self.paired] = self.weights * (1 / root_below - 1 / root_above) / (1 + 10 * t) ** 2
            by_t += jacobian.dot(drift * system.scale) / system.row_scale + (t * self.pull - 1) * drift
        sizes = positive_or(jacobian.absolute_dot(np.abs(columns)) / system.row_scale + diagonal, 1.0)
        return Slopes(
            jacobian.scaled(1 / (sizes * system.row_scale), columns, diagonal / sizes), by_t / sizes, sizes, columns
        )

    def reach(self, y: Array) -> float:
        """How many natural sizes the furthest anchored variable has come."""
        levels = y.copy()
        levels[self.paired] = np.clip(y[self.paired], self.low, self.high)
        return float(np.abs(levels[self.system.anchored]).max(initial=0))

    def natural_error(self, z: Array, f: Array) -> float:
        """The usual residual of a complementarity problem, in natural sizes."""
        error, level = f.copy(), (z / self.system.scale)[self.paired]
        error[self.paired] = level - np.clip(level - f[self.paired], self.low, self.high)
        largest = float(np.abs(error).max(initial=0))
        return np.inf if np.isnan(largest) else largest
