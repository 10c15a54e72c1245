"""The errors of each imputation rule: whose they are, and how widely each spreads.

A rule's model gives row i an error of variance σ²vᵢ. Its σ̂ᵢ is that of `local_variance.py`, but
from the respondents whose predictors are all observed. The residual of any other also holds its
predictor's error, which the earlier rule counts already. A class with under 10 such respondents
takes all. The residual of `copy` is y less the copied column, which is its fitted value.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.chain.chained_waves import ChainedWaves
from survboot.chain.full_sample import FullSample
from survboot.chain.single_imputation import SingleImputation
from survboot.chain.step import ChainStep
from survboot.imputation.linear import LinearImputation
from survboot.imputation.method import SingleMethod
from survboot.variance.second_component.local_variance import corrected_residuals, local_means
from survboot.variance.second_component.nearest_means import NEIGHBOURS, NearestRespondents


class FittedRule(NamedTuple):
    """A rule that fills some gaps. Chained waves have one for each wave."""

    step: SingleImputation
    method: SingleMethod
    rows_of_wave: Array | None  # Where its sample's rows stand among all, if it has only one wave.

    def among_all_rows(self, rows: Array) -> Array:
        """Return the places in the whole sample of some rows of the rule's own."""
        return rows if self.rows_of_wave is None else self.rows_of_wave.take(rows)


def fitted_rules(
    steps: Sequence[ChainStep], rows_of_wave: Array | None = None
) -> Iterator[FittedRule]:
    """Yield the rules that a replicate applies when it runs some steps."""
    for step in steps:
        if isinstance(step, ChainedWaves):
            for turn in step.turns:
                yield from fitted_rules(turn.steps, turn.rows)
        elif isinstance(step, SingleImputation):
            yield from (FittedRule(step, method, rows_of_wave) for method in step.methods)


class RuleErrors(NamedTuple):
    """One rule's errors. The arrays have an entry for each of its respondents and gaps."""

    rule: FittedRule
    own_rows: Array  # In the sample that the rule was fitted on.
    rows: Array  # In the whole sample.
    wave: Array
    imputation_class: Array
    root_scale: Array  # √v
    sigma: Array  # σ̂ᵢ, which is NaN where no respondent tells anything of it.
    residual: Array  # e/√v, corrected for the fit. It is NaN unless the entry is one that gives σ̂.
    draw_variance: Array  # σ̂² v in the gaps of a random rule, and else 0.


class _Spreads(NamedTuple):
    """As in `RuleErrors`, for the entries of `classes.respondents` and then `classes.gaps`."""

    scale: Array
    variance: Array
    residual: Array
    draw_variance: Array


def errors_of(rule: FittedRule, data: FullSample) -> RuleErrors:
    """Estimate the spread of a rule's errors. Its method is a linear fit, or `copy`."""
    method = rule.method
    classes = method.classes
    own_rows = np.append(classes.respondents.rows, classes.gaps.rows)
    imputation_class = np.append(classes.respondents.cells, classes.gaps.cells)
    rows = rule.among_all_rows(own_rows)
    waves = data.sample.waves
    wave = waves.of_row.take(rows) if waves else np.zeros(len(rows), np.intp)

    has_own_predictors = np.ones(len(classes.respondents), bool)
    rests_on_imputed = data.rows_resting_on_imputed(method.predictors.variables)
    if rests_on_imputed is not None:
        has_own_predictors = ~rests_on_imputed.take(rows[: len(classes.respondents)])
    if isinstance(method, LinearImputation):
        spreads = _of_linear_fit(method, has_own_predictors)
    else:
        spreads = _of_copy(method, has_own_predictors, own_rows, imputation_class, wave)

    # A respondent that serves several classes has one error, which counts in the narrowest.
    once: Array | slice = slice(None)
    if classes.overlapping:
        once = classes.class_of_row().take(own_rows) == imputation_class
    return RuleErrors(
        rule=rule,
        own_rows=own_rows[once],
        rows=rows[once],
        wave=wave[once],
        imputation_class=imputation_class[once],
        root_scale=np.sqrt(spreads.scale[once]),
        sigma=np.sqrt(spreads.variance[once]),
        residual=spreads.residual[once],
        draw_variance=spreads.draw_variance[once],
    )


def _of_linear_fit(method: LinearImputation, has_own_predictors: Array) -> _Spreads:
    fit = method.fit
    respondents = method.classes.respondents
    gaps = method.classes.gaps
    residuals, is_usable = corrected_residuals(fit)
    is_usable = _preferred_or_all(is_usable & has_own_predictors, is_usable, respondents.cells)
    class_variance = fit.residual_variance(method.classes.weights)
    variances = local_means(fit, residuals**2 * is_usable, is_usable, class_variance)

    scale_of_gaps = fit.variance_scale(fit.regressors.at_gaps)
    draw_variance = np.zeros(len(respondents) + len(gaps))
    if method.random:
        # A drawn value has the spread of the class's donors, whatever the gap's own.
        draw_variance[len(respondents) :] = gaps.spread(class_variance[0]) * scale_of_gaps
    return _Spreads(
        scale=np.append(fit.variance_scale(fit.regressors.at_respondents), scale_of_gaps),
        variance=np.hstack(variances)[0],
        residual=np.append(np.where(is_usable, residuals[0], np.nan), np.full(len(gaps), np.nan)),
        draw_variance=draw_variance,
    )


def _of_copy(
    method: SingleMethod,
    has_own_predictors: Array,
    own_rows: Array,
    imputation_class: Array,
    wave: Array,
) -> _Spreads:
    """Its classes span the waves. A row whose class has no respondent in its wave takes any."""
    count = len(method.classes.respondents)
    (source,) = method.predictors.variables.values()
    fitted = source.values.take(own_rows)
    residual = np.full(len(own_rows), np.nan)
    residual[:count] = method.residuals(method.answers[None])[0]

    cell = wave * method.classes.count + imputation_class
    is_usable = ~np.isnan(residual[:count])
    is_usable = _preferred_or_all(is_usable & has_own_predictors, is_usable, cell[:count])
    residual[:count][~is_usable] = np.nan
    usable = np.flatnonzero(is_usable)
    variance = np.full(len(own_rows), np.nan)
    for cells in (cell, np.zeros_like(cell)):
        waiting = np.flatnonzero(np.isnan(variance))
        nearest = NearestRespondents(cells[usable], fitted[usable], int(cells.max()) + 1)
        variance[waiting] = nearest.means(residual[usable] ** 2, cells[waiting], fitted[waiting])
    return _Spreads(np.ones(len(own_rows)), variance, residual, np.zeros(len(own_rows)))


def _preferred_or_all(is_preferred: Array, is_usable: Array, cells: Array) -> Array:
    """Mark the preferred respondents in the cells that have 10, and elsewhere all usable ones."""
    has_enough = np.bincount(cells, is_preferred) >= NEIGHBOURS
    return np.where(has_enough.take(cells), is_preferred, is_usable)
