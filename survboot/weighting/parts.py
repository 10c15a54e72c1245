"""The parts of a calibration, which can be solved apart, and the batches that hold them.

Two calibration columns are in one *part* if some cell has a value other than 0 in both, or if other
columns link them in that way. So a single margin has a part for each level, and two crossed margins
usually make one part. No part's equations hold another part's λ.

Parts with the same number of columns, and about as many cells, form a *batch*. One numpy call then
serves all of them in all replicates.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.partition import Bucket, Partition, buckets, renumber, renumber_pairs
from survboot.errors import SurvbootError

_BYTES_PER_MATRIX_ENTRY = 32.0  # room for the matrix and three working copies
_LARGE_MATRIX = 4096  # a part with more entries than this is quickest in a batch of its own
NO_PART = -1


class MatrixEntries(NamedTuple):
    """Entries of a matrix of columns × cells. Several entries for one place add up."""

    columns: Array
    cells: Array
    values: Array


class PartBatch(NamedTuple):
    """Some parts, each with the same number of columns, and padded to one number of cells."""

    parts: Array  # their numbers
    columns: Array  # parts × columns: the columns' numbers in the whole calibration
    cells: Array  # parts × cells: the cells' numbers, of which the padding repeats the last
    is_real: Array | None  # parts × cells: false on the padding; None if there is no padding
    matrix: Array  # parts × columns × cells, with 0 on the padding

    def pick(self, by_cell: Array) -> Array:
        """Lay values (…, all cells) out as (…, parts, cells). It need not copy."""
        if self.cells.shape == (1, by_cell.shape[-1]):
            return by_cell[..., None, :]
        return by_cell.take(self.cells, axis=-1)

    def pick_weights(self, by_cell: Array) -> Array:
        """Do what `pick` does, but with 0 on the padding."""
        picked = self.pick(by_cell)
        return picked if self.is_real is None else picked * self.is_real


class CalibrationParts:
    """A calibration's matrix of columns × cells, cut into parts.

    The cells that have 0 in every column form a last part, which has no columns. A column that is 0
    in every cell is in no part.

    Attributes:
        count: The number of parts.
        of_column: Each column's part, or NO_PART.
        of_cell: Each cell's part.
        columns: The columns of each part.
        batches: The parts, with their matrices.
    """

    def __init__(
        self, entries: Sequence[MatrixEntries], column_count: int, cell_count: int, key: str
    ) -> None:
        """Find the parts, and refuse any that is too large. No entry may be 0."""
        self.of_column, self.of_cell, self.count = _find_parts(entries, column_count, cell_count)
        in_use = np.flatnonzero(self.of_column != NO_PART)
        self.columns = Partition(in_use, self.of_column[in_use], self.count)
        cells = Partition(np.arange(cell_count), self.of_cell, self.count)
        _check_sizes(self.columns.sizes, cells.sizes, key)
        self.batches = _make_batches(entries, self.columns, cells, column_count)

        # Where each cell lies, once the batches' values are laid end to end.
        self._place_of_cell = np.zeros(cell_count, np.intp)
        start = 0
        for batch in self.batches:
            is_real = np.ones(batch.cells.shape, bool) if batch.is_real is None else batch.is_real
            self._place_of_cell[batch.cells[is_real]] = start + np.flatnonzero(is_real)
            start += batch.cells.size

    def join(self, by_batch: Sequence[Array]) -> Array:
        """Join an array (…, parts, cells) for each batch into one of (…, all cells)."""
        flat = [values.reshape(*values.shape[:-2], -1) for values in by_batch]
        if self.count == 1:
            return flat[0]
        return np.concatenate(flat, axis=-1).take(self._place_of_cell, axis=-1)

    def sums(self, by_cell: Array, absolute: bool = False) -> Array:
        """Return each column's sum of products with `by_cell`, or that of its absolute values."""
        sums = np.zeros(len(self.of_column))
        for batch in self.batches:
            matrix = np.abs(batch.matrix) if absolute else batch.matrix
            sums[batch.columns] = (matrix @ batch.pick(by_cell)[..., None])[..., 0]
        return sums


