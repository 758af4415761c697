"""A cohort's utility at some nodes: its term in their problems, and the closed forms that start a search."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.terms import TermLike, exp, log, log_sum_exp, total
from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.economy.nest import NEAR_ONE
from gei_pyomo.files import formula
from gei_pyomo.files.formula import Symbol
from gei_pyomo.files.rewriting import computable
from gei_pyomo.model.calculus import Smooth
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.vocabulary import Data

if TYPE_CHECKING:
    from gei_pyomo.model.consumer import ConsumerTerms
    from gei_pyomo.model.fields import Part
    from gei_pyomo.model.scaling import Scaling
    from gei_pyomo.model.stacked import Cohort


def taste_key(utility: Any, params: Mapping[str, float] | None) -> tuple[Hashable, ...]:
    """The kind of index, the kind of curve, and whatever else shapes the utility's term."""
    if isinstance(utility, str):
        shape = computable(formula.parse(utility, "=" in utility), params) if params else None
        return "formula", "formula", utility, shape, tuple((name, not value) for name, value in (params or {}).items())
    kind = utility.kind
    if kind == "ces" and abs(utility.elasticity - 1) < NEAR_ONE:
        kind = "cobb-douglas" if utility.elasticity == 1 else "ces-series"
    goods = utility.nest.shape if kind == "nested" else (utility.weights > 0).tobytes()
    return kind, utility.curve[0], goods, utility.crra == 0


