"""How a step states its derivative, for linearisation.

A *quantity* is any vector that the pipeline computes: the weights, a variable, the coefficients of
a fit, some results. It goes by a name. That of a variable is its name in the design, and a step
names any other by making a `Quantity`.

A step gives a list of `Derivative`s, in the order in which it computes their quantities. Ratio
imputation, for one, fits a ratio in each class, and then fills the gaps:

    ratios = Quantity("the classes' ratios")
    Derivative(ratios, by={WEIGHT: …, "x": …, "y": …})
    Derivative("y", by={ratios: …, "x": …, "y": …})

As here, a quantity may replace one of the same name. `backward.py` applies the chain rule.

Keep every matrix sparse. Where many rows make one number, and that number moves many rows, name it
as a quantity of its own, and never multiply the two matrices.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

# A sparse matrix of scipy's, in its CSR form. scipy is slow to load, so it is imported where used.
Sparse: TypeAlias = Any

_LARGEST_SHORT_INDEX = 2**31 - 1


class Quantity:
    """The name of a vector that is no variable of the design. No two are equal."""

    def __init__(self, description: str) -> None:
        self.description = description

    def __repr__(self) -> str:
        return f"<{self.description}>"


# These three run over the rows. `block.py` defines them.
FACTOR = Quantity("the replicate factors")
RATIO = Quantity("the weights so far, over the design weights")
WEIGHT = Quantity("the final weights")


class Derivative(NamedTuple):
    """The partial derivatives of one quantity, at the full sample, by each that it is made from.

    Each is a sparse matrix (the elements of `of` × those of the other quantity). Where an element
    rests only on the other's element in the same place, it may be a plain vector instead. NaN
    stands for a derivative that does not exist, and passes only to the results that rest on it.
    """

    of: Hashable
    by: Mapping[Hashable, Sparse | Array]


class NoDerivative(Exception):
    """A step jumps as the weights move. The message names the step, and says why."""


def sparse_matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """Return the matrix that has some values in some places. Those in the same place add up.

    The three arrays broadcast against each other.
    """
    from scipy.sparse import csr_array

    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    is_stored = values != 0
    index_type = _index_type(*shape, values.size)
    places = (rows[is_stored].astype(index_type), columns[is_stored].astype(index_type))
    return csr_array((values[is_stored].astype(float), places), shape=shape)


def picking(places: Array, size: int) -> Sparse:
    """Return the derivative of `x[places]` by x, which has `size` elements. −1 picks nothing."""
    from scipy.sparse import csr_array

    index_type = _index_type(size, len(places))
    picks = places >= 0
    starts: Array = np.zeros(len(places) + 1, index_type)
    np.cumsum(picks, out=starts[1:])
    columns: Array = places[picks].astype(index_type)
    return csr_array((np.ones(len(columns)), columns, starts), shape=(len(places), size))


def cells_by_rows(cells: Partition, slopes: Iterable[Array], size: int) -> Sparse:
    """Return the derivative of some numbers of each cell, such as its totals, by the rows' values.

    `slopes` holds a vector over the entries for each of a cell's k numbers, and `size` is the
    number of rows. The matrix is (k × cells) × rows: all cells' first number, then their second,
    and so on. The vectors may come one at a time, and their zeros are not kept.
    """
    from scipy.sparse import csr_array

    rows: Array = cells.rows.astype(_index_type(size))
    bounds = np.append(cells.starts, len(cells))
    values = []
    columns = []
    counts: list[Array] = [np.zeros(1, np.intp)]
    for by_entry in slopes:
        by_entry = np.broadcast_to(by_entry, len(cells))
        if by_entry.all():
            values.append(by_entry)
            columns.append(rows)
            counts.append(cells.sizes)
            continue
        stored = np.flatnonzero(by_entry)
        values.append(by_entry.take(stored))
        columns.append(rows.take(stored))
        counts.append(np.diff(np.searchsorted(stored, bounds)))
    index_type = _index_type(size, sum(map(len, values)))
    starts: Array = np.cumsum(np.concatenate(counts), dtype=index_type)
    parts = (np.concatenate(values, dtype=float), np.concatenate(columns), starts)
    return csr_array(parts, shape=(len(values) * cells.count, size))


def rows_by_cells(cells: Partition, slopes: Iterable[Array], size: int) -> Sparse:
    """Return the derivative of the rows' values by some numbers of their cells, such as a fit's.

    It is the transpose of `cells_by_rows`, and takes the same arguments.
    """
    return cells_by_rows(cells, slopes, size).T.tocsr()


def within_cells(slopes: Array, cell_by_cell: bool = False) -> Sparse:
    """Return the derivative of m numbers of each cell by k other numbers of the same cell.

    `slopes` is (cells, m, k). Both sets of numbers are in the order of `cells_by_rows`. With
    `cell_by_cell`, the m numbers of a cell stand together instead, as rows of results do.
    """
    count, m, k = slopes.shape
    cell = np.arange(count)[:, None, None]
    own = np.arange(m)[:, None]
    rows = cell * m + own if cell_by_cell else own * count + cell
    columns = np.arange(k) * count + cell
    return sparse_matrix(slopes, rows, columns, (m * count, k * count))


def _index_type(*sizes: int) -> type:
    return np.int32 if max(sizes) <= _LARGEST_SHORT_INDEX else np.int64