def _find_parts(
    entries: Sequence[MatrixEntries], column_count: int, cell_count: int
) -> tuple[Array, Array, int]:
    """Return each column's part, each cell's part, and the number of parts."""
    # Any one of a cell's columns stands for the cell, and is linked to all its others.
    # The number after the last column stands for the cells that have none.
    column_of_cell = np.full(cell_count, column_count)
    for each in entries:
        column_of_cell[each.cells] = each.columns
    links = [np.zeros(0, np.intp)]
    for each in entries:
        _, pairs = renumber_pairs(
            each.columns, column_count, column_of_cell[each.cells], column_count
        )
        links.append(pairs)
    one_end, other_end = np.divmod(np.concatenate(links), max(column_count, 1))
    first_linked = _first_linked(one_end, other_end, column_count + 1)

    part_of_cell, first_columns = renumber(first_linked[column_of_cell], column_count + 1)
    part_of_first = np.full(column_count + 1, NO_PART)
    part_of_first[first_columns] = np.arange(len(first_columns))
    return part_of_first[first_linked[:-1]], part_of_cell, len(first_columns)


def _first_linked(one_end: Array, other_end: Array, count: int) -> Array:
    """Return for each of `count` columns the first column that some chain of links leads to."""
    first = np.arange(count)
    while (first[one_end] != first[other_end]).any():
        # Of two groups that a link joins, the later one goes over to the earlier.
        earlier = np.minimum(first[one_end], first[other_end])
        later = np.maximum(first[one_end], first[other_end])
        np.minimum.at(first, later, earlier)
        while (first[first] != first).any():
            first = first[first]
    return first


def _check_sizes(column_counts: Array, cell_counts: Array, key: str) -> None:
    """Refuse a part of too many columns, and matrices that the memory cannot hold."""
    most_columns = int(column_counts.max())
    if most_columns > limits.COLUMNS:
        raise SurvbootError(
            f"{key}: {most_columns:,} calibration columns share rows, directly or through others, "
            f"and so must be solved together. The limit is {limits.COLUMNS:,}. Merge levels, or "
            "use fewer margins; or put one column, such as the region, under every margin's `by`."
        )
    entry_count = float(column_counts @ cell_counts)
    limits.check_memory(_BYTES_PER_MATRIX_ENTRY * entry_count, key, "Use fewer margins.")


def _make_batches(
    entries: Sequence[MatrixEntries], columns: Partition, cells: Partition, column_count: int
) -> list[PartBatch]:
    """Return the batches. Their matrices are stretches of one array, which is filled at once."""
    # An entry's place in that array is the start of its column plus the offset of its cell.
    start_of_column = np.zeros(column_count, np.intp)
    offset_of_cell = np.zeros(len(cells), np.intp)
    offset_of_cell[cells.rows] = np.arange(len(cells)) - cells.starts[cells.cells]

    laid_out = []
    size = 0
    for parts, bucket in _similar_parts(columns, cells):
        width = columns.sizes[parts[0]]
        length = bucket.entries.shape[1]
        own_columns = columns.rows[columns.starts[parts, None] + np.arange(width)]
        start_of_column[own_columns.ravel()] = size + length * np.arange(own_columns.size)
        laid_out.append((parts, bucket, own_columns, size))
        size += length * own_columns.size

    matrices = np.zeros(size)
    for each in entries:
        np.add.at(matrices, start_of_column[each.columns] + offset_of_cell[each.cells], each.values)

    batches = []
    for parts, bucket, own_columns, start in laid_out:
        length = bucket.entries.shape[1]
        matrix = matrices[start : start + length * own_columns.size]
        batch = PartBatch(
            parts=parts,
            columns=own_columns,
            cells=cells.rows[bucket.entries],
            is_real=None if bucket.real.all() else bucket.real,
            matrix=matrix.reshape(*own_columns.shape, length),
        )
        batches.append(batch)
    return batches


def _similar_parts(columns: Partition, cells: Partition) -> Iterator[tuple[Array, Bucket]]:
    """Yield the parts of each batch, and the places of their cells among the sorted `cells`."""
    is_large = columns.sizes * cells.sizes > _LARGE_MATRIX
    groups = list(np.flatnonzero(is_large)[:, None])
    for width in np.unique(columns.sizes[~is_large]):
        groups.append(np.flatnonzero((columns.sizes == width) & ~is_large))
    for parts in groups:
        for bucket in buckets(cells.starts[parts], cells.sizes[parts]):
            yield parts[bucket.members], bucket
