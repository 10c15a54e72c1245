"""Derived variables: an expression about each row, or its aggregate over a unit."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative, Quantity
from survboot.design.causes import missing_causes
from survboot.design.coding import Coded, ordered_levels
from survboot.design.columns import LARGEST_NUMBER, Columns
from survboot.design.expression import Expression
from survboot.design.sql.chain_rule import run_with_slopes
from survboot.design.sql.terms import (
    EXACT_INTEGER_LIMIT,
    SqlTerm,
    ValueKind,
    as_numbers,
    by_row,
    is_missing,
    levels_of,
)
from survboot.design.units import Units
from survboot.design.variable import Variable, in_any_sample
from survboot.errors import SurvbootError
from survboot.spec.derive import Aggregate, expression_of
from survboot.spec.design import Stage
from survboot.spec.tokens import tokens

_AGGREGATIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "count": np.add,
    "min": np.minimum,
    "max": np.maximum,
}
_TRUTH_SPELLING = {0.0: "false", 1.0: "true"}
_OTHER_LEVEL = "(other)"  # for text that arises only in replicates, and that nothing foretold
_SAFE_SUM_OF_SQUARES = 1e199  # below this, no value can be beyond LARGEST_NUMBER


class Derived(Expression):
    """One entry under `derive`. Making it checks the expression and evaluates the full sample.

    Attributes:
        name: The variable's name.
        given: Its entry in the design.
        kind: The aggregate, such as `sum`, or None for an expression about one row.
        units: The units of the aggregate, or None.
        program: The steps that compute the expression.
        variable: The variable, with its values in the full sample.
        column: The same values as a column, or None if they rest on an imputed value.
    """

    def __init__(
        self,
        name: str,
        given: str | Aggregate,
        stages: Sequence[Stage],
        columns: Columns,
        completed: Mapping[str, Variable],
    ) -> None:
        super().__init__(expression_of(given), f"derive.{name}", columns, completed)
        self.name = name
        self.given = given
        self.kind: str | None = None
        self.units: Units | None = None
        if not isinstance(given, str):
            self.kind = given.kind
            self.units = Units(given.per, f"{self.key}.per", stages, columns)

        with self.reporting_faults(columns):
            inputs = self.input_terms(columns)
            term = self.translated(inputs)
        self.program = term.program if term.is_text else as_numbers(term)
        self._input_is_missing = {name: is_missing(each) for name, each in inputs.items()}
        result = self.run(self.program, {})
        self._check_aggregate(result)
        # The levels come first, because text needs them to become numbers.
        self.variable = self._variable_without_values(term, result, inputs)
        self.variable = replace(self.variable, values=self._aggregate(self._by_row(result, {})))
        self.column = None if self.varying else self._as_column(term)
        if self.variable.missing.any():
            self.note_causes(columns, {})
        if term.is_text and term.order is not None:
            columns.derived_types[name] = pl.Enum(term.order)
        elif term.time_type is not None:
            columns.derived_types[name] = term.time_type

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        """Return the variable's values (…, rows) in other completed samples.

        `values` holds its inputs' values (…, rows) in those samples, by name.
        """
        return self._aggregate(self.before_aggregating(values))

    def before_aggregating(self, values: Mapping[str, Array]) -> Array:
        """Return the expression's value in each row (…, rows), of which any aggregate is taken."""
        return self._by_row(self.run(self.program, values), values)

    def derivatives(self, moving: Collection[str]) -> list[Derivative]:
        """Return the derivatives of `evaluate` in the full sample, by the inputs that move.

        A row's value rests on that row's inputs alone. An aggregate then rests on those values.
        """
        inputs = {name: variable.values for name, variable in self.variables.items()}
        try:
            result, slopes = run_with_slopes(self.text, self.program, inputs, moving)
        except NoDerivative as obstacle:
            raise NoDerivative(f"{self.key}: {obstacle}") from None
        of_rows = self._by_row(result, {})
        is_missing = np.isnan(of_rows)  # A missing value stays missing.
        by: dict[Hashable, Array] = {
            name: np.where(is_missing, 0, slope) for name, slope in slopes.items()
        }
        if self.units is None or self.kind is None:
            return [Derivative(self.name, by)]

        before = Quantity(f"the rows' values under {self.key}")
        shares = self._shares_of_aggregate(self.units, of_rows)
        return [Derivative(before, by), *self.units.derivatives(self.name, before, shares)]

    def _shares_of_aggregate(self, units: Units, of_rows: Array) -> Array:
        """Return the derivative of each row's aggregate by the row's own value.

        A minimum or a maximum moves with the row that holds it, and tied rows share that equally.
        """
        if self.kind in ("sum", "count"):
            return np.ones(self.size)
        counts = np.ones(self.size)
        if self.kind != "mean":
            counts = (of_rows == self._aggregate(of_rows)).astype(float)
        return counts / np.maximum(units.reduce(np.add, counts), 1)

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        """Record in `columns.causes` why each value is missing, in the samples of `values`."""
        missing = in_any_sample(np.isnan(self.before_aggregating(values)))
        columns.causes[self.name] = missing_causes(
            self.name, missing, self._missing_inputs(values), columns.causes, self.units
        )

    def _missing_inputs(self, values: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
        """Yield each input with the rows that lack it. The first comes last, so it is the cause."""
        for name, program in reversed(self._input_is_missing.items()):
            yield name, in_any_sample(self.run(program, values))

    # From the expression's result to the variable's values.

    def _by_row(self, result: Array | Coded, values: Mapping[str, Array]) -> Array:
        """Return a result as floats (…, rows), NaN where missing. Text becomes codes of levels."""
        if not isinstance(result, Coded):
            return self.for_all_rows(without_infinities(result), values)
        assert self.variable.coded is not None
        levels = levels_of(self.variable.coded)
        labels = _trimmed(levels_of(result))
        other = levels.index_of(_OTHER_LEVEL)
        codes = labels.replace_strict(levels, pl.Series(np.arange(len(levels))), default=other)
        of_label = np.where(labels.is_null().to_numpy(), np.nan, codes.to_numpy())
        return self.for_all_rows(by_row(of_label, result, np.nan), values)

    def _aggregate(self, of_rows: Array) -> Array:
        """Give each row its unit's aggregate, if the variable is one."""
        if self.units is None or self.kind is None:
            return of_rows
        if self.kind == "mean":
            return self.units.mean(of_rows)
        return self.units.reduce(_AGGREGATIONS[self.kind], of_rows)

    def _variable_without_values(
        self, term: SqlTerm, result: Array | Coded, inputs: Mapping[str, SqlTerm]
    ) -> Variable:
        """Settle whether the variable holds text, truth values or plain numbers."""
        no_values = np.zeros(0)
        if isinstance(result, Coded):
            levels = self._levels(result, inputs)
            return Variable(self.name, no_values, Coded(np.zeros(0, int), levels))
        # The sum, mean or count of truth values is a number.
        if term.is_truth and self.kind in (None, "min", "max"):
            return Variable(self.name, no_values, spelling=_TRUTH_SPELLING)
        return Variable(self.name, no_values)

    def _levels(self, result: Coded, inputs: Mapping[str, SqlTerm]) -> pl.Series:
        """Return the levels in the full sample, and then those that a replicate might add.

        A later step may name a level that the full sample lacks, so it needs a code too.
        """
        possible = [token.value for token in tokens(self.text) if token.kind == "text"]
        for name in self.varying:
            if inputs[name].is_text:
                possible += self.run(inputs[name].program, {}).labels()
        possible.append(_OTHER_LEVEL)
        # Adding 1 moves the code −1 to the first bin, which is then dropped.
        used = np.flatnonzero(np.bincount(result.codes.ravel() + 1)[1:])
        occurring = ordered_levels(_trimmed(levels_of(result).gather(used)))
        candidates = _trimmed(pl.Series(possible)).drop_nulls().unique(maintain_order=True)
        further = candidates.filter(~candidates.is_in(occurring.implode()))
        return pl.concat([occurring, further])

    def _as_column(self, term: SqlTerm) -> pl.Series:
        """Return the full sample's values as a column. Whole numbers, such as IDs, stay whole."""
        values = self.variable.values
        too_long_for_floats = (np.abs(values) >= EXACT_INTEGER_LIMIT).any()
        if too_long_for_floats and term.kind is ValueKind.LONG and not self.kind:
            exact = self.for_all_rows(self.run(term.program, {}), {})
            is_present = ~np.isnan(values)
            if (exact[is_present] % 1 == 0).all():
                return _with_every_digit(exact, is_present)
        column = self.variable.series()
        if column.dtype != pl.Float64 or too_long_for_floats:
            return column
        has_decimals = (values % 1 > 0).any()
        return column if has_decimals else column.cast(pl.Int64)

    def _check_aggregate(self, result: Array | Coded) -> None:
        """Refuse a count of what is no condition, and any aggregate of text."""
        if self.kind == "count" and not _is_true_or_false(result):
            raise SurvbootError(
                f"{self.key}.count: `{self.text}` is no condition. Give one, such as age >= 16, or "
                "true to count all rows."
            )
        if self.kind and isinstance(result, Coded):
            raise SurvbootError(
                f"{self.key}.{self.kind}: `{self.text}` is text. Give a number, or use `count` "
                "with a condition."
            )


def without_infinities(values: Array) -> Array:
    """Make values missing that are infinite or nearly so, as that of exp(1000) is."""
    with np.errstate(all="ignore"):
        # One quick pass clears most arrays. One that holds a NaN fails it, which does no harm.
        if np.vdot(values, values) < _SAFE_SUM_OF_SQUARES:
            return values
    return np.where(np.abs(values) > LARGEST_NUMBER, np.nan, values)


def _with_every_digit(numbers: Array, is_present: Array) -> pl.Series:
    """Return long whole numbers as integers, or as text if they are beyond 64 bits too."""
    cells = [str(int(number)) if present else None for number, present in zip(numbers, is_present)]
    digits = pl.Series(cells, dtype=pl.String)
    integers = digits.cast(pl.Int64, strict=False)
    return integers if integers.null_count() == digits.null_count() else digits


def _is_true_or_false(result: Array | Coded) -> bool:
    """Say whether a result holds no values but 0 and 1, as truth values do."""
    if isinstance(result, Coded):
        return False
    return bool(((result == 0) | (result == 1) | np.isnan(result)).all())


def _trimmed(text: pl.Series) -> pl.Series:
    """Strip the spaces around each text, and make empty text missing."""
    text = text.str.strip_chars()
    return text.set(text == "", None)
