"""What every economy has: goods, their prices and markets, and consumers with a budget at each node."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.agents.terms import TermLike, total
from gei_pyomo.arrays import Array, some
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.economy.economy import Economy
from gei_pyomo.model.feature import Feature, Friction, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.sheet import Node
from gei_pyomo.model.vocabulary import Choice, Data, Price, Rule

if TYPE_CHECKING:
    from gei_pyomo.model.scaling import Scaling

_BUNDLE = "{member}'s bundle at {0}"


def spot_price(node: Node, good: int) -> TermLike:
    """A form with one good may leave its price out, as that is 1."""
    return node[Goods.price, good] if node.has(Goods.price, good) else float(node.spot)


class Goods(Feature):
    concave = all_in_tables = True

    price = Price(
        by=("node", "good"),
        at_least=0,
        condition="goods_market",
        title="Prices",
        reported_as="prices",
        place="the market at {0} for {1}",
    )
    walras_slack = Price(by=("node",), condition="normalization", anchored=False)
    consumption = Choice(by=("node", "good"), at_least=0, title="Consumption per person", place=_BUNDLE)
    bundles = Choice(by=("node",), at_least=0, condition="consumption_foc", place=_BUNDLE)
    marginal_utility = Rule(
        by=("node",), condition="budget", certified_as="budgets", place="{member} at {0}", anchored=False
    )

    count = Data(key="consumers.{member}.count")
    endowment = Data(by=("node", "good"), key="consumers.{member}.endowment.{0}.{1}")
    discount = Data(key="consumers.{member}.discount")
    params = Data(by=("param",), key="consumers.{member}.params.{0}")
    beliefs = Data(by=("state",))
    probability = Data(by=("state",))
    weight = Data(by=("node",))  # discount times probability
    basket = Data(by=("node", "good"))  # what costs 1

    @classmethod
    def used_by(cls, economy: Economy) -> bool:
        return True

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def declare(self, part: Part) -> None:
        cohort, data = part.source, self.data
        wanted, essential = np.zeros((2, data.tree.size, data.goods), dtype=bool)
        bundled, spends, greedy = np.zeros((3, data.tree.size), dtype=bool)
        steered = np.zeros_like(wanted)
        for feature in cohort.features:
            steered |= feature.steers(cohort)
        for taste in cohort.tastes:
            taste.declare(part)
            taste.declare_choices(part, steered)
            nodes = taste.nodes
            bundled |= nodes & (taste.kind == "leontief")
            spends |= nodes & taste.inada
            greedy |= nodes & (taste.curve not in ("bliss", "formula"))
            wanted |= nodes[:, None] & taste.wanted & (steered | taste.direct)
            essential |= nodes[:, None] & taste.vital & taste.inada
        spends, greedy, essential = spends & cohort.cares, greedy & cohort.cares, essential & cohort.cares[:, None]
        greedy[0] |= data.first and all(taste.curve not in ("bliss", "formula") for taste in cohort.tastes)
        part.add(self.consumption, useful=wanted, interior=essential, in_logs=essential & ~steered)
        part.add(self.bundles, bundled, interior=spends, in_logs=spends & ~steered.any(axis=1))
        part.add(self.marginal_utility, data.spot | bool(self.economy.assets), interior=greedy)
        part.add(self.count, values=cohort.counts)
        part.add(
            self.endowment, values=data.endowments[cohort.members] if part.size < len(data.counts) else data.endowments
        )
        if params := cohort.first.params:
            values = np.array([[(c.params or {}).get(name, 0.0) for name in params] for c in cohort.consumers])
            part.add(self.params, values=values, axes={"param": tuple(params)})
        if not self.economy.states:
            part.add(self.weight, values=cohort.node_weights, derive=lambda _: cohort.node_weights)
            return
        part.add(self.discount, values=cohort.discounts)
        chances = self.probability if cohort.beliefs is None else self.beliefs
        if cohort.beliefs is not None:
            part.add(self.beliefs, values=cohort.beliefs)
        part.add(
            self.weight,
            values=cohort.node_weights,
            derive=lambda of: data.tree.compound(of(self.discount)[:, None] * of(chances)),
        )

    def declare_markets(self, part: Part) -> None:
        layout, data = part.layout, self.data
        positive = np.full((data.tree.size, data.goods), data.goods == 1)
        for each in layout.consumers:
            if field := each.fields.get(self.consumption):
                positive |= field.mask & field.in_logs
            budgets = each.fields.get(self.marginal_utility)
            for taste in (t for t in each.source.tastes if t.smooth and t.inada):
                closed_form = taste.alive & ~budgets.mask if budgets else taste.alive
                positive |= closed_form[:, None] & taste.wanted
        part.add(self.price, interior=positive)
        part.add(self.probability, values=self.economy.probabilities[None])
        if layout.basket is not None:
            part.add(self.walras_slack, data.spot | (layout.asset_basket is not None))
            part.add(self.basket, values=layout.basket[None])

    def market(self, m: Node) -> None:
        """Walras' law makes one market per node redundant. A slack in the direction of the basket that costs 1 takes
        its place, and is 0 in equilibrium."""
        if m.spot and m.has(self.walras_slack):
            cost = total(m[self.basket, good] * m[self.price, good] for good in m.goods)
            m.supplies(self.walras_slack, amount=1 - cost)
            for good in m.goods:
                m.supplies(self.price, good, amount=m[self.basket, good] * m[self.walras_slack])

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        guess = scaling.guess
        if self.price in part:
            return {
                self.price: (scaling.prices, guess.people * guess.quantities),
                self.walras_slack: (guess.people * scaling.income, 1.0),
            }
        if self.marginal_utility not in part:
            return {}
        start, sizes = scaling.values(part), {}
        if field := part.fields.get(self.consumption):
            goods, prices = scaling.of_goods(part)
            in_logs = field.in_logs
            sizes[field.table] = (np.where(in_logs, start[field.table], goods), np.where(in_logs, 1.0, prices))
        for taste in part.source.tastes:
            sizes |= taste.sizes(scaling, part)
        if field := part.fields.get(self.bundles):
            bundles = start[field.table]
            sizes[field.table] = (bundles, np.where(field.in_logs, 1.0, scaling.budgets(part) / bundles))
        return sizes

    def encode(self, part: Part, outcome: Outcome) -> Values:
        tastes = part.source.tastes if part.block == "consumer" else ()
        if not any(taste.kind in ("leontief", "nested") for taste in tastes):
            return {self.walras_slack: 0.0}
        consumption, bundles = outcome.consumption[part.source.members], np.zeros((part.size, self.data.tree.size))
        left = consumption.copy()
        values: Values = {}
        for taste in tastes:
            values |= taste.encode(left, outcome.prices)
            if taste.kind == "leontief":
                bundles[:, taste.nodes] = taste.index(consumption[:, taste.nodes])
                left[:, taste.nodes] -= bundles[:, taste.nodes, None] * taste.weights[:, None]
        left[np.abs(left) < 1e-15 * consumption] = 0.0
        return {self.bundles: bundles, self.consumption: left, **values}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        if part.block != "consumer":
            return
        cohort = part.source
        if cohort.data is not self.data:  # a Pyomo model's parameters were changed, perhaps those of the bundles
            cohort = next((c for c in self.data.cohorts if np.array_equal(c.members, cohort.members)), cohort)
        for taste in cohort.tastes:
            if taste.kind == "nested":
                outcome.consumption[taste.members] += taste.decode(values)
            elif taste.kind == "leontief" and self.bundles in values:
                bundles = values[self.bundles] * taste.nodes
                outcome.consumption[taste.members] += bundles[..., None] * taste.weights[:, None]

    def notes(self, outcome: Outcome) -> Iterator[str]:
        data, economy = self.data, self.economy
        free = (outcome.prices == 0) & data.spot[:, None]
        if free[:, data.numeraire].any():
            where = some(economy.nodes, free[:, data.numeraire])
            yield f"The numeraire {economy.numeraire} is free at {where}, so prices there sum to 1."
        if (others := free.any(axis=0) & (np.arange(data.goods) != data.numeraire)).any():
            yield f"Free at some node: {some(economy.goods, others)}."
        if (nothing := ~np.any(outcome.consumption[:, data.first :], axis=2).all(axis=1)).any():
            yield f"Consuming nothing at some node: {some(economy.consumers, nothing)}."
