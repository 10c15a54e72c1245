"""Warnings of settings under which the variance will be biased, found before any replicate."""

import numpy as np

from survboot.arrays import Array
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.single_imputation import single_imputations
from survboot.errors import Notes
from survboot.fit.survey import FittedSurvey
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.variants import VARIANTS
from survboot.spec.design import Variance
from survboot.variance.adjusted import adjustable_methods
from survboot.variance.choice import POOLINGS
from survboot.variance.estimator import VarianceTask
from survboot.variance.second_component.phase_cautions import warn_of_supplied_fractions
from survboot.weighting.calibrate import Calibration
from survboot.weighting.subsample import LaterPhase, later_phases

# Half-samples inflate the variance of a model with fewer rows than this for each coefficient.
_LEAST_ROWS_PER_COEFFICIENT = 12
_SOUND_RHO = 0.3  # Damping by this much removes the inflation.
_LARGE_FRACTION = 0.5  # From here on, the factors lie as near 1 as that damping puts them.
_SHARE_OF_GAPS = 0.1
# Replicates miss about 1/r of a later phase's variance in a stratum where r are selected.
_LEAST_SELECTED = 4
_SHARE_OF_PHASE = 0.1


def warn_of_settings(task: VarianceTask, notes: Notes) -> None:
    """Warn of models that are too thin for half-samples, and of biased variants."""
    if not task.scheme.traits.jackknife:
        _warn_of_strata_with_few_selected(task.survey, notes)
    if task.scheme.traits.halves and task.scheme.rho < _SOUND_RHO:
        remedy = "Set `variance.rho: 0.3`, or use" if task.scheme.resamples else "Use"
        _warn_of_thin_calibrations(task.survey, remedy, notes)
        _warn_of_thin_phases(task.survey, remedy, notes)
        _warn_of_thin_imputations(task, remedy, notes)
    warn_of_variant(task.survey, task.settings, notes)
    warn_of_supplied_fractions(task.survey, notes)


def _halved_rows(survey: FittedSurvey) -> Array:
    """Return the rows whose factors in a half-sample lie far from 1."""
    return survey.full_sample.has_weight & (survey.sample.inclusion() < _LARGE_FRACTION)


def _warn_of_thin_calibrations(survey: FittedSurvey, remedy: str, notes: Notes) -> None:
    for weighting in survey.weighting.by_wave():
        for key, step in zip(weighting.keys, weighting.steps):
            if not isinstance(step, Calibration):
                continue
            rows = len(step.rows)
            is_thin = rows < _LEAST_ROWS_PER_COEFFICIENT * step.coefficients
            if is_thin and _halved_rows(survey).any():
                notes.add(
                    "thin_model",
                    f"{key}: {rows:,} rows serve {step.coefficients:,} calibration columns. With "
                    f"under {_LEAST_ROWS_PER_COEFFICIENT} for each, half-samples make the variance "
                    f"too large. {remedy} fewer margins.",
                    all_rows=True,
                )
            elif step.name_thin_parts() and _halved_rows(survey).any():
                notes.add(
                    "thin_model",
                    f"{key}: very few rows serve several calibration columns in "
                    f"{step.name_thin_parts()}. Half-samples make the variance of these cells, and "
                    f"of any result that holds them, too large. {remedy} larger cells.",
                    all_rows=True,
                )


def _warn_of_strata_with_few_selected(survey: FittedSurvey, notes: Notes) -> None:
    """Strata with one selected have a warning of their own, and in a census v₂ is exact."""
    for phase in later_phases(survey.weighting):
        share = _share_in_strata(phase, range(2, _LEAST_SELECTED), below_inclusion=1)
        if share >= _SHARE_OF_PHASE:
            notes.add(
                "thin_model",
                f"{phase.key}: {share:.0%} of what this phase drew from lies in strata with under "
                f"{_LEAST_SELECTED} selected, where the replicates make its variance too small, "
                "by up to a third. Merge `strata` that have about the same fraction.",
                all_rows=True,
            )


