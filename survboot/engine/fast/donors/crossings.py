"""Where each domain's mixture first reaches a given weight, as a quantile does.

Donors lose weight as well as gain it, so the distribution function may fall, and halving could miss
its first crossing. Instead all donors are laid out in one row of *slots*, in order of value, and
that row is cut into bins. One matrix product bounds every domain's function within every bin. The
bins whose bound reaches the target are then opened in turn, and the first mostly has the crossing.
"""

import math
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import ranges, spans_of
from survboot.arrays.unlocked import reduce_at
from survboot.engine.fast.donors.mixtures import MixedDomains, Mixtures

_BOUNDS_AT_ONCE = 1 << 19
_ROUNDING = 1e-11  # A bound is raised by this share of the target.
_WIDENING = 3  # Each round looks at so many times as many bins as the last.

# Rough times in nanoseconds, by which the bins are sized.
_PER_BIN_OF_SOURCE = 15
_PER_BIN_OF_DOMAIN = 4
_PER_PRODUCT = 0.04
_PER_OPENED_SLOT = 8


class _Bins(NamedTuple):
    """The tables of one block, bin by bin."""

    gains: Array  # (replicates, bins, slots)
    before: Array  # The running sum before each bin: (replicates, bins, sources).
    highest: Array  # Its largest value within each bin: (replicates, sources, bins).
    lowest: Array | None  # Its least, which only a negative gap weight needs.


class _Searches(NamedTuple):
    """Some searches. Each is for one target in one domain and one replicate."""

    replicate: Array
    domain: Array
    mixture: Array  # Its place among the replicates × domains that are searched together.
    target: Array

    def take(self, chosen: Array) -> "_Searches":
        """Return some of them."""
        return _Searches(*(each.take(chosen) for each in self))


def _time_per_bin(domains: MixedDomains) -> float:
    sources = domains.tables.donors.cells.count
    of_domain = _PER_BIN_OF_DOMAIN + _PER_PRODUCT * sources
    return _PER_BIN_OF_SOURCE * sources + of_domain * domains.cells.count


def _time_to_open_all(domains: MixedDomains, targets: int) -> float:
    return _PER_OPENED_SLOT * len(domains.tables.donors.cells) * domains.cells.count * targets


def time_of_search(domains: MixedDomains, targets: int) -> float:
    """Return about how many nanoseconds a replicate takes, with so many targets in each domain."""
    return 2 * math.sqrt(_time_per_bin(domains) * _time_to_open_all(domains, targets))


