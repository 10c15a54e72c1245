"""Fixed features of entries, laid out for matrix products with a block of replicates."""

from collections.abc import Callable, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, buckets

# Entries in one matrix product. A call then has over 500 results, and so frees the interpreter.
_PIECE = 256
_TILE = 16384  # entries that are laid out together
# Entries × replicates in one numpy call: few enough for the processor's cache, and enough to keep
# threads from queueing for the interpreter.
_AT_ONCE = 1 << 17
_FEW_FEATURES = 3  # up to which each is best multiplied on its own

# Gives each feature at some entries. Whole features are never needed, and would be large.
Features = Callable[[Array], Sequence[Array]]
# Gives the values (…, replicates) of some rows.
Fetch = Callable[[Array], Array]


class Pieces:
    """Cells cut into short pieces, and pieces of similar length gathered into tiles."""

    def __init__(self, cells: Partition, piece: int, tile: int) -> None:
        self.cuts = np.maximum(-(-cells.sizes // piece), 1)
        self.first = np.cumsum(self.cuts) - self.cuts
        owner = np.repeat(np.arange(cells.count), self.cuts)
        offset = (np.arange(len(owner)) - self.first[owner]) * piece
        sizes = np.minimum(cells.sizes[owner] - offset, piece)
        self.count = len(owner)
        self.tiles = list(buckets(cells.starts[owner] + offset, sizes, tile))

    def join(self, by_piece: Array) -> Array:
        if self.count == len(self.cuts):
            return by_piece
        return np.add.reduceat(by_piece, self.first, axis=0)


class Products:
    """Features, tiled for multiplying with values that the entries look up by row."""

    def __init__(self, cells: Partition, features: Features) -> None:
        self.pieces = Pieces(cells, _PIECE, _TILE)
        self.width = len(features(np.zeros(0, np.intp)))
        self.tiles: list[tuple[Array, Array, Array]] = []
        for members, index, real in self.pieces.tiles:
            source = index if cells.order is None else cells.order.take(index)
            tile = np.empty((len(index), self.width, index.shape[1]))
            inside = real.astype(float)
            for k, feature in enumerate(features(source)):
                np.multiply(feature, inside, out=tile[:, k])
            self.tiles.append((members, cells.rows.take(index).astype(np.int32), tile))
        self.pieces.tiles = []

    def totals(self) -> Array:
        """(cells × K)."""
        out = np.zeros((self.pieces.count, self.width))
        for members, _, features in self.tiles:
            out[members] = features @ np.ones(features.shape[2])
        return self.pieces.join(out)

    def times(
        self, size: int, values: Fetch, category: Fetch | None = None, count: int = 1
    ) -> Array:
        """(cells, categories, replicates, K), for `size` replicates."""
        out = np.zeros((self.pieces.count, count, size, self.width))
        parts = ([x[part] for x in tile] for tile in self.tiles for part in _parts(tile[1], size))
        for members, rows, features in parts:
            picked = values(rows)
            if category is None:
                out[members, 0] = _product(features, picked)
                continue
            labels, inside = category(rows), np.empty((*rows.shape, size))
            for label in range(count):
                inside[...] = (labels == label).view(np.uint8)
                inside *= picked
                out[members, label] = _product(features, inside)
        return self.pieces.join(out)

    def times_flags(self, size: int, flags: Fetch, scales: Fetch | None = None) -> Array:
        """(cells, replicates, scales × K). The features take each of their rows' scales in turn."""
        out = None
        for members, rows, features in self.tiles:
            if scales:
                scaled = scales(rows).swapaxes(1, 2)[:, :, None] * features[:, None]
                features = scaled.reshape(len(rows), -1, rows.shape[1])
            if out is None:
                out = np.zeros((self.pieces.count, size, features.shape[1]))
            drawn = flags(rows)
            for part in _parts(rows, size):
                out[members[part]] = _product(features[part], drawn[part])
        assert out is not None
        return self.pieces.join(out)


def _product(features: Array, values: Array) -> Array:
    """(pieces, replicates, K), in the arrangement that BLAS takes most quickly."""
    values = values.astype(float, copy=False)
    if features.shape[1] <= _FEW_FEATURES:
        return (features[:, :, None] @ values[:, None])[:, :, 0].swapaxes(1, 2)
    return values.swapaxes(1, 2) @ features.swapaxes(1, 2)


def _parts(rows: Array, size: int) -> list[slice]:
    step = -(-_AT_ONCE // (size * rows.shape[1]))
    return [slice(start, start + step) for start in range(0, len(rows), step)]
