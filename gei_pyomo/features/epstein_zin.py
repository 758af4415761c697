"""Recursive utility, in which aversion to risk and to change over time differ (Epstein and Zin 1989).

A node's value v is counted as the constant consumption that is worth as much. It is a power mean of the index c and of
the certainty equivalent m of the next values, and m is a power mean of those. The weights of both means sum to 1, so
they pass smoothly through eis = 1 and crra = 1.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gei_pyomo.agents.kkt import Wording
from gei_pyomo.agents.problem import Role
from gei_pyomo.agents.terms import Term, TermLike, exp, log, log_sum_exp
from gei_pyomo.arrays import Array, positive_or, some
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.economy.tree import Tree
from gei_pyomo.errors import InputError, NotApplicable
from gei_pyomo.model.consumer import ConsumerTerms
from gei_pyomo.model.feature import Feature, Friction, Values
from gei_pyomo.model.fields import Part
from gei_pyomo.model.goods import Goods
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.stacked import Cohort
from gei_pyomo.model.vocabulary import Choice, Data, Rule

_NEAR_ZERO = 3e-4  # with a smaller power a mean loses digits, and a series takes over
_NEGLIGIBLE = 1e-200


def _eis(utility: Any) -> float | None:
    return None if isinstance(utility, str) else utility.eis


def _as_series(utility: Any) -> tuple[bool, bool]:
    """For the mean over time, and for that over risk."""
    return abs(1 - 1 / utility.eis) < _NEAR_ZERO, abs(1 - utility.crra) < _NEAR_ZERO


def _ends_at_one_date(tree: Tree) -> bool:
    return not np.ptp(tree.depth[tree.market < 0])


class EpsteinZin(Feature):
    """At each trading node the consumer chooses log m, which may not exceed what the next values are worth.

    Both means are concave and rising, so the problem is concave in m. Taking logs changes no first-order condition.
    """

    name = "Epstein-Zin utility"
    concave = all_in_tables = True

    outlook = Choice(
        name="log_certainty_equivalent",
        by=("trading",),
        condition="continuation_foc",
        place="{member}'s certainty equivalent at {0}",
        anchored=False,
        in_money=False,
    )
    recursion = Rule(
        name="continuation_weight",
        by=("trading",),
        condition="recursion",
        certified_as="optimality",
        place="{member}'s certainty equivalent at {0}",
        anchored=False,
    )
    crra = Data(key="consumers.{member}.utility.crra")
    eis = Data(key="consumers.{member}.utility.eis")
    horizon = Data(by=("trading",))  # the weight of all later dates, over that of the present
    chance = Data(by=("state",))  # the probability, tilted by the horizon where branches differ in length

    @classmethod
    def used_by(cls, economy: Economy) -> bool:
        return any(_eis(u) for c in economy.consumers for u in (c.utility, *(c.utility_at or {}).values()))

    @classmethod
    def validate(cls, economy: Economy) -> None:
        pool = next((a.name for a in economy.assets if a.default_penalty is not None), None)
        for c in economy.consumers:
            at, eis = f"consumers.{c.name}", _eis(c.utility)
            for node, utility in (c.utility_at or {}).items():
                if _eis(utility):
                    raise InputError(f"{at}.utility_at.{node}.eis: this holds for all nodes, so give it in `utility`.")
                if eis and (isinstance(utility, str) or utility.curve[0] != "log"):
                    raise NotApplicable(
                        f"{at}.utility_at.{node}: with `eis`, a node can differ only in its index of the goods. Give a "
                        "family without crra, cara or bliss."
                    )
            if eis and pool is not None:
                raise NotApplicable(
                    f"{at}.utility.eis: this does not combine with assets.{pool}.default_penalty, which is taken off "
                    "expected utility. Leave out one of them, or use `collateral`."
                )
            if eis == 1 and not _ends_at_one_date(economy.tree):
                raise NotApplicable(
                    f"{at}.utility.eis: at exactly 1, all last nodes must be at one date, or utility has no limit. "
                    "Lengthen the short branches, or move eis off 1."
                )

    def cohort_key(self, consumer: Consumer) -> Hashable:
        return _as_series(consumer.utility) if _eis(consumer.utility) else None

    def applies(self, cohort: Cohort) -> bool:
        return _eis(cohort.first.utility) is not None

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    @cached_property
    def _means(self) -> dict[Cohort, _Means]:
        return {cohort: _Means(cohort) for cohort in self.data.cohorts if self.applies(cohort)}

    def declare(self, part: Part) -> None:
        cohort, tree, means = part.source, self.data.tree, self._means[part.source]
        if (dead := ~cohort.alive & self.data.spot).any():
            raise NotApplicable(
                f"consumers.{cohort.first.name}.utility.eis: Epstein-Zin utility needs consumption at every node, and "
                f"no income can reach this consumer at {some(self.economy.nodes, dead)}. Add an endowment there."
            )
        if (lost := (means.chances < _NEGLIGIBLE * cohort.probabilities).any(axis=1)).any():
            raise NotApplicable(
                f"consumers.{cohort.consumers[lost.argmax()].name}.utility.eis: so near 1, the weight of some branches "
                "rounds to 0, because the last nodes are at different dates. Lengthen the short ones, or move eis."
            )
        if not self.economy.states:
            return
        part.add(self.outlook)
        part.add(self.recursion, interior=True)
        part.add(self.eis, values=np.array([c.utility.eis for c in cohort.consumers]))
        if self._crra(part) is self.crra:
            part.add(self.crra, values=np.array([c.utility.crra for c in cohort.consumers]))
        if not _ends_at_one_date(tree):
            part.add(self.horizon, values=means.horizons, derive=lambda _: means.horizons)
            part.add(self.chance, values=means.chances, derive=lambda _: means.chances)
            return
        dates_left = tree.depth.max() - tree.depth[tree.trading]
        part.add(
            self.horizon,
            values=means.horizons,
            derive=lambda of: np.cumsum(of(Goods.discount)[:, None] ** np.arange(1, dates_left[0] + 1), axis=1)[
                :, dates_left - 1
            ],
        )

    def _crra(self, part: Part) -> Declared:
        """The usual utility has declared this number, unless `utility_at` replaces that at every node."""
        return next((table for table in part.fields if table.name == "crra"), self.crra)

    def consumer(self, c: ConsumerTerms) -> None:
        c.expected_utility = False
        near_unit_eis, near_unit_crra = _as_series(c.cohort.first.utility)
        value = self._outlook(c) if c.trading else 0.0
        if c.taste:
            now = c.taste.log_index(c)
            value = _mean(now, value, c[self.horizon], 1 - 1 / c[self.eis], near_unit_eis) if c.trading else now
        if c.today:
            c.maximises(exp(value))
            return
        power, expected = 1 - c[self._crra(c.sheet.part)], self._outlook(c.parent)
        if c.taste and not c.trading and c.taste.curve == "crra" and not c.cohort.first.utility.crra:
            excess = c.taste.utility(c) * exp(-expected) - 1  # someone neutral to risk may consume nothing here
        elif near_unit_crra:
            gap = value - expected
            excess = gap * (1 + power * gap / 2 * (1 + power * gap / 3 * (1 + power * gap / 4)))
        else:
            excess = (exp(power * (value - expected)) - 1) / power
        chance = c[self.chance] if c.has(self.chance) else c.belief
        c.parent.requires(self.recursion, slack=chance * excess, role=Role.SPENT)

    def _outlook(self, c: ConsumerTerms) -> TermLike:
        """Its condition is divided by its own rule's multiplier, which leaves shares that sum to 1."""
        outlook = c[self.outlook]
        assert isinstance(outlook, Term)
        c.sheet.wordings[outlook] = Wording(c.rows(self.recursion))
        return outlook

    def guess_values(self, guess: Guess) -> None:
        """An index is homogeneous, so its log rises with that of spending, one for one."""
        spending = np.einsum("hnl,nl->hn", guess.outcome.consumption, guess.outcome.prices)
        for cohort, means in self._means.items():
            slopes = means.slopes(guess.outcome)[0] / spending[cohort.members]
            guess.log_values[cohort.members] = np.log(positive_or(slopes, 1.0))

    def milder(self, economy: Economy, guess: Guess) -> Economy:
        def eased(c: Consumer) -> Consumer:
            eis = _eis(c.utility)
            return c._with(utility=c.utility._with(eis=min(max(eis, 0.5), 2.0))) if eis else c

        return economy.replace(consumers=map(eased, economy.consumers))

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        if self.outlook not in part:
            return {}
        return {self.outlook: (1.0, 1.0), self.recursion: (self._means[part.source].slopes(scaling.outcome)[1], 1.0)}

    def concave_rows(self, part: Part) -> Array:
        if self.recursion not in part:
            return super().concave_rows(part)
        return np.append(part.agents, part.rows(part[self.recursion]))

    def encode(self, part: Part, outcome: Outcome) -> Values:
        return {self.outlook: self._means[part.source].at(outcome).outlooks} if self.outlook in part else {}


