"""Read the margin files of a design into it, so that the design alone repeats the run."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from survboot.design.columns import Columns
from survboot.design.needs import require_columns
from survboot.design.other_files import about_other_file
from survboot.errors import SurvbootError, quoted
from survboot.files.cells import as_numbers
from survboot.files.read import read_table
from survboot.files.table import Table
from survboot.spec.design import Analysis
from survboot.spec.input import Input
from survboot.spec.weighting import Calibrate, Margin, Step

_FILL_IN = "Every row of a margin needs its levels and its total: fill them in."


def margin_files(analysis: Analysis, folder: Path) -> list[Path]:
    """Return the paths of the margins' tables and frames, which are relative to `folder`."""
    paths = []
    for step in analysis.weighting:
        if isinstance(step, Calibrate):
            paths += [folder / margin.file for margin in step.margins if margin.file]
            frames = (margin.frame_keys for margin in step.margins)
            paths += [folder / frame.file for frame in frames if frame]
    return paths


def with_margins(analysis: Analysis, folder: Path, options: Input) -> tuple[Step, ...]:
    """Return the weighting steps, with each margin's `file` replaced by the `rows` that it holds.

    `options` are those by which the data is read.
    """
    steps: list[Step] = []
    for number, step in enumerate(analysis.weighting, 1):
        if isinstance(step, Calibrate):
            margins = tuple(
                _with_rows(margin, f"weighting[{number}].margins[{place}]", folder, options)
                for place, margin in enumerate(step.margins, 1)
            )
            step = step.model_copy(update={"margins": margins})
        steps.append(step)
    return tuple(steps)


def _with_rows(margin: Margin, key: str, folder: Path, options: Input) -> Margin:
    if margin.file is None:
        return margin
    path = folder / margin.file
    key = f"{key} ({margin.file})"
    missing = {name: codes for name, codes in options.missing.items() if name in margin.by}
    like_data = Input(missing=missing, encoding=options.encoding, decimal=options.decimal)
    # The file need not be saved as the data was. So the data's encoding and decimal mark are tried
    # only if it cannot be read without them.
    try:
        table = read_table(path, Input(missing=missing))
        rows = _rows_of(table, margin.by, key)
    except SurvbootError:
        with about_other_file(key, path, own_keys=None):
            rows = _rows_of(read_table(path, like_data), margin.by, key)
    else:
        if options.decimal == ",":
            _refuse_points_that_may_group(table, key)
    return margin.model_copy(update={"file": None, "rows": rows})


def points_that_may_group(table: Table, name: str) -> list[str]:
    """Return a column's cells such as 4.421, which under a decimal comma are 1,000 times as large.

    With commas between the fields, or another cell such as 12.5, the point is a decimal mark.
    """
    spelling = table.spelling_of(name)
    if spelling is None or spelling.separator == "," or spelling.decimal:
        return []
    as_read, _ = as_numbers(table, name)
    with_commas = replace(table, spelling=spelling._replace(decimal=","))
    as_grouped, not_numbers = as_numbers(with_commas, name)
    if not_numbers is not None:
        return []
    return table.frame[name].filter(as_read != as_grouped).to_list()


def _refuse_points_that_may_group(table: Table, key: str) -> None:
    cells = points_that_may_group(table, "total")
    if cells:
        raise SurvbootError(
            f"{key}: the total {quoted(cells)} is ambiguous, since under `input.decimal` its point "
            "is a thousands separator. Write the totals without thousands separators, and with a "
            "decimal comma if they need one."
        )


def _rows_of(table: Table, by: tuple[str, ...], key: str) -> tuple[dict[str, str], ...]:
    """Return each row's levels and total, as text."""
    columns = Columns(table)
    require_columns([(key, name) for name in (*by, "total")], table.frame.columns)
    totals = columns.numbers("total", key)
    columns.refuse_missing("total", key, np.isnan(totals), _FILL_IN)
    levels = {name: columns.complete_codes(name, key, None, _FILL_IN) for name in by}
    rows = []
    for number, total in enumerate(totals.tolist()):
        row = {name: coded.label(coded.codes[number]) for name, coded in levels.items()}
        row["total"] = repr(total)  # with every digit, so that it reads back as the same float
        rows.append(row)
    return tuple(rows)
