"""The donors that are eligible for each recipient: those whose key lies within its bounds.

A donor's *key* is one number, such as its value. The donors of each cell are sorted by it, so a
recipient's eligible donors are one *stretch* of that order, which two binary searches find. A third
draws among them. No draw is ever rejected, and no array of recipients × donors is made.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.donor_sampler import draw_by_ticks, running_ticks
from survboot.arrays.partition import Partition, ranges

NO_POOL = -1


class DonorPools(NamedTuple):
    """Sets of donors that many recipients share. A few of them make up each recipient's stretch."""

    members: Partition  # A cell for each pool. Its `rows` are entries of the donors.
    of_recipients: Array  # (most pools of a recipient × recipients), filled up with `NO_POOL`


class EligibleDonors:
    """Each recipient's eligible donors, in one completed sample.

    `keys` runs over the entries of `donors`. `cell`, `lower` and `upper` run over the recipients,
    and a key on a bound is within it. Recipient i has the donors `order[start[i]:stop[i]]`.

    A recipient that has no donor within its bounds gets all those of its cell.
    """

    def __init__(
        self, donors: Partition, keys: Array, cell: Array, lower: Array, upper: Array
    ) -> None:
        self.donors = donors
        self.cell = cell
        self.order = np.lexsort((keys, donors.cells))
        sorted_keys = within_cells(donors.cells, keys[self.order])
        start = np.searchsorted(sorted_keys, within_cells(cell, lower), "left")
        stop = np.searchsorted(sorted_keys, within_cells(cell, upper), "right")

        has_some = start < stop
        self.start = np.where(has_some, start, donors.starts[cell])
        self.stop = np.where(has_some, stop, (donors.starts + donors.sizes)[cell])

    def weights_for(self, weights: Array, spare_weights: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some recipients, and the donors' weights by which they draw.

        Those are `weights`, unless none of a recipient's donors has one above 0. It then draws by
        `spare_weights`, which must all be above 0.
        """
        with_weight_so_far = np.append(0, np.cumsum(weights[self.order] > 0))
        has_weight = with_weight_so_far[self.stop] > with_weight_so_far[self.start]
        if has_weight.any():
            yield np.flatnonzero(has_weight), np.maximum(weights, 0)
        if not has_weight.all():
            yield np.flatnonzero(~has_weight), spare_weights

    def draw(self, weights: Array, spare_weights: Array, uniforms: Array) -> Array:
        """Draw for each recipient one of its donors, in proportion to `weights_for` it."""
        drawn = np.empty(len(uniforms), np.intp)
        for recipients, their_weights in self.weights_for(weights, spare_weights):
            running = running_ticks(self.donors, their_weights[self.order])
            start = self.start[recipients]
            stop = self.stop[recipients]
            drawn[recipients] = draw_by_ticks(running, start, stop, uniforms[recipients])
        return self.order[drawn]

    @cached
    def pools(self) -> DonorPools:
        """Return the pools in which to search for the recipients' nearest eligible donors.

        The ends of all the stretches cut a cell's donors into *segments*. A pool is 1, 2, 4, …
        consecutive segments, and begins at a multiple of that number, as in a segment tree. So
        with s segments a stretch is at most 2 log₂ s pools, and a donor is in at most 1 + log₂ s.
        """
        start_of_cell = self.donors.starts[self.cell]
        cuts = np.unique(np.concatenate([start_of_cell, self.start, self.stop]))
        # Segments are counted within the cell, so that no cell's pools depend on another cell.
        origin = np.searchsorted(cuts, start_of_cell)
        left = np.searchsorted(cuts, self.start) - origin
        right = np.searchsorted(cuts, self.stop) - origin
        pieces = _aligned_pieces(left, right)

        first_cut = origin[pieces.recipient] + pieces.first
        names = first_cut * len(cuts) + first_cut + pieces.length
        names, pool_of_piece = np.unique(names, return_inverse=True)
        starts = cuts[names // len(cuts)]
        sizes = cuts[names % len(cuts)] - starts
        pool_of_member = np.repeat(np.arange(len(names)), sizes)
        members = Partition(self.order[ranges(starts, sizes)], pool_of_member, len(names))

        of_recipients = np.full((pieces.number.max() + 1, len(left)), NO_POOL, np.int32)
        of_recipients[pieces.number, pieces.recipient] = pool_of_piece
        return DonorPools(members, of_recipients)


class _StretchPieces(NamedTuple):
    """The pieces into which the recipients' stretches are split. All arrays run over the pieces."""

    recipient: Array
    number: Array  # among the recipient's pieces, from 0
    first: Array  # the first of its segments
    length: Array  # how many segments it has


def _aligned_pieces(left: Array, right: Array) -> _StretchPieces:
    """Split each run of segments, from `left` up to `right`, into the pieces of a segment tree.

    The run from 3 up to 13 gives the segment 3, then 12, then 4 to 7, and then 8 to 11.
    """
    left = left.copy()
    right = right.copy()
    pieces_so_far = np.zeros(len(left), np.intp)
    found = []
    length = 1
    while (left < right).any():
        # An end that is no multiple of twice the length gives off a piece, and then is one.
        at_left = np.flatnonzero((left < right) & (left % (2 * length) != 0))
        left[at_left] += length
        at_right = np.flatnonzero((left < right) & (right % (2 * length) != 0))
        right[at_right] -= length
        for recipients, first in ((at_left, left[at_left] - length), (at_right, right[at_right])):
            lengths = np.full(len(recipients), length)
            found.append(_StretchPieces(recipients, pieces_so_far[recipients], first, lengths))
            pieces_so_far[recipients] += 1
        length *= 2
    return _StretchPieces(*(np.concatenate(parts) for parts in zip(*found)))


def within_cells(cells: Array, values: Array) -> Array:
    """Pair cells with values, so that one binary search can look for each value in its own cell.

    The pairs are complex numbers, which numpy orders by their real part and then by the other.
    """
    pairs = np.empty(values.shape, complex)
    pairs.real = cells
    pairs.imag = values
    return pairs


def keep_nearest(
    distances: Array, candidates: Array, further_distances: Array, further_candidates: Array
) -> tuple[Array, Array]:
    """Merge two lists (…, candidates) for each recipient, and keep as many as the first had.

    Return their distances and the candidates, nearest first.
    """
    kept = distances.shape[-1]
    distances = np.concatenate([distances, further_distances], axis=-1)
    candidates = np.concatenate([candidates, further_candidates], axis=-1)
    nearest = np.argsort(distances, axis=-1, kind="stable")[..., :kept]
    return np.take_along_axis(distances, nearest, -1), np.take_along_axis(candidates, nearest, -1)
