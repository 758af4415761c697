"""Models from `build_model`: their forms, and what is certified after a user edits one."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity

import gei_pyomo as gei
from tests.conftest import assert_matches, close, solved


def run(model, solver="gei.newton"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return gei.read_solution(model)


@pytest.mark.parametrize("name", ["demarzo-eaves", "home-production", "mathiesen", "externalities", "lucas-tree"])
@pytest.mark.parametrize(
    ("form", "solver"),
    [("mcp", "gei.newton"), ("mcp", "gei.barrier"), ("nlp", "gei.ipopt"), ("least-squares", "gei.ipopt")],
)
def test_each_form_is_usable_as_built(name, form, solver):
    eq = run(gei.build_model(gei.example(name), form), solver)
    assert eq.solver == solver
    assert_matches(name, eq)


@pytest.mark.parametrize("name", ["scarf-exchange", "scarf-production", "mathiesen", "hansen"])
def test_the_excess_demand_form_has_no_consumption(name):
    model = gei.build_model(gei.example(name), "excess-demand")
    assert not [v for v in model.component_objects(pyo.Var) if v.local_name == "consumption"]
    assert_matches(name, run(model, "gei.barrier"))


def test_the_excess_demand_form_needs_one_date():
    with pytest.raises(gei.NotApplicable):
        gei.build_model(gei.example("demarzo-eaves"), "excess-demand")


def test_the_mcp_is_square_and_named():
    model = gei.build_model(gei.example("hart-short-limits"))
    assert len(list(model.component_data_objects(Complementarity))) == len(list(model.component_data_objects(pyo.Var)))
    names = {c.local_name for c in model.component_objects(Complementarity)}
    assert names >= {"consumption_foc", "budget", "no_arbitrage", "goods_market", "asset_market"}


def test_an_unsolved_model_has_no_solution_to_read():
    with pytest.raises(gei.NoEquilibriumFound):
        gei.read_solution(gei.build_model(gei.example("demarzo-eaves")))


def test_a_changed_parameter_makes_a_new_economy():
    economy = gei.example("demarzo-eaves")
    model = gei.build_model(economy)
    run(model)
    model.consumer["A"].endowment["today", "x"] = 22
    with pytest.raises(gei.NoEquilibriumFound, match="Solve the model after each change"):
        gei.read_solution(model)
    eq = run(model)
    assert eq.economy == economy.with_value("consumers.A.endowment.today.x", 22)
    close(eq.portfolios, gei.solve(eq.economy).portfolios)
    assert (eq.certificate.covers, bool(gei.check(economy, eq))) == ("economy", False)


def test_an_added_equation_that_leaves_the_equilibrium_alone():
    model = gei.build_model(gei.example("demarzo-eaves"))
    model.rate = pyo.Var()
    model.defined = pyo.Constraint(expr=(1 + model.rate) * model.asset_price["today", "bond"] == 1)
    eq = run(model)
    close(model.rate.value, solved("demarzo-eaves").interest_rates)
    assert eq.certificate.covers == "economy"
    assert "model_conditions" in eq.certificate.errors


def test_a_price_control_is_certified_only_as_an_edited_model():
    economy = gei.example("demarzo-eaves")
    model = gei.build_model(economy)
    model.asset_price["today", "bond"].fix(0.92)
    eq = run(model)
    assert (eq.certificate.covers, eq.to_dict()["status"]) == ("edited model", "edited_model")
    assert "not an equilibrium of the economy" in " ".join(eq.notes)
    assert not gei.check(economy, eq)


def test_a_plugin_does_not_call_runaway_portfolios_optimal():
    for form, solver in (("mcp", "gei.newton"), ("mcp", "gei.barrier"), ("nlp", "gei.ipopt")):
        assert not pyo.check_optimal_termination(
            pyo.SolverFactory(solver).solve(gei.build_model(gei.example("hart"), form))
        )
