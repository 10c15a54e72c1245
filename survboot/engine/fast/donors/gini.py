"""The Gini coefficient of each domain's mixture.

G + 1 is ΣΣ w w′ max(y, y′) / (W Y), where both sums run over the domain's rows and donors. Let

    E(a, s) = Σᵢ Σⱼ wᵢ gⱼ max(yᵢ − yⱼ, 0)

be the *excess* of a domain a's rows over the donors j of a source s, and let Tₛ = Σ g y.
The gains of a source add up to 0, so that the double sum of domain d is

    that of its own rows  +  2 Σₛ Mₛ (W Tₛ + E(d, s))  +  Σₛ Σₜ Mₛ Mₜ Q(s, t)

The first term is in `own_rows.py`, and Q in `among_donors.py`.

An excess is found in two parts. All donors are cut into bins by value, and each i looks up the sums
of g and g y at the edge of a bin that is nearest to it, which is a matrix product. The few donors
between i and that edge are then put right one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import ranges, spans_of
from survboot.arrays.solve import divide
from survboot.engine.fast.donors.among_donors import AmongDonors, time_among_donors
from survboot.engine.fast.donors.mixtures import MixedDomains, Mixtures
from survboot.engine.fast.donors.own_rows import own_sums
from survboot.engine.fast.donors.places import Places

_NEIGHBOURS_AT_ONCE = 1 << 15
_LISTED_AT_ONCE = 1 << 19
_MOST_WIDE_PLACES = 1_000_000  # Places of 64 bits are quicker to use, and take twice the memory.
_MOST_NEIGHBOURS_PER_PLACE = 24  # on average, which bounds the memory

# Rough times in nanoseconds, by which the bins are sized.
_PER_REPLICATE = 400_000
_PER_TABLE_ENTRY = 2
_PER_PAIR_OF_SOURCES = 5
_PER_DENSE_ENTRY = 0.7
_PER_DENSE_PRODUCT = 0.045
_PER_SPARSE_PRODUCT = 0.2
_PER_NEIGHBOUR = 5


class _GiniLayout(NamedTuple):
    """How the excesses are found, and about how many nanoseconds they then take."""

    time: float
    bins: int
    is_dense: bool  # Whether the matrix product is.


def _best_layout(domains: MixedDomains) -> _GiniLayout:
    """More bins make longer tables, and leave fewer neighbours to be put right."""
    donors = domains.tables.donors.cells
    donors_of_domain = domains.pairs.sums(donors.sizes[domains.source_of_pair])
    neighbours_in_one_bin = donors_of_domain @ domains.cells.sizes / 4
    most_neighbours = _MOST_NEIGHBOURS_PER_PLACE * (len(domains.cells) + len(donors))
    least_bins = max(neighbours_in_one_bin / most_neighbours, 1)

    layouts = []
    for is_dense in (False, True):
        fixed = 0.0
        per_bin = 2.0 * _PER_TABLE_ENTRY * donors.count
        if is_dense:
            per_domain = _PER_DENSE_ENTRY + _PER_DENSE_PRODUCT * donors.count
            per_bin += 2 * domains.cells.count * per_domain
        else:
            fixed = 2 * _PER_SPARSE_PRODUCT * len(domains.cells) * donors.count
        bins = max(math.sqrt(_PER_NEIGHBOUR * neighbours_in_one_bin / per_bin), least_bins)
        time = fixed + per_bin * bins + _PER_NEIGHBOUR * neighbours_in_one_bin / bins
        layouts.append(_GiniLayout(time, math.ceil(bins), is_dense))
    return min(layouts)


def time_of_gini(domains: MixedDomains) -> float:
    """Return about how many nanoseconds a replicate takes."""
    sources = domains.tables.donors.cells.count
    mixing = (_PER_DENSE_PRODUCT * domains.cells.count + _PER_PAIR_OF_SOURCES) * sources**2
    among_donors = time_among_donors(domains.tables.donors)
    return _PER_REPLICATE + mixing + among_donors + _best_layout(domains).time


class _BinnedGains(NamedTuple):
    """One replicate's g by slot, and its sums up to each edge, which are (edges × sources)."""

    gains: Array
    weight: Array  # Σ g
    amount: Array  # Σ g (y − origin)


class _Neighbours(NamedTuple):
    """Each i with each donor j that lies between it and its edge, and whose source is wanted."""

    i: Array  # Counted in order of value.
    j: Array  # The donor's slot.
    pair: Array  # The place of their set and source in the matrix of excesses.
    distance: Array


