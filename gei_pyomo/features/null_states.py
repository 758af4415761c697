"""States to which a consumer gives the probability 0.

The consumer must still meet the budget there, and sells whatever the assets allow. Any use of the rest is as good as
any other, so a solver is told to spend it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from gei_pyomo.arrays import Array, some
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Consumer
from gei_pyomo.errors import NotApplicable
from gei_pyomo.model.feature import Feature, Friction
from gei_pyomo.model.outcome import Outcome


def _chances(consumer: Consumer, economy: Economy) -> Array:
    return np.asarray(economy.probabilities if consumer.beliefs is None else consumer.beliefs)


class NullStates(Feature):
    name = "a state of probability 0"
    concave = all_in_tables = True

    @classmethod
    def used_by(cls, economy: Economy) -> bool:
        return not (
            economy.probabilities.all() and all(c.beliefs is None or c.beliefs.all() for c in economy.consumers)
        )

    @classmethod
    def validate(cls, economy: Economy) -> None:
        for c in economy.consumers:
            if getattr(c.utility, "eis", None) and (null := _chances(c, economy) == 0).any():
                raise NotApplicable(
                    f"consumers.{c.name}.utility.eis: Epstein-Zin utility needs a positive probability of each state, "
                    f"and {some(economy.states, null)} has 0. Give it a small one, or leave the state out."
                )

    def cohort_key(self, consumer: Consumer) -> Hashable:
        return (_chances(consumer, self.economy) == 0).tobytes()

    def frictions(self) -> Array:
        return np.full(len(self.economy.assets), Friction.NONE)

    def notes(self, outcome: Outcome) -> Iterator[str]:
        for cohort in self.data.cohorts:
            spends = outcome.consumption[cohort.members].any(axis=2) & ~cohort.cares
            if spends.any():
                yield (
                    f"{some(cohort.consumers, spends.any(axis=1))} would not mind any other use of their income at "
                    f"{some(self.economy.nodes, spends.any(axis=0))}, to which they give the probability 0. The "
                    "equilibrium need not be unique."
                )
