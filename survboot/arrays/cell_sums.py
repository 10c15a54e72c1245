"""Sums of fixed features by cell, for a whole block of replicates, as matrix products.

This file serves the quick routes alone. For each replicate, cell and feature it gives

    Σ multiplier × feature, over the entries of the cell

A *feature* is the same in every replicate, such as the design weight times y. The *multiplier*
changes with the replicate, such as the replicate factor. A *cell* is, say, a domain.

Under the rescaled bootstrap, each row's multiplier need not be formed, because cells can be split:

- A *part* holds those entries of a cell that the weighting treats alike. The weighting's adjustment
  can multiply a part's sum.
- A *segment* holds those entries of a part that lie in one last-stage group. It has only two
  multipliers in a replicate: one for the drawn units, and one for those left out.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Bucket, Partition, first_positions, renumber_pairs
from survboot.arrays.products import Features, Fetch, Pieces, Products

# Mean numbers of entries, below which summing by parts, or by segments, first saves nothing.
_SMALLEST_PART = 24
_SHORTEST_SEGMENT = 16
_SEGMENTS_AT_ONCE = 1024
_ENTRIES_AT_ONCE = 1 << 18
_BYTES_PER_SUM = 16

_Result = TypeVar("_Result")
# From groups (pieces × length), it gives the multipliers of their left-out rows, and then those of
# their drawn rows. Each is (pieces, replicates, multipliers, length).
_SideMultipliers = Callable[[Array], Iterable[Array]]


class Layout(NamedTuple):
    """Where each row lies at the last resampled stage, and in the weighting."""

    group: Array  # each row's last-stage group
    group_rows: Array  # how many rows each group has
    unit: Array | None  # each row's last-stage unit; None where each row is a unit
    alike: tuple[Array, int] | None = None  # each row's cell in the weighting, and the cell count


class _SegmentTile(NamedTuple):
    """Some pieces of parts, each a run of segments, padded to one length."""

    pieces: Array  # their numbers
    segments: Array  # (pieces × length)
    groups: Array  # (pieces × length): each segment's last-stage group
    is_real: Array  # (pieces × length): false on the padding
    totals: Array  # (pieces, length, features): each segment's sums over all its entries


class CellSums:
    """Features laid out for summing by cell. Pass it to `Block.sums` or `Block.totals`.

    Each entry has a row in `rows`, and one of `count` cells in `cells`. With a `layout`, the cells
    are split into parts if those are large enough to save time.
    """

    def __init__(
        self, rows: Array, cells: Array, count: int, features: Features, layout: Layout | None
    ) -> None:
        self.has_parts = False
        self.has_long_segments = False
        if layout is not None and len(rows):
            self._split_into_parts(rows, cells, count, features, layout)
        if not self.has_parts:
            self._entries = Products(Partition(rows, cells, count), features)
        sums_per_replicate = self._entries.pieces.count * self._entries.feature_count
        self.bytes_per_replicate = _BYTES_PER_SUM * sums_per_replicate

    def _split_into_parts(
        self, rows: Array, cells: Array, count: int, features: Features, layout: Layout
    ) -> None:
        """Lay the entries out by part or by segment, unless the parts are too small."""
        part_of_entry = cells
        cell_of_part = np.arange(count)
        if layout.alike:
            weighting_cell, weighting_cells = layout.alike
            part_of_entry, keys = renumber_pairs(
                cells, count, weighting_cell.take(rows), weighting_cells
            )
            cell_of_part = keys // weighting_cells
            self.row_of_part = rows[first_positions(part_of_entry, len(keys))]
        part_count = len(cell_of_part)
        if len(rows) < _SMALLEST_PART * part_count:
            return
        self.has_parts = True
        self._parts = Partition(np.arange(part_count), cell_of_part, count)

        group_count = len(layout.group_rows)
        segment_of_entry, keys = renumber_pairs(
            part_of_entry, part_count, layout.group.take(rows), group_count
        )
        # Here each segment is an entry, whose "row" is its group and whose "cell" is its part.
        segments = Partition(keys % group_count, keys // group_count, part_count)

        self.has_long_segments = len(rows) >= _SHORTEST_SEGMENT * len(segments)
        if self.has_long_segments:
            self._entries = Products(Partition(rows, segment_of_entry, len(segments)), features)
            self._first_segment_of_part = segments.starts
            self._segment_pieces = Pieces(segments, _SEGMENTS_AT_ONCE, _SEGMENTS_AT_ONCE)
            self._tiles = _tile_segments(
                segments, self._segment_pieces.tiles, self._entries.totals()
            )
        else:
            self._entries = Products(Partition(rows, part_of_entry, part_count), features)
            totals = _feature_totals(features, segment_of_entry, len(segments))
            self._segment_totals = Products(segments, lambda chosen: list(totals[:, chosen]))

    def by_rows(
        self,
        replicates: int,
        multipliers_at: Fetch,
        categories_at: Fetch | None = None,
        category_count: int = 1,
    ) -> Array:
        """Return the sums (replicates, categories, cells, features) from each row's multiplier.

        If the cells have parts, the sums are by part.
        """
        sums = self._entries.times(replicates, multipliers_at, categories_at, category_count)
        if self.has_long_segments:
            sums = np.add.reduceat(sums, self._first_segment_of_part, axis=0)
        return sums.swapaxes(0, 2)

    def drawn_sums(self, replicates: int, drawn_at: Fetch) -> Array:
        """Return the sums over each long segment's drawn rows: (segments, replicates, features)."""
        return self._entries.times_flags(replicates, drawn_at)

    def weighted_sums(self, replicates: int, values_at: Fetch, drawn_at: Fetch) -> Array:
        """Return Σ value × feature over each long segment's rows, and then over its drawn rows.

        The result is (2, segments, replicates, features).
        """
        return self._entries.times_and_flagged(replicates, values_at, drawn_at)

    def by_segments(
        self,
        drawn_sums: Array,
        multiplier_count: int,
        multipliers_of: _SideMultipliers,
        totals: Array | None = None,
    ) -> Array:
        """Return the sums (replicates, multipliers, parts, features) from those of long segments.

        A segment adds its total times the left-out multiplier, and its drawn rows' sum times the
        step from that multiplier to the drawn one. Give the `totals`, in the shape of `drawn_sums`,
        if they differ between replicates.
        """
        _, replicates, feature_count = drawn_sums.shape
        sums = np.zeros((self._segment_pieces.count, replicates, multiplier_count, feature_count))
        for tile in self._tiles:
            pieces, length = tile.segments.shape
            left_out, drawn = multipliers_of(tile.groups)
            steps = np.subtract(drawn, left_out, out=drawn)
            steps *= tile.is_real[:, None, None]
            from_drawn_rows = steps @ drawn_sums.take(tile.segments, axis=0).swapaxes(1, 2)
            if totals is None:
                from_all_rows = left_out.reshape(pieces, -1, length) @ tile.totals
            else:
                left_out *= tile.is_real[:, None, None]
                from_all_rows = left_out @ totals.take(tile.segments, axis=0).swapaxes(1, 2)
            sums[tile.pieces] = from_drawn_rows + from_all_rows.reshape(from_drawn_rows.shape)
        return self._segment_pieces.join(sums).transpose(1, 2, 0, 3)

    def by_steps(
        self, left_out: Array, drawn_at: Fetch, steps: Array, group_of_row: Array
    ) -> Array:
        """Return the sums (replicates, multipliers, parts, features), where segments are short.

        All rows take the multipliers `left_out` (groups, multipliers, replicates). Drawn rows also
        take `steps` (groups × multipliers). Those are the same in every replicate, so they can go
        into the features, and the product then needs only the drawn bits.
        """
        groups, multiplier_count, replicates = left_out.shape
        left_out_at = partial(left_out.reshape(groups, -1).take, axis=0)
        sums = self._segment_totals.times(multiplier_count * replicates, left_out_at)
        parts = len(sums)
        sums = sums.reshape(parts, multiplier_count, replicates, -1)

        with_step = np.flatnonzero(steps.any(axis=0))
        if len(with_step):
            steps = np.ascontiguousarray(steps[:, with_step])

            def steps_at(rows: Array) -> Array:
                return steps.take(group_of_row.take(rows), axis=0)

            added = self._entries.times_flags(replicates, drawn_at, steps_at)
            added = added.reshape(parts, replicates, len(with_step), -1)
            sums[:, with_step] += added.swapaxes(1, 2)
        return sums.swapaxes(0, 2)

    def join_parts(self, by_part: Array) -> Array:
        """Add up each cell's parts: (…, parts, features) gives (…, cells, features)."""
        if (self._parts.sizes == 1).all():
            return by_part
        return self._parts.sums(by_part.swapaxes(-1, -2)).swapaxes(-1, -2)


