"""The known totals of a calibration, read from its settings and checked against the sample.

Throughout, `rows` are the rows that the step calibrates: they have a weight, and meet its `where`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import first_positions
from survboot.design.coding import cross_codes, match_level
from survboot.design.columns import Columns
from survboot.design.conditions import select_rows
from survboot.design.units import unit_codes
from survboot.errors import Problems, SurvbootError, counted, quoted, shorten
from survboot.spec import weighting as spec
from survboot.spec.fields import NUMBER
from survboot.weighting.step import MISSING_VALUE_REMEDY, StepInput

# Both are relative differences, and allow for rounding.
_SAME_POPULATION_SIZE = 1e-11
_SAME_VALUE = 1e-9

NOT_COUNTED = -1  # the level code of a row that does not meet a margin's `where`

_Level = tuple[str, ...]  # a level of a margin, with a label for each column that it crosses
_ListedTotals = Sequence[tuple[_Level, float]]  # as the design file lists them


@dataclass(frozen=True, eq=False)
class KnownTotals:
    """One margin, or the total of one numeric variable, which is a margin with a single level.

    Each level is a calibration column. A row has its value in the column of its level, and 0 in
    the margin's other columns.
    """

    name: str
    levels: list[str]
    totals: Array  # by level
    level_codes: Array  # for each of the rows, the position of its level, or NOT_COUNTED
    values: Array | None  # for each of the rows; None if every value is 1
    is_count: bool  # whether the totals are numbers of rows or units
    per: str | None = None  # the unit that is counted, if it is not the row
    where: str | None = None  # the margin's own condition


def read_known_totals(
    settings: spec.Calibrate, context: StepInput, rows: Array
) -> list[KnownTotals]:
    """Return what a calibration has under `totals` and then under `margins`.

    The problems of all of them are reported together, in one `SurvbootError`.
    """
    margins = []
    problems = Problems()

    for name, total in settings.totals.items():
        key = f"{context.key}.totals.{name}"
        with problems.gathering():
            if isinstance(total, dict):
                listed: _ListedTotals = [((level,), count) for level, count in total.items()]
                margin = spec.Margin.model_construct(by=(name,))
                margins.append(_read_margin(margin, listed, key, context, rows))
            else:
                margins.append(_read_numeric_total(name, total, key, context, rows))

    for number, margin in enumerate(settings.margins, 1):
        key = f"{context.key}.margins[{number}]"
        with problems.gathering():
            listed = _listed_totals(margin, key)
            margins.append(_read_margin(margin, listed, key, context, rows))

    problems.stop_if_any()
    _require_one_population_size(margins, context.key)
    return margins


def complete_numbers(
    name: str, key: str, columns: Columns, rows: Array, other_remedy: str = ""
) -> Array:
    """Return a numeric column's values in some rows, none of which may lack one."""
    values = columns.numbers(name, key, other_remedy)
    columns.refuse_missing(name, key, columns.among(rows, np.isnan(values)), MISSING_VALUE_REMEDY)
    return values[rows]


def rows_that_meet(condition: str | None, key: str, columns: Columns, among: Array) -> Array:
    """Return a mask of the rows of the mask `among` that meet a `where`. Some row must."""
    chosen = select_rows(condition, f"{key}.where", columns, among)
    if not chosen.any():
        raise SurvbootError(
            f"{key}.where: none of the {counted(int(among.sum()), 'row')} to calibrate meets "
            f"`{shorten(condition or '')}`. Correct the condition."
        )
    return chosen


def _read_numeric_total(
    name: str, total: float, key: str, context: StepInput, rows: Array
) -> KnownTotals:
    values = complete_numbers(name, key, context.columns, rows, ", or give a total for each level")
    return KnownTotals(
        name=name,
        levels=["total"],
        totals=np.array([total]),
        level_codes=np.zeros(len(rows), np.intp),
        values=values,
        is_count=False,
    )