class Taste:
    """A family of utilities, given at the dotted `key` of each member. Arrays have a row per member.

    With `inada`, the consumer spends at each of these nodes. With `smooth`, every wanted good is bought whenever
    anything is.
    """

    def __init__(self, cohort: Cohort, key: str, nodes: Array, utilities: list[Any]) -> None:
        self.cohort, self.key, self.nodes, self.alive = cohort, key, nodes, cohort.alive & nodes
        self.members, self.size, self.counts, self.consumers = (
            cohort.members,
            cohort.size,
            cohort.counts,
            cohort.consumers,
        )
        self.kind, self.curve = map(str, taste_key(utilities[0], None)[:2])
        self.inada = self.smooth = False
        self._read(utilities)

    def _read(self, utilities: list[Any]) -> None:
        first = utilities[0]
        self.wanted: Array = first.weights > 0
        self.weights = np.array([u.weights for u in utilities])
        self.elasticity = np.array([getattr(u, "elasticity", 1.0) for u in utilities])  # a CES of 1 is Cobb-Douglas
        self.smooth = self.kind != "leontief" and (self.kind != "linear" or self.wanted.sum() == 1)
        self._weights, self._elasticity = self._number("weights", "good"), self._number("elasticity")
        self._read_curve(utilities)

    def _read_curve(self, utilities: list[Any]) -> None:
        self.curvature, self._curvature = np.array([u.curve[1] for u in utilities]), self._number(self.curve)
        one_node = not self.cohort.data.economy.states
        self.inada = (self.curve in ("log", "crra") and utilities[0].crra != 0) or (self.curve == "cara" and one_node)

    def _number(self, name: str, *by: str) -> Data:
        suffix = "" if self.key == "utility" else f"_at_{self.key.partition('.')[2]}"
        return Data(
            by=by, name=name + suffix, key=f"consumers.{{member}}.{_literal(self.key)}.{name}" + ".{0}" * len(by)
        )

    def outline(self) -> Hashable | None:
        """All that shapes the terms, besides the tables. None has them written anew for each economy."""
        return self.key, self.kind, self.curve, self.nodes.tobytes(), self.wanted.tobytes()

    @property
    def direct(self) -> Array:
        """The wanted goods that are chosen one by one. The others come in bundles."""
        return self.wanted & (self.kind != "leontief")

    @property
    def vital(self) -> Array:
        """The direct goods that are bought, at a price, whenever anything is."""
        return self.wanted & self.smooth

    def declare(self, part: Part) -> None:
        part.add(self._weights, self.wanted, values=self.weights)
        if self.kind.startswith("ces"):
            part.add(self._elasticity, values=self.elasticity)
        if self.curve != "log":
            part.add(self._curvature, values=self.curvature)

    def declare_choices(self, part: Part, steered: Array) -> None:
        """Add the choices and rules that the index needs, besides consumption and a number of bundles."""

    def constrain(self, c: ConsumerTerms) -> None:
        """Add the terms of those rules."""

    def sizes(self, scaling: Scaling, part: Part) -> dict[Declared, tuple[Any, Any]]:
        return {}

    def encode(self, consumption: Array, prices: Array) -> dict[Declared, Any]:
        """Those choices at some consumption, from which this takes the goods that they account for."""
        return {}

    def decode(self, values: dict[Declared, Any]) -> Array | float:
        """The goods that those choices account for."""
        return 0.0

    def bundled(self, c: ConsumerTerms, good: int) -> TermLike:
        return c.bundles * self.weight(c, good) if self.kind == "leontief" else 0.0

    def weight(self, c: ConsumerTerms, good: int) -> TermLike:
        return c[self._weights, good]

    def substitution(self, c: ConsumerTerms) -> TermLike:
        """The elasticity of demand for the goods in the bundle."""
        return c[self._elasticity] if self.kind.startswith("ces") else float(self.kind != "leontief")

    def utility(self, c: ConsumerTerms) -> TermLike:
        number, curve = c[self._curvature], self.curve
        if (index := self._plain_index(c)) is None:
            if curve in ("log", "crra"):
                return self.log_index(c) if curve == "log" else exp((1 - number) * self.log_index(c)) / (1 - number)
            index = exp(self.log_index(c))
        if curve == "bliss":
            return -((number - index) ** 2)
        if curve == "cara":
            return -exp(-number * index) / number
        return log(index) if curve == "log" else index ** (1 - number) / (1 - number)

    def _plain_index(self, c: ConsumerTerms) -> TermLike | None:
        """The index, where it needs no logs."""
        if c.substitutes.log_index is not None:
            return None
        wanted = np.flatnonzero(self.wanted).tolist()
        if self.kind == "leontief":
            return c.bundles if isinstance(c.bundles, terms.Term) else c.consumed(wanted[0]) / self.weight(c, wanted[0])
        if self.kind == "linear":
            return total(self.weight(c, g) * c.consumed(g) for g in wanted)
        return c.consumed(wanted[0]) if len(wanted) == 1 else None

    def log_index(self, c: ConsumerTerms) -> TermLike:
        if c.substitutes.log_index is not None:
            return c.substitutes.log_index
        if (index := self._plain_index(c)) is not None:
            return log(index)
        weights = {g: self.weight(c, g) for g in np.flatnonzero(self.wanted).tolist()}
        whole = total(weights.values())
        shares = {g: weight / whole for g, weight in weights.items()}
        if self.kind == "cobb-douglas":
            return total(a * log(c.consumed(g)) for g, a in shares.items())
        rho, logs = 1 - 1 / c[self._elasticity], {a: log(c.consumed(g) / a) for g, a in shares.items()}
        if self.kind == "ces":
            return log_sum_exp([log(a) + rho * ratio for a, ratio in logs.items()]) / rho
        # Next to an elasticity of 1, the log of the CES index is its series in cumulants.
        mean = total(a * ratio for a, ratio in logs.items())
        second, third = (total(a * (ratio - mean) ** k for a, ratio in logs.items()) for k in (2, 3))
        return mean + rho * second / 2 + rho**2 * third / 6

    @np.errstate(all="ignore")
    def index(self, consumption: Array) -> Array:
        """The family's index of each bundle, by member and node."""
        x = consumption if self.wanted.all() else consumption[..., self.wanted]
        weights = self.weights[:, None, self.wanted]
        if self.kind == "leontief":
            return (x / weights).min(axis=2)
        if self.kind == "linear":
            return (x * weights).sum(axis=2)
        if x.shape[2] == 1:
            return x[..., 0]
        a = weights / weights.sum(axis=2, keepdims=True)
        if self.kind == "cobb-douglas":
            return np.exp((a * np.log(x)).sum(axis=2))
        return _power_mean(x / a, a, 1 - 1 / self.elasticity[:, None, None])

    @np.errstate(all="ignore")
    def cheapest(self, prices: Array) -> tuple[Array, Array]:
        """The least cost of one unit of the index, and the shares of spending that achieve it."""
        p = prices[None, :, self.wanted]
        weights = self.weights[:, None, self.wanted]
        a = weights / weights.sum(axis=2, keepdims=True)
        if p.shape[2] == 1:
            cost = (p * {"leontief": weights, "linear": 1 / weights}.get(self.kind, a))[..., 0]
            return cost, np.broadcast_to(1.0 * self.wanted, (*cost.shape, len(self.wanted)))
        if self.kind == "leontief":
            cost, spent = (p * weights).sum(axis=2), p * weights
        elif self.kind == "linear":
            cost = (p / weights).min(axis=2)
            spent = 1.0 * (p / weights == cost[..., None])
        elif self.kind == "cobb-douglas":
            cost, spent = np.exp((a * np.log(p / a)).sum(axis=2)), a + 0 * p
        else:
            power = 1 - self.elasticity[:, None, None]
            cost = _power_mean(p + 0 * a, a, power)
            spent = a * (p / cost[..., None]) ** power
        shares = np.zeros((*cost.shape, len(self.wanted)))
        shares[..., self.wanted] = spent / spent.sum(axis=2, keepdims=True)
        return cost, shares

    def marginal_values(self, x: Array) -> Array:
        """Roughly in proportion to each good's quantity times its marginal utility."""
        a = (self.weights / self.weights.sum(axis=1, keepdims=True))[:, None]
        if self.kind in ("linear", "leontief"):
            return a * x if self.kind == "linear" else a / x
        # Low elasticities would give extreme prices, which Newton steps reach more safely.
        power = np.maximum(1 - 1 / self.elasticity, -1)[:, None, None]
        return a + 0 * x if self.kind == "cobb-douglas" else np.where(a > 0, a * (x / a) ** power, 0)

    @np.errstate(all="ignore")
    def slope(self, index: Array) -> Array:
        """The derivative of utility by the index, which has a row per member."""
        number = self.curvature[:, None]
        if self.curve == "bliss":
            return 2 * (number - index)
        if self.curve == "cara":
            return np.exp(-number * index)
        return np.exp(-number * np.log(index)) if np.all(number) else index**-number  # much faster than a power

    def bend(self, index: Array, slope: Array) -> Array:
        """The second derivative, given the first."""
        if self.curve == "bliss":
            return -2 + 0 * index
        scaled = -self.curvature[:, None] * slope
        return scaled if self.curve == "cara" else scaled / index


