"""Draw donors from their cells in proportion to their weights, in several replicates.

The donors' shares add up to 1 in each cell, so their running sum goes from c to c + 1 over cell c.
A uniform number u draws, in cell c, the first donor whose running sum reaches c + u.

That is a binary search, which is slow at random places. So the stretch from c to c + 1 is cut into
equal *slots*, one for each of the cell's donors. A *guide* gives the first donor in each slot, from
where few steps are left (Chen and Asau 1974). The result is that of the binary search.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.unlocked import running_sums

_STEPS_BEFORE_SEARCH = 3
_TICKS_IN_CELL = 2**40


class Slots:
    """Finds the slots of numbers that each belong to one cell of a partition of donors.

    `cell` gives the cell of each number. `last` is the last slot, and the last donor, of that cell.
    """

    def __init__(self, cells: Partition, cell: Array) -> None:
        self.cell = cell.astype(float)
        self._slot_count = cells.sizes.take(cell).astype(float)
        self._first = cells.starts.take(cell)
        self.last = (cells.starts + cells.sizes - 1).take(cell)

    def of(self, numbers: Array) -> Array:
        """Return the slot of each number, which lies from c to c + 1 if its cell is c."""
        # The steps work in place, because this runs for every draw of every replicate.
        within_cell = numbers - self.cell
        within_cell *= self._slot_count
        slot = within_cell.astype(np.intp)
        slot += self._first
        np.maximum(slot, self._first, out=slot)
        np.minimum(slot, self.last, out=slot)
        return slot


class DonorSampler:
    """Draws donors by their `shares` (replicates × donors), which add up to 1 in each cell.

    `slots` is made from the donors' own cells.
    """

    def __init__(self, slots: Slots, shares: Array) -> None:
        replicates, donors = shares.shape
        self._running_shares = running_sums(shares)
        self._guides = np.zeros((replicates, donors + 1), np.intp)
        for running, guide in zip(self._running_shares, self._guides):
            # A slot's first donor is the number of donors whose running sums lie in earlier slots.
            np.cumsum(np.bincount(slots.of(running), minlength=donors), out=guide[1:])

    def draw(self, slots: Slots, uniforms: Array) -> Array:
        """Return a donor's entry for each of the `uniforms` (…, recipients), in the same shape.

        `slots` is made from the recipients' cells. The rows of `uniforms` take the replicates'
        shares in turn, so the shares of a single replicate serve all rows.
        """
        donors = np.empty(uniforms.shape, np.intp)
        for number, row in enumerate(np.ndindex(uniforms.shape[:-1])):
            replicate = number % len(self._guides)
            self._draw_into(donors[row], replicate, slots, uniforms[row])
        return donors

    def _draw_into(self, donors: Array, replicate: int, slots: Slots, uniforms: Array) -> None:
        """Fill `donors` with the draws of one replicate."""
        running = self._running_shares[replicate]
        targets = slots.cell + uniforms

        # Most draws end at the first donor of their slot, or at the next one.
        self._guides[replicate].take(slots.of(targets), out=donors, mode="clip")
        donors += running.take(donors, mode="clip") < targets

        unfinished = np.flatnonzero(running.take(donors, mode="clip") < targets)
        next_donors = donors.take(unfinished) + 1
        donors[unfinished] = _first_to_reach(targets.take(unfinished), running, next_donors)
        np.minimum(donors, slots.last, out=donors)  # rounding must not lead into the next cell


def _first_to_reach(targets: Array, running: Array, donors: Array) -> Array:
    """Move the `donors` on, in place, to the first whose running sum reaches each target."""
    for _ in range(_STEPS_BEFORE_SEARCH):
        falls_short = running.take(donors, mode="clip") < targets
        donors += falls_short
    donors[falls_short] = np.searchsorted(running, targets[falls_short])
    return donors


def draw_exactly(donors: Partition, weights: Array, cell: Array, uniforms: Array) -> Array:
    """Draw as `DonorSampler` does, but so that no cell's draws depend on the cells before it.

    A running sum of floats carries their rounding errors along. So here each donor's share is a
    whole number of *ticks*. `weights` runs over the donors, and `cell` over the recipients. The
    result holds donors' entries, in the shape of `uniforms` (…, recipients).
    """
    start = donors.starts[cell]
    stop = start + donors.sizes[cell]
    return draw_by_ticks(running_ticks(donors, weights), start, stop, uniforms)


def running_ticks(donors: Partition, weights: Array) -> Array:
    """Return the running sums, from 0, of the donors' shares of their cells' weight, in ticks."""
    totals = donors.sums(weights)
    shares = weights / donors.spread(np.where(totals > 0, totals, 1))
    return np.append(0, np.cumsum(np.ceil(shares * _TICKS_IN_CELL).astype(np.int64)))


def draw_by_ticks(running: Array, start: Array, stop: Array, uniforms: Array) -> Array:
    """Draw a donor from each `start` up to its `stop`. They must have some ticks between them."""
    before = running[start]
    ticks = before + (uniforms * (running[stop] - before)).astype(np.int64)
    return np.searchsorted(running, ticks, "right") - 1
