"""The expressions of a problem file, as CasADi symbols."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from functools import cache, reduce
from types import CodeType
from typing import Any

import casadi as ca
from native import parse

SAME_NAMES = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log log10 sqrt hypot sign".split()
FUNCTIONS = {name: getattr(ca, name) for name in SAME_NAMES}
FUNCTIONS |= {"abs": ca.fabs, "ln": ca.log, "if_": ca.if_else, "pi": math.pi}
FUNCTIONS |= {"min": lambda *terms: reduce(ca.fmin, terms), "max": lambda *terms: reduce(ca.fmax, terms)}
FUNCTIONS["clamp"] = lambda value, low, high: ca.fmin(ca.fmax(value, low), high)
FUNCTIONS["and_"] = lambda *tests: reduce(ca.logic_and, tests)


class Conjunctions(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.Call:
        return ast.Call(ast.Name("and_"), node.values, [])


@cache
def compiled(source: Any) -> CodeType:
    tree = source if isinstance(source, ast.AST) else parse(source)
    return compile(ast.unparse(Conjunctions().visit(tree)), "<expression>", "eval")


class Scope(dict):
    """The names at one instant. Those that are not `known` are worked out on demand from their `sources`."""

    def __init__(self, sources: Mapping[str, Any], known: Mapping[str, Any]) -> None:
        super().__init__({**FUNCTIONS, **known})
        self.sources = sources

    def __missing__(self, name: str) -> Any:
        self[name] = self.value(self.sources[name])
        return self[name]

    def value(self, source: Any) -> Any:
        """That of a number, of text, or of a tree from `parse`."""
        return eval(compiled(source), {}, self)
