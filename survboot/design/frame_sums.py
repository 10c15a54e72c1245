"""A margin's totals, summed from a *frame*: a table with a row for each member of the population.

The frame's rows count as the sample's do in the calibration: those that meet the step's `where`
and the margin's, each as 1 or as its value of `of`, and each unit of `per` once.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import first_positions
from survboot.design.coding import cross_codes
from survboot.design.columns import Columns
from survboot.design.conditions import Condition
from survboot.design.units import unit_codes
from survboot.errors import SurvbootError, counted, quoted, shorten
from survboot.spec.design import Stage
from survboot.spec.weighting import Margin, SummedMargin

_FILL_IN = (
    "Every row that is summed needs it: fill it in, or leave those rows out with a `where` such as "
    "name IS NOT NULL."
)


class PopulationFrame(NamedTuple):
    """A population, ready to be summed. If its columns have a `wave`, each is summed on its own."""

    name: str  # what messages call it
    columns: Columns
    stages: Sequence[Stage]
    in_use: Array  # a mask of the rows that may count
    # By column and label: the sample's spelling of those levels that the two spell differently.
    spellings: Mapping[str, Mapping[str, str]]


def summed_margin(margin: Margin, step_where: str | None, frame: PopulationFrame) -> SummedMargin:
    """Return the margin with the frame's sums as its `rows`. Messages lack the margin's key."""
    columns = frame.columns
    by = margin.by
    if columns.wave and columns.wave not in by:
        by = (columns.wave, *by)

    is_summed = _rows_that_meet(step_where, "the step's `where`", columns, frame.in_use)
    rows = np.flatnonzero(_rows_that_meet(margin.where, "where", columns, is_summed))
    coded_columns = [columns.complete_codes(name, "by", rows, _FILL_IN) for name in by]
    level, level_count = cross_codes(coded_columns, len(rows))

    values = np.ones(len(rows))
    if margin.of:
        numbers = columns.numbers(margin.of, "of")
        columns.refuse_missing(margin.of, "of", columns.among(rows, np.isnan(numbers)), _FILL_IN)
        values = numbers[rows]
    if margin.per:
        values = values * _is_first_of_unit(margin, level, values, rows, frame)
    totals = np.bincount(level, values, level_count)

    # `repr` keeps every digit, so that a total reads back as the same float.
    table = {}
    first_rows = first_positions(level, level_count)
    for name, coded in zip(by, coded_columns):
        spelling = frame.spellings.get(name, {})
        table[name] = [spelling.get(label, label) for label in coded.take(first_rows).text()]
    table["total"] = [repr(total) for total in totals.tolist()]
    return SummedMargin.model_construct(
        by=by,
        rows=tuple(dict(zip(table, cells)) for cells in zip(*table.values())),
        per=margin.per,
        of=margin.of,
        where=margin.where,
        summed_from=frame.name,
    )


def _rows_that_meet(condition: str | None, key: str, columns: Columns, among: Array) -> Array:
    """Return a mask of the rows of the mask `among` that meet a condition. Some row must."""
    if condition is None:
        return among
    parsed = Condition(condition, key, columns, {})
    true, unknown = parsed.evaluate({})
    if (unknown & among).any():
        raise SurvbootError(
            f"{key}: `{shorten(condition)}` is neither true nor false in "
            f"{columns.describe(unknown & among)}, where {quoted(parsed.names)} has missing "
            "values, or arithmetic is undefined. Fill them in; or, to leave those rows out of the "
            "totals, write (…) IS TRUE."
        )
    if not (true & among).any():
        raise SurvbootError(
            f"{key}: none of its {counted(int(among.sum()), 'row')} meets `{shorten(condition)}`. "
            "Correct the condition, or give the population the sample's codes."
        )
    return true & among


def _is_first_of_unit(
    margin: Margin, level: Array, values: Array, rows: Array, frame: PopulationFrame
) -> Array:
    """Mark the first of the `rows` in each unit of `per`. A unit has one level and one value."""
    assert margin.per
    unit, unit_count = unit_codes((margin.per,), "per", frame.stages, frame.columns, rows)
    first = first_positions(unit, unit_count)[unit]
    for names, by_row in ((margin.by, level), ((margin.of,), values)):
        varies = by_row != by_row[first]
        if varies.any():
            example = frame.columns.name_row([margin.per], rows[varies.argmax()])
            raise SurvbootError(
                f"per: {quoted(names)} varies within "
                f"{counted(len(np.unique(unit[varies])), 'unit')} of `{margin.per}`, such as "
                f"{example}. Give each `{margin.per}` an ID of its own, and all its rows the same "
                "value."
            )
    return first == np.arange(len(rows))