def _tile_segments(segments: Partition, buckets: list[Bucket], totals: Array) -> list[_SegmentTile]:
    """Return a tile for each bucket of segments. `totals` is (segments × features)."""
    return [
        _SegmentTile(
            pieces=bucket.members,
            segments=bucket.entries,
            groups=segments.rows[bucket.entries],
            is_real=bucket.real,
            totals=totals[bucket.entries] * bucket.real[..., None],
        )
        for bucket in buckets
    ]


def _feature_totals(features: Features, cell_of_entry: Array, count: int) -> Array:
    """Return each feature's sum in each of `count` cells, as (features × cells)."""
    entry_count = len(cell_of_entry)
    feature_count = len(features(np.zeros(0, np.intp)))
    totals = np.zeros((feature_count, count))
    for start in range(0, entry_count, _ENTRIES_AT_ONCE):
        entries = np.arange(start, min(start + _ENTRIES_AT_ONCE, entry_count))
        for total, feature in zip(totals, features(entries)):
            values = np.broadcast_to(feature, len(entries))
            total += np.bincount(cell_of_entry[entries], weights=values, minlength=count)
    return totals


class SharedSums:
    """The `CellSums` of one run, by what they sum, so that variants and statistics share them."""

    def __init__(self, layout: Layout | None) -> None:
        self.layout = layout
        self._remembered: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], _Result]) -> _Result:
        """Return `make()`, which is computed only at the first call with this `key`."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def get(
        self, key: Hashable, rows: Array, cells: Array, count: int, features: Features
    ) -> CellSums:
        """Return the `CellSums` of this `key`. The first call makes it from the other arguments."""
        return self.once(key, lambda: CellSums(rows, cells, count, features, self.layout))

    def __getstate__(self) -> dict[str, object]:
        return {"layout": None, "_remembered": {}}  # workers use the sums, and make no more
