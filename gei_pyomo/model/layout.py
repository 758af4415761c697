"""An economy as agents' problems: which variables and rows it has, where each stands, and their stencils."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.kkt import Conditions, conditions
from gei_pyomo.agents.problem import NOBODY, Problem, Role
from gei_pyomo.arrays import Array, frozen
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.files import limits
from gei_pyomo.model.assets import Assets
from gei_pyomo.model.consumer import ConsumerTerms, Substitutes
from gei_pyomo.model.drafts import Draft, shelf_for
from gei_pyomo.model.feature import Friction
from gei_pyomo.model.fields import Field, Part
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.sheet import Node, Sheet, kinds_of_nodes
from gei_pyomo.model.spanning import redundant_assets
from gei_pyomo.model.stacked import Cohort, Stacked
from gei_pyomo.model.vocabulary import Rule

if TYPE_CHECKING:
    from gei_pyomo.model.guess import Guess


class Complete:
    """Every choice that the agents have, and no unit of money. This is the problem that the certificate reads."""

    prunes = False
    basket: Any = None  # what costs 1 at each node
    asset_basket: Any = None

    def __init__(self, data: Stacked) -> None:
        self.data = data
        if not self.prunes:
            self.redundant, self.split = np.zeros(data.outstanding.shape, dtype=bool), data.separate
        self._labels: dict[str, Sequence[Any]] = {"node": data.economy.nodes}
        self._objects: Callable[[Field], Array] | None = None
        self.consumers = [self._consumers(cohort) for cohort in data.cohorts]
        self._others = [(feature, part) for feature in data.features for part in feature.parts(self)]
        self.agents = [*self.consumers, *(part for _, part in self._others)]
        self.markets = Part(self, "")
        for feature in data.features:
            feature.declare_markets(self.markets)
        self.parts = [*self.agents, self.markets]
        self._place()

    def labels(self, axis: str) -> Sequence[Any]:
        if axis not in self._labels:
            self._labels[axis] = self.data.economy._labels(axis) if axis in _AXES else ()
        return self._labels[axis]

    def prune(self, table: Declared, by: tuple[str, ...], mask: Array) -> None:
        """Take out of the mask the variables that a smaller form substitutes out."""

    def substitutes(self, c: ConsumerTerms) -> Substitutes | None:
        """The terms that stand for those variables."""
        return None

    def complete(self, outcome: Outcome, x: Array) -> None:
        """Fill in their values, where the variables are x."""

    def _consumers(self, cohort: Cohort) -> Part:
        part, data = Part(self, "consumer", cohort.consumers, cohort), self.data
        part.live = cohort.alive.copy()
        part.live[0] |= bool(data.first and data.economy.assets and cohort.alive.any())
        for feature in cohort.features:
            feature.declare(part)
        return part

    def _place(self) -> None:
        """Consumers stand in their own order, so that the system does not depend on the cohorts."""
        count = len(self.data.counts)
        for part in self.agents:
            mine = part.block == "consumer"
            part.agents = part.source.members if mine else count + np.arange(part.size)
            count += 0 if mine else part.size
        widths = np.zeros((count, 2), dtype=int)
        for part in self.agents:
            widths[part.agents] = part.arrange()
        starts = np.cumsum(widths, axis=0) - widths
        for part in self.agents:
            part.starts, part.row_starts = starts[part.agents, 0], count + starts[part.agents, 1]
        self._widths, (choices, rules) = widths, widths.sum(axis=0).tolist()
        self.markets.starts = np.array([choices])
        self.count = choices + self.markets.arrange()[0]  # of variables, after which come the multipliers
        self.size = self.count + rules
        self.multiplier_shift, self.condition_shift = self.count - count, count + rules - choices

    def entries(self, field: Field) -> Array:
        """A table of numbers, or of the Pyomo parameters that hold them."""
        assert field.values is not None
        return field.values if self._objects is None else self._objects(field)

    def keeps(self, field: Field) -> bool:
        """Whether numbers stay in the terms even where they are 0."""
        return self._objects is not None or field.table is Assets.untraded

    def _sheets(self) -> Iterator[Sheet]:
        for part in self.consumers:
            marks = [taste.nodes for taste in part.source.tastes[1:]]
            marks += [nodes for nodes in (part.source.alive, part.source.cares) if not nodes.all()]
            for nodes in kinds_of_nodes(self, part, marks):
                ConsumerTerms(sheet := Sheet(self, part, len(nodes)), nodes).write()
                yield sheet
        for feature, part in self._others:
            yield from feature.sheets(self, part)
        for nodes in kinds_of_nodes(self, self.markets):
            node = Node(Sheet(self, self.markets, len(nodes)), nodes)
            for feature in self.data.features:
                feature.market(node)
            yield node.sheet

    @cached_property
    def sheets(self) -> list[Sheet]:
        return list(self._sheets())

    def sheets_in(self, objects: Callable[[Field], Array]) -> list[Sheet]:
        """The same terms, with Pyomo's parameters in place of the numbers."""
        self._objects = objects
        try:
            return list(self._sheets())
        finally:
            self._objects = None

    @cached_property
    def problem(self) -> Problem:
        if self._drafts:
            return self._drafts[0].problem(self)
        problem = self.problem_of(self.sheets)
        if all(len(sheet.sources) == len(sheet.numbers) for sheet in self.sheets):
            self._drafts.append(Draft(self, problem))
        return problem

    @cached_property
    def _drafts(self) -> list[Draft]:
        """The layouts of shortcuts write terms of their own, which no outline describes."""
        return shelf_for(self) if type(self) in (Complete, Layout) else []

    def problem_of(self, sheets: list[Sheet]) -> Problem:
        agents, choices = len(self._widths), int(self.markets.starts[0])
        outside, stencils = self.count - choices, [sheet.stencil() for sheet in sheets]
        lower, upper, loose = np.empty(self.count), np.empty(self.count), np.zeros(self.count, dtype=bool)
        for part in self.parts:
            for field in part.variables:
                places, table = part.places(field), field.table
                lower[places] = field.spread(field.lower) if np.ndim(field.lower) else field.lower
                upper[places], loose[places] = table.at_most, getattr(table, "loose", False)
        for places, side, values in bounds_of(self.sheets):
            (lower if side == "lower" else upper)[places] = values
        owner, of_rules = (np.repeat(np.arange(agents, dtype=np.int32), width) for width in self._widths.T)
        nobody = np.full(outside, NOBODY, dtype=np.int32)
        role = np.repeat(
            np.array([Role.OBJECTIVE, Role.SPENT, Role.CONDITION], np.int8), [agents, len(of_rules), outside]
        )
        for piece in (p for stencil in stencils for p in stencil.pieces if p.role in (Role.AT_LEAST, Role.EQUAL)):
            role[piece.rows] = piece.role
        partner = np.full(len(role), -1, dtype=np.int32)
        partner[len(role) - outside :] = np.arange(choices, self.count)
        row_owner = np.concatenate([np.arange(agents, dtype=np.int32), of_rules, nobody])
        return Problem(stencils, lower, upper, np.append(owner, nobody), loose, role, row_owner, partner)


