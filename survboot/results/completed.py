"""The input's rows and columns as they went in, with the imputed variables filled and flagged."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.partition import first_positions
from survboot.design.variable import Variable
from survboot.errors import Notes, SurvbootError, quoted
from survboot.files.cells import for_output
from survboot.files.write import TEXT_FORMATS, Batches
from survboot.loading.survey import LoadedSurvey


class CompletedFile:
    """The completed rows, in the input's order, for a file of the format `kind`.

    `keep` names the input's and the derived columns that it has, or is None for all of them.
    """

    def __init__(
        self, survey: LoadedSurvey, keep: list[str] | None, kind: str, notes: Notes
    ) -> None:
        self._table = survey.table
        self._data = survey.fitted.full_sample
        self._input_names = _kept(self._table.frame.columns, keep)
        self._derived_names = _kept(survey.design.derive, keep)
        self._imputed_names = _kept(
            survey.design.imputed, [*self._input_names, *self._derived_names]
        )
        # For each row of the input, its place in the sample, which is sorted by its units.
        self._place_in_sample = None
        if self._data.answers.source is not None:
            self._place_in_sample = first_positions(
                self._data.answers.source, self._data.sample.size
            )
        is_typed = kind not in TEXT_FORMATS
        self._columns = {n: for_output(self._table, n, is_typed) for n in self._input_names}

        # Only an SPSS file can declare missing-value codes again.
        declared = self._table.declared_ranges if kind == "sav" else {}
        self._missing_ranges = {n: declared[n] for n in declared if n in self._input_names}
        self._warn_of_lost_codes(notes)

    def _warn_of_lost_codes(self, notes: Notes) -> None:
        safe = {*self._missing_ranges, *self._imputed_names}
        with_codes = (name for name in self._input_names if name in self._table.declared_codes)
        lost = [name for name in with_codes if name not in safe]
        if lost:
            notes.add(
                "missing_codes_merged",
                f"The output cannot declare the missing-value codes of {quoted(lost)}, so those "
                "cells are written as plain missing values.",
            )

    def in_input_order(self, values: Array) -> Array:
        """Return values (…, rows of the sample) in the order of the input's rows."""
        if self._place_in_sample is None:
            return values
        return values.take(self._place_in_sample, axis=-1)

    def refuse_clashes(self, ours: Iterable[str], pattern: str | None = None) -> None:
        """Refuse a column with the name of a flag, with one of `ours`, or that fits `pattern`."""
        taken = {*ours, *self._flags()}
        clashing = [
            name
            for name in (*self._input_names, *self._derived_names)
            if name in taken or (pattern and re.fullmatch(pattern, name))
        ]
        if clashing:
            raise SurvbootError(
                f"The data has a column {quoted(clashing)}, a name that the output needs for "
                "itself. Rename it, or list the other columns with `--keep`."
            )

    def frame(self, imputation: int = 0) -> pl.DataFrame:
        """Return one completed sample, numbered from 0."""
        columns = dict(self._columns)
        for name in self._imputed_names:
            if name in columns:
                columns[name] = self._filled(name, imputation)
        for name in self._derived_names:
            columns[name] = self._derived(name, imputation)
        for name in self._missing_ranges:
            if name in self._table.declared_codes:
                codes = self._table.declared_codes[name].cast(columns[name].dtype)
                columns[name] = columns[name].fill_null(codes)
        for name, flag in self._flags().items():
            columns[name] = pl.Series(self.in_input_order(flag))
        return pl.DataFrame(columns or None, height=self._data.sample.size)

    def batches(
        self, make: Callable[[], Iterator[pl.DataFrame]], extra: dict[str, pl.DataType], rows: int
    ) -> Batches:
        """Return a table of so many rows, which `make` yields with its columns and the `extra`."""
        schema = pl.Schema({**self.frame().schema, **extra})
        labels = self._table.labels.of(self._input_names)
        return Batches(make, schema, rows, labels, self._missing_ranges)

    def _flags(self) -> dict[str, Array]:
        flags = {}
        for name in self._imputed_names:
            imputed = self._data.imputed[name]
            flags[f"{name}_imputed"] = imputed.status.gaps[name].astype(np.int8)
            if imputed.given.fallback:
                flags[f"{name}_rule"] = imputed.rule_numbers(name)
        return flags

    def _one_sample(self, variable: Variable, imputation: int) -> Variable:
        # A variable without gaps has one sample, which serves for all.
        samples = np.atleast_2d(variable.values)
        return replace(variable, values=self.in_input_order(samples[imputation % len(samples)]))

    def _derived(self, name: str, imputation: int) -> pl.Series:
        data = self._data
        if name in data.completed:
            return self._one_sample(data.completed[name], imputation).series()
        imputed = data.imputed.get(name)
        if imputed and (imputed.response.otherwise or data.rests_on_imputed[name].any()):
            return self._one_sample(imputed.completed[name], imputation).series()
        column = data.columns.added(name)
        if self._place_in_sample is None:
            return column
        return column.gather(self._place_in_sample)

    def _filled(self, name: str, imputation: int) -> pl.Series:
        """Return an input column with its gaps filled, and every other cell as it was."""
        imputed = self._data.imputed[name]
        column = self._columns[name]
        was_missing = imputed.response.observed[name].missing
        replaced = imputed.status.gaps[name]
        is_prorated = name in imputed.prorated
        if imputed.given.existing == "keep" and name == imputed.name and not is_prorated:
            replaced = replaced & was_missing
        changed = self.in_input_order(replaced | (was_missing & ~imputed.completed[name].missing))
        if not changed.any():
            return column
        variable = self._one_sample(imputed.completed[name], imputation)
        has_only_copies = imputed.copies and not imputed.bounds and not is_prorated
        if has_only_copies or variable.coded is not None:
            return _with_cells_of_respondents(column, variable, changed)
        # Rows that were not asked keep their missing-value codes.
        numbers = pl.Series(variable.values, nan_to_null=True)
        return numbers.fill_null(column.cast(pl.String).cast(pl.Float64, strict=False))


