"""The quick route of weighting by cell. It changes no result, so a first reader may skip it.

The general way, in `Weighting.apply`, forms every row's weight in every replicate. A `CellStep`
needs only each cell's sum of weights, which a block can give without forming the rows' weights.
The block then keeps one multiplier for each cell and replicate.

A calibration to a continuous variable has *small cells*, of one row or one household. From such a
step on, the block keeps each row's ratio, in the form that sums by cell read fastest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cell_sums import CellSums, Layout
from survboot.arrays.solve import divide
from survboot.arrays.transposing import transposed
from survboot.design.coding import Coded, cross_codes
from survboot.weighting.step import AppliedStep, CellStep, StepOutcome

# With fewer rows than this in the average cell, weighting by cell saves nothing.
_LEAST_ROWS_PER_CELL = 8


class _SumsForLayout(NamedTuple):
    """For each step, what sums the weights of its cells in the blocks that have one layout."""

    layout: Layout | None
    by_step: dict[int, CellSums]  # by the place of each step that does not work in place


class WeightingByCell:
    """The leading steps of a weighting, for as long as each needs only its cells' sums of weights.

    Once a step has formed each row's weight, the steps after it have nothing to gain.
    """

    def __init__(self, applied: Sequence[AppliedStep], design_weights: Array) -> None:
        self.steps = _leading_cell_steps(applied)
        self._in_place = [place for place, step in enumerate(self.steps) if step.works_in_place]
        self.forms_ratios = bool(self._in_place)
        self._applied = applied
        self._design_weights = design_weights
        self._latest_sums: _SumsForLayout | None = None

    def serves(self, place: int) -> bool:
        """Return whether the step at a place, counted from 0, takes this route."""
        return place < len(self.steps)

    def apply_step(
        self, place: int, block: Block, failed_at: Array, unsolved: dict[int, Array]
    ) -> None:
        """Apply one step to a block. `Weighting.apply` says what the other two arguments take."""
        step = self.steps[place]
        full_ratio = self._applied[place].ratio_after
        if step.works_in_place:
            outcome = step.apply_in_place(block.form_ratios_by_row())
            failed_at[outcome.failed & (failed_at == 0)] = place + 1
            outcome.ratio[failed_at > 0] = full_ratio
            block.full_ratio = full_ratio
            if outcome.unsolved is not None and outcome.unsolved.any():
                unsolved[place + 1] = outcome.unsolved
            return

        multipliers, failed = step.multipliers(self._cell_weights(place, block))
        failed_at[failed & (failed_at == 0)] = place + 1
        if failed_at.any():
            multipliers[failed_at > 0] = self._full_sample_multipliers(place)
        block.scale(multipliers, step.cell_of_row, full_ratio)

    def with_cells(self, layout: Layout) -> Layout:
        """Return the layout, with the cells whose rows every one of the steps treats alike."""
        return layout if self.forms_ratios else self._with_cells_of(self.steps, layout)

    def _with_cells_of(self, steps: Sequence[CellStep], layout: Layout) -> Layout:
        if not steps:
            return layout
        cells = [Coded(step.cell_of_row, np.arange(step.cell_count)) for step in steps]
        return layout._replace(alike=cross_codes(cells, len(self._design_weights)))

    def _cell_weights(self, place: int, block: Block) -> Array:
        """Return the sums of the block's current weights in a step's cells (replicates × cells)."""
        cell_sums = self._sums_for(block.layout)[place]
        (sums,) = block.sums(cell_sums, ["ratio"])
        # Its axes are replicates, categories, cells and features, with one category and feature.
        return sums[:, 0, :, 0]

    def _sums_for(self, layout: Layout | None) -> dict[int, CellSums]:
        """Return each step's `CellSums`. They are kept, as all blocks of a scheme share them."""
        # Another thread may replace the attribute, so it is read only once.
        latest = self._latest_sums
        if latest is None or latest.layout is not layout:
            latest = _SumsForLayout(layout, self._prepare_sums(layout))
            self._latest_sums = latest
        return latest.by_step

    def _prepare_sums(self, layout: Layout | None) -> dict[int, CellSums]:
        all_rows = np.arange(len(self._design_weights))
        if layout is not None:
            first_in_place = min(self._in_place, default=len(self.steps))
            layout = self._with_cells_of(self.steps[:first_in_place], layout)

        def sums_of(step: CellStep) -> CellSums:
            def features(rows: Array) -> list[Array]:
                return [step.summed_weights[rows]]

            return CellSums(all_rows, step.cell_of_row, step.cell_count, features, layout)

        return {
            place: sums_of(step)
            for place, step in enumerate(self.steps)
            if place not in self._in_place
        }

    def _full_sample_multipliers(self, place: int) -> Array:
        """Return what a step multiplied each cell's weights by in the full sample."""
        step = self.steps[place]
        applied = self._applied[place]

        def cell_weights(ratio: Array) -> Array:
            return np.bincount(step.cell_of_row, ratio * self._design_weights, step.cell_count)

        return divide(cell_weights(applied.ratio_after), cell_weights(applied.ratio_before), 0)


def outcome_of_copy(step: CellStep, ratio: Array) -> StepOutcome:
    """Return the `outcome` of a step that works in place, and leave `ratio` as it is."""
    ratios = transposed(ratio)
    if np.may_share_memory(ratios, ratio):
        ratios = ratios.copy()
    outcome = step.apply_in_place(ratios)
    return outcome._replace(ratio=transposed(ratios))


def has_small_cells(step: CellStep) -> bool:
    """Say whether a step's cells are too small for a multiplier for each to save anything."""
    return len(step.cell_of_row) < _LEAST_ROWS_PER_CELL * step.cell_count


def _leading_cell_steps(applied_steps: Sequence[AppliedStep]) -> list[CellStep]:
    steps = []
    for applied in applied_steps:
        step = applied.step
        if not isinstance(step, CellStep):
            break
        has_large_cells = step.cells_suffice and not has_small_cells(step)
        if not has_large_cells and not step.works_in_place:
            break
        steps.append(step)
    return steps
