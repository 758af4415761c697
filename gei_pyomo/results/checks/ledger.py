"""Keeps the worst error of each condition, and where it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


class Ledger:
    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.errors: dict[str, float] = {}
        self.places: dict[str, str] = {}

    @property
    def passed(self) -> bool:
        return all(error <= self.tolerance for error in self.errors.values())

    def add(self, condition: str, errors: Any, place: str, *axes: Sequence[Any]) -> None:
        """`place` is a format with one field per axis of `errors`. NaN counts as the worst error."""
        errors = np.asarray(errors, dtype=float)
        self.errors.setdefault(condition, 0.0)
        if not errors.size:
            return
        at = np.unravel_index(np.argmax(errors), errors.shape)  # argmax stops at the first NaN
        worst = np.inf if np.isnan(errors[at]) else float(errors[at])
        if worst > self.errors[condition]:
            self.errors[condition] = worst
            labels = (axis[int(i)] for axis, i in zip(axes, at, strict=True))
            self.places[condition] = place.format(*(getattr(label, "name", label) for label in labels)) if axes else place