def _mean(now: TermLike, later: TermLike, horizon: TermLike, power: TermLike, as_series: bool) -> TermLike:
    """The log of a power mean with the weights 1 and `horizon`, from the logs of its two parts."""
    if not as_series:
        return (log_sum_exp([power * now, power * later + log(horizon)]) - log(1 + horizon)) / power
    share, gap = 1 / (1 + horizon), now - later
    spread, step = share * (1 - share), power * gap
    cumulants = 1 / 2 + step * ((1 - 2 * share) / 6 + step * (1 - 6 * spread) / 24)
    return share * now + (1 - share) * later + spread * step * gap * cumulants


class _Logs(NamedTuple):
    values: Array  # by member and node
    outlooks: Array  # by member and trading node


class _Means:
    """The same recursion in numbers, with a row for each member of a cohort."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, tree = cohort, cohort.data.tree
        self.over_time = np.array([[1 - 1 / c.utility.eis] for c in cohort.consumers])
        self.over_risk = np.array([[1 - c.utility.crra] for c in cohort.consumers])
        self.chances = np.broadcast_to(cohort.probabilities, (cohort.size, tree.size - 1)).copy()
        self.horizons = np.zeros((cohort.size, len(tree.trading)))
        # The states of each date, last date first, in the order of their parents.
        order = np.argsort(tree.origin, kind="stable")
        self._dates = [order[tree.depth[order + 1] == date] for date in range(tree.depth.max(), 0, -1)]
        even, lives = _ends_at_one_date(tree), np.zeros((cohort.size, tree.size))  # logs of 1 + horizon
        power = 0 * self.over_risk if even else self.over_risk / self.over_time
        for states in self._dates:
            parents, mean = self._over_children(states, lives, power)
            self.horizons[:, parents] = cohort.discounts[:, None] * np.exp(mean)
            lives[:, tree.trading[parents]] = np.log1p(self.horizons[:, parents])
            expected = mean[:, np.searchsorted(parents, tree.origin[states])]
            self.chances[:, states] *= np.exp(power * (lives[:, states + 1] - expected))

    def _over_children(self, states: Array, logs: Array, power: Array) -> tuple[Array, Array]:
        """These states' parents, and the log of a power mean over the children of each."""
        parents, starts, which = np.unique(self.cohort.data.tree.origin[states], return_index=True, return_inverse=True)
        return parents, _log_mean(logs[:, states + 1], self.chances[:, states], power, starts, which)

    @np.errstate(all="ignore")
    def at(self, outcome: Outcome) -> _Logs:
        cohort, tree = self.cohort, self.cohort.data.tree
        values, outlooks = np.zeros((cohort.size, tree.size)), np.zeros(self.horizons.shape)
        for taste in cohort.tastes:
            values[:, taste.nodes] = np.log(taste.index(outcome.consumption[cohort.members][:, taste.nodes]))
        for states in self._dates:
            parents, later = self._over_children(states, values, self.over_risk)
            nodes, horizons, outlooks[:, parents] = tree.trading[parents], self.horizons[:, parents], later
            if cohort.data.spot[nodes[0]]:
                pairs = [(values[:, nodes], later), (1 / (1 + horizons), horizons / (1 + horizons))]
                logs, weights = (np.stack(pair, axis=2).reshape(cohort.size, -1) for pair in pairs)
                both = np.arange(2 * len(nodes))
                later = _log_mean(logs, weights, self.over_time, both[::2], both // 2)
            values[:, nodes] = later
        return _Logs(values, outlooks)

    @np.errstate(all="ignore")
    def slopes(self, outcome: Outcome) -> tuple[Array, Array]:
        """The slopes of today's value by the log of the index at each node, and by that of each m."""
        data, (values, outlooks) = self.cohort.data, self.at(outcome)
        tree, now = data.tree, np.ones(values.shape)
        later = np.exp(self.over_time * (outlooks - values[:, tree.trading])) * self.horizons / (1 + self.horizons)
        later[:, : data.first] = 1
        now[:, tree.trading] = np.maximum(1 - later, 1e-16)
        shares = self.chances * np.exp(self.over_risk * (values[:, 1:] - outlooks[:, tree.origin]))
        by_value = np.exp(values[:, :1]) * tree.compound(later[:, tree.origin] * shares)
        return by_value * now, by_value[:, tree.trading] * later


@np.errstate(all="ignore")
def _log_mean(logs: Array, weights: Array, power: Array, starts: Array, which: Array) -> Array:
    """The log of a power mean over each run of columns, accurate for any power. `which` has each column's run."""
    pivots = np.where(power > 0, np.maximum.reduceat(logs, starts, axis=1), np.minimum.reduceat(logs, starts, axis=1))
    gaps = logs - pivots[:, which]
    whole, plain, near, far = (
        np.add.reduceat(weights * each, starts, axis=1)
        for each in (1.0, gaps, np.expm1(power * gaps), np.exp(power * gaps))
    )
    logged = np.where(near > -whole / 2, np.log1p(near / whole), np.log(far / whole))
    return np.asarray(pivots + np.where(power == 0, plain / whole, logged / power))
