"""A quick route for a few quantiles of large domains, in passes that give each row a new value.

A replicate's quantile lies near the full sample's. So only the values in a window around that are
sorted, and those below it are just summed. The rows stay in their order. A window that misses a
replicate's quantile is widened, and stays so for the later replicates.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.layers import Layers
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.arrays.sorted_cells import SortedValues
from survboot.engine.evaluators import FromRows
from survboot.engine.fast.per_unit import of_units
from survboot.engine.pipeline import CompletedBlock
from survboot.estimands.estimand import Estimand
from survboot.statistics.quantiles import QUANTILE_MARGIN, Quantile

_LEAST_SHARE_OF_ROWS = 0.5  # With fewer, it is quicker to pick out the domains' rows first.
_FIRST_REACH = 3.0  # To either side, in standard errors of a share in a simple random sample.
_WIDENING = 1.4
_VALUES_AT_ONCE = 450_000  # Over all the replicates that are searched together.
_LEAST_TAIL = 1e-6  # Nearer to 0 or 1, rounding could keep every window from the quantile.


class FromNearValues:
    """It finds each quantile among the values that are near the full sample's."""

    needs_row_weights = True

    @staticmethod
    def applies(estimand: Estimand) -> bool:
        """Say whether it is a few quantiles of large fixed domains, which hold most of the rows."""
        if type(estimand.statistic) is not Quantile or estimand.domains.varies:
            return False
        cells = estimand.cells
        values = estimand.completed[0]
        if values.ndim > 1 or len(cells) < _LEAST_SHARE_OF_ROWS * len(values):
            return False
        shares = np.array(estimand.statistic.probabilities)
        if (np.minimum(shares, 1 - shares) < _LEAST_TAIL).any():
            return False
        return not estimand.statistic.wants_sorted(cells)

    def __init__(self, estimand: Estimand, units: Layers | None) -> None:
        """`units` is given if the pass computes the variable by unit.

        Where each of them lies in one domain, they take the rows' place in all that follows.
        """
        self.estimand = estimand
        self.cells = estimand.cells
        values = estimand.completed[0]
        weights = estimand.design_weights
        cell_of_row = self.cells.cell_of_row(len(values))
        self.units = units if units and units.is_constant(cell_of_row) else None
        self.reads = of_units(estimand.name) if self.units else estimand.name
        if self.units:
            values = values[self.units.first_rows]
            weights = self.units.by_cell(np.add, weights)
            cell_of_row = cell_of_row[self.units.first_rows]
            inside = np.flatnonzero(cell_of_row < self.cells.count)
            self.cells = Partition(inside, cell_of_row[inside], self.cells.count)
        self.bytes_per_replicate = 16.0 * len(values)

        cells = self.cells
        ascending = [np.sort(each) for each in np.split(cells.pick(values), cells.starts[1:])]
        statistic = estimand.statistic
        centres = statistic.compute(cells, cells.pick(weights), [cells.pick(values)])
        self.windows = [
            _Window(share, centre, cells, cell_of_row, ascending)
            for share, centre in zip(statistic.probabilities, centres.T)
        ]

    def __call__(self, completed: CompletedBlock) -> Array:
        block = completed.block
        values = completed.values.get(self.reads)
        if values is None or values.ndim != 2 or len(values) != block.size or completed.stacked:
            return FromRows(self.estimand)(completed)
        weights, total = block.once((self.estimand, "near"), partial(self._weights, block))
        # A value may be missing outside the domains. Inside, it is rare.
        is_finite = np.isfinite(values.sum()) or np.isfinite(self.cells.sums_of_rows(values)).all()
        if not is_finite or not np.isfinite(total).all():
            of_rows = self.units.spread(values) if self.units else values
            return self.estimand.evaluate(block.weights, {self.estimand.name: of_rows})

        quantiles = np.empty((block.size, self.cells.count, len(self.windows)))
        at_once = max(_VALUES_AT_ONCE // values.shape[1], 1)
        for start in range(0, block.size, at_once):
            some = slice(start, start + at_once)
            for term, window in enumerate(self.windows):
                quantiles[some, :, term] = window.quantiles(
                    values[some], weights[some], total[some]
                )
        return self.estimand.to_rows(quantiles)

    def _weights(self, block: Block) -> tuple[Array, Array]:
        """Return the weights, and their sums by domain. Those are NaN if a weight is negative."""
        weights = self.units.by_cell(np.add, block.weights) if self.units else block.weights
        return weights, np.where(weights.min() < 0, np.nan, self.cells.sums_of_rows(weights))


class _Ends(NamedTuple):
    """How far a window reaches in each domain, and the values at which it ends for each row."""

    reach: Array  # Down and up (2 × domains), in places among the full sample's values.
    low: Array  # NaN for a row in no domain, as is `high`.
    high: Array


class _Window:
    """The values of each domain between which its quantile at `share` is sought.

    `ascending` has each domain's values of the full sample, and `centres` their quantiles.
    """

    def __init__(
        self,
        share: float,
        centres: Array,
        cells: Partition,
        cell_of_row: Array,
        ascending: list[Array],
    ) -> None:
        self.share = share
        self.cells = cells
        self.cell_of_row = cell_of_row
        self.ascending = ascending
        self.centres = [values.searchsorted(centre) for values, centre in zip(ascending, centres)]
        reach = 1 + _FIRST_REACH * np.sqrt(share * (1 - share) * cells.sizes)
        self.ends = self._ends_at(np.stack([reach, reach]))

    def _ends_at(self, reach: Array) -> _Ends:
        low = np.full(self.cells.count + 1, np.nan)
        high = np.full(self.cells.count + 1, np.nan)
        for cell, values in enumerate(self.ascending):
            first = int(self.centres[cell] - reach[0, cell])
            last = int(self.centres[cell] + reach[1, cell])
            low[cell] = values[first] if first > 0 else -np.inf
            high[cell] = values[last] if last < len(values) else np.inf
        return _Ends(reach, low[self.cell_of_row], high[self.cell_of_row])

    def quantiles(self, values: Array, weights: Array, total: Array) -> Array:
        """Return the quantiles (replicates × domains). `total` has the domains' weights."""
        ends = self.ends  # Another thread may widen them meanwhile.
        quantiles = self._between(ends, values, weights, total)
        while (missed := np.isinf(quantiles).any(axis=1)).any():
            falls_short = [np.isneginf(quantiles).any(axis=0), np.isposinf(quantiles).any(axis=0)]
            ends = self.ends = self._ends_at(ends.reach * np.where(falls_short, _WIDENING, 1))
            quantiles[missed] = self._between(ends, values[missed], weights[missed], total[missed])
        return quantiles

    def _between(self, ends: _Ends, values: Array, weights: Array, total: Array) -> Array:
        """Return each quantile that lies between its ends, and −∞ or +∞ for any other."""
        is_below = values < ends.low
        inside = np.flatnonzero((values <= ends.high) ^ is_below)
        share_below = divide(self.cells.sums_of_rows(weights * is_below), total)
        still_needed = (self.share - QUANTILE_MARGIN - share_below).ravel()

        window = self._sorted_by_group(inside, values)
        # As shares of their groups, so that the groups before one cost it no precision.
        shares = weights.take(window.rows) * window.spread(divide(1, total.ravel(), 0))
        running = np.append(0, np.cumsum(shares))
        places = running[1:].searchsorted(running[window.starts] + still_needed)
        places = np.maximum(places, window.starts)

        is_found = places < window.starts + window.sizes
        quantiles = np.full(total.size, np.inf)
        quantiles[is_found] = values.take(window.rows[places[is_found]])
        quantiles[still_needed <= 0] = -np.inf
        return np.where(total > 0, quantiles.reshape(total.shape), np.nan)

    def _sorted_by_group(self, inside: Array, values: Array) -> Partition:
        """Sort places in the flat `values` by *group*, a domain in a replicate, and by value."""
        replicates, rows = values.shape
        replicate = inside // rows
        group = replicate * self.cells.count + self.cell_of_row[inside - replicate * rows]
        by_value = SortedValues.of(values.take(inside)[None]).rows[0]
        return Partition(inside[by_value], group[by_value], replicates * self.cells.count)
