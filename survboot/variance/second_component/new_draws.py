"""New values from rules that scale their donors, or that draw within bounds.

A new value must be one that the row could have had. So a donor's is scaled to the row's new size,
and under `when_outside: draw` it comes from those that fit the row's bounds. Clipping would pile
the new values on the bounds, which overstates their spread.

Each function takes a method that is fitted as if every row were a gap.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.eligible_donors import EligibleDonors
from survboot.chain.imputed_variable import ImputedVariable
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import DonorMethod, SingleMethod, Values
from survboot.imputation.pmm import draw_near_eligible_donors


def values_of_lookalikes(
    imputed: ImputedVariable,
    method: DonorMethod,
    values: Values,
    paired_uniforms: Array,
    own_uniforms: Array,
) -> dict[str, Array]:
    """Return new values (rounds × the method's gaps) of each of an entry's variables.

    The two samples of a round have `paired_uniforms` in different tenths of the range, and
    `own_uniforms` that are independent.
    """
    bounds = imputed.bounds_to_draw_within(method.classes.gaps.rows, values)
    if bounds is None:
        entries = method.lookalikes(values, paired_uniforms)
    elif method.measures_distance:
        entries = method.lookalikes_within(bounds, values, paired_uniforms)
    else:
        # These donors are sorted by value, so two from different tenths would differ too much.
        entries = method.lookalikes_within(bounds, values, own_uniforms)
    donors = method.classes.respondents.rows[entries]
    return {
        name: method.scaled(imputed.completed[name].values[donors], entries, {}, values)
        for name in imputed.names
    }


def scaled_from_rows(
    method: DonorMethod, donated: Array, donors: Array, rows: Array, values: Values
) -> Array:
    """Return what some `rows` take from the rows `donors`, whose values are `donated`.

    Those two are (rounds × `rows`). The result is NaN where a donor cannot be scaled.
    """
    size = method.predictors.size
    if size is None:
        return donated
    size_of_donor = np.where(size.values > 0, size.values, np.nan)[donors]
    return donated * (size.in_samples(values).values.take(rows, axis=-1) / size_of_donor)


def residuals_that_fit(
    method: SingleMethod,
    bounds: GapBounds,
    fitted: Array,
    of_respondents: tuple[Array, Array],
    uniforms: tuple[Array, Array],
    count: int,
) -> Array:
    """Return a residual (rounds × gaps) that brings each `fitted` value within its bounds.

    It is one of the `count` such residuals whose respondents are nearest in fitted value.
    `of_respondents` holds their fitted values and their residuals. `uniforms` holds the numbers
    that pick a neighbour, and those that pick among tied ones.
    """
    classes = method.classes
    fitted_of_respondents, residuals = of_respondents
    which_neighbour, which_of_tied = uniforms
    on_residuals = bounds.less(fitted)
    equal_weights = np.ones(len(residuals))
    drawn = np.empty(fitted.shape)
    for number in range(len(fitted)):
        lower, upper = on_residuals.of_sample(number)
        donors = draw_near_eligible_donors(
            EligibleDonors(classes.respondents, residuals, classes.gaps.cells, lower, upper),
            fitted_of_respondents,
            (equal_weights, equal_weights),
            fitted[number],
            which_neighbour[number],
            which_of_tied[number],
            count,
        )
        drawn[number] = residuals[donors]
    return drawn
