"""The completed rows of any replicate, as the frame that a user's function is given."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.design.columns import Columns
from survboot.design.variable import Variable
from survboot.files.cells import for_output
from survboot.files.table import Table, frame_of


class CompletedFrames:
    """Some columns of a sample, in the input's order and with null for every missing value.

    The full sample's frames are made once. A replicate's frame shares their columns, but for those
    whose values it replaces.
    """

    def __init__(self, data: FullSample, names: Sequence[str]) -> None:
        source = data.answers.source
        if source is None:
            source = np.arange(data.sample.size)
        # The sample is sorted by its units. This gives its row for each row of the frame.
        self._sample_rows = np.argsort(source, kind="stable")
        self._variables = {name: data.completed[name] for name in names if name in data.completed}
        self._types: dict[str, pl.DataType] = {}

        table = data.columns.table
        fixed = {}
        for name in names:
            of_input = _input_column(table, name) if name in table.frame else None
            if of_input is not None and _only_copies_values(name, data):
                self._types[name] = of_input.dtype
            if name in self._variables:
                continue
            made = self._made_column(name, data)
            if made is None:
                assert of_input is not None
                made = of_input.gather(source[self._sample_rows])
            fixed[name] = made.alias(name)

        samples = {name: np.atleast_2d(each.values) for name, each in self._variables.items()}
        self.of_full_sample: list[pl.DataFrame] = []
        for number in range(max(map(len, samples.values()), default=1)):
            columns = dict(fixed)
            for name, values in samples.items():
                # A variable without gaps has one sample, which serves for all.
                columns[name] = self._column(self._variables[name], values[number % len(values)])
            self.of_full_sample.append(frame_of([columns[name] for name in names], len(source)))

    def in_input_order(self, values: Array) -> Array:
        """Return a copy of some values (rows of the sample), in the order of the frame."""
        return values.take(self._sample_rows)

    def frame(self, sample: int, replaced: Mapping[str, Array]) -> pl.DataFrame:
        """Return a completed sample, with other values (rows of the sample) of some variables.

        The frame is new, so that no change to it reaches any other.
        """
        frame = self.of_full_sample[sample].clone()
        for name, values in replaced.items():
            column = self._column(self._variables[name], values)
            frame.replace_column(frame.get_column_index(name), column)
        return frame

    def _made_column(self, name: str, data: FullSample) -> pl.Series | None:
        """Return a column that the design makes alike in every replicate, or else None."""
        try:
            column = data.columns.added(name)
        except KeyError:
            return None
        if name in data.imputed:
            variable = data.imputed[name].completed[name]
            return self._column(variable, variable.values.reshape(-1, data.sample.size)[0])
        column = column.gather(self._sample_rows)
        return column.fill_nan(None) if column.dtype.is_float() else column

    def _column(self, variable: Variable, values: Array) -> pl.Series:
        """Return a variable's values as a column, of the input's type if that can hold them."""
        dtype = self._types.get(variable.name)
        is_spelled = dtype == pl.String and bool(variable.spelling)
        in_order = replace(variable, values=self.in_input_order(values))
        column = in_order.series(as_text=is_spelled).alias(variable.name)
        if dtype is None or dtype in (column.dtype, pl.String, pl.Null):
            return column
        try:
            converted = column.cast(dtype)
            return converted if converted.cast(column.dtype).equals(column) else column
        except pl.exceptions.PolarsError:
            return column


def _input_column(table: Table, name: str) -> pl.Series:
    """Return a column of the input with a type. Its missing-value codes must not count as data."""
    if table.missing.get(name):
        is_given = pl.Series(Columns(table).codes(name).codes >= 0)
        cells = table.frame.get_column(name)
        without_codes = cells.zip_with(is_given, cells.clear(len(cells)))
        table = replace(table, frame=without_codes.to_frame())
    column = for_output(table, name, typed=True)
    return column.fill_nan(None) if column.dtype.is_float() else column


def _only_copies_values(name: str, data: FullSample) -> bool:
    """Say whether a variable is imputed, and gets only values that its respondents have."""
    imputed = data.imputed.get(name)
    if imputed is None:
        return False
    return imputed.copies and not imputed.bounds and name not in imputed.prorated
