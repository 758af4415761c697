"""The robustness benchmark: `make robustness`. Each solver's successes and times, family by family."""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import gei_pyomo as gei
from benchmarks.families import FAMILIES, draw


def load(folder: Path | None, draws: int, seed: int) -> dict[str, list[gei.Economy]]:
    """Files are grouped by the part of their name before the last dash."""
    if folder is None:
        return {family: [draw(family, seed + i) for i in range(draws)] for family in FAMILIES}
    groups = defaultdict(list)
    for path in sorted(p for p in folder.iterdir() if p.suffix in (".json", ".toml")):
        groups[path.stem.rpartition("-")[0] or path.stem].append(gei.load(path))
    return groups


def attempt(economy: gei.Economy, solver: str, limit: float) -> tuple[bool, float] | None:
    """None where the solver does not apply, or is not licensed."""
    began = time.perf_counter()
    try:
        solved = bool(gei.solve(economy, solver, time_limit=limit))
    except gei.NoEquilibriumFound:
        solved = False
    except (gei.NotApplicable, gei.SolverUnavailable):
        return None
    return solved, time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="solve the economy files here, instead of random draws")
    parser.add_argument("--draws", type=int, default=25, help="per family")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--solvers", nargs="+", default=["auto", "newton", "barrier", "ipopt", "path", "homotopy"])
    parser.add_argument("--time-limit", type=float, default=20, help="per economy")
    arguments = parser.parse_args()
    groups = load(arguments.folder, arguments.draws, arguments.seed)
    print(f"| Solver | {' | '.join(groups)} | All | Median | Slowest |\n|---|{'---:|' * (len(groups) + 3)}")
    for solver in arguments.solvers:
        attempt(gei.example("mathiesen"), solver, arguments.time_limit)  # loads the main libraries
        results = [
            [r for economy in group if (r := attempt(economy, solver, arguments.time_limit))]
            for group in groups.values()
        ]
        every = [result for group in results for result in group]
        cells = [f"{sum(solved for solved, _ in group)}/{len(group)}" if group else "-" for group in (*results, every)]
        seconds = [seconds for _, seconds in every]
        times = [f"{figure(seconds):.2g} s" if seconds else "-" for figure in (median, max)]
        print(f"| `{solver}` | {' | '.join(cells + times)} |", flush=True)


if __name__ == "__main__":
    main()
