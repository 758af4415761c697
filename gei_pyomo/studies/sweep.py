"""Equilibria over a grid of parameters, or over any list of economies."""

from __future__ import annotations

import hashlib
import json
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

from gei_pyomo.economy import keys, limits
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.tables import numbers
from gei_pyomo.economy.text import PathLike, check_output, write_text
from gei_pyomo.errors import GeiError, InputError, NotApplicable, brief
from gei_pyomo.results import resultfile
from gei_pyomo.results.failure import NoEquilibriumFound
from gei_pyomo.solvers.progress import progress
from gei_pyomo.solvers.search import require_economy
from gei_pyomo.solvers.solve import solve
from gei_pyomo.studies.journal import Journal
from gei_pyomo.studies.rows import csv_text, numbers_of
from gei_pyomo.studies.workers import workers

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_CHAIN = 8  # points that warm-start one another. It is fixed, so the table does not depend on the workers.
_WARM = 200_000  # numbers, past which a solution is not handed on
_TRIES = 3

Entry = dict[str, Any]  # a point's "row", and the "start" that it hands to the next


@dataclass
class _Point:
    economy: Economy
    values: dict[str, float]
    label: dict[str, Any]
    follows: bool  # whether it starts from the point before it


def _failed(point: _Point, status: str, cause: str, message: str, **about: Any) -> Entry:
    row = {
        "status": status,
        "solver": about.get("solver", ""),
        "iterations": about.get("iterations", 0),
        "error": math.nan,
    }
    return {"row": point.label | row | {"cause": cause, "message": message}, "start": None}


def _solve_point(point: _Point, start: Any, settings: dict[str, Any]) -> Entry:
    try:
        economy = (
            point.economy.replace(**keys.all_changes(point.economy, point.values)) if point.values else point.economy
        )
    except InputError as error:
        return _failed(point, "invalid", "bad_input", str(error))
    try:
        try:
            eq = solve(economy, start=start, **settings)
        except NoEquilibriumFound as failure:
            if start is None or settings["solver"] == "auto" or failure.diagnosis.cause == "time_limit":
                raise
            eq = solve(economy, **settings)
    except NoEquilibriumFound as failure:
        return _failed(point, "not_found", failure.diagnosis.cause, failure.diagnosis.message, **failure._about)
    except NotApplicable as error:
        return _failed(point, "invalid", "not_applicable", str(error))
    row = {
        "status": "equilibrium",
        "solver": eq.solver,
        "iterations": eq.iterations,
        "error": max(eq.certificate.errors.values()),
    }
    small = eq._outcome.consumption.size + eq._outcome.portfolios.size <= _WARM
    return {
        "row": point.label | row | {"cause": "", "message": ""} | numbers_of(eq),
        "start": resultfile.write_tables(eq._data, eq._outcome) if small else None,
    }


def _grid(economy: Economy, vary: Any) -> list[_Point]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            f'vary: expected dotted keys and values, as in {{"assets.bond.short_limit": [1, 2]}}, got {brief(vary)}.'
        )
    axes = {
        key: numbers(list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values], key)
        .ravel()
        .tolist()
        for key, values in vary.items()
    }
    for key, values in axes.items():
        if not values:
            raise InputError(f"{key}: give at least one value.")
    keys.require_separate(economy, list(axes))
    limits.require(math.prod(map(len, axes.values())), limits.SWEEP_POINTS, "the number of points in the sweep")
    row = len(list(axes.values())[-1])
    combinations = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    return [_Point(economy, values, values, bool(i % row % _CHAIN)) for i, values in enumerate(combinations)]


def _listed(economies: Any, vary: Any) -> list[_Point]:
    if vary is not None or isinstance(economies, str) or not isinstance(economies, Iterable):
        raise InputError("Expected one economy with `vary`, or a list of economies without it.")
    points, before = [], None
    for i, economy in enumerate(economies):
        data = require_economy(economy)
        shape = (
            resultfile.labels(economy),
            resultfile.tables_in_use(data),
            economy.parents,
            data.first,
            [len(c.activities) for c in economy.consumers],
        )
        points.append(
            _Point(economy, {}, {"economy": economy.name or f"economy {i + 1}"}, bool(i % _CHAIN) and shape == before)
        )
        before = shape
    if not points:
        raise InputError("The list of economies is empty.")
    return points


