"""One consumer's problem on its own, with prices as mutable parameters."""

from __future__ import annotations

from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Objective, Suffix, maximize, quicksum

from gei_pyomo.model.assemble import agent_problem
from gei_pyomo.model.fields import Part
from gei_pyomo.model.markets import Markets
from gei_pyomo.model.scaling import Scaling


def consumer_model(scaling: Scaling, part: Part, member: int, utility_size: float) -> Any:
    """The same block as in the whole model, with its objective and budgets in place of their conditions."""
    model = ConcreteModel(name=part.source.consumers[member].name)
    markets = Markets(model, scaling.layout, given=True)
    model.consumer = Block()
    problem = agent_problem(model.consumer, markets, part, member)
    model.utility = Objective(expr=quicksum(problem.objective) / utility_size, sense=maximize)
    budgets = {multiplier.index(): slack for multiplier, slack in problem.constraints}
    model.budget = Constraint(list(budgets), rule=lambda _, node: budgets[node] >= 0)
    model.scaling_factor = Suffix(direction=Suffix.LOCAL)
    for variable, place in zip(part.variables(model.consumer), part.index[member].tolist(), strict=True):
        variable.set_value(float(scaling.start[place]))
        model.scaling_factor[variable] = 1 / float(scaling.scale[place])
        if variable.parent_component() is model.consumer.marginal_utility:
            model.scaling_factor[model.budget[variable.index()]] = 1 / float(scaling.row_scale[place])
    return model
