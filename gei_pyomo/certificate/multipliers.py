"""The multipliers that an agent's choices reveal.

A choice that is off its bounds, and stands in only one constraint with an unknown multiplier, gives that multiplier
away: consumption reveals the marginal utility of income. What this leaves open is fitted, so that the choices come as
close to optimal as any multipliers can bring them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy

import numpy as np

from gei_pyomo.agents.problem import NOBODY, Role
from gei_pyomo.arrays import Array, add_into, add_products, overstep, positive_or, ratio
from gei_pyomo.certificate.survey import Entries, Survey, merged

_DENSE = 400  # choices, past which a fit is a sparse linear program
_REFITTED = 50  # agents
NARROW_MISS = 1e4  # tolerances


class Margins:
    """`gap` is each choice's marginal benefit less its marginal cost, and `stake` the sum of those terms' sizes.

    Only the `active` constraints get a multiplier. `low` and `high` mark the choices that are at those bounds.
    """

    @np.errstate(all="ignore")
    def __init__(self, survey: Survey, active: Array, low: Array, high: Array, tolerance: float) -> None:
        self.survey, self.problem, self.tolerance = survey, survey.problem, tolerance
        self.active, self.low, self.high = active, low, high
        problem = self.problem
        named = problem.constraints & (problem.partner >= 0)
        self.multipliers = np.zeros(len(named))
        self.multipliers[named] = survey.x[problem.partner[named]]
        self._free = active & ~named
        self._signed = problem.role != Role.EQUAL
        self.gap, self.stake = survey.gradient, survey.gradient_size
        if named.any():
            self._update()
        unknown = self._free.copy()
        while unknown.any() and self._reveal(unknown, survey.by_rows):
            self._update()
        # A large survey lists a slope once for each term, so a choice can seem to stand in several constraints.
        if unknown.any() and survey.repeats and (whole := self._merged(unknown)):
            while unknown.any() and self._reveal(unknown, [(whole.rows, [whole])]):
                self._update()
        if unknown.any():
            self._fit(unknown)

    @property
    def errors(self) -> Array:
        """The relative gain that is left in each choice."""
        with np.errstate(all="ignore"):
            return _errors(self.gap, self.stake, self.low, self.high)

    @np.errstate(all="ignore")
    def refit(self) -> None:
        """Where agents miss narrowly, fit all their multipliers at once. A revealed one can magnify rounding."""
        errors, owner = self.errors, self.problem.owner
        missing = np.unique(owner[errors > self.tolerance])
        if 0 < len(missing) <= _REFITTED and errors.max() < NARROW_MISS * self.tolerance:
            before = self.multipliers.copy()
            chosen = self._free & np.isin(self.problem.row_owner, missing)
            self.multipliers[chosen] = 0
            self._update()
            self._fit(chosen, np.abs(before))
            if not self.errors.max() < errors.max():
                self.multipliers = before
                self._update()

    def narrowed(self, survey: Survey) -> Margins:
        """These margins for the survey's problem, whose variables and rows are the first of this one's."""
        margins, count, rows = copy(self), len(survey.x), len(survey.value)
        margins.survey, margins.problem = survey, survey.problem
        margins.gap, margins.stake = self.gap[:count], self.stake[:count]
        margins.low, margins.high = self.low[:count], self.high[:count]
        margins.multipliers, margins.active = self.multipliers[:rows], self.active[:rows]
        margins._free, margins._signed = self._free[:rows], self._signed[:rows]
        return margins

    def _update(self) -> None:
        self.gap, self.stake = self.survey.gradient.copy(), self.survey.gradient_size.copy()
        for rows, entries in self.survey.by_rows:
            weights = self.multipliers[rows]
            if not weights.any():
                continue
            unsigned = weights if weights.min() >= 0 else np.abs(weights)
            for _, variables, slopes, sizes, shape in entries:
                if not np.isfinite(sizes).all():  # a constraint without a multiplier does not matter, however steep
                    slopes, sizes = np.where(weights == 0, 0.0, slopes), np.where(weights == 0, 0.0, sizes)
                add_products(self.gap, variables, weights, slopes, shape)
                add_products(self.stake, variables, unsigned, sizes, shape)

    def _reveal(self, unknown: Array, by_rows: Iterable[tuple[Array, list[Entries]]]) -> bool:
        x, entries = self.survey.x, []
        count = np.zeros(len(x))
        for rows, group in by_rows:
            if (wanted := 1.0 * unknown[rows]).any():
                entries += group
                for _, variables, slopes, _, shape in group:
                    add_products(count, variables, wanted, 1.0 * (slopes != 0), shape)
        telling = (count == 1) & ~self.low & ~self.high & np.isfinite(self.gap)
        top, bottom = np.zeros((2, len(unknown)))
        for rows, variables, slopes, sizes, shape in entries:
            if (tells := telling[variables]).any():
                gap, stake = self.gap[variables], self.stake[variables]
                tells = tells & unknown[rows] & (slopes != 0) & np.isfinite(slopes)
                clear = np.abs(gap) > 0.5 * self.tolerance * stake
                # A choice counts by its share of the constraint, and less where its terms nearly cancel.
                quality = (np.where(clear, gap / stake, 1e-3) * slopes / sizes) ** 2
                weight = np.where(tells, quality * (np.abs(slopes * x[variables]) + 1e-150), 0.0)
                add_into(top, rows, np.where(tells & clear, weight * (-gap / slopes), 0.0), shape)
                add_into(bottom, rows, weight, shape)
        found = np.flatnonzero(bottom > 0)
        values = top[found] / bottom[found]
        self.multipliers[found] = np.where(self._signed[found], np.maximum(values, 0), values)
        unknown[found] = False
        return bool(len(found))

    def _merged(self, unknown: Array) -> Entries | None:
        """The slopes of these rows, with one entry for each row and choice."""
        picked = []
        for entry in self.survey.entries:
            rows, variables, slopes, sizes = np.broadcast_arrays(*entry[:4])
            kept = unknown[rows] & (slopes != 0) & np.isfinite(sizes) & np.isfinite(self.stake[variables])
            picked.append((rows[kept], variables[kept], slopes[kept], sizes[kept]))
        return merged(picked, len(self.gap)) if any(len(part[0]) for part in picked) else None

    def _fit(self, unknown: Array, guesses: Array | None = None) -> None:
        if (whole := self._merged(unknown)) is None:
            return
        for entries in _groups(self._unsettled(whole)):
            rows, at_row = np.unique(entries.rows, return_inverse=True)
            choices, at_choice = np.unique(entries.variables, return_inverse=True)
            local = entries._replace(rows=at_row, variables=at_choice)
            state = tuple(column[choices] for column in (self.gap, self.stake, self.low, self.high))
            usual = _usual(local, state[1], len(rows))
            usual = usual if guesses is None else positive_or(guesses[rows], usual)
            self.multipliers[rows] = _best(local, state, self._signed[rows], usual, self.tolerance)
        self._update()

    def _unsettled(self, entries: Entries) -> Entries:
        """Give each constraint that shares no choice the least multiplier that its choices need, where that contents
        them all. Corners on a large tree make many such. Returns the entries of the others."""
        rows, variables, slopes, sizes = entries[:4]
        gap, stake, low, high = (column[variables] for column in (self.gap, self.stake, self.low, self.high))
        least = np.zeros(len(self.multipliers))
        np.maximum.at(least, rows, np.where(np.where(slopes < 0, high, low), 0.0, -gap / slopes))
        least[np.bincount(rows, ~(_errors(gap, stake, low, high) <= 1e-2 * self.tolerance), len(least)) == 0] = 0
        content = _errors(gap + least[rows] * slopes, stake + least[rows] * sizes, low, high) <= 1e-2 * self.tolerance
        left = np.bincount(rows, ~content | (np.bincount(variables)[variables] > 1), len(least))[rows] > 0
        self.multipliers[rows[~left]] = least[rows[~left]]
        return Entries._make([*(column[left] for column in entries[:4]), (int(left.sum()),)])


def _errors(gap: Array, stake: Array, low: Array, high: Array) -> Array:
    return ratio(overstep(gap, high, low), stake / 2)


def _groups(entries: Entries) -> Iterator[Entries]:
    """The entries, split into groups that share no constraint and no choice."""
    if not len(entries.rows):
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, choices = (np.unique(column, return_inverse=True)[1] for column in entries[:2])
    size = rows.max() + choices.max() + 2
    links = coo_array((np.ones(len(rows)), (rows, rows.max() + 1 + choices)), (size, size))
    labels = connected_components(links, directed=False)[1][rows]
    order = np.argsort(labels, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield Entries._make([*(column[part] for column in entries[:4]), part.shape])


def _usual(entries: Entries, stake: Array, count: int) -> Array:
    """The size that each multiplier would need to matter to its choices, passed on from choice to choice."""
    usual = np.zeros(count)
    while not usual.all():
        sizes = stake + np.bincount(entries.variables, usual[entries.rows] * entries.sizes, len(stake))
        known = (sizes[entries.variables] > 0) & (usual[entries.rows] == 0)
        needed = np.zeros(count)
        np.maximum.at(needed, entries.rows[known], (sizes[entries.variables] / entries.sizes)[known])
        if not needed.any():
            break
        usual += needed
    return positive_or(usual, 1.0)


def _best(entries: Entries, state: tuple[Array, ...], signed: Array, usual: Array, tolerance: float) -> Array:
    """Each gap counts relative to its terms, which depend on the multipliers. So the fit is repeated."""
    gap, stake, low, high = state

    def summed(weights: Array, values: Array) -> Array:
        return np.bincount(entries.variables, weights[entries.rows] * values, len(gap))

    def error(found: Array) -> float:
        errors = _errors(gap + summed(found, entries.slopes), stake + summed(np.abs(found), entries.sizes), low, high)
        return float(np.nan_to_num(errors, nan=np.inf).max())

    best = np.zeros(len(usual))
    for _ in range(4):
        if error(best) <= 1e-2 * tolerance:
            break
        sizes = stake + summed(usual, entries.sizes)
        scaled = entries._replace(slopes=entries.slopes * usual[entries.rows] / sizes[entries.variables])
        shares = (_least_squares if len(gap) <= _DENSE else _minimax)(scaled, gap / sizes, low, high, signed)
        best = min(best, usual * np.where(np.abs(shares) < tolerance, 0, shares), usual * shares, key=error)
        if (np.abs(np.log10(np.abs(shares[shares != 0]))) < 0.5).all() and shares.all():
            break
        usual = usual * np.maximum(np.abs(shares), 1e-4)
    return best


def _least_squares(entries: Entries, gap: Array, low: Array, high: Array, signed: Array) -> Array:
    from scipy.optimize import nnls

    slopes, slack = np.zeros((len(gap), len(signed))), np.eye(len(gap))
    slopes[entries.variables, entries.rows] = entries.slopes
    matrix = np.hstack([slopes, -slopes[:, ~signed], slack[:, low], -slack[:, high]])
    try:
        fitted: Array = nnls(matrix, -gap, maxiter=30 * matrix.shape[1])[0]
    except (RuntimeError, ValueError):
        return _minimax(entries, gap, low, high, signed)
    shares = fitted[: len(signed)].copy()
    shares[~signed] -= fitted[len(signed) :][: (~signed).sum()]
    return shares


def _minimax(entries: Entries, gap: Array, low: Array, high: Array, signed: Array) -> Array:
    from scipy import sparse
    from scipy.optimize import linprog

    if not (np.isfinite(entries.slopes).all() and np.isfinite(gap).all()):
        return np.zeros(len(signed))
    slopes = sparse.csr_array((entries.slopes, (entries.variables, entries.rows)), (len(gap), len(signed)))
    sides = sparse.vstack([slopes[~high], -slopes[~low]])
    found = linprog(
        np.append(np.zeros(len(signed)), 1.0),
        A_ub=sparse.hstack([sides, -np.ones((sides.shape[0], 1))]),
        b_ub=np.append(-gap[~high], gap[~low]),
        bounds=[*((0 if is_signed else None, None) for is_signed in signed), (0, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return np.zeros(len(signed)) if found.x is None else found.x[:-1]


def revealed(survey: Survey, tolerance: float) -> Margins:
    """The margins at a point, where a constraint binds if its slack is within the tolerance."""
    problem, x = survey.problem, survey.x
    with np.errstate(invalid="ignore"):
        active = problem.constraints & ((problem.role != Role.AT_LEAST) | (survey.value <= tolerance * survey.size))
    given = problem.owner == NOBODY
    return Margins(survey, active, given | (x <= problem.lower), given | (x >= problem.upper), tolerance)