class _Excesses:
    """The excesses E(a, s) of some sets of rows over the sources, for the pairs that are `wanted`.

    *Slots* number all donors in order of value. An i stands before the donors of its own value.
    """

    def __init__(
        self, sets: Places, donors: Places, wanted: Array, width: int, origin: float, is_dense: bool
    ) -> None:
        """`wanted` is a mask (sets × sources), and a bin has `width` slots."""
        self._is_dense = is_dense
        self._wanted = wanted
        self._row_of_i = sets.cells.rows[sets.in_order_of_value].astype(np.intp, copy=False)
        self._set: Array = sets.cells.cells[sets.in_order_of_value].astype(np.int32)
        self._from_origin = sets.values[sets.in_order_of_value] - origin

        slots = len(donors.in_order_of_value)
        slot = donors.ranks[donors.in_order_of_value].searchsorted(
            sets.ranks[sets.in_order_of_value]
        )
        edge = (slot + width // 2) // width
        edges = math.ceil(slots / width) + 1
        self._starts = edge.searchsorted(np.arange(edges + 1)).astype(np.int32)
        self._neighbours = self._between(sets, donors, slot, np.minimum(edge * width, slots))

    def _between(self, sets: Places, donors: Places, slot: Array, of_edge: Array) -> _Neighbours:
        """List the donors between each i's `slot` and that of its edge."""
        first = np.minimum(slot, of_edge)
        counts = np.abs(slot - of_edge)
        source_of_slot = donors.cells.cells[donors.in_order_of_value]
        parts = []
        for span in spans_of(len(slot), math.ceil(_LISTED_AT_ONCE / (counts.max() + 1))):
            part = slice(span.start, span.stop)
            i = np.repeat(np.arange(span.start, span.stop), counts[part])
            j = ranges(first[part], counts[part])
            pair = self._set.take(i) * donors.cells.count + source_of_slot.take(j)
            kept = np.flatnonzero(self._wanted.take(pair))
            parts.append([each.take(kept).astype(np.int32) for each in (i, j, pair)])
        i, j, pair = (np.concatenate(each) for each in zip(*parts))
        distance = (
            sets.values[sets.in_order_of_value][i] - donors.values[donors.in_order_of_value][j]
        )
        if len(i) <= _MOST_WIDE_PLACES:
            i, j, pair = (each.astype(np.intp) for each in (i, j, pair))
        return _Neighbours(i, j, pair, np.abs(distance))

    def __call__(self, weights: Array, tables: _BinnedGains) -> Array:
        """Return one replicate's excesses (sets × sources), of which only the wanted are right.

        `weights` runs over all rows.
        """
        weights = weights.take(self._row_of_i)
        excess = self._of_neighbours(weights, tables.gains)
        excess += self._at_edges(weights * self._from_origin, tables.weight)
        excess -= self._at_edges(weights, tables.amount)
        return excess

    def _of_neighbours(self, weights: Array, gains: Array) -> Array:
        """Return Σ wᵢ gⱼ |yᵢ − yⱼ| over the neighbours, as (sets × sources)."""
        sums = np.zeros(self._wanted.size)
        for span in spans_of(len(self._neighbours.pair), _NEIGHBOURS_AT_ONCE):
            i, j, pair, distance = (each[span.start : span.stop] for each in self._neighbours)
            terms = weights.take(i)
            terms *= gains.take(j)
            terms *= distance
            np.add.at(sums, pair, terms)
        return sums.reshape(self._wanted.shape)

    def _at_edges(self, factors: Array, table: Array) -> Array:
        """Return Σ factor × the table's row at i's edge, over each set: (sets × sources)."""
        from scipy.sparse import csc_array

        shape = (len(self._wanted), len(table))
        by_edge = csc_array((factors, self._set, self._starts), shape=shape)
        return np.asarray((by_edge.toarray() if self._is_dense else by_edge) @ table)


class BinnedGini:
    """It computes the Gini coefficients of some domains, one replicate after another."""

    def __init__(self, domains: MixedDomains) -> None:
        self.domains = domains
        donors = domains.tables.donors
        sources = donors.cells.count
        layout = _best_layout(domains)
        slots = len(donors.in_order_of_value)
        width = math.ceil(slots / layout.bins)
        bin_of_donor = np.zeros(len(donors.cells), np.intp)
        bin_of_donor[donors.in_order_of_value] = np.arange(slots) // width
        before_edges = donors.places_before_bins(bin_of_donor, math.ceil(slots / width))
        self._before_edges = np.ascontiguousarray(before_edges.T, np.intp)

        origin = float(np.median(donors.values))  # An origin amid the values saves digits.
        self._from_origin = donors.values - origin
        self._pairs = domains.pairs.cells * sources + domains.source_of_pair
        has_pair = np.zeros((domains.cells.count, sources), bool)
        has_pair.ravel()[self._pairs] = True
        self._of_rows = _Excesses(domains.own, donors, has_pair, width, origin, layout.is_dense)
        self._among_donors = AmongDonors(donors, self._from_origin)

    def gini(self, mixtures: Mixtures) -> Array:
        """Return the coefficients (replicates × domains)."""
        own = own_sums(self.domains.own, mixtures.block)
        by_replicate = zip(mixtures.block.weights, mixtures.tables.gains, mixtures.gap_weights)
        parts = [self._of_replicate(*each) for each in by_replicate]
        gained_amount, excess, among_donors = np.stack(parts, axis=1)
        between = own.weight * gained_amount + excess
        double_sum = own.double_sum + 2 * between + among_donors
        return divide(double_sum, own.weight * (own.amount + gained_amount)) - 1

    def _of_replicate(
        self, weights: Array, gains: Array, weights_of_pairs: Array
    ) -> tuple[Array, Array, Array]:
        """Return each domain's Σ M T, Σ M E and ΣΣ M M Q. `weights` runs over all rows."""
        donors = self.domains.tables.donors
        running_gains = donors.running_sums(gains)
        of_sources = self._among_donors(gains, running_gains)
        tables = _BinnedGains(
            gains=gains.take(donors.in_order_of_value),
            weight=running_gains.take(self._before_edges),
            amount=donors.running_sums(gains * self._from_origin).take(self._before_edges),
        )
        excesses = self._of_rows(weights, tables)

        gap_weights = np.zeros(excesses.shape)
        gap_weights.ravel()[self._pairs] = weights_of_pairs
        return (
            gap_weights @ tables.amount[-1],
            np.vecdot(gap_weights, excesses),
            np.vecdot(gap_weights @ of_sources, gap_weights),
        )
