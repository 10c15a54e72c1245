"""The Gini coefficient of each domain's mixture.

G + 1 is ΣΣ w w′ max(y, y′) / (W Y), where both sums run over the domain's rows and donors. Let

    E(a, s) = Σᵢ Σⱼ wᵢ gⱼ max(yᵢ − yⱼ, 0)

be the *excess* of a set a of rows or donors over the donors j of a source s, and let Tₛ = Σ g y.
The gains of a source add up to 0, so that the double sum of domain d is

    that of its own rows  +  2 Σₛ Mₛ (W Tₛ + E(d, s))  +  Σₛ Σₜ Mₛ Mₜ E(s, t)

An excess is found in two parts. All donors are cut into bins by value, and each i looks up the sums
of g and g y at the edge of a bin that is nearest to it, which is a matrix product. The few donors
between i and that edge are then put right one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, ranges, spans_of
from survboot.arrays.solve import divide
from survboot.engine.fast.donors.mixtures import MixedDomains, Mixtures
from survboot.engine.fast.donors.places import Places

_NEIGHBOURS_AT_ONCE = 1 << 16
_MOST_NEIGHBOURS_PER_PLACE = 24  # on average, which bounds the memory

# Rough times in nanoseconds, by which the bins are sized.
_PER_REPLICATE = 400_000
_PER_TABLE_ENTRY = 2
_PER_PAIR_OF_SOURCES = 5
_PER_DENSE_ENTRY = 0.5
_PER_DENSE_PRODUCT = 0.04
_PER_SPARSE_PRODUCT = 0.2
_PER_NEIGHBOUR = 4


class _Layout(NamedTuple):
    """The best number of bins for some excesses, and about how many nanoseconds they then take."""

    time: float
    bins: int
    is_dense: bool


def _best_layout(sets: Places, donors: Places, share_wanted: float) -> _Layout:
    """`share_wanted` is the share of all pairs of an i and a donor whose excess is needed."""
    places = len(sets.cells)
    sources = donors.cells.count
    neighbours_in_one_bin = share_wanted * places * len(donors.cells) / 4
    least_bins = max(neighbours_in_one_bin / (_MOST_NEIGHBOURS_PER_PLACE * places), 1)

    def layout(per_bin: float, fixed: float, is_dense: bool) -> _Layout:
        per_bin += 2 * _PER_TABLE_ENTRY * sources
        bins = max(math.sqrt(_PER_NEIGHBOUR * neighbours_in_one_bin / per_bin), least_bins)
        time = fixed + per_bin * bins + _PER_NEIGHBOUR * neighbours_in_one_bin / bins
        return _Layout(time, math.ceil(bins), is_dense)

    dense_per_bin = 2 * sets.cells.count * (_PER_DENSE_ENTRY + _PER_DENSE_PRODUCT * sources)
    sparse_time = 2 * _PER_SPARSE_PRODUCT * places * sources
    return min(layout(dense_per_bin, 0, True), layout(0, sparse_time, False))


def _layouts(domains: MixedDomains) -> tuple[_Layout, _Layout]:
    """Return the layouts for the excesses of the domains' own rows, and for those of sources."""
    donors = domains.tables.donors
    donors_of_domain = domains.pairs.sums(donors.cells.sizes[domains.source_of_pair])
    share = donors_of_domain @ domains.cells.sizes / (len(domains.cells) * len(donors.cells))
    return _best_layout(domains.own, donors, share), _best_layout(donors, donors, 0.5)


def time_of_gini(domains: MixedDomains) -> float:
    """Return about how many nanoseconds a replicate takes."""
    sources = domains.tables.donors.cells.count
    mixing = (_PER_DENSE_PRODUCT * domains.cells.count + _PER_PAIR_OF_SOURCES) * sources**2
    return _PER_REPLICATE + mixing + sum(layout.time for layout in _layouts(domains))


