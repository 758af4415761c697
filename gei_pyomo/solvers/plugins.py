"""The Pyomo plugins, for any model of equations, bounds and `Complementarity`."""

from __future__ import annotations

import logging
import sys
from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Suffix, SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from gei_pyomo import __version__
from gei_pyomo.algorithms import ipopt, path_library
from gei_pyomo.algorithms.barrier import BarrierOptions, barrier
from gei_pyomo.algorithms.newton import newton
from gei_pyomo.algorithms.run import Monitor, OutOfTime, Run, format_row
from gei_pyomo.economy import scalars
from gei_pyomo.errors import InputError, NotApplicable, SolverUnavailable, unknown
from gei_pyomo.results.failure import NoEquilibriumFound
from gei_pyomo.solvers.barrier import posings
from gei_pyomo.solvers.models import origin_of, read_solution
from gei_pyomo.solvers.newton import NewtonOptions
from gei_pyomo.solvers.options import typed
from gei_pyomo.systems.general import GeneralSystem

_CONDITIONS = {
    "converged": TerminationCondition.optimal,
    "iteration_limit": TerminationCondition.maxIterations,
    "time_limit": TerminationCondition.maxTimeLimit,
    "diverged": TerminationCondition.unbounded,
    "infeasible": TerminationCondition.infeasible,
}
_HARMLESS = (
    "symbolic_solver_labels",
    "keepfiles",
    "warmstart",
    "report_timing",
    "suffixes",
)  # there are no files, and every start is warm
_ACCURACY = 1e-11


