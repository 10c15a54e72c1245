"""Sums of fixed features by cell, for a whole block of replicates, as matrix products."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.bits import Bits
from survboot.arrays.partition import Partition, buckets, cross

_PIECE = 512  # entries in one matrix product
_TILE = 8192  # entries that are laid out together
# Entries × replicates in one numpy call: few enough for the processor's cache, and enough to keep
# threads from queueing for the interpreter.
_AT_ONCE = 1 << 17
_SHORTEST_SEGMENT = 12  # below this mean length, summing by group first saves nothing

Made = TypeVar("Made")

# Gives each feature at some entries. Whole features are never needed, and would be large.
Features = Callable[[Array], Sequence[Array]]


# Gives the values (…, replicates) of some rows.
Fetch = Callable[[Array], Array]
# Gives the multipliers (pieces, replicates, count, groups) of some groups' undrawn and drawn rows.
Sides = Callable[[Array], Iterable[Array]]


class Layout(NamedTuple):
    """Where each row lies at the last resampled stage."""

    group: Array
    group_rows: Array  # how many rows each group has
    unit: Array | None  # None where each row is a unit


class _Pieces:
    """Cells cut into short pieces, and pieces of similar length gathered into tiles."""

    def __init__(self, cells: Partition, tile: int) -> None:
        self.cuts = np.maximum(-(-cells.sizes // _PIECE), 1)
        self.first = np.cumsum(self.cuts) - self.cuts
        owner = np.repeat(np.arange(cells.count), self.cuts)
        offset = (np.arange(len(owner)) - self.first[owner]) * _PIECE
        sizes = np.minimum(cells.sizes[owner] - offset, _PIECE)
        self.count = len(owner)
        self.tiles = list(buckets(cells.starts[owner] + offset, sizes, tile))

    def join(self, by_piece: Array) -> Array:
        if self.count == len(self.cuts):
            return by_piece
        return np.add.reduceat(by_piece, self.first, axis=0)


class _Products:
    """Features, tiled for multiplying with values that the entries look up by row."""

    def __init__(self, cells: Partition, features: Features) -> None:
        self.pieces = _Pieces(cells, _TILE)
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

    def _parts(self, size: int) -> Iterator[tuple[Array, Array, Array]]:
        for members, rows, features in self.tiles:
            step = max(_AT_ONCE // (size * rows.shape[1]), 1)
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                yield members[part], rows[part], features[part]


class CellSums:
    """Σ multiplier × features over the entries of each cell.

    Given a layout, it uses the fact that a half-sample gives the rows of a last-stage group only
    two multipliers. It then sums the drawn rows of each segment (a group's part of a cell) once,
    and applies multipliers and categories to those few sums.
    """

    def __init__(
        self, rows: Array, cells: Array, count: int, features: Features, layout: Layout | None
    ) -> None:
        self.by_group = False
        if layout is not None and len(rows):
            groups = len(layout.group_rows)
            segment, keys = cross(cells, count, layout.group.take(rows), groups)
            self.by_group = len(rows) >= _SHORTEST_SEGMENT * len(keys)
        if layout is None or not self.by_group:
            self._entries = _Products(Partition(rows, cells, count), features)
        else:
            units = rows if layout.unit is None else layout.unit.take(rows)
            self._entries = _Products(Partition(units, segment, len(keys)), features)
            segments = Partition(keys % groups, keys // groups, count)
            self._pieces, totals = _Pieces(segments, _PIECE), self._entries.totals()
            self._tiles = [
                (members, index, segments.rows[index], real, totals[index] * real[..., None])
                for members, index, real in self._pieces.tiles
            ]
        self.bytes_per_replicate = 16 * self._entries.pieces.count * self._entries.width

    def by_rows(
        self, size: int, multiplier: Fetch, category: Fetch | None = None, count: int = 1
    ) -> Array:
        """(replicates, categories, cells, K)."""
        return self._entries.times(size, multiplier, category, count).swapaxes(0, 2)

    def drawn_sums(self, drawn: Bits) -> Array:
        """(segments, replicates, K)."""
        return self._entries.times(drawn.size, drawn.of_units)[:, 0]

    def by_groups(self, drawn_sums: Array, count: int, sides: Sides) -> Array:
        """(replicates, `count`, cells, K), for that many multipliers."""
        out = np.zeros((self._pieces.count, drawn_sums.shape[1], count, self._entries.width))
        for members, index, groups, real, totals in self._tiles:
            left, change = sides(groups)
            change -= left
            change *= real[:, None, None]
            of_drawn = change @ drawn_sums.take(index, axis=0).swapaxes(1, 2)
            of_all = left.reshape(len(members), -1, index.shape[1]) @ totals
            out[members] = of_drawn + of_all.reshape(of_drawn.shape)
        return self._pieces.join(out).transpose(1, 2, 0, 3)


class SharedSums:
    """The `CellSums` of one run, by what they sum, so that variants and statistics share them."""

    def __init__(self, layout: Layout | None) -> None:
        self.layout = layout
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def get(
        self, key: Hashable, rows: Array, cells: Array, count: int, features: Features
    ) -> CellSums:
        return self.once(key, lambda: CellSums(rows, cells, count, features, self.layout))

    def __getstate__(self) -> dict[str, object]:
        return {"layout": None, "_made": {}}  # workers use the sums, and make no more
