"""The warnings that are about single result rows. `messages.py` has their text."""

from collections.abc import Callable
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.formula import FormulaEstimand
from survboot.estimands.tabulation import Tabulation
from survboot.inference.domain_facts import DomainFacts, weights_are_relative
from survboot.inference.scatter import ScatterCheck
from survboot.inference.skewness import skewed_rows
from survboot.inference.turnover import changes_at_large_fractions
from survboot.variance.jumps import rows_that_jump, rows_with_magnified_jumps
from survboot.variance.row_variances import RowVariances

Flags = dict[str, Array]  # For each warning code, the result rows that it touches.


def row_flags(
    tabulation: Tabulation, figures: RowVariances, facts: DomainFacts, cv: Array, at_boundary: Array
) -> Flags:
    """Return the rows of each code, in the order in which a row lists its flags.

    `at_boundary` marks the proportions of 0 or 1. The caller adds the codes whose message needs
    details: `model_omits`, which has its place here, and `flat_replicates`.
    """
    publish = tabulation.survey.design.publish
    is_defined = ~np.isnan(figures.estimate)
    is_jackknife = figures.scheme.traits.jackknife
    jumps = rows_that_jump(tabulation)

    def from_variance(code: str) -> Array:
        return figures.flags.get(code, np.zeros(tabulation.size, bool)).copy()

    high_cv = np.zeros(tabulation.size, bool)
    if publish.max_cv is not None:
        high_cv = ~(cv <= publish.max_cv)
    return {
        "partial_threshold": _any_estimate(tabulation, lambda leaf: leaf.has_partial_threshold),
        "per_subsampled": _any_estimate(tabulation, partial(_counts_subsampled_units, tabulation)),
        "deterministic_imputation": _any_estimate(
            tabulation, ScatterCheck(tabulation.survey).is_biased
        ),
        "random_regression_ranks": from_variance("random_regression_ranks"),
        "jackknife_quantile": is_jackknife & (_any_part(tabulation, _rests_on_quantile) | jumps),
        "comparison_only": from_variance("comparison_only"),
        "zero_variance": _has_suspect_zero_variance(tabulation, figures) & ~at_boundary,
        "response_variance_undefined": from_variance("response_variance_undefined"),
        "response_variance_omitted": from_variance("response_variance_omitted"),
        "boundary_proportion": at_boundary,
        "no_degrees_of_freedom": (figures.df == 0) & is_defined,
        "undefined_estimate": ~is_defined,
        "failed_replicates": (figures.failed_replicates > 0) & is_defined,
        "imputation_noise": from_variance("imputation_noise"),
        "small_sample": facts.n_judged < (publish.min_n or 0),
        "high_cv": high_cv,
        "heaped_quantile": _rows_resting_on(tabulation, from_variance("heaped_quantile")),
        "model_omits": np.zeros(tabulation.size, bool),
        "change_at_large_fractions": changes_at_large_fractions(tabulation),
        "skewed": skewed_rows(tabulation, facts.n),
        "weights_not_population": _is_total_of_relative_weights(tabulation),
        "damped_ranks": rows_with_magnified_jumps(tabulation, figures),
    }


def _any_part(tabulation: Tabulation, is_marked: Callable[[Estimand], bool]) -> Array:
    """Mark the rows of each estimand that passes a test, or that has a part which does."""
    marks = [any(map(is_marked, estimand.leaves())) for estimand in tabulation.estimands]
    return tabulation.by_row(marks)


def _any_estimate(tabulation: Tabulation, is_marked: Callable[[Estimand], bool]) -> Array:
    """Mark what `_any_part` does, and the rows that rest on a derived estimate which passes."""
    of_derived = [
        any(map(is_marked, tabulation.derived_behind(estimand)))
        for estimand in tabulation.estimands
    ]
    return _any_part(tabulation, is_marked) | tabulation.by_row(of_derived)


def _counts_subsampled_units(tabulation: Tabulation, estimand: Estimand) -> bool:
    """Say whether `per` names a stage's units, within which a later stage draws only a part."""
    per = estimand.request.per
    stages = tabulation.survey.design.stages
    depths = [depth for depth, stage in enumerate(stages, 1) if stage.id and stage.id[-1] in per]
    if not depths:
        return False
    sample = tabulation.survey.sample
    for of_wave in sample.waves.samples if sample.waves else [sample]:
        for later_stage in of_wave.stages[max(depths) :]:
            chance = later_stage.row_inclusion()
            if ((chance > 0) & (chance < 1)).any():
                return True
    return False


def _rests_on_quantile(estimand: Estimand) -> bool:
    return not estimand.statistic.smooth


def _has_suspect_zero_variance(tabulation: Tabulation, figures: RowVariances) -> Array:
    """A total may truly have no variance, and so may a result of calibration variables alone."""
    calibrated = tabulation.survey.calibration_variables()

    def should_vary(estimand: Estimand) -> bool:
        return not estimand.statistic.grows_with_population and not calibrated.issuperset(
            estimand.names
        )

    is_zero = np.sqrt(figures.variance) <= 1e-11 * np.abs(figures.estimate)
    return _any_part(tabulation, should_vary) & is_zero & (figures.df > 0)


def _rows_resting_on(tabulation: Tabulation, marked: Array) -> Array:
    """Return the marked rows, their comparisons, and the formulas, changes and averages of them."""
    marks: dict[Estimand, Array] = {}
    for estimand, rows in tabulation.rows.items():
        if isinstance(estimand, FormulaEstimand | AcrossWaves):
            marks[estimand] = estimand.rows_resting_on([marks[part] for part in estimand.parts])
        else:
            marks[estimand] = estimand.with_comparisons(marked[rows])
    return np.concatenate(list(marks.values()))


def _is_total_of_relative_weights(tabulation: Tabulation) -> Array:
    survey = tabulation.survey
    # A design that gives the weight as a number means what it says.
    is_relative = weights_are_relative(survey) and isinstance(survey.design.weight, str)
    is_total = [
        each.statistic.grows_with_population and not each.parts for each in tabulation.estimands
    ]
    return is_relative & tabulation.by_row(is_total)
