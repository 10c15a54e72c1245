"""What is left of a model's residuals once each row's bounds are known.

A gap that is drawn within its bracket has most of its value from the bracket. A column that the
model leaves out can then bias only the place within it. So the test in `omitted.py` takes, in place
of a respondent's residual, its distance from the mean of those that its own bounds would allow.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.eligible_donors import EligibleDonors
from survboot.arrays.solve import divide
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_bounds import GapBounds


def residuals_within_bounds(
    classes: ImputationClasses, answers: Array, residuals: Array, by_row: GapBounds
) -> Array:
    """Return each respondent's residual, less the weighted mean of those eligible for it.

    `answers` and `residuals` run over the respondents. `by_row` holds every row's bounds, and NaN
    where it has none. A respondent that lies within no known bounds serves no gap, and gets 0.
    """
    respondents = classes.respondents
    bounds = _bounds_of_respondents(classes, answers, by_row)
    has_bounds = _hold(bounds, answers)
    known = GapBounds(*(np.where(has_bounds, bound, answers) for bound in bounds))
    lower, upper = known.less(answers - residuals)
    eligible = EligibleDonors(respondents, residuals, respondents.cells, lower, upper)

    def sums(values: Array) -> Array:
        running = np.append(0, np.cumsum(values[eligible.order]))
        return running[eligible.stop] - running[eligible.start]

    d = classes.fit_weights
    is_alone = eligible.stop - eligible.start == 1
    expected = divide(sums(d * residuals), sums(d), 0)
    return np.where(has_bounds & ~is_alone, residuals - expected, 0)


def _bounds_of_respondents(
    classes: ImputationClasses, answers: Array, by_row: GapBounds
) -> GapBounds:
    """Return the respondents' own bounds, where those hold their answers.

    Often only the gaps were asked for a bracket. A respondent then takes the bounds of the gap
    whose lower bound is the nearest below its answer.
    """
    own = GapBounds(*(classes.respondents.pick(bound) for bound in by_row))
    lower, upper = (classes.gaps.pick(bound) for bound in by_row)
    order = np.lexsort((np.nan_to_num(upper, nan=-np.inf), lower))
    below = order[np.maximum(np.searchsorted(lower[order], answers, "right") - 1, 0)]
    keeps_own = _hold(own, answers)
    return GapBounds(
        np.where(keeps_own, own.lower, lower[below]), np.where(keeps_own, own.upper, upper[below])
    )


def _hold(bounds: GapBounds, answers: Array) -> Array:
    return (bounds.lower <= answers) & (answers <= bounds.upper)
