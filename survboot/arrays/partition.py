"""Rows gathered into cells, and sums over those cells.

A *cell* is any set of rows that is worked on together: a domain, an imputation class, a household.
An *entry* is one row's place in one cell. A row can be in no cell, or in several. A `Partition`
sorts the entries by cell, so that one numpy call serves all cells in all replicates.

The functions below it work on *codes*: whole numbers from 0 that say which cell an entry is in.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.unlocked import dots, reduce_at

_ENTRIES_AT_ONCE = 8192  # in one matrix product, few enough for the processor's cache
_GRADES_PER_DOUBLING = 5  # so the lengths in one bucket differ by less than 15%
_LEADING_DIGITS = 4
_LEAST_RUN_TO_SUM = 32  # in mean rows; shorter runs are quicker to pick than to sum
_NO_LIMIT = 2**62
_LONG_RUN = (
    8  # mean entries for each code, above which `first_positions` looks only at the starts of runs
)


class Partition:
    """Entries sorted by cell. It is made from each entry's row and cell, and the number of cells.

    `rows` gives the row of each sorted entry. Cell c has `sizes[c]` entries, from `starts[c]` on.
    `order` is the order that sorted the entries, or None if they came sorted.
    """

    def __init__(self, rows: Array, cells: Array, count: int) -> None:
        self.count = count
        if count == 1:
            self.order = None
            bounds = np.array([0, len(rows)])
        else:
            self.order = stable_order(cells)
            bounds = np.searchsorted(self.sort(cells), np.arange(count + 1))
        self.rows = self.sort(rows)
        self.starts = bounds[:-1]
        self.sizes = np.diff(bounds)

    @classmethod
    def whole(cls, rows: Array) -> "Partition":
        """Return the partition that has all the `rows` in one cell."""
        return cls(rows, np.broadcast_to(np.intp(0), len(rows)), 1)

    def __len__(self) -> int:
        """Return the number of entries."""
        return len(self.rows)

    @cached_property
    def cells(self) -> Array:
        """Each entry's cell."""
        if self.count == 1:
            return np.broadcast_to(np.intp(0), len(self.rows))
        return np.repeat(np.arange(self.count), self.sizes)

    def sort(self, given: Array) -> Array:
        """Put values (…, entries) that came in the constructor's order into the sorted order."""
        if self.order is None:
            return given
        return given.take(self.order, axis=-1)

    def pick(self, by_row: Array) -> Array:
        """Return the entries' values (…, entries) from the rows' (…, rows). It need not copy."""
        if by_row.shape[-1] == len(self.rows) and self._in_row_order:
            return by_row
        return by_row.take(self.rows, axis=-1)

    @cached_property
    def _in_row_order(self) -> bool:
        return bool((self.rows == np.arange(len(self.rows))).all())

    def cell_of_row(self, size: int) -> Array:
        """Return the cell of each of `size` rows, or `count` for none. No cells may overlap."""
        cell_of_row = np.full(size, self.count)
        cell_of_row[self.rows] = self.cells
        return cell_of_row

    def spread(self, by_cell: Array) -> Array:
        """Give each entry its cell's value: (…, cells) gives what broadcasts to (…, entries)."""
        if self.count == 1:
            return by_cell
        return np.repeat(by_cell, self.sizes, axis=-1)

    def sums(self, values: Array) -> Array:
        """Return the sum in each cell: (…, entries) gives (…, cells). An empty cell has 0."""
        has_entries = self.sizes > 0
        if self.count and has_entries.all():
            return reduce_at(np.add, values, self.starts, float)
        sums = np.zeros((*values.shape[:-1], self.count))
        if len(self.rows):
            sums[..., has_entries] = reduce_at(np.add, values, self.starts[has_entries], float)
        return sums

    def sums_of_rows(self, by_row: Array) -> Array:
        """Return `sums(pick(by_row))`, without the picking where a cell's rows lie in long runs."""
        if self._runs is None:
            return self.sums(self.pick(by_row))
        starts, runs = self._runs
        by_run = reduce_at(np.add, by_row, starts[starts < by_row.shape[-1]], float)
        return runs.sums(runs.pick(by_run))

    @cached_property
    def _runs(self) -> tuple[Array, "Partition"] | None:
        """Where the rows' runs begin, and which of them each cell has; None if they are short."""
        begins_run = np.append(True, np.diff(self.rows) != 1)
        begins_run[self.starts[self.sizes > 0]] = True
        firsts = np.flatnonzero(begins_run)
        if len(self.rows) < _LEAST_RUN_TO_SUM * len(firsts):
            return None
        first_rows = self.rows[firsts]
        ends = first_rows + np.diff(firsts, append=len(self.rows))
        starts = np.unique(np.concatenate([[0], first_rows, ends]))
        if (starts[starts.searchsorted(first_rows) + 1] != ends).any():  # The cells overlap.
            return None
        return starts, Partition(starts.searchsorted(first_rows), self.cells[firsts], self.count)

    def dot(self, first: Array, second: Array) -> Array:
        """Return Σ first × second in each cell: two arrays (…, entries) give (…, cells)."""
        if self.count == 1:
            return dots(first, second)[..., None]
        return self.sums(first * second)

    def cross_products(self, weights: Array, columns: Array) -> Array:
        """Return Σ w x xᵀ in each cell, as (…, cells, p, p).

        `weights` (…, entries) holds w, and `columns` (…, p, entries) holds each entry's vector x.
        """
        if self.count == 1:
            return self._cross_products_of_all(weights, columns)[..., None, :, :]
        return self._cross_products_by_bucket(weights, columns)

    def _cross_products_by_bucket(self, weights: Array, columns: Array) -> Array:
        leading_shape = np.broadcast_shapes(weights.shape[:-1], columns.shape[:-2])
        p = columns.shape[-2]
        products = np.zeros((*leading_shape, self.count, p, p))
        for cells, entries, is_real in self.padded:
            x = columns.take(entries, axis=-1).swapaxes(-2, -3)  # (…, cells, p, length)
            weighted = x * (weights.take(entries, axis=-1) * is_real)[..., None, :]
            products[..., cells, :, :] = weighted @ x.swapaxes(-1, -2)
        return products

    def _cross_products_of_all(self, weights: Array, columns: Array) -> Array:
        products = []
        for start in range(0, len(self), _ENTRIES_AT_ONCE):
            entries = slice(start, start + _ENTRIES_AT_ONCE)
            x = columns[..., entries]
            products.append((x * weights[..., None, entries]) @ x.swapaxes(-1, -2))
        return np.sum(products, axis=0)

    def predict(self, coefficients: Array, columns: Array) -> Array:
        """Return xᵀβ for each entry, with its own cell's β, as (…, entries).

        `coefficients` (…, cells, p) holds β, and `columns` (…, p, entries) holds x. Entries with
        equal x get exactly equal results, which a matrix product does not promise.
        """
        predictions = self.spread(coefficients[..., 0]) * columns[..., 0, :]
        for column in range(1, columns.shape[-2]):
            predictions += self.spread(coefficients[..., column]) * columns[..., column, :]
        return predictions

    @cached_property
    def padded(self) -> list["Bucket"]:
        """The cells that have entries, in buckets of similar size."""
        return list(buckets(self.starts, self.sizes))


