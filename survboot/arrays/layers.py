"""Sums over many small cells, such as households. This file serves speed alone.

`np.add.reduceat` starts anew for each cell, which is slow where cells have two or three rows. Here
all cells add their second rows at once, then their third, and so on.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_ROWS_AT_ONCE = 120_000  # Over all samples. More would not stay in the processor's cache.


class Layers:
    """The rows of some `cells` in layers: layer j holds the j-th row of each cell that has one.

    Each row must lie in exactly one cell, and no cell may be empty.
    """

    def __init__(self, cells: Partition) -> None:
        # With the largest cells first, each layer lines up with the start of the one before.
        largest_first = np.argsort(-cells.sizes, kind="stable")
        starts = cells.starts[largest_first]
        sizes = cells.sizes[largest_first]
        self._layers = [cells.rows[starts[sizes > depth] + depth] for depth in range(sizes[0])]

        self._place_of_row = np.empty(len(cells), np.intp)  # its cell's place in a layer
        for rows in self._layers:
            self._place_of_row[rows] = np.arange(len(rows))

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Give each row the sum, say, of the values in its cell. Both arrays are (…, rows)."""
        samples = values.reshape(-1, values.shape[-1])
        results = np.empty(samples.shape)
        at_once = max(_ROWS_AT_ONCE // samples.shape[1], 1)
        for start in range(0, len(samples), at_once):
            some = slice(start, start + at_once)
            first, *later = [samples[some].take(rows, 1, mode="wrap") for rows in self._layers]
            # The first layer is joined last, so that sums are rounded as `reduceat` rounds them.
            for layer in later[1:]:
                _join_into(later[0], layer, operation)
            if later:
                _join_into(first, later[0], operation)
            first.take(self._place_of_row, 1, out=results[some], mode="wrap")
        return results.reshape(values.shape)


def _join_into(total: Array, layer: Array, operation: np.ufunc) -> None:
    """Combine a layer with the start of `total`, in place."""
    overlap = total[:, : layer.shape[1]]
    operation(overlap, layer, out=overlap)
