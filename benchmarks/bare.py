"""The practical limit: NumPy Newton iterations written for one family each, with no safeguards or certificate."""

from __future__ import annotations

import numpy as np

import gei_pyomo as gei
from gei_pyomo.arrays import Array

_TOLERANCE = 1e-10


def crowd(economy: gei.Economy) -> Array:
    """Asset prices. Spot demand is in closed form, so the unknowns are portfolios, asset prices and spot prices."""
    e = np.array([c.endowment for c in economy.consumers])
    a = np.array([c.utility.weights / c.utility.weights.sum() for c in economy.consumers])
    crra = np.array([c.utility.crra for c in economy.consumers])[:, None]
    w = np.append(1, economy.consumers[0].discount * economy.probabilities)
    payoffs = np.stack([asset.payoff for asset in economy.assets], axis=1)
    (people, nodes, goods), assets = e.shape, payoffs.shape[1]
    p, q, theta = np.ones((nodes, goods)), w[1:] @ payoffs.sum(axis=2), np.zeros((people, assets))
    spots, at = nodes * (goods - 1), np.arange(nodes)
    for _ in range(60):
        cash = np.vstack([-q, np.einsum("sjl,sl->sj", payoffs, p[1:])])  # by node and asset
        income = np.einsum("hnl,nl->hn", e, p) + theta @ cash.T
        value = w * income**-crra * np.exp((crra - 1) * (a @ np.log(p).T))
        value /= value[:, :1]
        x = a[:, None] * income[..., None] / p
        euler, excess = value @ cash, np.append((x - e).sum(axis=0)[:, 1:], theta.sum(axis=0))
        if max(np.abs(euler).max(), np.abs(excess).max() / people) < _TOLERANCE:
            return q
        wealth = e.copy()  # the change of income with spot prices
        wealth[:, 1:] += np.einsum("hj,sjl->hsl", theta, payoffs)
        bend = -crra * value / income
        by_p = (bend[..., None] * wealth + ((crra - 1) * value)[..., None] * a[:, None] / p)[:, None] * cash.T[
            ..., None
        ]
        by_p[:, :, 1:] += value[:, None, 1:, None] * payoffs.transpose(1, 0, 2)
        by_q = bend[:, :1, None] * q[:, None] * theta[:, None] - np.eye(assets)
        by_theta = (bend[:, None] * cash.T) @ cash
        moves = -np.linalg.solve(
            by_theta, np.concatenate([by_p[..., 1:].reshape(people, assets, spots), by_q, euler[..., None]], axis=2)
        )
        direct = np.zeros((nodes, goods, nodes, goods))
        direct[at, :, at] = (
            np.einsum("hl,hnk->nlk", a, wealth) / p[..., None] - np.eye(goods) * (x.sum(axis=0) / p)[..., None]
        )
        through = np.einsum("nj,ljc->nlc", cash, np.tensordot(a, moves, (0, 0))) / p[..., None]
        through[0, :, spots:-1] -= a.T @ theta / p[0, :, None]
        system = np.vstack([through[:, 1:].reshape(spots, -1), moves.sum(axis=0)])
        system[:spots, :spots] += direct[:, 1:, :, 1:].reshape(spots, spots)
        step = np.linalg.solve(system[:, :-1], -excess - system[:, -1])
        change = moves @ np.append(step, 1)
        length = min(1, 0.7 / np.maximum(-(change @ cash.T) / income, 1e-9).max())
        theta += length * change
        p[:, 1:] += length * step[:spots].reshape(nodes, -1)
        q = q + length * step[spots:]
    raise RuntimeError("The bare iteration did not converge.")


def finance(economy: gei.Economy) -> Array:
    """Asset prices, with one good."""
    e = np.array([c.endowment[:, 0] for c in economy.consumers])
    crra = np.array([c.utility.crra for c in economy.consumers])[:, None]
    w = economy.consumers[0].discount * economy.probabilities
    payoffs = np.array([asset.payoff[:, 0] for asset in economy.assets])
    q, theta = payoffs @ w, np.zeros((len(e), len(payoffs)))
    for _ in range(60):
        today, later = e[:, :1] - theta @ q[:, None], e[:, 1:] + theta @ payoffs
        value = w * (later / today) ** -crra
        worth = value @ payoffs.T
        if max(np.abs(worth - q).max(), np.abs(theta.sum(axis=0)).max()) < _TOLERANCE:
            return q
        by_theta = (
            -np.array([(payoffs * row) @ payoffs.T for row in crra * value / later])
            - (crra * worth / today)[..., None] * q
        )
        by_q = -(crra * worth / today)[..., None] * theta[:, None] - np.eye(len(q))
        moves = -np.linalg.solve(by_theta, np.concatenate([by_q, (worth - q)[..., None]], axis=2))
        step = np.linalg.solve(moves.sum(axis=0)[:, :-1], -theta.sum(axis=0) - moves.sum(axis=0)[:, -1])
        theta, q = theta + moves @ np.append(step, 1), q + step
    raise RuntimeError("The bare iteration did not converge.")