class SeparateCells(Partition):
    """A partition in which not even the rounding of a cell's sums depends on the other cells.

    A matrix product adds in an order that depends on its length. So each cell is padded to a length
    that follows from its own size, and a cell that stands alone is treated as any other.
    """

    def dot(self, first: Array, second: Array) -> Array:
        return self.sums(first * second)

    def cross_products(self, weights: Array, columns: Array) -> Array:
        return self._cross_products_by_bucket(weights, columns)

    @cached_property
    def padded(self) -> list["Bucket"]:
        # Sizes are rounded up to their four leading binary digits, which adds an eighth at most.
        step = 2 ** np.maximum(np.frexp(self.sizes)[1] - _LEADING_DIGITS, 0)
        lengths = (self.sizes + step - 1) // step * step
        padded = []
        for length in np.unique(lengths[lengths > 0]):
            members = np.flatnonzero(lengths == length)
            padded.append(_bucket(members, self.starts, self.sizes, np.arange(length)))
        return padded


class Bucket(NamedTuple):
    """Stretches of similar length, padded to one length with repeats of their last entry."""

    members: Array  # the numbers of the stretches
    entries: Array  # (stretches × length)
    real: Array  # (stretches × length): false on the padding


def buckets(starts: Array, sizes: Array, most_entries: int = _NO_LIMIT) -> Iterator[Bucket]:
    """Gather stretches of entries into buckets, so that one numpy call can serve many stretches.

    Stretch i has `sizes[i]` entries from `starts[i]` on, and empty ones are left out. A bucket has
    at most `most_entries` entries, unless one stretch alone has more.
    """
    not_empty = np.flatnonzero(sizes)
    grades = np.ceil(_GRADES_PER_DOUBLING * np.log2(sizes[not_empty])).astype(np.intp)
    for grade in np.flatnonzero(np.bincount(grades)):
        of_grade = not_empty[grades == grade]
        offsets = np.arange(sizes[of_grade].max())
        per_bucket = max(most_entries // len(offsets), 1)
        for first in range(0, len(of_grade), per_bucket):
            yield _bucket(of_grade[first : first + per_bucket], starts, sizes, offsets)


def _bucket(members: Array, starts: Array, sizes: Array, offsets: Array) -> Bucket:
    size = sizes[members, None]
    entries = starts[members, None] + np.minimum(offsets, size - 1)
    return Bucket(members, entries, real=offsets < size)


def renumber(keys: Array, bound: int) -> tuple[Array, Array]:
    """Number the distinct keys in order, and return each entry's number and the distinct keys.

    The keys are whole numbers from 0 to below `bound`. [7, 2, 7] gives [1, 0, 1] and [2, 7].
    """
    if bound == 1 and len(keys):
        return keys.astype(np.intp, copy=False), np.arange(1)

    sorting_is_quicker = bound > 4 * len(keys) + 1024  # than marking a table of all possible keys
    if sorting_is_quicker:
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, distinct

    is_present = np.zeros(bound, bool)
    is_present[keys] = True
    if is_present.all():
        return keys.astype(np.intp, copy=False), np.arange(bound)
    return (np.cumsum(is_present) - 1).take(keys), np.flatnonzero(is_present)


def renumber_pairs(
    first: Array, first_count: int, second: Array, count: int
) -> tuple[Array, Array]:
    """Number the distinct pairs of two codes, and return each entry's number and the pairs' keys.

    `first` lies below `first_count`, and `second` below `count`. A key is first × count + second.
    """
    if first_count == 1:
        return renumber(second, count)
    keys = first * np.int64(count)
    keys += second
    return renumber(keys, first_count * count)


def first_positions(codes: Array, count: int) -> Array:
    """Return the position of the first entry of each of `count` codes, or 0 if a code has none."""
    # Positions are written from the last to the first, so that the first one stays.
    positions = np.zeros(count, np.intp)
    if len(codes) > _LONG_RUN * count:  # the rows of a unit mostly stand together
        starts_run = np.append(True, codes[1:] != codes[:-1])
        starts = np.flatnonzero(starts_run)[::-1]
        positions[codes[starts]] = starts
    else:
        positions[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return positions


def stable_order(codes: Array) -> Array | None:
    """Return the order that sorts the codes and keeps ties as they are, or None if it is theirs."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    if codes.max() < 2**16:
        codes = codes.astype(np.uint16)  # numpy has a linear-time sort for 16-bit keys only
    return np.argsort(codes, kind="stable")


def spans_of(count: int, size: int) -> list[range]:
    """Return `range(count)` cut into spans of `size`. The last may be shorter."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def ranges(starts: Array, sizes: Array) -> Array:
    """Return several runs of consecutive numbers, one after the other.

    The starts [10, 3] and the sizes [2, 3] give [10, 11, 3, 4, 5].
    """
    place_in_result = np.cumsum(sizes) - sizes
    return np.repeat(starts - place_in_result, sizes) + np.arange(sizes.sum())
