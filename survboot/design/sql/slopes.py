"""The derivative of each operation by its operands, row by row.

Each function here is a `SlopeRule` of `program.py`. An operation without one jumps as its operands
move, as comparisons, rounding and remainders do. At a kink, a row takes the side that it is on.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.design.sql.program import SlopeRule

_ByOperand: TypeAlias = Sequence[Array | float | None]


def unchanged(result: Any, operands: Sequence[Any], moves: Sequence[bool]) -> _ByOperand:
    """The result is the operand, though it may be held in another form."""
    return [1]


def flat(result: Array, operands: Sequence[Any], moves: Sequence[bool]) -> _ByOperand:
    """Whether a value is missing does not change as the value moves."""
    return [None]


def of_first_equal(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    """`coalesce`, `greatest` and `least` move with the first operand that has their value."""
    is_open = np.ones(1, bool)
    by_operand = []
    for operand in operands:
        is_chosen = is_open & (operand == result)
        by_operand.append(is_chosen)
        is_open = is_open & ~is_chosen
    return by_operand


def _of_sum(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    return [1, 1]


def _of_difference(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    return [1, -1]


def _of_negative(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    return [-1]


def _of_product(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    left, right = operands
    return [right, left]


def _of_quotient(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    _, divisor = operands
    return [1 / divisor, -result / divisor]


def _of_abs(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    return [np.sign(operands[0])]


def _of_exp(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    return [result]


def _of_ln(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    _refuse_negative("logarithm", operands[0] < 0)
    return [1 / operands[0]]


def _of_sqrt(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    _refuse_negative("root", operands[0] < 0)
    return [0.5 / result]


def _of_power(result: Array, operands: Sequence[Array], moves: Sequence[bool]) -> _ByOperand:
    """bᵉ has the derivative e bᵉ⁻¹ by its base, and bᵉ ln b by its exponent."""
    base, exponent = operands
    base_moves, exponent_moves = moves
    by_base = by_exponent = None
    if base_moves:
        _refuse_negative("fractional power", (base < 0) & (exponent % 1 > 0))
        by_base = np.where(exponent == 0, 0, exponent * np.float_power(base, exponent - 1))
    if exponent_moves:
        by_exponent = np.where(result == 0, 0, result * np.log(base))
    return [by_base, by_exponent]


def _refuse_negative(function: str, is_negative: Array) -> None:
    """Refuse values on both sides of 0, if a function is missing on one side.

    A later `coalesce` or IS NULL would make a jump of that, and the jump would have no slope.
    """
    if is_negative.any():
        raise NoDerivative(
            f"it takes the {function} of a value that differs between replicates and is negative "
            "in some rows, so a row's result jumps to missing as that value passes 0"
        )


OF_ARITHMETIC: dict[str, SlopeRule] = {
    "+": _of_sum,
    "-": _of_difference,
    "*": _of_product,
    "/": _of_quotient,
    "negative": _of_negative,
    "positive": unchanged,
    "abs": _of_abs,
    "sqrt": _of_sqrt,
    "power": _of_power,
    "exp": _of_exp,
    "ln": _of_ln,
}
