"""Ordinary corners, each against a value worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

import gei_pyomo as gei
from benchmarks.families import draw
from gei_pyomo import CES, Activity, Asset, CobbDouglas, Consumer, Economy, Firm, Leontief, Linear
from tests.conftest import close


def solve(*consumers, goods=2, **rest):
    people = [Consumer(f"c{h}", *c[:2], **(c[2] if len(c) > 2 else {})) for h, c in enumerate(consumers)]
    return gei.solve(Economy(goods=goods, consumers=people, **rest))


@pytest.mark.parametrize("elasticity", [1, 1 + 1e-12, 1 - 1e-9, 1 + 1e-6, 1 - 9e-5, 1 + 2e-4, 0.05, 20])
def test_ces_at_and_next_to_one(elasticity):
    # Demand is proportional to weight / price^elasticity, and must equal the endowment.
    eq = solve(([1, 2], CES([1, 3], elasticity)))
    close(eq.prices, [1, 1.5 ** (1 / elasticity)], 1e-9)


def test_ces_utility_is_continuous_next_to_one():
    a, x = np.array([0.25, 0.75]), np.array([1, 2])
    close(solve((x, CES(a, 1 + 1e-10))).utilities, a @ np.log(x / a))
    close(solve((x, CES(a, 1))).utilities, a @ np.log(x))


def test_leontief():
    # At prices (1, 2) the first can afford 3 / 3 bundles, and the second spends 2 on each good.
    eq = solve(([3, 0], Leontief([1, 1])), ([0, 2], CobbDouglas()))
    close(eq.prices, [1, 2])
    close(eq.consumption, [[1, 1], [2, 1]])


def test_linear_at_a_corner():
    eq = solve(([1, 1], Linear([1, 2])), ([2, 1], Linear([3, 1])))
    close(eq.prices, [1, 1])
    close(eq.consumption, [[0, 2], [3, 0]])


def test_identical_linear_tastes_give_one_answer_from_every_solver():
    economy = Economy(goods=2, consumers=[Consumer("a", [1, 2], Linear([1, 2])), Consumer("b", [3, 1], Linear([1, 2]))])
    for solver in ("auto", "ipopt", "barrier"):
        eq = gei.solve(economy, solver)
        close(eq.prices, [1, 2])
        close(eq.consumption, [[2, 1.5], [2, 1.5]], 1e-6)


def test_zero_endowments_of_some_goods():
    eq = solve(([1, 0], CobbDouglas([1, 3])), ([0, 1], CobbDouglas()))
    close(eq.prices, [1, 1.5])


@pytest.mark.parametrize(
    "utility", [CobbDouglas(), CobbDouglas(cara=1), Leontief(), Linear(), "log(good1) + log(good2)"]
)
@pytest.mark.parametrize("rest", [{}, {"states": 2, "assets": [Asset("bond", [1, 0])]}])
def test_a_consumer_with_nothing(utility, rest):
    eq = solve((0, utility), ([1, 2], CobbDouglas([2, 1])), **rest)
    close(eq.prices.iloc[0], [1, 0.25])
    assert not eq.consumption.loc["c0"].to_numpy().any()
    assert gei.check(eq.economy, eq.to_dict())


def test_a_consumer_with_nothing_today_borrows():
    # With log utility each spends half of lifetime wealth at each date, so the bond costs 2 / 4.
    eq = solve(([0, 4], {}), ([2, 0], {}), goods=1, states=1, assets=[Asset("bond", 1)])
    close(eq.asset_prices, 0.5)
    close(eq.consumption, [1, 2, 1, 2])


def test_a_numeraire_that_turns_out_free():
    eq = solve(([3, 1], Leontief()), ([3, 2], Leontief()))
    close(eq.prices, [0, 1])
    close(eq.consumption, [[1, 1], [2, 2]])
    assert "numeraire" in eq.notes[0]


def test_owning_only_a_free_good():
    close(solve(([3, 0], Leontief()), ([0, 2], Leontief())).consumption, [[0, 0], [2, 2]])


def test_redundant_assets_get_the_portfolios_of_least_norm():
    people = (([1, 2, 1, 3], {"crra": 3}), ([2, 1, 1, 1], {}))
    payoffs = np.array([[1, 1, 1], [1, 2, 3], [2, 3, 4], [0, 0, 0]])
    two, four = (
        solve(*people, goods=1, states=3, assets=[Asset(f"a{j}", p) for j, p in enumerate(payoffs[:n])]) for n in (2, 4)
    )
    bond, stock = two.asset_prices.iloc[0]
    close(four.asset_prices, [bond, stock, bond + stock, 0])
    close(four.portfolios, two.portfolios.to_numpy() @ payoffs[:2] @ np.linalg.pinv(payoffs))
    assert "Redundant" in four.notes[0]


def test_assets_that_are_redundant_only_in_equilibrium():
    people = (([[1, 1], [2, 2], [1, 1], [3, 3]], {"crra": 3}), (1, {}))
    one = solve(*people, states=3, assets=[Asset("x", [1, 0])])
    both = solve(*people, states=3, assets=[Asset("x", [1, 0]), Asset("y", [0, 1])])
    close(both.portfolios, np.tile(one.portfolios / 2, 2))


@pytest.mark.parametrize("solver", ["auto", "newton", "homotopy"])
def test_an_asset_with_a_negative_price(solver):
    # Complete markets and log utility: state prices are probability times 2 over the state's total.
    consumers = [Consumer("a", [1, 2, 1], {}), Consumer("b", [1, 1, 3], {})]
    eq = gei.solve(
        Economy(goods=1, states=2, consumers=consumers, assets=[Asset("swap", [-2, 1]), Asset("bond", 1)]), solver
    )
    close(eq.asset_prices, [-2 / 3 + 1 / 4, 1 / 3 + 1 / 4])
    close(eq.interest_rates, 12 / 7 - 1)
    assert eq.returns["swap"].isna().all()


def test_states_but_no_assets():
    close(solve(([[1, 1], [2, 1], [1, 4]], {}), states=2).prices, [[1, 1], [1, 2], [1, 0.25]])


def test_retention_as_a_full_matrix():
    # A unit of the first good kept becomes 2 of the second: 1 / (4 - k) = 2 / (1 + 2 k), so k = 7 / 4.
    eq = solve(([[4, 1], [1, 1]], {}, {"retention": [[[0, 0], [2, 0]]]}), states=1)
    close(eq.retained, [[1.75, 0], [0, 0]])
    close(eq.consumption, [[2.25, 1], [1, 4.5]])


def test_home_production():
    eq = solve(
        ([4, 1], {}, {"activities": [Activity("sow", [-1, 2]), Activity("waste", [-1, 0.1])]}), goods=1, states=1
    )
    close(eq.home_production, [1.75, 0])


def test_consumption_stops_at_zero():
    eq = solve((5, {"crra": 0}, {"discount": 0.9}), ([1, 2], {"crra": 0}), goods=1, states=1, assets=[Asset("bond", 1)])
    close(eq.asset_prices, 0.9)
    close(eq.consumption.loc["c1"], [0, 2 + 1 / 0.9])


def test_a_lucas_tree_is_priced_at_discounted_dividends():
    # With log utility and only the tree's fruit, price over dividend is the sum of the discount factors.
    eq = solve(
        ([1, 0, 0, 0, 0, 0], {}, {"discount": 0.9, "holdings": {"tree": 1}}),
        goods=1,
        states=["u", "d", "uu", "ud", "du"],
        parents=["today", "today", "u", "u", "d"],
        assets=[Asset("tree", [2, 0.5, 3, 1, 4])],
    )
    close(eq.asset_prices, [0.9 + 0.81, 2 * 0.9, 0.5 * 0.9])


def test_constant_returns_with_an_idle_rival():
    firms = [
        Firm(name, outputs="y", inputs=["k", "l"], constraints=f"y <= {a} * k^0.5 * l^0.5")
        for name, a in (("good", 1), ("bad", 0.5))
    ]
    eq = solve(([0, 1, 4], CobbDouglas([1, 0, 0])), goods=["y", "k", "l"], firms=firms)
    close(eq.prices, [1, 1, 0.25])
    close(eq.netputs, [[2, -1, -4], [0, 0, 0]])


def test_a_rent_goes_to_the_owner():
    firm = Firm("mill", activity=[2, -1], constraints="y <= 1", owners={"c1": 1})
    eq = solve(([0, 3], {}), (0, {}), goods=["y", "l"], firms=[firm])
    close(eq.prices, [1, 0.4])
    close(eq.consumption.loc["c1"], [0.4, 1])


@pytest.mark.parametrize(
    ("penalty", "utility"),
    [(0.5, -0.767528), (1.1, -0.634092), (1.2, -0.588825), (2, -0.664007), (8, -0.767528), (50, -0.767528)],
)
def test_default_is_refined(penalty, utility):
    close(
        gei.solve(gei.example("default").with_value("assets.pool.default_penalty", penalty)).utilities,
        [utility] * 3,
        1e-6,
    )


def test_a_quasi_concave_formula_is_certified():
    close(solve(([1, 2], "x * y"), goods=["x", "y"]).prices, [1, 0.5])


@pytest.mark.parametrize(
    ("cause", "consumers", "rest"),
    [
        ("not_concave", [([1, 1], "x^2 + y^2")], {}),
        ("not_concave", [([1, 1], "log(x) + log(y) + 3 * exp(-50 * (x - 1.7)^2)")], {}),
        ("not_concave", [([1, 1], "(x * y)^2")] * 2, {"states": 2, "assets": [Asset("up", [[1, 0], [0, 0]])]}),
        ("not_concave", [([1, 3], {})], {"firms": [Firm("f", outputs="x", inputs="y", constraints="x <= y^2")]}),
        ("missing_good", [([1, 0], {})], {}),
        ("free_lunch", [([1, 3], {})], {"firms": [Firm("f", activity=[2, -1]), Firm("g", activity=[-1, 1])]}),
        ("satiation", [(10, {"bliss": 2}), (1, {})], {}),
    ],
)
def test_failures_name_their_cause(cause, consumers, rest):
    people = [Consumer(f"c{h}", *c) for h, c in enumerate(consumers)]
    with pytest.raises(gei.NoEquilibriumFound) as failure:
        gei.solve(Economy(goods=["x", "y"], consumers=people, **rest), restarts=1)
    assert failure.value.diagnosis.cause == cause


def test_combinations_without_a_model_say_what_to_use():
    with pytest.raises(gei.NotApplicable, match="activities"):
        solve((1, {}), states=2, firms=[Firm("f", activity=[1, -1])])
    with pytest.raises(gei.NotApplicable, match="short_limit"):
        solve((1, {}), states=["a", "b"], parents=["today", "a"], assets=[Asset("pool", 1, default_penalty=1)])


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_harsh_penalty_gives_the_equilibrium_without_default(seed):
    economy = draw("default", seed)
    harsh, plain = (
        gei.solve(economy.replace(assets=[replace(asset, default_penalty=penalty) for asset in economy.assets]))
        for penalty in (1e4, None)
    )
    close(harsh.consumption, plain.consumption)
    close(harsh.delivery_rates, np.ones(harsh.delivery_rates.shape))


@pytest.mark.parametrize("solver", ["auto", "barrier", "ipopt"])
def test_with_no_borrowing_the_keenest_saver_prices_the_bond(solver):
    consumers = [Consumer("saver", [4, 2, 1], {}), Consumer("spender", [1, 2, 4], {})]
    economy = Economy(goods=1, states=2, consumers=consumers, assets=[Asset("bond", 1, short_limit=0)])
    close(gei.solve(economy, solver).asset_prices, (4 / 2 + 4 / 1) / 2)


def test_a_closed_asset_on_a_tree_is_priced_at_the_limit():
    economy = gei.example("lucas-tree")
    closed, nearly = (
        gei.solve(economy.replace(assets=[*economy.assets, Asset("consol", 1, short_limit=limit)]))
        for limit in (0, 1e-7)
    )
    close(closed.asset_prices, nearly.asset_prices, 1e-5)


def test_default_among_very_unlike_consumers():
    endowments = [[9, 9, 3, 1, 6, 1], [5, 7, 1, 6, 6, 7], [9, 1, 9, 9, 9, 1], [8, 5, 9, 9, 7, 1]]
    consumers = [
        Consumer(f"h{h}", endowments[h], {"crra": crra}, discount=0.95) for h, crra in enumerate((0.5, 5, 5, 1))
    ]
    economy = Economy(goods=1, states=5, consumers=consumers, assets=[Asset("pool", 1, default_penalty=0.5)])
    # In the last state the penalty is below both sellers' marginal utility, so nothing is delivered.
    close(gei.solve(economy).delivery_rates.iloc[[0, -1]], [1, 0])


def test_cara_does_not_matter_with_one_date():
    economy = gei.example("scarf-exchange")
    flat = [replace(c, utility=replace(c.utility, crra=None, cara=3)) for c in economy.consumers]
    close(gei.solve(economy.replace(consumers=flat), "newton").prices, gei.solve(economy).prices)
