"""The derivatives of a share or a rank under the estimator `donor-weights`.

A domain's result moves with the weights of its own rows, whose imputed values stay. To that come
the weights that the donors gain, each times the result's influence u at the donor's value.
`statistics/influence.py` gives u in steps, and `imputation/donor_derivatives.py` the gains.
"""

from collections.abc import Hashable

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative, Quantity, Sparse, sparse_matrix
from survboot.arrays.partition import renumber_pairs
from survboot.chain.step import LinearisationPoint
from survboot.estimands.derivatives import with_comparisons
from survboot.estimands.estimand import Estimand
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.donor_derivatives import DonorGains
from survboot.statistics.influence import Steps, influence_of
from survboot.variance.second_component.donor_errors import with_donor_errors

# Each of a Gini coefficient's steps is taken in each class of its domain. They are merged so that
# all domains together come to about this many, but the least number of cuts is always kept.
# In the tests, that changes the SE by under 1%.
_MOST_STEPS_IN_CLASSES = 500_000
_LEAST_STEPS = 32


def derivatives_with_donors(
    estimand: Estimand, classes: ImputationClasses, point: LinearisationPoint
) -> list[Derivative]:
    """Return the derivatives that lead to the results of an estimand of a hot-decked variable."""
    *of_rows, by_rows = estimand.derivatives(point._replace(moving=point.moving - {estimand.name}))
    weights = point.block.weights[0]
    gains = DonorGains(classes, estimand.cells, estimand.completed[0])

    of_donors: list[Derivative] = []
    by_gains: dict[Hashable, Sparse] = {}
    influence = _influence(estimand, weights, gains)
    for steps in influence:
        heights, domains, cuts = _by_distinct_cuts(steps, estimand)
        v = (gains.values - steps.origin) ** steps.power
        of_sums, by_sums = gains.of_gains(domains, cuts, v)
        up_to_cuts = Quantity(f"the donors' gains in {estimand.key}")
        of_donors += [*of_sums, Derivative(up_to_cuts, by_sums)]
        by_gains[up_to_cuts] = heights
    *of_domains, by_donors = with_comparisons(estimand, by_gains, weights)
    of_results = Derivative(estimand, {**by_rows.by, **by_donors.by})
    derivatives = [*of_rows, *of_donors, *of_domains, of_results]
    if not point.with_errors:
        return derivatives
    return with_donor_errors(derivatives, estimand, classes, influence, gains.name_of_weights)


def _influence(estimand: Estimand, weights: Array, gains: DonorGains) -> list[Steps]:
    values = list(estimand.values)
    if estimand.threshold:
        values.append(estimand.threshold.evaluate(weights, {}).take(estimand.line_of_entry))
    cells = estimand.cells
    most = max(_MOST_STEPS_IN_CLASSES // max(gains.pairs, 1), _LEAST_STEPS)
    try:
        return influence_of(estimand.statistic, cells, cells.pick(weights), values, most)
    except NoDerivative as obstacle:
        raise NoDerivative(f"{estimand.key}: {obstacle}") from None


def _by_distinct_cuts(steps: Steps, estimand: Estimand) -> tuple[Sparse, Array, Array]:
    """Return the heights as a matrix of results × cuts, and each cut's domain and value.

    A result's steps at the same cut add up, and most of them cancel.
    """
    results, cuts, heights = map(np.ravel, np.broadcast_arrays(*steps[:3]))
    if steps.power == 0:
        heights = np.where(cuts == np.inf, 0, heights)  # All gains together are 0.
    terms = len(estimand.statistic.terms)
    count = estimand.domains.count
    values, which_value = np.unique(cuts, return_inverse=True)
    which_cut, keys = renumber_pairs(results // terms, count, which_value, len(values))
    matrix = sparse_matrix(heights, results, which_cut, (count * terms, len(keys)))
    matrix.eliminate_zeros()
    used = np.unique(matrix.indices)
    domains, which_value = np.divmod(keys[used], len(values))
    return matrix[:, used], domains, values[which_value]
