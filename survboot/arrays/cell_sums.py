"""Sums of fixed features by cell, for a whole block of replicates, as matrix products."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, cross, member
from survboot.arrays.products import Features, Fetch, Pieces, Products

# Mean numbers of entries, below which summing by parts, or by segments, first saves nothing.
_SMALLEST_PART = 24
_SHORTEST_SEGMENT = 16
_SEGMENTS = 1024  # that take their multipliers at once
_STRETCH = 1 << 18

Made = TypeVar("Made")
# Gives the multipliers (pieces, replicates, count, groups) of some groups' undrawn and drawn rows.
Sides = Callable[[Array], Iterable[Array]]


class Layout(NamedTuple):
    """Where each row lies at the last resampled stage, and in the weighting."""

    group: Array
    group_rows: Array  # how many rows each group has
    unit: Array | None  # None where each row is a unit
    alike: tuple[Array, int] | None = None  # cells that the weighting treats alike, and how many


class CellSums:
    """Σ multiplier × features over the entries of each cell.

    Given a layout, it need not form each row's multiplier. A *part* holds those entries of a cell
    that the weighting treats alike, and a *segment* is a last-stage group's share of a part. Within
    a segment, a half-sample has only two multipliers.
    """

    def __init__(
        self, rows: Array, cells: Array, count: int, features: Features, layout: Layout | None
    ) -> None:
        self.by_parts = self.by_segments = False
        if layout is not None and len(rows):
            self._split(rows, cells, count, features, layout)
        if not self.by_parts:
            self._entries = Products(Partition(rows, cells, count), features)
        self.bytes_per_replicate = 16 * self._entries.pieces.count * self._entries.width

    def _split(
        self, rows: Array, cells: Array, count: int, features: Features, layout: Layout
    ) -> None:
        part, owner = cells, np.arange(count)
        if layout.alike:
            part, keys = cross(cells, count, layout.alike[0].take(rows), layout.alike[1])
            owner = keys // layout.alike[1]
            self.row_of_part = rows[member(part, len(keys))]
        if len(rows) < _SMALLEST_PART * len(owner):
            return
        self.by_parts, self._parts = True, Partition(np.arange(len(owner)), owner, count)
        groups = len(layout.group_rows)
        segment, keys = cross(part, len(owner), layout.group.take(rows), groups)
        segments = Partition(keys % groups, keys // groups, len(owner))
        self.by_segments = len(rows) >= _SHORTEST_SEGMENT * len(keys)
        if self.by_segments:
            self._entries = Products(Partition(rows, segment, len(keys)), features)
            self._pieces, totals = Pieces(segments, _SEGMENTS, _SEGMENTS), self._entries.totals()
            self._tiles = [
                (members, index, segments.rows[index], real, totals[index] * real[..., None])
                for members, index, real in self._pieces.tiles
            ]
        else:
            self._entries = Products(Partition(rows, part, len(owner)), features)
            sums = _totals(features, segment, len(keys))
            self._segments = Products(segments, lambda some: [*sums[:, some]])

    def by_rows(
        self, size: int, multiplier: Fetch, category: Fetch | None = None, count: int = 1
    ) -> Array:
        """(replicates, categories, cells or parts, K). It does not serve `by_segments`."""
        return self._entries.times(size, multiplier, category, count).swapaxes(0, 2)

    def drawn_sums(self, size: int, drawn: Fetch) -> Array:
        """Under `by_segments`: (segments, replicates, K)."""
        return self._entries.times_flags(size, drawn)

    def by_groups(self, drawn_sums: Array, count: int, sides: Sides) -> Array:
        """Under `by_segments`: (replicates, `count`, parts, K), for that many multipliers."""
        out = np.zeros((self._pieces.count, drawn_sums.shape[1], count, self._entries.width))
        for members, index, groups, real, totals in self._tiles:
            left, change = sides(groups)
            change -= left
            change *= real[:, None, None]
            of_drawn = change @ drawn_sums.take(index, axis=0).swapaxes(1, 2)
            of_all = left.reshape(len(members), -1, index.shape[1]) @ totals
            out[members] = of_drawn + of_all.reshape(of_drawn.shape)
        return self._pieces.join(out).transpose(1, 2, 0, 3)

    def by_steps(self, left: Array, drawn: Fetch, steps: Array, group: Array) -> Array:
        """(replicates, multipliers, parts, K), where a draw adds the same in every replicate.

        All rows take `left` (groups, multipliers, replicates), and drawn ones also `steps`
        (groups × multipliers), which can then go into the features.
        """
        groups, count, size = left.shape
        out = self._segments.times(count * size, partial(left.reshape(groups, -1).take, axis=0))
        out, used = out.reshape(len(out), count, size, -1), np.flatnonzero(steps.any(0))
        if len(used):
            scales = partial(np.ascontiguousarray(steps[:, used]).take, axis=0)
            added = self._entries.times_flags(size, drawn, lambda rows: scales(group.take(rows)))
            out[:, used] += added.reshape(len(out), size, len(used), -1).swapaxes(1, 2)
        return out.swapaxes(0, 2)

    def joined(self, by_part: Array) -> Array:
        """(…, parts, K) as (…, cells, K)."""
        if (self._parts.sizes == 1).all():
            return by_part
        return self._parts.sums(by_part.swapaxes(-1, -2)).swapaxes(-1, -2)


def _totals(features: Features, cell: Array, count: int) -> Array:
    """(K × cells), a stretch of entries at a time."""
    out = np.zeros((len(features(cell[:0])), count))
    for start in range(0, len(cell), _STRETCH):
        entries = np.arange(start, min(start + _STRETCH, len(cell)))
        for sums, feature in zip(out, features(entries)):
            sums += np.bincount(cell[entries], np.broadcast_to(feature, len(entries)), count)
    return out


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
