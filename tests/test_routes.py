"""Users' own programs and solver objects, stock solvers on our forms, and Pyomo's conventions."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewerFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.contrib.solver.solvers.ipopt import ipopt_command_line_options

import gei_pyomo as gei
from gei_pyomo.interop.nl import iterations_in
from gei_pyomo.interop.programs import find_program
from tests import problems
from tests.conftest import SOLVABLE, assert_matches, close, needs_path, solved

POUNCE = find_program("pounce")
needs_pounce = pytest.mark.skipif(not POUNCE, reason="needs the program pounce")
needs_shell = pytest.mark.skipif(os.name == "nt", reason="the stand-in is a shell script")
EVERY_SOLVER = [
    *("auto", "newton", "barrier", "ipopt", "gei.newton", "gei.barrier", "gei.ipopt"),
    pytest.param("asl:pounce", marks=needs_pounce),
    *(pytest.param(name, marks=needs_path) for name in ("path", "gei.path")),
]


def pounce():
    return pyo.SolverFactory("asl:pounce", executable=POUNCE)


def python(folder, code, **environment):
    (folder / "script.py").write_text(code)
    inherited = {key: value for key, value in os.environ.items() if key != "IDAES_DATA"}
    environment = inherited | {"PYTHONPATH": str(Path(gei.__file__).parents[1])} | environment
    return subprocess.run([sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script first on the search path."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def install(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return install


@pytest.mark.parametrize("name", EVERY_SOLVER)
def test_every_solver_keeps_the_same_promises(name):
    economy = gei.example("demarzo-eaves")
    eq = gei.solve(economy, name)
    assert_matches("demarzo-eaves", eq)
    assert name in eq.solver
    assert eq.iterations > 0
    assert_matches("mathiesen", gei.solve(gei.example("mathiesen"), name, start=solved("mathiesen")))
    with pytest.raises(gei.GeiError, match="nonsense"):
        gei.solve(economy, name, nonsense=1)
    with pytest.raises(gei.NoEquilibriumFound, match="time limit"):
        gei.solve(economy, name, time_limit=1e-9)


@needs_pounce
@pytest.mark.parametrize("form", ["nlp", "least-squares"])
@pytest.mark.parametrize(
    "name", ["brown-demarzo-eaves", "default", "home-production", "retention", "retention-revised"]
)
def test_a_stock_solver_at_its_defaults_solves_an_export(name, form, tmp_path):
    gei.export(gei.example(name), tmp_path / "model.nl", form)
    subprocess.run([POUNCE, tmp_path / "model.nl", "-AMPL"], check=True, capture_output=True)
    eq = gei.read_sol(gei.example(name), tmp_path / "model.sol")
    assert eq.certificate
    assert eq.iterations != 0


@pytest.mark.parametrize("form", ["nlp", "least-squares"])
def test_nearly_dependent_assets_get_their_positions_from_the_transfers(form):
    model = gei.build_model(gei.example("retention"), form)
    pyo.SolverFactory("gei.ipopt").solve(model)
    eq = gei.read_solution(model)
    assert any("linear algebra gave the portfolios" in note for note in eq.notes)
    close(eq.prices, solved("retention").prices, 1e-6)
    held = np.array([[x.value for x in consumer.portfolio.values()] for consumer in model.consumer.values()])
    counts = [consumer.count for consumer in eq.economy.consumers]
    assert (np.abs(counts @ held) < 1e-6 * np.abs(held).sum(axis=0)).all()


def test_a_position_that_no_solver_sees_cannot_be_fixed_in_silence():
    model = gei.build_model(gei.example("retention"), "nlp")
    next(iter(model.consumer[next(iter(model.consumer))].portfolio.values())).fix(0)
    with pytest.raises(gei.InputError, match="transfers in place of positions"):
        gei.read_solution(model)


def test_other_models_keep_their_positions():
    started = gei.build_model(gei.example("retention"), "nlp", start=solved("retention"))
    for model in (started, gei.build_model(gei.example("retention")), gei.build_model(gei.example("default"), "nlp")):
        assert model.component("complete_markets") is None


@pytest.mark.parametrize(
    "name", [name for name in SOLVABLE if name not in ("random-30-consumers", "random-60-consumers")]
)
def test_every_instance_is_exported_and_read_back_in_every_form(name, tmp_path):
    """The `.sol` file holds the start of the export, which is the equilibrium."""
    for form in ("mcp", "nlp", "least-squares", "excess-demand", "reduced"):
        try:
            gei.export(gei.example(name), tmp_path / "model.nl", form, start=solved(name))
        except gei.NotApplicable:
            assert form in ("excess-demand", "reduced")
            continue
        lines = [line.partition("#")[0].split() for line in (tmp_path / "model.nl").read_text().splitlines()]
        columns, rows = map(int, lines[1][:2])
        first = next(i for i, line in enumerate(lines) if line and line[0].startswith("x"))
        start = dict(lines[first + 1 : first + 1 + int(lines[first][0][1:])])
        numbers = [3, 1, 1, 0, rows, 0, columns, columns, *(start.get(str(j), 0) for j in range(columns))]
        (tmp_path / "model.sol").write_text("\n".join(["Mock: done", "", "Options", *map(str, numbers), "objno 0 0\n"]))
        eq = gei.read_sol(gei.example(name), tmp_path / "model.sol")
        assert eq.certificate
        assert eq.iterations is None


def test_a_price_that_stands_in_no_condition_is_exported_with_its_pair(tmp_path):
    people = [gei.Consumer(name, [1, 2, 0], {"weights": [1, weight, 0]}) for name, weight in (("a", 1), ("b", 2))]
    model = gei.build_model(gei.Economy(goods=["x", "y", "z"], consumers=people), normalization="numeraire")
    gei.export(model, tmp_path / "model.nl")
    column = (tmp_path / "model.col").read_text().splitlines().index("price[today,z]")
    assert f"5 1 {column + 1}\t#goods_market[today,z]" in (tmp_path / "model.nl").read_text()


def test_a_model_writes_itself_with_its_scaling_in_a_fresh_process(tmp_path):
    run = python(tmp_path, "import gei_pyomo as gei; gei.build_model(gei.example('mathiesen'), 'nlp').write('m.nl')")
    assert (run.returncode, run.stdout + run.stderr) == (0, "")
    assert "scaling_factor" in (tmp_path / "m.nl").read_text()


@pytest.mark.parametrize("name", ["ipopt", pytest.param("asl:pounce", marks=needs_pounce)])
def test_a_solver_that_cannot_read_complementarity_says_which_form_to_use(name, program):
    program("ipopt", "exit 0")
    with pytest.raises(gei.NotApplicable, match="form 'nlp'"):
        gei.solve(gei.example("mathiesen"), name, form="mcp")


@needs_shell
@needs_pounce
def test_an_ipopt_before_3_14_gets_most_options_in_a_file(program):
    known = "|".join(f"{keyword}=*" for keyword in ipopt_command_line_options)
    refusal = f'for word in "$@"; do case "$word" in {known}) ;; *=*) exit 1;; esac; done'
    program("ipopt", f'[ "$1" = -v ] && echo "Ipopt 3.13.2" && exit\n{refusal}\nexec {POUNCE} "$@"')
    eq = gei.solve(gei.example("mathiesen"), "ipopt")
    assert "executable" in eq.solver
    assert_matches("mathiesen", eq)
    loose = dict.fromkeys(("tol", "constr_viol_tol", "compl_inf_tol", "dual_inf_tol"), 1e20)
    with pytest.raises(gei.NoEquilibriumFound, match="Acceptable"):
        gei.solve(gei.example("hansen"), "ipopt", acceptable_iter=1, **{f"acceptable_{k}": v for k, v in loose.items()})


@needs_shell
def test_a_program_that_cannot_start_is_not_ready(program, cli, monkeypatch):
    monkeypatch.delenv("PATH_LIBRARY", raising=False)
    for name in ("ipopt", "pathampl"):
        program(name, "echo 'no libgfortran' >&2; exit 127")
    listing = cli("solvers").stdout
    assert ["path", "missing"] in [line.split()[:2] for line in listing.splitlines()]
    assert listing.count("libgfortran") == 2
    eq = gei.solve(gei.example("mathiesen"), "ipopt")
    assert eq.solver == "ipopt (embedded)"
    assert "cannot start: no libgfortran" in " ".join(eq.notes)


@pytest.mark.parametrize("name", ["gei.ipopt", pytest.param("asl:pounce", marks=needs_pounce)])
def test_options_on_a_solver_object_are_kept(name):
    solver = pounce() if name == "asl:pounce" else pyo.SolverFactory(name)
    solver.options["max_iter"] = 1
    with pytest.raises(gei.NoEquilibriumFound):
        gei.solve(gei.example("demarzo-eaves"), solver)
    assert gei.solve(gei.example("demarzo-eaves"), solver, max_iter=200).certificate
    assert solver.options["max_iter"] == 1


@pytest.mark.parametrize("name", ["ipopt", "gei.ipopt", pytest.param("asl:pounce", marks=needs_pounce)])
def test_an_options_file_in_the_working_folder_is_honoured(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("# too few\nmax_iter 1\ntol 1d-11\n")
    with pytest.raises(gei.NoEquilibriumFound):
        gei.solve(gei.example("demarzo-eaves"), name)
    eq = gei.solve(gei.example("demarzo-eaves"), name, max_iter=200)
    assert name == "gei.ipopt" or "ipopt.opt: max_iter, tol" in " ".join(eq.notes)


def test_iteration_counts_are_told_or_absent():
    assert iterations_in("Major Iterations. . . . 7\nMinor Iterations. . . . 12") == 7
    assert iterations_in("Ipopt 3.13.2: Optimal Solution Found") is None

    class Silent:
        def solve(self, model, **_):
            pyo.SolverFactory("gei.ipopt").solve(model)

    assert gei.solve(gei.example("mathiesen"), Silent()).to_dict()["iterations"] is None


def test_a_solver_that_cannot_take_a_consumers_problem_is_blamed():
    economy = gei.example("kehoe-exchange")
    with pytest.raises(gei.NotApplicable, match=r"gei\.newton cannot take"):
        gei.demand(economy, [1, 2], solver="gei.newton")
    with pytest.raises(gei.NotApplicable, match=r"gei\.newton cannot take"):
        gei.solve(economy, "walrasian", subsolver="gei.newton")
    hasty = pyo.SolverFactory("gei.ipopt", options={"max_iter": 0})
    with pytest.raises(gei.SolverUnavailable, match="there is a demand"):
        gei.demand(economy, [1, 2], solver=hasty)
    with pytest.raises(gei.GeiError, match="No demand"):
        gei.demand(economy, [1, 0], solver=hasty)


def test_a_sweep_with_no_main_guard_names_that_cause(tmp_path):
    code = (
        "import multiprocessing, gei_pyomo as gei; multiprocessing.set_start_method('spawn', force=True)\n"
        "gei.sweep(gei.example('demarzo-eaves'), {'consumers.A.endowment.today.x': [20, 21]}, jobs=2)"
    )
    assert '__name__ == "__main__"' in python(tmp_path, code).stderr.splitlines()[-1]


def test_diagnose_changes_no_environment_and_needs_no_home(tmp_path):
    (tmp_path / "home").touch()
    code = (
        "import os, gei_pyomo as gei; economy = gei.example('mathiesen'); gei.diagnose; before = dict(os.environ)\n"
        "print(gei.diagnose(economy).degrees_of_freedom, before == dict(os.environ))"
    )
    assert python(tmp_path, code, HOME=str(tmp_path / "home")).stdout == "0 True\n"


def test_multipliers_are_those_of_the_last_solve():
    """At the bounds 3, 2 and -1, the slopes of the squares are 6, 4 and -2."""
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("gei.ipopt")
    m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(2, None)), pyo.Var(bounds=(None, -1))
    m.dual, m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    m.floor, m.cost = pyo.Constraint(expr=m.x >= 3), pyo.Objective(expr=m.x**2 + m.y**2 + m.z**2)
    solver.solve(m)
    close([m.dual[m.floor], m.ipopt_zL_out[m.y], m.ipopt_zU_out[m.z]], [6, 4, -2], 1e-6)
    m.floor.deactivate()
    m.cost.deactivate()
    m.total = pyo.Constraint(expr=m.x + m.y == 9)
    solver.solve(m)
    assert dict(m.dual.items()) == {m.total: 0}
    assert (m.ipopt_zL_out[m.y], len(m.ipopt_zU_out)) == (0, 0)


def test_no_plugin_leaves_a_stale_dual_and_each_writes_a_logfile(solver, tmp_path, capfd):
    m = problems.billups(3).model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.pairs[0]] = 99
    solver.solve(m, logfile=tmp_path / "run.log")
    assert not len(m.dual)
    assert (tmp_path / "run.log").read_text().count("\n") > 3
    assert not capfd.readouterr().out


def test_the_newer_factory(solver):
    newer, problem = NewerFactory(solver.name), problems.billups(3)
    assert newer.available()
    model = problem.model()
    results = newer.solve(model, load_solutions=False)
    assert model.x[0].value == 3
    results.solution_loader.load_vars()
    assert problem.is_answered(model)
    with pytest.raises(NoOptimalSolutionError):
        newer.solve(problems.UNSOLVABLE["shortage"].model(), solver_options={"max_iterations": 5})


def test_expr_if_with_any_relation(solver):
    m = pyo.ConcreteModel()
    m.crra, m.c = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=1, bounds=(0.01, None))
    other = pyo.Expr_if(pyo.inequality(1, m.crra, 2), 1 - 1 / m.c, m.c)
    m.target = pyo.Constraint(expr=pyo.Expr_if(m.crra == 1, pyo.log(m.c), other) == 0.75)
    for m.crra, right in ((1, np.exp(0.75)), (2, 4), (3, 0.75)):
        solver.solve(m)
        close(m.c.value, right, 1e-7)


def test_the_command_pyomo_solve(tmp_path):
    """The entry points are installed beside the script, as pip would install them."""
    declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["entry-points"]
    (info := tmp_path / "points-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: points\nVersion: 1\n")
    lines = (f"{name} = {target}\n" for name, target in declared["pyomo.command"].items())
    (info / "entry_points.txt").write_text("[pyomo.command]\n" + "".join(lines))
    (tmp_path / "root.py").write_text(
        "from pyomo.environ import *\nmodel = ConcreteModel()\nmodel.x = Var(initialize=1)\n"
        "model.row = Constraint(expr=model.x**3 == 8)"
    )
    words = "solve root.py --solver gei.newton --results-format json --solver-options max_iterations=50"
    run = python(tmp_path, f"from pyomo.scripting.pyomo_main import main; main({words.split()})")
    assert (tmp_path / "results.json").exists(), run.stdout + run.stderr
    close(json.loads((tmp_path / "results.json").read_text())["Solution"][-1]["Variable"]["x"]["Value"], 2)
