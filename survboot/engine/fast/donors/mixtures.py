"""Each domain's distribution in a replicate: its own rows, and a mixture of the donors' tables."""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.partition import Partition, renumber_pairs
from survboot.engine.fast.donors.places import Places
from survboot.engine.fast.donors.tables import DonorTables, UnitGains
from survboot.imputation.gap_sums import GapPairs
from survboot.imputation.refit import Refit


class Cuts(NamedTuple):
    """Which of some cuts each domain takes, and the look-ups in the tables that follow from that.

    Domains that have the same cut and the same source share one look-up.
    """

    of_domain: Array
    of_lookup: Array
    source_of_lookup: Array
    lookup_of_pair: Array


class MixedDomains:
    """Some domains, and the *pairs* of a domain and a source from which its gaps may draw.

    `pairs` gathers the pairs of each domain, and `source_of_pair` gives their sources.
    """

    def __init__(self, tables: DonorTables, cells: Partition, of_classes: GapPairs) -> None:
        self.tables = tables
        self.cells = cells
        classes = tables.refitter.classes
        categories = tables.refitter.categories
        self._gaps = Partition(of_classes.rows, of_classes.pair, of_classes.count)

        # Each pair of a domain and a class stands once for each category.
        first_sources = np.arange(categories) * classes.count
        self.source_of_pair = np.add.outer(of_classes.class_of_pair, first_sources).ravel()
        domain_of_pair = np.repeat(of_classes.by_domain.cells, categories)
        self.pairs = Partition(np.arange(len(domain_of_pair)), domain_of_pair, cells.count)

    @cached
    def own(self) -> Places:
        """The domains' own rows, sorted by value."""
        return self.tables.sorted_by_value(self.cells)

    def cuts(self, cut_of_domain: Array) -> Cuts:
        """Return the look-ups for cuts that are numbered from 0."""
        cut_of_domain = np.broadcast_to(cut_of_domain, self.cells.count)
        count = int(cut_of_domain.max()) + 1
        sources = self.tables.donors.cells.count
        lookup_of_pair, keys = renumber_pairs(
            self.source_of_pair, sources, cut_of_domain[self.pairs.cells], count
        )
        return Cuts(cut_of_domain, keys % count, keys // count, lookup_of_pair)

    def gap_weights(self, block: Block, refit: Refit) -> Array:
        """Return M* (replicates × pairs). Gaps whose fit did not change count for nothing."""
        refitter = self.tables.refitter
        weights = self._gaps.pick(block.weights)
        if refitter.table is None:
            sums = self._gaps.sums(weights)
        else:
            category = self._gaps.pick(block.categories(refitter.table))
            by_category = [
                self._gaps.sums(weights * (category == each)) for each in range(refitter.categories)
            ]
            sums = np.stack(by_category, axis=-1).reshape(block.size, -1)
        if refit.unchanged.any():
            sums *= ~refit.unchanged.reshape(block.size, -1).take(self.source_of_pair, axis=1)
        return sums


class Mixtures:
    """The domains' distributions in one block. Results are (replicates × domains).

    `tables` holds the donors' gains, and `gap_weights` holds M* (replicates × pairs).
    """

    def __init__(
        self, domains: MixedDomains, tables: UnitGains, block: Block, refit: Refit
    ) -> None:
        self.domains = domains
        self.tables = tables
        self.gap_weights = domains.gap_weights(block, refit)
        self.block = block

    @cached
    def own_weights(self) -> Array:
        """The weights of the domains' own rows (replicates × places)."""
        return self.domains.own.pick(self.block.weights)

    @cached
    def running_weight(self) -> Array:
        """Σ w over a domain's own rows up to each (replicates × places)."""
        return self.domains.own.running_sums(self.own_weights)

    @cached
    def _running_amount(self) -> Array:
        own = self.domains.own
        return own.running_sums(self.own_weights * own.values)

    def total_weight(self) -> Array:
        """Return the domains' weights, to which the donors' gains add nothing."""
        return self.domains.own.cells.sums(self.own_weights)

    def total_amount(self) -> Array:
        """Return Σ w y over the domains' rows and donors."""
        of_rows = self._running_amount.take(self.domains.own.ends, axis=1)
        of_sources = self.tables.running_amount.take(self.domains.tables.donors.ends, axis=1)
        return of_rows + self.mixed(of_sources.take(self.domains.source_of_pair, axis=1))

    def mixed(self, by_pair: Array) -> Array:
        """Return Σ M* × some numbers (replicates × pairs), over each domain's pairs."""
        return self.domains.pairs.sums(self.gap_weights * by_pair)

    def gains_up_to(self, cuts: Cuts, at: Array) -> Array:
        """Return what the donors gain up to some cuts. These lie `at` (replicates or 1 × cuts)."""
        return self._of_donors(self.tables.running_weight, cuts, at)

    def weight_up_to(self, cuts: Cuts, at: Array) -> Array:
        """Return Σ w over the rows and donors whose values are at most the cuts."""
        return self._of_rows(self.running_weight, cuts, at) + self.gains_up_to(cuts, at)

    def amount_up_to(self, cuts: Cuts, at: Array) -> Array:
        """Return Σ w y over the rows and donors whose values are at most the cuts."""
        of_donors = self._of_donors(self.tables.running_amount, cuts, at)
        return self._of_rows(self._running_amount, cuts, at) + of_donors

    def _of_rows(self, running: Array, cuts: Cuts, at: Array) -> Array:
        own = self.domains.own
        places = own.places_up_to(np.arange(own.cells.count), at.take(cuts.of_domain, axis=1))
        return _take_in_each(running, places)

    def _of_donors(self, running: Array, cuts: Cuts, at: Array) -> Array:
        donors = self.domains.tables.donors
        ranks = donors.count_up_to(at).take(cuts.of_lookup, axis=1)
        by_lookup = _take_in_each(running, donors.places_below(cuts.source_of_lookup, ranks))
        return self.mixed(by_lookup.take(cuts.lookup_of_pair, axis=1))


def _take_in_each(values: Array, places: Array) -> Array:
    """Return each replicate's `values` at its own `places`, or at the one row of them for all."""
    return values.take(places + np.arange(0, values.size, values.shape[1])[:, None])
