"""A table as it was read, with what its file says about it."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from survboot.errors import Notes, SurvbootError, quoted

# A function that is given all of a file's column names, and returns those to load.
Chooser = Callable[[list[str]], list[str]]

# `--keep` lists the columns that stay, and only two commands have it.
BY_KEEP = "`weights` and `impute` can leave the column out, if `--keep` lists the others."
FEWER_COLUMNS = (
    "Use a larger machine, or a design with fewer columns. `weights` and `impute` read them all, "
    "unless `--keep` lists those to pass on."
)


class Spelling(NamedTuple):
    """What is known of how a text file writes its numbers."""

    # The separator between fields. Files with semicolons often have decimal commas.
    separator: str
    # The decimal mark that the user named in `input.decimal`.
    decimal: str | None = None
    # The decimal mark that the first rows show: ".", ",", or "both" if columns differ.
    hint: str | None = None
    # The place in the design where the user names this file's decimal mark.
    decimal_key: str = "input.decimal"


_PLAIN_SPELLING = Spelling("\t", decimal=".")


@dataclass
class Labels:
    """How an SPSS, Stata or SAS file describes its columns. Each field is keyed by column name."""

    variables: dict[str, str] = field(default_factory=dict)
    # The label of each code.
    values: dict[str, dict[str, str]] = field(default_factory=dict)
    # For dates and times: the kind of file that they came from, and their display format there.
    formats: dict[str, tuple[str, str]] = field(default_factory=dict)

    def of(self, names: Sequence[str]) -> "Labels":
        """Return the labels of the named columns alone."""
        return Labels(
            {name: label for name, label in self.variables.items() if name in names},
            {name: labels for name, labels in self.values.items() if name in names},
            {name: display for name, display in self.formats.items() if name in names},
        )


@dataclass
class Table:
    """The loaded columns of a data file, and all that is needed to give their cells a meaning."""

    frame: pl.DataFrame
    # What messages call the file.
    name: str = "the data"
    # This is set for text files and workbooks, where any text may stand for a number.
    spelling: Spelling | None = None
    # The columns whose numbers have decimal points and no grouping, whatever `spelling` says.
    plainly_spelled: set[str] = field(default_factory=set)
    # For each column that was joined from another file, what `spelling_of` gave there.
    # The text columns of a pandas frame have their spellings here too.
    joined_spellings: dict[str, Spelling | None] = field(default_factory=dict)
    # For each column that was text and is held as floats, a query that reads the text again.
    original_text: dict[str, pl.LazyFrame] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)
    # Each column's codes for a missing value, from `input.missing`.
    missing: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # The codes, and ranges of codes, that an SPSS file declares as missing in each column.
    declared_ranges: dict[str, list[Any]] = field(default_factory=dict)
    # The code that stood in each cell which the file declares as missing, and null elsewhere.
    declared_codes: dict[str, pl.Series] = field(default_factory=dict)
    # What the reader found out, such as the format and the separator, for the run's record.
    detected: dict[str, Any] = field(default_factory=dict)
    # This is a function, since the file is hashed while the run goes on. The default gives "".
    sha256: Callable[[], str] = str
    notes: Notes = field(default_factory=Notes)

    def as_written(self, name: str) -> pl.Series:
        """Return a column as its file has it, so that the codes 7.5 and 7.50 stay apart."""
        if name in self.original_text:
            return self.original_text[name].collect().to_series().alias(name)
        return self.frame.get_column(name)

    def keep(self, names: Collection[str | None]) -> None:
        """Keep the named columns, and free the memory of all others."""
        self.frame = select(self.frame, [name for name in self.frame.columns if name in names])
        self.original_text = {
            name: query for name, query in self.original_text.items() if name in names
        }

    def spelling_of(self, name: str) -> Spelling | None:
        """Return how a column writes its numbers, or None if the file's columns have types."""
        if name in self.joined_spellings:
            return self.joined_spellings[name]
        return _PLAIN_SPELLING if name in self.plainly_spelled else self.spelling


def check_distinct_names(names: Sequence[str], file_name: str) -> None:
    """Refuse a file in which two columns have the same name."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise SurvbootError(
            f"{file_name}: the column name {quoted(repeated)} is duplicated. Rename or remove the "
            "copies, so that each column has its own name."
        )


def select(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return columns by their exact names. `DataFrame.select` reads `*` and `^…$` as patterns."""
    return frame_of([frame.get_column(name) for name in names], frame.height)


def frame_of(columns: list[pl.Series], n_rows: int) -> pl.DataFrame:
    """Return a frame of the columns. It has `n_rows` rows even if there are no columns."""
    return pl.DataFrame(columns or None, height=n_rows)
