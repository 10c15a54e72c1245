"""The part of v₂ that a hot deck adds to a share or a rank, under the estimator `donor-weights`.

Such a result has no derivative by an imputed value. But it moves as the total of its *influence*
u(y) does (`statistics/influence.py`), so the formula for a hot deck's total serves, with u in place
of y. Each domain has its own u, so each row's own residual stands for its class's variance:

    a donor j:  gⱼ = M dⱼ/Σd · (u(yⱼ) − ū) · √k
    a gap i:    gᵢ = wᵢ (u(ỹᵢ) − ū) · √(k + 1)
    v₂ = Σ Π g²

ū is the mean of u over the class's r donors, whose weights are d, and k = r/(r − 1). M is the
weight of the class's gaps in the domain. A gap counts twice: for its true value, and for its draw.
The g pass through comparisons, formulas and poverty lines as derivatives do.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import Derivative, Quantity, Sparse, sparse_matrix
from survboot.arrays.partition import ranges
from survboot.arrays.solve import divide
from survboot.arrays.sparse_algebra import scaled
from survboot.design.sample import Sample
from survboot.estimands.derivatives import with_comparisons
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_sums import GapPairs
from survboot.statistics.influence import Steps
from survboot.variance.second_component.sparse_residuals import rests_on, sums_of_squares

_ERRORS = Quantity("the errors of a hot deck, each over its own size")


class _Gaps(NamedTuple):
    """The gaps in an estimand's domains, each once for each of its terms."""

    rows: Array
    result: Array
    term_of_pair: Array  # The place of its term among those of all pairs of domain and class.


def has_donor_errors(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether all that it takes from imputed values is shares or ranks of one hot deck's."""
    if estimand.has_imputed_levels or len(estimand.imputed) != 1:
        return False
    imputed = survey.full_sample.imputed.get(estimand.imputed[0])
    if imputed is None or not (imputed.copies and imputed.has_one_plain_rule):
        return False
    leaves = [leaf for leaf in estimand.leaves() if leaf.uses_imputation]
    by_donors = all(leaf.statistic.ranked or leaf.statistic.of_levels for leaf in leaves)
    return by_donors and imputed.rules[0].method.linear


def with_donor_errors(
    derivatives: Sequence[Derivative],
    estimand: Estimand,
    classes: ImputationClasses,
    influence: Sequence[Steps],
    donors_weights: Hashable,
) -> list[Derivative]:
    """Return the derivatives of a share or a rank, with the g as those by one more quantity.

    `donors_weights` is the name under which the given ones hold those by d.
    """
    r = classes.respondents.sizes
    k = np.append(divide(r, r - 1, 1), 1).take(classes.class_of_row())
    d = np.zeros(len(k))
    d[classes.respondents.rows] = classes.fit_weights

    # A donor's g is d times the derivative by d.
    of_donors = [
        Derivative(of, {**by, _ERRORS: scaled(by[donors_weights], d * np.sqrt(k))})
        if donors_weights in by
        else Derivative(of, by)
        for of, by in derivatives
    ]
    of_gaps = scaled(_residuals(estimand, classes, influence), classes.weights * np.sqrt(k + 1))
    *of_domains, by_gaps = with_comparisons(estimand, {_ERRORS: of_gaps}, classes.weights)
    by = {**by_gaps.by, estimand: np.ones(estimand.size)}  # All else stays as it is.
    return [*of_donors, *of_domains, Derivative(estimand, by)]


def _residuals(
    estimand: Estimand, classes: ImputationClasses, influence: Sequence[Steps]
) -> Sparse:
    """Return u(ỹ) − ū at the gaps, as (the domains' own results × rows)."""
    y = estimand.completed[0]
    terms = len(estimand.statistic.terms)
    pairs = GapPairs(classes, estimand.cells)
    term = np.arange(terms)[:, None]
    gaps = _Gaps(
        rows=np.tile(pairs.rows, terms),
        result=(pairs.by_domain.cells[pairs.pair] * terms + term).ravel(),
        term_of_pair=(pairs.pair * terms + term).ravel(),
    )
    donors = classes.respondents
    chances = classes.fit_weights / donors.spread(donors.sums(classes.fit_weights))

    residuals = np.zeros(len(gaps.rows))
    for steps in influence:
        results, cuts, heights = map(np.ravel, np.broadcast_arrays(*steps[:3]))
        # A result without a height has no derivative, and must not spoil the others' sums.
        is_step = np.isfinite(heights) & (heights != 0) & ~np.isnan(cuts)
        results, cuts, heights = results[is_step], cuts[is_step], heights[is_step]
        v = (y - steps.origin) ** steps.power
        heights_above = _sums_up_to(results, -cuts, heights, gaps.result, -y[gaps.rows])
        residuals += v[gaps.rows] * heights_above

        # Each step is taken in each class that serves its domain.
        domain = results // terms
        step = np.repeat(np.arange(len(cuts)), pairs.by_domain.sizes[domain])
        pair = ranges(pairs.by_domain.starts[domain], pairs.by_domain.sizes[domain])
        amounts = chances * v[donors.rows]
        its_class = pairs.class_of_pair[pair]
        below = _sums_up_to(donors.cells, y[donors.rows], amounts, its_class, cuts[step])
        term_of_pair = pair * terms + results[step] % terms
        means = np.bincount(term_of_pair, heights[step] * below, pairs.count * terms)
        residuals -= means[gaps.term_of_pair]
    shape = (estimand.domains.count * terms, len(y))
    return sparse_matrix(residuals, gaps.result, gaps.rows, shape)


def _sums_up_to(cells: Array, keys: Array, amounts: Array, asked: Array, cuts: Array) -> Array:
    """Return, for each cell that is `asked` for, the sum of its amounts with keys up to a cut."""
    # A cell and the rank of a key make one whole number, which is quick to sort and to search for.
    distinct, ranks = np.unique(np.append(keys, cuts), return_inverse=True)
    places = cells * len(distinct) + ranks[: len(keys)]
    places_of_cuts = asked * len(distinct) + ranks[len(keys) :]
    order = np.argsort(places)
    running_sums = np.append(0, np.cumsum(amounts.take(order)))

    ascending = np.argsort(places_of_cuts)
    ends = np.empty(len(cuts), np.intp)
    ends[ascending] = places.take(order).searchsorted(places_of_cuts.take(ascending), "right")
    sizes = np.bincount(cells, minlength=asked.max(initial=0) + 1)
    starts = np.cumsum(sizes) - sizes
    return np.asarray(running_sums[ends] - running_sums[starts[asked]])


def variances_of_donors(backward: BackwardPass, inclusion: Array, sample: Sample) -> Array:
    """Return each result's v₂. It is NaN over several waves, in which a unit's errors recur."""
    g = backward.slopes_by(_ERRORS, sample.size)
    is_undefined = g.undefined
    waves = sample.waves
    if waves and waves.linked_unit is not None:
        in_waves = [rests_on(g, waves.of_row == wave) for wave in range(len(waves.labels))]
        is_undefined = is_undefined | (np.sum(in_waves, axis=0) > 1)
    return np.where(is_undefined, np.nan, sums_of_squares(g, inclusion))
