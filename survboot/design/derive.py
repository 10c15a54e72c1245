"""Derived variables: an expression about each row, or its aggregate over a unit."""

import ast
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.design.arithmetic import calculate, plain_arithmetic
from survboot.design.coding import Coded, ordered_levels
from survboot.design.columns import Columns
from survboot.design.expression import Expression
from survboot.design.units import Units
from survboot.design.variable import Variable
from survboot.errors import SurvbootError
from survboot.spec.condition import tokens
from survboot.spec.derive import Derivation, expression_of
from survboot.spec.design import Stage
from survboot.spec.expression import parse

_OPERATIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "count": np.add,
    "min": np.minimum,
    "max": np.maximum,
}
_TRUTH = {0.0: "false", 1.0: "true"}
_OTHER = "(other)"  # the level of text that arises only in replicates


class Derived(Expression):
    """`variable` holds its values in the full sample."""

    remedy = (
        "Write SQL about one row, with single quotes around text. Arithmetic needs numbers, and "
        "|| joins text; NAME || '' makes text of a code."
    )

    def __init__(
        self,
        name: str,
        given: Derivation,
        stages: Sequence[Stage],
        columns: Columns,
        completed: Mapping[str, Variable],
    ) -> None:
        super().__init__(expression_of(given), f"derive.{name}", columns, completed)
        self.name, self.given = name, given
        self.kind, self.units = None, None
        if not isinstance(given, str):
            self.kind, self.units = given.kind, Units(given.per, f"{self.key}.per", stages, columns)
        frame, shape = self.inputs({})
        self._check_types(frame.head(1), columns)
        result = self.run(frame, self.sql)
        self.variable = self._declare(result)
        values = self._aggregate(self._numbers(result).reshape(shape))
        self.variable = replace(self.variable, values=values)
        self.column = self._as_column(result)
        if self.variable.missing.any():
            self.note_causes(columns, {})

    def _sql(self) -> str:
        return parse(self.text).sql

    def _check_types(self, frame: pl.DataFrame, columns: Columns) -> None:
        def is_text(sql: str) -> bool | None:
            kind = self.run(frame, sql).dtype
            return None if kind == pl.Null else kind == pl.String

        def clash(sql: str, reason: str) -> SurvbootError:
            for label in (label for label in self.fixed if label in sql.strip("()").split()):
                columns.is_text(self.aliases[label], self.key)  # names stray words among numbers
            return self.fault(f"`{self.readable(sql)}` is text, {reason}")

        for sql in parse(self.text).numeric:
            if is_text(sql):
                raise clash(sql, "where arithmetic needs a number")
        for group in parse(self.text).alike:
            if {True, False} <= {*(kinds := [is_text(sql) for sql in group])}:
                number = self.readable(group[kinds.index(False)]).removesuffix("e0")
                raise clash(group[kinds.index(True)], f"but its alternative `{number}` is a number")

    def _declare(self, result: pl.Series) -> Variable:
        """Its kind, without its values."""
        variable, boolean = Variable(self.name, np.zeros(0)), result.dtype == pl.Boolean
        if self.kind == "count" and not (
            boolean
            or (
                result.dtype.is_numeric()
                and result.cast(pl.Float64).drop_nulls().is_in([0.0, 1.0]).all()
            )
        ):
            raise SurvbootError(
                f"{self.key}.count: `{self.text}` is no condition. Give one, such as age >= 16, or "
                "true to count all rows."
            )
        if result.dtype != pl.String:
            return replace(
                variable, spelling=_TRUTH if boolean and self.kind in (None, "min", "max") else None
            )
        if self.kind:
            raise SurvbootError(
                f"{self.key}.{self.kind}: `{self.text}` is text. Give a number, or use `count` "
                "with a condition."
            )
        # A replicate may give a level that the full sample lacks, and a later step may name it.
        possible = [t.value[1:-1].replace("''", "'") for t in tokens(self.text) if t.kind == "text"]
        possible += [
            x for v in self.variables.values() if v.coded is not None for x in v.coded.labels()
        ]
        occurring = ordered_levels(_trimmed(result))
        rest = _trimmed(pl.Series([*possible, _OTHER])).drop_nulls().unique(maintain_order=True)
        levels = pl.concat([occurring, rest.filter(~rest.is_in(occurring.implode()))])
        return replace(variable, coded=Coded(np.zeros(0, int), levels))

    def _numbers(self, result: pl.Series) -> Array:
        if (coded := self.variable.coded) is not None:
            text, labels = _trimmed(result), coded.labels()
            codes = text.replace_strict(labels, range(len(labels)), default=labels.index(_OTHER))
            return np.where(text.is_null().to_numpy(), np.nan, codes.to_numpy())
        return _bounded(result.cast(pl.Float64).to_numpy())

    def _aggregate(self, by_row: Array) -> Array:
        if self.units is None or self.kind is None:
            return by_row
        return (
            self.units.mean(by_row)
            if self.kind == "mean"
            else self.units.reduce(_OPERATIONS[self.kind], by_row)
        )

    def _as_column(self, result: pl.Series) -> pl.Series | None:
        """If it rests on no imputed value. Whole numbers, such as IDs, stay whole."""
        if self.varying:
            return None
        values = self.variable.values
        if (np.abs(values) >= 2**53).any() and result.dtype.is_integer() and not self.kind:
            with suppress(pl.exceptions.PolarsError):
                return result.cast(pl.Int64)
        column = self.variable.series()
        whole = (
            column.dtype == pl.Float64 and not ((values % 1 > 0) | (np.abs(values) >= 2**53)).any()
        )
        return column.cast(pl.Int64) if whole else column

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        """What is behind each missing value: an input column, or else the arithmetic."""
        frame = self.inputs(values)[0]
        missing = np.isnan(self._numbers(self.run(frame, self.sql))).reshape(-1, self.size).any(0)
        causes, codes = (
            [f"arithmetic in `{self.name}` that is undefined, or a CASE without a value"],
            np.zeros(self.size, np.intp),
        )
        for label, name in reversed(self.aliases.items()):
            lacking = frame.get_column(label).is_null().to_numpy().reshape(-1, self.size).any(0)
            behind = columns.causes.get(name)
            codes = np.where(
                lacking, len(causes) + (np.maximum(behind.codes, 0) if behind else 0), codes
            )
            causes += behind.labels() if behind else [f"a missing `{name}`"]
        codes = np.where(missing, codes, -1)
        if self.units:
            codes, causes = (
                self.units.reduce(np.maximum, codes),
                [f"{c.removesuffix(' in its unit')} in its unit" for c in causes],
            )
        distinct, places = np.unique(causes, return_inverse=True)
        columns.causes[self.name] = Coded(np.append(places, -1)[codes], distinct)

    @cached
    def _arithmetic(self) -> tuple[ast.expr, dict[str, Array]] | None:
        """With its fixed columns, where numpy can do without polars."""
        sql, fixed = self._for_replicates
        numeric = all(v.coded is None and not v.boolean for v in self.variables.values())
        numeric = numeric and all(column.dtype == pl.Float64 for column in fixed.values())
        if self.varying and numeric and (tree := plain_arithmetic(sql)):
            return tree, {label: column.to_numpy() for label, column in fixed.items()}
        return None

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        """Its values (…, rows) in other completed samples."""
        if self._arithmetic:
            tree, fixed = self._arithmetic
            varying = {label: v.at(values).values for label, v in self.variables.items()}
            with np.errstate(all="ignore"):
                return self._aggregate(_bounded(calculate(tree, fixed | varying)))
        result, shape = self.series(values)
        return self._aggregate(self._numbers(result).reshape(shape))


def _bounded(values: Array) -> Array:
    """An endless value, as from exp(1000), is missing."""
    with np.errstate(all="ignore"):
        if np.vdot(values, values) < 1e199:  # one quick pass, which any NaN fails too
            return values
    return np.where(np.abs(values) > 1e100, np.nan, values)


def _trimmed(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars()
    return text.set(text == "", None)
