"""The augmented Walrasian of Deride (2025), and the two phases that seek its max-inf point.

The caller supplies, as a function of x > 0, values e that must not be negative and values z that
must be zero.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gei_pyomo.arrays import Array

_LOWEST = 1e-4  # the floor of the box for x


@dataclass
class Evaluation:
    x: Array
    e: Array
    z: Array
    detail: Any = None


Evaluate = Callable[[Array], Evaluation | None]
Differentiate = Callable[[Evaluation], tuple[Array, Array]]


@dataclass
class Walrasian:
    r: float
    box: float
    rho: float
    g: Array

    def dual(self, e: Array) -> Array:
        return np.clip(self.g - self.r * e, 0, self.box)

    def value(self, e: Array, z: Array) -> float:
        u = self.dual(e)
        return float(u @ e + (self.g - u) @ (self.g - u) / (2 * self.r) - self.rho * z @ z)

    def phase_one(self, at: Evaluation) -> None:
        """The minimum over g is at g = u, where u minimises <u, e> over the box."""
        self.g = np.where(at.e < 0, self.box, 0.0)


def phase_two_bobyqa(w: Walrasian, at: Evaluation, evaluate: Evaluate, evaluations: int, radius: float) -> Evaluation:
    """Maximise over x without derivatives, as the paper does."""
    import nlopt

    best, raised = at, []
    worst = w.value(at.e, at.z) - 10 * (1 + abs(w.value(at.e, at.z)))

    def objective(logs: Array, _: Array) -> float:
        nonlocal best
        try:
            trial = evaluate(np.exp(logs))
        except BaseException as error:  # NLopt would swallow a time limit or Ctrl-C
            raised.append(error)
            search.force_stop()
            trial = None
        if trial is None:
            return worst
        best = max(best, trial, key=lambda p: w.value(p.e, p.z))
        return w.value(trial.e, trial.z)

    search = nlopt.opt(nlopt.LN_BOBYQA, len(at.x))
    search.set_max_objective(objective)
    search.set_lower_bounds(np.log(_LOWEST))
    search.set_upper_bounds(np.log(w.box))
    search.set_initial_step(radius)
    search.set_xtol_abs(1e-7)
    search.set_maxeval(evaluations)
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):
        search.optimize(np.clip(np.log(at.x), np.log(_LOWEST), np.log(w.box)))
    if raised:
        raise raised[0]
    return best


def phase_two_gradient(
    w: Walrasian, at: Evaluation, evaluate: Evaluate, differentiate: Differentiate, steps: int
) -> Evaluation:
    """Maximise over x with a trust region, on the Walrasian of the linearised values."""
    from scipy.optimize import minimize

    radius, slopes = 0.5, None
    for _ in range(steps):
        by_e, by_z = slopes = slopes or tuple(slope * at.x for slope in differentiate(at))
        here = w.value(at.e, at.z)

        def model(d: Array, at: Evaluation = at, by_e: Array = by_e, by_z: Array = by_z) -> tuple[float, Array]:
            e, z = at.e + by_e @ d, at.z + by_z @ d
            # The small last term picks the shortest step where state prices are not unique.
            return float(1e-3 * d @ d) - w.value(e, z), 2 * w.rho * z @ by_z - w.dual(e) @ by_e + 2e-3 * d

        low, high = np.maximum(-radius, np.log(_LOWEST / at.x)), np.minimum(radius, np.log(w.box / at.x))
        found = minimize(
            model,
            np.zeros(len(at.x)),
            jac=True,
            method="SLSQP",
            bounds=list(zip(np.minimum(low, high), high, strict=True)),
            tol=1e-12,
            options={"maxiter": 200},
        )
        promised = -found.fun - here
        if not promised > 1e-4 * abs(here) + 1e-13:
            break
        trial = evaluate(at.x * np.exp(found.x))
        share = -1.0 if trial is None else (w.value(trial.e, trial.z) - here) / promised
        length = float(np.abs(found.x).max())
        radius = length / 3 if share < 0.25 else min(max(radius, 2 * length), 1.0) if share > 0.6 else radius
        if trial is not None and share > 0:
            at, slopes = trial, None
    return at
