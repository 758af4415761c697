"""The reduced system of Herings and Kubler (2002), for economies with one good and two dates.

Consumption is endowment plus payoffs, so states enter only through dense products. Today counts
as one more state, with an asset that pays only there. The first asset costs 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from gei_pyomo.arrays import Array, positive_or
from gei_pyomo.errors import NotApplicable
from gei_pyomo.model.layout import position_limits
from gei_pyomo.model.outcome import Outcome
from gei_pyomo.model.readout import reported
from gei_pyomo.model.spanning import clearly_independent, redundant_at
from gei_pyomo.model.stacked import Stacked
from gei_pyomo.model.tastes import FormulaTaste, Taste
from gei_pyomo.shortcuts.reduced import require_finance
from gei_pyomo.systems.batches import Batch
from gei_pyomo.systems.bordered import Pattern
from gei_pyomo.systems.matrices import DENSE, Matrix
from gei_pyomo.systems.parallel import in_chunks, side_by_side
from gei_pyomo.systems.system import System


class FinanceSystem(System):
    """The unknowns are each consumer's trades and multiplier, and then all prices but the first.

    The rows of the markets are `blend` * excess supply + (1 - blend) * (prices - `origin`): the
    paper's homotopy. Assets are scaled so that a typical payoff is 1.
    """

    @np.errstate(all="ignore")
    def __init__(self, data: Stacked) -> None:
        require_finance(data)
        self.data, payoffs = data, data.payoffs[..., 0]
        self.income = data.endowments[..., 0].copy()
        if data.holdings.any():
            self.income[:, 1:] += data.holdings @ payoffs.T
        self.short_limits = data.once(position_limits)[0][0]  # the same for all
        self.redundant = redundant_at(data, payoffs)[0]
        self.basis = self._basis(payoffs)  # the portfolio of the economy's assets behind each of ours
        self.payoffs = np.empty((self.basis.shape[1], data.tree.size))  # by our asset and node
        self.payoffs[:, 0] = 0
        np.matmul(self.basis.T, payoffs.T, out=self.payoffs[:, 1:])
        self.payoffs[0, 0] = not data.first
        self.people, self.assets = people, assets = len(data.counts), len(self.payoffs)
        self.wealth = positive_or(self.income[:, data.first :].mean(axis=1), 1.0)
        self.total = data.counts @ self.wealth

        limits = -(self.short_limits + data.holdings)  # on trades
        lower = np.column_stack([np.full((people, assets), -np.inf), np.zeros(people)])
        for j in np.flatnonzero(np.isfinite(self.short_limits) & ~self.redundant):
            k = np.flatnonzero(self.basis[j])[0]
            lower[:, k] = limits[:, j] / self.basis[j, k]
        self.lower = self._join(lower, -np.inf)
        self.upper = np.full(len(self.lower), np.inf)
        self.interior = self._join(np.arange(assets + 1) == assets, False).astype(bool)
        self.anchored = ~self.interior
        self.blend = 1.0
        self._last: Array = np.zeros(0)
        self._last_gradient: Array = np.zeros(0)
        self._hessians: list[Sequence[Callable[[], Array]]] = []  # at the last trades, by taste
        self.start, self.origin = self._starts()
        _, multipliers, prices = self.split(self.start)
        self.price_size = size = 1.0 if data.first else float(np.abs(prices[1:]).max(initial=0)) or 1.0
        self.spread = max(size, float(np.abs(self.origin).max(initial=0)))  # the unit of prices in the homotopy
        self.scale = self._join(np.column_stack([np.tile(self.wealth[:, None], assets), multipliers]), size)
        self.row_scale = self._join(
            np.column_stack([np.ones(people), np.full((people, assets - 1), size), self.wealth * max(size, 1)]), 1.0
        )

    def _basis(self, payoffs: Array) -> Array:
        data, kept = self.data, np.flatnonzero(~self.redundant)
        sizes = positive_or(np.sqrt(np.diag(payoffs.T @ payoffs) / len(payoffs)), 1.0)
        basis = np.diag(1 / sizes)[:, kept]
        positive = [k for k, j in enumerate(kept) if data.first and payoffs[:, j].min() >= 0 and payoffs[:, j].any()]
        free = [k for k, is_free in enumerate(data.frictionless[kept]) if is_free]
        free.sort(key=lambda k: k not in positive[:1])
        if len(free) > 1 and not clearly_independent(payoffs, 1e-3):
            # Bets between nearly equal assets become assets of their own. The first keeps its payoff.
            triangle = np.asarray(np.linalg.qr(payoffs @ basis[:, free], mode="r"))
            basis[:, free] = basis[:, free] @ np.linalg.inv(triangle) * triangle[0, 0]
        if not data.first:
            return np.column_stack([np.zeros(len(sizes)), basis])
        if positive:
            return basis[:, [positive[0], *(k for k in range(len(kept)) if k != positive[0])]]
        from scipy.optimize import linprog

        scaled = payoffs @ basis
        found = (
            linprog(-scaled.mean(axis=0), A_ub=-scaled, b_ub=np.zeros(len(scaled)), bounds=(-1, 1))
            if len(kept)
            else None
        )
        if found is None or found.x is None or (scaled @ found.x).mean() < 1e-9 or np.isfinite(self.short_limits).any():
            raise NotApplicable(
                "The reduced system needs consumption today, or an asset whose payoffs are never negative. Use the "
                "solver 'auto'."
            )
        return np.column_stack([basis @ found.x, np.delete(basis, np.abs(found.x).argmax(), axis=1)])

    def _join(self, own: Array, prices: Array | float) -> Array:
        own = np.broadcast_to(own, (self.people, self.assets + 1))
        return np.concatenate([own.ravel(), np.broadcast_to(prices, self.assets - 1)])

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        """Trades by consumer and asset, multipliers, and all prices."""
        cut = self.people * (self.assets + 1)
        own = z[:cut].reshape(self.people, -1)
        return own[:, :-1], own[:, -1], np.append(1.0, z[cut:])

    def _starts(self) -> tuple[Array, Array]:
        """A point with no trade, and the paper's prices: the mean of the normalised marginal utilities.

        One fearful consumer can make that mean huge, so the point takes the most modest valuations.
        """
        trades = np.zeros((self.people, self.assets))
        bare = (self.income[:, self.data.first :] <= 0).any(axis=1)
        if bare.any():  # marginal utility may be infinite at the endowment
            trades[bare] = 0.5 * self.wealth[bare, None] * (self.payoffs.min(axis=1) >= 0) / self.assets
        values = self._gradient(trades)
        if not (np.isfinite(values).all() and (values[:, 0] > 0).all()):
            raise NotApplicable(
                "The reduced system needs every consumer to be able to consume, unsatiated, at every node. Use the "
                "solver 'auto'."
            )
        prices = (values / values[:, :1])[:, 1:]
        modest = prices[np.abs(prices).sum(axis=1).argsort()[len(prices) // 4]]
        return self._join(
            np.column_stack([trades, values[:, 0]]), modest
        ), self.data.counts @ prices / self.data.counts.sum()

    @np.errstate(all="ignore")
    def _share(self, taste: Taste, trades: Array, chunk: slice) -> tuple[Array, Callable[[], Array]]:
        """What some nodes add to these consumers' gradients, and a function for what they add to their Hessians."""
        rows = taste.members if taste.size < self.people else np.s_[:]
        nodes = slice(chunk.start + self.data.first, chunk.stop + self.data.first)
        payoffs, weights = self.payoffs[:, nodes], taste.cohort.node_weights[:, nodes]
        slope, curvature = _derivatives(taste, self.income[rows, nodes] + trades[rows] @ payoffs)

        @np.errstate(all="ignore")
        def hessian() -> Array:
            bent = (weights * curvature())[:, None] * payoffs
            return np.reshape(bent.reshape(-1, bent.shape[2]) @ payoffs.T, (taste.size, self.assets, -1))

        return (weights * slope) @ payoffs.T, hessian

    def _gradient(self, trades: Array) -> Array:
        """Each consumer's gradient of utility in their trades."""
        if not np.array_equal(trades, self._last):
            self._last, self._last_gradient, self._hessians = trades.copy(), np.empty(trades.shape), []
            for taste in self.data.tastes:
                taste.cohort.node_weights  # noqa: B018 (computed once, before the threads need it)
                work, nodes = partial(self._share, taste, self._last), self.data.tree.size - self.data.first
                gradients, hessians = zip(*in_chunks(work, nodes, 2 * taste.size * self.assets), strict=True)
                self._last_gradient[taste.members] = sum(gradients)
                self._hessians.append(hessians)
        return self._last_gradient

    def _hessian(self, trades: Array) -> Array:
        self._gradient(trades)
        total = np.empty((self.people, self.assets, self.assets))
        for taste, hessians in zip(self.data.tastes, self._hessians, strict=True):
            total[taste.members] = sum(side_by_side(hessians))
        return total

    def best_trades(self, z: Array, others: Array, tick: Callable[[], None]) -> Array | None:
        """The point at these prices at which each consumer's trades are optimal, by Newton ascent from z."""
        trades, prices, n = self.split(z)[0], np.append(1.0, others), self.assets
        gradient, system = self._gradient(trades), np.zeros((self.people, n + 1, n + 1))
        system[:, n, :n] = system[:, :n, n] = prices
        for _ in range(200):
            tick()
            system[:, :n, :n], unspent = -self._hessian(trades) / gradient[:, :1, None], -trades @ prices
            try:
                step = np.linalg.solve(
                    system, np.column_stack([gradient / gradient[:, :1] - prices, unspent])[..., None]
                )[:, :n, 0]
            except np.linalg.LinAlgError:
                return None
            rise = (gradient * step).sum(axis=1)
            # The step must be small in the curvature's norm, which is large where consumption nears 0.
            money = (self.wealth[:, None] + np.abs(trades)) @ np.abs(prices)
            size = np.einsum("hi,hij,hj->h", step, system[:, :n, :n], step) / money
            lengths, searching = np.ones(self.people), (np.abs(unspent) < 1e-9 * money) & (size > 1e-13)
            for _ in range(60):
                trial = self._gradient(trades + lengths[:, None] * step)
                overshoots = ~(trial[:, 0] > 0) | (searching & ((trial * step).sum(axis=1) < -0.5 * np.abs(rise)))
                if not overshoots.any():
                    break
                lengths[overshoots] /= 2
            else:
                return None
            trades, gradient = trades + lengths[:, None] * step, trial
            if (size < 1e-18).all():
                return self._join(np.column_stack([trades, gradient[:, 0]]), others)
        return None

    def excess_supply(self, z: Array) -> Array:
        return -self.data.counts @ self.split(z)[0][:, 1:] / self.total

    def offset(self, z: Array) -> Array:
        return (self.split(z)[2][1:] - self.origin) / self.spread

    def residual(self, z: Array) -> Array:
        trades, multipliers, prices = self.split(z)
        own = np.column_stack([prices - self._gradient(trades) / multipliers[:, None], -trades @ prices])
        return self._join(own, self.blend * self.excess_supply(z) + (1 - self.blend) * self.offset(z))

    def jacobian(self, z: Array) -> Matrix:
        trades, multipliers, prices = self.split(z)
        n, others = self.assets, np.arange(1, self.assets)
        blocks = np.zeros((self.people, 2 * n, 2 * n))  # trades, the multiplier, and prices
        blocks[:, :n, :n] = -self._hessian(trades) / multipliers[:, None, None]
        blocks[:, :n, n] = self._gradient(trades) / multipliers[:, None] / multipliers[:, None]
        blocks[:, n, :n], blocks[:, n, n + 1 :] = -prices, -trades[:, 1:]
        blocks[:, others, n + others] = 1
        blocks[:, n + others, others] = -self.blend * self.data.counts[:, None] / self.total
        blocks[0, n + others, n + others] = (1 - self.blend) / self.spread
        return self._pattern.matrix(blocks.reshape(self.people, -1).T.ravel())

    @cached_property
    def _pattern(self) -> Pattern:
        size, width = len(self.lower), 2 * self.assets
        own = np.arange(self.people * (self.assets + 1)).reshape(self.people, -1)
        border = np.arange(own.size, size)
        places = np.column_stack([own, np.tile(border, (self.people, 1))])
        rows, columns = np.divmod(np.arange(width**2), width)
        batches = (
            [Batch([slice(0, self.people * width**2)], own, border, rows, columns)]
            if size > DENSE and len(border)
            else []
        )
        return Pattern((size, size), places.T[rows].ravel(), places.T[columns].ravel(), batches)

    def resized(self, z: Array) -> FinanceSystem:
        """The system in sizes taken from z, where they are smaller: a market can be far thinner than wealth."""
        trades, counts = self.split(np.where(z - self.lower < 1e-9 * self.scale, self.lower, z))[0], self.data.counts
        volumes = np.minimum(positive_or(counts @ np.abs(trades), np.inf), self.total).clip(min=1e-15 * self.total)
        system = copy(self)
        system.scale, system.row_scale = self.scale.copy(), self.row_scale.copy()
        self.split(system.scale)[0][:] = np.minimum(self.wealth[:, None], volumes / counts[:, None])
        system.row_scale[self.people * (self.assets + 1) :] = volumes[1:] / self.total
        return system

    def own_prices(self, asset_prices: Array) -> Array:
        """Our prices but the first, from those of the economy's assets."""
        prices = asset_prices @ self.basis
        return prices[1:] / (prices[0] if self.data.first else 1.0)

    def point(self, outcome: Outcome) -> Array:
        """The start nearest to an outcome. Trades that leave the domain are dropped."""
        data = self.data
        change = outcome.consumption[..., 0] - self.income
        trades = np.linalg.solve(self.payoffs @ self.payoffs.T + 1e-14 * np.eye(self.assets), self.payoffs @ change.T).T
        values = self._gradient(trades)[:, :1]
        own = np.where(
            values > 0,
            np.column_stack([trades, values]),
            self.start[: len(data.counts) * (self.assets + 1)].reshape(self.people, -1),
        )
        return np.maximum(self._join(own, self.own_prices(outcome.asset_prices[0])), self.lower + 1e-12 * self.scale)

    @np.errstate(all="ignore")
    def outcome(self, z: Array, tolerance: float) -> Outcome:
        data = self.data
        trades, _, prices = self.split(np.where(z - self.lower < 0.1 * tolerance * self.scale, self.lower, z))
        outcome = Outcome.empty(data)
        outcome.prices[data.first :] = 1
        outcome.consumption[..., 0] = self.income + trades @ self.payoffs
        outcome.portfolios[:, 0] = data.holdings + trades @ self.basis.T
        if data.separate.any():
            outcome.sales[:] = data.separate * np.maximum(-outcome.portfolios, 0)
        own = slice(1 - data.first, None)
        kept, replicated = ~self.redundant, data.payoffs[:, self.redundant, 0]
        outcome.asset_prices[0, kept] = np.linalg.solve(self.basis[kept, own].T, prices[own])
        if self.redundant.any():
            free = np.isinf(self.lower[: self.assets]) & self.basis.any(axis=0)
            outcome.asset_prices[0, self.redundant] = (
                prices[free] @ np.linalg.lstsq(self.payoffs[free, 1:].T, replicated)[0]
            )
        return reported(data, outcome, 0.0)


def _derivatives(taste: Taste, c: Array) -> tuple[Array, Callable[[], Array]]:
    """Marginal utility by member and node, which is NaN where consumption may not be, and the way to its slope."""
    if isinstance(taste, FormulaTaste):
        utility = taste.smoothed()
        slope, curvature = utility.gradient(c[..., None])[..., 0], lambda: utility.curvature(c[..., None])[..., 0]
        inside = not np.isfinite(utility.gradient(np.zeros((taste.size, 1, 1)))).all()
    elif taste.kind in ("linear", "leontief", "nested"):
        unit, inside = taste.index(np.ones((taste.size, 1, 1))), taste.inada
        slope, curvature = taste.slope(unit * c) * unit, lambda: taste.bend(unit * c, slope / unit) * unit**2
    else:
        slope, curvature, inside = taste.slope(c), lambda: taste.bend(c, slope), taste.inada
    return np.where(c > 0, slope, np.nan) if inside and c.min() <= 0 else slope, curvature
