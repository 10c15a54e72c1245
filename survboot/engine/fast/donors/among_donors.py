"""The double sum Q(s, t) = Σⱼ Σₖ gⱼ gₖ max(yⱼ, yₖ) over the donors j and k of each two sources.

It serves the Gini coefficient, which needs only Q(s, t) + Q(t, s). So each pair of donors may count
twice for the one with the larger value, and a donor adds 2 g y × the sum of g below it.

All donors are cut into equal *runs* by value, and each two runs share the *edge* between them. A
donor looks up each source's sum of g at its edge, which is a matrix product. That is right for all
pairs but those within one run, which are then put right one by one.
"""

import math

import numpy as np

from survboot.arrays import Array
from survboot.engine.fast.donors.places import Places

_LONGEST_RUN = 96  # This bounds the memory.

# Rough times in nanoseconds, by which the runs are sized.
_PER_TABLE_ENTRY = 2
_PER_PRODUCT = 0.045
_PER_PAIR = 2


def _time_per_edge(donors: Places) -> float:
    sources = donors.cells.count
    return sources * (_PER_TABLE_ENTRY + _PER_PRODUCT * sources)


def _best_length(donors: Places) -> int:
    """Longer runs have fewer edges, and more pairs to be put right."""
    return min(math.ceil(math.sqrt(_time_per_edge(donors) / _PER_PAIR)), _LONGEST_RUN)


def time_among_donors(donors: Places) -> float:
    """Return about how many nanoseconds a replicate takes."""
    length = _best_length(donors)
    return len(donors.cells) * (_time_per_edge(donors) / length + _PER_PAIR * length) / 2


class AmongDonors:
    """It computes Q, one replicate after another. Its arrays are (place in the run × runs)."""

    def __init__(self, donors: Places, from_origin: Array) -> None:
        """`from_origin` holds y by place, less any constant: a source's gains add up to 0."""
        length = _best_length(donors)
        in_order = donors.in_order_of_value
        edges = math.ceil(len(in_order) / (2 * length))
        run_of_place = np.zeros(len(donors.cells), np.intp)
        run_of_place[in_order] = np.arange(len(in_order)) // length
        before_runs = donors.places_before_bins(run_of_place, 2 * edges)
        self._before_edges = before_runs[:, 1::2].astype(np.intp)  # (sources × edges)

        # The last runs are filled up with an empty place, which gains nothing.
        places = np.pad(in_order, (0, 2 * edges * length - len(in_order)))
        self._places = np.ascontiguousarray(places.reshape(-1, length).T, np.intp)
        source = donors.cells.cells[self._places].astype(np.intp)
        values = from_origin[self._places]
        run = np.arange(2 * edges)
        self._twice_values = 2 * values
        self._source_and_edge = source * edges + run // 2

        # Below its edge, a pair counts for both its donors, and so the smaller value must go.
        # Above its edge it counts for neither, and so the larger must come.
        self._pairs_by_lag = []
        for lag in range(length):
            lower = slice(length - lag)
            upper = slice(lag, length)
            correction = np.where(run % 2 == 0, -values[lower], values[upper])
            sources = source[lower] * donors.cells.count + source[upper]
            self._pairs_by_lag.append((lower, upper, sources, correction * (2 if lag else 1)))

    def __call__(self, gains: Array, running_gains: Array) -> Array:
        """Return a matrix (sources × sources) with the quadratic form of Q. Both are by place."""
        gains = gains.take(self._places, mode="wrap")
        below_edges = running_gains.take(self._before_edges, mode="wrap")
        amounts = (gains * self._twice_values).ravel()
        at_edges = np.bincount(self._source_and_edge.ravel(), amounts, below_edges.size)
        sums: Array = at_edges.reshape(below_edges.shape) @ below_edges.T
        for lower, upper, sources, correction in self._pairs_by_lag:
            terms = gains[lower] * gains[upper]
            terms *= correction
            np.add.at(sums.ravel(), sources.ravel(), terms.ravel())
        return sums
