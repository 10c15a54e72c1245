"""Fixed features of entries, laid out for matrix products with a block of replicates.

This file is the inner loop of `cell_sums.py`, and serves speed alone. Cells differ in size, but one
numpy call needs one shape. So each cell is cut into short *pieces*, and pieces of similar length
are padded to one length and gathered into *tiles*. Each piece is one small matrix product, and a
cell's sum is the sum of its pieces' products.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Bucket, Partition, buckets

# Entries in one matrix product. A call then has over 500 results, and so frees the interpreter.
_PIECE = 256
_TILE = 16384  # entries that are laid out together
# Entries × replicates in one numpy call: few enough for the processor's cache, and enough to keep
# threads from queueing for the interpreter.
_AT_ONCE = 1 << 17
_FEW_FEATURES = 3  # up to this many, each feature is best multiplied on its own

# From some entries' numbers, it gives each feature at those entries. Whole features are never
# needed, and would be large.
Features = Callable[[Array], Sequence[Array]]
# From some rows' numbers (…), it gives their values in each replicate, as (…, replicates).
Fetch = Callable[[Array], Array]


class Pieces:
    """Cells cut into `count` pieces, which are gathered into `tiles`.

    A piece has at most `piece_size` entries, and a tile at most about `tile_size`. An empty cell
    has one piece, which lies in no tile.
    """

    def __init__(self, cells: Partition, piece_size: int, tile_size: int) -> None:
        pieces_in_cell = np.maximum((cells.sizes + piece_size - 1) // piece_size, 1)
        self._first_piece = np.cumsum(pieces_in_cell) - pieces_in_cell
        cell_of_piece = np.repeat(np.arange(cells.count), pieces_in_cell)
        self.count = len(cell_of_piece)

        offset_in_cell = (np.arange(self.count) - self._first_piece[cell_of_piece]) * piece_size
        starts = cells.starts[cell_of_piece] + offset_in_cell
        sizes = np.minimum(cells.sizes[cell_of_piece] - offset_in_cell, piece_size)
        self.tiles = list(buckets(starts, sizes, tile_size))

    def join(self, by_piece: Array) -> Array:
        """Add up each cell's pieces: (pieces, …) gives (cells, …)."""
        if self.count == len(self._first_piece):
            return by_piece
        return np.add.reduceat(by_piece, self._first_piece, axis=0)


class _FeatureTile(NamedTuple):
    """Some pieces, padded to one length, with their entries' rows and features."""

    pieces: Array  # their numbers
    rows: Array  # (pieces × length)
    features: Array  # (pieces, features, length), with 0 on the padding

    def batches(self, replicates: int) -> list[slice]:
        """Return runs of the pieces, each as large as one numpy call should take."""
        pieces, length = self.rows.shape
        step = math.ceil(_AT_ONCE / (replicates * length))
        return [slice(start, start + step) for start in range(0, pieces, step)]


class Products:
    """The features of some cells' entries, tiled for multiplying with values of their rows."""

    def __init__(self, cells: Partition, features: Features) -> None:
        self.pieces = Pieces(cells, _PIECE, _TILE)
        self.feature_count = len(features(np.zeros(0, np.intp)))
        self._tiles = [self._fill_tile(bucket, cells, features) for bucket in self.pieces.tiles]
        self.pieces.tiles = []  # they are large, and `_tiles` holds all that is needed of them

    def _fill_tile(self, bucket: Bucket, cells: Partition, features: Features) -> _FeatureTile:
        # `features` numbers the entries in the order in which they were given to the partition.
        entries = bucket.entries if cells.order is None else cells.order.take(bucket.entries)
        pieces, length = entries.shape
        values = np.empty((pieces, self.feature_count, length))
        is_real = bucket.real.astype(float)
        for place, feature in enumerate(features(entries)):
            np.multiply(feature, is_real, out=values[:, place])
        rows = cells.rows.take(bucket.entries).astype(np.int32)
        return _FeatureTile(bucket.members, rows, values)

    def totals(self) -> Array:
        """Return each feature's sum in each cell, as (cells × features)."""
        sums = np.zeros((self.pieces.count, self.feature_count))
        for tile in self._tiles:
            sums[tile.pieces] = tile.features @ np.ones(tile.rows.shape[1])
        return self.pieces.join(sums)

    def times(
        self,
        replicates: int,
        values_at: Fetch,
        categories_at: Fetch | None = None,
        category_count: int = 1,
    ) -> Array:
        """Return Σ value × feature, as (cells, categories, replicates, features)."""
        sums = np.zeros((self.pieces.count, category_count, replicates, self.feature_count))
        for tile in self._tiles:
            for batch in tile.batches(replicates):
                pieces = tile.pieces[batch]
                rows = tile.rows[batch]
                features = tile.features[batch]
                values = values_at(rows)
                if categories_at is None:
                    sums[pieces, 0] = _product(features, values)
                    continue
                categories = categories_at(rows)
                in_category = np.empty((*rows.shape, replicates))  # one array serves all categories
                for category in range(category_count):
                    in_category[...] = (categories == category).view(np.uint8)
                    in_category *= values
                    sums[pieces, category] = _product(features, in_category)
        return self.pieces.join(sums)

    def times_and_flagged(self, replicates: int, values_at: Fetch, flags_at: Fetch) -> Array:
        """Return Σ value × feature, without and with flags: (2, cells, replicates, features)."""
        sums = np.zeros((self.pieces.count, 2, replicates, self.feature_count))
        for tile in self._tiles:
            flags = flags_at(tile.rows)
            for batch in tile.batches(replicates):
                pieces = tile.pieces[batch]
                features = tile.features[batch]
                values = values_at(tile.rows[batch])
                sums[pieces, 0] = _product(features, values)
                flagged = flags[batch].astype(float)
                flagged *= values
                sums[pieces, 1] = _product(features, flagged)
        return np.ascontiguousarray(self.pieces.join(sums).swapaxes(0, 1))

    def times_flags(
        self, replicates: int, flags_at: Fetch, scales_at: Fetch | None = None
    ) -> Array:
        """Return Σ flag × feature for flags of 0 or 1, as (cells, replicates, features).

        `scales_at` may give several scales (…, scales) for each row. The features are then
        multiplied by each scale in turn, and the last axis is scales × features long.
        """
        sums = None
        for tile in self._tiles:
            features = tile.features
            if scales_at is not None:
                features = _scaled_features(features, scales_at(tile.rows))
            if sums is None:
                sums = np.zeros((self.pieces.count, replicates, features.shape[1]))
            flags = flags_at(tile.rows)
            for batch in tile.batches(replicates):
                sums[tile.pieces[batch]] = _product(features[batch], flags[batch])
        assert sums is not None
        return self.pieces.join(sums)


def _scaled_features(features: Array, scales: Array) -> Array:
    """Multiply features (pieces, features, length) by each of scales (pieces, length, scales)."""
    pieces, _, length = features.shape
    scaled = scales.swapaxes(1, 2)[:, :, None] * features[:, None]
    return scaled.reshape(pieces, -1, length)


def _product(features: Array, values: Array) -> Array:
    """Return (pieces, replicates, features), in the arrangement that BLAS takes most quickly.

    `features` is (pieces, features, length), and `values` is (pieces, length, replicates).
    """
    values = values.astype(float, copy=False)
    if features.shape[1] <= _FEW_FEATURES:
        by_feature = features[:, :, None] @ values[:, None]
        return by_feature[:, :, 0].swapaxes(1, 2)
    return values.swapaxes(1, 2) @ features.swapaxes(1, 2)
