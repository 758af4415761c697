"""Contracts that deliver the lesser of their promise and their collateral's worth, in the manner of Geanakoplos and
Zame (2014)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gei_pyomo.agents.terms import Term, TermLike, lesser, total
from gei_pyomo.arrays import Array, positive_or, ratio, some
from gei_pyomo.certificate.ledger import Ledger
from gei_pyomo.certificate.verdict import judge
from gei_pyomo.economy.declarations import Declared, Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Asset
from gei_pyomo.features import contracts, own_limits  # noqa: F401 (the ban on short sales replaces any limit)
from gei_pyomo.features.retention import Retention, sources
from gei_pyomo.model.assets import Assets, promise
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.goods import spot_price
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import IsolatingLayout, position_limits
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.readout import lowest_prices
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.sheet import Node
from gei_pyomo.model.valuation import Valuation
from gei_pyomo.model.vocabulary import Data, Measure, Price, Report, Rule

_SHORT = 1 - 1e-8  # a share below this falls short of the whole by more than rounding
_NETTING = 0.03  # any number above 0 gives the same solutions, and one near 1 makes Newton's method stall
_BY_CONTRACT: dict[str, Any] = {
    "by": ("trading", "contract"),
    "axes": {"contract": lambda economy: [a.name for a in economy.assets if a.collateral is not None]},
}


class Collateral(Feature):
    """What a contract delivers is a minimum, on whose kink solvers do well. Traces and derivatives must know where
    default begins, so they see the shortfall as an unknown that complements the collateral's excess worth."""

    concave = True

    collateral = Key(Asset, read=contracts.read)
    backing = Rule(
        name="collateral_value",
        by=("trading", "backing"),
        condition="backing",
        certified_as="collateral",
        place="the {1} that backs {member}'s sales at {0}",
    )
    shortfall = Price(by=("state", "asset"), at_least=0, condition="seizure", anchored=False)
    netting = Data(by=("trading", "asset"))
    loan_to_value = Measure("Loan to value", percent=True, **_BY_CONTRACT)
    leverage = Measure("Leverage", **_BY_CONTRACT)
    promised_rates = Measure("Promised interest rate", percent=True, **_BY_CONTRACT)

    @classmethod
    def validate(cls, economy: Economy) -> None:
        contracts.validate(economy)

    @cached_property
    def menu(self) -> contracts.Menu:
        return contracts.Menu(self.data)

    def expiring(self) -> Array:
        return self.menu.contracts

    def splits(self) -> Array:
        return self.menu.contracts

    def frictions(self) -> Array:
        return np.asarray(Friction.ANY * (self.menu.contracts | self.menu.pledged_assets))

    # The consumers' problems

    def declare(self, part: Part) -> None:
        menu, tree, layout = self.menu, self.data.tree, part.layout
        part.add(self.backing, menu.named[layout.split].any(axis=0), axes={"backing": menu.names})
        if menu.goods:
            # Someone whose own retention loses a good may still keep it, to borrow against it.
            kept = part.fields.get(Retention.retained)
            useful = kept.mask.copy() if kept else np.zeros((tree.size, self.data.goods), dtype=bool)
            useful[tree.trading[:, None], menu.goods] = True
            part.add(Retention.retained, useful=useful)
        if isinstance(layout, IsolatingLayout):
            guess = layout.guess
            sizes = _NETTING * guess.asset_values / (guess.wealth[part.source.members, None, None] * guess.positions)
            part.add(self.netting, menu.contracts, values=sizes)

    def declare_markets(self, part: Part) -> None:
        menu = self.menu
        part.add(self.collateral, menu.named, values=menu.amounts[None], by=("backing",), axes={"backing": menu.names})
        if isinstance(part.layout, IsolatingLayout):
            part.add(self.shortfall, menu.contracts & self.data.payoffs.any(axis=2))

    def _promise(self, node: Node, j: int) -> TermLike:
        return promise(node, j, lambda good: spot_price(node, good))

    def _worth(self, node: Node, j: int) -> TermLike:
        """What the collateral of one unit has become at this node, in money."""
        menu = self.menu
        arrivals = [sources(node, Retention.common, self.economy.retention, g) for g in node.goods if menu.goods]
        units = [
            *(total(spot_price(node, g) * of.get(kept, 0.0) for g, of in enumerate(arrivals)) for kept in menu.goods),
            *(self._promise(node, asset) for asset in menu.assets),
        ]
        return total(node[self.collateral, j, k] * unit for k, unit in enumerate(units))

    def market(self, m: Node) -> None:
        for j in self.menu.listed:
            if m.has(self.shortfall, j):
                m.supplies(self.shortfall, j, amount=m[self.shortfall, j] + self._worth(m, j) - self._promise(m, j))

    def consumer(self, c: ConsumerTerms) -> None:
        menu = self.menu
        for j in () if c.today else menu.listed:
            owed = c.promise(j)
            delivery = owed - c[self.shortfall, j] if c.has(self.shortfall, j) else lesser(owed, self._worth(c, j))
            c.payouts[j] = delivery * c.parent.position(j)
        if not c.trading:
            return
        held = [*(c[Retention.retained, good] for good in menu.goods), *map(c.position, menu.assets)]
        for k, amount in enumerate(held):
            pledged = total(c[self.collateral, j, k] * c.sold(j) for j in menu.listed)
            c.requires(self.backing, k, slack=amount - pledged)
        for k, asset in enumerate(menu.assets, start=len(menu.goods)):
            # The rule already bars short sales, and a solver is slower where two constraints say the same.
            c.limit_sales(asset, np.inf if c.layout.prunes and c.has(self.backing, k) else 0.0)
        for j in menu.listed:
            # Where collateral is to spare, this keeps anybody from buying and selling at once, and changes no more.
            for one, other in ((c.bought(j), c.sold(j)), (c.sold(j), c.bought(j))):
                if isinstance(one, Term):
                    c.sheet.wordings[one].plus = c[self.netting, j] * other

    # Solving

    def guess(self, guess: Guess) -> None:
        """A contract is priced and sized by what it delivers, and by the collateral that there is."""
        data, outcome, menu, tree = self.data, guess.outcome, self.menu, self.data.tree
        wealth, promises = guess.wealth[:, None, None], data.returns(outcome.prices, outcome.asset_prices)
        if menu.goods:
            at = np.s_[:, tree.trading[:, None], menu.goods]
            outcome.retained[at] = np.maximum(wealth * guess.quantities - outcome.consumption, 0)[at]
        delivered = positive_or(tree.sum_children(promises * menu.rates(outcome)) / tree.sum_children(promises), 1.0)
        outcome.asset_prices[:] *= delivered
        guess.asset_values = guess.asset_values * delivered
        floats = positive_or(data.asset_supply[:, menu.assets] / guess.people, np.inf)
        stocks = np.hstack([guess.quantities[tree.trading][:, menu.goods], floats])
        guess.positions = np.minimum(guess.positions / delivered, (stocks[:, None] / menu.amounts).min(axis=2))
        sales = np.minimum(wealth * guess.positions / len(menu.listed), data.once(position_limits)[0][:, None]) / 2
        outcome.sales[..., menu.contracts] = sales[..., menu.contracts]

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        if self.shortfall not in part:
            return {}
        size = self.data.returns(scaling.prices, scaling.outcome.asset_prices)
        return {self.shortfall: (size, size)}

    # Results

    def reports(self) -> Iterable[Report]:
        return [Assets.delivery_rates]

    def encode(self, part: Part, outcome: Outcome) -> Values:
        if self.shortfall not in part:
            return {}
        promises = self.data.returns(outcome.prices, outcome.asset_prices)
        return {self.shortfall: promises * (1 - self.menu.rates(outcome))}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        if part is part.layout.markets:
            outcome.delivery_rates[:, self.menu.contracts] = self.menu.rates(outcome)[:, self.menu.contracts]

    def conventions(self, outcome: Outcome, dust: float) -> Outcome:
        data, listed = self.data, self.menu.contracts
        rates = self.menu.rates(outcome)
        worthless = data.tree.sum_children(rates * data.returns(outcome.prices, outcome.asset_prices)) == 0
        nothing = listed & (worthless | (np.abs(outcome.portfolios) <= dust * outcome.sales))
        nothing |= self.menu.pledged_assets & (outcome.portfolios < 0)
        net = np.where(nothing, 0.0, outcome.portfolios)
        outcome = outcome.replace(
            portfolios=net,
            sales=np.where(listed, np.maximum(-net, 0), outcome.sales),
            delivery_rates=np.where(listed, np.where(rates > 1 - dust, 1.0, rates), outcome.delivery_rates),
        )
        lowest = lowest_prices(data, outcome, self._idle(outcome))
        if lowest is not outcome and any(c.constraints for c in self.economy.consumers):
            trial = Valuation(data, lowest)  # a price that stands in a constraint may not be free to move
            return lowest if judge(trial.problem, trial.x, 10 * dust).worst <= 10 * dust else outcome
        return lowest

    def _idle(self, outcome: Outcome) -> Array:
        """By trading node and asset: the contracts that nobody trades."""
        return np.asarray(self.menu.contracts & ~outcome.portfolios.any(axis=0))

    def binding(self, valuation: Valuation) -> Array:
        """There is only so much collateral, so none of these positions can grow without limit."""
        return np.asarray(self.frictions() != Friction.NONE)

    def certify(self, ledger: Ledger, valuation: Valuation) -> None:
        outcome, economy, menu = valuation.outcome, self.economy, self.menu
        given, true = outcome.delivery_rates, menu.rates(outcome)
        wrong = ratio(np.abs(given - true), np.maximum(np.abs(given), true)) * menu.contracts
        place = "the delivery rate at {} of {} is not what its collateral implies"
        ledger.add("delivery", wrong, place, economy.states, economy.assets)
        both = np.maximum(np.minimum(outcome.sales, outcome.sales + outcome.portfolios), 0) * menu.contracts
        share = ratio(both * np.abs(outcome.asset_prices), valuation.budgets[:, self.data.tree.trading, None])
        axes = economy.consumers, economy._labels("trading"), economy.assets
        ledger.add("bounds", share, "{}'s sales at {} of {} are not net of purchases", *axes)

    def measures(self, outcome: Outcome) -> Mapping[Measure, Array]:
        data, tree, listed = self.data, self.data.tree, self.menu.listed
        prices = outcome.asset_prices[:, listed]
        promises = self.economy.probabilities[:, None] * data.returns(outcome.prices, outcome.asset_prices)[:, listed]
        rates = tree.sum_children(promises) / positive_or(prices, np.nan) - 1
        lent = prices / positive_or(self.menu.costs(outcome)[:, listed], np.nan)
        return {
            self.loan_to_value: lent,
            self.leverage: np.where(lent < _SHORT, 1 / (1 - lent), np.nan),
            self.promised_rates: np.where(data.spot[tree.trading, None], rates, np.nan),
        }

    def notes(self, outcome: Outcome) -> Iterator[str]:
        economy, idle, trading = self.economy, self._idle(outcome), self.economy._labels("trading")
        for j in self.menu.listed:
            name, traded = economy.assets[j].name, ~idle[:, j]
            if not traded.any():
                continue
            where = "" if len(trading) == 1 else " at every node" if traded.all() else f" at {some(trading, traded)}"
            short = (outcome.delivery_rates[:, j] < _SHORT) & traded[self.data.tree.origin]
            sellers = some(economy.consumers, outcome.sales[..., j].any(axis=1))
            default = f"defaults at {some(economy.states, short)}" if short.any() else "never defaults"
            yield f"The contract {name} trades{where}, is sold by {sellers}, and {default}."
        if idle.any():
            held = any(c.constraints for c in economy.consumers)
            yield (
                "Where nobody trades a contract, it has the lowest price that clears its market"
                f"{', unless a constraint ties that price' * held}."
            )
