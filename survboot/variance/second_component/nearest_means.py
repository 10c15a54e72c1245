"""Means over the 10 respondents that are nearest to a row, within its cell."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.sorting import sort_order

NEIGHBOURS = 10
# The rows of a large sample are served in parts, which saves memory.
_LEAST_ROWS_AT_ONCE = 200_000
_MOST_PARTS = 8


class NearestRespondents:
    """Some respondents, each with a cell and a *key*, such as its fitted value.

    Those that are tied with one of the 10 count too. A cell of under 10 gives the mean of all.
    """

    def __init__(self, cells: Array, keys: Array, cell_count: int) -> None:
        self._by_cell = _by_cell_and_key(cells, keys, cell_count)
        cells = self._by_cell.cells
        keys = keys.take(self._by_cell.rows)

        # The nearest respondents are consecutive. They move on by one each time that a row's key
        # passes the midpoint between the first of them and the respondent after the last.
        can_move_on = np.flatnonzero(cells[:-NEIGHBOURS] == cells[NEIGHBOURS:])
        midpoints = (keys.take(can_move_on) + keys.take(can_move_on + NEIGHBOURS)) / 2
        self._midpoints = ordered_pairs(cells.take(can_move_on), midpoints)

        begins_tie = np.ones(len(keys), bool)
        begins_tie[1:] = (keys[1:] != keys[:-1]) | (cells[1:] != cells[:-1])
        self._tie = np.cumsum(begins_tie) - 1
        self._tie_bounds = np.append(np.flatnonzero(begins_tie), len(keys))

    def means(self, values: Array, cells: Array, keys: Array) -> Array:
        """Return the means of `values` (… × respondents) near some rows, as (… × rows).

        `cells` and `keys` are those of the rows. A row whose cell has no respondent gets NaN.
        """
        means = np.full((*values.shape[:-1], len(cells)), np.nan)
        if not self._by_cell.sizes.take(cells).any():
            return means
        tie_sums = np.add.reduceat(self._by_cell.pick(values), self._tie_bounds[:-1], axis=-1)
        # A last 0 lets a stretch end after the last tie.
        tie_sums = np.concatenate([tie_sums, np.zeros((*values.shape[:-1], 1))], axis=-1)

        at_once = max(_LEAST_ROWS_AT_ONCE, len(cells) // _MOST_PARTS + 1)
        for start in range(0, len(cells), at_once):
            served = start + np.flatnonzero(
                self._by_cell.sizes.take(cells[start : start + at_once])
            )
            if len(served) == 0:
                continue
            # The search is many times quicker for rows that are in order.
            in_order = _by_cell_and_key(cells.take(served), keys.take(served), self._by_cell.count)
            served = served.take(in_order.rows)
            means[..., served] = self._means_of_ties(tie_sums, in_order.cells, keys.take(served))
        return means

    def _means_of_ties(self, tie_sums: Array, cells: Array, keys: Array) -> Array:
        first_tie, after_ties = self._nearest_ties(cells, keys)
        ends = np.stack([first_tie, after_ties], axis=1).ravel()
        # Every second sum lies between two rows' stretches.
        sums = np.add.reduceat(tie_sums, ends, axis=-1)[..., ::2]
        return sums / (self._tie_bounds.take(after_ties) - self._tie_bounds.take(first_tie))

    def _nearest_ties(self, cells: Array, keys: Array) -> tuple[Array, Array]:
        """Return, for each row, the first tie that is near it, and the one after the last."""
        sizes = self._by_cell.sizes
        midpoints_in_cell = np.maximum(sizes - NEIGHBOURS, 0)
        midpoints_before_cell = np.cumsum(midpoints_in_cell) - midpoints_in_cell
        passed = np.searchsorted(self._midpoints, ordered_pairs(cells, keys))
        first = passed + (self._by_cell.starts - midpoints_before_cell).take(cells)
        last = first + np.minimum(sizes, NEIGHBOURS).take(cells) - 1
        return self._tie.take(first), self._tie.take(last) + 1


def _by_cell_and_key(cells: Array, keys: Array, cell_count: int) -> Partition:
    order = sort_order(keys)
    return Partition(order, cells.take(order), cell_count)


def ordered_pairs(cells: Array, keys: Array) -> Array:
    """Return complex numbers, since numpy orders those by their first part and then the second."""
    pairs = np.empty(len(cells), complex)
    pairs.real = cells
    pairs.imag = keys
    return pairs
