"""A first guess at an equilibrium, and the natural size of each quantity, from the economics.

Both move with the units of goods, assets and utility, so a solver sees the same problem in any units.
"""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.economy import tastes
from gei_pyomo.economy.outcome import Outcome
from gei_pyomo.economy.stacked import Cohort, Stacked
from gei_pyomo.economy.technology import Technology
from gei_pyomo.model.spanning import frictionless

_RIDGE = 1e-3  # keeps first positions moderate where payoffs are nearly dependent
_TRIAL = 0.05  # the share of its natural size at which an optional quantity starts


class Guess:
    """Money is counted so that one person's share of all goods is worth 1 at each node.

    `sharing` is how far assets even out each consumer's share of income across nodes: from 0, no
    trade, to 1, as complete markets nearly would. With `rng`, prices are drawn at random around
    the guess, over `spread` in logs. Given `prices` replace the guessed ones.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        data: Stacked,
        sharing: float = 1.0,
        rng: np.random.Generator | None = None,
        spread: float = 1.0,
        prices: Array | None = None,
    ) -> None:
        self.data, self.people = data, data.counts.sum()
        self.sharing = sharing if data.economy.assets else 0.0
        self.outcome = outcome = Outcome.empty(data)
        self.quantities = self._quantities()  # per person, by node and good
        outcome.consumption[:] = self.quantities
        self._plan_production()
        prices = (
            self._prices()
            if prices is None
            else np.maximum(prices, 1e-9 * (prices * self.quantities).sum(axis=1, keepdims=True) / self.quantities)
            + ~data.spot[:, None]
        )
        made = (data.supply == 0) & (data.activity_matrix[data.activities] > 0).any(axis=0)
        if made.any() and not made.all():  # the made goods are worth about as much as their inputs
            worth = prices * self.quantities
            self.quantities = np.where(made, worth[~made].sum() / made.sum() / prices, self.quantities)
            self._run_activities()
        if rng is not None:
            prices = prices * np.exp(spread * rng.standard_normal(prices.shape))
        outcome.prices[:] = prices / (prices * self.quantities).sum(axis=1, keepdims=True) * data.spot[:, None]
        self.wealth, spending = self._spending(outcome.prices)  # relative to the average person
        log_values = np.zeros(data.tree.size)
        # How many times a penalty outweighs the gain from default, by consumer, state and asset.
        self.harshness = np.ones((len(data.counts), *outcome.delivery_rates.shape) if data.pools.any() else 0)
        for cohort in data.cohorts:
            weights = cohort.counts * self.wealth[cohort.members]
            own = self._consume(cohort, spending[cohort.members])
            log_values += weights @ own / (data.counts @ self.wealth)
            if data.pools.any():
                gain = np.exp(own[:, 1:]) * outcome.prices[1:, data.numeraire] / cohort.probabilities
                self.harshness[cohort.members] = np.maximum(positive_or(data.penalties / gain[..., None], 1.0), 1)
        if rng is not None:
            log_values += 0.3 * spread * rng.standard_normal(len(log_values))
        if data.first:
            log_values[0] = np.logaddexp.reduce(log_values[data.tree.children[0]])
        self._trade(np.exp(log_values[1:] - log_values[data.tree.parents]), rng, spread)

    def _quantities(self) -> Array:
        data = self.data
        supply = np.maximum(data.supply, 0) / self.people
        usual = supply[data.first :].mean(axis=0)
        flows = [data.activity_matrix, *(c.flows.sum(axis=2).reshape(-1, data.goods) for c in data.cohorts)]
        makers = np.concatenate(flows)
        for _ in range(data.goods):  # a good that must be made is as plentiful as its inputs allow
            if usual.all():
                break
            level = np.where((makers < 0) & (usual > 0), usual / -makers, np.inf).min(axis=1, keepdims=True)
            made = positive_or(level * makers, 0.0).max(axis=0, initial=0) / (usual == 0).sum()
            if not made[usual == 0].any():
                break
            usual = np.where(usual > 0, usual, made)
        usual = positive_or(usual, np.exp(np.log(usual[usual > 0]).mean()) if usual.any() else 1.0)
        return np.where(supply > 0, supply, usual)

    def _run_activities(self) -> None:
        """The makers of a good share its market, as far as their inputs reach."""
        matrix = self.data.activity_matrix
        rivals = np.where(matrix > 0, (matrix > 0).sum(axis=0), 1)
        self.levels = positive_or((self.people * self.quantities[0] / rivals / np.abs(matrix)).min(axis=1), 1.0)
        plain = self.data.activities | ~self.outcome.netputs.any(axis=1)
        self.outcome.netputs[plain] = (self.levels[:, None] * matrix)[plain]

    def _plan_production(self) -> None:
        data, outcome = self.data, self.outcome
        totals = self.people * self.quantities[0]
        self._run_activities()
        others = np.flatnonzero(~data.activities).tolist()
        for f in others:
            firm = Technology(data, f, outcome)
            choice = np.where(np.isfinite(firm.lower), firm.typical(totals) / (len(others) + 1), 0.0)
            outcome.netputs[f] = choice @ firm.matrix
        for f in others:  # scale outputs to just inside the technology
            firm = Technology(data, f, outcome)
            made = (firm.matrix.max(axis=1) > 0) & np.isfinite(firm.lower)
            trials = firm.choice * np.where(made, np.logspace(-9, 9, 181)[:, None], 1)
            feasible = np.all([s.value(trials) > 0 for s in firm.slacks[: len(firm.firm.constraints)]], axis=0)
            if np.any(feasible) and not np.all(feasible):
                outcome.netputs[f] = trials[np.flatnonzero(feasible)[-1]] @ firm.matrix
        if len(others):
            made = np.maximum(outcome.netputs[others], 0).sum(axis=0) / self.people
            self.quantities = np.where((data.supply == 0) & (made > 0), made, self.quantities)
            outcome.consumption[:] = self.quantities

    def _prices(self) -> Array:
        """Prices that the wealth-weighted tastes would put on the average bundle."""
        data = self.data
        prices = 1 / (data.goods * self.quantities)
        if data.goods == 1:
            return prices
        appetites = [self._value_shares(cohort) for cohort in data.cohorts]
        used = (self.outcome.netputs < 0).any(axis=0)
        floor = (
            np.where(used, 0.5, np.where(np.any([c.wanted & c.smooth for c in data.cohorts], axis=0), 1e-6, 0.1))
            / data.goods
        )
        for _ in range(3):
            incomes = data.counts[:, None] * self._spending(prices)[1]
            value = sum(
                np.einsum("hn,hnl->nl", incomes[c.members], a) for c, a in zip(data.cohorts, appetites, strict=True)
            )
            prices = np.maximum(value / incomes.sum(axis=0)[:, None], floor) / self.quantities
        for _ in range(20 if data.activities.any() else 0):  # move towards prices at which no activity gains
            matrix = data.activity_matrix[data.activities]
            markup = positive_or(np.maximum(matrix, 0) @ prices[0] / (np.maximum(-matrix, 0) @ prices[0]), 1.0)
            best = np.where(matrix > 0, markup[:, None], 0).max(axis=0)
            prices = prices / np.where(data.supply[0] > 0, np.maximum(best, 1), positive_or(best, 1.0)) ** 0.5
        return prices

    def _value_shares(self, cohort: Cohort) -> Array:
        """Each good's share in the marginal value of the average bundle."""
        x = np.broadcast_to(self.quantities, (cohort.size, *self.quantities.shape))
        if cohort.kind == "formula":
            value = np.zeros(x.shape)
            value[..., cohort.wanted] = self._unsated(cohort, x)[1]
        else:
            a = (cohort.weights / cohort.weights.sum(axis=1, keepdims=True))[:, None]
            if cohort.kind in ("linear", "leontief"):
                value = a * x if cohort.kind == "linear" else a / x
            else:
                # Low elasticities would give extreme prices, which Newton steps reach more safely.
                power = np.maximum(1 - 1 / cohort.elasticity, -1)[:, None, None]
                value = a + 0 * x if cohort.kind == "cobb-douglas" else np.where(a > 0, a * (x / a) ** power, 0)
        return np.nan_to_num(value / value.sum(axis=2, keepdims=True), nan=1 / self.data.goods)

    def _unsated(self, cohort: Cohort, bundle: Array) -> tuple[Array, Array]:
        """The bundle, moved until a formula has a value and wants more of each good, and their marginal values."""
        utility, x = tastes.smooth_utility(cohort, self.outcome.externals(self.data)), bundle.copy()
        for _ in range(12):
            point = tastes.formula_point(cohort, x, _TRIAL * x)
            values = (utility.gradient(point) * point)[..., : cohort.wanted.sum()]
            outside = np.isnan(utility.value(point))[..., None]  # as below a subsistence level
            if not (outside.any() or (values <= 0).any()):
                break
            x[..., cohort.wanted] *= np.where(outside, 1.5, np.where(values <= 0, 0.6, 1))
        return x, positive_or(values, 0.0)

    def _spending(self, prices: Array) -> tuple[Array, Array]:
        data = self.data
        incomes = np.einsum("hnl,nl->hn", data.endowments, prices)
        if data.holdings.any():
            incomes[:, 1:] += data.holdings @ np.einsum("sjl,sl->js", data.payoffs, prices[1:])
        incomes[:, 0] += (
            0.2 * self.people * data.shares[:, ~data.activities].sum(axis=1) / max((~data.activities).sum(), 1)
        )
        incomes = np.maximum(incomes, 0)
        incomes /= positive_or(data.counts @ incomes / self.people, 1.0)
        wealth = positive_or(incomes[:, data.first :].mean(axis=1), 0.05)
        spending = (1 - self.sharing) * incomes + self.sharing * wealth[:, None]
        return wealth, positive_or(spending, 0.5 * wealth[:, None])

    def _consume(self, cohort: Cohort, spending: Array) -> Array:
        """Fill in the cohort's consumption, and return the log of its marginal utility of income."""
        outcome, data = self.outcome, self.data
        prices = positive_or(outcome.prices, 1.0)
        x = spending[..., None] * self.quantities * cohort.wanted
        if cohort.kind == "formula":
            x /= (prices * self.quantities * cohort.wanted).sum(axis=1)[:, None]
            x, values = self._unsated(cohort, x)
            value = values.sum(axis=2) / (prices * x).sum(axis=2)
        else:
            cost, shares = tastes.cheapest(cohort, prices)
            if cohort.kind != "linear":
                x = spending[..., None] * shares / prices
            c = tastes.index(cohort, x)
            if cohort.curve == "bliss":
                cut = np.minimum(1, 0.9 * cohort.curvature[:, None] / c)
                x, c = x * cut[..., None], c * cut
            value = tastes.curve(cohort.curve, cohort.curvature[:, None], c, 1) / cost
        outcome.consumption[cohort.members] = x * cohort.alive[:, None]
        if cohort.retention is not None:
            outcome.retained[cohort.members] = _TRIAL * spending[..., None] * self.quantities * data.spot[:, None]
        if count := cohort.flows.shape[1]:
            outcome.home_production[cohort.members, :count] = _TRIAL * self.activity_sizes(cohort)
        return np.log(cohort.node_weights * positive_or(value, 1.0))

    def activity_sizes(self, cohort: Cohort) -> Array:
        values = np.einsum("hknl,nl->hkn", np.abs(cohort.flows), self.outcome.prices).max(axis=2)
        return self.wealth[cohort.members, None] / positive_or(values, 1.0)

    def _trade(self, state_prices: Array, rng: np.random.Generator | None, spread: float) -> None:
        data, outcome, tree = self.data, self.outcome, self.data.tree
        outcome.asset_prices[:] = data.price_assets(outcome.prices, state_prices)
        gross = data.gross_returns(outcome.prices, outcome.asset_prices)
        self.asset_values = positive_or(tree.sum_children(state_prices[:, None] * gross), 1.0)
        # A position of natural size pays about one person's income in a state.
        self.positions = np.sqrt(np.bincount(tree.origin)[:, None] / positive_or(tree.sum_children(gross**2), 1.0))
        sizes = self.wealth[:, None, None] * self.positions
        outcome.portfolios[:] = data.holdings[:, None] * data.outstanding
        if tree.two_dates and data.goods > 1 and (free := frictionless(data)).any():
            # The payoffs' dependence on prices shows only in a start that already holds positions.
            returns = (data.returns(outcome.prices, outcome.asset_prices) * self.positions)[:, free]
            needs = np.einsum("hsl,sl->hs", (outcome.consumption - data.endowments)[:, 1:], outcome.prices[1:])
            needs -= data.holdings @ data.returns(outcome.prices, outcome.asset_prices).T
            gram = returns.T @ returns + _RIDGE * len(returns) * np.eye(free.sum())
            outcome.portfolios[:, 0, free] += np.linalg.solve(gram, returns.T @ needs.T).T * self.positions[0, free]
        if rng is not None:
            noise = 0.1 * spread * sizes * rng.standard_normal(sizes.shape)
            outcome.portfolios += np.isinf(data.short_limits) * ~data.separate * noise
        if data.separate.any():
            sales = np.maximum(-outcome.portfolios, 0) + np.minimum(2 * _TRIAL * sizes, data.short_limits / 2)
            outcome.sales[:] = data.separate * sales
        if data.pools.any():
            shares = 0.2 / self.harshness * data.pools
            outcome.delivery_rates[:] = 1 - shares.mean(axis=0)
            promised = data.returns(outcome.prices, outcome.asset_prices) / outcome.prices[1:, [data.numeraire]]
            outcome.defaults[:] = shares * promised * outcome.sales
            outcome.asset_prices *= 1 - shares.mean(axis=(0, 1)) / 2
