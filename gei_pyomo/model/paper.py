"""The system as Esteban-Bravo (2004b) poses it in Theorem 1, and that paper's starting point."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.model.assets import Assets
from gei_pyomo.model.goods import Goods
from gei_pyomo.model.layout import Layout


def without_corners(layout: Layout) -> Array:
    """Which variables are positive if everyone spends at every node and nobody is satiated."""
    interior = layout.flags("interior").copy()
    priced = np.zeros(layout.basket.shape, dtype=bool)
    for part in layout.consumers:
        bought = np.any([t.smooth & t.wanted & t.alive[:, None] for t in part.source.tastes], axis=0)
        priced |= bought
        if field := part.fields.get(Goods.consumption):
            interior[part.places(field)] |= field.spread(bought)
    interior[layout.places(Goods.marginal_utility)] = True
    interior[layout.places(Goods.price)] |= layout.markets[Goods.price].spread(priced)
    return interior


def paper_start(layout: Layout) -> Array:
    """Consumption at the endowment, and ones for the rest."""
    start = np.ones(layout.size)
    for part in layout.consumers:
        if field := part.fields.get(Goods.consumption):
            endowment = layout.data.endowments[part.source.members][:, field.mask]
            start[part.places(field)] = np.where(endowment > 0, endowment, 1.0)
    start[layout.places(Goods.walras_slack)] = 0.0
    upper = layout.conditions.upper
    return np.where(start >= upper, upper / 2, start)


def without_trade(layout: Layout) -> Array:
    """The values that shut the asset markets: no positions, at the start's asset prices. Other entries are NaN.

    Bounded positions cannot run away, so an economy that has them keeps its markets open.
    """
    values, positions = np.full(layout.size, np.nan), layout.places(Assets.portfolio)
    bounded = np.isfinite([layout.conditions.lower[positions], layout.conditions.upper[positions]]).any()
    if len(positions) and not bounded:
        values[positions], values[layout.places(Assets.asset_price)] = 0.0, 1.0
    return values


def least_squares_weights(layout: Layout) -> Array:
    """Row weights under which an error costs about as much as the change in quantities that it causes.

    A nearly risk-neutral consumer turns a tiny error in a first-order condition into a large
    trade, and one market's row stands against a row for every consumer.
    """
    weights = np.ones(layout.size)
    weights[layout.markets.index] = np.sqrt(len(layout.data.counts))
    for part in layout.consumers:
        taste = part.source.tastes[0]
        if taste.kind != "formula" and layout.data.economy.assets:
            c = taste.index(layout.guess.outcome.consumption[taste.members]).max(axis=1, keepdims=True)
            tolerance = np.clip(positive_or(-(slope := taste.slope(c)) / (c * taste.bend(c, slope)), 1.0), 1, 100)
            for field in part.variables:
                weights[part.places(field)] = tolerance
    return weights
