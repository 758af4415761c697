"""Our iteration counts beside the papers': `make papers`."""

from __future__ import annotations

import argparse
from contextlib import suppress
from statistics import median
from typing import Any

from pyomo.environ import SolverFactory

import gei_pyomo as gei

# Esteban-Bravo's counts. Examples 2 to 7 of 2004a use the excess-demand form.
PUBLISHED = [
    ("2004a Ex. 2", "kehoe-exchange", 13),
    ("2004a Ex. 3", "kehoe-production", 24),
    ("2004a Ex. 4", "mathiesen", 16),
    ("2004a Ex. 5", "scarf-exchange", 30),
    ("2004a Ex. 6", "scarf-production", 24),
    ("2004a Ex. 7", "hansen", 28),
    ("2004a Ex. 8", "kehoe-exchange", 7),
    ("2004a Ex. 9", "one-firm", 6),
    ("2004a Ex. 10", "two-consumers-two-firms", 9),
    ("2004a Ex. 11", "two-firms", 7),
    ("2004a Ex. 12", "firm-objectives", 7),
    ("2004a Ex. 13", "three-firms", 8),
    ("2004a Ex. 14", "externalities", 17),
    ("2004a Ex. 15", "electricity", 360),
    ("2004b Ex. 2", "demarzo-eaves", 20),
    ("2004b Table 2", "random-3-consumers", 22),
    ("2004b Table 2", "random-15-consumers", 26),
    ("2004b Table 2", "random-30-consumers", 29),
    ("2004b Table 2", "random-60-consumers", 32),
    ("2004b Ex. 5", "hart-short-limits", 41),
]


def _iterations(economy: gei.Economy, **options: Any) -> str:
    with suppress(gei.NoEquilibriumFound):
        return str(gei.solve(economy, "barrier", **options).iterations)
    return "fails"


def barrier() -> None:
    print(
        "| Example | Instance | Paper | Our start | Start of 2004b | Excess-demand form "
        "|\n|---|---|---:|---:|---:|---:|"
    )
    for position, (example, name, published) in enumerate(PUBLISHED):
        economy, reduced = gei.example(name), ""
        if position < 6:
            model = gei.build_model(economy, "excess-demand", normalization="basket")
            SolverFactory("gei.barrier").solve(model)
            reduced = str(gei.read_solution(model).iterations)
        from_ones = _iterations(economy, start="paper") if economy.states else ""
        print(f"| {example} | {name} | {published} | {_iterations(economy)} | {from_ones} | {reduced} |", flush=True)


def _outer_loop(economy: gei.Economy, **options: Any) -> tuple[bool, float, float]:
    try:
        solved, history = True, gei.solve(economy, "walrasian", random_start=True, **options).history
    except gei.NoEquilibriumFound as failure:
        solved, history = False, failure.history
    return solved, history["consumer_solves"].max(), history["imbalance"].dropna().iloc[-1]


def walrasian() -> None:
    print(
        "\n| Instance | Phase II | Solved | Consumer solves | Imbalance, with no refinement or restart "
        "|\n|---|---|---:|---:|---:|"
    )
    for phase2 in ("gradient", "bobyqa"):
        for name in ("brown-demarzo-eaves", "schmedders"):
            economy = gei.example(name)
            plain = [_outer_loop(economy, seed=seed, phase2=phase2, refine=False, restarts=0) for seed in range(10)]
            if phase2 == "gradient":
                whole = [_outer_loop(economy, seed=seed) for seed in range(10)]
                cells = f"{sum(run[0] for run in whole)} of 10 | {median(run[1] for run in whole):,.0f} |"
            else:
                cells = f"| {median(run[1] for run in plain):,.0f} |"
            print(f"| {name} | {phase2} | {cells} {median(run[2] for run in plain):.1e} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["barrier", "walrasian"])
    chosen = parser.parse_args().part
    for part in (barrier, walrasian):
        if chosen in (None, part.__name__):
            part()


if __name__ == "__main__":
    main()
