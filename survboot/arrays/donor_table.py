"""The draws of `donor_sampler.search_donors`, made without a search. This file serves speed alone.

That function is slow for two reasons: a running sum of floats must wait for each addition, and a
binary search jumps to random places. So a table holds the running shares as whole numbers of
*ticks*, with the cells of several replicates end to end. A cell is cut into equal *slots*, one for
each of its donors. A *guide* gives the first donor in each slot, from where few steps are left
(Chen and Asau 1974).

Ticks and floats round differently. So a draw counts only if the same donor holds all ticks within a
*margin* around it, which is wider than the rounding errors of both. The table names the other
draws, about one in a million, as doubtful, and leaves them to `search_donors`.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_TICK_BITS = 62  # All ticks of a table must fit a signed integer.
_ROUNDING = 2.0**-53  # The largest relative error of one operation on floats.
_FEW_OPERATIONS = 8  # More than make one share, or one draw's tick.
_STEPS_BEFORE_SEARCH = 3
# With more donors than this for each recipient, a guide costs more than the searches that it saves.
_MOST_DONORS_FOR_GUIDE = 64


class TableLayout:
    """Where the cells and the draws lie in any table of up to `replicates` replicates.

    `cell` gives each recipient's cell among the `donors`, and no cell may be empty. A recipient
    with the uniform number u needs the ticks from `lowest` + u × `width`, and `margins` further on.
    """

    def __init__(self, donors: Partition, cell: Array, replicates: int) -> None:
        self.donors = donors
        self.slot_bits = _TICK_BITS - (replicates * len(donors)).bit_length()
        ticks_in_slot = 2.0**self.slot_bits
        self.cell_ticks = donors.sizes * ticks_in_slot
        self.has_guide = len(donors) <= _MOST_DONORS_FOR_GUIDE * len(cell)

        margin = self._error_of_floats() + self._error_of_ticks(replicates)
        self.lowest = (donors.starts * ticks_in_slot - margin).take(cell)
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
        self._running = np.cumsum(ticks.astype(np.int64).ravel())
        if layout.has_guide:
            # A slot's first donor is the number of donors whose running sums lie in earlier slots.
            next_slots = self._running >> layout.slot_bits
            next_slots += 1
            self._guide = np.cumsum(np.bincount(next_slots))

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Return a donor's entry for each of the `uniforms` (replicates × recipients).

        A table of one replicate serves any number. The second array holds the places of the
        doubtful draws in the flattened `uniforms`.
        """
        if not self._is_usable:
            return np.zeros(uniforms.shape, np.intp), np.arange(uniforms.size)
        layout = self._layout
        first_entries = np.arange(self._replicates)[:, None] * len(layout.donors)

        # The steps work in place, because this runs for every draw of every replicate.
        position = uniforms * layout.width
        position += layout.lowest
        low = position.astype(np.int64)
        if self._replicates > 1:
            low += first_entries << layout.slot_bits
        high = np.add(low, layout.margins, out=position.view(np.int64))

        donors, doubtful = self._donors_of_ticks(low.ravel(), high.ravel())
        donors = donors.reshape(uniforms.shape)
        if self._replicates > 1:
            donors -= first_entries
        return donors, doubtful

    def _donors_of_ticks(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the first donors whose sums reach `low`, and which of them do not reach `high`."""
        running = self._running
        if not self._layout.has_guide:
            donors = np.searchsorted(running, low)
            return donors, np.flatnonzero(running.take(donors, mode="clip") < high)

        # Most draws end at the first donor of their slot, or at the next one.
        donors = self._guide.take(low >> self._layout.slot_bits, mode="clip")
        donors += running.take(donors, mode="clip") < low
        unfinished = np.flatnonzero(running.take(donors, mode="clip") < high)

        later = _first_to_reach(low.take(unfinished), running, donors.take(unfinished))
        donors[unfinished] = later
        return donors, unfinished[running.take(later, mode="clip") < high.take(unfinished)]


def _first_to_reach(targets: Array, running: Array, donors: Array) -> Array:
    """Move the `donors` on, in place, to the first whose running sum reaches each target."""
    for _ in range(_STEPS_BEFORE_SEARCH):
        falls_short = running.take(donors, mode="clip") < targets
        donors += falls_short
    still_short = np.flatnonzero(falls_short)
    donors[still_short] = np.searchsorted(running, targets.take(still_short))
    return donors
