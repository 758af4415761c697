"""What is wrong or fragile in an economy, judged from its data alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.economy import tastes
from gei_pyomo.economy.stacked import Stacked
from gei_pyomo.model.spanning import frictionless, redundant_assets
from gei_pyomo.results.notes import some


@dataclass(frozen=True)
class Finding:
    """A "problem" can rule out an equilibrium. A "caution" is worth knowing."""

    severity: str
    cause: str
    message: str


@np.errstate(all="ignore")
def findings(data: Stacked) -> list[Finding]:
    return [*_goods(data), *_free_lunch(data), *_survival(data), *_satiation(data), *_tastes(data), *_assets(data)]


def _obtainable(data: Stacked) -> Array:
    """By node and good: whether there is any, or any can be made."""
    economy = data.economy
    made = (data.activity_matrix > 0).any(axis=0) | np.isin(
        economy.goods, [g for f in economy.firms for g in f.outputs + f.trades]
    )
    there: Array = (data.supply > 0) | made
    for cohort in data.cohorts:
        there |= (cohort.flows > 0).any(axis=(0, 1))
        if cohort.retention is not None:
            there[1:] |= cohort.arrivals(np.ones((cohort.size, *there.shape))).any(axis=0)
    return there


def _goods(data: Stacked) -> Iterator[Finding]:
    economy, missing = data.economy, ~_obtainable(data) & data.spot[:, None]
    needed = np.zeros(missing.shape, dtype=bool)
    used = (data.activity_matrix < 0).any(axis=0) | data.issue_costs.any(axis=0)
    used |= np.isin(economy.goods, [g for f in economy.firms for g in f.inputs + f.trades])
    for cohort in data.cohorts:
        needed |= cohort.smooth & cohort.wanted & cohort.alive[:, None]
        used |= cohort.wanted | cohort.enjoys_kept | (cohort.flows < 0).any(axis=(0, 1, 2))
    for good in np.flatnonzero(missing.any(axis=0))[:10]:
        text = f"Nobody owns or can make {economy.goods[good]} at {some(economy.nodes, missing[:, good])}."
        if (missing & needed)[:, good].any():
            yield Finding(
                "problem",
                "missing_good",
                f"{text} Somebody wants it at any price, so its market cannot clear. Add an endowment, or give it "
                "weight 0.",
            )
        else:
            yield Finding("caution", "missing_good", f"{text} Its price is then not unique.")
    if (unwanted := ~used).any():
        numeraire = " That includes the numeraire, so prices will sum to 1 instead." * bool(unwanted[data.numeraire])
        yield Finding(
            "caution",
            "unwanted_good",
            f"Nobody consumes or uses {some(economy.goods, unwanted)}, which will be free unless kept for "
            f"later.{numeraire}",
        )


def _free_lunch(data: Stacked) -> Iterator[Finding]:
    economy = data.economy
    lunch = "makes goods from nothing, so profit has no bound unless they are free. Add an input or a constraint."
    if data.activities.any():
        from scipy.optimize import linprog

        matrix = data.activity_matrix[data.activities]
        matrix = matrix / positive_or(np.abs(matrix).max(axis=0), 1.0)
        best = linprog(-matrix.sum(axis=1), A_ub=-matrix.T, b_ub=np.zeros(data.goods), bounds=(0, 1))
        if best.x is not None and (best.x @ matrix).sum() > 1e-7:
            firms = [f for f, plain in zip(economy.firms, data.activities, strict=True) if plain]
            yield Finding("problem", "free_lunch", f"Running {some(firms, best.x > 1e-9)} {lunch}")
    for firm in economy.firms:
        if firm.activity is None and not firm.constraints and (firm.outputs or firm.trades):
            yield Finding("problem", "free_lunch", f"{firm.name} has no constraints and {lunch}")
    for cohort in data.cohorts:
        if (free := np.any((cohort.flows >= 0).all(axis=(2, 3)) & cohort.flows.any(axis=(2, 3)), axis=1)).any():
            yield Finding("problem", "free_lunch", f"An activity of {some(cohort.consumers, free)} {lunch}")


def _survival(data: Stacked) -> Iterator[Finding]:
    economy, tree = data.economy, data.tree
    for cohort in data.cohorts:
        everyone = np.ones(cohort.size, dtype=bool)
        if (dead := ~cohort.alive & data.spot).any():
            yield Finding(
                "caution",
                "no_survival",
                f"{some(cohort.consumers, everyone)} cannot survive at {some(economy.nodes, dead)}: there is no "
                "income, and no way to bring any there. Utility can then be minus infinity, and only the other nodes "
                "are optimised.",
            )
        bare = (
            ~data.endowments[cohort.members].any(axis=2)
            & cohort.alive
            & ~np.any(data.holdings[cohort.members], axis=1)[:, None]
        )
        if cohort.inada and tree.size > 1 and (exposed := bare[:, 0] | (bare.any(axis=1) & bool(data.first))).any():
            yield Finding(
                "caution",
                "no_survival",
                f"{some(cohort.consumers, exposed)} must consume at every node, but has no income at some, and "
                "survives only by borrowing. "
                "If the assets or their limits do not allow that, the search can fail.",
            )


def _satiation(data: Stacked) -> Iterator[Finding]:
    for cohort in data.cohorts:
        if cohort.curve == "cara":
            flat = cohort.curvature * tastes.index(cohort, data.endowments[cohort.members]).max(axis=1) > 600
            if flat.any():
                yield Finding(
                    "problem",
                    "underflow",
                    f"cara times consumption is over 600 for {some(cohort.consumers, flat)}, so utility rounds to 0. "
                    "Lower `cara`.",
                )
        if cohort.curve == "bliss":
            most = tastes.index(cohort, np.maximum(data.supply, 0) / cohort.counts[:, None, None]).max(axis=1)
            own = tastes.index(cohort, data.endowments[cohort.members]).max(axis=1)
            advice = "A satiated consumer leaves income unspent, and markets then cannot clear. Raise `bliss`."
            if (sated := own > cohort.curvature).any():
                yield Finding(
                    "problem",
                    "satiation",
                    f"The endowment of {some(cohort.consumers, sated)} is past the bliss point. {advice}",
                )
            elif (near := (most > cohort.curvature) & (own > 0.5 * cohort.curvature)).any():
                yield Finding(
                    "caution",
                    "satiation",
                    f"The bliss point of {some(cohort.consumers, near)} is within reach. {advice}",
                )


def _tastes(data: Stacked) -> Iterator[Finding]:
    for cohort in data.cohorts:
        if (eager := cohort.discounts > 2).any() and data.tree.size > 1:
            who = some(cohort.consumers, eager)
            yield Finding("caution", "discount", f"The discount of {who} is over 2. It is a factor, such as 0.95.")
        if (
            cohort.kind != "formula"
            or data.externals
            or data.economy.firms
            or cohort.flows.size
            or cohort.retention is not None
        ):
            continue
        # Nothing is made or kept, so these bundles run from next to nothing to all that there is.
        most = np.broadcast_to(data.supply[data.first :], (cohort.size, *data.supply[data.first :].shape))
        points = np.geomspace(1e-6, 1, 25)[:, None, None, None] * tastes.formula_point(cohort, most, most)
        utility = tastes.smooth_utility(cohort, {})
        if (lost := np.any(np.all(np.isnan(utility.value(points)), axis=0), axis=1)).any():
            yield Finding(
                "problem",
                "no_survival",
                f"The utility of {some(cohort.consumers, lost)} has no value at some node, even with all goods that "
                "there are. Lower the subsistence level, or add endowments.",
            )
        elif (averse := (utility.gradient(points) < 0).all(axis=(0, 2, 3))).any():
            yield Finding(
                "problem",
                "satiation",
                f"The utility of {some(cohort.consumers, averse)} falls with every good, so income goes unspent. Check "
                "the formula's signs.",
            )


def _assets(data: Stacked) -> Iterator[Finding]:
    economy = data.economy
    if not economy.assets:
        return
    redundant = redundant_assets(data, positive_or(data.supply, 1.0))
    if redundant.any():
        yield Finding(
            "caution",
            "redundant_assets",
            f"Other assets replicate {some(economy.assets, redundant.any(axis=0))} at any prices. Portfolios are not "
            "unique, and those of least norm are reported.",
        )
    unlimited = frictionless(data) & ~redundant.all(axis=0)
    varied = data.payoffs[:, unlimited].any(axis=(0, 1)).sum() > 1 or (
        data.long_lived[unlimited].any() and not data.tree.two_dates
    )
    if varied and unlimited.sum() > 1:
        yield Finding(
            "caution",
            "rank_drop",
            f"The payoffs of {some(economy.assets, unlimited)} depend on prices and have no short limit. In rare "
            "cases they merge and no equilibrium exists (Hart 1975).",
        )
