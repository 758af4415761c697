"""The speed benchmark: `make bench`. Every target is a ratio of medians from one run."""

from __future__ import annotations

import argparse
import compileall
import gc
import io
import json
import os
import runpy
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from pyomo.environ import SolverFactory

import gei_pyomo as gei
from benchmarks import bare, by_hand, economies
from gei_pyomo.model.posed import EconomySystem, forget_compiled
from gei_pyomo.model.stacked import stacked

ROOT = Path(__file__).parent.parent
SHAPES: dict[str, Callable[[], gei.Economy]] = {
    "3 consumers, 3 goods, 2,000 states": lambda: economies.crowd(3, 2000),
    "tree of 3,280 nodes": lambda: economies.tree(3280),
    "300 goods, 1,000 activities": lambda: economies.activities(300, 1000),
    "crowd of 1,000 with short limits": lambda: economies.crowd(1000, short_limit=0.5),
}
RELEASE = "40b9077"
SINCE_RELEASE = {  # each economy as a function of `economies` and its arguments, and how many times faster it should be
    "3 consumers, 3 goods, 2,000 states": (("crowd", 3, 2000), 15),
    "tree of 3,280 nodes": (("tree", 3280), 10),
    "finance 2,048 with an issue cost": (("finance", 2048, 0.01), 30),
    "200 consumers, 3 goods, 100 states": (("crowd", 200, 100), 3),
    "finance 32,768": (("finance", 32_768), 1),
}
GROWTH: dict[str, list[tuple[Any, ...]]] = {
    "consumers": [("crowd", size) for size in (1000, 10_000, 100_000)],
    "states, 3 goods": [("crowd", 3, size) for size in (1000, 10_000, 100_000)],
    "nodes": [("tree", size) for size in (1000, 10_000, 100_000)],
    "states, finance": [("finance", size) for size in (100_000, 1_000_000)],
}
IPOPT_LIMIT = 100  # seconds


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - began, result


def ours(economy: gei.Economy, solver: str = "auto", **options: Any) -> tuple[float, gei.Equilibrium]:
    """From an economy in memory to a certified equilibrium, with nothing kept from an earlier solve."""
    anew = economy.replace()
    forget_compiled()
    return timed(gei.solve, anew, solver, **options)


def row(what: str, figures: str, ratio: float, target: str = "") -> None:
    met = ""
    if target:
        bound = float(target.split()[1])
        met = "met" if (ratio >= bound if target.startswith(">=") else ratio <= bound) else "MISSED"
    print(
        f"| {what} | {figures} | {ratio:,.{0 if ratio > 100 else 1 if ratio > 3 else 2}f} | {target} | {met} |",
        flush=True,
    )


def against(
    name: str, economy: gei.Economy, rivals: dict[str, tuple[Callable[[], tuple[float, Any]], str]], repeats: int
) -> dict[str, float]:
    """Rounds alternate between us and the rivals, so that both meet the same noise. Returns the rivals' medians."""
    mine: list[float] = []
    theirs: dict[str, list[float]] = {rival: [] for rival in rivals}
    for _round in range(repeats):
        for rival, (run, _) in rivals.items():
            runs = [ours(economy) for _ in range(3)]
            mine += [seconds for seconds, _ in runs]
            seconds, prices = run()
            theirs[rival].append(seconds)
            if not np.allclose(prices, runs[0][1].asset_prices.to_numpy()[0], rtol=1e-5):
                raise RuntimeError(f"{rival} gives other asset prices on {name}.")
    for rival, (_, target) in rivals.items():
        row(
            f"{name}: {rival} / ours",
            f"{median(theirs[rival]):.3g} s / {median(mine):.3g} s",
            median(theirs[rival]) / median(mine),
            target,
        )
    return {rival: median(seconds) for rival, seconds in theirs.items()}


def fresh(*economy: Any, package: Path = ROOT) -> dict[str, Any]:
    """What `first_solve.py` measures, in a new process that imports gei_pyomo from that folder."""
    command = [sys.executable, str(ROOT / "benchmarks" / "first_solve.py"), json.dumps(economy)]
    measured: dict[str, Any] = json.loads(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)})
    )
    return measured


