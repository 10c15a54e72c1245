"""What a small part of a calibration takes in a replicate in which it has no solution.

Of 2,000 cells, some have two or three rows. A replicate may leave one of them no weight, or too few
rows for its columns, or no room within the bounds. If that failed the replicate, nearly all would
fail. So that part alone takes the first-order approximation to its weights:

    w g₀ + |w₀| xᵀδ / v,    δ = (Σ |w₀| x xᵀ / v)⁻¹ (t − Σ w g₀ x)

Here w is the replicate's weight before the step, and w₀ and g₀ are the full sample's weight and
adjustment. These weights meet the totals t, though not always the bounds. A total moves from the
full sample's by Σ (w − w₀) g₀ e, where e is the residual of its variable on x, which is what the
linearised variance of a calibrated total rests on (Deville and Särndal 1992).
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import ranges
from survboot.arrays.solve import Factorised
from survboot.errors import counted, list_first
from survboot.weighting.constraints import Constraints
from survboot.weighting.parts import PartBatch

# A part is small if it has at most this share of the step's rows. If a larger one has no solution,
# the replicate fails.
_SMALL_SHARE = 0.05
_MOST_PARTS_NAMED = 20


def small_parts(constraints: Constraints) -> Array:
    """Return whether each part is small."""
    rows = constraints.rows_by_part()
    return (rows <= _SMALL_SHARE * rows.sum()) & (constraints.parts.columns.sizes > 0)


class FirstOrderWeights:
    """The first-order weights of a calibration's parts, about the full sample's solution.

    As in `constraints.py`, a cell's weight is Σ w v, and its columns are z = x / v.
    """

    def __init__(
        self, constraints: Constraints, ratio: Array, absolute_cell_weights: Array, g: Array
    ) -> None:
        """Take the full sample's ratios by row, and its Σ |w₀| v and its g₀ by cell."""
        self._constraints = constraints
        self._absolute_ratio = np.abs(ratio)
        self._absolute_cell_weights = absolute_cell_weights
        self._g = g

    def fill_in(self, new_ratio: Array, ratio: Array, cell_weights: Array, unsolved: Array) -> None:
        """Write the ratios of the `unsolved` parts (replicates × parts) into `new_ratio`.

        `ratio` (replicates × rows) and `cell_weights` are those before the step.
        """
        all_cells = self._constraints.cells
        for batch in self._constraints.parts.batches:
            replicates, places = np.nonzero(unsolved[:, batch.parts])
            if len(places) == 0:
                continue
            cells = batch.cells[places]
            is_real = np.ones(cells.shape, bool) if batch.is_real is None else batch.is_real[places]
            replicate_of_cell = np.broadcast_to(replicates[:, None], cells.shape)
            corrections = self._corrections(batch, places, cell_weights[replicate_of_cell, cells])

            cells = cells[is_real]
            sizes = all_cells.sizes[cells]
            rows = all_cells.rows[ranges(all_cells.starts[cells], sizes)]
            replicate = np.repeat(replicate_of_cell[is_real], sizes)
            adjusted = ratio[replicate, rows] * np.repeat(self._g[cells], sizes)
            added = self._absolute_ratio[rows] * np.repeat(corrections[is_real], sizes)
            new_ratio[replicate, rows] = adjusted + added

    def _corrections(self, batch: PartBatch, places: Array, weights: Array) -> Array:
        """Return zᵀδ for some parts of a batch. The result and `weights` are parts × cells."""
        z = batch.matrix[places]
        cells = batch.cells[places]
        totals = self._constraints.totals[batch.columns[places]]
        shortfall = totals - np.einsum("sc,spc->sp", weights * self._g[cells], z)
        cross_products = (z * self._absolute_cell_weights[cells][:, None]) @ z.swapaxes(1, 2)
        delta = Factorised(cross_products).solve(shortfall)
        return np.einsum("sp,spc->sc", delta, z)


def name_parts(constraints: Constraints, parts: Array, details: Sequence[str] = ()) -> str:
    """Name the first of some parts, each by its first column, with its rows and any detail."""
    rows = constraints.rows_by_part()
    columns = constraints.parts.columns
    texts = []
    for place, part in enumerate(parts[:_MOST_PARTS_NAMED]):
        name, level = constraints.names[columns.rows[columns.starts[part]]]
        facts = [counted(int(rows[part]), "row"), *details[place : place + 1]]
        texts.append(f"`{name}` {level} ({', '.join(facts)})")
    return list_first(texts, len(parts), most=_MOST_PARTS_NAMED)


def unsolved_message(key: str, constraints: Constraints, unsolved: Array, advice: str) -> str:
    """Say which small parts were `unsolved` (replicates × parts), and what was done about it."""
    counts = unsolved.sum(axis=0)
    parts = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    details = [f"{count:,} of {len(unsolved):,} replicates" for count in counts[parts]]
    return (
        f"{key}: some replicates leave no weight or no solution in "
        f"{counted(len(parts), 'small cell')}: {name_parts(constraints, parts, details)}. There "
        "such a cell alone takes first-order weights, which meet its totals but need not keep to "
        "any bounds, and may be negative. The other cells' weights are not affected. These cells' "
        f"own variances rest on few rows, and tend to be too small. {advice}"
    )


def exact_fit_message(key: str, constraints: Constraints, parts: Array) -> str:
    """Say that some parts have so few rows that the totals fix their weights."""
    return (
        f"{key}: there are no more sampled rows than totals in {counted(len(parts), 'cell')}: "
        f"{name_parts(constraints, parts)}. The totals fix those weights in any sample, so "
        "these cells add nothing to the variance, which is too small. Merge each with another."
    )
