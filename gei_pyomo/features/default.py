"""Pools on which sellers may default, at a penalty in utility (Dubey, Geanakoplos and Shubik 2005)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gei_pyomo.agents.terms import Term
from gei_pyomo.arrays import Array, positive_or, ratio
from gei_pyomo.certificate.ledger import Ledger
from gei_pyomo.economy.declarations import Declared, Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Asset
from gei_pyomo.errors import NotApplicable
from gei_pyomo.files.tables import Axis, refuse_negative
from gei_pyomo.model.assets import Assets
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Layout, position_limits
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.valuation import Valuation
from gei_pyomo.model.vocabulary import Choice, Data, Price, Report, Rule
from gei_pyomo.pyomo_types import Model

_ON: dict[str, Any] = {"by": ("state", "asset"), "place": "{member}'s default at {0} on {1}"}


class Default(Feature):
    """A solver sees the share of each promise that is broken, with its condition stated per unit sold, so that default
    stays rational on a pool that nobody trades. The certificate sees the units, in which the problem is concave."""

    concave = all_in_tables = True
    beyond_agents = "no trade and no delivery would always solve it, whatever sellers would really deliver."

    default_penalty = Key(Asset, at_least=0)
    default_share = Choice(at_least=0, at_most=1, condition="default_foc", **_ON)
    unpaid = Choice(at_least=0, loose=True, **_ON)
    within_promise = Rule(certified_as="bounds", **_ON)
    delivery_rate = Price(
        by=("state", "asset"),
        condition="delivery",
        certified_as="delivery",
        place="the delivery rate at {0} of {1}",
        anchored=False,
    )
    least_trade = Data(by=("asset",))  # above 0, everyone must trade a little, which keeps delivery rates honest
    defaults = Report("Defaults per person", by=("consumer", "state", "asset"))

    @classmethod
    def validate(cls, economy: Economy) -> None:
        for asset in (a for a in economy.assets if a.default_penalty is not None):
            at = f"assets.{asset.name}"
            axes = Axis(economy.states, "state"), Axis(economy.goods, "good")
            refuse_negative(asset.payoff, f"{at}.payoff (a promise that may be defaulted on)", *axes)
            if not economy.tree.two_dates:
                raise NotApplicable(
                    f"{at}.default_penalty: default is modelled with two dates only, and this economy has a longer "
                    "tree. Leave out `parents`, or limit borrowing with `short_limit`."
                )
            for c in economy.consumers:
                if (c.holdings or {}).get(asset.name):
                    raise NotApplicable(
                        f"consumers.{c.name}.holdings.{asset.name}: a pool holds only its sellers' promises, so "
                        "nobody owns it at the start. Add the payoff to the endowment instead."
                    )

    @cached_property
    def pools(self) -> Array:
        return np.array([a.default_penalty is not None for a in self.economy.assets])

    @cached_property
    def penalties(self) -> Array:
        return np.array([a.default_penalty or 0.0 for a in self.economy.assets])

    def splits(self) -> Array:
        return self.pools

    def frictions(self) -> Array:
        return Friction.ANY * self.pools

    def carry_income(self, alive: Array) -> None:
        alive[:, 0] = True  # a promise that can be broken buys something even without any wealth

    def reports(self) -> Iterable[Report]:
        return self.defaults, Assets.delivery_rates

    def _promised(self, part: Part) -> Array:
        """By state and asset: where a pool that somebody may sell promises anything."""
        return np.asarray(self.pools & part.layout.split & self.data.payoffs.any(axis=2))

    def declare(self, part: Part) -> None:
        for table in (self.default_share,) if part.layout.prunes else (self.unpaid, self.within_promise):
            part.add(table, self._promised(part))

    def declare_markets(self, part: Part) -> None:
        part.add(self.default_penalty)
        part.add(self.delivery_rate, self._promised(part))
        part.add(self.least_trade, self.pools & part.layout.split, values=np.zeros((1, len(self.pools))))

    def consumer(self, c: ConsumerTerms) -> None:
        for j in np.flatnonzero(self.pools).tolist():
            if c.today:
                for gross in (c.bought(j), c.sold(j)):
                    c.bound(gross, lower=c[self.least_trade, j])
            elif c.has(self.delivery_rate, j):
                sold, rate, share = c.parent.sold(j), c[self.delivery_rate, j], c[self.default_share, j]
                unpaid = c[self.unpaid, j] + share * sold
                c.payouts[j] = c.promise(j) * (rate * c.parent.bought(j) - sold + unpaid)
                c.maximises(-c.belief * c[self.default_penalty, j] * unpaid * c.promise(j) / c.numeraire_price)
                c.supplies(self.delivery_rate, j, amount=sold * (rate - 1) + unpaid)
                c.requires(self.within_promise, j, slack=sold - unpaid)
                if isinstance(share, Term) and isinstance(sold, Term):
                    c.sheet.wordings[share].per_unit = sold

    def _costs(self, outcome: Outcome) -> Array:
        """The utility lost per unit of money not delivered, by consumer, state and asset."""
        chances = np.empty((len(self.data.counts), self.data.tree.size - 1))
        for cohort in self.data.cohorts:
            chances[cohort.members] = cohort.probabilities
        return np.asarray(
            (chances / positive_or(outcome.prices[1:, self.data.numeraire], 1e-300))[..., None] * self.penalties
        )

    def _promises(self, outcome: Outcome) -> Array:
        """What one unit of each asset promises in the numeraire, by state."""
        data = self.data
        return ratio(data.returns(outcome.prices, outcome.asset_prices), outcome.prices[1:, [data.numeraire]])

    def _harshness(self, guess: Guess) -> Array:
        """How many times a penalty outweighs the gain from default, by consumer, state and asset."""
        return np.maximum(positive_or(self._costs(guess.outcome) / np.exp(guess.log_values[:, 1:, None]), 1.0), 1)

    def guess(self, guess: Guess) -> None:
        outcome, shares = guess.outcome, 0.2 / self._harshness(guess) * self.pools
        outcome.delivery_rates[:] = 1 - shares.mean(axis=0)
        outcome.defaults[:] = shares * self._promises(outcome) * outcome.sales
        outcome.asset_prices[:] *= 1 - shares.mean(axis=(0, 1)) / 2

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        guess, outcome = scaling.guess, scaling.outcome
        if self.default_share not in part:
            return {self.delivery_rate: (1.0, guess.people * guess.positions)}
        harshness = self._harshness(guess)[part.source.members]
        return {
            self.default_share: (1 / harshness, self.data.returns(outcome.prices, outcome.asset_prices) * harshness)
        }

    def milder(self, economy: Economy, guess: Guess) -> Economy:
        """Each penalty is of the order of the usual gain from default."""
        ratios = positive_or(self._costs(guess.outcome) / np.exp(guess.log_values[:, 1:, None]), 1.0)
        usual = np.exp(np.log(ratios).mean(axis=(0, 1)))
        penalties = (self.penalties * np.clip(usual, 0.5, 4) / usual).tolist()
        assets = zip(economy.assets, self.pools, penalties, strict=True)
        return economy.replace(assets=[a._with(default_penalty=mild) if pool else a for a, pool, mild in assets])

    def relaxations(self, model: Model, layout: Layout) -> Iterator[str]:
        """A solver may end at no trade and no delivery, which solves any pool's equations."""
        guess, limits = layout.guess, self.data.once(position_limits)[0].min(axis=0)
        for share in (0.1, 1e-2, 1e-4, 1e-7, 1e-11):
            for j in np.flatnonzero(self.pools & layout.split):
                most = min(guess.positions[0, j] * guess.wealth.min(), limits[j])
                model.least_trade[self.economy.assets[j].name] = share * most
            yield f"everyone trades each pool a little (at least {share:g})"

    def encode(self, part: Part, outcome: Outcome) -> Values:
        if part.block != "consumer":
            return {self.delivery_rate: outcome.delivery_rates}
        members = part.source.members
        unpaid, sales = ratio(outcome.defaults[members], self._promises(outcome)), outcome.sales[members]
        if self.default_share not in part or (sales[..., self.pools] > 0).all():
            return {self.unpaid: unpaid, self.default_share: ratio(unpaid, sales)}
        tempted = Valuation(self.data, outcome).income_values[:, 1:, None] > self._costs(outcome)
        return {self.default_share: np.where(sales > 0, ratio(unpaid, sales), tempted[members])}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        if self.delivery_rate in values:
            mask = part[self.delivery_rate].mask
            outcome.delivery_rates[mask] = values[self.delivery_rate][0, mask]
        elif part.block == "consumer":
            unpaid = values.get(self.unpaid, 0) + values.get(self.default_share, 0) * values.get(Assets.sold, 0)
            outcome.defaults[part.source.members] = np.where(unpaid != 0, unpaid * self._promises(outcome), 0)

    def conventions(self, outcome: Outcome, dust: float) -> Outcome:
        rates = outcome.delivery_rates
        rates = np.where(np.abs(rates) < dust, 0.0, np.where(np.abs(rates - 1) < dust, 1.0, rates))
        # Buying and selling a pool at once is a wash where nobody defaults on it.
        wash = self.pools & (rates == 1).all(axis=0) & ~outcome.defaults.any(axis=(0, 1))
        return outcome.replace(
            delivery_rates=rates, sales=np.where(wash, np.maximum(-outcome.portfolios, 0), outcome.sales)
        )

    def certify(self, ledger: Ledger, valuation: Valuation) -> None:
        outcome, axes = valuation.outcome, (self.economy.states, self.economy.assets)
        free = outcome.prices[1:, [self.data.numeraire]] <= 0
        ledger.add("bounds", free * self.pools, "the numeraire is free at {}, so default on {} has no measure", *axes)
        rates = outcome.delivery_rates
        ledger.add("bounds", np.maximum(-rates, rates - 1), "the delivery rate at {} of {}", *axes)
        sold = valuation.by_consumer(Assets.sold, valuation.margins.survey.x)[:, 0]
        for j in np.flatnonzero(self.pools & ~sold.any(axis=0)).tolist():
            place = f"{axes[1][j].name} is untraded only because buyers expect less than its sellers would deliver"
            ledger.add("delivery", self._pessimism(valuation, j), place)

    def _pessimism(self, valuation: Valuation, j: int) -> float:
        """The gain from opening an untraded pool, under the worst expectation that is credible.

        No trade with no delivery always meets the equations. A credible delivery rate is a limit of economies in
        which everyone must sell the same small amount. Only those who ask the least can sell more than that, so it lies
        between the average over everyone and what those would deliver.
        """
        outcome, margins, tolerance = valuation.outcome, valuation.margins, valuation.tolerance
        sellers, buyers = (
            (limit[:, j] > 0) & valuation.spending.any(axis=1) for limit in self.data.once(position_limits)
        )
        if not (sellers.any() and buyers.any()):
            return 0.0
        value, penalty = valuation.income_values[:, 1:], self._costs(outcome)[..., j]
        today, price = positive_or(valuation.income_values[:, 0], 1e-300), outcome.asset_prices[0, j]
        worth, spared = (
            each * valuation.returns[:, j] / today[:, None] for each in (value, np.maximum(value - penalty, 0))
        )
        # The gains from selling and from buying a unit hold whatever other features add to its cost.
        selling, buying = (
            valuation.by_consumer(t, margins.gap)[:, 0, j] / today for t in (Assets.sold, Assets.purchases)
        )
        fitted = valuation.by_consumer(self.within_promise, margins.multipliers)[..., j].sum(axis=1) / today
        asks = (price - selling + fitted - spared.sum(axis=1))[sellers]
        delivers, counts = (value < penalty * (1 - 2 * tolerance))[sellers], self.data.counts[sellers]
        keenest = np.unique(delivers[asks <= asks.min() + 10 * tolerance * abs(asks.min())], axis=0)
        rates = np.vstack([counts @ delivers / counts.sum(), keenest]) - outcome.delivery_rates[:, j]
        bids = (price + buying)[:, None] + worth @ rates.T  # by buyer and credible rate
        return _least_gain(((bids - asks.min()) / positive_or(worth.sum(axis=1), 1.0)[:, None])[buyers], tolerance)


def _least_gain(gains: Array, tolerance: float) -> float:
    """The keenest buyer's gain, under the mix of the columns that makes it least."""
    if not np.isfinite(gains).all():
        return np.inf
    if gains.max(axis=0).min() <= 0:
        return 0.0
    if (sure := gains.min(axis=1).max()) > tolerance:
        return float(sure)
    from scipy.optimize import linprog

    kinds = gains.shape[1]
    worst = linprog(
        [0] * kinds + [1],
        A_ub=np.column_stack([gains, -np.ones(len(gains))]),
        b_ub=np.zeros(len(gains)),
        A_eq=[[1] * kinds + [0]],
        b_eq=[1],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return float(worst.x[-1]) if worst.success and worst.x is not None else np.inf
