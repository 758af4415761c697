"""What income is worth to each consumer at an outcome, as their choices reveal it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gei_pyomo.agents.kinks import lifted
from gei_pyomo.agents.problem import Role
from gei_pyomo.arrays import Array
from gei_pyomo.certificate.multipliers import Margins, revealed
from gei_pyomo.certificate.survey import Survey
from gei_pyomo.certificate.verdict import judge
from gei_pyomo.economy.declarations import Declared
from gei_pyomo.model.goods import Goods
from gei_pyomo.model.layout import Complete
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.point import pack, variables
from gei_pyomo.model.stacked import Stacked
from gei_pyomo.model.vocabulary import Rule


class Valuation:
    """The complete problem at an outcome. The certificate sets `margins`, and otherwise they are found when needed."""

    def __init__(self, data: Stacked, outcome: Outcome, tolerance: float = 1e-8) -> None:
        self.data, self.outcome, self.tolerance = data, outcome, tolerance
        self.layout = data.once(Complete)
        self.problem = self.layout.problem
        with np.errstate(all="ignore"):
            self.x = variables(self.layout, outcome)

    @cached_property
    def margins(self) -> Margins:
        x = np.clip(self.x, self.problem.lower, self.problem.upper)
        if lifted(self.problem) is not self.problem:  # on a kink, no one side's slope reveals the multipliers
            return judge(self.problem, x, self.tolerance).margins
        return revealed(Survey(self.problem, x), self.tolerance)

    def solid(self) -> Array:
        """Which variables are no dust, as far as the features can tell."""
        features = self.data.features
        return pack(self.layout, lambda part: {k: v for f in features for k, v in f.solid(part, self).items()}) != 0

    def by_consumer(self, table: Declared, values: Array, fill: float = 0.0) -> Array:
        """A consumers' table, from values by row for a rule, and by variable for a choice."""
        layout = self.layout
        found = np.full((len(self.data.counts), *(len(layout.labels(axis)) for axis in table.by)), fill)
        for part in layout.consumers:
            if field := part.fields.get(table):
                entries = values[part.rows(field) if isinstance(table, Rule) else part.places(field)]
                found[part.source.members] = field.filled(entries, fill)
        return found

    @cached_property
    def income_values(self) -> Array:
        """The marginal utility of income, by consumer and node."""
        return self.by_consumer(Goods.marginal_utility, self.margins.multipliers)

    @cached_property
    def budgets(self) -> Array:
        """The size of each budget, by consumer and node."""
        return self.by_consumer(Goods.marginal_utility, self.margins.survey.size)

    @cached_property
    def spending(self) -> Array:
        return np.einsum("hnl,nl->hn", self.outcome.consumption, self.outcome.prices)

    @cached_property
    def returns(self) -> Array:
        return self.data.returns(self.outcome.prices, self.outcome.asset_prices)

    @cached_property
    def utilities(self) -> Array:
        """Each consumer's objective."""
        x = np.clip(self.x, self.problem.lower, self.problem.upper)
        return self.problem.values(x, Role.OBJECTIVE)[: len(self.data.counts)]
