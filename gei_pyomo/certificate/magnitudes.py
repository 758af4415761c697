"""The value of a term together with the size of what stands in it, against which an error is judged."""

from __future__ import annotations

import operator
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gei_pyomo.agents import terms
from gei_pyomo.agents.terms import NUMPY, Term, TermLike
from gei_pyomo.arrays import Array

ByTerm = dict[TermLike, Any]
_LARGE = 512  # entries, from which it pays to look whether an array is its own magnitude
_PRODUCTS = 4  # in one sum, from which they are evaluated together


def _unsigned(values: Any) -> Any:
    return values if values.size > _LARGE and values.min() >= 0 else abs(values)


def gathered(term: TermLike) -> TermLike:
    """A sum with its products as one "dot" of their factors, which only this module can evaluate."""
    parts = term.args if isinstance(term, Term) and term.op == "sum" else ()
    products = [a for a in parts if isinstance(a, Term) and a.op == "mul"]
    if len(products) < _PRODUCTS:
        return term
    dot = terms.apply("dot", *(factor for product in products for factor in product.args))
    return terms.total([*(a for a in parts if a not in products), dot])


def _dot(*factors: Any) -> Any:
    """The sum of the products of each two. Columns times rows, such as positions times payoffs, take one pass."""
    columns, rows, others = [], [], []
    for pair in zip(factors[::2], factors[1::2], strict=True):
        column, row = sorted(pair, key=lambda factor: np.shape(factor)[1:])
        if np.ndim(column) == 2 and column.shape[1] == 1 < len(column) and len(row) == 1 < row.shape[1]:
            columns.append(column)
            rows.append(row)
        else:
            others.append(column * row)
    return NUMPY["sum"](*others, *([np.hstack(columns) @ np.vstack(rows)] if rows else []))


_OPERATIONS = {**NUMPY, "dot": _dot}
_MULTIPLIED_OUT = ("sum", "mul", "dot")


def _combined(term: Term, sizes: list[Any], values: ByTerm) -> Any:
    """A size from the sizes of the arguments. None for a function whose argument is not multiplied out."""
    op = term.op
    if op in _MULTIPLIED_OUT:
        return _OPERATIONS[op](*sizes)
    if op == "neg":
        return sizes[0]
    args = [values.get(a, a) for a in term.args]
    if op == "div":
        return sizes[0] / abs(args[1])
    if op == "max":
        return np.where(args[0] >= args[1], *sizes)
    return np.where(args[0] >= 0, *sizes[1:]) if op == "if" else None


def measure(order: Sequence[Term], variables: Sequence[Array], numbers: Sequence[Array]) -> tuple[ByTerm, ByTerm]:
    """Each term's value, and its magnitude: the sum of its terms' sizes, with products multiplied out.

    A log counts as 1, since a relative error in its argument is an absolute one in its value, in any units.
    """
    values: ByTerm = {}
    sizes: ByTerm = {}
    logs: ByTerm = {}
    for term in order:
        if not term.args:
            values[term] = value = (variables if term.varies else numbers)[term.slot]
            sizes[term] = _unsigned(value)
            continue
        args = [values.get(a, a) for a in term.args]
        if term.op == "pow" and np.size(args[0]) > _LARGE and args[0].min() > 0:
            if term.args[0] not in logs:
                logs[term.args[0]] = np.log(args[0])
            values[term] = value = np.exp(args[1] * logs[term.args[0]])  # several times faster than a power
        else:
            values[term] = value = _OPERATIONS[term.op](*args)
        size = None
        if term.op == "log" and term.varies:
            size = 1.0
        elif term.varies:
            inner = [sizes[a] if a in sizes else abs(a) for a in term.args]
            same = term.op in _MULTIPLIED_OUT and all(map(operator.is_, args, inner))
            size = value if same else _combined(term, inner, values)
        sizes[term] = _unsigned(value) if size is None else size
    return values, sizes


def without(order: Sequence[Term], slots: Collection[int], values: ByTerm, sizes: ByTerm) -> ByTerm:
    """The magnitudes that are left when the products with a variable of these slots are taken out."""
    changed: ByTerm = {}
    for term in order:
        if term.op == "variable" and term.slot in slots:
            changed[term] = None
        elif term.varies and not changed.keys().isdisjoint(term.args):
            inner = [changed[a] if a in changed else sizes[a] if a in sizes else abs(a) for a in term.args]
            kept = [size for size in inner if size is not None]
            if term.op == "sum":
                changed[term] = NUMPY["sum"](*kept) if kept else None
            elif term.op == "dot":
                pairs = [
                    (a, b) for a, b in zip(inner[::2], inner[1::2], strict=True) if a is not None and b is not None
                ]
                changed[term] = _dot(*(factor for pair in pairs for factor in pair)) if pairs else None
            elif term.op in ("mul", "neg", "div") and (
                len(kept) < len(inner) if term.op != "div" else inner[0] is None
            ):
                changed[term] = None
            elif (size := _combined(term, [0.0 if s is None else s for s in inner], values)) is not None:
                changed[term] = size
    return sizes | {term: 0.0 if size is None else size for term, size in changed.items()}