class Plugin:
    """Behaves as Pyomo's own solvers do. Subclasses say what they support, and run their method."""

    name: ClassVar[str]
    form: ClassVar[str] = "mcp"
    square: ClassVar[bool] = False
    optimizes: ClassVar[bool] = False

    def __init__(self, options: Mapping[str, Any] | None = None, **settings: Any) -> None:
        self.options = Bunch(**(options or {}), **{k: v for k, v in settings.items() if k != "solver_io"})

    def __enter__(self) -> Plugin:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".")[:3])

    def run(
        self, model: Any, system: GeneralSystem, monitor: Monitor, options: dict[str, Any], tolerance: float, tee: bool
    ) -> Run:
        raise NotImplementedError

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        **keywords: Any,
    ) -> Any:
        for keyword in keywords:
            if keyword not in _HARMLESS:
                raise unknown(
                    "argument", keyword, ("tee", "options", "load_solutions", "timelimit", *_HARMLESS), self.name
                )
        given = {**self.options, **(options or {})}
        limit = given.pop("time_limit", timelimit)
        tolerance = scalars.positive(given.pop("tolerance", 1e-8), "option tolerance")
        show = (lambda row: print(format_row(row), file=sys.stdout)) if tee else None
        monitor = Monitor(None if limit is None else scalars.positive(limit, "time_limit"), show)
        monitor.stage = self.name
        with np.errstate(all="ignore"):
            system = GeneralSystem(model)
            self._refuse_unsupported(system)
            try:
                attempt = self.run(model, system, monitor, given, tolerance, tee)
            except OutOfTime:
                attempt = Run(system.given, "time_limit", np.inf)
            status, message = self._judge(system, attempt, tolerance)
        return self._report(model, system, attempt, monitor, status, message, load_solutions)

    def _refuse_unsupported(self, system: GeneralSystem) -> None:
        rows, variables = len(system.row_scale), system.count
        if not variables:
            raise NotApplicable("The model has no free variable in any active condition.")
        if system.has_objective and not self.optimizes:
            raise NotApplicable(
                f"{self.name} solves equations and complementarity, and this model has an objective. Use the form "
                "'mcp', or gei.ipopt."
            )
        if self.square and system.ranged.any():
            name = system.compiled.rows[int(system.ranged.argmax())].owner.name
            raise NotApplicable(
                f"{self.name} needs each inequality in a Complementarity, and {name} is not. Use gei.barrier or "
                "gei.ipopt."
            )
        if self.square and rows != variables:
            raise NotApplicable(
                f"{self.name} needs a square model, and this one has {rows} conditions for {variables} free "
                "variables. Use gei.barrier, which does not."
            )
        if not self.optimizes and (pinned := system.lower == system.upper).any() and pinned.argmax() < variables:
            raise NotApplicable(
                f"The bounds of {system.compiled.variables[int(pinned.argmax())].name} are equal. Use fix() for that."
            )

    def _judge(self, system: GeneralSystem, attempt: Run, tolerance: float) -> tuple[str, str]:
        """A method's own verdict counts only where the model's conditions bear it out."""
        error = float(system.errors(attempt.z).max(initial=0))
        status = attempt.status
        if not system.has_objective and status != "diverged":
            status = "converged" if error <= tolerance else "stalled" if attempt.converged else status
        message = f"{getattr(attempt, 'message', status.replace('_', ' '))}. The largest error is {error:.1e}."
        if released := system.compiled.released:
            names = ", ".join(row.owner.name for row in released[:5])
            message += f" Fixing their variables released these conditions: {names}."
        return status, message

    def _report(
        self, model: Any, system: GeneralSystem, attempt: Run, monitor: Monitor, status: str, message: str, load: bool
    ) -> Any:
        values = system.compiled.real(attempt.z) if np.isfinite(attempt.z).all() else []
        before = [(variable, variable.value) for variable, _ in values]
        for variable, number in values:
            variable.set_value(number, skip_validation=True)
        if origin := origin_of(model):
            model._gei_run = (
                origin.values(model),
                self.name,
                {"iterations": monitor.iterations, "seconds": monitor.seconds, "rows": tuple(monitor.rows)},
            )
            try:
                if status == "converged":
                    read_solution(model)
            except (NoEquilibriumFound, InputError) as error:
                status, message = (
                    "stalled",
                    f"The model's conditions nearly hold, but the certificate refuses the point. {error}",
                )
        results, solution = SolverResults(), Solution()
        results.solver.name, results.solver.message = self.name, message
        results.solver.iterations, results.solver.wallclock_time = monitor.iterations, monitor.seconds
        results.solver.termination_condition = _CONDITIONS.get(status, TerminationCondition.other)
        results.solver.status = SolverStatus.ok if status == "converged" else SolverStatus.warning
        results.problem.name = model.name
        results.problem.number_of_variables, results.problem.number_of_constraints = system.count, len(system.row_scale)
        duals = self._duals(model, system, attempt)
        if load:
            StaleFlagManager.mark_all_as_stale()
            for variable, number in values:
                variable.set_value(number, skip_validation=True)
            StaleFlagManager.mark_all_as_stale(delayed=True)
            for constraint, dual in duals:
                model.dual[constraint] = dual
            if status != "converged":
                logging.getLogger("pyomo.solvers").warning("%s did not solve the model: %s", self.name, message)
            return results
        for variable, number in before:
            variable.set_value(number, skip_validation=True)
        results._smap = SymbolMap()
        for table, key, pairs in ((solution.variable, "Value", values), (solution.constraint, "Dual", duals)):
            for item, number in pairs:
                results._smap.addSymbol(item, item.name)
                table[item.name] = {key: number}
        solution.status = SolutionStatus.optimal if status == "converged" else SolutionStatus.other
        results.solution.insert(solution)
        return results

    def _duals(self, model: Any, system: GeneralSystem, attempt: Run) -> list[tuple[Any, float]]:
        wanted, objective = model.component("dual"), system.compiled.objective
        if not (
            isinstance(wanted, Suffix)
            and wanted.import_enabled()
            and isinstance(attempt, ipopt.IpoptRun)
            and objective is not None
        ):
            return []
        return [
            (row.owner, int(objective.sense) * dual)
            for row, dual in zip(system.compiled.rows, attempt.duals.tolist(), strict=True)
        ]


