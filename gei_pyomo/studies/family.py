"""Economies that differ in one number, as one curve of equilibria on one compiled model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gei_pyomo.algorithms.arclength import correct
from gei_pyomo.algorithms.interior import descend
from gei_pyomo.algorithms.regularity import EXACT, bound_distances
from gei_pyomo.algorithms.run import Monitor
from gei_pyomo.algorithms.smoothing import Smoothed
from gei_pyomo.arrays import Array
from gei_pyomo.economy.economy import Economy
from gei_pyomo.errors import InputError
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import IsolatingLayout
from gei_pyomo.model.point import encode
from gei_pyomo.model.posed import EconomySystem
from gei_pyomo.model.readout import readings
from gei_pyomo.model.stacked import stacked
from gei_pyomo.results.certificate import SOLVE_TOLERANCE
from gei_pyomo.results.equilibrium import Equilibrium
from gei_pyomo.results.failure import NoEquilibriumFound
from gei_pyomo.search.search import Search
from gei_pyomo.solvers.solve import solve
from gei_pyomo.systems.matrices import Matrix
from gei_pyomo.systems.system import System

_CELLS = 32


@dataclass
class Station:
    """A certified equilibrium on the curve. `x` holds its y, and then its s."""

    x: Array
    equilibrium: Equilibrium
    event: str = ""

    @property
    def s(self) -> float:
        return float(self.x[-1])


def across(one: Array, other: Array, share: float) -> tuple[Array, Array]:
    """A point between two on the curve, and the normal of the plane in which to correct it."""
    x, chord = one + share * (other - one), (other - one) / np.maximum(1, np.abs(one)) ** 2
    # Where the curve is a graph over s, a plane of fixed s is the safer one.
    return x, chord if abs(chord[-1]) < 0.02 * np.abs(chord).max() else np.eye(1, len(x), len(x) - 1)[0]


class Continuum:
    """The economy at s is `with_value(value_at(s))`. It should change appreciably as s moves by 1.

    All members share the sizes of the one at `middle`.
    """

    def __init__(
        self,
        with_value: Callable[[float], Economy],
        value_at: Callable[[float], float],
        middle: float,
        monitor: Monitor | None = None,
    ) -> None:
        self.with_value, self.value_at, self.monitor = with_value, value_at, monitor or Monitor()
        data = stacked(self.economy_at(middle))
        self.reference = EconomySystem(IsolatingLayout(data, Guess(data)))
        self.system = lru_cache(maxsize=4)(self._system)
        self.member = lru_cache(maxsize=4)(self._member)
        self._linear: bool | None = None
        self._ends = lru_cache(maxsize=4)(self._cell)

    def economy_at(self, s: float) -> Economy:
        return self.with_value(self.value_at(s))

    def _system(self, s: float) -> EconomySystem | None:
        """None where the economy is not valid, or has other variables than the rest."""
        try:
            return self.reference.neighbour(stacked(self.economy_at(s)))
        except InputError:
            return None

    def _cell(self, cell: int) -> tuple[EconomySystem, EconomySystem] | None:
        one, other = (self.system(k / _CELLS) for k in (cell, cell + 1))
        if not (one and other and one.differs_only_in_numbers(other)):
            return None
        if self._linear is None and (middle := self.system((cell + 0.5) / _CELLS)):
            low, centre, high = (self.value_at((cell + k) / _CELLS) for k in (0, 0.5, 1))
            self._linear = one.mixes_exactly(other, middle, (centre - low) / (high - low))
        return (one, other) if self._linear else None

    def _member(self, s: float) -> Smoothed | None:
        """Where a model's numbers are linear in the value, mixing two systems is far quicker than building one."""
        cell = int(np.floor(np.clip(np.nan_to_num(s), -2, 2) * _CELLS))
        system: System | None
        if abs(s) < 2 and (ends := self._ends(cell)):
            low, high = (self.value_at(k / _CELLS) for k in (cell, cell + 1))
            system = ends[0].towards(ends[1], (self.value_at(s) - low) / (high - low))
        else:
            system = self.system(s)
        return None if system is None else Smoothed(system, self.reference.scaling.start, 0.0)

    def locate(self, eq: Equilibrium, s: float, t: float) -> Array | None:
        """The y of an equilibrium of the member at s."""
        member, z = self.member(s), self.point(eq, s, 1e-12)
        return None if member is None or z is None else member.near(z, t).y

    def point(self, eq: Equilibrium, s: float, margin: float) -> Array | None:
        """Its variables, with the multipliers that its own economy implies."""
        system = self.system(s)
        return None if system is None else system.scaling.inside(encode(system.layout, eq._outcome), margin)

    def distances(self, x: Array) -> Array:
        member = self.member(float(x[-1]))
        return np.zeros(0) if member is None else bound_distances(member, x[:-1])

    def exact_points(self, x: Array, normal: Array | None) -> Iterator[tuple[Array, float]]:
        """Solutions near x, each with its smoothing: in the plane with this normal, and then at the same s."""
        self.monitor.check_time()
        found = None if normal is None else correct(SmoothedCurve(self, EXACT), x, normal, 1e-11, reach=0.3)
        if found and self.member(float(found[0].x[-1])):  # the last step may leave the range that the key allows
            yield found[0].x, EXACT
        s = float(x[-1])
        for t in (1e-12, 1e-7):
            if member := self.member(s):
                run, point = descend(member, member.at(x[:-1], t), Monitor(self.monitor.remaining), 1e-12, 50)
                if run.error < 1e-9:
                    yield np.append(point.y, s), point.t

    def station(self, x: Array, normal: Array | None, event: str = "") -> Station | None:
        """The first of those that is certified."""
        return next(filter(None, (self._certified(at, event, t) for at, t in self.exact_points(x, normal))), None)

    def _certified(self, x: Array, event: str, t: float = EXACT) -> Station | None:
        member, system = self.member(float(x[-1])), self.system(float(x[-1]))
        if member is None or system is None:
            return None
        search = Search(system.layout.data.economy, "path following", SOLVE_TOLERANCE)
        search.centres = False
        eq = search.offer(readings(system.layout, system.scaling, member.variables(x[:-1], t)[0], search.tolerance))
        return None if eq is None else Station(x, eq, event)

    def between(self, one: Station, other: Station, share: float) -> Station | None:
        x, normal = across(one.x, other.x, share)
        station = self.station(x, normal)
        if station or normal[:-1].any():
            return station
        return self.solved(float(x[-1]), (one if share < 0.5 else other).equilibrium, "newton")

    def solved(self, s: float, start: Equilibrium | None = None, solver: str = "auto") -> Station | None:
        """By a separate solve, which also copes where the equations leave something free."""
        try:
            eq = solve(self.economy_at(s), solver, start=start, time_limit=self.monitor.remaining)
        except NoEquilibriumFound:
            self.monitor.check_time()
            return None
        y = self.locate(eq, s, 1e-20)
        return None if y is None else Station(np.append(y, s), eq)


class SmoothedCurve:
    """The family's equations at a fixed smoothing t."""

    def __init__(self, family: Continuum, t: float) -> None:
        self.family, self.t = family, t

    def linearize(self, y: Array, s: float) -> tuple[Array, Matrix, Array] | None:
        member = self.family.member(s)
        if member is None or not np.isfinite((point := member.at(y, self.t)).h).all():
            return None
        slopes = member.slopes(point)
        for step in (1e-5, -1e-5):
            if neighbour := self.family.member(s + step):
                return (
                    point.h / slopes.sizes,
                    slopes.by_y,
                    (neighbour.at(y, self.t).h - point.h) / (step * slopes.sizes),
                )
        return None
