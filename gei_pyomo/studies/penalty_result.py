"""The result of a study of penalties: its levels, tables and plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.results import frames, resultfile
from gei_pyomo.results.display import Displayed, Section, Table
from gei_pyomo.results.equilibrium import Equilibrium
from gei_pyomo.studies.tracing import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Level:
    """A level of the first pool's penalty, with its certified equilibrium.

    `interval` is the stretch of levels around it that are not dominated either.
    """

    level: float
    equilibrium: Equilibrium
    interval: tuple[float, float]

    @property
    def utilities(self) -> list[float]:
        values: list[float] = self.equilibrium._utilities.tolist()
        return values

    def to_dict(self) -> dict[str, Any]:
        utilities = resultfile.finite_or_null(self.equilibrium._utilities)
        return {
            "level": self.level,
            "utilities": utilities,
            "interval": list(self.interval),
            "equilibrium": self.equilibrium.to_dict(),
        }


@dataclass(frozen=True, repr=False)
class Penalties(Displayed):
    """`optimal` holds the ends of each undominated interval, and each household's `best` level.

    `path` runs from a harsh penalty to a mild one. `branches` are other curves of equilibria met on the way.
    """

    optimal: tuple[Level, ...]
    best: dict[str, Level]
    path: Trace
    branches: tuple[Trace, ...]
    notes: tuple[str, ...]

    @property
    def intervals(self) -> list[tuple[float, float]]:
        return sorted({level.interval for level in self.optimal})

    def to_dict(self) -> dict[str, Any]:
        path = zip(self.path.values, self.path.equilibria, strict=True)
        return {
            "optimal": [level.to_dict() for level in self.optimal],
            "intervals": [list(interval) for interval in self.intervals],
            "best": {name: level.level for name, level in self.best.items()},
            "path": [{"level": value, "utilities": resultfile.finite_or_null(eq._utilities)} for value, eq in path],
            "notes": list(self.notes),
        }

    def plot(self) -> Figure:
        """Utilities, trade and delivery rates against the penalty."""
        from gei_pyomo.studies import figures

        return figures.of_penalties((self.path, *self.branches), self.intervals)

    def _sections(self) -> list[Section]:
        people = frames.labels(self.path.equilibria[0].economy, "consumer")
        spans = ", ".join(f"{low:.7g}" if low == high else f"{low:.7g} to {high:.7g}" for low, high in self.intervals)
        best = np.array([[level.level, level.utilities[h]] for h, level in enumerate(self.best.values())])
        return [
            f"Levels of {self.path.key} that are not Pareto dominated: {spans}",
            Table(
                "Utilities at those levels",
                [[f"{level.level:.7g}" for level in self.optimal]],
                people,
                np.array([level.utilities for level in self.optimal]),
            ),
            Table("Each household's best level", [people], ["level", "utility"], best),
            *(self.optimal[0].equilibrium._sections() if len(self.optimal) == 1 else ()),
            *self.notes,
        ]

    def __repr__(self) -> str:
        return f"<Penalties: {self._sections()[0]}>"
