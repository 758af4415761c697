"""Esteban-Bravo's barrier method on the fast path."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from gei_pyomo.algorithms.barrier import BarrierOptions, barrier
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.paper import least_squares_weights, paper_start, without_corners
from gei_pyomo.results.equilibrium import Equilibrium
from gei_pyomo.solvers.options import typed
from gei_pyomo.solvers.search import Search
from gei_pyomo.systems.grouped import GroupedSystem


def run(search: Search, given: Mapping[str, Any]) -> Equilibrium | None:
    """The paper's system rules out corners in consumption. If it fails, a second run allows them."""
    options, as_paper = typed(BarrierOptions, given, "barrier"), search.paper_start
    general = GroupedSystem(Layout(search.data, Guess(search.data), numeraire=True)) if as_paper else search.system
    general.row_scale = general.row_scale / least_squares_weights(general.layout)
    system = copy(general)
    system.interior = without_corners(system.layout)
    stages = {"barrier": system}
    if as_paper:
        system.scale = system.row_scale = np.ones(system.layout.size)
    elif not np.array_equal(system.interior, general.interior):
        stages["barrier, allowing corners"] = general
    start = paper_start(system.layout) if as_paper else search.first_point(general)
    search.watch(system.layout)
    for stage, posed in stages.items():
        search.begin(stage)
        if found := search.offer_run(general, barrier(posed, start, search.monitor, 10 * search.accuracy, options, as_paper)):
            return found
    return None
