"""Operators and functions of numbers.

All numbers are floats of 64 bits, whatever their type in the file, so none wraps around or is cut
to a few decimals. Two kinds are calculated without any rounding: literals among themselves, so that
1.1 * 100 is 110; and whole numbers that are too long for floats, such as IDs of 17 digits.

What is undefined is missing: a division by 0, the logarithm of 0, the root of a negative number.
What is merely too large is infinite, so that 1 / (1 + exp(1000)) is 0.
"""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.sql import slopes
from survboot.design.sql.inputs import exact_number
from survboot.design.sql.program import applied
from survboot.design.sql.terms import MeaningError, SqlTerm, ValueKind, as_long, as_numbers
from survboot.spec.syntax import Node

_MOST_DECIMALS = 300


def calculation(node: Node, operands: Sequence[SqlTerm]) -> SqlTerm:
    """Return the term of one of the `ON_FLOATS` operators and functions."""
    if node.operator == "round" and len(operands) == 2:
        _require_decimals(operands[1])
    rule = slopes.OF_ARITHMETIC.get(node.operator)
    exact_function = _WITHOUT_ROUNDING.get(node.operator)
    if exact_function and any(operand.kind is ValueKind.LONG for operand in operands):
        program = applied(partial(_on_long, exact_function), *map(as_long, operands), slopes=rule)
        return SqlTerm(node, ValueKind.LONG, program)
    if exact_function and all(operand.exact is not None for operand in operands):
        value = _nan_if_undefined(exact_function, *(operand.exact for operand in operands))
        if not isinstance(value, float):
            return exact_number(node, Fraction(value))

    programs = [as_numbers(operand) for operand in operands]
    if node.operator == "/":
        programs[1] = applied(_without_zeros, programs[1], slopes=slopes.unchanged)
    return SqlTerm(
        node, ValueKind.NUMBER, applied(ON_FLOATS[node.operator], *programs, slopes=rule)
    )


def _require_decimals(term: SqlTerm) -> None:
    if term.exact is None or term.exact.denominator != 1 or abs(term.exact) > _MOST_DECIMALS:
        raise MeaningError(
            f"{term.shown} is no number of decimals",
            "Write round(x, 2) for hundredths, or round(x, -2) for hundreds.",
        )


# On floats.


def _without_zeros(numbers: Array) -> Array:
    is_zero = numbers == 0
    return np.where(is_zero, np.nan, numbers) if is_zero.any() else numbers


def _power(base: Array, exponent: Array) -> Array:
    if exponent.size == 1 and exponent.item() == 2:
        return np.square(base)
    if exponent.size == 1 and exponent.item() == 0.5:
        return np.sqrt(base)
    # A missing number to the power of 0 would be 1, and so would 1 to a missing power.
    is_undefined = np.isnan(base) | np.isnan(exponent) | ((base == 0) & (exponent < 0))
    return np.where(is_undefined, np.nan, np.float_power(base, exponent))


def _round(numbers: Array, decimals: Array | None = None) -> Array:
    """Round a half to the even number."""
    if decimals is None:
        return np.rint(numbers)
    rounded = np.round(numbers, int(decimals.item()))
    # A number that overflows on the way is too large to have those decimals.
    return np.where(np.isinf(rounded), numbers, rounded)


# The last digit of numpy's own `exp` and `log` depends on the processor.


def _exp(numbers: Array) -> Array:
    return pl.Series(numbers.ravel()).exp().to_numpy().reshape(numbers.shape)


def _ln(numbers: Array) -> Array:
    return pl.Series(_without_zeros(numbers).ravel()).log().to_numpy().reshape(numbers.shape)


ON_FLOATS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.fmod,
    "negative": np.negative,
    "positive": np.positive,
    "abs": np.abs,
    "ceil": np.ceil,
    "floor": np.floor,
    "round": _round,
    "sqrt": np.sqrt,
    "power": _power,
    "exp": _exp,
    "ln": _ln,
}


# On Python's own whole numbers and fractions.


def _on_long(function: Callable[..., Any], *operands: Array) -> Array:
    return np.frompyfunc(partial(_nan_if_undefined, function), len(operands), 1)(*operands)


def _nan_if_undefined(function: Callable[..., Any], *numbers: Any) -> Any:
    try:
        return function(*numbers)
    except (ArithmeticError, ValueError):
        return math.nan


def _quotient(number: Any, divisor: Any) -> Any:
    if isinstance(number, float) or isinstance(divisor, float):
        return number / divisor
    return Fraction(number, divisor)


def _remainder(number: Any, divisor: Any) -> Any:
    """Return what a division leaves. As in SQL, it has the sign of the number that is divided."""
    remainder = abs(number) % abs(divisor)
    return -remainder if number < 0 else remainder


_WITHOUT_ROUNDING: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _quotient,
    "%": _remainder,
    "negative": operator.neg,
    "positive": operator.pos,
    "abs": abs,
    "ceil": math.ceil,
    "floor": math.floor,
}
