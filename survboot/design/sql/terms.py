"""The kinds of value in an expression, and how one kind is read as another."""

import math
from collections.abc import Callable
from enum import Enum
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.sql import slopes
from survboot.design.sql.program import Program, applied, known
from survboot.errors import shorten
from survboot.spec.syntax import Node

EXACT_INTEGER_LIMIT = 2**53  # from here on, floats cannot hold every whole number

# With these codes, AND is the least of its sides, OR is the greatest, and NOT changes the sign.
FALSE = -1
UNDECIDED = 0
TRUE = 1


class ValueKind(Enum):
    """What a term's program gives. An array is (…, rows), or holds one value for all rows."""

    NUMBER = "floats, NaN where missing, whatever type the file has"
    LONG = "Python's own numbers, which keep every digit of a long ID; NaN where missing"
    DECISION = "TRUE, FALSE or UNDECIDED"
    TEXT = "a Coded, whose levels may repeat"
    NULL = "NaN alone: NULL or an empty column, which may stand for any kind"


class SqlTerm(NamedTuple):
    """A part of an expression, with its meaning.

    Attributes:
        node: The part, as it was written.
        kind: How its values are held.
        program: The steps that give them.
        is_truth: Whether it is true or false. As a number, that is 1 or 0.
        exact: For arithmetic on literals alone, its value without any rounding.
        spell: For numbers that come from a column, a function that gives them as the file does.
        order: For text from an ordered column, its levels from the lowest to the highest.
        time_type: For text from a column of dates or times, that column's type.
        mixture: For text that may also be a number, why it cannot stand alone.
    """

    node: Node
    kind: ValueKind
    program: Program
    is_truth: bool = False
    exact: Fraction | None = None
    spell: Callable[[], Program] | None = None
    order: tuple[str, ...] | None = None
    time_type: pl.DataType | None = None
    mixture: "MeaningError | None" = None

    @property
    def is_text(self) -> bool:
        """Whether it gives text."""
        return self.kind is ValueKind.TEXT

    @property
    def is_quoted(self) -> bool:
        """Whether it is one text in quotes."""
        return self.node.operator == "text"

    @property
    def shown(self) -> str:
        """The part in backquotes, for a message."""
        return f"`{shorten(self.node.typed)}`"


