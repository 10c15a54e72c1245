"""Sums over many small cells, such as households. This file serves speed alone.

`np.add.reduceat` starts anew for each cell, which is slow where cells have two or three rows. Here
all cells add their second rows at once, then their third, and so on.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_ROWS_AT_ONCE = 500_000  # Over all samples. More would not stay in the processor's cache.


class Layers:
    """The rows of some `cells` in layers: layer j holds the j-th row of each cell that has one.

    Each row must lie in exactly one cell, and no cell may be empty. A cell's *place* in a layer
    is the same in all of them, and `place_of_row` gives that of each row's cell.
    """

    def __init__(self, cells: Partition) -> None:
        # With the largest cells first, each layer lines up with the start of the one before.
        largest_first = np.argsort(-cells.sizes, kind="stable")
        starts = cells.starts[largest_first]
        sizes = cells.sizes[largest_first]
        self._layers = [cells.rows[starts[sizes > depth] + depth] for depth in range(sizes[0])]

        self.count = cells.count
        self.first_rows = self._layers[0]
        self.place_of_row = np.empty(len(cells), np.intp)
        for rows in self._layers:
            self.place_of_row[rows] = np.arange(len(rows))

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Give each row the sum, say, of the values in its cell. Both arrays are (…, rows)."""
        return self.spread(self.by_cell(operation, values))

    def by_cell(self, operation: np.ufunc, values: Array) -> Array:
        """Return the sum, say, of the values (…, rows) in each cell, as (…, places)."""
        samples = values.reshape(-1, values.shape[-1])
        results = np.empty((len(samples), self.count))
        at_once = max(_ROWS_AT_ONCE // samples.shape[1], 1)
        for start in range(0, len(samples), at_once):
            some = samples[start : start + at_once]
            first = some.take(self.first_rows, 1, results[start : start + at_once], "wrap")
            later = [some.take(rows, 1, mode="wrap") for rows in self._layers[1:]]
            # The first layer is joined last, so that sums are rounded as `reduceat` rounds them.
            for layer in later[1:]:
                _join_into(later[0], layer, operation)
            if later:
                _join_into(first, later[0], operation)
        return results.reshape(*values.shape[:-1], self.count)

    def spread(self, by_place: Array) -> Array:
        """Give each row its cell's value: (…, places) gives (…, rows)."""
        return by_place.take(self.place_of_row, axis=-1, mode="wrap")

    def is_constant(self, by_row: Array) -> bool:
        """Say whether a vector has an entry for each row, and the same one throughout each cell."""
        if by_row.shape != self.place_of_row.shape:
            return False
        return np.array_equal(by_row, self.spread(by_row[self.first_rows]), equal_nan=True)


def _join_into(total: Array, layer: Array, operation: np.ufunc) -> None:
    """Combine a layer with the start of `total`, in place."""
    overlap = total[:, : layer.shape[1]]
    operation(overlap, layer, out=overlap)
