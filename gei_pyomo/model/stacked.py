"""An economy's numbers as whole arrays, with consumers of one structure side by side.

Arrays over nodes always have a row for today. It is zero when nothing is consumed today.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gei_pyomo.arrays import Array, summed_over
from gei_pyomo.economy.declarations import Declaring
from gei_pyomo.economy.economy import Economy
from gei_pyomo.files import limits
from gei_pyomo.files.formula import Symbol
from gei_pyomo.model.feature import Feature, Friction
from gei_pyomo.model.nested_taste import NestedTaste
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.tastes import FormulaTaste, Taste, taste_key
from gei_pyomo.model.vocabulary import Measure, Report, reports

Found = TypeVar("Found")
Used = TypeVar("Used", bound=Feature)
BASICS = ("goods", "assets")  # the features that every shortcut and solver understands


def stacked(economy: Economy) -> Stacked:
    if Stacked not in economy._derived:
        economy._derived[Stacked] = Stacked(economy)
    data: Stacked = economy._derived[Stacked]
    return data


class Stacked:
    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        self.tree = tree = economy.tree
        consumers, assets = economy.consumers, economy.assets
        self.goods = len(economy.goods)
        self.numeraire = economy.goods.index(economy.numeraire)
        self.first = 0 if economy.consume_today else 1
        self.spot = np.arange(tree.size) >= self.first
        self.counts = np.array([c.count for c in consumers], dtype=float)
        self.endowments = self.pad(np.array([c.endowment for c in consumers]))
        limits.require(
            len(consumers) * len(tree.trading) * len(assets), limits.CELLS, "consumers x trading nodes x assets"
        )
        self.payoffs = np.empty((len(assets), tree.size - 1, self.goods)).swapaxes(0, 1)  # each asset's in one piece
        for j, asset in enumerate(assets):
            self.payoffs[:, j] = asset.payoff
        self.holdings = np.zeros((len(consumers), len(assets)))
        for h, c in enumerate(consumers):
            if c.holdings:
                self.holdings[h] = [c.holdings.get(a.name, 0.0) for a in assets]
        self.shares = np.zeros((len(consumers), len(economy.firms)))  # per person
        for f, firm in enumerate(economy.firms):
            owned = self.counts if firm.owners is None else np.array([firm.owners.get(c.name, 0.0) for c in consumers])
            self.shares[:, f] = owned / owned.sum() / self.counts
        self.features = [kind(self) for kind in Declaring.all if issubclass(kind, Feature) and kind.used_by(economy)]
        rollover = np.array([a.rollover for a in assets], dtype=bool)
        self.long_lived: Array = ~(rollover | np.any([f.expiring() for f in self.features], axis=0))
        self._kept: dict[Callable[..., Any], Any] = {}

    def once(self, work: Callable[[Stacked], Found]) -> Found:
        """`work(self)`, which is done only the first time."""
        if work not in self._kept:
            self._kept[work] = work(self)
        found: Found = self._kept[work]
        return found

    def feature(self, kind: type[Used]) -> Used | None:
        return next((feature for feature in self.features if isinstance(feature, kind)), None)

    def beyond(self, understood: Collection[str]) -> str | None:
        """The name of a feature that this economy has, and that is not among those."""
        others = (f for f in self.features if f.name not in BASICS and f.name not in understood and not f.idle)
        return next((feature.name for feature in others), None)

    def pad(self, tables: Array) -> Array:
        """Give tables over nodes and goods their row for today."""
        if not self.first:
            return tables
        return np.concatenate([np.zeros((*tables.shape[:-2], 1, tables.shape[-1])), tables], axis=-2)

    @cached_property
    def reports(self) -> list[Report]:
        used = [report for feature in self.features for report in feature.reports()]
        return [report for report in reports().values() if report in used]

    @cached_property
    def frictions(self) -> Array:
        return np.max([feature.frictions() for feature in self.features], axis=0)

    @property
    def frictionless(self) -> Array:
        return np.asarray(self.frictions == Friction.NONE)

    @cached_property
    def separate(self) -> Array:
        """The assets whose gross sales are reported."""
        return np.any([feature.splits() for feature in self.features], axis=0)

    @cached_property
    def outstanding(self) -> Array:
        """1 where the initial holdings of an asset still exist, by trading node and asset."""
        return ((self.tree.trading == 0)[:, None] | self.long_lived).astype(float)

    @cached_property
    def asset_supply(self) -> Array:
        return self.outstanding * (self.counts @ self.holdings)

    @property
    def payoffs_vary(self) -> bool:
        """Whether what assets pay can depend on prices."""
        return bool(self.goods > 1 or (not self.tree.two_dates and self.long_lived.any()))

    @cached_property
    def supply(self) -> Array:
        """Endowments and dividends, by node and good."""
        supply = summed_over(self.counts, self.endowments)
        if self.holdings.any():
            supply[1:] += np.einsum("sj,sjl->sl", self.asset_supply[self.tree.origin], self.payoffs)
        return supply

    def returns(self, prices: Array, asset_prices: Array, payoffs: Array | None = None) -> Array:
        """What a unit bought at the parent promises, payoff plus resale, by state and asset."""
        values = np.einsum("sjl,sl->sj", self.payoffs if payoffs is None else payoffs, prices[1:])
        if len(asset_prices) > 1:
            values[self.tree.trading[1:] - 1] += asset_prices[1:] * self.long_lived
        return values

    def gross_returns(self, prices: Array, asset_prices: Array) -> Array:
        """As `returns`, with nothing netted out: the size against which a return is judged."""
        return self.returns(prices, np.abs(asset_prices), self._unsigned_payoffs)

    @cached_property
    def _unsigned_payoffs(self) -> Array:
        return np.abs(self.payoffs) if self.payoffs.min(initial=0) < 0 else self.payoffs

    def price_assets(self, prices: Array, state_prices: Array) -> Array:
        """Asset prices, given each state's price in terms of its parent."""
        tree = self.tree
        values = np.zeros((len(tree.trading), len(self.long_lived)))
        for _ in range(tree.depth.max()):
            values = tree.sum_children(state_prices[:, None] * self.returns(prices, values))
        return values

    @np.errstate(all="ignore")
    def measures(self, outcome: Outcome) -> dict[Measure, Array]:
        return {measure: table for feature in self.features for measure, table in feature.measures(outcome).items()}

    def symbol_values(self, s: Symbol, outcome: Outcome, members: Array) -> Array | float:
        found = (feature.symbol_values(s, outcome, members) for feature in self.features)
        return next(values for values in found if values is not None)

    @cached_property
    def externals(self) -> tuple[Symbol, ...]:
        """The quantities that some formula takes as given."""
        return self.economy._externals

    @cached_property
    def earning(self) -> Array:
        """The firms that can make a profit, as they are more than a technology with constant returns."""
        watched = {s.agent for s in self.externals}
        more = [
            (f.activity is None and f.uses is None) or f.constraints or f.objective is not None or f.name in watched
            for f in self.economy.firms
        ]
        return np.array(list(map(bool, more)), dtype=bool)

    @cached_property
    def nested(self) -> Array:
        """The firms that are no more than their nests."""
        return np.array([f.uses is not None for f in self.economy.firms], dtype=bool) & ~self.earning

    @cached_property
    def activities(self) -> Array:
        """The firms that are no more than an activity."""
        return np.asarray(~self.earning & ~self.nested)

    @cached_property
    def activity_matrix(self) -> Array:
        """Net outputs per unit of activity, by firm and good. Zero for other technologies."""
        rows = [np.zeros(self.goods) if f.activity is None else f.activity for f in self.economy.firms]
        return np.reshape(rows, (-1, self.goods))

    @cached_property
    def cohorts(self) -> list[Cohort]:
        alive, others = self._alive(), [feature for feature in self.features if feature.name not in BASICS]
        everywhere = bool(alive[:, self.first :].all())
        groups: dict[Hashable, list[int]] = {}
        for h, c in enumerate(self.economy.consumers):
            key = (
                taste_key(c.utility, c.params),
                c.beliefs is None,
                everywhere or alive[h].tobytes(),
                *[feature.cohort_key(c) for feature in others],
            )
            groups.setdefault(key, []).append(h)
        return [Cohort(self, np.array(members), alive[members[0]]) for members in groups.values()]

    @cached_property
    def tastes(self) -> list[Taste]:
        return [taste for cohort in self.cohorts for taste in cohort.tastes]

    def _alive(self) -> Array:
        """Where each consumer can have anything to spend, by consumer and node."""
        tree = self.tree
        owns = np.any(self.endowments, axis=2)
        if owns[:, self.first :].all():
            return owns
        owns[:, 0] |= self.shares[:, self.earning].any(axis=1) | self.holdings.any(axis=1)
        linked = np.zeros(tree.size, dtype=bool)  # by an asset, to another node
        linked[1:] = self.payoffs.any(axis=(1, 2))
        linked[tree.trading] = linked.any()
        alive = owns
        for _ in range(2):  # what a feature brings can be traded on, and what trade brings can be kept
            alive |= alive.any(axis=1, keepdims=True) & linked
            for feature in self.features:
                feature.carry_income(alive)
        return alive & self.spot


