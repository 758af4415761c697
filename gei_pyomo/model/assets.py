"""Assets, the positions in them, and their markets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gei_pyomo.agents.terms import TermLike, total
from gei_pyomo.arrays import Array
from gei_pyomo.economy.economy import Economy
from gei_pyomo.model.feature import Feature, Friction, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.goods import Goods
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.sheet import Node
from gei_pyomo.model.vocabulary import Choice, Data, Price, Report

_POSITION: dict[str, Any] = {"by": ("trading", "asset"), "certified_as": "no_arbitrage", "loose": True}


class Assets(Feature):
    """A position is one variable, unless a feature splits it into purchases and sales."""

    concave = all_in_tables = True

    asset_price = Price(
        by=("trading", "asset"),
        condition="asset_market",
        title="Asset prices",
        reported_as="asset_prices",
        place="the market at {0} for {1}",
    )
    portfolio = Choice(condition="no_arbitrage", place="{member}'s position at {0} in {1}", **_POSITION)
    purchases = Choice(
        condition="no_arbitrage_buying", at_least=0, place="{member}'s purchases at {0} of {1}", **_POSITION
    )
    sold = Choice(
        name="sales", condition="no_arbitrage_selling", at_least=0, place="{member}'s sales at {0} of {1}", **_POSITION
    )
    portfolios = Report("Portfolios per person", by=("consumer", "trading", "asset"))
    sales = Report("Gross sales per person", by=("consumer", "trading", "asset"))
    delivery_rates = Report("Delivery rates", by=("state", "asset"), fill=1.0)  # of what an asset promises

    payoff = Data(by=("state", "asset", "good"), key="assets.{1}.payoff.{0}.{2}")
    holdings = Data(by=("asset",), key="consumers.{member}.holdings.{0}")
    untraded = Data(by=("trading", "asset"))  # zeros, by which a redundant asset is priced
    asset_basket = Data(by=("asset",))  # what costs 1 today, if there are no goods then

    @classmethod
    def used_by(cls, economy: Economy) -> bool:
        return bool(economy.assets)

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def reports(self) -> Iterable[Report]:
        assert self.asset_price.report
        return [self.asset_price.report, self.portfolios, *[self.sales] * bool(self.data.separate.any())]

    def declare(self, part: Part) -> None:
        layout, traded = part.layout, ~part.layout.redundant
        part.add(self.portfolio, ~layout.split, useful=traded)
        for table in (self.purchases, self.sold):
            part.add(table, layout.split, useful=traded)
        part.add(self.holdings, values=self.data.holdings[part.source.members])
        if layout.redundant.any() and part.live is not None:
            zeros = np.zeros((part.size, *traded.shape))
            part.add(self.untraded, part.live[self.data.tree.trading, None] & layout.redundant, values=zeros)

    def declare_markets(self, part: Part) -> None:
        part.add(self.asset_price)
        part.add(self.payoff, values=self.data.payoffs[None])
        if (basket := part.layout.asset_basket) is not None:
            part.add(self.asset_basket, values=basket[None])

    def market(self, m: Node) -> None:
        if not m.spot and m.has(Goods.walras_slack):
            cost = total(m[self.asset_basket, j] * m[self.asset_price, j] for j in m.assets)
            m.supplies(Goods.walras_slack, amount=1 - cost)
            for j in np.flatnonzero(~m.layout.redundant[0]).tolist():
                m.supplies(self.asset_price, j, amount=m[self.asset_basket, j] * m[Goods.walras_slack])

    def encode(self, part: Part, outcome: Outcome) -> Values:
        if part.block != "consumer":
            return {}
        portfolios = outcome.portfolios[part.source.members]
        if self.sold not in part:
            return {self.portfolio: portfolios}
        sales = outcome.sales[part.source.members]
        return {self.portfolio: portfolios, self.purchases: portfolios + sales, self.sold: sales}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        if part.block != "consumer":
            return
        data, members, layout = self.data, part.source.members, part.layout
        sales = values.get(self.sold, 0)
        kept = layout.redundant * data.outstanding * data.holdings[members, None]
        outcome.portfolios[members] = net = values.get(self.portfolio, 0) + values.get(self.purchases, 0) - sales + kept
        if data.separate.any():
            outcome.sales[members] = sales + (data.separate & ~layout.split) * np.maximum(-net, 0)


def promise(node: Node, asset: int, price: Callable[[int], TermLike]) -> TermLike:
    """A unit's payoff at these prices of goods, and its resale price."""
    payoff = total(price(good) * node[Assets.payoff, asset, good] for good in node.goods)
    return payoff + node[Assets.asset_price, asset] if node.data.long_lived[asset] else payoff
