"""Economies that differ in one number, as one curve of equilibria on one compiled model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gei_pyomo.algorithms.arclength import correct
from gei_pyomo.algorithms.newton import descend
from gei_pyomo.algorithms.regularity import EXACT, bound_distances
from gei_pyomo.algorithms.run import Monitor
from gei_pyomo.algorithms.smoothing import Smoothed
from gei_pyomo.arrays import Array
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.stacked import stacked
from gei_pyomo.errors import InputError
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.readout import readings
from gei_pyomo.results.certificate import SOLVE_TOLERANCE
from gei_pyomo.results.equilibrium import Equilibrium
from gei_pyomo.results.failure import NoEquilibriumFound
from gei_pyomo.solvers.search import Search
from gei_pyomo.solvers.solve import solve
from gei_pyomo.systems.grouped import GroupedSystem
from gei_pyomo.systems.matrices import Matrix


@dataclass
class Station:
    """A certified equilibrium on the curve. `x` holds its y, and then its s."""

    x: Array
    equilibrium: Equilibrium
    event: str = ""

    @property
    def s(self) -> float:
        return float(self.x[-1])


class Family:
    """`economy_at(s)` should change appreciably as s moves by 1. All members share the sizes of the one at `middle`."""

    def __init__(self, economy_at: Callable[[float], Economy], middle: float, monitor: Monitor | None = None) -> None:
        self.economy_at, self.monitor = economy_at, monitor or Monitor()
        data = stacked(economy_at(middle))
        self.reference = GroupedSystem(Layout(data, Guess(data)))
        self.member = lru_cache(maxsize=4)(self._member)

    def _member(self, s: float) -> Smoothed | None:
        """None where the economy is not valid, or has other variables than the rest."""
        try:
            system = self.reference.neighbour(stacked(self.economy_at(s)))
        except InputError:
            return None
        return None if system is None else Smoothed(system, self.reference.scaling.start, 0.0)

    def locate(self, eq: Equilibrium, s: float, t: float) -> Array | None:
        """The y of an equilibrium of the member at s."""
        member = self.member(s)
        return None if member is None else member.near(self.reference.scaling.point(eq._outcome), t).y

    def distances(self, x: Array) -> Array:
        member = self.member(float(x[-1]))
        return np.zeros(0) if member is None else bound_distances(member, x[:-1])

    def station(self, x: Array, normal: Array | None, event: str = "") -> Station | None:
        """The exact equilibrium near x, in the plane with this normal, or failing that at the same s."""
        exact = Curve(self, EXACT)
        if (
            normal is not None
            and (found := correct(exact, x, normal, 1e-11, reach=0.3))
            and (station := self._certified(found[0].x, event))
        ):
            return station
        s = float(x[-1])
        if (member := self.member(s)) is None:
            return None
        for t in (1e-12, 1e-7):
            run, point = descend(member, member.at(x[:-1], t), Monitor(self.monitor.remaining), 1e-12, 50)
            if run.error < 1e-9 and (station := self._certified(np.append(point.y, s), event, point.t)):
                return station
        return None

    def _certified(self, x: Array, event: str, t: float = EXACT) -> Station | None:
        member = self.member(float(x[-1]))
        if member is None or not isinstance(system := member.system, GroupedSystem):
            return None
        search = Search(system.layout.data.economy, "path following", SOLVE_TOLERANCE)
        search.centres = False
        eq = search.offer(readings(system.layout, system.scaling, member.variables(x[:-1], t)[0], search.tolerance))
        return None if eq is None else Station(x, eq, event)

    def between(self, one: Station, other: Station, share: float) -> Station | None:
        x, chord = one.x + share * (other.x - one.x), (other.x - one.x) / np.maximum(1, np.abs(one.x)) ** 2
        # Where the curve is a graph over s, a plane of fixed s is the safer one to correct in.
        if abs(chord[-1]) < 0.02 * np.abs(chord).max():
            return self.station(x, chord)
        return self.station(x, np.eye(1, len(x), len(x) - 1)[0]) or self.solved(
            float(x[-1]), (one if share < 0.5 else other).equilibrium
        )

    def solved(self, s: float, start: Equilibrium | None = None) -> Station | None:
        """By a separate solve, which also copes where the equations leave something free."""
        try:
            eq = solve(self.economy_at(s), start=start)
        except NoEquilibriumFound:
            return None
        y = self.locate(eq, s, 1e-20)
        return None if y is None else Station(np.append(y, s), eq)


class Curve:
    """The family's equations at a fixed smoothing t."""

    def __init__(self, family: Family, t: float) -> None:
        self.family, self.t = family, t

    def linearize(self, y: Array, s: float) -> tuple[Array, Matrix, Array] | None:
        member = self.family.member(s)
        if member is None or not np.isfinite((point := member.at(y, self.t)).h).all():
            return None
        slopes = member.slopes(point)
        for step in (1e-7, -1e-7):
            if neighbour := self.family.member(s + step):
                return (
                    point.h / slopes.sizes,
                    slopes.by_y,
                    (neighbour.at(y, self.t).h - point.h) / (step * slopes.sizes),
                )
        return None
