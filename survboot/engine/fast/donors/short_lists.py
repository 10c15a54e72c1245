"""Quantiles and Gini coefficients from a list of each domain's rows and donors, in order of value.

That is quicker than bins where the lists are short: with few domains, with classes that lie within
the domains, or with very small classes. An entry's weight is the product of two numbers that are
looked up: M* and g for a donor, and 1 and w for a row.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.partition import Bucket, buckets, ranges, spans_of
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import dots, running_sums
from survboot.engine.fast.donors.mixtures import MixedDomains, Mixtures

_ENTRIES_AT_ONCE = 1 << 16
_BYTES_PER_ENTRY = 10.0

# Rough times in nanoseconds.
_PER_ENTRY = 8
_PER_ENTRY_AND_TARGET = 0.5


class _ListTile(NamedTuple):
    """The lists of some domains, padded to one length. The last two are (domains × length)."""

    domains: Array
    place: Array  # Among the donors' places, which those of the rows follow.
    pair: Array  # After the pairs come one number for the rows, and one for the padding.


def _lengths(domains: MixedDomains) -> Array:
    donors_of_pair = domains.tables.donors.cells.sizes[domains.source_of_pair] - 1
    return np.asarray(domains.pairs.sums(donors_of_pair).astype(np.intp) + domains.cells.sizes)


def time_of_lists(domains: MixedDomains, targets: int = 0) -> float:
    """Return about how many nanoseconds a replicate takes, with so many targets in each domain."""
    return float(_lengths(domains).sum() * (_PER_ENTRY + _PER_ENTRY_AND_TARGET * targets))


class ShortLists:
    """The lists of some domains."""

    def __init__(self, domains: MixedDomains) -> None:
        self.domains = domains
        lengths = _lengths(domains)
        limits.check_memory(
            _BYTES_PER_ENTRY * lengths.sum(),
            f"{domains.tables.refitter.classes.key}: reweighting the donors",
            "Use fewer domains, or more imputation classes.",
        )
        donors = domains.tables.donors
        self._values = np.append(donors.values, domains.own.values)
        ranks = np.append(donors.ranks, domains.own.ranks)
        in_buckets = buckets(np.zeros_like(lengths), lengths, _ENTRIES_AT_ONCE)
        self._tiles = [self._tile(bucket, ranks) for bucket in in_buckets]
        self.bytes_per_replicate = 8.0 * (len(self._values) + len(domains.pairs))

    def _tile(self, bucket: Bucket, ranks: Array) -> _ListTile:
        pairs = self.domains.pairs
        sources = self.domains.tables.donors.cells
        members = bucket.members
        lists = np.arange(len(members))

        # Each source, and each domain's own rows, are one stretch of places after an empty one.
        pair = ranges(pairs.starts[members], pairs.sizes[members])
        source = self.domains.source_of_pair[pair]
        own = self.domains.own.cells
        starts = np.append(sources.starts[source], len(sources) + own.starts[members]) + 1
        sizes = np.append(sources.sizes[source], own.sizes[members]) - 1
        place = ranges(starts, sizes)
        pair = np.repeat(np.append(pair, np.full(len(members), len(pairs))), sizes)
        its_list = np.repeat(np.append(np.repeat(lists, pairs.sizes[members]), lists), sizes)

        order = np.argsort(its_list * len(self.domains.tables.distinct) + ranks[place])
        lengths = bucket.real.sum(axis=1)
        entries = order[(np.cumsum(lengths) - lengths)[:, None] + bucket.entries]
        padded_pair = np.where(bucket.real, pair[entries], len(pairs) + 1)
        return _ListTile(members, place[entries].astype(np.int32), padded_pair.astype(np.int32))

    def _weighted(self, mixtures: Mixtures) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield some replicates, some domains, and their lists' values and weights."""
        by_place = np.hstack([mixtures.tables.gains, mixtures.own_weights])
        replicates = len(by_place)
        by_pair = np.hstack([mixtures.gap_weights, np.tile([1.0, 0.0], (replicates, 1))])
        for tile in self._tiles:
            place = tile.place.astype(np.intp)
            pair = tile.pair.astype(np.intp)
            values = self._values.take(place)
            for span in spans_of(replicates, math.ceil(_ENTRIES_AT_ONCE / place.size)):
                part = slice(span.start, span.stop)
                weights = by_place[part].take(place, axis=1)
                weights *= by_pair[part].take(pair, axis=1)
                yield part, tile.domains, values, weights

    def first_to_reach(self, mixtures: Mixtures, targets: Array) -> Array:
        """Return the least values up to which the weight reaches some targets.

        Both are (replicates, domains, targets). A target of NaN gives NaN.
        """
        found = np.empty(targets.shape)
        for replicates, domains, values, weights in self._weighted(mixtures):
            running = running_sums(weights)
            # The distribution function at a value includes all the entries that are tied at it.
            np.copyto(running[..., :-1], -np.inf, where=values[:, 1:] == values[:, :-1])
            reached = running[:, :, None] >= targets[replicates, domains, :, None]
            first = reached.argmax(axis=-1)
            at_first = values[np.arange(len(domains))[:, None], first]
            found[replicates, domains] = np.where(reached.any(axis=-1), at_first, np.nan)
        return found

    def gini(self, mixtures: Mixtures) -> Array:
        """Return the coefficients (replicates × domains), by the formula in `inequality.py`."""
        gini = np.empty((len(mixtures.gap_weights), self.domains.cells.count))
        for replicates, domains, values, weights in self._weighted(mixtures):
            amounts = weights * values
            running = running_sums(weights)
            double_sum = 2 * dots(amounts, running) - dots(amounts, weights)
            gini[replicates, domains] = divide(double_sum, running[..., -1] * amounts.sum(-1)) - 1
        return gini