class MeaningError(Exception):
    """An expression has no meaning for these columns. `text` is the part that should be no text."""

    def __init__(self, reason: str, remedy: str = "", text: Node | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.remedy = remedy
        self.text = text


def decision(node: Node, program: Program) -> SqlTerm:
    """Return the term of a program that gives TRUE, FALSE or UNDECIDED."""
    return SqlTerm(node, ValueKind.DECISION, program, is_truth=True)


def decided(is_true: Array, is_false: Array) -> Array:
    """Return decisions from two masks. What is in neither is undecided."""
    return is_true.view(np.int8) - is_false.view(np.int8)


def is_missing(term: SqlTerm) -> Program:
    """Return the program that says, in a mask, where a term has no value."""
    if term.is_text:
        return applied(_has_no_code, term.program, slopes=slopes.flat)
    if term.kind is ValueKind.DECISION:
        return applied(np.logical_not, term.program)
    return applied(is_nan, term.program, slopes=slopes.flat)


def is_nan(numbers: Array) -> Array:
    """Return where numbers are missing. Unlike `np.isnan`, it takes Python's own numbers too."""
    return numbers != numbers


def _has_no_code(text: Coded) -> Array:
    return text.codes < 0


# As numbers.


def as_numbers(term: SqlTerm) -> Program:
    """Return a term's values as floats. Text is refused."""
    if term.is_text:
        raise MeaningError(
            f"{term.shown} is text, where arithmetic needs a number",
            "Give a number, or join text with ||.",
            term.node,
        )
    if term.kind is ValueKind.DECISION:
        return applied(_ones_and_zeros, term.program)
    if term.kind is ValueKind.LONG:
        return applied(_long_as_floats, term.program, slopes=slopes.unchanged)
    return term.program


def as_long(term: SqlTerm) -> Program:
    """Return a term's values as Python's own numbers. Text is refused."""
    if term.kind is ValueKind.LONG:
        return term.program
    if term.exact is not None:
        value = int(term.exact) if term.exact.denominator == 1 else term.exact
        return known(np.array([value], object))
    return applied(_floats_as_long, as_numbers(term), slopes=slopes.unchanged)


def nearest_float(number: Any) -> float:
    """Return any of Python's numbers as a float, which is infinite if none is large enough."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _ones_and_zeros(decisions: Array) -> Array:
    return np.array([0.0, np.nan, 1.0]).take(decisions - FALSE)


def _long_as_floats(numbers: Array) -> Array:
    return np.frompyfunc(nearest_float, 1, 1)(numbers).astype(float)


def _floats_as_long(numbers: Array) -> Array:
    return np.asarray(np.frompyfunc(_as_int_if_whole, 1, 1)(numbers))


def _as_int_if_whole(number: float) -> int | float:
    return int(number) if number.is_integer() else number


# As decisions.


def as_decisions(term: SqlTerm) -> Program:
    """Return a term's values as TRUE, FALSE or UNDECIDED. Numbers but 0 and 1 are refused."""
    if term.kind is ValueKind.DECISION:
        return term.program
    if term.is_text:
        raise _no_truth_value(term.shown)
    return applied(partial(_decisions_of_numbers, term.shown), as_numbers(term))


def _decisions_of_numbers(shown: str, numbers: Array) -> Array:
    decisions = decided(numbers == 1, numbers == 0)
    if not np.isnan(numbers[decisions == UNDECIDED]).all():
        raise _no_truth_value(shown)
    return decisions


def _no_truth_value(shown: str) -> MeaningError:
    return MeaningError(
        f"{shown} gives values, not true or false",
        "Compare it with something, with single quotes around text: age >= 16 AND sex = 'F'.",
    )


# As text.


def as_text(term: SqlTerm) -> Program:
    """Return a term's values as text. A whole number has no point, and a code keeps its zeros."""
    if term.is_text:
        return term.program
    if term.spell is not None:
        return term.spell()
    if term.kind is ValueKind.LONG:
        return applied(_long_as_text, term.program)
    return applied(truth_as_text if term.is_truth else numbers_as_text, as_numbers(term))


def numbers_as_text(numbers: Array) -> Coded:
    """Spell each number with the fewest digits that tell it from all others."""
    is_finite = np.isfinite(numbers)
    # Adding 0 turns −0 into 0.
    distinct, codes_of_finite = np.unique(numbers[is_finite] + 0.0, return_inverse=True)
    codes = np.full(numbers.shape, -1)
    codes[is_finite] = codes_of_finite
    return Coded(codes, pl.Series(distinct).cast(pl.String).str.strip_suffix(".0"))


def truth_as_text(numbers: Array) -> Coded:
    """Spell 1 and 0 as `true` and `false`."""
    codes = np.where(np.isnan(numbers), -1, numbers != 0)
    return Coded(codes, pl.Series(["false", "true"]))


def _long_as_text(numbers: Array) -> Coded:
    is_whole = numbers % 1 == 0
    digits = pl.Series([str(int(number)) for number in numbers[is_whole]], dtype=pl.String)
    whole = np.full(numbers.shape, -1)
    whole[is_whole] = np.arange(len(digits))
    others = numbers_as_text(np.where(is_whole, np.nan, _long_as_floats(numbers)))
    (whole, codes), levels = on_shared_levels(Coded(whole, digits), others)
    return Coded(np.where(is_whole, whole, codes), levels)


def levels_of(text: Coded) -> pl.Series:
    """Return the levels of a term's text, which are always a series."""
    assert isinstance(text.levels, pl.Series)
    return text.levels


def by_row(of_level: Array, text: Coded, missing: float) -> Array:
    """Give each row of some text the entry of its level, or `missing` if it has none."""
    # The code −1 finds the last entry.
    return np.append(of_level, np.array(missing, of_level.dtype)).take(text.codes)


def on_shared_levels(*texts: Coded) -> tuple[list[Array], pl.Series]:
    """Put the levels of some texts one after the other. Return each text's new codes, and those."""
    codes = []
    start = 0
    for text in texts:
        codes.append(np.where(text.codes < 0, -1, text.codes + start))
        start += text.size
    return codes, pl.concat([levels_of(text) for text in texts])