def _listed_totals(margin: spec.Margin, key: str) -> _ListedTotals:
    """Return the level and the total in each row of a margin's table."""
    expected_keys = {*margin.by, "total"}
    listed = []
    for row in margin.rows or ():
        if set(row) != expected_keys or not NUMBER.fullmatch(row["total"]):
            if not margin.by:
                raise SurvbootError(
                    f"{key}.rows: without `by`, the one row holds only a numeric `total`. Correct "
                    "it, or name the columns of the levels under `by`."
                )
            raise SurvbootError(
                f"{key}.rows: each needs {quoted(margin.by)} and a numeric `total`. Correct them."
            )
        level = tuple(row[name] for name in margin.by)
        listed.append((level, float(row["total"])))
    return listed


def _read_margin(
    margin: spec.Margin, listed: _ListedTotals, key: str, context: StepInput, rows: Array
) -> KnownTotals:
    """Return a margin, which counts or sums the `rows` that meet its own `where`."""
    columns = context.columns
    own_rows = rows
    if margin.where:
        calibrated = columns.among(rows, context.has_weight)
        is_counted = rows_that_meet(margin.where, key, columns, calibrated)[rows]
        own_rows = rows[is_counted]

    level_codes, sampled_levels = _sampled_levels(margin.by, key, columns, own_rows)
    totals = _totals_of_levels(sampled_levels, listed, margin, key)
    values = _values_of_rows(margin, level_codes, key, context, own_rows)
    if margin.where:
        level_codes = _placed(level_codes, is_counted, NOT_COUNTED)
        values = None if values is None else _placed(values, is_counted, 0)

    return KnownTotals(
        name=margin_name(margin),
        levels=[_crossed(level) for level in sampled_levels],
        totals=totals,
        level_codes=level_codes,
        values=values,
        is_count=not margin.of,
        per=margin.per,
        where=margin.where,
    )


def margin_name(margin: spec.Margin) -> str:
    """Return what messages and tables call a margin, such as "vat by size × trade"."""
    name = " × ".join(margin.by)
    if margin.of:
        name = f"{margin.of} by {name}" if name else margin.of
    name = name or margin.per or "rows"
    return f"{name} where {margin.where}" if margin.where else name


def _values_of_rows(
    margin: spec.Margin, level_codes: Array, key: str, context: StepInput, rows: Array
) -> Array | None:
    """Return what each of a margin's rows adds to its level's total, or None if each adds 1."""
    columns = context.columns
    values = complete_numbers(margin.of, f"{key}.of", columns, rows) if margin.of else None
    if not margin.per:
        return values

    per = margin.per
    unit, unit_count = unit_codes((per,), f"{key}.per", context.stages, columns, rows)
    subject = f"{key}: `{_crossed(margin.by)}`"
    require_constant(level_codes, subject, per, unit, unit_count, columns, rows)
    # Each of a unit's m rows counts as 1/m, so that the unit counts once.
    shares = 1 / np.bincount(unit)[unit]
    if values is None:
        return shares
    require_constant(values, f"{key}.of: `{margin.of}`", per, unit, unit_count, columns, rows)
    return values * shares


def _placed(values: Array, chosen: Array, otherwise: int) -> Array:
    """Return the values at the places that a mask has chosen, and `otherwise` at the others."""
    placed = np.full(len(chosen), otherwise, values.dtype)
    placed[chosen] = values
    return placed


def _sampled_levels(
    by: tuple[str, ...], key: str, columns: Columns, rows: Array
) -> tuple[Array, list[_Level]]:
    """Return the code of each row's level in a margin, and the levels that the sample holds."""
    coded_columns = [columns.complete_codes(name, key, rows, MISSING_VALUE_REMEDY) for name in by]
    level_codes, level_count = cross_codes(coded_columns, len(rows))
    first_rows = first_positions(level_codes, level_count)
    labels = [column.take(first_rows).text().to_list() for column in coded_columns]
    return level_codes, list(zip(*labels)) or [()]


