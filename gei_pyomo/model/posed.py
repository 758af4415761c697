"""An economy's equilibrium conditions as a system, in its natural sizes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gei_pyomo.agents.kkt import Conditions, forget_derivations
from gei_pyomo.arrays import Array
from gei_pyomo.certificate.survey import forget_recipes
from gei_pyomo.model.drafts import forget_drafts
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.point import decode
from gei_pyomo.model.scaling import Scaling
from gei_pyomo.model.stacked import Stacked
from gei_pyomo.systems.fronts import Placement
from gei_pyomo.systems.stenciled import StenciledSystem
from gei_pyomo.systems.tape import compiled


def forget_compiled() -> None:
    """Drop all that was derived and compiled, as a benchmark must between runs."""
    compiled.cache_clear()
    forget_derivations()
    forget_recipes()
    forget_drafts()


class EconomySystem(StenciledSystem):
    """`scaling` may come from a neighbouring economy, and `conditions` may have other numbers than the layout's."""

    def __init__(self, layout: Layout, scaling: Scaling | None = None, conditions: Conditions | None = None) -> None:
        super().__init__(conditions or layout.conditions)
        self.layout = layout
        self.scaling = sizes = scaling or Scaling(layout)
        self.interior, self.anchored = sizes.interior, sizes.anchored.copy()
        self.anchored[self.held] = False
        self.scale, self.row_scale = sizes.scale, sizes.row_scale

    @classmethod
    def of(cls, data: Stacked) -> EconomySystem:
        return cls(Layout(data, Guess(data)))

    def placement(self) -> Placement | None:
        tree = self.layout.data.tree
        nodes = np.empty(self.layout.size, dtype=int)
        for part in self.layout.parts:
            for field, places in part.columns():
                nodes[places] = field.nodes(tree)
        return Placement(nodes, np.append(0, tree.parents), tree.depth) if tree.size > 1 else None

    def first_point(self) -> Array:
        return self.scaling.start

    def point(self, outcome: Outcome, margin: float = 1e-12) -> Array:
        return self.scaling.point(outcome, margin)

    def outcome(self, z: Array) -> Outcome:
        return decode(self.layout, np.clip(z, self.lower, self.upper))

    def neighbour(self, data: Stacked) -> EconomySystem | None:
        """The system of a like economy, in this one's sizes and units. None if its variables differ."""
        old = self.layout
        shapes = ((each.endowments.shape, each.outstanding.shape, each.first) for each in (data, old.data))
        if len(set(shapes)) > 1:
            return None
        layout = old.like(data)
        if layout is None or layout.size != old.size or not np.array_equal(layout.flags("interior"), self.interior):
            return None
        system = EconomySystem(layout, self.scaling)
        if not np.array_equal(np.isfinite([system.lower, system.upper]), np.isfinite([self.lower, self.upper])):
            return None
        if self.differs_only_in_numbers(system):
            system.pattern = self.pattern
        return system

    def differs_only_in_numbers(self, other: EconomySystem) -> bool:
        return self.shares_structure(other) and all(
            one is two or np.array_equal(one, two)
            for a, b in zip(self.conditions.stencils, other.conditions.stencils, strict=True)
            for one, two in zip(a.variables, b.variables, strict=True)
        )

    def towards(self, other: EconomySystem, share: float) -> EconomySystem:
        """The system whose numbers and bounds are that share of the way to the other's. Its layout is this one's."""
        mine, theirs = self.conditions, other.conditions
        stencils = [
            replace(a, numbers=[one + share * (two - one) for one, two in zip(a.numbers, b.numbers, strict=True)])
            for a, b in zip(mine.stencils, theirs.stencils, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            lower, upper = (
                np.where(a == b, a, a + share * (b - a))
                for a, b in ((mine.lower, theirs.lower), (mine.upper, theirs.upper))
            )
        system = EconomySystem(self.layout, self.scaling, replace(mine, stencils=stencils, lower=lower, upper=upper))
        system.pattern = self.pattern
        return system

    def mixes_exactly(self, other: EconomySystem, middle: EconomySystem, share: float) -> bool:
        """Whether `towards` gives the middle system, as it does where the numbers are linear in what changes."""
        return self.differs_only_in_numbers(middle) and all(
            np.allclose(one, two, rtol=1e-13, atol=0)
            for a, b in zip(self.towards(other, share).conditions.stencils, middle.conditions.stencils, strict=True)
            for one, two in zip(a.numbers, b.numbers, strict=True)
        )
