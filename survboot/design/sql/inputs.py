"""The values that an expression starts from: literals, and the columns of a sample.

A column is *fixed* if it is the same in every completed sample, and *varying* if it is imputed or
rests on imputed values. Both get the same meaning here, whatever type their file gave them.
"""

import math
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from functools import cache, partial

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.columns import Columns
from survboot.design.sql import slopes
from survboot.design.sql.dates import shortest_spelling
from survboot.design.sql.program import Program, VaryingInput, applied, known
from survboot.design.sql.terms import (
    EXACT_INTEGER_LIMIT,
    SqlTerm,
    ValueKind,
    by_row,
    levels_of,
    nearest_float,
    numbers_as_text,
    on_shared_levels,
)
from survboot.design.variable import Variable
from survboot.files.cells import as_labels
from survboot.spec.syntax import Node

_MISSING = known(np.array([np.nan]))
_MOST_EXACT_DIGITS = 400


def literal(node: Node) -> SqlTerm:
    """Return the term of a number, a text in quotes, TRUE, FALSE or NULL."""
    if node.operator == "null":
        return SqlTerm(node, ValueKind.NULL, _MISSING)
    if node.operator == "text":
        return SqlTerm(node, ValueKind.TEXT, one_text(node.value))
    if node.operator in ("true", "false"):
        return exact_number(node, Fraction(node.operator == "true"))._replace(is_truth=True)
    number = float(node.value)
    if number == 0 or math.isinf(number) or len(node.value) > _MOST_EXACT_DIGITS:
        # As fractions, such as 1e999999999 would fill the memory.
        exact = Fraction(0) if number == 0 else None
        return SqlTerm(node, ValueKind.NUMBER, known(np.array([number])), exact=exact)
    if node.value.isdigit() and number >= EXACT_INTEGER_LIMIT:
        return SqlTerm(node, ValueKind.LONG, known(np.array([int(node.value)], object)))
    return exact_number(node, Fraction(node.value))


def exact_number(node: Node, value: Fraction) -> SqlTerm:
    """Return the term of a number that is the same for all rows, and is known exactly."""
    return SqlTerm(node, ValueKind.NUMBER, known(np.array([nearest_float(value)])), exact=value)


def one_text(text: str) -> Program:
    """Return the program of one text for all rows. A letter such as é is written as in levels."""
    return known(Coded(np.zeros(1, np.intp), pl.Series([unicodedata.normalize("NFC", text)])))


def column_term(
    node: Node, key: str, columns: Columns, completed: Mapping[str, Variable], only_text: bool
) -> SqlTerm:
    """Return the term of a column, of which the expression may use `only_text`.

    `completed` holds the variables that vary.
    """
    name = node.value
    if name not in completed:
        term = _fixed_column(node, key, columns, only_text)
    elif completed[name].coded is None:
        term = _varying_numbers(node, completed[name], columns)
    else:
        term = _varying_text(node, completed[name], columns)
    return term._replace(order=_order_of_levels(name, columns))


# Fixed columns.


def _fixed_column(node: Node, key: str, columns: Columns, only_text: bool) -> SqlTerm:
    name = node.value
    if only_text or not columns.is_numeric(name):
        text = _fixed_text(name, columns)
        return SqlTerm(node, ValueKind.TEXT, text, time_type=_time_type(name, columns))
    numbers = columns.numbers(name, key)
    lowest = np.fmin.reduce(numbers)
    highest = np.fmax.reduce(numbers)
    if np.isnan(highest):
        return SqlTerm(node, ValueKind.NULL, _MISSING)

    spell = cache(partial(_fixed_text, name, columns))
    if max(-lowest, highest) >= EXACT_INTEGER_LIMIT:
        if name not in columns.table.frame and columns.added(name).dtype.is_float():
            # It was calculated in floats, so it is an amount and no ID.
            return SqlTerm(node, ValueKind.NUMBER, known(numbers))
        return SqlTerm(node, ValueKind.LONG, applied(_text_as_long, spell()), spell=spell)
    # Most columns fail the first two tests, which spares coding them.
    is_truth = lowest >= 0 and highest <= 1 and _is_spelled_as_truth(columns.codes(name))
    return SqlTerm(node, ValueKind.NUMBER, known(numbers), bool(is_truth), spell=spell)


def _fixed_text(name: str, columns: Columns) -> Program:
    coded = columns.codes(name)
    return known(Coded(coded.codes, _levels_as_text(coded, name, columns)))


def _is_spelled_as_truth(coded: Coded) -> bool:
    return coded.size <= 2 and set(coded.labels()) <= {"true", "false"}


def _text_as_long(text: Coded) -> Array:
    """Read IDs from their digits, of which floats would lose the last."""
    numbers = [_exactly(label) for label in levels_of(text).to_list()]
    return by_row(np.array(numbers, object), text, np.nan)


