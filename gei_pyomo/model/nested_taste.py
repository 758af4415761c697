"""A cohort's utility whose index is a nest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.agents.terms import TermLike
from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.model.forest import Forest
from gei_pyomo.model.nest_terms import Nesting
from gei_pyomo.model.tastes import Taste

if TYPE_CHECKING:
    from gei_pyomo.model.consumer import ConsumerTerms
    from gei_pyomo.model.fields import Part
    from gei_pyomo.model.scaling import Scaling


class NestedTaste(Taste):
    def _read(self, utilities: list[Any]) -> None:
        self.forest = forest = Forest.alike(self.key, [u.nest for u in utilities], self.cohort.data.economy.goods)
        self.nesting = nesting = Nesting(forest, "consumers.{member}", self.key.replace(".", "_"))
        self.weights = forest.by_good(forest.quantity)[:, 0]
        self.wanted = self.weights[0] > 0
        self._read_curve(utilities)
        self.smooth = not (nesting.fixed.any() or forest.repeated.any())

    @property
    def direct(self) -> Array:
        return self.forest.by_good(self.nesting.direct) > 0

    @property
    def vital(self) -> Array:
        return self.forest.by_good(self.nesting.direct & self.nesting.vital) > 0

    def outline(self) -> None:
        return None

    def declare(self, part: Part) -> None:
        if self.curve != "log":
            part.add(self._curvature, values=self.curvature)

    def declare_choices(self, part: Part, steered: Array) -> None:
        self.nesting.declare(part, self.nodes, self.inada, ~steered.any(axis=1))

    def bundled(self, c: ConsumerTerms, good: int) -> TermLike:
        return self.nesting.amount(c, good)

    def constrain(self, c: ConsumerTerms) -> None:
        self.nesting.constrain(c, c.consumed)

    def _plain_index(self, c: ConsumerTerms) -> TermLike | None:
        return self.nesting.plain(c, 0, c.consumed)

    def log_index(self, c: ConsumerTerms) -> TermLike:
        return self.nesting.log_index(c, 0, c.consumed)

    def encode(self, consumption: Array, prices: Array) -> dict[Declared, Any]:
        indices, nodes = np.zeros((*consumption.shape[:2], self.forest.size)), self.nodes
        indices[:, nodes], consumption[:, nodes] = self.nesting.encode(consumption[:, nodes], prices[nodes])
        return {self.nesting.index: indices}

    def decode(self, values: dict[Declared, Any]) -> Array | float:
        return self.nesting.decode(values)

    def sizes(self, scaling: Scaling, part: Part) -> dict[Declared, tuple[Any, Any]]:
        if (field := part.fields.get(self.nesting.index)) is None:
            return {}
        start, forest, consumption = scaling.values(part)[field.table], self.forest, scaling.outcome.consumption
        costs = forest.costs(scaling.prices[:, forest.good]) * forest.value
        whole = self.index(consumption[self.members])
        stakes = (self.cohort.node_weights * self.slope(whole) * whole)[..., None]  # of utility, at each node
        held = start[..., self.nesting.holder]
        stakes = stakes * held * costs / (consumption[self.members] * scaling.prices).sum(axis=2, keepdims=True)
        rows = 1.0 if self.nesting.lifts(part) else held
        return {field.table: (start, np.where(field.in_logs, 1.0, costs)), self.nesting.rule: (stakes / rows, rows)}

    def index(self, consumption: Array) -> Array:
        bundles = np.broadcast_to(consumption, (self.size, *consumption.shape[1:]))
        prices = self.forest.by_good(self.forest.value) / positive_or(self.weights[:, None], 1.0)
        return self.forest.indices(self.forest.split(bundles, prices))[..., 0]

    @np.errstate(all="ignore")
    def cheapest(self, prices: Array) -> tuple[Array, Array]:
        forest = self.forest
        costs = forest.costs(prices[:, forest.good])
        spent = forest.by_good(forest.demands(costs)) * prices
        return costs[..., 0] * forest.value[..., 0], spent / spent.sum(axis=2, keepdims=True)

    def marginal_values(self, x: Array) -> Array:
        forest = self.forest
        indices, found = forest.indices(x[..., forest.good]), np.ones((*x.shape[:2], forest.size))
        for tier in forest.tiers:
            above = forest.parent[tier.parts]
            # Low elasticities would give extreme prices, which Newton steps reach more safely.
            power = 1 - 1 / np.maximum(forest.sigma[..., above], 0.5)
            values = forest.share[..., tier.parts] * (indices[..., tier.parts] / indices[..., above]) ** power
            found[..., tier.parts] = found[..., above] * values / tier.reduce(np.add, values)[..., tier.within]
        return forest.by_good(found)
