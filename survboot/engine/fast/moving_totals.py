"""Totals, means and ratios in domains that a replicate's weights move, such as deciles.

Few rows lie so near a cut-off that a replicate puts them in another domain. So the totals are those
of the full sample's domains, from the sums of `totals.py`, less what each such row takes out of its
old domain, plus what it brings to its new one.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cell_sums import SharedSums
from survboot.arrays.partition import Partition
from survboot.design.aligned_domains import AlignedDomains
from survboot.engine.pipeline import CompletedBlock
from survboot.estimands.estimand import Estimand
from survboot.statistics.totals import Total

# Where all rows leave a domain, less than this share of its total is left by rounding.
_ROUNDING = 1e-12


class FromMovingTotals:
    """It computes a function of totals from sums by domain, and from the rows that move."""

    needs_row_weights = True

    @staticmethod
    def applies(estimand: Estimand) -> bool:
        """Say whether the weights move its domains alone, and every entry has its values."""
        if not estimand.statistic.function_of_totals or estimand.moves_values:
            return False
        if isinstance(estimand.domains, AlignedDomains):
            return False
        return not any(np.isnan(values).any() for values in estimand.values)

    def __init__(self, estimand: Estimand, shared: SharedSums) -> None:
        assert isinstance(estimand.statistic, Total)
        self.estimand = estimand
        self.statistic = estimand.statistic
        self._domain = estimand.domains.of_entries({})
        inside = np.flatnonzero(self._domain >= 0)
        self._entries = Partition(inside, self._domain[inside], estimand.domains.count)
        rows = estimand.cells.rows[self._entries.rows]
        count = estimand.domains.count
        self.sums = shared.get(estimand, rows, self._entries.cells, count, self._features)
        # In the worst case every row moves.
        self.bytes_per_replicate = self.sums.bytes_per_replicate + 32.0 * estimand.size
        self.bytes_per_replicate += 8.0 * self.statistic.working_arrays * len(estimand.cells)

    def _columns(self, entries: Array) -> list[Array]:
        return self.statistic.columns([values[entries] for values in self.estimand.values])

    def _features(self, places: Array) -> list[Array]:
        """Return the columns that are totalled, at some places, times their design weights."""
        entries = self._entries.rows[places]
        weights = self.estimand.design_weights[self.estimand.cells.rows[entries]]
        return [column * weights for column in self._columns(entries)]

    def __call__(self, completed: CompletedBlock) -> Array:
        estimand = self.estimand
        block = completed.block
        moves = estimand.domains.moves(completed.values)
        if moves is None:
            return estimand.evaluate(block.weights, completed.values)

        totals = block.totals(self.sums)
        replicates, domains, _ = totals.shape
        weights = block.weights[moves.sample, estimand.cells.rows[moves.entry]]
        # Each replicate has one bin for the rows outside all domains, and then one for each domain.
        first_domain = (domains + 1) * moves.sample + 1
        old = first_domain + self._domain[moves.entry]
        new = first_domain + moves.domain
        for number, column in enumerate(self._columns(moves.entry)):
            amounts = weights * column
            change = np.bincount(new, amounts, replicates * (domains + 1))
            change -= np.bincount(old, amounts, replicates * (domains + 1))
            before = totals[..., number]
            after = before + change.reshape(replicates, -1)[:, 1:]
            totals[..., number] = np.where(np.abs(after) > _ROUNDING * np.abs(before), after, 0)
        return estimand.to_rows(self.statistic.combine(totals))
