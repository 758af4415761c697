"""The system as Esteban-Bravo (2004b) poses it in Theorem 1, and that paper's starting point."""

from __future__ import annotations

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.economy import tastes
from gei_pyomo.model.layout import Layout


def without_corners(layout: Layout) -> Array:
    """Which variables are positive if everyone spends at every node and nobody is satiated."""
    interior = layout.flags("interior").copy()
    priced = np.zeros(layout.basket.shape, dtype=bool)
    for part in layout.consumers:
        cohort = part.source
        priced |= cohort.smooth & cohort.wanted & cohort.alive[:, None]
        for unknown, columns in part.columns():
            interior[columns] |= unknown.name == "marginal_utility" or (unknown.name == "consumption" and cohort.smooth)
    unknown, columns = next(layout.markets.columns())
    interior[columns] |= unknown.spread(priced)
    return interior


def paper_start(layout: Layout) -> Array:
    """Consumption at the endowment, and ones for the rest."""
    start = np.ones(layout.size)
    for part in layout.parts:
        for unknown, columns in part.columns():
            if unknown.name == "consumption":
                endowment = layout.data.endowments[part.source.members][:, unknown.mask]
                start[columns] = np.where(endowment > 0, endowment, 1.0)
            elif unknown.name == "walras_slack":
                start[columns] = 0.0
    upper = layout.flags("upper")
    return np.where(start >= upper, upper / 2, start)


def least_squares_weights(layout: Layout) -> Array:
    """Row weights under which an error costs about as much as the change in quantities that it causes.

    A nearly risk-neutral consumer turns a tiny error in a first-order condition into a large
    trade, and one market's row stands against a row for every consumer.
    """
    weights = np.ones(layout.size)
    weights[layout.markets.index] = np.sqrt(len(layout.data.counts))
    for part in layout.consumers:
        cohort = part.source
        if cohort.kind != "formula" and layout.assets:
            c = tastes.index(cohort, layout.guess.outcome.consumption[cohort.members]).max(axis=1)
            first, second = (tastes.curve(cohort.curve, cohort.curvature, c, order) for order in (1, 2))
            tolerance = np.clip(positive_or(-first / (c * second), 1.0), 1, 100)
            for unknown, columns in part.columns():
                weights[columns] = 1 if unknown.name == "marginal_utility" else tolerance[:, None]
    return weights
