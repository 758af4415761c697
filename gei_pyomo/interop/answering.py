"""What the plugins share: refusals, the runs in one scaling after another, and the verdict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from gei_pyomo.algorithms.balancing import balanced, magnified
from gei_pyomo.algorithms.resorts import other_starts
from gei_pyomo.algorithms.run import Monitor, OutOfTime, Run, format_row
from gei_pyomo.arrays import Array
from gei_pyomo.errors import InputError, NotApplicable
from gei_pyomo.files import scalars
from gei_pyomo.interop import completing, final_test
from gei_pyomo.interop.general import GeneralSystem
from gei_pyomo.interop.ipopt_library import IpoptRun
from gei_pyomo.interop.models import LastRun, origin_of, read_solution
from gei_pyomo.pyomo_types import Component, Model, Variable
from gei_pyomo.results.failure import NoEquilibriumFound

_ITERATIONS = 3000
_CLOSER_LOOKS = 3
_NEAR = 1e-4


class OutOfIterations(Exception):
    """The solve has taken all the iterations that it was allowed."""


class Budget(Monitor):
    """Stops all the runs of one solve at `limit` iterations, and remembers how far they came."""

    def __init__(self, limit: int, time_limit: float | None, tee: bool) -> None:
        super().__init__(time_limit, (lambda row: print(format_row(row))) if tee else None)
        self.left = limit
        self.last: Array | None = None

    def record(self, iteration: int, error: float, z: Array | None = None, **columns: Any) -> None:
        if iteration and self.left <= 0:
            raise OutOfIterations
        super().record(iteration, error, z, **columns)

    def note(self, iteration: int, error: float, z: Array | None = None, **columns: Any) -> None:
        self.left -= iteration > 0
        self.last = self.last if z is None else z
        super().note(iteration, error, z, **columns)


@dataclass
class Answer:
    status: str  # as for a Run
    message: str
    monitor: Monitor
    system: GeneralSystem
    values: list[tuple[Variable, float]]
    objective: float | None = None
    duals: list[tuple[Component, float]] = field(default_factory=list)
    reduced_costs: list[float] = field(default_factory=list)  # for each of `values`, if there are any


@dataclass
class _Judged:
    run: Run
    z: Array
    errors: Array
    stage: str
    passes: bool
    refusal: str  # by the certificate, of a point at which the conditions hold

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0))


class Method:
    """One solve of one model. Subclasses say what they support, and make the runs."""

    name: ClassVar[str]
    form: ClassVar[str] = "mcp"
    square: ClassVar[bool] = False
    optimizes: ClassVar[bool] = False
    limit_option: ClassVar[str] = "max_iterations"  # the method's own name for that option

    def __init__(self, model: Model, options: Mapping[str, Any], time_limit: float | None, tee: bool) -> None:
        self.model, self.options, self.tee = model, dict(options), tee
        time_limit = self.options.pop("time_limit", time_limit)
        self.tolerance = scalars.positive(self.options.pop("tolerance", 1e-8), "option tolerance")
        limits = [
            scalars.count(given, f"option {key}") if scalars.non_negative(given, f"option {key}") else 0
            for key in ("max_iterations", self.limit_option)
            if (given := self.options.pop(key, None)) is not None
        ]
        self.note = ""  # for the end of the message
        self.limited = bool(limits)
        self.monitor = Budget(
            min(limits, default=_ITERATIONS),
            None if time_limit is None else scalars.positive(time_limit, "time_limit"),
            tee,
        )

    @classmethod
    def require(cls) -> None:
        """Raises `SolverUnavailable` if the method cannot run here."""

    def allowance(self, usual: int) -> int:
        """The iterations for the next run. It may have all that are left of a limit that the user has set."""
        return self.monitor.left if self.limited else min(self.monitor.left, usual)

    def runs(self, system: GeneralSystem, start: Array) -> Iterator[Run]:
        """The method's runs in the system's sizes, for as long as the caller asks."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def answer(self) -> Answer:
        """A method's own verdict counts only where the model's conditions bear it out."""
        system = GeneralSystem(self.model)
        self._refuse_unsupported(system)
        tried: list[_Judged] = []
        self.monitor.stage, stopped = self.name, ""
        try:
            for judged in self._attempts(system):
                tried.append(judged)
                if judged.passes or (system.has_sizes and tried[0].run.status == "diverged"):
                    break
                self.monitor.check_time()
                if self.monitor.left <= 0:
                    raise OutOfIterations
        except (OutOfTime, OutOfIterations) as reason:
            stopped = "time_limit" if isinstance(reason, OutOfTime) else "iteration_limit"
            if self.monitor.last is not None or not tried:
                last = system.given if self.monitor.last is None else self.monitor.last
                tried.append(self._judged(system, Run(last, stopped, np.inf)))
        best = min(tried[::-1], key=lambda j: (not j.passes, 0 if system.has_objective else j.error))
        own = "stalled" if best.run.converged else best.run.status
        status = "converged" if best.passes else stopped or own
        values = self._values(system, best.z) if np.isfinite(best.z).all() else []
        answer = Answer(
            status, f"{self._message(system, best, status)} {self.note}".strip(), self.monitor, system, values
        )
        if values:
            _add_multipliers(answer, best.run)
            if (objective := system.compiled.objective) is not None:
                answer.objective = int(objective.sense) * system.objective(best.z)
        if origin := origin_of(self.model):
            monitor = self.monitor
            with _loaded(values):
                reached = origin.values(self.model)
            origin.run = LastRun(reached, self.name, monitor.iterations, monitor.seconds, tuple(monitor.rows))
        return answer

    def _values(self, system: GeneralSystem, z: Array) -> list[tuple[Variable, float]]:
        values = system.compiled.real(z)
        if not origin_of(self.model):
            return values
        with _loaded(values):
            return values + [(v, x) for v, x in completing.positions(self.model) if x is not None and not v.fixed]

    def _attempts(self, system: GeneralSystem) -> Iterator[_Judged]:
        for name, posed, runs in self._stages(system):
            self.monitor.stage = name
            for run in runs:
                yield (judged := self._judged(posed, run))
                stage = self.monitor.stage
                for _ in range(_CLOSER_LOOKS):
                    if judged.refusal or not (judged.run.converged or judged.error < _NEAR):
                        break
                    self.monitor.stage = f"{stage}, rescaled near its end"
                    closer = magnified(posed, judged.z)
                    yield (judged := self._judged(closer, next(self.runs(closer, judged.z))))
                self.monitor.stage = stage

    def _stages(self, system: GeneralSystem) -> Iterator[tuple[str, GeneralSystem, Iterator[Run]]]:
        """The model's own scaling factors come first if it has them."""
        name, start = self.name, system.given
        if system.has_sizes:
            yield name, system, self.runs(system, start)
        scaled = balanced(system, start)
        yield name + ", rescaled" * system.has_sizes, scaled, self.runs(scaled, start)
        if not system.has_sizes:
            yield f"{name}, in the model's own units", system, self.runs(system, start)
        if system.has_objective or origin_of(self.model):
            return
        for count, other in enumerate(other_starts(scaled, start), start=1):
            yield f"{name}, from random start {count}", scaled, islice(self.runs(scaled, other), 1)

    def _judged(self, system: GeneralSystem, run: Run) -> _Judged:
        """A model of an economy is solved only if the certificate agrees."""
        z = final_test.settled(system, run.z, self.tolerance)
        errors, refusal = final_test.errors(system, z), ""
        trusted = run.converged if system.has_objective else run.status != "diverged"
        holds = bool(trusted and errors.max(initial=0) <= self.tolerance and np.isfinite(z).all())
        if holds and origin_of(self.model):
            try:
                with _loaded(self._values(system, z)):
                    read_solution(self.model)
            except (NoEquilibriumFound, InputError) as error:
                refusal = str(error)
        return _Judged(run, z, errors, self.monitor.stage, holds and not refusal, refusal)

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
                f"{self.name} needs each inequality paired with a variable, and {name} is not. Use gei.barrier or "
                "gei.ipopt."
            )
        if self.square and rows != variables:
            raise NotApplicable(
                f"{self.name} needs a square model, and this one has {rows} conditions for {variables} free "
                f"variables. Use gei.barrier, which does not.{_on_fixed_pairs(system)}"
            )

    def _message(self, system: GeneralSystem, best: _Judged, status: str) -> str:
        if best.refusal:
            return f"The method converged, but the certificate refuses the point. {best.refusal}"
        said = best.run.message if isinstance(best.run, IpoptRun) else status.replace("_", " ")
        message = f"{said}. The largest error is {best.error:.1e}"
        if best.error > self.tolerance:
            message += f", in {system.compiled.rows[int(best.errors.argmax())].owner.name}"
        message += f".{_on_fixed_pairs(system)}"
        return message + f" The point comes from {best.stage}." * ("," in best.stage)


