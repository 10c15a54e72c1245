"""Fixed features of entries, laid out for matrix products with a block of replicates."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, buckets

PIECE = 512  # entries in one matrix product
_TILE = 16384  # entries that are laid out together
# Entries × replicates in one numpy call: few enough for the processor's cache, and enough to keep
# threads from queueing for the interpreter.
_AT_ONCE = 1 << 17

# Gives each feature at some entries. Whole features are never needed, and would be large.
Features = Callable[[Array], Sequence[Array]]
# Gives the values (…, replicates) of some rows.
Fetch = Callable[[Array], Array]


class Pieces:
    """Cells cut into short pieces, and pieces of similar length gathered into tiles."""

    def __init__(self, cells: Partition, tile: int) -> None:
        self.cuts = np.maximum(-(-cells.sizes // PIECE), 1)
        self.first = np.cumsum(self.cuts) - self.cuts
        owner = np.repeat(np.arange(cells.count), self.cuts)
        offset = (np.arange(len(owner)) - self.first[owner]) * PIECE
        sizes = np.minimum(cells.sizes[owner] - offset, PIECE)
        self.count = len(owner)
        self.tiles = list(buckets(cells.starts[owner] + offset, sizes, tile))

    def join(self, by_piece: Array) -> Array:
        if self.count == len(self.cuts):
            return by_piece
        return np.add.reduceat(by_piece, self.first, axis=0)


class Products:
    """Features, tiled for multiplying with values that the entries look up by row."""

    def __init__(self, cells: Partition, features: Features) -> None:
        self.pieces = Pieces(cells, _TILE)
        self.width = len(features(np.zeros(0, np.intp)))
        self.tiles = []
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
        for members, rows, features in self._parts(size):
            picked = values(rows)
            if category is None:
                out[members, 0] = (features @ picked.astype(float, copy=False)).swapaxes(1, 2)
                continue
            labels, inside = category(rows), np.empty((*rows.shape, size))
            for label in range(count):
                inside[...] = (labels == label).view(np.uint8)
                inside *= picked
                out[members, label] = (features @ inside).swapaxes(1, 2)
        return self.pieces.join(out)

    def times_scaled(self, size: int, values: Fetch, scales: Fetch, count: int) -> Array:
        """As `times`, where the features also take each of `count` scales of their rows."""
        out = np.zeros((self.pieces.count, count * self.width, size))
        for members, rows, features in self._parts(size):
            scaled = scales(rows).swapaxes(1, 2)[:, :, None] * features[:, None]
            out[members] = scaled.reshape(len(rows), -1, rows.shape[1]) @ values(rows).astype(float)
        return self.pieces.join(out).reshape(-1, count, self.width, size).swapaxes(2, 3)

    def _parts(self, size: int) -> Iterator[tuple[Array, Array, Array]]:
        for members, rows, features in self.tiles:
            step = max(_AT_ONCE // (size * rows.shape[1]), 1)
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                yield members[part], rows[part], features[part]