def _kept(names: Iterable[str], keep: list[str] | None) -> list[str]:
    return [name for name in names if keep is None or name in keep]


def _with_cells_of_respondents(column: pl.Series, variable: Variable, changed: Array) -> pl.Series:
    """Give each changed row the cell of a respondent with its value, in that type and spelling."""
    values = variable.values
    respondents = np.flatnonzero(~changed & ~np.isnan(values))
    answers, first_with_answer = np.unique(values[respondents], return_index=True)
    is_new = changed & ~np.isin(values, answers)
    copies = changed & ~is_new
    source = np.arange(len(changed))
    source[copies] = respondents[first_with_answer][np.searchsorted(answers, values[copies])]
    column = column.gather(source)
    if is_new.any():
        return _with_new_cells(column, variable, is_new)
    return column


def _with_new_cells(column: pl.Series, variable: Variable, is_new: Array) -> pl.Series:
    """Put in values that no respondent has. The column keeps its type if that can hold them."""
    as_text = variable.coded is not None or column.dtype == pl.String
    cells = variable.series(as_text=as_text)
    converted = cells.cast(column.dtype, strict=False)
    fits_type = column.dtype != pl.Null and (
        converted.cast(cells.dtype).filter(is_new).equals(cells.filter(is_new))
    )
    if not fits_type:
        converted = cells
        column = column.cast(cells.dtype)
    return converted.zip_with(pl.Series(is_new), column).alias(column.name)


def imputed_table(survey: LoadedSurvey, keep: list[str] | None, kind: str, notes: Notes) -> Batches:
    """Return the table of `survboot impute`. Several samples are stacked, and numbered from 1."""
    if not survey.design.impute and not survey.design.derive:
        raise SurvbootError("impute: the design imputes nothing. Add a variable under `impute`.")
    file = CompletedFile(survey, keep, kind, notes)
    rows = survey.fitted.sample.size
    samples = survey.fitted.numbered_samples
    if samples is None:
        file.refuse_clashes([])
        return file.batches(lambda: iter([file.frame()]), {}, rows)

    def stacked() -> Iterator[pl.DataFrame]:
        for number in range(samples):
            yield file.frame(number).with_columns(imputation=pl.lit(number + 1, pl.Int32))

    file.refuse_clashes(["imputation"])
    return file.batches(stacked, {"imputation": pl.Int32()}, rows * samples)
