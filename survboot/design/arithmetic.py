"""A quick route for derived variables that only add, subtract, multiply and divide numbers."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from survboot.arrays import Array

_PLAIN = re.compile(r"(?:(?:value|fixed)_\w+\b|[-+*/() ]){1,200}")
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def plain_arithmetic(sql: str) -> ast.expr | None:
    """The tree of SQL that polars has accepted, if it holds nothing but columns and those signs."""
    return ast.parse(sql, mode="eval").body if _PLAIN.fullmatch(sql) else None


def calculate(node: ast.expr, columns: Mapping[str, Array]) -> Array:
    """NaN stands for a missing value. A divisor of 0 is one already."""
    if isinstance(node, ast.BinOp):
        sides = calculate(node.left, columns), calculate(node.right, columns)
        return _OPERATIONS[type(node.op)](*sides)
    if isinstance(node, ast.UnaryOp):
        return _OPERATIONS[type(node.op)](calculate(node.operand, columns))
    assert isinstance(node, ast.Name)
    return columns[node.id]
