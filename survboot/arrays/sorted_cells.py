"""Many samples' values in ascending order within cells, with their running sums of weights.

This file serves the quick route of `engine/fast/shared_sort.py` alone. A *sample* is one set of
values and weights, such as a replicate. Each sample is sorted once. Any cells are then formed from
the rows' ranks, which are whole numbers and quick to sort.

The weights become whole numbers too. One running sum can then pass through all cells, and a small
cell that follows large ones loses nothing to rounding.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_SUM_OF_WHOLE_WEIGHTS = 2.0**61  # Twice this still fits 64 bits.
_LEAST_PRECISE_WEIGHT = 2**34  # A sum below this has fewer than ten digits.


class WeightsTooUnequal(Exception):
    """Some cell has so little of the weight that whole numbers cannot stand for it."""


def whole_weights(weights: Array) -> Array:
    """Return whole numbers in proportion to each sample's weights (samples × rows)."""
    size = np.abs(weights).sum(axis=1, keepdims=True)
    if not (np.isfinite(size) & (size > 0)).all():
        raise WeightsTooUnequal
    scaled = weights * (_SUM_OF_WHOLE_WEIGHTS / size)
    return np.ceil(scaled, out=scaled).astype(np.int64)


def take_in_each(table: Array, places: Array) -> Array:
    """Return each sample's entries of a table at its own places. One of the two may serve all."""
    if len(table) == 1:
        return table[0].take(places, mode="wrap")  # With `wrap`, numpy takes twice as fast.
    if len(places) == 1:
        return table.take(places[0], axis=1, mode="wrap")
    starts = np.arange(0, table.size, table.shape[1])
    return table.take(places + starts[:, None], mode="wrap")


class SortedValues(NamedTuple):
    """Each sample's values in ascending order, and their rows. Both are (samples × rows)."""

    values: Array
    rows: Array

    @classmethod
    def of(cls, values: Array) -> "SortedValues":
        """Sort finite values (samples × rows).

        Sorting numbers is far quicker than sorting positions. So each value's last binary digits
        give way to its row, and the few values that only those digits told apart are mended.
        """
        count = values.shape[1]
        row_digits = (1 << count.bit_length()) - 1
        keys = np.asarray(values, float).view(np.int64) & ~row_digits
        keys |= np.arange(count)
        keys.view(float).sort(axis=1)
        rows = np.bitwise_and(keys, row_digits, out=keys)
        ascending = take_in_each(values, rows)
        for sample in np.flatnonzero((ascending[:, 1:] < ascending[:, :-1]).any(axis=1)):
            order = np.argsort(ascending[sample], kind="stable")
            ascending[sample] = ascending[sample, order]
            rows[sample] = rows[sample, order]
        return cls(ascending, rows)


class RanksByCell:
    """The ranks of each cell's rows, in ascending order, and the cells one after the other.

    `cell_of_row` has `cells.count` for a row in no cell. A *place* counts along these entries.
    Where several rows share each of the sorted values, `rank_of_row` (samples × rows) says which.
    """

    def __init__(
        self,
        ascending: SortedValues,
        cells: Partition,
        cell_of_row: Array,
        rank_of_row: Array | None = None,
    ) -> None:
        self.cells = cells
        self._all_values = ascending.values
        samples, count = ascending.values.shape
        has_all_rows = cells.count == 1 and len(cells) == count
        self.is_everything = has_all_rows and rank_of_row is None
        if self.is_everything:
            return
        # A key has the cell in its first binary digits, and the rank in its last.
        step = 1 << count.bit_length()
        kind = np.int32 if (cells.count + 1) * step < 2**31 else np.int64
        self._first_keys = (np.arange(cells.count + 1) * step).astype(kind)
        keys: Array = self._first_keys.take(cell_of_row)
        if rank_of_row is None:
            keys = keys.take(ascending.rows, mode="wrap")
            keys += np.arange(count, dtype=kind)
        else:
            keys = keys + rank_of_row
        keys.sort(axis=1)
        self._keys = keys[:, : len(cells)]
        # These ranks count on from one sample to the next.
        self._ranks = np.bitwise_and(self._keys, step - 1, dtype=np.intp)
        self._ranks += np.arange(0, samples * count, count)[:, None]

    def arrange(self, by_rank: Array) -> Array:
        """Return the entries' numbers (samples × entries) from the ranks' (samples × ranks)."""
        if self.is_everything:
            return by_rank
        if len(self._ranks) == 1:
            return take_in_each(by_rank, self._ranks)
        return by_rank.take(self._ranks, mode="wrap")

    @cached_property
    def values(self) -> Array:
        """The entries' values (samples × entries)."""
        return self.arrange(self._all_values)

    def values_at(self, places: Array) -> Array:
        """Return the values at some places (samples × any number)."""
        if self.is_everything:
            return take_in_each(self._all_values, places)
        return self._all_values.take(take_in_each(self._ranks, places))

    def places_after(self, cuts: Array, with_equal: bool) -> Array:
        """Return where each cell's values below its cut end. `cuts` is (samples × cells)."""
        ranks = _search_in_each(self._all_values, cuts, with_equal)
        if self.is_everything:
            return ranks
        keys = (self._first_keys[:-1] + ranks).astype(self._keys.dtype)
        return _search_in_each(self._keys, keys, False)


