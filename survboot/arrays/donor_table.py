"""The draws of `donor_sampler.search_donors`, made without a search. This file serves speed alone.

That function is slow for two reasons: a running sum of floats must wait for each addition, and a
binary search jumps to random places. So a table holds the running shares as whole numbers of
*ticks*, with the cells of several replicates end to end. A cell's ticks are in proportion to its
number of donors. All ticks are cut into equal *slots*, and a *guide* gives a donor at the start of
each, from where few steps are left (Chen and Asau 1974).

Ticks and floats round differently. So a draw counts only if the same donor holds all ticks within a
*margin* around it, which is wider than the rounding errors of both. The table names the other
draws, about one in a million, as doubtful, and leaves them to `search_donors`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_TICK_BITS = 62  # All ticks of a table must fit a signed integer.
_MOST_BITS_PER_DONOR = 52  # A uniform number has no more.
_ROUNDING = 2.0**-53  # The largest relative error of one operation on floats.
_FEW_OPERATIONS = 8  # More than make one share, or one draw's tick.


class _GuideKind(NamedTuple):
    """How wide a guide's slots are, and how a draw goes on from the first donor of its slot."""

    donor_bits: int  # A slot is as wide as 2 to this power donors of mean weight.
    strides: tuple[int, ...]  # Every draw tries these, in turn.
    more_strides: tuple[int, ...]  # Those that are left try these, before a binary search.


_FINE_GUIDE = _GuideKind(0, (1,), (8, 4, 2, 1))
_COARSE_GUIDE = _GuideKind(4, (32, 16, 8, 4, 2, 1), ())
_LONGEST_WAY = 64  # More than all the strides of either kind.
# With more donors than this for each recipient, a fine guide costs more than it saves.
_MOST_DONORS_FOR_FINE_GUIDE = 6


class TableLayout:
    """Where the cells and the draws lie in any table of up to `replicates` replicates.

    `cell` gives each recipient's cell among the `donors`, and no cell may be empty. A recipient
    with the uniform number u needs the ticks from `lowest` + ⌊u × 2^`tick_bits`⌋ × `cell_size`, and
    `margin` further on.
    """

    def __init__(self, donors: Partition, cell: Array, replicates: int) -> None:
        self.donors = donors
        spare_bits = _TICK_BITS - (replicates * len(donors)).bit_length()
        self.tick_bits = min(spare_bits, _MOST_BITS_PER_DONOR)
        ticks_per_donor = 2.0**self.tick_bits
        self.cell_ticks = donors.sizes * ticks_per_donor
        has_many_draws = len(donors) <= _MOST_DONORS_FOR_FINE_GUIDE * len(cell)
        self.guide_kind = _FINE_GUIDE if has_many_draws else _COARSE_GUIDE
        self.slot_bits = self.tick_bits + self.guide_kind.donor_bits

        # The bits that are cut off a uniform number are worth less than a tick for each donor.
        errors = self._error_of_floats() + self._error_of_ticks(replicates) + donors.sizes
        error = math.ceil(errors.max())
        self.margin = 2 * error
        self.lowest = ((donors.starts.astype(np.int64) << self.tick_bits) - error).take(cell)
        self.cell_size = donors.sizes.take(cell)

    def _error_of_floats(self) -> Array:
        """Return for each cell how many ticks the sums of `search_donors` can be off at most."""
        # Each donor of cell c is added to a running sum of up to c + 1, and to its cell's total.
        largest_sums = np.arange(self.donors.count) + 1.0
        roundings = self.donors.sizes * (largest_sums + 1) + _FEW_OPERATIONS * largest_sums
        return np.cumsum(roundings) * _ROUNDING * self.cell_ticks

    def _error_of_ticks(self, replicates: int) -> float:
        """Return how many ticks a table's own sums can be off at most."""
        cut_off = len(self.donors)  # Each donor's share loses less than one tick.
        of_shares = ((self.donors.sizes + _FEW_OPERATIONS) * self.cell_ticks).sum() * _ROUNDING
        return replicates * (cut_off + float(of_shares))