_AXES = ("state", "trading", "good", "consumer", "asset", "firm")


def bounds_of(sheets: list[Sheet]) -> Iterator[tuple[Array, str, Any]]:
    """The bounds that depend on numbers: where, on which side, and their values, in one shape."""
    for sheet in sheets:
        for choice, side, limit in sheet.bounds:
            places, values = np.broadcast_arrays(
                sheet.variables[choice.slot], *terms.evaluate([limit], (), sheet.numbers)
            )
            yield places, side, values


def position_limits(data: Stacked) -> tuple[Array, Array]:
    """The most that may be sold short and be held, by consumer and asset, as their problems have it today."""
    layout, shape = data.once(Complete), data.holdings.shape
    short, long = np.full((2, *shape), np.inf)
    for part in layout.consumers if (data.frictions != Friction.NONE).any() else ():
        for table, limit, bound, sign in (
            (Assets.portfolio, short, layout.problem.lower, -1),
            (Assets.portfolio, long, layout.problem.upper, 1),
            (Assets.sold, short, layout.problem.upper, 1),
            (Assets.purchases, long, layout.problem.upper, 1),
        ):
            if field := part.fields.get(table):
                today = part.places(field)[:, : field.mask[0].sum()]
                limit[np.ix_(part.source.members, field.mask[0])] = sign * bound[today] + 0.0
    return short, long


