"""Read the data together with the files of `input.join`.

Each row of the data takes the columns of its one match. So no row is dropped, repeated or moved,
and the data's row numbers in messages stay true. A joined column is read as its own file spells it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.design.matching import NO_MATCH, Matches, key_column, match_rows
from survboot.design.needs import flag_columns, require_columns
from survboot.design.other_files import about_other_file, columns_without_spelling
from survboot.errors import Notes, SurvbootError, counted, list_first, quoted
from survboot.files.read import DataSource, read_table
from survboot.files.table import Chooser, Table
from survboot.spec.derive import inputs_of
from survboot.spec.design import Design
from survboot.spec.input import InputWithJoins, Join
from survboot.spec.weighting import Nonresponse, Subsample

_MOST_KEYS_NAMED = 3


class JoinRecord(NamedTuple):
    """What one join did, for `check` and the provenance."""

    key: str  # Its place in the design.
    given: Join
    detected: dict[str, Any]
    sha256: Callable[[], str]
    columns: list[str]  # Those that it offers to the data.
    matched: int  # Rows of the data with a match.
    unmatched: int
    rows: int  # Rows of the joined file.
    unused: int  # Those of them that no row of the data matches.


class _JoinedFile(NamedTuple):
    key: str
    given: Join
    table: Table

    @property
    def title(self) -> str:
        """The words with which a message about it begins."""
        return f"{self.key} ({self.given.file})"

    @property
    def columns(self) -> list[str]:
        """The columns that it offers to the data."""
        return [name for name in self.table.frame.columns if name not in self.given.by]


def read_with_joins(
    data: DataSource, options: InputWithJoins, folder: Path, choose: Chooser, typed: bool
) -> tuple[Table, list[JoinRecord]]:
    """Return the joined table, and a record of each join. The other files are relative to `folder`.

    `choose` and `typed` are as for `read_table`. `choose` is given the columns of all the files.
    """
    if not options.join:
        return read_table(data, options, choose, typed), []
    files = [
        _read_joined(f"input.join[{number}]", join, folder)
        for number, join in enumerate(options.join, start=1)
    ]
    wanted = {name for join in options.join for name in join.by}

    def choose_in_data(names: list[str]) -> list[str]:
        wanted.update(choose(_names_after_joins(names, files)))
        return [name for name in names if name in wanted]

    table = read_table(data, options, choose_in_data, typed)
    without_spelling = columns_without_spelling(table)
    records = []
    for file in files:
        in_file = columns_without_spelling(file.table)
        row_in_file = _rows_to_take(table, file, without_spelling | in_file)
        without_spelling |= in_file.intersection(file.columns)
        _take_columns(table, file, [name for name in file.columns if name in wanted], row_in_file)
        records.append(_record(file, row_in_file))
    return table, records


def _read_joined(key: str, join: Join, folder: Path) -> _JoinedFile:
    path = folder / join.file
    with about_other_file(f"{key} ({join.file})", path, key):
        table = read_table(path, join, partial(_columns_of_joined, join))
    return _JoinedFile(key, join, table)


def _columns_of_joined(join: Join, names: list[str]) -> list[str]:
    named = {"by": join.by, "columns": join.columns, "missing": join.missing}
    require_columns([(key, name) for key in named for name in named[key]], names)
    if not join.columns:
        return names
    return [name for name in names if name in join.by or name in join.columns]


def _names_after_joins(in_data: list[str], files: Sequence[_JoinedFile]) -> list[str]:
    """Return the columns of all the files. A file's key may come from a file above it."""
    names = list(in_data)
    for file in files:
        require_columns([(f"{file.key}.by", name) for name in file.given.by], names)
        in_both = [name for name in file.columns if name in names]
        if in_both:
            raise SurvbootError(
                f"{file.title}: the data has the column {quoted(in_both)} already. List the others "
                "that you need under `columns`; or add it to `by`, if the files must agree in it."
            )
        names += file.columns
    return names


def _rows_to_take(table: Table, file: _JoinedFile, without_spelling: set[str]) -> Array:
    """Return each row's match in the file, or NO_MATCH where the design allows that."""
    by = file.given.by
    data = Columns(table)
    other = Columns(file.table)
    with about_other_file(file.title, None, file.key):
        their_keys = [key_column(file.table, name) for name in by]
    matches = match_rows([key_column(table, name) for name in by], their_keys, without_spelling)
    _refuse_repeated_keys(file, other, matches)
    _refuse_unmatched_rows(file, data, other, matches)
    return matches.row_in_other


def _refuse_repeated_keys(file: _JoinedFile, other: Columns, matches: Matches) -> None:
    if not matches.repeated.any():
        return
    example = _name_key(other, file.given.by, int(matches.repeated.argmax()))
    raise SurvbootError(
        f"{file.title}: a key occurs more than once in that file, such as {example}: see its "
        f"{other.describe(matches.repeated)}. Add the columns that tell those rows apart to `by`, "
        "such as the wave; or keep one row for each key. Of two levels, the lower one is the data: "
        "households are joined to persons."
    )