class DonorTable:
    """The donors' running shares in some replicates.

    `weights` (replicates × donors) must not be negative, and `totals` (replicates × cells) holds
    their sums. If some total is of no use, as NaN is, all draws are doubtful.
    """

    def __init__(self, layout: TableLayout, weights: Array, totals: Array) -> None:
        self._layout = layout
        self._replicates = len(weights)
        with np.errstate(all="ignore"):
            ticks_per_weight = layout.cell_ticks / totals
        self._is_usable = bool((np.isfinite(ticks_per_weight) & (ticks_per_weight > 0)).all())
        if not self._is_usable:
            return
        ticks = np.repeat(ticks_per_weight, layout.donors.sizes, axis=1)
        ticks *= weights
        # The last sum is repeated, so that no stride leads out of the array.
        self._running = np.empty(ticks.size + _LONGEST_WAY, np.int64)
        running = self._running[: ticks.size]
        running[:] = ticks.ravel()
        running.cumsum(out=running)
        self._running[ticks.size :] = running[-1]

        # A slot may skip each whole group of donors whose running sums lie in earlier slots.
        group = 1 << layout.guide_kind.donor_bits
        slots = ticks.view(np.int64).ravel()[: ticks.size // group]  # Its memory is in the cache.
        np.right_shift(running[group - 1 :: group], layout.slot_bits, out=slots)
        slots += 1
        self._guide = np.bincount(slots, minlength=1)
        self._guide.cumsum(out=self._guide)
        if group > 1:
            self._guide *= group

    def draw(self, recipients: slice, leading_bits: Array) -> tuple[Array, Array]:
        """Return a donor's entry for each uniform number u (…, replicates, `recipients`).

        `leading_bits` holds ⌊u × 2^`tick_bits`⌋, and is overwritten. A table of one replicate
        serves any number. The second array holds the flat places of the doubtful draws.
        """
        if not self._is_usable:
            return np.zeros(leading_bits.shape, np.intp), np.arange(leading_bits.size)
        layout = self._layout

        # The steps work in place, because this runs for every draw of every replicate.
        low = leading_bits
        low *= layout.cell_size[recipients]
        low += layout.lowest[recipients]
        if self._replicates > 1:
            first_entries = np.arange(self._replicates)[:, None] * len(layout.donors)
            low += first_entries << layout.tick_bits

        donors, doubtful = self._donors_of_ticks(low.ravel())
        donors = donors.reshape(low.shape)
        if self._replicates > 1:
            donors -= first_entries
        return donors, doubtful

    def _donors_of_ticks(self, low: Array) -> tuple[Array, Array]:
        """Return the first donors whose sums reach `low`, and which of them end in the margin."""
        # No index wraps round. That mode is only numpy's quickest.
        running = self._running
        layout = self._layout
        slots = low >> layout.slot_bits
        donors = self._guide.take(slots, mode="clip")
        _stride_towards(low, running, donors, layout.guide_kind.strides, slots)
        room = running.take(donors, mode="wrap", out=slots)
        room -= low
        (unfinished,) = (room < layout.margin).nonzero()
        if not len(unfinished):
            return donors, unfinished

        low = low.take(unfinished)
        later = donors.take(unfinished)
        _stride_towards(low, running, later, layout.guide_kind.more_strides, room[: len(low)])
        (left,) = (running.take(later) - low < layout.margin).nonzero()
        if len(left):
            low = low.take(left)
            later[left] = found = running.searchsorted(low)
            left = left[running.take(found, mode="clip") - low < layout.margin]
        donors[unfinished] = later
        return donors, unfinished[left]


def _stride_towards(
    targets: Array, running: Array, donors: Array, strides: Sequence[int], scratch: Array
) -> None:
    """Move the `donors` on in place, by each stride that passes no sum that reaches the target.

    `scratch` is as long as the `donors`, and is overwritten.
    """
    for stride in strides:
        falls_short = running[stride - 1 :].take(donors, mode="wrap", out=scratch) < targets
        donors += falls_short if stride == 1 else falls_short * np.uint8(stride)