class Layout(Complete):
    """What a solver sees: the problem without the choices that are 0 in any equilibrium, in the money of `guess`.

    With `numeraire`, the numeraire costs 1 at each node. Otherwise a basket of all goods does, which also works when
    the numeraire turns out free. Assets marked `redundant`, by trading node, are priced but not traded. The default
    marks those that are redundant at any prices.
    """

    prunes = True

    def __init__(self, data: Stacked, guess: Guess, *, numeraire: bool = False, redundant: Array | None = None) -> None:
        limits.require(
            data.tree.size * (data.goods + 1) + data.outstanding.size,
            limits.MODEL_VARIABLES,
            "the number of variables in one consumer's problem",
            "Only economies with one good, two dates and no frictions but short limits may be larger.",
        )
        self.data, self.guess = data, guess
        self.redundant = redundant_assets(data, guess.quantities) if redundant is None else redundant
        self.can_sell = (data.once(position_limits)[0] > 0).any(axis=0)
        splitting = [f.splits() & (f.frictions() != Friction.NONE) for f in data.features]
        self.split = np.any(splitting, axis=0) & self.can_sell
        self.basket, asset_basket = self._baskets(numeraire)
        self.asset_basket = asset_basket if data.first and asset_basket.any() else None
        super().__init__(data)

    def like(self, data: Stacked) -> Layout | None:
        """This kind of layout for a like economy, in the same money, if it applies there."""
        return Layout(data, self.guess, redundant=self.redundant)

    def _baskets(self, numeraire: bool) -> tuple[Array, Array]:
        """What costs 1 at each node, and today where only assets trade."""
        data, guess = self.data, self.guess
        prices = (guess.outcome.asset_prices * ~self.redundant)[:1].ravel()
        if numeraire:
            first = (np.cumsum(prices != 0) == 1) * np.sign(prices)
            return np.tile(np.arange(data.goods) == data.numeraire, (data.tree.size, 1)).astype(float), first
        surely_positive = (data.payoffs >= 0).all(axis=(0, 2)) & (prices > 0)
        weights = np.where(surely_positive, 1, 0) if surely_positive.any() else prices / guess.asset_values[:1].ravel()
        weights = weights / guess.asset_values[:1].ravel()
        return guess.quantities, weights / (weights @ prices or 1.0)

    def units(self, outcome: Outcome) -> Array:
        """What the basket of each node costs in the outcome's money."""
        units: Array = (self.basket * outcome.prices).sum(axis=1)
        if self.asset_basket is not None:
            units[0] = self.asset_basket @ outcome.asset_prices[0]
        return units

    @cached_property
    def conditions(self) -> Conditions:
        problem, drafts = self.problem, self._drafts
        if drafts and drafts[0].conditions:
            return drafts[0].conditions.renumbered(problem)
        found = conditions(problem, [sheet.wordings for sheet in self.sheets])
        if drafts:
            drafts[0].conditions = found
        return found

    @cached_property
    def steep(self) -> Array:
        """The places of the outside variables that matter however small they are."""
        markets = self.markets
        return np.concatenate([markets.places(field)[0, field.spread(field.steep)] for field in markets.variables])

    @cached_property
    def _flags(self) -> dict[str, Array]:
        return self._drafts[0].flags if self._drafts else {}

    def flags(self, name: str) -> Array:
        """Which of the system's unknowns are "interior", or "anchored"."""
        if not self._flags:
            interior, anchored = np.empty((2, self.size), dtype=bool)
            for part in self.parts:
                for field, places in part.columns():
                    interior[places] = inside = (
                        field.spread(field.interior) if np.ndim(field.interior) else field.interior
                    )
                    # What is kept off its bound by an infinite slope needs no anchor.
                    anchored[places] = field.table.anchored & ~np.asarray(inside & (part is not self.markets))
                    if isinstance(field.table, Rule):
                        anchored[places] &= np.isfinite(self.conditions.lower[places])
            self._flags.update(interior=frozen(interior), anchored=frozen(anchored))
        return self._flags[name]

    def places(self, *tables: Declared) -> Array:
        """Where all the unknowns of these tables stand."""
        found = [part.places(part[table]).ravel() for part in self.parts for table in tables if table in part]
        return np.concatenate([np.zeros(0, dtype=int), *found])


class IsolatingLayout(Layout):
    """Features here show their kinks as bounds, and pin down what no result shows, as slopes and indices need.

    That slows a search from afar, so the solvers go without it.
    """

    def like(self, data: Stacked) -> Layout | None:
        return IsolatingLayout(data, self.guess, redundant=self.redundant)