def _refuse_unmatched_rows(
    file: _JoinedFile, data: Columns, other: Columns, matches: Matches
) -> None:
    """Refuse them unless the design allows them. That no row matches is always a mistake."""
    by = file.given.by
    unmatched = matches.row_in_other == NO_MATCH
    if unmatched.all():
        raise SurvbootError(
            f"{file.title}: no row of the data has a match. The data begins with "
            f"{_name_key(data, by, 0)}, and that file with {_name_key(other, by, 0)}. Check `by`, "
            "and that both files spell the keys alike."
        )
    if file.given.unmatched == "missing" or not unmatched.any():
        return
    first_rows = np.flatnonzero(unmatched)[:_MOST_KEYS_NAMED]
    examples = dict.fromkeys(_name_key(data, by, row) for row in first_rows)
    raise SurvbootError(
        f"{file.title}: there is no match for {data.describe(unmatched)}, such as "
        f"{'; '.join(examples)}. Add those keys to that file, or set `unmatched: missing` to give "
        "the rows missing values."
    )


def _name_key(columns: Columns, by: Sequence[str], row: int) -> str:
    """Name a row's key, such as `district 3, household (missing)`."""
    parts = []
    for name in by:
        coded = columns.codes(name)
        code = coded.codes[row]
        parts.append(f"{name} {coded.label(code) if code >= 0 else '(missing)'}")
    return list_first(parts, most=len(parts))


def _take_columns(table: Table, file: _JoinedFile, names: list[str], row_in_file: Array) -> None:
    """Add some of the file's columns to the table, with all that the file says about them."""
    other = file.table
    rows = pl.Series(row_in_file).replace(NO_MATCH, None)
    table.frame = table.frame.hstack([other.as_written(name).gather(rows) for name in names])
    for name in names:
        spelling = other.spelling_of(name)
        if spelling is not None:
            spelling = spelling._replace(decimal_key=f"{file.key}.decimal")
        table.joined_spellings[name] = spelling
        if name in other.missing:
            table.missing[name] = (*table.missing.get(name, ()), *other.missing[name])
        if name in other.declared_ranges:
            table.declared_ranges[name] = other.declared_ranges[name]
        if name in other.declared_codes:
            table.declared_codes[name] = other.declared_codes[name].gather(rows)

    labels = other.labels.of(names)
    table.labels.variables.update(labels.variables)
    table.labels.values.update(labels.values)
    table.labels.formats.update(labels.formats)
    table.notes.extend(other.notes)


def _record(file: _JoinedFile, row_in_file: Array) -> JoinRecord:
    matches = row_in_file[row_in_file != NO_MATCH]
    rows = file.table.frame.height
    return JoinRecord(
        key=file.key,
        given=file.given,
        detected=file.table.detected,
        sha256=file.table.sha256,
        columns=file.columns,
        matched=len(matches),
        unmatched=len(row_in_file) - len(matches),
        rows=rows,
        unused=rows - int(np.count_nonzero(np.bincount(matches))),
    )


def warn_of_unused_rows(
    design: Design, columns: Columns, joins: Sequence[JoinRecord], notes: Notes
) -> None:
    """Warn where a file says who responded, and has rows that the data lacks.

    Households that refuse often have no rows in the file of persons, and then count in no rate.
    """
    response = [step.response for step in design.weighting if isinstance(step, Nonresponse)]
    selected = [step.selected for step in design.weighting if isinstance(step, Subsample)]
    for join in joins:
        in_file = [name for name in _behind(selected, design, columns) if name in join.columns]
        if in_file and join.unused:
            notes.add(
                "joined_rows_unused",
                f"{join.key} ({join.given.file}): it tells who was selected, by `{in_file[0]}`, "
                f"and has {counted(join.unused, 'row')} that no row of the data matches. If those "
                "are units of the first phase, the later phase's fractions are too high and the "
                "totals too small. Give each one a row in the data, and the `subsample` step "
                "`per`. If they were not sampled, remove them from that file.",
                all_rows=True,
            )
        in_file = [name for name in _behind(response, design, columns) if name in join.columns]
        if in_file and join.unused:
            notes.add(
                "joined_rows_unused",
                f"{join.key} ({join.given.file}): it tells who responded, by `{in_file[0]}`, and "
                f"has {counted(join.unused, 'row')} that no row of the data matches. If those are "
                "sampled units that did not respond, the response rates are too high and the "
                "totals too small. Give each one a row in the data, and the `nonresponse` step "
                "`per`. If they were not sampled, remove them from that file.",
                all_rows=True,
            )


def _behind(given_flags: list[str], design: Design, columns: Columns) -> list[str]:
    """Return the columns that some flags read, directly or through derived variables."""
    flags = (("flag", flag) for flag in given_flags)
    known = [*columns.table.frame.columns, *design.derive]
    names = [name for _, name in flag_columns(flags, known)]
    for name in names:  # The list grows by each derived variable's inputs.
        if name in design.derive:
            names += [each for each in inputs_of(design.derive[name]) if each not in names]
    return names
