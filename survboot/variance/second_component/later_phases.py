"""The part of v₂ that is the sampling variance of a later phase, and so is always added.

The replicates hold the share 1 − Π of a later phase's variance, Π being the first phase's sampling
fraction. For complete data, the rest is a term of `unit_nonresponse.py`:

    Σ_strata σ̂² Σ_selected Π w² (1 − p)

p is the later phase's fraction in the stratum, and σ̂² the variance there of the linearised
variable, with any imputed values taken as observed.

An imputed variable adds to that in two ways, in the symbols of `item_nonresponse.py`:

    Σ σ̂ᵢ² Π (1 − p) w² v c²      Its respondents count for more, since they also fill the gaps.
    Σ_gaps σ̂² Π (1 − p) w² v     A drawn value has this noise, and a deterministic one lacks this
                                 scatter, so that σ̂² above is too small by as much.

The imputation's own v₂, whose q is Π w², holds the first sum and the noise already. So they are
taken over from it. What stays there has the fraction Π p of both phases together.

Those two sums ignore later calibrations. In a subsample of a census, a hot deck that left out a
calibration variable that explained 80% of the variance gave a variance 40% too large.

Any other result takes the term from its derivatives, if it has them: see `from_derivatives.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.variance.estimator import VarianceTask
from survboot.variance.second_component.closed_form import ClosedForm, ItemModel, has_formula
from survboot.variance.second_component.from_derivatives import DerivedParts
from survboot.weighting.nonresponse import NonresponseAdjustment
from survboot.weighting.sequence import Weighting
from survboot.weighting.subsample import Subsampling


class PhaseVariances(NamedTuple):
    """What the later phases add. Each array runs over the result rows."""

    variance: Array  # NaN where the row has no linearised variable
    as_observed: Array  # the same, with imputed values taken as observed
    taken_over: Array  # the part of `variance` that the imputation's own v₂ holds too
    is_incomplete: Array  # whether `variance` is NaN, or lacks a part that nothing else holds


def of_later_phases(
    closed_form: ClosedForm, refits: bool, simulated: Sequence[Estimand], derived: DerivedParts
) -> PhaseVariances | None:
    """Return what the `subsample` steps add to each result row, or None if they add nothing.

    `refits` says whether the variance is to cover the imputation at all. `simulated` lists the
    estimands for which the imputation's v₂ is found by simulation.
    """
    share = closed_form.shares.phases
    if not share:
        return None
    tabulation = closed_form.tabulation
    survey = closed_form.survey
    inclusion = closed_form.inclusion * _share_left_out(survey.weighting)  # Π (1 − p)
    as_imputed = ItemModel(inclusion)
    with_scatter = ItemModel(inclusion, restores_scatter=True)

    is_derived = ~np.isnan(derived.of_phases)
    as_observed = np.empty(tabulation.size)
    of_imputation = np.zeros(tabulation.size)
    taken_over = np.zeros(tabulation.size)
    lacks_scatter = np.zeros(tabulation.size, bool)
    for estimand, rows in tabulation.rows.items():
        if is_derived[rows].all():
            continue
        as_observed[rows] = closed_form.of_steps(estimand, share)
        covers_imputation = refits and closed_form.is_separate(estimand)
        if estimand.imputed and covers_imputation and has_formula(estimand, survey):
            of_imputation[rows] = closed_form.of_item(estimand, with_scatter)
            taken_over[rows] = closed_form.of_item(estimand, as_imputed)
        elif estimand in simulated:
            lacks_scatter[rows] = _rests_on_fitted_values(estimand, survey)
    as_observed[is_derived] = derived.of_phases_as_observed[is_derived]
    variance = np.where(is_derived, derived.of_phases, as_observed + of_imputation)
    taken_over[np.isnan(variance) | is_derived] = 0
    lacks_scatter &= ~is_derived
    return PhaseVariances(variance, as_observed, taken_over, np.isnan(variance) | lacks_scatter)


def item_models_added(closed_form: ClosedForm, task: VarianceTask) -> list[tuple[int, ItemModel]]:
    """Return the models whose v₂ an imputed variable adds to a variance, each with its sign."""
    is_included = task.settings.response_variance != "omit"
    models = [(1, ItemModel(closed_form.inclusion, closed_form.clustered))] if is_included else []
    if closed_form.shares.phases and task.variant.refits:
        inclusion = closed_form.inclusion * _share_left_out(closed_form.survey.weighting)
        models.append((1, ItemModel(inclusion, restores_scatter=True)))
        if is_included:
            models.append((-1, ItemModel(inclusion)))
    return models


def _share_left_out(weighting: Weighting) -> Array:
    """Return by row the sum of 1 − p over the later phases.

    As in the steps' own terms, each 1 − p is multiplied by the p of the steps after it.
    """
    by_wave = []
    for of_wave in weighting.by_wave():
        left_out = np.zeros(of_wave.sample.size)
        for place, step in enumerate(of_wave.steps):
            if isinstance(step, NonresponseAdjustment):
                rate = of_wave.response_rate(place)
                left_out *= rate
                if isinstance(step, Subsampling):
                    left_out += np.maximum(1 - rate, 0)
        by_wave.append(left_out)
    waves = weighting.sample.waves
    return waves.by_row(by_wave) if waves else by_wave[0]


def _rests_on_fitted_values(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether some gaps behind an estimand are filled without the variable's scatter."""
    for step in survey.single_imputations_behind(estimand.varying):
        if any(not (method.random or method.copies) for method in step.methods):
            return True
    return False
