"""A quick route for totals, and for means, ratios and shares, which are functions of totals.

Matrix products give the replicates' totals of the full sample's values. An imputed value moves by
(β* − β)ᵀx, so a total moves by (β* − β)ᵀ Σ w* x over the gaps, and no column need be formed.
Estimands with the same domains, and their margins, share one product: see `total_tables.py`.
"""

from collections.abc import Iterable
from typing import NamedTuple

from survboot.arrays import Array
from survboot.arrays.cell_sums import CellSums, SharedSums
from survboot.engine.fast.refitting import Refitting
from survboot.engine.fast.total_tables import PlaceInTable, places_in_tables
from survboot.engine.pipeline import CompletedBlock
from survboot.estimands.estimand import Estimand
from survboot.imputation.gap_sums import GapSums
from survboot.imputation.refit import FitKey
from survboot.statistics.totals import Count, Total


class _Correction(NamedTuple):
    """What moves the totals of one imputed variable, which start at `column`."""

    column: int
    fit: FitKey
    gap_sums: GapSums


class FromTotals:
    """It computes a function of totals from sums by domain."""

    needs_row_weights = False

    @staticmethod
    def applies(estimand: Estimand, refitting: Refitting | None) -> bool:
        """Say whether the domains are fixed, and the totals move linearly with the fits."""
        statistic = estimand.statistic
        if not _has_fixed_columns(estimand):
            return False
        if refitting is None:
            return True
        has_values_between_levels = isinstance(statistic, Count) and statistic.fractional
        return refitting.is_linear(estimand.imputed) and not has_values_between_levels

    def __init__(self, estimand: Estimand, refitting: Refitting | None, shared: SharedSums) -> None:
        assert isinstance(estimand.statistic, Total)
        self.estimand = estimand
        self.statistic = estimand.statistic
        cells = estimand.cells
        share_tables([estimand], shared)
        self.place, self.sums = _known_places(shared)[estimand]

        self.corrections = []
        levels = self.statistic.levels if isinstance(self.statistic, Count) else ()
        for column, name in enumerate(estimand.names):
            if refitting is not None and name in estimand.imputed:
                fit, refitter = refitting.ask_for_fit(name, levels)
                gap_sums = GapSums(refitter, cells, estimand.design_weights, shared)
                self.corrections.append(_Correction(column, fit, gap_sums))

        self.bytes_per_replicate = 32.0 * estimand.size + self.sums.bytes_per_replicate
        for correction in self.corrections:
            self.bytes_per_replicate += correction.gap_sums.bytes_per_replicate

    def __call__(self, completed: CompletedBlock) -> Array:
        block = completed.block
        of_table = completed.once(self.sums, lambda: block.totals(self.sums).swapaxes(1, 2).copy())
        totals = self.place.totals(of_table)
        for correction in self.corrections:
            refit = completed.refits[correction.fit]
            change = correction.gap_sums.change_in_totals(block, refit)
            totals[..., correction.column : correction.column + change.shape[-1]] += change
        return self.estimand.to_rows(self.statistic.combine(totals))


def share_tables(estimands: Iterable[Estimand], shared: SharedSums) -> None:
    """Lay out together the sums of all leaves of some estimands that this route can serve."""
    known = _known_places(shared)
    leaves = [leaf for estimand in estimands for leaf in estimand.leaves() if leaf not in known]
    served = [leaf for leaf in leaves if _has_fixed_columns(leaf)]
    for estimand, place in places_in_tables(served).items():
        table = place.table
        cells = table.cells
        sums = shared.get(table, cells.rows, cells.cells, cells.count, table.features)
        known[estimand] = (place, sums)


def _has_fixed_columns(estimand: Estimand) -> bool:
    if not estimand.statistic.function_of_totals:
        return False
    return not (estimand.domains.varies or estimand.moves_with_weights)


def _known_places(shared: SharedSums) -> dict[Estimand, tuple[PlaceInTable, CellSums]]:
    return shared.once(PlaceInTable, dict)
