"""A quick route for quantiles: a replicate's lies near the full sample's.

Matrix products give the weight of each bin of values. Only the entries in a window around the
quantile are then looked at one by one, and the rest of each bin stands as a single entry.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.bins import Bins
from survboot.arrays.cell_sums import CellSums, Fetch, SharedSums
from survboot.arrays.partition import Partition
from survboot.engine.donors import ByDonors
from survboot.engine.pipeline import Completed
from survboot.engine.shift import Shift
from survboot.imputation.donor_weights import DonorWeights
from survboot.imputation.refit import Refitter
from survboot.plan.estimand import Estimand
from survboot.statistics.quantiles import MARGIN

_LEAST_DOMAIN = 1000  # below this mean number of rows, a window saves little
_USUAL_WINDOW = 0.1  # as a share of the entries, for each probability


class ByWindow:
    """Its entries are the domains' rows, and under a hot deck also their donors."""

    by_rows = False

    @staticmethod
    def applies(estimand: Estimand, shift: Shift | None) -> bool:
        """To quantiles in large fixed domains, whose gaps stay or move with a linear fit."""
        cells = estimand.cells
        if not estimand.statistic.at or estimand.domains.varies:
            return False
        large = len(cells) >= _LEAST_DOMAIN * cells.count
        return large and (not shift or shift.is_linear(estimand.imputed))

    def __init__(self, estimand: Estimand, shift: Shift | None, shared: SharedSums) -> None:
        self.estimand, cells, weights = estimand, estimand.cells, estimand.design_weights
        self.shares = np.array(estimand.statistic.at) - MARGIN
        self.bins = bins = shared.once((estimand, "bins"), lambda: Bins(cells, estimand.values[0]))
        self.rows, self.cell, self.bin = cells.rows, cells.cells, bins.of_entry
        self.sums = shared.get(
            estimand, cells.rows, self.bin, bins.count, lambda e: [weights[cells.rows[e]]]
        )
        self.donors: DonorWeights | None = None
        self.refitter: Refitter | None = None
        if shift and ByDonors.applies(estimand, shift):
            self.key, refitter = shift.ask_for_fit(estimand.name)
            self._add_donors(DonorWeights(refitter, cells, weights))
        elif shift:
            self.key, self.refitter = shift.ask_for_fit(estimand.name)
            self.gap = np.full(len(weights), -1)  # each entry's place among the gaps
            self.gap[self.refitter.pools.gaps.rows] = np.arange(len(self.refitter.pools.gaps))
            self.gap = self.gap[cells.rows]
        self.values = estimand.completed[0][self.rows]
        self.sizes = np.bincount(self.bin, minlength=bins.count)
        heaps = self.sizes.reshape(cells.count, -1).max(1).sum()
        window = min(len(self.shares) * (_USUAL_WINDOW * len(self.rows) + heaps), len(self.rows))
        self.bytes_per_replicate = 48.0 * window + (self.donors or self.sums).bytes_per_replicate

    def _add_donors(self, donors: DonorWeights) -> None:
        place = self.bins.find(donors.cells, self.estimand.completed[0][donors.rows])
        listed = np.arange(len(donors.rows))
        self.donors = donors
        self.donor_sums = CellSums(listed, place, self.bins.count, lambda _: [np.ones(1)], None)
        self.rows, self.cell, self.bin = (
            np.append(*pair)
            for pair in ((self.rows, donors.rows), (self.cell, donors.cells), (self.bin, place))
        )

    def __call__(self, completed: Completed) -> Array:
        block, bins = completed.block, self.bins
        sums, negative, gains = block.totals(self.sums)[..., 0], np.zeros(1), None
        if block.may_have_negative_weights():
            negative = _with_negative_part(self.sums, block.size, block.fetch("ratio"))[1]
        if self.donors:
            gains = self.donors.gains(block, completed.refits[self.key])
            gained, lost = _with_negative_part(self.donor_sums, block.size, gains)
            sums, negative = sums + gained, negative + lost
        by_cell = (block.size, -1, bins.width)
        slack = np.broadcast_to(negative, sums.shape).reshape(by_cell)
        first, last = bins.crossed(sums.reshape(by_cell), slack, self.shares)
        reach, extra = np.zeros(1), 2 if self.refitter else 0
        if self.refitter:
            reach = np.append(self.refitter.reach(completed.refits[self.key]), 0)[self.gap]
        while True:
            low, high = bins.ends(first - extra, last + extra)
            inside = np.zeros(len(self.rows), bool)
            for below, above in zip(low, high):
                near = self.values + reach > below.take(self.cell)
                inside |= near & (self.values - reach <= above.take(self.cell))
            cells, weights, values = self._reduced(completed, np.flatnonzero(inside), sums, gains)
            if not self.refitter or self._within(cells, weights, values, low, high, slack.sum(-1)):
                quantiles = self.estimand.statistic.compute(cells, weights, [values])
                return self.estimand.to_rows(quantiles)
            extra *= 4

    def _reduced(
        self, completed: Completed, window: Array, sums: Array, gains: Fetch | None
    ) -> tuple[Partition, Array, Array]:
        """The cells, weights and values of the window's entries, and of the rest of each bin."""
        block, bins, count = completed.block, self.bins, len(self.estimand.cells)
        rows = self.rows[own := window[window < count]]
        weights = block.fetch("ratio")(rows) * self.estimand.design_weights[rows, None]
        if gains:
            weights = np.vstack([weights, gains(window[len(own) :] - count)])
        held = Partition(np.arange(len(window)), self.bin[window], bins.count)
        rest = (sums - held.sums(weights.take(held.rows, axis=0).T)) * (held.sizes < self.sizes)
        values = np.append(self.values[window], bins.tops)
        cell = np.append(self.cell[window], np.arange(bins.count) // bins.width)
        cells = Partition(order := np.argsort(values), cell[order], len(bins.tops))
        weights = np.vstack([weights, rest.T]).take(cells.rows, axis=0)
        values = cells.pick(values)
        if self.refitter:
            gap = cells.pick(np.append(self.gap[window], np.full(bins.count, -1)))
            values = np.repeat(values[:, None], block.size, axis=1)
            refit = completed.refits[self.key]
            values[gap >= 0] += self.refitter.shift_of(block, refit, gap[gap >= 0])
        return cells, np.ascontiguousarray(weights.T), np.ascontiguousarray(values.T)

    def _within(
        self, cells: Partition, weights: Array, values: Array, low: Array, high: Array, slack: Array
    ) -> bool:
        """Whether the shifts have left every quantile between its `low` and its `high`."""
        total = cells.sums(weights)
        for share, *ends in zip(self.shares, low, high):
            below, above = (cells.dot(weights, values <= cells.spread(end)) for end in ends)
            early = (below + slack >= share * total) & np.isfinite(ends[0])
            if ((early | ((above < share * total) & np.isfinite(ends[1]))) & (total > 0)).any():
                return False
        return True


def _with_negative_part(sums: CellSums, size: int, fetch: Fetch) -> tuple[Array, Array]:
    """(replicates × bins): the sums, and how much they hold below 0."""

    def both(rows: Array) -> Array:
        return np.concatenate([values := fetch(rows), np.abs(values)], -1)

    signed, absolute = np.split(sums.by_rows(2 * size, both)[:, 0, :, 0], 2)
    return signed, (absolute - signed) / 2
