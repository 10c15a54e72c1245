"""A variable that may be imputed or derived, held as floats whether it is numeric or text."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.coding import Coded, ordered_levels
from survboot.design.columns import Columns
from survboot.errors import SurvbootError

# Whether a variable has few values is judged on about this many evenly spaced rows.
_ROWS_INSPECTED = 2000
_MOST_SPELLED_VALUES = 200


@dataclass(frozen=True)
class Variable:
    """A variable's values in one or more completed samples.

    Attributes:
        name: The variable's name.
        values: Floats of shape (…, rows), NaN where missing. For text they are codes.
        coded: For text, the levels that those codes refer to.
        spelling: For an imputed variable of few values, how the file spells each of them, such as
            `01` or `true`.
        whole: Whether it numbers groups, and so is written without decimals.
    """

    name: str
    values: Array
    coded: Coded | None = None
    spelling: Mapping[float, str] | None = None
    whole: bool = False

    @property
    def missing(self) -> Array:
        """A mask of the rows that lack a value in any of the completed samples."""
        return in_any_sample(np.isnan(self.values))

    @property
    def boolean(self) -> bool:
        """Whether the values are spelled as true and false."""
        if not self.spelling:
            return False
        return set(self.spelling.values()) <= {"true", "false"}

    def in_samples(self, values: Mapping[str, Array]) -> "Variable":
        """Return the variable in other completed samples, or itself if `values` lacks its name."""
        if self.name not in values:
            return self
        return replace(self, values=values[self.name])

    def levels(self, rows: Array) -> tuple[Array, list[str]]:
        """Return the distinct values in some rows, in the order of results, and their labels.

        As in `ordered_levels`, numbers go by value if all are whole, and otherwise by their text.
        """
        distinct = np.unique(self.values[..., rows])
        distinct = distinct[~np.isnan(distinct)]
        if self.coded is not None:
            return distinct, [self.coded.label(code) for code in distinct]
        labels = [self._label_of_number(value) for value in distinct.tolist()]
        if (distinct % 1 == 0).all():
            return distinct, labels
        order = np.argsort(labels)
        return distinct[order], [labels[position] for position in order]

    def _label_of_number(self, value: float) -> str:
        if self.spelling and value in self.spelling:
            return self.spelling[value]
        return str(int(value)) if value.is_integer() else str(value)

    def as_codes(self) -> Coded:
        """Return the variable as a categorical column. It must hold one completed sample."""
        if self.coded is not None:
            codes = np.nan_to_num(self.values, nan=-1).astype(np.intp)
            return Coded(codes, self.coded.levels)
        distinct, labels = self.levels(np.arange(len(self.values)))
        ascending = np.argsort(distinct)
        # NaN sorts after every number, and so finds the −1 at the end.
        code_of_rank = np.append(ascending, -1)
        codes = code_of_rank[np.searchsorted(distinct[ascending], self.values)]
        return Coded(codes, np.array(labels, str))

    def series(self, as_text: bool = False) -> pl.Series:
        """Return all the values as one column, one completed sample after the other."""
        values = self.values.ravel()
        if self.coded is not None:
            return replace(self, values=values).as_codes().text()
        numbers = pl.Series(values, nan_to_null=True)
        if as_text:
            plain = numbers.cast(pl.String).str.replace(r"\.0$", "")
            if not self.spelling:
                return plain
            return numbers.replace_strict(dict(self.spelling), default=plain)
        # A model may have imputed values between false and true, which must stay numbers.
        if self.boolean and _only_zeros_and_ones(values):
            return numbers == 1
        if self.whole and not (values % 1 > 0).any():
            return numbers.cast(pl.Int64)
        return numbers

    def with_levels(self, more: Iterable[str]) -> "Variable":
        """Return the same text variable, coded so that it can also hold some further levels."""
        assert self.coded is not None
        levels = ordered_levels(pl.Series([*self.coded.labels(), *more], dtype=pl.String))
        values = recoding(self.coded, levels).take(self.as_codes().codes)
        return Variable(self.name, values, Coded(np.zeros(0, int), levels))


def _only_zeros_and_ones(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def in_any_sample(mask: Array) -> Array:
    """Return the rows (rows,) in which a mask (…, rows) is true for any completed sample."""
    if mask.ndim == 1:
        return mask
    return np.any(mask.reshape(-1, mask.shape[-1]), axis=0)


def recoding(coded: Coded, levels: Array | pl.Series) -> Array:
    """Return the table that turns the codes of `coded` into positions in other `levels`.

    It holds floats, and ends with a NaN, which the code −1 of a missing value finds.
    """
    position = {str(level): code for code, level in enumerate(levels)}
    new_codes = [position[label] for label in coded.labels()]
    return np.array([*new_codes, np.nan])


def read_variable(
    columns: Columns,
    name: str,
    key: str,
    categorical: bool,
    completed: Mapping[str, Variable] | None = None,
    remedy: str = "",
) -> Variable:
    """Read a variable as categories or as numbers.

    `completed` holds imputed and derived variables, which take the place of the file's columns.
    Text where numbers are needed is refused, and `remedy` is added to that message.
    """
    if completed and name in completed:
        variable = completed[name]
        if categorical or variable.coded is None:
            return variable
        if name in columns:
            # This raises the better error, which names the cells that hold text.
            columns.numbers(name, key, remedy)
        raise SurvbootError(
            f"{key}: `{name}` must hold numbers, but is text. Derive a number{remedy}."
        )
    if not categorical:
        return Variable(name, columns.numbers(name, key, remedy))
    coded = columns.codes(name)
    return Variable(name, np.where(coded.codes < 0, np.nan, coded.codes), coded)


def with_spelling(variable: Variable, columns: Columns) -> Variable:
    """Return a numeric variable of few whole values with the file's spelling of each.

    Its levels are then named as `by` would name them. Any other variable comes back as it is.
    """
    if variable.coded is not None or not _has_few_whole_values(variable.values):
        return variable
    coded = columns.codes(variable.name)
    observed = np.flatnonzero(coded.codes >= 0)
    _, first_of_level = np.unique(coded.codes[observed], return_index=True)
    spelling = {}
    for row in observed[first_of_level]:
        spelling[variable.values[row]] = coded.label(coded.codes[row])
    return replace(variable, spelling=spelling)


def _has_few_whole_values(values: Array) -> bool:
    step = max(len(values) // _ROWS_INSPECTED, 1)
    inspected = values[::step]
    if (inspected % 1 > 0).any():
        return False
    return len(np.unique(inspected)) <= _MOST_SPELLED_VALUES
