"""The derivative of what the donors' added weights do to a domain's results.

Donor j gains M* (d*ⱼ/Σd* − dⱼ/Σd), as `donor_weights.py` says. That is 0 in the full sample, so
only the donors' own weights d move it. Let T be a class's sum of d v over its donors up to some
cut, where v is a power of their value, and let D be its Σ d. Then the gains up to that cut move by

    Σ M (∂T − T/D ∂D) / D

over the domain's imputation classes. M is the weight of the gaps that the domain has in a class.

Each domain may have cuts of its own, and to list the donors up to each would take donors × domains
numbers. So a class's donors are sorted, and T is put together from a few *stretches* of them, which
all domains share. With the cuts numbered from 0, the stretch that ends at cut k begins at k − b,
where b is the largest power of 2 that divides k, as in a Fenwick tree. So cut 7 takes the stretches
from 6 to 7, from 4 to 6, from 0 to 4, and up to 0. That last one stands alone because it is long:
the domains' medians, say, all lie above a good part of the donors.
"""

from collections.abc import Hashable

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    FACTOR,
    WEIGHT,
    Derivative,
    Quantity,
    Sparse,
    cells_by_rows,
    sparse_matrix,
)
from survboot.arrays.partition import Partition, ranges
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_sums import GapPairs

# A donor's d is its final weight, or under an unweighted fit its factor. Both go by names of their
# own here, so that a pass which takes the imputed values as observed can leave them still.
_DONORS_WEIGHT = Quantity("the final weights, as those of donors")
_DONORS_FACTOR = Quantity("the replicate factors, as those of donors")


def derivatives_of_donors_weights(rows: int) -> list[Derivative]:
    """Return the derivatives that let the donors' weights d move."""
    ones = np.broadcast_to(1.0, rows)
    return [Derivative(_DONORS_WEIGHT, {WEIGHT: ones}), Derivative(_DONORS_FACTOR, {FACTOR: ones})]


class DonorGains:
    """The donors of some domains, sorted by value within each imputation class.

    `values` holds the donors' values in that order, and `pairs` counts the pairs of a domain and a
    class that have gaps.
    """

    def __init__(self, classes: ImputationClasses, domains: Partition, completed: Array) -> None:
        """`completed` holds the variable's values by row."""
        pairs = GapPairs(classes, domains)
        self.pairs = pairs.count
        self._pairs_of_domain = pairs.by_domain
        self._class_of_pair = pairs.class_of_pair
        self._gap_weight = np.bincount(pairs.pair, classes.weights[pairs.rows], pairs.count)
        self.name_of_weights = _DONORS_WEIGHT if classes.multiplier == "ratio" else _DONORS_FACTOR
        self._rows = len(completed)

        donors = classes.respondents
        self._distinct, rank = np.unique(donors.pick(completed), return_inverse=True)
        keys = donors.cells * len(self._distinct) + rank
        order = np.argsort(keys)
        self._keys = keys[order]
        self._donors = Partition(donors.rows[order], donors.cells, donors.count)
        self._d = classes.fit_weights[order]
        self.values = self._donors.pick(completed)

    def of_gains(
        self, domains: Array, cuts: Array, v: Array
    ) -> tuple[list[Derivative], dict[Hashable, Sparse]]:
        """Return the derivative of Σ gain × v, over the donors up to each of some domains' cuts.

        `v` runs over `values`. The derivative is by the stretches' sums and by the classes' D, and
        the list that comes first holds their own derivatives.
        """
        donors = self._donors
        # Each cut is taken in each class that serves its domain.
        of_domain = self._pairs_of_domain
        cut = np.repeat(np.arange(len(cuts)), of_domain.sizes[domains])
        pair = ranges(of_domain.starts[domains], of_domain.sizes[domains])
        its_class = self._class_of_pair[pair]
        rank = self._distinct.searchsorted(cuts, side="right")[cut]
        end = self._keys.searchsorted(its_class * len(self._distinct) + rank)
        has_donors = end > donors.starts[its_class]
        cut, pair, its_class, end = (each[has_donors] for each in (cut, pair, its_class, end))

        ends, which_end = np.unique(end, return_inverse=True)
        by_stretch, of_stretches = self._stretches(ends, v)
        class_total = donors.sums(self._d)[its_class]
        weight_by_row = np.zeros(self._rows)
        weight_by_row[donors.rows] = self._d
        up_to_end = (by_stretch @ (of_stretches @ weight_by_row))[which_end]
        by_sum = self._gap_weight[pair] / class_total
        by_total = -by_sum * up_to_end / class_total

        stretches = Quantity("the sums over stretches of donors")
        totals = Quantity("the weights of the classes' donors")
        derivatives = [
            Derivative(stretches, {self.name_of_weights: of_stretches}),
            Derivative(
                totals, {self.name_of_weights: cells_by_rows(donors, [np.ones(1)], self._rows)}
            ),
        ]
        return derivatives, {
            stretches: sparse_matrix(by_sum, cut, which_end, (len(cuts), len(ends))) @ by_stretch,
            totals: sparse_matrix(by_total, cut, its_class, (len(cuts), donors.count)),
        }

    def _stretches(self, ends: Array, v: Array) -> tuple[Sparse, Sparse]:
        """Return the stretches that lead up to each end, and each stretch's v by row.

        An end is the place after the last donor up to a cut. They come in order.
        """
        donors = self._donors
        count = len(ends)
        place = np.arange(count)
        class_start = donors.starts[donors.cells[ends - 1]]
        k = place - ends.searchsorted(class_start, side="right")
        b = k & -k
        earlier = np.where(k > 0, place - b, -1)  # The end at which each stretch begins, if any.

        starts = np.where(earlier >= 0, ends[earlier], class_start)
        members = ranges(starts, ends - starts)
        stretch_of_member = np.repeat(place, ends - starts)
        shape = (count, self._rows)
        by_row = sparse_matrix(v[members], stretch_of_member, donors.rows[members], shape)

        by_stretch = sparse_matrix(np.ones(1), place, place, (count, count))
        stretch = earlier
        while (stretch >= 0).any():
            by_stretch += sparse_matrix(stretch >= 0, place, stretch, (count, count))
            stretch = np.where(stretch >= 0, earlier[stretch], -1)
        return by_stretch, by_row
