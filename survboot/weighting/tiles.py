"""The sums of the calibration equations, taken over a few thousand cells at a time.

This file is the inner loop of `warm_start.py`, and serves speed alone. Most of a calibration's
matrix is 0, since a row has one level in each margin. So cells with the same columns are put side
by side, and cut into *tiles*, each of which holds only the columns that its cells have. A tile's
values in a block of replicates stay in the processor's cache.

Values by cell are (cells × replicates) here, so that a tile can pick its cells quickly.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.weighting.parts import PartBatch

RUN = 16  # neighbouring cells, for which one cell stands in a thinned copy
_CELLS_IN_TILE = 4096
_PAIRS_AT_ONCE = 32
_COST_OF_PAIR = 3  # of forming the product of two columns, where weighting one column costs 1


class CellWeights(NamedTuple):
    """The cells' weights in some replicates: each is a line of `values`, times a scale.

    So where each cell is one row, the rows' ratios serve as they are, with the design weights as
    scales.
    """

    values: Array  # lines × replicates
    line_of_cell: Array
    scale_of_cell: Array  # none is negative

    @classmethod
    def of_cells(cls, weights: Array) -> "CellWeights":
        """Return weights that are given as they are (cells × replicates)."""
        return cls(weights, np.arange(len(weights)), np.ones(len(weights)))


class CalibrationTile(NamedTuple):
    """Some cells of one large part, or all the cells of some small parts."""

    parts: slice  # their places in the batch
    cells: Array  # parts × cells: the cells' numbers in the whole calibration
    is_real: Array | None  # parts × cells: false on the padding; None if there is no padding
    columns: Array  # the places, within a part, of the columns that are not 0 throughout
    x: Array  # parts × those columns × cells
    has_negative_x: bool
    pairs: Array  # 2 × pairs: which two of those columns share a cell. Each pair comes once.


class WeightedTile:
    """A tile in some replicates. Its values by cell are (parts, cells, replicates)."""

    def __init__(self, tile: CalibrationTile, weights: CellWeights) -> None:
        self.parts = tile.parts
        self.cells = tile.cells
        self._tile = tile
        self._values = weights.values
        self._lines = weights.line_of_cell.take(tile.cells)
        self._scales = weights.scale_of_cell.take(tile.cells)[:, None]

    def weights(self) -> Array:
        """Return the cells' weights without their scales, which the sums below bring in."""
        return self._values.take(self._lines, axis=0)

    def weights_of_runs(self) -> Array:
        """Return the weights (runs × replicates) of this tile's cells in the `thinned` copy."""
        runs = self.cells.shape[1] // RUN
        weights = self.weights()[0, : runs * RUN].reshape(runs, RUN, self._values.shape[1])
        scales = self._scales[0, 0, : runs * RUN].reshape(runs, 1, RUN)
        return (scales @ weights)[:, 0]

    def linear_predictor(self, lagrange: Array) -> Array:
        """Return u = xᵀλ, from the batch's λ (parts, columns, replicates)."""
        tile = self._tile
        own_lagrange = lagrange[tile.parts].take(tile.columns, axis=1)
        if len(tile.columns) == 1:  # a matrix product is slow with one column
            return np.einsum("pc,pr->pcr", tile.x[:, 0], own_lagrange[:, 0])
        return _product(tile.x.swapaxes(1, 2), own_lagrange)

    def add_totals(self, weights: Array, totals: Array, sizes: Array) -> None:
        """Add Σ w x to `totals`, and Σ w |x| to `sizes`. Both are (parts, columns, replicates)."""
        tile = self._tile
        scaled_x = tile.x * self._scales
        sums = _product(scaled_x, weights)
        totals[tile.parts, tile.columns] += sums
        if tile.has_negative_x:
            sums = _product(np.abs(scaled_x), weights)
        sizes[tile.parts, tile.columns] += sums

    def add_cross_products(self, weights: Array, cross_products: Array) -> None:
        """Add Σ w x xᵀ to the lower triangles of (parts, columns, columns, replicates)."""
        tile = self._tile
        scaled_x = tile.x * self._scales
        replicates = weights.shape[-1]
        first, second = tile.pairs
        sums = np.empty((len(tile.x), len(first), replicates))
        if _COST_OF_PAIR * len(first) <= replicates * len(tile.columns):
            for start in range(0, len(first), _PAIRS_AT_ONCE):
                some = slice(start, start + _PAIRS_AT_ONCE)
                products = scaled_x.take(first[some], axis=1)
                products *= tile.x.take(second[some], axis=1)
                sums[:, some] = _product(products, weights)
        else:
            for replicate in range(replicates):
                weighted_x = scaled_x * np.ascontiguousarray(weights[:, None, :, replicate])
                sums[..., replicate] = _product(weighted_x, tile.x.swapaxes(1, 2))[:, first, second]
        cross_products[tile.parts, tile.columns[first], tile.columns[second]] += sums

    def multiply(self, target: Array, g: Array) -> None:
        """Multiply the cells' lines of `target` (lines × replicates) by g, which is overwritten."""
        g *= target.take(self._lines, axis=0)
        is_real = self._tile.is_real
        if is_real is None:
            target[self._lines] = g
        else:
            target[self._lines[is_real]] = g[is_real]