class CrossingSearch:
    """The slots and bins of some domains.

    Equal values stand together, and the distribution function counts only at the last of them. That
    is also the slot of the domains' own rows with that value. A value that no donor has gets a slot
    without a gain.
    """

    def __init__(self, domains: MixedDomains, targets: int) -> None:
        """Each domain is to be searched for so many `targets`."""
        self.domains = domains
        donors = domains.tables.donors
        distinct = domains.tables.distinct
        places = donors.in_order_of_value
        donors_of_rank = np.bincount(donors.ranks[places], minlength=len(distinct))
        without_donor = np.flatnonzero(donors_of_rank == 0)
        ranks = np.append(donors.ranks[places], without_donor)
        places = np.append(places, np.zeros_like(without_donor))  # Place 0 is empty.
        order = np.argsort(ranks, kind="stable")
        ranks = ranks[order]
        places = places[order]

        best_count = math.sqrt(_time_to_open_all(domains, targets) / _time_per_bin(domains))
        self.width = math.ceil(len(places) / max(best_count, 1))
        self.count = math.ceil(len(places) / self.width)
        self._place_of_slot = self._in_bins(places)
        self._source_of_slot = donors.cells.cells[self._place_of_slot]
        self._value_of_slot = self._in_bins(distinct[ranks])
        self._ends_value = self._in_bins(np.diff(ranks, append=len(distinct)) > 0)

        slot_of_donor = np.empty(len(donors.cells), np.intp)
        slot_of_donor[places] = np.arange(len(places))
        self._donors_before = donors.places_before_bins(slot_of_donor // self.width, self.count)
        slot_of_own = (
            ranks.searchsorted(np.arange(len(distinct)), side="right")[domains.own.ranks] - 1
        )
        bin_of_own, self._own_slot_in_bin = np.divmod(slot_of_own, self.width)
        self._own_before = domains.own.places_before_bins(bin_of_own, self.count)
        self.bytes_per_replicate = 8.0 * (len(places) + 4 * self._donors_before.size)

    def _in_bins(self, by_slot: Array) -> Array:
        """Return (bins × slots), with zeros to fill the last bin."""
        padding = self.count * self.width - len(by_slot)
        return np.pad(by_slot, (0, padding)).reshape(self.count, self.width)

    def first_to_reach(self, mixtures: Mixtures, targets: Array) -> Array:
        """Return the least values up to which the weight reaches some targets.

        Both are (replicates, domains, targets). A target of NaN gives NaN.
        """
        bins = self._tables_by_bin(mixtures)
        falls = None
        if mixtures.own_weights.min() < 0:
            falls = self.domains.own.running_sums(np.minimum(mixtures.own_weights, 0))

        replicates, domain_count, _ = targets.shape
        widest = max(self.count, self.width * targets.shape[2], len(self._donors_before))
        found = np.empty(targets.shape)
        for span in spans_of(domain_count, math.ceil(_BOUNDS_AT_ONCE / (replicates * widest))):
            part = slice(span.start, span.stop)
            gap_weights = self._gap_weights_by_source(mixtures, span)
            bounds = _bounds_of_gains(gap_weights, bins)
            bounds += self._bounds_of_own(mixtures.running_weight, falls, part)
            found[:, part] = self._search(
                mixtures, bins, gap_weights, bounds, span, targets[:, part]
            )
        return found

    def _tables_by_bin(self, mixtures: Mixtures) -> _Bins:
        running = mixtures.tables.running_weight
        at_edges = running.take(self._donors_before, axis=1)

        def extremes(of_two: np.ufunc) -> Array:
            until_last = reduce_at(of_two, running, self._donors_before.ravel())
            return np.asarray(
                of_two(until_last.reshape(at_edges.shape)[..., :-1], at_edges[..., 1:])
            )

        return _Bins(
            gains=mixtures.tables.gains.take(self._place_of_slot, axis=1),
            before=np.ascontiguousarray(at_edges[..., :-1].swapaxes(1, 2)),
            highest=extremes(np.maximum),
            lowest=extremes(np.minimum) if (mixtures.gap_weights < 0).any() else None,
        )

    def _gap_weights_by_source(self, mixtures: Mixtures, span: range) -> Array:
        """Return M* in some domains, as (replicates, domains, sources)."""
        pairs = self.domains.pairs
        last = span.stop - 1
        part = slice(pairs.starts[span.start], pairs.starts[last] + pairs.sizes[last])
        sources = len(self._donors_before)
        places = (pairs.cells[part] - span.start) * sources + self.domains.source_of_pair[part]
        weights = np.zeros((len(mixtures.gap_weights), len(span) * sources))
        weights[:, places] = mixtures.gap_weights[:, part]
        return weights.reshape(len(weights), len(span), sources)

    def _bounds_of_own(self, running: Array, falls: Array | None, part: slice) -> Array:
        """Bound the running weight of some domains' own rows: (replicates, domains, bins).

        `falls` is the running sum of the negative weights, if there are any.
        """
        places = self._own_before[part]
        bounds = running.take(places[:, 1:], axis=1)
        if falls is not None:
            bounds -= np.diff(falls.take(places, axis=1))
        return bounds

    def _search(
        self,
        mixtures: Mixtures,
        bins: _Bins,
        gap_weights: Array,
        bounds: Array,
        span: range,
        targets: Array,
    ) -> Array:
        """Return `first_to_reach` in a span of the domains, given their bounds."""
        mixture = np.arange(targets.size) // targets.shape[2]
        replicate, domain = np.divmod(mixture, len(span))
        searches = _Searches(replicate, domain + span.start, mixture, targets.ravel())
        lowered = targets - _ROUNDING * np.abs(targets)
        may_cross = (bounds[:, :, None] >= lowered[..., None]).reshape(-1, self.count)
        may_cross &= self._ends_value.any(axis=1)

        found = np.full(targets.size, np.nan)
        unfinished = np.arange(targets.size)
        bins_at_once = 1
        while len(unfinished):
            row, its_bin = _take_next_bins(may_cross, bins_at_once)
            opened = searches.take(unfinished[row])
            reached = self._reached_in_bins(mixtures, bins, gap_weights, opened, its_bin)
            slot = reached.argmax(axis=1)
            crossed = np.flatnonzero(reached[np.arange(len(slot)), slot])
            # A search may have crossed in several bins, and the first counts.
            values = self._value_of_slot[its_bin[crossed], slot[crossed]]
            np.fmin.at(found, unfinished[row[crossed]], values)

            goes_on = np.unique(row[np.isnan(found[unfinished[row]])])
            unfinished = unfinished[goes_on]
            may_cross = may_cross[goes_on]
            bins_at_once *= _WIDENING
        return found.reshape(targets.shape)

    def _reached_in_bins(
        self, mixtures: Mixtures, bins: _Bins, gap_weights: Array, opened: _Searches, its_bin: Array
    ) -> Array:
        """Mark the slots (searches × slots) of one bin each at which the target is reached."""
        sources = gap_weights.shape[-1]
        gap_weights = gap_weights.reshape(-1, sources).take(opened.mixture, axis=0)
        source = self._source_of_slot.take(its_bin, axis=0)
        source += sources * np.arange(len(its_bin))[:, None]
        weights = gap_weights.take(source)
        weights *= bins.gains[opened.replicate, its_bin]

        before = self._own_before[opened.domain, its_bin]
        own_rows = self._own_before[opened.domain, its_bin + 1] - before
        search = np.repeat(np.arange(len(its_bin)), own_rows)
        place = ranges(before + 1, own_rows)
        own_weights = mixtures.own_weights[opened.replicate[search], place]
        np.add.at(weights.ravel(), search * self.width + self._own_slot_in_bin[place], own_weights)

        weights[:, 0] += mixtures.running_weight[opened.replicate, before]
        weights[:, 0] += np.vecdot(gap_weights, bins.before[opened.replicate, its_bin])
        reached = np.cumsum(weights, axis=1, out=weights) >= opened.target[:, None]
        return np.asarray(reached & self._ends_value.take(its_bin, axis=0))


def _bounds_of_gains(gap_weights: Array, bins: _Bins) -> Array:
    """Bound the running sum of the donors' gains in each bin: (replicates, domains, bins)."""
    if bins.lowest is None:
        return np.asarray(gap_weights @ bins.highest)
    of_positive = np.maximum(gap_weights, 0) @ bins.highest
    return np.asarray(of_positive + np.minimum(gap_weights, 0) @ bins.lowest)


def _take_next_bins(marks: Array, most: int) -> tuple[Array, Array]:
    """Clear each row's marks in `most` bins from its first on, and return their rows and bins."""
    count = marks.shape[1]
    stretch = marks.argmax(axis=1)[:, None] + np.arange(min(most, count))
    is_marked = np.take_along_axis(marks, stretch % count, axis=1) & (stretch < count)
    row, step = np.nonzero(is_marked)
    its_bin = stretch[row, step]
    marks[row, its_bin] = False
    return row, its_bin