class SortedCells:
    """The entries of `ranks` with their whole weights, which come as (samples × ranks)."""

    def __init__(self, ranks: RanksByCell, weights_by_rank: Array, has_negative: Array) -> None:
        self.ranks = ranks
        self.cells = ranks.cells
        self.weights = ranks.arrange(weights_by_rank)
        self._samples_with_negative = np.flatnonzero(has_negative).tolist()
        samples, entries = self.weights.shape
        # The weight before each place, over all cells.
        self.running = np.empty((samples, entries + 1), np.int64)
        self.running[:, 0] = 0
        for weights, running in zip(self.weights, self.running):
            np.add.accumulate(weights, out=running[1:])
        self.before_cell = self.running[:, self.cells.starts]
        self.ends = self.cells.starts + self.cells.sizes
        self.total = _if_precise(self.running[:, self.ends] - self.before_cell)
        self._weights_below: dict[tuple[bytes, bool], Array] = {}

    @cached_property
    def weighted_values(self) -> Array:
        """Each entry's weight times its value (samples × entries)."""
        return self.weights * self.ranks.values

    def weight_below(self, cuts: Array, with_equal: bool = False) -> Array:
        """Return each cell's weight of the values below its cut. Both are (samples × cells)."""
        key = (cuts.tobytes(), with_equal)
        if key not in self._weights_below:
            places = self.ranks.places_after(cuts, with_equal)
            below = take_in_each(self.running, places) - self.before_cell
            self._weights_below[key] = _if_precise(below)
        return self._weights_below[key]

    def sums_between(self, firsts: Array, ends: Array, by_entry: Array) -> Array:
        """Sum numbers (samples × entries) from each cell's first place to before its end place.

        The places broadcast to (samples × cells), which is the shape of the result.
        """
        starts = np.arange(0, by_entry.size, by_entry.shape[1])[:, None]
        bounds = np.stack([firsts + starts, ends + starts], axis=-1).ravel()
        # Every second stretch lies between two of those that are wanted.
        is_filled = np.diff(bounds, append=by_entry.size) > 0
        sums = np.zeros(len(bounds))
        sums[is_filled] = np.add.reduceat(by_entry.ravel(), bounds[is_filled])
        return sums[::2].reshape(self.total.shape)

    def first_to_reach(self, shares: Sequence[float], weight: Array) -> Array:
        """Return the least values at which each cell's running sum reaches shares of a weight.

        `weight` is (samples × cells), and the result is (samples, cells, shares). It is NaN where
        the weight is not positive.
        """
        weight = weight[..., None]
        targets = self.before_cell[..., None] + np.ceil(weight * shares).astype(np.int64)
        places = _search_in_each(self.running[:, 1:], targets, False)
        for sample in self._samples_with_negative:
            for term, of_cells in enumerate(targets[sample].T):
                places[sample, :, term] = self._first_crossings(sample, of_cells)
        places = np.minimum(np.maximum(places, self.cells.starts[:, None]), self.ends[:, None] - 1)
        values = self.ranks.values_at(places.reshape(len(places), -1))
        return np.where(weight > 0, values.reshape(places.shape), np.nan)

    def _first_crossings(self, sample: int, targets: Array) -> Array:
        """Return the first places to reach the targets, in a running sum that may also fall."""
        all_values = self.ranks.values
        values = all_values[sample if len(all_values) > 1 else 0]
        # The distribution function at a value includes all the entries that are tied at it.
        counts = np.append(values[1:] != values[:-1], True)
        counts &= self.running[sample, 1:] >= self.cells.spread(targets)
        counts[self.ends - 1] = True
        places = np.flatnonzero(counts)
        return places[places.searchsorted(self.cells.starts)]


def _if_precise(sums: Array) -> Array:
    if ((np.abs(sums) < _LEAST_PRECISE_WEIGHT) & (sums != 0)).any():
        raise WeightsTooUnequal
    return sums


def _search_in_each(ascending: Array, sought: Array, with_equal: bool) -> Array:
    """Count each sample's numbers below those sought. One row of `ascending` may serve all."""
    if len(ascending) == 1:
        return ascending[0].searchsorted(sought, "right" if with_equal else "left")
    counts = np.empty(sought.shape, np.intp)
    for sample, numbers in enumerate(ascending):
        counts[sample] = numbers.searchsorted(sought[sample], "right" if with_equal else "left")
    return counts
