"""SQL about one row, bound to a sample's columns and evaluated by polars."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.design.coding import Coded
from survboot.design.columns import Columns
from survboot.design.moments import in_one_spelling
from survboot.design.variable import Variable
from survboot.errors import SurvbootError, shorten
from survboot.spec.condition import OF_NUMBERS, alias, columns_in, to_sql, tokens

_parsed = lru_cache(maxsize=4096)(pl.sql_expr)
_PIECES = re.compile(r"'(?:[^']|'')*'|\w*\(|\)|\b(?:text|value)_\d+\b")


@lru_cache(maxsize=4096)
def _vetted(text: str) -> tuple[str, dict[str, str]]:
    """The SQL, and the column behind each of its aliases."""
    named = [(p, token.value) for p, token in enumerate(tokens(text)) if token.kind == "column"]
    return to_sql(text), {alias(text, place): name for place, name in named}


class Expression:
    """The columns in `completed` vary: other completed samples may replace their values."""

    remedy: str

    def __init__(
        self, text: str, key: str, columns: Columns, completed: Mapping[str, Variable]
    ) -> None:
        self.text, self.key, self.size, self.names = text, key, columns.size, columns_in(text)
        self.varying = [name for name in self.names if name in completed]
        self.aliases = _vetted(text)[1]
        self.fixed: dict[str, pl.Series] = {}
        self.variables: dict[str, Variable] = {}
        for label, name in self.aliases.items():
            if name in completed:
                self.variables[label] = completed[name]
            else:
                self.fixed[label] = _column(columns, name, key, label.startswith("text"))
        self.sql = self._sql()
        self._respell_moments(columns.table.frame.schema)

    def _respell_moments(self, stored: pl.Schema) -> None:
        """An imputed date is held as codes, and its levels are respelled."""
        types = {label: stored.get(name, pl.Null()) for label, name in self.aliases.items()}
        if not (types := {label: dtype for label, dtype in types.items() if dtype.is_temporal()}):
            return
        coded = {
            label: v.coded for label, v in self.variables.items() if label in types and v.coded
        }
        cells = self.fixed | {label: pl.Series(own.labels()) for label, own in coded.items()}
        self.sql = in_one_spelling(
            self.sql, cells, {x: types[x] for x in types if x in cells}, self.key
        )
        self.fixed = {label: cells[label] for label in self.fixed}
        for label, own in coded.items():
            self.variables[label] = replace(
                self.variables[label], coded=Coded(own.codes, cells[label])
            )

    def _sql(self) -> str:
        return _vetted(self.text)[0]

    def fault(self, reason: str) -> SurvbootError:
        reason = "it is not a whole SQL expression" if "unable to parse" in reason else reason
        return SurvbootError(
            f"{self.key}: cannot evaluate `{shorten(self.text)}`: {self.readable(reason)}. "
            f"{self.remedy}"
        )

    def readable(self, sql: str) -> str:
        """The first line, with the columns' names in place of their aliases."""
        named = re.sub(r"\b(text|value)_\d+\b", lambda m: self.aliases.get(m[0], m[0]), sql)
        return shorten(named.splitlines()[0], 200)

    def inputs(
        self, values: Mapping[str, Array], fixed: dict[str, pl.Series] | None = None
    ) -> tuple[pl.DataFrame, tuple[int, ...]]:
        """One completed sample below the other, and the shape (…, rows) that they came in."""
        variables = {label: variable.at(values) for label, variable in self.variables.items()}
        shape = np.broadcast_shapes((self.size,), *(v.values.shape for v in variables.values()))
        copies = math.prod(shape[:-1])
        series = {
            label: pl.concat([column] * copies, rechunk=False)
            for label, column in (self.fixed if fixed is None else fixed).items()
        }
        for label, variable in variables.items():
            spread = {variable.name: np.broadcast_to(variable.values, shape)}
            series[label] = variable.at(spread).series(label.startswith("text"))
        return pl.DataFrame(series or None, height=copies * self.size), shape

    def run(self, frame: pl.DataFrame, sql: str) -> pl.Series:
        try:
            return frame.with_columns(result=_parsed(sql)).get_column("result")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise self.fault(str(error)) from None

    def series(self, values: Mapping[str, Array]) -> tuple[pl.Series, tuple[int, ...]]:
        sql, fixed = self._for_replicates if values else (self.sql, self.fixed)
        frame, shape = self.inputs(values, fixed)
        return self.run(frame, sql), shape

    @cached
    def _for_replicates(self) -> tuple[str, dict[str, pl.Series]]:
        """The SQL and its fixed columns, where each call that rests on no imputed value is one."""
        sql, fixed = self.sql, dict(self.fixed)
        for start, stop in reversed(_fixed_calls(sql, self.fixed)):
            fixed[label := f"fixed_{start}_"] = self.run(pl.DataFrame(self.fixed), sql[start:stop])
            sql = sql[:start] + label + sql[stop:]
        return sql, {label: column for label, column in fixed.items() if label in sql}


def _fixed_calls(sql: str, fixed: Collection[str]) -> list[tuple[int, int]]:
    """Where the outermost calls of numeric functions stand that read fixed columns alone."""
    opened: list[tuple[re.Match[str], set[bool]]] = []
    calls: list[tuple[int, int]] = []
    for piece in _PIECES.finditer(sql):
        if piece[0].endswith("("):
            opened.append((piece, set()))
        elif piece[0] == ")":
            call, kinds = opened.pop()
            if kinds == {True} and call[0][:-1] in (*OF_NUMBERS, "nullif"):
                calls = [c for c in calls if c[0] < call.start()] + [(call.start(), piece.end())]
        elif not piece[0].startswith("'"):
            for _, kinds in opened:
                kinds.add(piece[0] in fixed)
    return calls


def _column(columns: Columns, name: str, key: str, wants_text: bool) -> pl.Series:
    if not wants_text and columns.is_numeric(name):
        numbers = columns.numbers(name, key)
        if not (np.abs(numbers) >= 2**53).any():
            series = pl.Series(numbers, nan_to_null=True)
            return series.cast(pl.Boolean) if _is_boolean(columns, name, numbers) else series
    text = columns.codes(name).text()
    if not wants_text and columns.is_numeric(name):
        return text.cast(pl.Int128, strict=False)  # IDs too long for floating point
    return text


def _is_boolean(columns: Columns, name: str, numbers: Array) -> bool:
    if ((numbers > 1) | (numbers < 0)).any():
        return False
    return columns.codes(name).size <= 2 and {*columns.codes(name).labels()} <= {"true", "false"}
