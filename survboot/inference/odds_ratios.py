"""Turn the rows of a logistic model into odds ratios, where its request has `odds_ratios`.

All inference is done on the scale of the coefficient β, where the estimate is nearer to normal:

    estimate    exp β
    SE          exp β · se(β), so that the CV is se(β)
    interval    the ends of β's interval, exponentiated
    p-value     that of β = 0, which is an odds ratio of 1

A comparison or a change is a difference of two β, and so becomes a ratio of two odds ratios. An
average over waves becomes their geometric mean.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import sparse_matrix
from survboot.arrays.slopes import Slopes
from survboot.estimands.tabulation import Tabulation

_EXPONENTIATED = ("estimate", "ci_lower", "ci_upper")
_STANDARD_ERRORS = ("se", "se_naive")
_VARIANCES = ("variance", "response_variance")


def as_odds_ratios(tabulation: Tabulation, columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns of the result rows, with odds ratios in the rows that ask for them."""
    marks = tabulation.odds_ratio_rows
    if not marks.any():
        return columns
    changed = {key: tabulation.as_shown(columns[key]) for key in _EXPONENTIATED}
    slope = np.where(marks, changed["estimate"], 1)
    # An intercept far from the data may have odds beyond the largest number.
    with np.errstate(over="ignore", invalid="ignore"):
        changed |= {key: slope * columns[key] for key in _STANDARD_ERRORS}
        changed |= {key: slope**2 * columns[key] for key in _VARIANCES}
    changed["cv"] = np.where(marks, columns["se"], columns["cv"])
    return columns | changed


def values_as_shown(z: Slopes, is_odds_ratio: Array, estimate: Array) -> Slopes:
    """Return some results' linearised values. An odds ratio's are exp β times those of β.

    `estimate` holds the results as they are shown.
    """
    if not is_odds_ratio.any():
        return z
    places = np.arange(z.size)
    slopes = sparse_matrix(np.where(is_odds_ratio, estimate, 1), places, places, (z.size, z.size))
    return z._replace(own=slopes @ z.own, loadings=slopes @ z.loadings)
