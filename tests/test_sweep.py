"""Sweeps: in one process, in several, on a cluster, and killed partway."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gei_pyomo as gei
from gei_pyomo.studies import points as module
from tests.conftest import close

KEY = "consumers.farmer.discount"
ECONOMY = gei.example("home-production")
GRID = {KEY: np.linspace(0.8, 1, 40)}


@pytest.fixture(scope="module")
def serial():
    return gei.sweep(ECONOMY, GRID)


def test_each_row_is_that_points_equilibrium(serial):
    for i in (0, 13, 39):
        eq = gei.solve(ECONOMY.with_value(KEY, serial[KEY][i]))
        close(serial["asset_prices[today,bond]"][i], eq.asset_prices["bond"])
        close(serial["utilities[farmer]"][i], eq.utilities["farmer"])
    assert serial["iterations"][1] < serial["iterations"][0]
    close(gei.plot_sweep(serial, "utilities[farmer]").axes[0].lines[0].get_ydata(), serial["utilities[farmer]"])


def test_a_grid_has_every_combination(cli):
    vary = ["--vary", f"{KEY}=0.9:1:3", "--vary", "probabilities.wet=0.2,0.4"]
    assert cli("sweep", "home-production", *vary, "--out", "grid.csv", "--plot", "grid.png").exit_code == 0
    close(pd.read_csv("grid.csv")[[KEY, "probabilities.wet"]], [[d, p] for d in (0.9, 0.95, 1) for p in (0.2, 0.4)])
    assert sorted(path.name for path in Path().iterdir()) == ["grid.csv", "grid.png"]


def test_a_failed_point_is_a_row_with_its_diagnosis():
    table = gei.sweep([gei.example("hart"), gei.example("hart-short-limits")])
    assert table[["status", "cause"]].to_numpy().tolist() == [["not_found", "rank_drop"], ["equilibrium", ""]]
    assert table.filter(like="prices[").iloc[0].isna().all()
    assert list(gei.sweep(ECONOMY, {KEY: [-1, 1]})["status"]) == ["invalid", "equilibrium"]


def test_local_processes_give_the_same_table(serial):
    pd.testing.assert_frame_equal(gei.sweep(ECONOMY, GRID, jobs=2), serial, rtol=1e-10)


def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(serial):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        pd.testing.assert_frame_equal(gei.sweep(ECONOMY, GRID, scheduler=cluster.scheduler_address), serial, rtol=1e-10)
        victim, inner, submitted = min(client.run(os.getpid).values()), client.get_executor(pure=False), []

        class Killing(Executor):
            def submit(self, *arguments):
                submitted.append(inner.submit(*arguments))
                if len(submitted) == 15:
                    os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
                return submitted[-1]

        pd.testing.assert_frame_equal(gei.sweep(ECONOMY, GRID, executor=Killing()), serial, rtol=1e-10)
        assert victim not in client.run(os.getpid).values()


def test_a_killed_sweep_resumes_and_loses_no_row(cli, monkeypatch):
    words = ["sweep", "home-production", "--vary", f"{KEY}=0.8:1:160", "--out"]
    journal, deadline = Path("table.csv.partial"), time.monotonic() + 120
    with subprocess.Popen([sys.executable, "-m", "gei_pyomo", *words, "table.csv"]) as process:
        while not (journal.exists() and journal.read_bytes().count(b"\n") > 12) and time.monotonic() < deadline:
            time.sleep(0.002)
        process.kill()
    finished = [json.loads(line)[0] for line in journal.read_text().split("\n")[1:-1]]
    assert 12 <= len(finished) < 160
    with journal.open("a") as stream:
        stream.write('[159, {"row": {"cut sh')
    assert "unfinished sweep" in cli(*words[:3], f"{KEY}=1,2", "--out", "table.csv").stderr

    calls, solve = [], module.solve
    monkeypatch.setattr(module, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    assert cli(*words, "table.csv").exit_code == 0
    assert len(calls) == 160 - len(finished)
    cli(*words, "whole.csv")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), pd.read_csv("whole.csv"), rtol=1e-10)
    assert not journal.exists()


def test_a_wrong_key_is_refused_before_any_work(cli):
    run = cli("sweep", "home-production", "--vary", "consumers.farmer.discuont=0:1:3", "--out", "table.csv")
    assert run.exit_code == 2
    assert "Did you mean 'discount'?" in run.stderr
    assert not list(Path().iterdir())
