"""Cells whose entries differ from one completed sample to the next.

A domain that rests on an imputed variable holds other rows in each completed sample. Here the
samples are laid end to end, each with cells of its own, so that one `Partition` serves them all.
"""

import math

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition


class Regrouped:
    """The partition `cells`, which has `count` cells for each completed sample.

    `cell` (…, entries) gives each entry's cell in each sample, and −1 where it is in none. A cell
    that would be empty gets a filler entry without weight. Each cell lists its entries in the
    `order` of a sample's entries, if one is given.
    """

    def __init__(self, cell: Array, count: int, order: Array | None = None) -> None:
        self._shape = cell.shape
        self._count = count
        samples = math.prod(cell.shape[:-1])

        if order is None:
            in_a_cell = np.flatnonzero(cell >= 0)
        else:
            listed = (len(order) * np.arange(samples)[:, None] + order).ravel()
            in_a_cell = listed[cell.ravel().take(listed) >= 0]
        first_cell_of_sample = count * np.arange(samples)[:, None]
        joint_cell = (cell.reshape(samples, -1) + first_cell_of_sample).ravel().take(in_a_cell)

        empty_cells = np.flatnonzero(np.bincount(joint_cell, minlength=samples * count) == 0)
        filler = in_a_cell[0] if len(in_a_cell) else 0
        entries = np.append(in_a_cell, np.full(len(empty_cells), filler))
        self.cells = Partition(entries, np.append(joint_cell, empty_cells), samples * count)
        self._fillers = self.cells.starts[empty_cells]

    def pick(self, values: Array) -> Array:
        """Return values, which broadcast against `cell`, in the order of the entries of `cells`.

        The axes that `cell` has become one. Any axes before them stay.
        """
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, self._shape))
        further_axes = values.shape[: values.ndim - len(self._shape)]
        return values.reshape(*further_axes, -1).take(self.cells.rows, axis=-1)

    def pick_weights(self, weights: Array) -> Array:
        """Return `pick(weights)`, with 0 for the fillers."""
        picked = self.pick(weights)
        picked[..., self._fillers] = 0
        return picked

    def restore(self, results: Array) -> Array:
        """Split results (…, all samples' cells, terms) into (…, samples' axes, cells, terms)."""
        *further_axes, _, terms = results.shape
        sample_axes = self._shape[:-1]
        return results.reshape(*further_axes, *sample_axes, self._count, terms)
