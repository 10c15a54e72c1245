"""The derivatives of an expression by its inputs that move, or the part of it that jumps.

The program runs as in `program.py`, and each result carries its derivatives along:

    ∂ result / ∂ input = Σ over the operands of  ∂ result / ∂ operand × ∂ operand / ∂ input
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.design.coding import Coded
from survboot.design.sql.program import Known, Operation, Program, VaryingInput
from survboot.design.sql.slopes import OF_ARITHMETIC
from survboot.design.sql.terms import nearest_float
from survboot.errors import shorten
from survboot.spec.syntax import Node, parse

_CHOICES = ("case", "coalesce", "greatest", "least")


class ValuesWithSlopes(NamedTuple):
    """Some values, and their derivative by each input that moves them. Arrays run over the rows."""

    values: Any
    slopes: dict[str, Array]


class _Jump(Exception):
    """An operation without a derivative has an operand that moves."""


def run_with_slopes(
    sql: str, program: Program, varying: Mapping[str, Array], moving: Collection[str]
) -> ValuesWithSlopes:
    """Return the result of some SQL's program in one sample, with its derivatives.

    A row whose derivative is infinite, as that of a root is at 0, gets NaN.
    """
    try:
        with np.errstate(all="ignore"):
            values, slopes = _run(program, varying, moving)
    except _Jump:
        raise NoDerivative(_on_jump(sql, moving)) from None
    if slopes and isinstance(values, Coded):
        raise NoDerivative(_on_jump(sql, moving))
    finite = {name: np.where(np.isinf(slope), np.nan, slope) for name, slope in slopes.items()}
    return ValuesWithSlopes(values, finite)


def _run(
    program: Program, varying: Mapping[str, Array], moving: Collection[str]
) -> ValuesWithSlopes:
    results: list[ValuesWithSlopes] = []
    for step in program:
        if isinstance(step, Known):
            results.append(ValuesWithSlopes(step.values, {}))
        elif isinstance(step, VaryingInput):
            slopes = {step.name: np.ones(1)} if step.name in moving else {}
            results.append(ValuesWithSlopes(varying[step.name], slopes))
        else:
            first = len(results) - step.operands
            results[first:] = [_operate(step, results[first:])]
    return results.pop()


def _operate(operation: Operation, operands: Sequence[ValuesWithSlopes]) -> ValuesWithSlopes:
    moves = [bool(operand.slopes) for operand in operands]
    result = operation.function(*(operand.values for operand in operands))
    if not any(moves):
        return ValuesWithSlopes(result, {})
    if operation.slopes is None:
        raise _Jump

    as_floats = [_as_floats(operand.values) for operand in operands]
    by_operands = operation.slopes(_as_floats(result), as_floats, moves)
    slopes: dict[str, Array] = {}
    for operand, by_operand in zip(operands, by_operands):
        if by_operand is None:
            continue
        for name, by_input in operand.slopes.items():
            # A branch that a row does not take passes nothing on, even if it is undefined there.
            term = np.where((by_operand == 0) | (by_input == 0), 0, by_operand * by_input)
            slopes[name] = slopes[name] + term if name in slopes else term
    return ValuesWithSlopes(result, slopes)


def _as_floats(values: Any) -> Any:
    """Return long whole numbers as floats, and any other values as they are."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        return np.frompyfunc(nearest_float, 1, 1)(values).astype(float)
    return values


# The rest finds the words for an expression that jumps.


def _on_jump(sql: str, moving: Collection[str]) -> str:
    tree = parse(sql)
    name, part = _moving_input_and_jump(tree, moving)
    typed = shorten((part or tree).typed)
    return f"`{typed}` changes in jumps as `{name}` differs between replicates"


def _moving_input_and_jump(node: Node, moving: Collection[str]) -> tuple[str | None, Node | None]:
    """Return an input that moves a node, and the innermost part that makes a jump of it, if any."""
    if node.operator == "column":
        return (node.value if node.value in moving else None), None
    name = None
    for part in node.parts:
        its_name, jump = _moving_input_and_jump(part, moving)
        if jump is not None:
            return its_name, jump
        name = name or its_name
    if node.operator == "is null" and node.parts[0].operator == "column":
        return None, None
    is_smooth = node.operator in (*OF_ARITHMETIC, *_CHOICES, "is null")
    return name, None if name is None or is_smooth else node
