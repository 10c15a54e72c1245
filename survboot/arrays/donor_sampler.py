"""Draw donors from their cells in proportion to their weights.

The donors' shares add up to 1 in each cell, so their running sum goes from c to c + 1 over cell c.
A uniform number u draws, in cell c, the first donor whose running sum reaches c + u.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_TICKS_IN_CELL = 2**40


def search_donors(donors: Partition, weights: Array, cell: Array, uniforms: Array) -> Array:
    """Return a donor's entry for each of the `uniforms` (…, recipients), in the same shape.

    `weights` runs over the donors, and `cell` over the recipients. `donor_table.py` finds the same
    donors more quickly.
    """
    shares = weights / donors.spread(donors.sums(weights))
    found = np.searchsorted(np.cumsum(shares), cell + uniforms)
    first = donors.starts[cell]
    last = first + donors.sizes[cell] - 1
    return np.clip(found, first, last)  # Rounding must not lead into another cell.


def draw_exactly(donors: Partition, weights: Array, cell: Array, uniforms: Array) -> Array:
    """Draw as `search_donors` does, but so that no cell's draws depend on the cells before it.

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