def crowd(repeats: int) -> None:
    economy = economies.crowd(1000)
    rivals = {
        "by hand": (lambda: timed(by_hand.solve, economy), ">= 40"),
        "Ipopt's solve alone": (by_hand.IpoptAlone(economy).solve, ">= 10"),
        "bare NumPy": (lambda: timed(bare.crowd, economy), ">= 0.5"),
    }
    by_hand_takes = against("crowd 1,000", economy, rivals, repeats)["by hand"]
    first = median(fresh("crowd", 1000)["seconds"] for _ in range(3 * repeats))
    figures = f"{by_hand_takes:.3g} s / {first:.3g} s"
    row("crowd 1,000: by hand / our first solve in a new process", figures, by_hand_takes / first, ">= 100")
    larger = economies.crowd(10_000)
    against("crowd 10,000", larger, {"bare NumPy": (lambda: timed(bare.crowd, larger), ">= 0.5")}, repeats)


def finance(repeats: int) -> None:
    economy = economies.finance(32_768)
    rivals = {
        "by hand": (lambda: timed(by_hand.solve, economy), ">= 400"),
        "bare NumPy": (lambda: timed(bare.finance, economy), ""),
    }
    against("finance 32,768", economy, rivals, repeats)


def release(repeats: int) -> None:
    """Against the first release, which is taken from the repository's history."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        print(f"| Skipped, as this copy has no commit {RELEASE} | | | | |")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        for name, (economy, times) in SINCE_RELEASE.items():
            rounds = [(fresh(*economy, package=Path(folder)), fresh(*economy)) for _ in range(repeats)]
            if not np.allclose(rounds[0][0]["prices"], rounds[0][1]["prices"], rtol=1e-6):
                raise RuntimeError(f"The two releases give different asset prices on {name}.")
            old, new = (median(run["seconds"] for run in side) for side in zip(*rounds, strict=True))
            row(f"{name}: release {RELEASE} / ours", f"{old:.3g} s / {new:.3g} s", old / new, f">= {times}")


def features(repeats: int) -> None:
    """Unknowns are counted in the full conditions, as the form "mcp" has them."""

    def per_unknown(economy: gei.Economy) -> float:
        return 1e6 * median(ours(economy)[0] for _ in range(repeats)) / EconomySystem.of(stacked(economy)).layout.size

    plain = per_unknown(economies.tree(3280))
    for name, make in (("collateral", economies.collateral_tree), ("Epstein-Zin utility", economies.recursive_tree)):
        own = per_unknown(make(3280))
        row(f"tree with {name} / plain tree, per unknown", f"{own:.3g} µs / {plain:.3g} µs", own / plain, "<= 3")


def scaling(repeats: int) -> None:
    for name, sizes in GROWTH.items():
        runs = [[fresh(*economy) for economy in sizes] for _ in range(repeats)]
        medians = np.median([[(run["seconds"], run["added"]) for run in rounds] for rounds in runs], axis=0)
        for i in range(1, len(sizes)):
            step, (small, large) = f"{sizes[i][-1]:,} / {sizes[i - 1][-1]:,} {name}", medians[i - 1 : i + 1]
            row(f"{step}: time", f"{large[0]:.3g} s / {small[0]:.3g} s", large[0] / small[0], "<= 12")
            row(f"{step}: memory added", f"{large[1]:,.0f} MB / {small[1]:,.0f} MB", large[1] / small[1], "<= 12")


def million(_repeats: int) -> None:
    run = fresh("crowd", 1_000_000)
    row("1,000,000 consumers: peak of the process, in GB", f"{run['seconds']:.3g} s", run["peak"] / 1024, "<= 8")


def barrier(repeats: int) -> None:
    def iteration(consumers: int) -> float:
        return float(
            ours(gei.example(f"random-{consumers}-consumers"), "barrier")[1].history["seconds"].diff().median()
        )

    small, large = np.median([[iteration(3), iteration(60)] for _ in range(30 * repeats)], axis=0)
    row("barrier iteration: 60 / 3 consumers", f"{1e3 * large:.2g} ms / {1e3 * small:.2g} ms", large / small, "<= 5")


def shapes(repeats: int) -> None:
    """One run each. Ipopt is stopped at a limit, and its time is then a lower bound."""
    for name, make in SHAPES.items():
        economy = make()
        gc.collect()  # or our solve pays for clearing away the Pyomo model that Ipopt solved last
        mine, began, remark = ours(economy)[0], time.perf_counter(), ""
        try:
            theirs = ours(economy, "ipopt", embedded=True, time_limit=IPOPT_LIMIT)[0]
        except gei.NoEquilibriumFound as failure:
            theirs, remark = time.perf_counter() - began, f" (ipopt: {failure.diagnosis.cause})"
        row(f"{name}: ipopt / auto", f"{theirs:.3g} s / {mine:.3g} s{remark}", theirs / mine, ">= 1")


def again(repeats: int) -> None:
    economy, key, runs = gei.example("demarzo-eaves"), "consumers.A.endowment.today.x", []

    def by_model(model: Any = None) -> Any:
        model = gei.build_model(economy) if model is None else model
        SolverFactory("gei.newton").solve(model)
        gei.read_solution(model)
        return model

    for _ in range(15 * repeats):
        first, eq = ours(economy)
        warm = timed(gei.solve, economy.with_value(key, 20.2), start=eq)[0]
        cold = timed(gei.solve, economy.with_value(key, 20.2))[0]
        built, model = timed(by_model)
        model.consumer["A"].endowment["today", "x"] = 20.2
        runs.append((first, warm, cold, built, timed(by_model, model)[0]))
    first, warm, cold, built, changed = 1e3 * np.median(runs, axis=0)
    row("first solve / after a 1% change, with `start`", f"{first:.3g} ms / {warm:.3g} ms", first / warm, ">= 5")
    row("first solve / the same without `start`", f"{first:.3g} ms / {cold:.3g} ms", first / cold)
    row(
        "Pyomo model: build, solve and read / solve and read again",
        f"{built:.3g} ms / {changed:.3g} ms",
        built / changed,
    )


def startup(repeats: int) -> None:
    commands = {
        "help": ["-m", "gei_pyomo", "--help"],
        "environ": ["-c", "import pyomo.environ"],
        "solve": ["-m", "gei_pyomo", "solve", "demarzo-eaves"],
        "libraries": ["-c", "import casadi, click, numpy, pyomo.core"],
    }
    runs = [
        [timed(subprocess.check_output, [sys.executable, *words])[0] for words in commands.values()]
        for _ in range(5 * repeats)
    ]
    helping, environ, solving, libraries = np.median(runs, axis=0)
    row("`gei --help` / import pyomo.environ", f"{helping:.2g} s / {environ:.2g} s", helping / environ, "<= 1")
    row(
        "`gei solve demarzo-eaves` / import of its libraries",
        f"{solving:.2g} s / {libraries:.2g} s",
        solving / libraries,
        "<= 1.5",
    )


def own(repeats: int) -> None:
    """A user's model of a crowd, against the time that Pyomo takes to build it."""
    build = runpy.run_path(str(ROOT / "examples" / "crowd.py"))["build"]
    gei.solve(build(120))
    seconds: dict[int, list[tuple[float, float]]] = {1000: [], 10_000: []}
    for _ in range(repeats):
        for count, rounds in seconds.items():
            gc.collect()
            forget_compiled()
            building, model = timed(build, count)
            rounds.append((building, timed(gei.solve, model)[0]))
            del model
    (built, small), (_, large) = (map(median, zip(*rounds, strict=True)) for rounds in seconds.values())
    row("own model of 1,000 agents: solve / its build()", f"{small:.3g} s / {built:.3g} s", small / built, "<= 2")
    row("own model of 10,000 / 1,000 agents: solve", f"{large:.3g} s / {small:.3g} s", large / small, "<= 13")


def main() -> None:
    every = (crowd, finance, release, features, scaling, million, barrier, shapes, again, own, startup)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {' '.join(parts)}")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    compileall.compile_dir(Path(gei.__file__).parent, quiet=1)  # as pip has done for the libraries
    gei.solve(economies.crowd(120))  # imports are not part of a solve
    print("| Ratio | Medians | Value | Target | |\n|---|---|---:|---|---|")
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
