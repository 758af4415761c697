"""Which points of a curve of utilities no other point of it dominates."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array

_NO_WORSE, _BETTER = 1e-11, 1e-8  # in units of each household's utility at stake


class Frontier:
    """Branches are arrays by point and household. Between its points a branch is taken as straight."""

    def __init__(self, branches: list[Array]) -> None:
        self.starts = np.concatenate(branches)
        self.moves = np.concatenate([np.diff(branch, axis=0, append=branch[-1:]) for branch in branches])

    def clearly_undominated(self, point: Array) -> bool:
        """An interval can be open, so its reported end must not rest on a difference in the last digits."""
        return not (self.dominated(point) or self.dominated(point, 1e4))

    @np.errstate(all="ignore")
    def dominated(self, point: Array, coarseness: float = 1.0) -> bool:
        # On each segment, the shares at which everyone is at least as well off form an interval.
        short = point - coarseness * _NO_WORSE - self.starts
        needed = short / self.moves
        low = np.where(self.moves > 0, needed, np.where((self.moves == 0) & (short > 0), np.inf, 0)).max(
            axis=1, initial=0
        )
        high = np.where(self.moves < 0, needed, 1).min(axis=1, initial=1)
        gains = [(self.starts + share[:, None] * self.moves - point).max(axis=1) for share in (low, high)]
        return bool(((low <= high) & (np.maximum(*gains) > coarseness * _BETTER)).any())
