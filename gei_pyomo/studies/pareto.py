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

    @np.errstate(all="ignore")
    def dominated(self, point: Array) -> bool:
        # On each segment, the shares at which everyone is at least as well off form an interval.
        short = point - _NO_WORSE - self.starts
        needed = short / self.moves
        low = np.where(self.moves > 0, needed, np.where((self.moves == 0) & (short > 0), np.inf, 0)).max(
            axis=1, initial=0
        )
        high = np.where(self.moves < 0, needed, 1).min(axis=1, initial=1)
        gains = [(self.starts + share[:, None] * self.moves - point).max(axis=1) for share in (low, high)]
        return bool(((low <= high) & (np.maximum(*gains) > _BETTER)).any())