def _product(left: Array, right: Array) -> Array:
    """Multiply two stacks of matrices. `dot` frees the interpreter even for a small result."""
    if len(left) == 1:
        return np.dot(left[0], right[0])[None]
    return left @ right


def tiles_of(batch: PartBatch) -> list[CalibrationTile]:
    """Return tiles that hold each cell of a batch once."""
    part_count, _, cell_count = batch.matrix.shape
    if part_count > 1:
        step = max(_CELLS_IN_TILE // cell_count, 1)
        all_cells = np.arange(cell_count)
        starts = range(0, part_count, step)
        return [_tile(batch, slice(start, start + step), all_cells) for start in starts]

    order = _order_by_columns(batch.matrix[0])
    starts = range(0, cell_count, _CELLS_IN_TILE)
    return [_tile(batch, slice(0, 1), order[start : start + _CELLS_IN_TILE]) for start in starts]


def thinned(batch: PartBatch, tiles: list[CalibrationTile]) -> PartBatch:
    """Return a copy of a batch of one part, in which one cell stands for each whole run."""
    pieces = []
    for tile in tiles:
        runs = tile.cells.shape[1] // RUN
        piece = np.zeros((1, batch.columns.shape[1], runs))
        piece[:, tile.columns] = tile.x[..., RUN // 2 : runs * RUN : RUN]
        pieces.append(piece)
    matrix = np.concatenate(pieces, axis=2)
    return batch._replace(cells=np.arange(matrix.shape[2])[None], is_real=None, matrix=matrix)


def _order_by_columns(matrix: Array) -> Array:
    """Return an order of the cells that keeps those of a column together, the rarest above all."""
    has_entry = matrix != 0
    rarest_first = np.argsort(has_entry.sum(axis=1), kind="stable")
    keys = np.packbits(has_entry[rarest_first], axis=0)
    return np.lexsort(keys[::-1])


def _tile(batch: PartBatch, parts: slice, places: Array) -> CalibrationTile:
    """Return the tile of some parts' cells, which are given by their `places` in a part."""
    x = batch.matrix[parts].take(places, axis=2)
    columns = np.flatnonzero(x.any(axis=(0, 2)))
    x = x.take(columns, axis=1)
    has_entry = (x != 0).astype(np.float32)
    share_a_cell = (has_entry @ has_entry.swapaxes(1, 2)).any(axis=0)
    return CalibrationTile(
        parts=parts,
        cells=batch.cells[parts].take(places, axis=1),
        is_real=None if batch.is_real is None else batch.is_real[parts].take(places, axis=1),
        columns=columns,
        x=x,
        has_negative_x=bool((x < 0).any()),
        pairs=np.array(np.nonzero(np.tril(share_a_cell))),
    )