def _fingerprint(points: Sequence[_Point], settings: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=lambda item: type(item).__name__).encode())
    for i, point in enumerate(points):
        if not i or point.economy is not points[i - 1].economy:
            digest.update(json.dumps(point.economy.to_dict()).encode())
        digest.update(json.dumps(point.values).encode())
    return digest.hexdigest()


def _run(
    points: Sequence[_Point],
    done: dict[int, Entry],
    settings: dict[str, Any],
    executor: Executor,
    width: int,
    finish: Callable[[int, Entry], None],
) -> None:
    """A point is submitted once the one that it starts from is done."""
    ready = deque(i for i, point in enumerate(points) if i not in done and (not point.follows or i - 1 in done))
    flying: dict[Future[Entry], int] = {}
    deaths: Counter[int] = Counter()
    try:
        while ready or flying:
            while ready and len(flying) < width:
                i = ready.popleft()
                flying[
                    executor.submit(
                        _solve_point, points[i], done[i - 1]["start"] if points[i].follows else None, settings
                    )
                ] = i
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                if future.cancelled() or isinstance(future.exception(), CancelledError):
                    raise GeiError(
                        "The cluster was lost, or it cancelled the work. A sweep with `out` resumes when run again."
                    )
                i, error = flying.pop(future), future.exception()
                if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                    deaths[i] += 1
                    if deaths[i] < _TRIES:
                        ready.appendleft(i)
                        continue
                    finish(
                        i,
                        _failed(
                            points[i],
                            "not_found",
                            "worker_died",
                            "The worker died each time that it ran this point, perhaps for lack of memory.",
                        ),
                    )
                else:
                    finish(i, future.result())
                if i + 1 < len(points) and points[i + 1].follows and i + 1 not in done:
                    ready.appendleft(i + 1)
    finally:
        for future in flying:
            future.cancel()


def sweep(
    economies: Economy | Iterable[Economy],
    vary: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    solver: Any = "auto",
    options: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    jobs: int = 1,
    executor: Any = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """One row per point, for every combination of the values in `vary`, or for each economy of a list.

    A point that fails is a row with its diagnosis. With `out`, the table is written as CSV, and
    an interrupted sweep resumes when it is run again. `time_limit` is per point.
    """
    import pandas as pd

    points = _grid(economies, vary) if isinstance(economies, Economy) else _listed(economies, vary)
    settings = {"solver": solver, "options": dict(options or {}), "tolerance": tolerance, "time_limit": time_limit}
    inputs = list({path for point in points for path in point.economy.files})
    target = None if out is None else check_output(out, inputs)
    if target is not None and target.suffix.lower() != ".csv":
        raise InputError(f"{target}: the name of a sweep's table must end in .csv.")
    journal = None if target is None else Journal(target, _fingerprint(points, settings))
    done, due, finished = dict(journal.entries) if journal else {}, 0.0, False

    def write() -> None:
        nonlocal due
        began = time.monotonic()
        if target is not None and done:
            write_text(target, csv_text([done[i]["row"] for i in sorted(done)]), inputs)
        due = time.monotonic() + max(0.2, 20 * (time.monotonic() - began))

    try:
        with (
            workers(jobs, executor, scheduler) as (pool, width),
            progress("sweep", len(points), done=len(done)) as advance,
        ):

            def finish(i: int, entry: Entry) -> None:
                if journal:
                    journal.add(i, entry)
                done[i] = entry
                advance()
                if time.monotonic() > due:
                    write()

            _run(points, done, settings, pool, width, finish)
        finished = True
    finally:
        write()
        if journal:
            journal.close(finished)
    return pd.DataFrame([done[i]["row"] for i in range(len(points))])


def plot_sweep(table: pd.DataFrame, columns: Any = None) -> Figure:
    """Columns of a sweep's table against the varied number. Grey lines mark the points that failed."""
    from gei_pyomo.studies import figures

    return figures.of_table(table, columns)
