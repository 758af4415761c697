"""Pyomo expressions as CasADi expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr
from pyomo.core.expr.numvalue import native_numeric_types

from gei_pyomo.errors import NotApplicable

SX = casadi.SX
_BINARY = (
    (nodes.ProductExpression, casadi.OP_MUL),
    (nodes.DivisionExpression, casadi.OP_DIV),
)
_FUNCTIONS = "log log10 exp sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"


class Translator:
    """Collects the leaves as it goes: `variables`, and `parameters`, which include fixed variables."""

    def __init__(self, variables: Sequence[Any] = ()) -> None:
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self.named: list[tuple[Any, Any]] = []  # named expressions, with what they held
        self._seen: dict[int, Any] = {}
        self._alive: list[Any] = []  # an id stays unique only while its object lives
        self._constants: dict[float, Any] = {}
        self._rules: dict[type, Callable[[Any], Any]] = {}
        for variable in variables:
            self(variable)

    def symbols(self, leaves: Sequence[Any]) -> Any:
        return casadi.vcat([SX(0, 1), *(self._seen[id(leaf)] for leaf in leaves)])

    def __call__(self, node: Any) -> Any:
        kind = node.__class__
        if kind in native_numeric_types:
            if node not in self._constants:
                self._constants[node] = SX(float(node))
            return self._constants[node]
        result = self._seen.get(id(node))
        if result is None:
            rule = self._rules.get(kind) or self._rules.setdefault(kind, self._rule(node))
            result = self._seen[id(node)] = rule(node)
            self._alive.append(node)
        return result

    def terms(self, node: Any) -> Iterator[Any]:
        """The expression as terms that add up to it."""
        if isinstance(node, nodes.SumExpression):
            for term in node.args:
                yield from self.terms(term)
        elif isinstance(node, nodes.NegationExpression):
            yield from (SX.unary(casadi.OP_NEG, term) for term in self.terms(node.args[0]))
        else:
            yield self(node)

    def _rule(self, node: Any) -> Callable[[Any], Any]:
        if not node.is_expression_type():
            return self._leaf
        if node.is_named_expression_type():
            return self._named
        for kind, operation in _BINARY:
            if isinstance(node, kind):
                return lambda n: SX.binary(operation, *map(self, n.args))  # noqa: B023
        if isinstance(node, nodes.SumExpression):
            return lambda n: add([self(term) for term in n.args])
        if isinstance(node, nodes.NegationExpression):
            return lambda n: SX.unary(casadi.OP_NEG, self(n.args[0]))
        if isinstance(node, nodes.PowExpression):
            return lambda n: SX.binary(casadi.OP_POW, self(n.args[0]), self(n.args[1]))
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function
        if isinstance(node, nodes.Expr_ifExpression):
            return lambda n: casadi.if_else(*map(self, n.args))
        if isinstance(node, relational_expr.InequalityExpression):
            return lambda n: SX.binary(casadi.OP_LT if n.strict else casadi.OP_LE, *map(self, n.args))
        raise NotApplicable(f"The model has an expression of the kind {type(node).__name__}, which cannot be differentiated.")

    def _leaf(self, node: Any) -> Any:
        if node.is_constant():
            return SX(float(node()))
        (self.parameters if node.is_fixed() else self.variables).append(node)
        return SX.sym("v")

    def _named(self, node: Any) -> Any:
        self.named.append((node, node.expr))
        return self(node.expr)

    def _function(self, node: Any) -> Any:
        name = node.getname()
        if name != "abs" and name not in _FUNCTIONS.split():
            raise NotApplicable(f"The model uses {name}(), which cannot be differentiated.")
        argument = self(node.args[0])
        if name == "log10":
            return casadi.log10(argument)
        return SX.unary(getattr(casadi, "OP_FABS" if name == "abs" else f"OP_{name.upper()}"), argument)


def add(terms: Sequence[Any]) -> Any:
    total = terms[0] if terms else SX(0.0)
    for term in terms[1:]:
        total = SX.binary(casadi.OP_ADD, total, term)
    return total
