"""The covariance matrix of some result rows. Each pair takes the first rule that applies.

1. Two linearised rows take the closed form's cross term. A quantile's z is that of the share up to
   it, scaled to Woodruff's variance.
2. Two replicated rows take their estimators' cross term, if that formula also gives each row's
   own variance. It does not for Woodruff's SE, the poolings `kim` and `yu-zhao`, or a variance that
   was cut off at 0. Nor is there one if one row draws its donors again and the other keeps them.
3. Any other pair takes the correlation of its replicates, times the two SEs.

Under the first two rules, the cross term of v₂ is added. Where that has no value, the correlation
in v₁ is scaled to the rows' whole variances. Implicates are then pooled by Rubin's rule.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes
from survboot.estimands.tabulation import Tabulation
from survboot.parallel.runner import Runner
from survboot.variance.covariance.linearised import set_closed_form, terms_of_rows
from survboot.variance.covariance.replicated import covariance_among, replicate_terms
from survboot.variance.covariance.second import second_covariance
from survboot.variance.estimator import VarianceTask
from survboot.variance.row_variances import RowVariances
from survboot.variance.variances import figures_of_one_sample, scaled_to_woodruff

_ROUNDING = 1e-7  # Two ways to one variance agree within this share of it.


class RowsOfLevel(NamedTuple):
    """Some distinct result rows of one level of the survey, by their numbers in its tabulation."""

    task: VarianceTask
    rows: Array


def covariance_of_rows(levels: Sequence[RowsOfLevel], runner: Runner) -> Array:
    """Return the covariances of the levels' rows, which stand one after the other."""
    by_implicate = list(zip(*map(_of_each_implicate, levels)))
    if len(by_implicate) == 1:
        return _of_one_sample(by_implicate[0], runner)

    given = levels[0].task.survey.design.implicates
    assert given
    with_variances = by_implicate[:1] if given.sampling_variance == "first" else by_implicate
    within = sum(_of_one_sample(each, runner) for each in with_variances) / len(with_variances)
    estimates = np.array([np.concatenate(list(map(_estimates, each))) for each in by_implicate])
    return np.asarray(within + (1 + 1 / len(estimates)) * covariance_among(estimates))


def correlation_of(covariance: Array) -> Array:
    """Return the correlations, which are NaN for a row without variance."""
    scale = divide(1, np.sqrt(np.maximum(covariance.diagonal(), 0)))
    return np.asarray(covariance * scale[:, None] * scale)


def with_variances(correlation: Array, variances: Array) -> Array:
    """Return the covariances that have some variances. A row with 0 has none with any other."""
    se = np.sqrt(variances)
    scale = np.outer(se, se)
    covariance = np.where(scale == 0, 0, correlation * scale)
    np.fill_diagonal(covariance, variances)
    return covariance


def _estimates(level: RowsOfLevel) -> Array:
    return full_sample_estimates(level.task.tabulation)[0, level.rows]


def _of_each_implicate(level: RowsOfLevel) -> list[RowsOfLevel]:
    """Return the rows in each implicate, without the estimands that have none of them."""
    task = level.task
    whole = task.tabulation
    estimand_of_row = np.repeat(range(len(whole.estimands)), [e.size for e in whole.estimands])
    needed = np.unique(estimand_of_row[level.rows])
    rows = np.searchsorted(np.flatnonzero(np.isin(estimand_of_row, needed)), level.rows)

    def narrowed(tabulation: Tabulation) -> Tabulation:
        estimands = tuple(tabulation.estimands[place] for place in needed)
        return replace(tabulation, estimands=estimands, other_implicates=())

    tasks = [VarianceTask(narrowed(whole), task.settings, task.scheme)]
    for implicate in whole.other_implicates:
        # A copy, so that the supplied weights that it reads do not stay with the results.
        implicate = replace(narrowed(implicate), survey=replace(implicate.survey))
        scheme = implicate.survey.scheme(task.settings, Notes())
        tasks.append(VarianceTask(implicate, task.settings, scheme))
    return [RowsOfLevel(each, rows) for each in tasks]


class _Level(NamedTuple):
    """The rows of a level with their places in the matrix, and the figures of all its rows."""

    task: VarianceTask
    rows: Array
    places: Array
    figures: RowVariances
    of_forms: VarianceTask  # In which a linearised quantile has the z that gives its variance.


def _of_one_sample(wanted: Sequence[RowsOfLevel], runner: Runner) -> Array:
    """Return the covariances in one completed file."""
    levels = []
    size = 0
    for task, rows in wanted:
        figures = figures_of_one_sample(task, runner)
        task = VarianceTask(task.tabulation, task.settings, figures.scheme)
        of_forms = _with_forms(task, figures, runner)
        levels.append(_Level(task, rows, size + np.arange(len(rows)), figures, of_forms))
        size += len(rows)
    variances = np.concatenate([each.figures.variance[each.rows] for each in levels])
    is_linearised = np.concatenate([each.figures.is_linearised[each.rows] for each in levels])

    first = np.full((size, size), np.nan)
    of_bootstrap: Array | float = np.nan
    if not is_linearised.all():
        first, of_bootstrap = _from_replicates(levels, runner)
        first[is_linearised] = np.nan
        first[:, is_linearised] = np.nan
    batches = []
    for level in levels:
        is_own = is_linearised[level.places]
        if is_own.any():
            batches += terms_of_rows(level.of_forms, level.rows[is_own], level.places[is_own])
    set_closed_form(first, batches)

    both = first + _second_component(levels, runner)
    has_own_variance = np.abs(both.diagonal() - variances) <= _ROUNDING * variances
    follows_formula = has_own_variance | is_linearised
    correlation = np.where(np.isnan(both), correlation_of(first), correlation_of(both))
    has_cross_term = np.outer(follows_formula, follows_formula) & ~np.isnan(first)
    return with_variances(np.where(has_cross_term, correlation, of_bootstrap), variances)


def _with_forms(task: VarianceTask, figures: RowVariances, runner: Runner) -> VarianceTask:
    if not (task.settings.linearises and figures.is_linearised.any()):
        return task
    return VarianceTask(scaled_to_woodruff(task, runner), task.settings, task.scheme)


def _from_replicates(levels: Sequence[_Level], runner: Runner) -> tuple[Array, Array]:
    """Return v₁, with NaN where two estimators have no cross term, and the correlations.

    The levels have the same draws at the stages that they share.
    """
    each = [replicate_terms(one.task, one.rows, one.figures, runner) for one in levels]
    deviations = np.hstack([terms.deviations for terms in each])
    first = deviations.T @ deviations
    for level, terms in zip(levels, each):
        no_cross_term = np.outer(terms.draws_again, terms.keeps_draws)
        block = np.where(no_cross_term | no_cross_term.T, np.nan, terms.covariance)
        first[np.ix_(level.places, level.places)] = block
    of_first_pass = np.hstack([terms.of_first_pass for terms in each])
    return first, correlation_of(of_first_pass.T @ of_first_pass)


def _second_component(levels: Sequence[_Level], runner: Runner) -> Array:
    """Return what v₂ adds. Two rows of different levels that both have some get NaN."""
    blocks = [second_covariance(level.of_forms, level.rows, runner) for level in levels]
    has_some = np.concatenate([block.diagonal() > 0 for block in blocks])
    second = np.where(np.outer(has_some, has_some), np.nan, 0)
    for level, block in zip(levels, blocks):
        second[np.ix_(level.places, level.places)] = block
    return second