@contextmanager
def _loaded(values: list[tuple[Variable, float]]) -> Iterator[None]:
    before = [(variable, variable.value, variable.stale) for variable, _ in values]
    try:
        for variable, number in values:
            variable.set_value(number, skip_validation=True)
        yield
    finally:
        for variable, held, stale in before:
            variable.set_value(held, skip_validation=True)
            variable.stale = stale


def _on_fixed_pairs(system: GeneralSystem) -> str:
    reading = system.compiled.reading
    return "".join(
        f" {words}: {', '.join(pair.name for pair in pairs[:5])}{', ...' * (len(pairs) > 5)}."
        for words, pairs in (
            ("Fixing their variables released these conditions", reading.released),
            ("These conditions have a fixed variable, and hold because the model needs them", reading.held),
        )
        if pairs
    )


def _add_multipliers(answer: Answer, run: Run) -> None:
    """Without an objective, every multiplier is 0."""
    compiled, system = answer.system.compiled, answer.system
    duals, costs = np.zeros(len(compiled.rows)), np.zeros(len(answer.values))
    if system.has_objective and compiled.objective is not None:
        if not isinstance(run, IpoptRun):
            return
        sense = int(compiled.objective.sense)
        duals = sense * run.duals
        by_variable = dict(zip(map(id, compiled.variables), sense * run.reduced_costs, strict=True))
        costs = np.array([by_variable.get(id(variable), 0.0) for variable, _ in answer.values])
    answer.reduced_costs = costs.tolist()
    answer.duals = [
        (row.owner, dual) for row, dual in zip(compiled.rows, duals.tolist(), strict=True) if row.is_constraint
    ]
