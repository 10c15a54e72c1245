"""Which coefficients of a model the data identify.

If X v = 0 in all entries that have weight, then β and β + v fit equally well. So a coefficient is
identified only if it is 0 in every such *overlap* v of the columns. Those that are identified have
the same value whichever columns a fit drops.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised, divide

# A column is examined if the earlier ones leave at most this share of its sum of squares. Rounding
# can leave that much of a rare level's indicator, though the other columns explain it in full.
_DOUBTFUL = 1e-8
# X v is 0 but for rounding if it is at most this share of the size of its summands.
_EXACT = 1e-12
# A predictor's column, or the intercept, is in an overlap if it makes more than this share of it.
_SHARE_OF_PREDICTOR = 1e-10
_SHARE_OF_INTERCEPT = 1e-11


def absent_columns(cells: Partition, weights: Array, matrix: Array) -> Array:
    """Return which columns are 0 in every entry that has weight, as for a level that a cell lacks.

    `matrix` is (…, columns, entries), and the result is (…, cells, columns).
    """
    absolute_totals = cells.dot(np.abs(matrix), np.abs(weights)[..., None, :])
    return (absolute_totals == 0).swapaxes(-1, -2)


def unidentified(
    cells: Partition,
    weights: Array,
    matrix: Array,
    centres: Array,
    dropped: Array,
    system: Factorised,
    absent: Array,
) -> Array:
    """Return which coefficients (…, cells, p) of the original columns are not identified.

    `matrix` (…, p, entries) holds the columns less their `centres` (…, cells, p), the intercept
    first. The fit left out the columns `dropped`, and `system` holds its cross-products. `absent`
    comes from `absent_columns`.

    If the fit drops a column that the others explain only nearly, it is the fit of another model.
    No coefficient counts as identified then.
    """
    doubtful = dropped | system.nearly_dropped(_DOUBTFUL)
    undefined = dropped.copy()
    waiting = doubtful & ~absent
    if not waiting.any():
        return undefined

    weights = np.abs(weights)
    products = cells.cross_products(weights, matrix)
    sound = Factorised(products * (~doubtful[..., None] & ~doubtful[..., None, :]))
    mean_products = divide(products, products[..., :1, :1], 0)
    spreads = np.sqrt(np.diagonal(mean_products, axis1=-2, axis2=-1))
    means = centres + mean_products[..., 0, :]
    magnitudes = np.abs(centres) + spreads
    while waiting.any():
        # Each turn takes the first column that is still waiting in each cell.
        column = waiting & (waiting.cumsum(axis=-1) == 1)
        waiting &= ~column
        overlap = _less_its_fit(cells, weights, matrix, sound, column)
        squares = cells.dot(weights, cells.predict(overlap, matrix) ** 2)
        remainder = np.sqrt(divide(squares, products[..., 0, 0], 0))
        is_exact = (remainder <= _EXACT * np.vecdot(np.abs(overlap), magnitudes))[..., None]
        undefined |= is_exact & _in_overlap(overlap, column, spreads, means, magnitudes)
        undefined |= ~is_exact & (column & dropped).any(axis=-1, keepdims=True)
    return undefined


def _less_its_fit(
    cells: Partition, weights: Array, matrix: Array, sound: Factorised, column: Array
) -> Array:
    """Return the v for which X v is the marked column, less its fit on the `sound` columns."""
    overlap = column.astype(float)
    for _ in range(2):  # The second fit, of the residuals, removes the first one's rounding.
        residuals = weights * cells.predict(overlap, matrix)
        overlap -= sound.solve(cells.dot(matrix, residuals[..., None, :]).swapaxes(-1, -2))
    return overlap


def _in_overlap(
    overlap: Array, column: Array, spreads: Array, means: Array, magnitudes: Array
) -> Array:
    """Mark the original columns that take part in an overlap. All arrays are (…, cells, p)."""
    shares = np.abs(overlap) * spreads
    takes_part = column | (shares > _SHARE_OF_PREDICTOR * shares.sum(axis=-1, keepdims=True))
    takes_part[..., 0] = False
    # The predictors' columns add up to a constant. The intercept takes part unless that is 0.
    of_predictors = overlap * takes_part
    constant = np.vecdot(of_predictors, means)
    size = np.vecdot(np.abs(of_predictors), magnitudes)
    takes_part[..., 0] = np.abs(constant) > _SHARE_OF_INTERCEPT * size
    return takes_part