def _taste(utility: Any) -> type[Taste]:
    return FormulaTaste if isinstance(utility, str) else NestedTaste if utility.kind == "nested" else Taste


class Cohort:
    """Consumers whose problems differ only in their numbers. Arrays have a row per member."""

    def __init__(self, data: Stacked, members: Array, alive: Array) -> None:
        self.data, self.members, self.alive = data, members, alive
        self.consumers = people = [data.economy.consumers[h] for h in members.tolist()]
        self.first, self.size = people[0], len(people)
        self.counts = data.counts[members]
        self.discounts = np.array([c.discount for c in people])
        self.beliefs = None if self.first.beliefs is None else np.array([c.beliefs for c in people])
        self.features = [feature for feature in data.features if feature.applies(self)]
        others = [other for feature in self.features for other in feature.tastes(self)]
        usual = data.spot & ~np.any([np.zeros_like(data.spot), *(nodes for _, nodes, _ in others)], axis=0)
        given = [("utility", usual, [c.utility for c in people]), *others]
        self.tastes = [_taste(each[2][0])(self, *each) for each in given if each[1].any()]

    @cached_property
    def node_weights(self) -> Array:
        """Discount times probability, by member and node."""
        return self.data.tree.compound(self.discounts[:, None] * self.probabilities)

    @cached_property
    def cares(self) -> Array:
        """The nodes to which the members give a positive probability."""
        possible = self.probabilities[:1] > 0
        tree = self.data.tree
        return np.ones(tree.size, dtype=bool) if possible.all() else tree.compound(1.0 * possible)[0] > 0

    @property
    def probabilities(self) -> Array:
        return self.data.economy.probabilities[None] if self.beliefs is None else self.beliefs
