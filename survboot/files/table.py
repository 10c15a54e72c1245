"""A table as it was read, with what its file said about it."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from survboot.errors import Notes, SurvbootError, quoted

# Given all of a file's column names, says which to load.
Chooser = Callable[[list[str]], list[str]]


@dataclass(frozen=True)
class Spelling:
    """How a text file writes numbers. `hint` is the decimal mark that its first rows show."""

    separator: str
    decimal: str | None = None
    hint: str | None = None


@dataclass
class Labels:
    variables: dict[str, str] = field(default_factory=dict)
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    # Of dates and times: the kind of file that they came from, and their display format there.
    formats: dict[str, tuple[str, str]] = field(default_factory=dict)

    def of(self, names: Sequence[str]) -> "Labels":
        return Labels(
            {name: label for name, label in self.variables.items() if name in names},
            {name: labels for name, labels in self.values.items() if name in names},
            {name: shown for name, shown in self.formats.items() if name in names},
        )


@dataclass
class Table:
    """`spelling` is set where every cell is text that may stand for a number."""

    frame: pl.DataFrame
    name: str = "the data"
    spelling: Spelling | None = None
    plain: set[str] = field(default_factory=set)  # columns in plain spelling, whatever the others
    # Of the columns that were text, and are held as floats: a way to read that text again.
    written: dict[str, pl.LazyFrame] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
    missing: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Missing values that the file itself declares: the rule, and the code in each such cell.
    declared_ranges: dict[str, list[Any]] = field(default_factory=dict)
    declared_codes: dict[str, pl.Series] = field(default_factory=dict)
    detected: dict[str, Any] = field(default_factory=dict)
    sha256: Callable[[], str] = str  # a function, since a file is hashed beside the work
    notes: Notes = field(default_factory=Notes)

    def as_written(self, name: str) -> pl.Series:
        if name in self.written:
            return self.written[name].collect().to_series().alias(name)
        return self.frame.get_column(name)

    def keep(self, names: Collection[str | None]) -> None:
        """Free all other columns."""
        self.frame = select(self.frame, [name for name in self.frame.columns if name in names])
        self.written = {name: text for name, text in self.written.items() if name in names}

    def spelling_of(self, name: str) -> Spelling | None:
        return Spelling("\t", ".") if name in self.plain else self.spelling


def check_names(names: Sequence[str], file: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SurvbootError(
            f"{file}: the column name {quoted(repeated)} is duplicated. Rename or remove the "
            "copies, so that each column has its own name."
        )


def select(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Columns by their exact names: `DataFrame.select` reads `*` and `^…$` as patterns."""
    return pl.DataFrame([frame.get_column(name) for name in names] or None, height=frame.height)