def _totals_of_levels(
    sampled_levels: list[_Level], listed: _ListedTotals, margin: spec.Margin, key: str
) -> Array:
    """Return the total of each sampled level. Refuse levels that only one of the two sides has."""
    name = margin_name(margin)
    labels_by_column = [set(labels) for labels in zip(*sampled_levels)]
    totals: dict[_Level, float] = {}
    for as_typed, total in listed:
        level = tuple(match_level(label, known) for label, known in zip(as_typed, labels_by_column))
        totals[level] = total

    problems = Problems()
    if len(totals) < len(listed) and margin.by:
        problems.add(f"{key}: a level of `{name}` has two totals. Give each level one.")
    elif len(totals) < len(listed):
        problems.add(
            f"{key}: it has {len(listed):,} totals. Name their levels' columns under `by`."
        )

    sampled = set(sampled_levels)
    without_rows = [level for level in totals if level not in sampled and totals[level]]
    if without_rows:
        problems.add(f"{key}: {_about_levels_without_rows(without_rows, totals, margin)}")

    # A sum may be 0 or negative, but a count may not.
    least = -np.inf if margin.of else 0
    without_total = [level for level in sampled_levels if not totals.get(level, least) > least]
    if without_total:
        problems.add(f"{key}: {_about_levels_without_total(without_total, margin)}")
    problems.stop_if_any()
    return np.array([totals[level] for level in sampled_levels])


def _about_levels_without_rows(
    levels: list[_Level], totals: dict[_Level, float], margin: spec.Margin
) -> str:
    name = margin_name(margin)
    named = quoted(map(_crossed, levels))
    if not isinstance(margin, spec.SummedMargin):
        return (
            f"`{name}` has a total for {named}, but no such row has a weight in the sample. "
            "Correct the spelling, or merge the level with another in both."
        )
    share = sum(abs(totals[level]) for level in levels) / sum(map(abs, totals.values()))
    return (
        f"{margin.summed_from} has {counted(len(levels), 'cell')} of `{name}` in which no sampled "
        f"row has a weight: {named}. No weights can stand for that {share:.2%} of the total. Merge "
        "each with another, by a variable under `derive` that `by` then names. Or leave them out "
        "with `where`, and the estimates then lack them."
    )


def _about_levels_without_total(levels: list[_Level], margin: spec.Margin) -> str:
    found = f"the sample has {quoted(map(_crossed, levels))} in `{margin_name(margin)}`"
    if isinstance(margin, spec.SummedMargin):
        return (
            f"{found}, but {margin.summed_from} has no such row to sum. Give both files the same "
            "codes, or leave those rows out with `where`."
        )
    total = "no total" if margin.of else "no total above 0"
    return (
        f"{found}, but {total} is given for it. Add its total, or merge the level with another in "
        "both."
    )


def _crossed(labels: Sequence[str]) -> str:
    return " × ".join(labels) or "total"


def _require_one_population_size(margins: list[KnownTotals], key: str) -> None:
    """Refuse margins that count the same units, but add up to different numbers."""
    margins_by_unit: dict[tuple[str | None, str | None], list[KnownTotals]] = {}
    for margin in margins:
        if margin.is_count:
            margins_by_unit.setdefault((margin.per, margin.where), []).append(margin)

    for alike in margins_by_unit.values():
        sizes = [margin.totals.sum() for margin in alike]
        if np.ptp(sizes) > _SAME_POPULATION_SIZE * sizes[0]:
            listing = "; ".join(
                f"`{margin.name}` adds up to {size:,.14g}" for margin, size in zip(alike, sizes)
            )
            raise SurvbootError(
                f"{key}: the margins disagree on the size of the population: {listing}. "
                "Scale them to one sum."
            )


def require_constant(
    values: Array,
    subject: str,
    unit_name: str,
    unit: Array,
    unit_count: int,
    columns: Columns,
    rows: Array,
) -> None:
    """Refuse values that vary within a unit, in a message that begins with `subject`.

    `values` and the codes in `unit` have an entry for each of the `rows`.
    """
    first_value_of_unit = values[first_positions(unit, unit_count)]
    varies = ~np.isclose(values, first_value_of_unit[unit], rtol=_SAME_VALUE, atol=0)
    if not varies.any():
        return
    how_many = counted(len(np.unique(unit[varies])), "unit")
    example = columns.name_row([unit_name], rows[varies.argmax()])
    raise SurvbootError(
        f"{subject} varies within {how_many} of `{unit_name}`, such as {example}. "
        f"Give all rows of one `{unit_name}` the same value."
    )
