"""Complete markets, stated in transfers and state prices, for assets whose payoffs are nearly dependent.

Small transfers then take huge positions, and a step in prices times a step in positions swamps every budget. An
optimiser at its defaults gets lost there. So the budgets hold transfers in place of positions, and the block
`complete_markets` adds what the spanning of all states implies for those. Linear algebra then gives the positions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.core import Block, Constraint, Var, quicksum, value
from pyomo.core.expr.visitor import replace_expressions

from gei_pyomo.algorithms.interior import newton
from gei_pyomo.algorithms.run import Monitor
from gei_pyomo.arrays import Array
from gei_pyomo.errors import InputError
from gei_pyomo.interop import forms
from gei_pyomo.model.assemble import Condition
from gei_pyomo.model.goods import Goods
from gei_pyomo.model.layout import Layout
from gei_pyomo.model.posed import EconomySystem
from gei_pyomo.model.spanning import RANK
from gei_pyomo.model.stacked import stacked
from gei_pyomo.pyomo_types import Expr, Model, Variable
from gei_pyomo.shortcuts.arrow import arrow_economy

NOTE = "The solver found transfers between the states, and linear algebra gave the portfolios that make them."
_WEAK = 1e-3  # the least singular value of the returns, under which positions dwarf the transfers that they make


def _independence(layout: Layout, prices: Array) -> float:
    """The least singular value of the traded assets' returns, in columns of length 1."""
    returns = layout.data.returns(prices, layout.guess.outcome.asset_prices)[:, ~layout.redundant[0]]
    returns = returns / (prices * layout.guess.quantities).sum(axis=1)[1:, None]
    return float(np.linalg.svd(np.nan_to_num(returns / np.linalg.norm(returns, axis=0)), compute_uv=False)[-1])


def applies(layout: Layout) -> bool:
    """Whether the assets span all states in equilibrium, but only just.

    Payoffs that are nearly dependent at the guess may be wholly so in equilibrium, and the added conditions would then
    be false. Only the prices of the economy with Arrow securities can tell. They serve for nothing else.
    """
    budgets = [part.fields.get(Goods.marginal_utility) for part in layout.consumers]
    arrow = arrow_economy(layout.data) if all(field and field.mask.all() for field in budgets) else None
    if arrow is None or (~layout.redundant).sum() != layout.data.tree.size - 1:
        return False
    if _independence(layout, layout.guess.outcome.prices) > _WEAK:
        return False
    system = EconomySystem.of(stacked(arrow))
    run = newton(system, system.first_point(), Monitor(), 1e-13)
    return run.error < RANK and 10 * RANK < _independence(layout, system.outcome(run.z).prices) <= _WEAK


def _payment(model: Model, node: str, asset: str) -> Expr:
    """What a unit of the asset pays in a state."""
    payoffs = ((good, payoff) for (at, name, good), payoff in model.payoff.items() if (at, name) == (node, asset))
    return quicksum(model.price[node, good] * payoff for good, payoff in payoffs)


def restate(model: Model, nodes: Sequence[str], conditions: Sequence[Condition]) -> list[Condition]:
    """The conditions with transfers in place of positions. Those that hold positions stay in the model, inactive."""
    paired, unused = {id(c.variable): c for c in conditions}, []
    for consumer in model.consumer.values():
        consumer.transfer = Var(nodes, initialize=0.0)
        no_trade = {id(position): consumer.holdings[asset] for (_, asset), position in consumer.portfolio.items()}
        for node, transfer in consumer.transfer.items():
            budget = paired[id(consumer.marginal_utility[node])]
            paired[id(budget.variable)] = replace(
                budget, expression=replace_expressions(budget.expression, no_trade) + transfer
            )
            model.scaling_factor[transfer] = 1 / budget.row_scale
        unused += [paired.pop(position) for position in no_trade]
    for position in unused:
        position.variable.set_value(None)
        del model.scaling_factor[position.variable]  # or Pyomo warns that it cannot export this
    _imply(model, nodes, paired)
    block = model.complete_markets
    block.asset_valuation = Constraint([asset for _, asset in model.asset_price])
    for (_, asset), price in model.asset_price.items():
        unused.append(market := paired.pop(id(price)))
        worth = quicksum(weight * _payment(model, state, asset) for state, weight in block.state_price.items())
        block.asset_valuation[asset] = ((price - worth) * (1 / market.scale), 0)
    forms.set_aside(model, unused)
    return list(paired.values())


def holds_transfers(model: Model) -> bool:
    return model.component("complete_markets") is not None


def positions(model: Model) -> list[tuple[Variable, float | None]]:
    """The positions that make the model's transfers at its prices. They have no value if there are none."""
    if not holds_transfers(model):
        return []
    found: list[tuple[Variable, float | None]] = []
    states = list(model.complete_markets.state_price)
    for consumer in model.consumer.values():
        assets = [asset for _, asset in consumer.portfolio]
        sizes = np.array([model.scaling_factor[consumer.transfer[state]] for state in states])
        terms = [[consumer.transfer[state], *(_payment(model, state, asset) for asset in assets)] for state in states]
        table = np.array([[value(term, exception=False) for term in row] for row in terms], float) * sizes[:, None]
        try:
            trades = np.linalg.solve(table[:, 1:], table[:, 0])
        except np.linalg.LinAlgError:
            trades = np.full(len(assets), np.nan)
        amounts = (trades + [value(consumer.holdings[asset]) for asset in assets]).tolist()
        found += zip(consumer.portfolio.values(), [x if np.isfinite(x) else None for x in amounts], strict=True)
    return found


def require_free_positions(edited: Sequence[str]) -> None:
    if changed := [edit for edit in edited if edit.startswith(("fixed", "changed")) and ".portfolio[" in edit]:
        raise InputError(
            f"The model was edited ({changed[0]}), but no solver saw that: the assets are nearly dependent, so this "
            "form holds transfers in place of positions. Use the form 'mcp', or give build_model a `start`."
        )


def _imply(model: Model, nodes: Sequence[str], paired: dict[int, Condition]) -> None:
    """Everyone values income at the same state prices, at which their transfers cost nothing."""
    (today, *states), names, consumers = nodes, list(model.consumer), model.consumer

    def budget(name: str, node: str) -> Condition:
        return paired[id(consumers[name].marginal_utility[node])]

    model.complete_markets = block = Block()
    block.state_price = price = Var(states)
    block.valuation = Constraint(names, states)
    block.transfers_balance = Constraint(names)
    block.transfer_market = Constraint(states)
    for state in states:
        sizes = np.array([[budget(name, node).scale for node in (today, state)] for name in names])
        model.scaling_factor[price[state]] = 1 / (size := float(np.median(sizes[:, 1] / sizes[:, 0])))
        rates = [b.start / a.start for name in names if (a := budget(name, today)).start and (b := budget(name, state))]
        price[state].set_value(float(np.median(rates)) if rates else size)
        volume = sum(value(consumers[name].count) * budget(name, state).row_scale for name in names)
        supply = quicksum(consumer.count * consumer.transfer[state] for consumer in consumers.values())
        block.transfer_market[state] = (supply * (1 / volume), 0)
    for name, consumer in consumers.items():
        cost = consumer.transfer[today] + quicksum(price[state] * consumer.transfer[state] for state in states)
        block.transfers_balance[name] = (cost * (1 / budget(name, today).row_scale), 0)
        for state in states:
            gap = consumer.marginal_utility[state] - price[state] * consumer.marginal_utility[today]
            block.valuation[name, state] = (gap * (1 / budget(name, state).scale), 0)