class FormulaTaste(Taste):
    def _read(self, utilities: list[Any]) -> None:
        self.formula = formula.parse(utilities[0])
        self.symbols = tuple(dict.fromkeys(formula.symbols(self.formula)))
        self.wanted = np.array([Symbol("own", good) in self.symbols for good in self.cohort.data.economy.goods])

    def declare(self, part: Part) -> None:
        """A formula's numbers are the consumer's `params`."""

    def outline(self) -> Hashable | None:
        return super().outline(), computable(self.formula, self.cohort.first.params)

    def utility(self, c: ConsumerTerms) -> TermLike:
        return c.formula(self.formula)

    def smoothed(self, outcome: Outcome | None = None) -> Smooth:
        """The formula as a function of the wanted goods. Anything else that it names is as in the outcome."""
        data, params = self.cohort.data, self.cohort.first.params or {}
        given: dict[Symbol, Any] = {}
        for s in self.symbols:
            if s.role == "own" and s.name in params:
                given[s] = np.array([[c.params[s.name]] for c in self.consumers])
            elif s.role != "own":
                assert outcome is not None
                given[s] = data.symbol_values(s, outcome, self.members)
        goods = [Symbol("own", good) for good, wanted in zip(data.economy.goods, self.wanted, strict=True) if wanted]
        return Smooth(computable(self.formula, params), goods, given)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _power_mean(values: Array, shares: Array, power: Array) -> Array:
    """(sum of shares * values^power)^(1/power), accurate also for a power next to 0."""
    pivot = np.where(power > 0, values.max(axis=-1, keepdims=True), values.min(axis=-1, keepdims=True))
    total = (shares * np.expm1(power * np.log(values / pivot))).sum(axis=-1, keepdims=True)
    return np.where(pivot > 0, pivot * np.exp(np.log1p(total) / power), 0.0)[..., 0]