def _exactly(label: str) -> int | float:
    try:
        return int(label)
    except ValueError:
        return float(label)


# Varying columns.


def _varying_numbers(node: Node, variable: Variable, columns: Columns) -> SqlTerm:
    values = variable.values
    # A model may have imputed values between false and true, which are plain numbers.
    is_truth = variable.boolean and ((values == 0) | (values == 1) | np.isnan(values)).all()
    spell = cache(partial(_spelled_as_observed, variable, columns))
    return SqlTerm(
        node, ValueKind.NUMBER, (VaryingInput(variable.name),), bool(is_truth), spell=spell
    )


def _spelled_as_observed(variable: Variable, columns: Columns) -> Program:
    """Return the text of imputed numbers: 110 is `0110` if the file's own cells have it so."""
    name = variable.name
    spelling = variable.spelling or {}
    numbers = np.array(list(spelling), float)
    text = Coded(np.arange(len(spelling)), pl.Series(list(spelling.values()), dtype=pl.String))
    observed = np.array([np.nan])
    cells = Coded(np.array([-1]), pl.Series([], dtype=pl.String))
    if name in columns:
        observed = columns.numbers(name, name)
        coded = columns.codes(name)
        cells = Coded(coded.codes, _levels_as_text(coded, name, columns))

    # Each value takes the first spelling that is known for it. NaN comes last, and has none.
    (of_spelling, of_cells), levels = on_shared_levels(text, cells)
    distinct, first = np.unique(np.concatenate([numbers, observed, [np.nan]]), return_index=True)
    of_distinct = np.concatenate([of_spelling, of_cells, [-1]])[first]
    look_up = partial(_look_up_spelling, distinct, of_distinct)
    own_cells = Coded(of_cells, levels)
    return applied(look_up, (VaryingInput(name),), known(observed), known(own_cells))


def _look_up_spelling(
    distinct: Array, of_distinct: Array, values: Array, observed: Array, cells: Coded
) -> Coded:
    """Spell a value as its row's cell, or else as another cell, or else in the plain way."""
    place = np.searchsorted(distinct, values)
    codes = np.where(distinct.take(place) == values, of_distinct.take(place), -1)
    codes = np.where(values == observed, cells.codes, codes)
    others = numbers_as_text(np.where(codes < 0, values, np.nan))
    (codes, of_others), levels = on_shared_levels(Coded(codes, cells.levels), others)
    return Coded(np.maximum(codes, of_others), levels)


def _varying_text(node: Node, variable: Variable, columns: Columns) -> SqlTerm:
    assert variable.coded is not None
    name = variable.name
    levels = _levels_as_text(variable.coded, name, columns)
    text = applied(partial(_with_levels, levels), (VaryingInput(name),), slopes=slopes.unchanged)
    if name in columns and columns.is_numeric(name) and _are_whole_numbers(levels):
        # Long IDs are imputed as levels, and are numbers all the same.
        numbers = _text_as_long(Coded(np.arange(len(levels)), levels))
        program = applied(partial(by_row, numbers, missing=np.nan), text)
        return SqlTerm(node, ValueKind.LONG, program, spell=lambda: text)
    return SqlTerm(node, ValueKind.TEXT, text, time_type=_time_type(name, columns))


def _with_levels(levels: pl.Series, values: Array) -> Coded:
    # `fmax` passes over NaN, so a missing value gets the code −1.
    return Coded(np.fmax(values, -1).astype(np.intp), levels)


def _are_whole_numbers(levels: pl.Series) -> bool:
    return levels.str.contains(r"^[-+]?[0-9]+$").all()


# What a column's type in the file adds to its levels.


def _stored_type(name: str, columns: Columns) -> pl.DataType | None:
    if name not in columns.table.frame:
        return columns.derived_types.get(name)
    return columns.table.frame.get_column(name).dtype


def _time_type(name: str, columns: Columns) -> pl.DataType | None:
    stored = _stored_type(name, columns)
    return stored if stored is not None and stored.is_temporal() else None


def _levels_as_text(coded: Coded, name: str, columns: Columns) -> pl.Series:
    levels = pl.Series(coded.levels).cast(pl.String)
    return levels if _time_type(name, columns) is None else shortest_spelling(levels)


def _order_of_levels(name: str, columns: Columns) -> tuple[str, ...] | None:
    """Return an Enum's levels from the lowest to the highest, unless they are alphabetical."""
    stored = _stored_type(name, columns)
    if not isinstance(stored, pl.Enum):
        return None
    labels = as_labels(columns.table, stored.categories.alias(name)).drop_nulls()
    order = list(dict.fromkeys(labels.to_list()))
    return None if order == sorted(order) else tuple(order)
