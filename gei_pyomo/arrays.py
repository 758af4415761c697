"""Array types and the small helpers that every layer shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def frozen(values: Array) -> Array:
    """The same array, read-only."""
    values.flags.writeable = False
    return values


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, with 0 / 0 read as 0: nothing is wrong where nothing is at stake."""
    with np.errstate(all="ignore"):
        ratios = np.asarray(np.divide(top, bottom))
    np.copyto(ratios, 0.0, where=top == 0)
    return ratios


def overstep(values: Array, may_exceed: Array, may_lack: Array) -> Array:
    """How far each value is from 0, on a side on which it may not be. NaN stays, unless both sides are allowed."""
    distances: Array = np.abs(values)
    np.copyto(distances, 0.0, where=(may_exceed & (may_lack | (values > 0))) | (may_lack & (values < 0)))
    return distances


def summed_over(counts: Array, tables: Array) -> Array:
    """The weighted sum over the first axis. On small tables, `tensordot` takes five times as long."""
    return (counts @ tables.reshape(len(counts), -1)).reshape(tables.shape[1:])


def positive_or(values: Array, fallback: Any) -> Array:
    """The values where they are positive and finite, and the fallback elsewhere."""
    return np.where(np.isfinite(values) & (values > 0), values, fallback)


def add_into(totals: Array, places: Array, values: Array | float, shape: tuple[int, ...]) -> None:
    """Add each value to the total at its place, where both broadcast to `shape`. Places may repeat."""
    if np.shape(values) != shape:
        values = np.broadcast_to(values, shape)
    if places.shape != shape:
        values = np.sum(values, axis=tuple(k for k, n in enumerate(places.shape) if n != shape[k]), keepdims=True)
    np.add.at(totals, places.ravel(), np.ravel(values))


def add_products(totals: Array, places: Array, first: Array, second: Array, shape: tuple[int, ...]) -> None:
    """As `add_into`, for the products of two arrays. Where they are summed along an axis, they are never stored."""
    if places.shape != shape and first.shape == shape and np.ndim(second) == 2 and places.size > 1:
        if places.shape[0] == 1:
            first, second = first.T, second.T
        by_vector = second.shape == (1, first.shape[1])
        sums = first @ second[0] if by_vector else np.einsum("ij,ij->i", first, np.broadcast_to(second, first.shape))
        np.add.at(totals, places.ravel(), sums)
    else:
        add_into(totals, places, first * second, shape)


def some(items: Sequence[Any], chosen: Any) -> str:
    """The names of the chosen items, cut short where there are many."""
    at = np.flatnonzero(chosen)
    names = [str(getattr(items[i], "name", items[i])) for i in at[:5].tolist()]
    return ", ".join(names) + (f" and {len(at) - 5:,} more" if len(at) > 5 else "")
