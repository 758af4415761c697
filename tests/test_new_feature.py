"""A feature that the package has never seen is solved and certified, and no shortcut ignores it."""

import pytest
from pyomo.environ import SolverFactory

import gei_pyomo as gei
from benchmarks import economies
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.members import Asset
from gei_pyomo.model.feature import Feature
from tests.conftest import close


class CustodyFee(Feature):
    """Holding an asset, long or short, uses up goods in proportion to the square of the position."""

    name = "custody fees"
    custody_fee = Key(Asset, at_least=0)

    def consumer(self, c):
        for asset in c.assets:
            c.uses(0, c[self.custody_fee, asset] * c.position(asset) ** 2)


def lending(fee):
    people = [gei.Consumer("borrower", [1, 3], {"crra": 1}), gei.Consumer("lender", [3, 1], {"crra": 1})]
    return gei.Economy(goods=1, states=1, consumers=people, assets=[gei.Asset("bond", 1, custody_fee=fee)])


@pytest.mark.parametrize("solver", ["auto", "newton", "barrier", "ipopt"])
def test_the_fee_enters_both_margins(solver):
    eq = gei.solve(lending(0.2), solver)
    price, lent = eq.asset_prices.iloc[0, 0], eq.portfolios.iloc[1, 0]
    close(price + 0.4 * lent, (3 - price * lent - 0.2 * lent**2) / (1 + lent))
    close(price - 0.4 * lent, (1 + price * lent - 0.2 * lent**2) / (3 - lent))


def test_the_equilibrium_without_the_fee_is_refused():
    assert not gei.check(lending(0.2), gei.solve(lending(None)).to_dict())


def test_files_keys_and_parameters_follow_from_the_declaration(tmp_path):
    lending(0.2).save(tmp_path / "fee.toml")
    assert gei.load(tmp_path / "fee.toml").value("assets.bond.custody_fee") == 0.2
    with pytest.raises(gei.InputError, match=r"assets\.bond\.custody_fee"):
        lending(-1)
    model = gei.build_model(lending(0.2))
    model.custody_fee["bond"] = 0.5
    SolverFactory("gei.newton").solve(model)
    close(gei.read_solution(model).portfolios, gei.solve(lending(0.5)).portfolios, 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda economy: gei.solve(economy, "homotopy"),
        lambda economy: gei.solve(economy, "walrasian"),
        lambda economy: gei.solve(economy, "span"),
        lambda economy: gei.build_model(economy, "reduced"),
    ],
)
def test_what_does_not_know_the_fee_refuses_it_by_name(call):
    with pytest.raises(gei.NotApplicable, match="custody fees"):
        call(lending(0.2))


@pytest.mark.parametrize("economy", [economies.crowd(60), economies.crowd(2, states=3)])
def test_no_shortcut_is_taken(economy):
    """Without the fee, the first has demand in closed form, and the second has Arrow securities."""
    assert gei.solve(economy.with_value("assets.asset1.custody_fee", 0.1)).solver == "auto (newton)"


def test_an_asset_with_a_fee_is_not_redundant():
    economy = lending(0.2)
    eq = gei.solve(economy.replace(assets=[*economy.assets, gei.Asset("twin", 1, custody_fee=0.4)]))
    close(eq.portfolios["bond"], 2 * eq.portfolios["twin"], 1e-6)