class NewtonSolver(Plugin):
    name = "gei.newton"
    square = True

    def run(
        self, model: Any, system: GeneralSystem, monitor: Monitor, options: dict[str, Any], tolerance: float, tee: bool
    ) -> Run:
        limit = typed(NewtonOptions, options, self.name).max_iterations
        # Where a run stalls, the next starts with more smoothing, or ignores bounds that only fence.
        damped, unfenced = copy(system), copy(system)
        damped.anchored = system.anchored | (~system.interior)
        unfenced.lower, unfenced.upper = (
            np.where(system.paired, b, np.inf * side) for b, side in ((system.lower, -1), (system.upper, 1))
        )
        runs = {
            "": (system, None),
            ", more smoothing": (damped, 1.0),
            ", much more smoothing": (damped, 30.0),
            ", without fences": (unfenced, None),
        }
        attempts = []
        for label, (posed, smoothing) in runs.items():
            monitor.stage = self.name + label
            attempt = newton(posed, system.start, monitor, min(_ACCURACY, tolerance), limit, smoothing)
            attempt.z = np.clip(attempt.z, system.lower, system.upper)
            attempts.append((system.errors(attempt.z).max(), attempt))
            if attempts[-1][0] <= tolerance or attempt.status in ("iteration_limit", "diverged"):
                break
        return min(attempts, key=lambda pair: pair[0])[1]


class BarrierSolver(Plugin):
    name = "gei.barrier"

    def run(
        self, model: Any, system: GeneralSystem, monitor: Monitor, options: dict[str, Any], tolerance: float, tee: bool
    ) -> Run:
        start = options.pop("start", None)
        if start not in (None, "paper"):
            raise InputError("option start: expected 'paper'. For any other start, give the variables their values.")
        settings, origin = typed(BarrierOptions, options, self.name), origin_of(model)
        room = np.minimum(1e-2 * system.scale, (system.upper - system.lower) / 4)
        at_bound = np.minimum(system.start - system.lower, system.upper - system.start) < 1e-6 * system.scale
        first = np.where(at_bound, np.clip(system.start, system.lower + room, system.upper - room), system.start)
        stages = {self.name: copy(system)}
        if origin:
            place = {id(v): i for i, v in enumerate(origin.variables(model))}
            places = np.array(
                [place.get(id(v), -1) for v in system.compiled.variables[: system.compiled.pairs]], dtype=int
            )
            stages, first = posings(system, origin.scaling.layout, first, bool(start), places)  # type: ignore[assignment]
            shown = [
                (i, v.name)
                for i, v in enumerate(system.compiled.variables)
                if v.parent_component().local_name in ("price", "asset_price", "portfolio")
            ]
            monitor.describe = (lambda z: {name: float(z[i]) for i, name in shown}) if len(shown) <= 2000 else None
        elif start:
            first = np.clip(1.0, system.lower + room, system.upper - room)
        for monitor.stage, posed in stages.items():
            attempt = barrier(posed, first, monitor, min(10 * _ACCURACY, tolerance), settings, bool(start))
            if attempt.converged:
                break
        return attempt


class IpoptSolver(Plugin):
    name = "gei.ipopt"
    form = "nlp"
    optimizes = True

    def run(
        self, model: Any, system: GeneralSystem, monitor: Monitor, options: dict[str, Any], tolerance: float, tee: bool
    ) -> Run:
        monitor.show = None  # Ipopt prints its own log
        return ipopt.ipopt(system, monitor, options, tee)


class PathSolver(Plugin):
    name = "gei.path"
    square = True

    def available(self, exception_flag: bool = True) -> bool:
        try:
            path_library.library()
        except SolverUnavailable:
            if exception_flag:
                raise
            return False
        return True

    def run(
        self, model: Any, system: GeneralSystem, monitor: Monitor, options: dict[str, Any], tolerance: float, tee: bool
    ) -> Run:
        monitor.show = None
        return path_library.path(system, monitor, options, tee)
