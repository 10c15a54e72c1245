"""Sums over many small cells, such as households, for each of which `reduceat` starts anew."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition


class Layers:
    """Layer j holds the j-th row of each cell that has one. The largest cells come first."""

    def __init__(self, cells: Partition) -> None:
        """Each row lies in one of the `cells`, and none of them is empty."""
        order = np.argsort(-cells.sizes, kind="stable")
        starts, sizes = cells.starts[order], cells.sizes[order]
        self._layers = [cells.rows[starts[sizes > j] + j] for j in range(sizes[0])]
        self._place = np.empty(len(cells), np.intp)
        for rows in self._layers:
            self._place[rows] = np.arange(len(rows))

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Each row's cell's sum, say, of values (…, rows). The first comes last, as in numpy."""
        out = np.empty(values.shape)
        for sample in np.ndindex(values.shape[:-1]):
            first, *later = map(values[sample].take, self._layers)
            for layer in later[1:]:
                _join(operation, later[0], layer)
            if later:
                _join(operation, first, later[0])
            first.take(self._place, out=out[sample], mode="clip")
        return out


def _join(operation: np.ufunc, total: Array, layer: Array) -> None:
    operation(total[: len(layer)], layer, out=total[: len(layer)])
