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

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_TICK_BITS = 62  # All ticks of a table must fit a signed integer.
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
    with the uniform number u needs the ticks from `lowest` + u × `width`, and `margins` further on.
    """

    def __init__(self, donors: Partition, cell: Array, replicates: int) -> None:
        self.donors = donors
        self.tick_bits = _TICK_BITS - (replicates * len(donors)).bit_length()
        ticks_per_donor = 2.0**self.tick_bits
        self.cell_ticks = donors.sizes * ticks_per_donor
        has_many_draws = len(donors) <= _MOST_DONORS_FOR_FINE_GUIDE * len(cell)
        self.guide_kind = _FINE_GUIDE if has_many_draws else _COARSE_GUIDE
        self.slot_bits = self.tick_bits + self.guide_kind.donor_bits

        margin = self._error_of_floats() + self._error_of_ticks(replicates)
        self.lowest = (donors.starts * ticks_per_donor - margin).take(cell)
        self.width = self.cell_ticks.take(cell)
        self.margins = np.ceil(2 * margin).astype(np.int64).take(cell)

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
        ticks = ticks_per_weight.take(layout.donors.cells, axis=1, mode="wrap")
        ticks *= weights
        # The last sum is repeated, so that no stride leads out of the array.
        self._running = np.empty(ticks.size + _LONGEST_WAY, np.int64)
        running = np.cumsum(ticks.astype(np.int64).ravel(), out=self._running[: ticks.size])
        self._running[ticks.size :] = running[-1]

        # A slot may skip each whole group of donors whose running sums lie in earlier slots.
        group = 1 << layout.guide_kind.donor_bits
        next_slots = running[group - 1 :: group] >> layout.slot_bits
        next_slots += 1
        self._guide = np.cumsum(np.bincount(next_slots, minlength=1))
        if group > 1:
            self._guide *= group

    def draw(self, recipients: slice, uniforms: Array) -> tuple[Array, Array]:
        """Return a donor's entry for each of the `uniforms` (…, replicates, `recipients`).

        A table of one replicate serves any number. The second array holds the places of the
        doubtful draws in the flattened `uniforms`.
        """
        if not self._is_usable:
            return np.zeros(uniforms.shape, np.intp), np.arange(uniforms.size)
        layout = self._layout
        first_entries = np.arange(self._replicates)[:, None] * len(layout.donors)

        # The steps work in place, because this runs for every draw of every replicate.
        position = uniforms * layout.width[recipients]
        position += layout.lowest[recipients]
        low = position.astype(np.int64)
        if self._replicates > 1:
            low += first_entries << layout.tick_bits
        high = np.add(low, layout.margins[recipients], out=position.view(np.int64))

        donors, doubtful = self._donors_of_ticks(low.ravel(), high.ravel())
        donors = donors.reshape(uniforms.shape)
        if self._replicates > 1:
            donors -= first_entries
        return donors, doubtful

    def _donors_of_ticks(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the first donors whose sums reach `low`, and which of them do not reach `high`."""
        # No index wraps round. That mode is only numpy's quickest.
        running = self._running
        kind = self._layout.guide_kind
        donors = self._guide.take(low >> self._layout.slot_bits, mode="clip")
        _stride_towards(low, running, donors, kind.strides)
        unfinished = np.flatnonzero(running.take(donors, mode="wrap") < high)
        if not len(unfinished):
            return donors, unfinished

        low = low.take(unfinished)
        later = donors.take(unfinished)
        _stride_towards(low, running, later, kind.more_strides)
        still_short = np.flatnonzero(running.take(later) < low)
        later[still_short] = running.searchsorted(low.take(still_short))
        donors[unfinished] = later
        return donors, unfinished[running.take(later, mode="clip") < high.take(unfinished)]


def _stride_towards(targets: Array, running: Array, donors: Array, strides: Sequence[int]) -> None:
    """Move the `donors` on in place, by each stride that passes no sum that reaches the target."""
    for stride in strides:
        falls_short = running[stride - 1 :].take(donors, mode="wrap") < targets
        donors += falls_short if stride == 1 else falls_short * np.uint8(stride)
