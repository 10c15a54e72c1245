"""The derivatives of a calibration, at the full sample's solution (Deville and Särndal 1992).

A row has the ratio r before the step, and r g(zᵀλ) after it, where z = x / v as in
`constraints.py`. Its design weight is d, and its weight w = r d. A change dr moves the new ratios
in two ways: directly, and through the λ that brings the totals back to their known values.

    dT = Σ d g x dr                  what the totals would become with λ held fixed
    dλ = −(Σ w g′ x xᵀ / v)⁻¹ dT
    d(r g) = g dr + r g′ zᵀdλ

For the total of y this gives the linearised value w g (y − xᵀB), where B is the regression of y on
x with the weights w g′ / v. On a bound g′ is 0, but for the trace that `distance.py` leaves.

A row on its `weight_bounds` has that bound times its factor a as its new weight. So r g da takes
the place of g dr in the first and the third line, and the earlier steps do not move the row.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    FACTOR,
    RATIO,
    Derivative,
    Quantity,
    Sparse,
    sparse_matrix,
)
from survboot.arrays.solve import divide
from survboot.weighting.constraints import Constraints
from survboot.weighting.matrices import generalised_inverse, rows_times
from survboot.weighting.parts import CalibrationParts, PartBatch
from survboot.weighting.step import Covariances

_TOTALS = Quantity("a calibration's totals, with λ held fixed")
_LAGRANGE = Quantity("a calibration's λ")


class SolvedCalibration(NamedTuple):
    """A calibration in the full sample."""

    constraints: Constraints
    # These are by row.
    cell_of_row: Array  # the number after the last cell stands for the rows that are left out
    summed_weights: Array  # d v
    ratio: Array  # r
    # These are by cell.
    g: Array
    slope: Array  # g′
    on_weight_bound: Array

    def weights_in_totals(self) -> Array:
        """Return d v by row, and 0 for the rows that are not calibrated."""
        cells = self.constraints.cells
        weights = np.zeros(len(self.ratio))
        weights[cells.rows] = cells.pick(self.summed_weights)
        return weights

    def inverse_hessians(self) -> Iterator[tuple[PartBatch, Array]]:
        """Yield each batch, with (Σ w g′ x xᵀ / v)⁻¹ for its parts (parts, columns, columns)."""
        cells = self.constraints.cells
        weights = cells.sums(cells.pick(self.ratio * self.summed_weights)) * self.slope
        for batch in self.constraints.parts.batches:
            z = batch.matrix
            yield batch, generalised_inverse((z * batch.pick(weights)[:, None]) @ z.swapaxes(1, 2))


def calibration_derivatives(solved: SolvedCalibration) -> list[Derivative]:
    """Return the derivatives of the totals, of λ and of the new ratios."""
    z = _columns_of_cells(solved.constraints.parts)[solved.cell_of_row]  # rows × columns
    directly = _with_lagrange_fixed(solved)

    in_totals = solved.weights_in_totals()
    totals_by = {name: _totals_by(z, in_totals, partial) for name, partial in directly.items()}

    slope = np.append(solved.slope, 0)[solved.cell_of_row]
    return [
        Derivative(_TOTALS, totals_by),
        Derivative(_LAGRANGE, {_TOTALS: -_inverse_hessian(solved)}),
        Derivative(RATIO, directly | {_LAGRANGE: rows_times(z, solved.ratio * slope)}),
    ]


def relative_variances_of_g(solved: SolvedCalibration, covariances: Covariances) -> Array:
    """Return Var(g) / g² by row, where Var(g) = g′² zᵀ Var(λ) z."""
    parts = solved.constraints.parts
    z = _columns_of_cells(parts)[solved.cell_of_row]
    new_ratio = solved.ratio * np.append(solved.g, 1)[solved.cell_of_row]
    of_totals = covariances(_totals_by(z, solved.weights_in_totals(), new_ratio), parts.of_column)

    of_u = []  # the variances of u = zᵀλ, by batch
    for batch, inverse in solved.inverse_hessians():
        within_parts = np.zeros(inverse.shape)
        if inverse.size:
            rows, columns = np.broadcast_arrays(
                batch.columns[:, :, None], batch.columns[:, None, :]
            )
            within_parts.flat[:] = of_totals[rows.ravel(), columns.ravel()]
        of_lagrange = inverse @ within_parts @ inverse
        of_u.append(np.einsum("spc,spc->sc", of_lagrange @ batch.matrix, batch.matrix))
    by_cell = parts.join(of_u) * divide(solved.slope, solved.g, 0) ** 2
    return np.append(by_cell, 0)[solved.cell_of_row]


def _with_lagrange_fixed(solved: SolvedCalibration) -> dict[Hashable, Sparse | Array]:
    """Return the derivatives of the new ratios by the old ones and by the factors, at a fixed λ."""
    g = np.append(solved.g, 1)[solved.cell_of_row]
    if not solved.on_weight_bound.any():
        return {RATIO: g}

    # A cell on a bound has g = bound × a / w, with the factor and the weight of its first row.
    cells = solved.constraints.cells
    is_held = np.append(solved.on_weight_bound, False)[solved.cell_of_row]
    if cells.count == len(cells):
        return {RATIO: g * ~is_held, FACTOR: solved.ratio * g * is_held}

    size = len(g)
    held = np.flatnonzero(is_held)
    first = cells.rows[cells.starts[solved.cell_of_row[held]]]
    through_g = -g[held] * (solved.ratio[held] / solved.ratio[first])
    by_own_ratio = sparse_matrix(g, np.arange(size), np.arange(size), (size, size))
    return {
        RATIO: by_own_ratio + sparse_matrix(through_g, held, first, (size, size)),
        FACTOR: sparse_matrix(solved.ratio[held] * g[held], held, first, (size, size)),
    }


def _totals_by(z: Sparse, summed_weights: Array, of_new_ratios: Sparse | Array) -> Sparse:
    """Return the derivative of Σ d v z × (new ratio), given that of the new ratios."""
    if of_new_ratios.ndim == 1:
        return rows_times(z, summed_weights * of_new_ratios).T.tocsr()
    return rows_times(z, summed_weights).T.tocsr() @ of_new_ratios


def _columns_of_cells(parts: CalibrationParts) -> Sparse:
    """Return z as cells × columns, with a last row of zeros for the rows that are left out."""
    values = []
    cells = []
    columns = []
    for batch in parts.batches:
        part, column, cell = np.nonzero(batch.matrix)
        values.append(batch.matrix[part, column, cell])
        cells.append(batch.cells[part, cell])
        columns.append(batch.columns[part, column])
    shape = (len(parts.of_cell) + 1, len(parts.of_column))
    return _matrix_of_pieces(values, cells, columns, shape)


def _inverse_hessian(solved: SolvedCalibration) -> Sparse:
    """Return (Σ w g′ x xᵀ / v)⁻¹. It has a block for each part, and 0 elsewhere."""
    values = []
    rows = []
    columns = []
    for batch, inverse in solved.inverse_hessians():
        values.append(inverse.ravel())
        rows.append(np.broadcast_to(batch.columns[:, :, None], inverse.shape).ravel())
        columns.append(np.broadcast_to(batch.columns[:, None, :], inverse.shape).ravel())
    size = len(solved.constraints.totals)
    return _matrix_of_pieces(values, rows, columns, (size, size))


def _matrix_of_pieces(
    values: list[Array], rows: list[Array], columns: list[Array], shape: tuple[int, int]
) -> Sparse:
    return sparse_matrix(
        np.concatenate(values), np.concatenate(rows), np.concatenate(columns), shape
    )
