"""The KKT conditions of an agent's problem, by differentiating it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import quicksum
from pyomo.core.expr import log, replace_expressions
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd


@dataclass
class Choice:
    """A variable that the agent chooses, and the terms in which its condition is stated."""

    variable: Any
    money: Any = None  # the multiplier that turns utility into money where the choice is made
    in_logs: bool = False  # cost and benefit are always positive, and their logs are nearly linear
    per_unit: Any = None  # a variable in which the condition is linear, and that is divided out
    prices: tuple[Any, Any] | None = None  # for a choice held at 0: the price that its condition sets, and a weight


@dataclass
class Problem:
    """Maximise the sum of `objective`, with each slack in `constraints` at least 0."""

    choices: list[Choice] = field(default_factory=list)
    objective: list[Any] = field(default_factory=list)
    constraints: list[tuple[Any, Any]] = field(default_factory=list)  # multiplier and slack
    supply: list[tuple[Any, Any]] = field(default_factory=list)  # a market's price, and what is brought to it


def conditions(problem: Problem) -> tuple[dict[int, Any], list[tuple[Any, Any]]]:
    """The F of each of the agent's variables, by its id, and the agent's terms in the markets' F.

    F = 0, but F >= 0 at a lower bound and F <= 0 at an upper one. For a choice, F is marginal cost
    less marginal benefit. For a multiplier, it is the slack.
    """
    chosen = {id(choice.variable) for choice in problem.choices}
    benefits: dict[int, list[Any]] = defaultdict(list)
    costs: dict[int, list[tuple[Any, Any]]] = defaultdict(list)
    for term in problem.objective:
        for variable, slope in reverse_sd(term).items():
            if id(variable) in chosen:
                benefits[id(variable)].append(slope)
    for multiplier, slack in problem.constraints:
        for variable, slope in reverse_sd(slack).items():
            if id(variable) in chosen:
                costs[id(variable)].append((multiplier, -slope))

    own, supply = {id(multiplier): slack for multiplier, slack in problem.constraints}, list(problem.supply)
    for choice in problem.choices:
        money, gains, cost = choice.money, benefits[id(choice.variable)], costs[id(choice.variable)]
        benefit = quicksum(gains)
        if choice.in_logs:
            gap = log(sum(multiplier * slope for multiplier, slope in cost)) - log(benefit)
        elif money is None:
            gap = quicksum(multiplier * slope for multiplier, slope in cost) - benefit
        else:
            gap = quicksum(slope if multiplier is money else multiplier / money * slope for multiplier, slope in cost)
            gap = quicksum([gap, *(-gain / money for gain in gains)])
        if choice.per_unit is not None:
            gap = replace_expressions(gap, {id(choice.per_unit): 1})
        if choice.prices is None:
            own[id(choice.variable)] = gap
        else:
            supply.append((choice.prices[0], choice.prices[1] * gap))
    return own, supply