class _Excesses:
    """The excesses E(a, s) of some sets over the sources, for the pairs that are `wanted`."""

    def __init__(
        self, sets: Places, donors: Places, wanted: Array, layout: _Layout, origin: float
    ) -> None:
        """`wanted` is a mask (sets × sources). An `origin` amid the values saves digits."""
        self._is_dense = layout.is_dense
        self._wanted = wanted

        # Slots number all donors in order of value. Each i stands before the donors of its value.
        places = np.flatnonzero(donors.ranks >= 0)
        places = places[np.argsort(donors.ranks[places], kind="stable")]
        width = math.ceil(len(places) / layout.bins)
        bin_of_donor = np.zeros(len(donors.cells), np.intp)
        bin_of_donor[places] = np.arange(len(places)) // width
        before_edges = donors.places_before_bins(bin_of_donor, math.ceil(len(places) / width))
        self._before_edges = np.ascontiguousarray(before_edges.T, np.intp)

        slot = donors.ranks[places].searchsorted(sets.ranks)
        edge = (slot + width // 2) // width
        self._by_edge = Partition(np.arange(len(edge)), edge, len(self._before_edges))
        self._starts = np.append(self._by_edge.starts, len(edge)).astype(np.int32)
        self._set = self._by_edge.pick(sets.cells.cells).astype(np.int32)
        self._from_origin = self._by_edge.pick(sets.values) - origin

        slot_of_edge = np.minimum(edge * width, len(places))
        first = np.minimum(slot, slot_of_edge)
        between = np.abs(slot - slot_of_edge)
        self._list_neighbours(sets, donors, places, first, between, width)

    def _list_neighbours(
        self,
        sets: Places,
        donors: Places,
        place_of_slot: Array,
        first: Array,
        between: Array,
        width: int,
    ) -> None:
        """List each i with the wanted donors `between` it and its edge, from slot `first` on."""
        sources = donors.cells.count
        parts = []
        for span in spans_of(len(first), math.ceil(4 * _NEIGHBOURS_AT_ONCE / width)):
            part = slice(span.start, span.stop)
            i = np.repeat(np.arange(span.start, span.stop), between[part])
            j = place_of_slot.take(ranges(first[part], between[part]))
            pair = sets.cells.cells.take(i) * sources + donors.cells.cells.take(j)
            kept = np.flatnonzero(self._wanted.take(pair))
            parts.append([each.take(kept).astype(np.int32) for each in (i, j, pair)])
        self._i, self._j, self._pair = (np.concatenate(each) for each in zip(*parts))
        self._distance = np.abs(sets.values[self._i] - donors.values[self._j])

    def __call__(
        self, weights: Array, gains: Array, weight_up_to: Array, amount_up_to: Array
    ) -> Array:
        """Return one replicate's excesses (sets × sources), of which only the wanted are right.

        `weights` runs over the sets' places. The others run over the donors' places, and hold g and
        the running sums of g and of g (y − origin).
        """
        by_edge = self._by_edge.pick(weights)
        excess = self._at_edges(by_edge * self._from_origin, weight_up_to)
        excess -= self._at_edges(by_edge, amount_up_to)
        for span in spans_of(len(self._pair), _NEIGHBOURS_AT_ONCE):
            part = slice(span.start, span.stop)
            terms = weights.take(self._i[part])
            terms *= gains.take(self._j[part])
            terms *= self._distance[part]
            np.add.at(excess.ravel(), self._pair[part], terms)
        return excess

    def _at_edges(self, factors: Array, running: Array) -> Array:
        """Return Σ factor × a source's running sum at i's edge, over each set: (sets × sources)."""
        from scipy.sparse import csc_array

        shape = (len(self._wanted), len(self._before_edges))
        by_edge = csc_array((factors, self._set, self._starts), shape=shape)
        tables = running.take(self._before_edges)
        return np.ascontiguousarray((by_edge.toarray() if self._is_dense else by_edge) @ tables)


class BinnedGini:
    """It computes the Gini coefficients of some domains, one replicate after another."""

    def __init__(self, domains: MixedDomains) -> None:
        self.domains = domains
        donors = domains.tables.donors
        sources = donors.cells.count
        self._origin = float(np.median(donors.values))
        self._has_pair = np.zeros((domains.cells.count, sources), bool)
        self._has_pair[domains.pairs.cells, domains.source_of_pair] = True

        # E(s, t) equals E(t, s), so the pairs below the diagonal count twice.
        self._times = np.tri(sources) + np.tri(sources, k=-1)
        of_rows, of_sources = _layouts(domains)
        self._of_rows = _Excesses(domains.own, donors, self._has_pair, of_rows, self._origin)
        self._of_sources = _Excesses(donors, donors, self._times > 0, of_sources, self._origin)

    def gini(self, mixtures: Mixtures) -> Array:
        """Return the coefficients (replicates × domains)."""
        domains = self.domains
        own = domains.own
        donors = domains.tables.donors
        total_weights = mixtures.total_weight()
        places = domains.pairs.cells * donors.cells.count + domains.source_of_pair
        gini = np.empty(total_weights.shape)
        for replicate, total_weight in enumerate(total_weights):
            weights = mixtures.own_weights[replicate]
            gains = mixtures.tables.gains[replicate]
            amount_up_to = donors.running_sums(gains * (donors.values - self._origin))
            tables = (gains, mixtures.tables.running_weight[replicate], amount_up_to)
            gap_weights = np.zeros(self._has_pair.shape)
            gap_weights.ravel()[places] = mixtures.gap_weights[replicate]

            amounts = weights * own.values
            among_rows = own.cells.dot(amounts, 2 * mixtures.running_weight[replicate] - weights)
            gained_amount = gap_weights @ amount_up_to[donors.ends]
            excess = np.vecdot(gap_weights, self._of_rows(weights, *tables))
            between = total_weight * gained_amount + excess
            of_sources = self._times * self._of_sources(gains, *tables)
            among_donors = np.vecdot(gap_weights @ of_sources, gap_weights)

            total_amount = own.cells.sums(amounts) + gained_amount
            double_sum = among_rows + 2 * between + among_donors
            gini[replicate] = divide(double_sum, total_weight * total_amount) - 1
        return gini
