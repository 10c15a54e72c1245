"""Entries in order of value within each cell, and their running sums.

Each entry has a *place*, and each cell begins with one more place, which is empty. So the running
sum at a place is that of its own cell up to there, and is 0 before the cell's first entry.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.partition import Partition
from survboot.arrays.unlocked import running_sums


class Places:
    """The places of a partition's entries, cell after cell.

    `cells` is the partition of the places, whose `rows` are the entries' rows. `entries` gives each
    place's entry in the given partition, and `ranks` and `values` give its value. An empty place
    has the rank −1 and the value 0, and any row. `ends` holds the last place of each cell.
    """

    def __init__(self, given: Partition, ranks: Array, distinct: Array) -> None:
        """`ranks` says which of the ascending `distinct` values each entry has."""
        self._distinct = distinct
        self._keys_per_cell = len(distinct) + 1
        keys_of_empty = np.arange(given.count) * self._keys_per_cell
        keys = np.append(given.cells * self._keys_per_cell + ranks + 1, keys_of_empty)
        order = np.argsort(keys)
        self._keys = keys[order]

        cell, rank_from_one = np.divmod(self._keys, self._keys_per_cell)
        self.entries = np.where(rank_from_one > 0, order, 0)
        self.cells = Partition(given.rows[self.entries], cell, given.count)
        self.ranks = rank_from_one - 1
        self.values = np.append(0, distinct)[rank_from_one]
        self.ends = self.cells.starts + given.sizes

    @cached
    def in_order_of_value(self) -> Array:
        """The places that are not empty, in order of value over all cells."""
        return np.argsort(self.ranks, kind="stable")[self.cells.count :]

    def pick(self, by_row: Array) -> Array:
        """Return some numbers (…, rows) by place, with 0 in the empty places."""
        by_place = by_row.take(self.cells.rows, axis=-1)
        by_place[..., self.cells.starts] = 0
        return by_place

    def running_sums(self, amounts: Array) -> Array:
        """Return the running sums of some amounts (…, places), which are 0 in the empty places."""
        cells = self.cells
        if cells.count == 1:
            return running_sums(amounts)
        # For a moment each empty place takes back the cell before it. So one sum can run through
        # all cells, and a small cell loses no digits to the large ones.
        amounts[..., cells.starts[1:]] = -cells.sums(amounts)[..., :-1]
        sums = running_sums(amounts)
        amounts[..., cells.starts] = 0
        sums -= cells.spread(sums[..., cells.starts])  # what rounding has left over
        return sums

    def places_up_to(self, cell: Array, cuts: Array) -> Array:
        """Return the last place in each `cell` whose value is at most its cut. They broadcast."""
        return self.places_below(cell, self.count_up_to(cuts))

    def count_up_to(self, cuts: Array) -> Array:
        """Return how many of the distinct values are at most each cut. None is at most NaN."""
        return np.where(np.isnan(cuts), 0, self._distinct.searchsorted(cuts, side="right"))

    def places_below(self, cell: Array, ranks: Array) -> Array:
        """Return the last place in each `cell` whose rank is below some rank. They broadcast."""
        return self._keys.searchsorted(cell * self._keys_per_cell + ranks, side="right") - 1

    def places_before_bins(self, bin_of_place: Array, count: int) -> Array:
        """Return the last place before each of `count` bins and after them, as (cells, bins + 1).

        The bins must ascend within each cell. Those of the empty places are not read.
        """
        first_edge_after = bin_of_place + 1
        first_edge_after[self.cells.starts] = 0
        first_edge_after += self.cells.cells * (count + 1)
        edges_served = np.diff(first_edge_after, append=self.cells.count * (count + 1))
        places = np.arange(len(self.cells), dtype=np.int32)
        return np.repeat(places, edges_served).reshape(self.cells.count, count + 1)
