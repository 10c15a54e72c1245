"""The cross terms of the closed form, between linearised rows.

Each stage adds Σ s (t − t̄)(u − ū), where t and u are a unit's sums of the two rows' z, and s is as
in `linearised/variance_of_sum.py`. A result of PSUs and one of persons share the first stage alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.slopes import Slopes
from survboot.variance.choice import choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.values import Linearisation
from survboot.variance.linearised.variance_of_sum import SumOfSquares, VarianceOfSum


class TermsOfRows(NamedTuple):
    """Some rows, by their places in the matrix, and each stage's terms from the first stage on."""

    places: Array
    by_stage: list[list[SumOfSquares]]


def terms_of_rows(task: VarianceTask, rows: Array, places: Array) -> list[TermsOfRows]:
    """Return the closed form's terms for some rows of a task, which have `places` in the matrix."""
    tabulation = task.tabulation
    place_of_row = np.full(tabulation.size, -1)
    place_of_row[rows] = places
    linearisation = Linearisation(task.survey)
    variance_of_sum = VarianceOfSum(task.survey.sample.stages[: task.settings.stages])
    terms = []
    for estimator in choose_estimators(task):
        for batch in linearisation.batches(estimator):
            of_batch = place_of_row[tabulation.rows_of(batch.estimands)]
            z = batch.z()
            wanted = np.flatnonzero((of_batch >= 0) & ~z.undefined)
            if len(wanted):
                by_stage = map(list, variance_of_sum.by_stage(z.of_results(wanted)))
                terms.append(TermsOfRows(of_batch[wanted], list(by_stage)[::-1]))
    return terms


def set_closed_form(matrix: Array, batches: Sequence[TermsOfRows]) -> None:
    """Write the covariances of all the batches' rows into their places."""
    for number, one in enumerate(batches):
        for other in batches[number:]:
            block = np.zeros((len(one.places), len(other.places)))
            for own_terms, other_terms in zip(one.by_stage, other.by_stage):
                for own, its in zip(own_terms, other_terms):
                    block += _cross_products(own.values, its.values, own.weights)
            matrix[np.ix_(one.places, other.places)] = block
            matrix[np.ix_(other.places, one.places)] = block.T


def _cross_products(t: Slopes, u: Slopes, weights: Array) -> Array:
    """Return Σ m t u over the units (results of t × results of u), with `weights` as m."""
    t = t.scaled(weights)
    with_own = (t.own @ u.own.T).toarray() + t.loadings @ (t.shared @ u.own.T)
    with_shared = t.own @ u.shared.T + t.loadings @ (t.shared @ u.shared.T)
    return np.asarray(with_own + with_shared @ u.loadings.T)