def _warn_of_thin_phases(survey: FittedSurvey, remedy: str, notes: Notes) -> None:
    for phase in later_phases(survey.weighting):
        thin = range(_LEAST_SELECTED, _LEAST_ROWS_PER_COEFFICIENT)
        share = _share_in_strata(phase, thin, below_inclusion=_LARGE_FRACTION)
        if share >= _SHARE_OF_PHASE:
            notes.add(
                "thin_model",
                f"{phase.key}: {share:.0%} of what this phase drew from lies in strata with under "
                f"{_LEAST_ROWS_PER_COEFFICIENT} selected, where half-samples make the variance "
                f"too large. {remedy} fewer `strata`.",
                all_rows=True,
            )


def _share_in_strata(phase: LaterPhase, selected: range, below_inclusion: float) -> float:
    """Return the share of what a phase drew from in the strata with some numbers selected.

    Strata that were taken whole do not count, nor do those whose mean Π is not below a limit.
    """
    step = phase.step
    strata = step.classes
    mean_inclusion = strata.sums(strata.pick(phase.sample.inclusion())) / strata.sizes
    counts = np.isin(step.selected, selected) & (step.selected < step.candidates)
    counts &= mean_inclusion < below_inclusion
    return float(step.candidates[counts].sum() / step.candidates.sum())


def _warn_of_thin_imputations(task: VarianceTask, remedy: str, notes: Notes) -> None:
    survey = task.survey
    varying = (name for estimand in task.tabulation.estimands for name in estimand.varying)
    used = survey.order.imputations_behind(varying)
    for imputed in _refitted_variables(task):
        gaps = sum(len(method.classes.gaps) for method in imputed.methods)
        if imputed.name not in used or gaps == 0:
            continue
        thin = _count_gaps_in_thin_classes(imputed, survey)
        if thin >= _SHARE_OF_GAPS * gaps:
            notes.add(
                "thin_model",
                f"impute.{imputed.name}: {thin / gaps:.0%} of the gaps lie in classes with under "
                f"{_LEAST_ROWS_PER_COEFFICIENT} respondents for each coefficient, where "
                f"half-samples make the variance too large. {remedy} fewer `classes` or "
                "`predictors`.",
                imputed.name,
            )


def _refitted_variables(task: VarianceTask) -> list[ImputedVariable]:
    data = task.survey.full_sample
    chained = task.survey.completion.chained_equations
    if chained is not None:
        refits = POOLINGS[str(task.settings.pooling)].refits
        return [data.imputed[name] for name in chained.equations] if refits else []
    if task.variant.refits:
        return [step.imputed for step in single_imputations(data.chain)]
    return []


def _count_gaps_in_thin_classes(imputed: ImputedVariable, survey: FittedSurvey) -> float:
    count = 0.0
    for method in imputed.methods:
        classes = method.classes
        is_thin = classes.respondents.sizes < _LEAST_ROWS_PER_COEFFICIENT * method.coefficients
        if method.weighted and is_thin.any():
            count += classes.gaps.sums(classes.gaps.pick(_halved_rows(survey))) @ is_thin
    return count


def warn_of_variant(survey: FittedSurvey, settings: Variance, notes: Notes) -> None:
    """Warn of a variant that is there for comparison, or that fits across unequal fractions."""
    variant = VARIANTS[settings.variant]
    if variant.biased:
        for step in single_imputations(survey.full_sample.chain):
            notes.add(
                "comparison_only",
                f"`variant: {settings.variant}` is biased, and is there for comparison. "
                "Publish from `reweighted`.",
                step.name,
            )
    if not variant.category:
        return
    for name, method in adjustable_methods(survey).items():
        is_unweighted = method.classes.rule.fit_weights != "survey"
        if is_unweighted and _spans_unequal_fractions(method.classes, survey, settings):
            notes.add(
                "unequal_fractions",
                f"{method.classes.key}: `{settings.variant}` fits a class without weights across "
                "unequal sampling fractions, which can bias the variance badly. Use "
                "`fit_weights: survey`, or `variant: reweighted`.",
                name,
            )


def _spans_unequal_fractions(
    classes: ImputationClasses, survey: FittedSurvey, settings: Variance
) -> bool:
    respondents = classes.respondents
    for stage in survey.sample.stages[: settings.stages]:
        fractions = respondents.pick(stage.to_rows(stage.unit_fraction()))
        lowest = np.minimum.reduceat(fractions, respondents.starts)
        highest = np.maximum.reduceat(fractions, respondents.starts)
        if (highest > lowest * 1.01).any():
            return True
    return False
