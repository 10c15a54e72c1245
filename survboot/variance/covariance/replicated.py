"""The cross terms of v₁ from replicates: each estimator's variance, with products for squares.

With a and b for two rows' deviations from their replicates' means:

    one pass          Σ c a b
    two passes        Σ c (a₁b₂ + a₂b₁)/2, plus their covariance over the further imputations
    corrected         Σ c a b, less the covariance of the replicates' noise, plus B_M/M
    expected-value    Σ c a b + B_M/M
    rubin             the mean of Σ c a b over the completed samples, plus (1 + 1/M) B_M

B_M is here the covariance among the completed samples' estimates. Rows of two estimators share no
noise of imputation, and take Σ c a b with the mean over any passes. A replicate that failed in one
row adds nothing to that row's products.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.engine.blocks import repeat_in_full_sample
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes
from survboot.estimands.estimand import Estimand
from survboot.parallel.runner import Runner
from survboot.replication.scheme import VarianceFormula
from survboot.statistics.quantiles import DistributionFunction, cuts_at
from survboot.variance import multiple
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.heaps import rows_of_domains
from survboot.variance.monte_carlo import mean_of_defined
from survboot.variance.poolings.expected_value import ExpectedValue
from survboot.variance.poolings.rubin import Rubin
from survboot.variance.reimputed import pass_from_rows, random_steps_behind
from survboot.variance.reimputed_twice import ReimputedTwice
from survboot.variance.replicates import run_replicates
from survboot.variance.row_variances import RowVariances
from survboot.variance.woodruff import WOODRUFF_RHO, sides_of_comparisons


class ReplicateTerms(NamedTuple):
    """What the replicates give for some rows. Deviations are (replicates × rows), times √c."""

    covariance: Array  # Among these rows.
    deviations: Array  # For products with other rows: the mean over all passes.
    of_first_pass: Array  # For the bootstrap's correlation.
    draws_again: Array  # Whether the row's replicates draw donors or residuals anew.
    keeps_draws: Array  # Whether they keep the full sample's.


class _OfEstimator(NamedTuple):
    covariance: Array
    deviations: Array
    of_first_pass: Array


class _Inputs(NamedTuple):
    """The arrays of `PassResults`, for the wanted rows of one estimator."""

    estimates: Array
    passes: list[Array]
    as_observed: Array
    among_own: Array  # The places of those rows among the estimator's own.


def replicate_terms(
    task: VarianceTask, rows: Array, figures: RowVariances, runner: Runner
) -> ReplicateTerms:
    """Draw a task's replicates, and return the terms of some rows. `figures` are the task's own."""
    terms = _terms(task, rows, runner)
    for estimand, its_rows in task.tabulation.rows.items():
        if _is_coarse(estimand, task, figures):
            is_own = (rows >= its_rows.start) & (rows < its_rows.stop)
            by_shares = _deviations_by_shares(estimand, task, figures, runner)
            terms.of_first_pass[:, is_own] = by_shares[:, rows[is_own] - its_rows.start]
    return terms


def _terms(task: VarianceTask, rows: Array, runner: Runner) -> ReplicateTerms:
    tabulation = task.tabulation
    (replicates,) = run_replicates(tabulation, task.scheme, [(task.settings, Notes())], runner)
    estimates = full_sample_estimates(tabulation)
    deviations = np.zeros((task.scheme.count, len(rows)))
    of_first_pass = np.zeros(deviations.shape)
    draws_again = np.zeros(len(rows), bool)
    blocks = []
    for estimator, passes in replicates.passes.items():
        own_rows = tabulation.rows_of(estimator.estimands)
        chosen, places, among_own = np.intersect1d(rows, own_rows, return_indices=True)
        inputs = _Inputs(
            estimates=estimates[:, chosen],
            passes=[each[..., among_own] for each in passes],
            as_observed=replicates.as_observed[..., chosen],
            among_own=among_own,
        )
        if isinstance(estimator, ReimputedTwice):
            own = _of_two_passes(estimator, inputs, runner)
            draws_again[places] = True
        else:
            own = _of_one_pass(estimator, inputs, runner)
        deviations[:, places] = own.deviations
        of_first_pass[:, places] = own.of_first_pass
        blocks.append((places, own.covariance))

    covariance = deviations.T @ deviations
    for places, block in blocks:
        covariance[np.ix_(places, places)] = block
    is_drawn = [bool(random_steps_behind(each, task.survey)) for each in tabulation.estimands]
    keeps_draws = tabulation.by_row(is_drawn)[rows] & ~draws_again
    return ReplicateTerms(covariance, deviations, of_first_pass, draws_again, keeps_draws)


def _of_two_passes(estimator: ReimputedTwice, inputs: _Inputs, runner: Runner) -> _OfEstimator:
    formula = estimator.task.scheme.formula
    further = estimator._further_imputations(runner)[:, inputs.among_own]
    centre = mean_of_defined(further).value
    first = np.hstack(inputs.passes[0::2])  # (replicates, pairs, rows)
    second = np.hstack(inputs.passes[1::2])
    counts = np.isfinite(first + second)
    is_valid_pair = 2 * counts.sum(axis=0) >= len(counts)
    first = _deviations(formula, np.where(counts, first, np.nan), centre) * is_valid_pair
    second = _deviations(formula, np.where(counts, second, np.nan), centre) * is_valid_pair
    per_pair = divide(1, is_valid_pair.sum(axis=0), 0)

    products = _products(first * np.sqrt(per_pair), second * np.sqrt(per_pair))
    covariance = (products + products.T) / 2 + covariance_among(further)
    return _OfEstimator(covariance, (first + second).sum(axis=1) * per_pair / 2, first[:, 0])


def _of_one_pass(estimator: VarianceEstimator, inputs: _Inputs, runner: Runner) -> _OfEstimator:
    formula = estimator.task.scheme.formula
    count = len(inputs.estimates)
    by_sample = inputs.passes[0] if inputs.passes else inputs.as_observed
    replicates = by_sample[:, :count].mean(axis=1)
    deviations = _deviations(formula, replicates, inputs.estimates.mean(axis=0))

    covariance = deviations.T @ deviations
    if isinstance(estimator, Rubin):
        within = _deviations(formula, by_sample, inputs.estimates)
        covariance = _products(within, within) / count
        covariance += (1 + 1 / count) * covariance_among(inputs.estimates)
    elif isinstance(estimator, ExpectedValue):
        covariance += covariance_among(inputs.estimates) / count
    elif isinstance(estimator, multiple.Corrected):
        c = formula.coefficients_of_valid(np.isfinite(replicates))
        noise = np.nan_to_num((by_sample - replicates[:, None]) * np.sqrt(c)[:, None])
        covariance -= _products(noise, noise) / (count * (count - 1))
        covariance += covariance_among(_completed_samples(estimator, inputs, runner)) / count
    return _OfEstimator(covariance, deviations, deviations)


def _completed_samples(estimator: multiple.Corrected, inputs: _Inputs, runner: Runner) -> Array:
    """Return the estimates that give `corrected` its B_M."""
    if len(inputs.estimates) >= multiple._FEW_IMPUTATIONS:
        return inputs.estimates
    imputer = multiple.FullSampleImputations(estimator.equations)
    one_pass = pass_from_rows(imputer, estimator.estimands)
    count = multiple._IMPUTATIONS_FOR_BETWEEN
    estimates = repeat_in_full_sample(estimator.task.survey, one_pass, count, runner, "Imputations")
    return estimates[:, 0, inputs.among_own]


def covariance_among(estimates: Array) -> Array:
    """Return the sample covariance of estimates (imputations × rows), leaving out any NaN."""
    is_defined = np.isfinite(estimates)
    deviations = np.where(is_defined, estimates - mean_of_defined(estimates).value, 0)
    deviations *= np.sqrt(divide(1, np.maximum(is_defined.sum(axis=0) - 1, 0)))
    return np.asarray(deviations.T @ deviations)


def _deviations(formula: VarianceFormula, replicates: Array, estimate: Array) -> Array:
    deviations, coefficients = formula.deviations(replicates, estimate)
    return np.asarray(np.sqrt(coefficients) * deviations)


def _products(one: Array, other: Array) -> Array:
    """Return the sums of products (rows × rows) of two arrays (replicates, repeats, rows)."""
    return np.tensordot(one, other, axes=([0, 1], [0, 1]))


def _is_coarse(estimand: Estimand, task: VarianceTask, figures: RowVariances) -> bool:
    """Say whether it is of quantiles whose replicates move too little to show a correlation."""
    if not estimand.statistic.probabilities:
        return False
    rows = rows_of_domains(task.tabulation, estimand)
    is_coarse = figures.flags["heaped_quantile"][rows] | (task.scheme.rho >= WOODRUFF_RHO)
    return bool((is_coarse & np.isfinite(figures.woodruff_slope[rows])).any())


def _deviations_by_shares(
    estimand: Estimand, task: VarianceTask, figures: RowVariances, runner: Runner
) -> Array:
    """Return deviations for quantiles from the shares up to them. As a share rises, each falls."""
    domains = rows_of_domains(task.tabulation, estimand)
    cuts = cuts_at(figures.estimate[domains].reshape(estimand.domains.count, -1))
    shares = estimand.with_statistic(DistributionFunction(estimand.statistic, cuts))
    of_shares = VarianceTask(task.tabulation.with_estimands([shares]), task.settings, task.scheme)
    deviations = -_terms(of_shares, np.arange(cuts.size), runner).of_first_pass
    deviations *= divide(np.sqrt(figures.variance[domains]), np.linalg.norm(deviations, axis=0), 0)

    sides = sides_of_comparisons(estimand, figures.estimate[task.tabulation.rows[estimand]])
    comparisons = sides.by_compared * deviations[:, sides.compared]
    comparisons += sides.by_baseline * deviations[:, sides.baseline]
    return np.hstack([deviations, comparisons])
