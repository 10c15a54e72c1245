"""The second component of the variance, v₂, that comes from unit nonresponse.

Replicates estimate the sampling variance given who responded. v₂ is the variance of who responds,
and it matters where the sampling fractions are large. docs/methods/second-component.md has a worked
example. The symbols here are:

    Π   the product of a row's sampling fractions, or 0 if a stage has no population count
    w   the row's final weight
    p   the response rate that a `nonresponse` step divided the row's weight by
    e   the residual of the statistic's linearised variable

Each `nonresponse` step adds a term, and so does a calibration that stands in for one. The
term of a step with `per` is in `responding_units.py`. A `subsample` step adds the term of a
nonresponse step whose respondents are the selected rows. `weighting_shares.py` adds the terms up.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import picking
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.design.sample import Sample
from survboot.design.sample import inclusion as inclusion_down_to
from survboot.variance.linearised.variance_of_sum import VarianceOfSum
from survboot.variance.second_component.responding_units import (
    RespondingUnitsTerm,
    later_response,
    nonresponse_places,
    parts_units,
    responding_stage,
)
from survboot.variance.second_component.sparse_residuals import (
    on_response_model,
    pooled_within_classes,
    sums_of_squares,
)
from survboot.variance.second_component.within_units import stages_that_draw_whole_units
from survboot.weighting.calibrate import Calibration
from survboot.weighting.nonresponse import NonresponseAdjustment
from survboot.weighting.sequence import Weighting
from survboot.weighting.subsample import Subsampling

# A calibration stands in for a nonresponse step if it raises the sum of the weights by more than
# this share, and by more than this many of that sum's standard errors.
_LEAST_RISE = 0.05
_LEAST_RISE_IN_STANDARD_ERRORS = 3


class StepTerm(Protocol):
    """What one weighting step adds to v₂."""

    def variance(self, values: Array, weights: Array) -> float:
        """Return the term for a linearised variable and the final weights, both by row."""

    def variances(self, values: Slopes, weights: Array) -> Array:
        """Return the same term for the linearised variables of many results."""


@dataclass(frozen=True, eq=False)
class _RowsRespond:
    """The term of a nonresponse step in which each row responds or refuses by itself.

        Σ_classes σ̂² Σ_respondents Π w² (1 − p)

    σ̂² is the variance of e in the class. On design weights the inner sum is Σ (Π w² − w).
    """

    step: NonresponseAdjustment
    multiplier: Array  # by row: Π w² (1 − p), times the p of each later nonresponse step

    def variance(self, values: Array, weights: Array) -> float:
        classes = self.step.classes
        class_variances = self.step.residual_variances(values, weights)
        return float(class_variances @ classes.sums(classes.pick(self.multiplier)))

    def variances(self, values: Slopes, weights: Array) -> Array:
        e = on_response_model(self.step, weights).residuals(values)
        return sums_of_squares(e, pooled_within_classes(self.step, self.multiplier, weights))


class _WholeUnitsRespond:
    """The term of a nonresponse step in which a stage's units respond or refuse as a whole.

        Σ_units Π (1 − p) (Σ w e)², less the variance of the sampling and response within the units

    Here Π is the unit's own, down to its stage. 1 − p is multiplied by the p of each later step
    that keeps or drops these units as a whole. A later step that drops single rows does not
    shrink a unit's total, but adds to its variance. The term is at least 0, and is corrected for
    the coefficients of the response model as a variance of residuals is.
    """

    def __init__(self, weighting: Weighting, place: int) -> None:
        step = weighting.steps[place]
        assert isinstance(step, NonresponseAdjustment)
        self._step = step
        self._sample = sample = weighting.sample
        stage_index = responding_stage(step, sample)
        assert stage_index is not None
        self._stage = stage = sample.stages[stage_index]
        self._depth = stage_index + 1
        by_row = inclusion_down_to(sample.stages[: self._depth], sample.size)
        self._unit_inclusion = by_row[stage.first_rows]

        self._refusal_rate = np.maximum(1 - weighting.response_rate(place), 0)
        parting_places = []
        for later in nonresponse_places(weighting, range(place + 1, len(weighting.steps))):
            later_step = weighting.steps[later]
            assert isinstance(later_step, NonresponseAdjustment)
            if parts_units(later_step, stage):
                parting_places.append(later)
            else:
                self._refusal_rate = self._refusal_rate * weighting.response_rate(later)
        rows = np.flatnonzero(step.has_weight)
        self._later_response = later_response(
            weighting, parting_places, sample, rows, stage.unit_of_row[rows]
        )

    def variance(self, values: Array, weights: Array) -> float:
        step = self._step
        stage = self._stage

        weighted_residuals = np.zeros(len(values))
        weighted_residuals[step.classes.rows] = step.respondents_residuals(values, weights)
        weighted_residuals *= weights * np.sqrt(self._refusal_rate)

        squared_totals = self._unit_inclusion @ stage.unit_sums(weighted_residuals) ** 2
        of_sampling = self._sample.total_variance(weighted_residuals, self._depth)
        of_response = sum(later.variance(weighted_residuals) for later in self._later_response)
        return max(float(squared_totals - of_sampling - of_response), 0) * self._correction()

    def variances(self, values: Slopes, weights: Array) -> Array:
        stage = self._stage
        e = on_response_model(self._step, weights).residuals(values)
        weighted_residuals = e.scaled(weights * np.sqrt(self._refusal_rate))

        totals = weighted_residuals.times(picking(stage.unit_of_row, stage.units))
        squared_totals = sums_of_squares(totals, self._unit_inclusion)
        later_stages = self._sample.stages[self._depth :]
        of_sampling = VarianceOfSum(later_stages).of(weighted_residuals) if later_stages else 0
        of_response = sum(later.variances(weighted_residuals) for later in self._later_response)
        return np.maximum(squared_totals - of_sampling - of_response, 0) * self._correction()

    def _correction(self) -> float:
        """Return r / (r − p), for r responding units and p coefficients."""
        rows_kept = self._stage.unit_sums(self._step.has_weight.astype(float))
        responding_units = int(np.count_nonzero(rows_kept))
        return responding_units / max(responding_units - self._step.coefficients, 1)


@dataclass(frozen=True, eq=False)
class _CalibrationStandsIn:
    """The term of a calibration that makes up for nonresponse: Σ (Π w² − w) e², and at least 0.

    The `values` that it is given are already the residuals e on the calibration columns.
    """

    multiplier: Array  # by row: Π w², times the p of each nonresponse step, less w

    def variance(self, values: Array, weights: Array) -> float:
        return max(self.multiplier @ values**2, 0)

    def variances(self, values: Slopes, weights: Array) -> Array:
        return np.maximum(sums_of_squares(values, self.multiplier), 0)


def terms_by_place(weighting: Weighting, honours_fractions: bool) -> dict[int, StepTerm]:
    """Return the term of each step that has one, under the step's place in the weighting.

    The weighting is that of one wave, or of a survey without waves.
    """
    terms: dict[int, StepTerm] = {}
    if not weighting.steps:
        return terms
    sample = weighting.sample
    inclusion = sample.inclusion() * honours_fractions
    every_stage_has_count = bool(inclusion.all())

    # Each step's 1 − p is multiplied by the p of the later steps. The terms of several steps then
    # add up to that of one step with the product of their rates: (1 − p₂) + p₂ (1 − p₁) = 1 − p₁p₂.
    scale = inclusion * weighting.weights**2  # Π w², times the later rates
    for place, step in reversed(list(enumerate(weighting.steps))):
        if not isinstance(step, NonresponseAdjustment):
            continue
        rate = weighting.response_rate(place)
        units_have_term = every_stage_has_count
        if isinstance(step, Subsampling):
            # Whole units need the counts only down to their own stage.
            units_have_term = largest_inclusion(step, sample, honours_fractions) > 0
        if units_have_term and step.units:
            terms[place] = RespondingUnitsTerm(weighting, place, sample)
        elif units_have_term and responding_stage(step, sample) is not None:
            terms[place] = _WholeUnitsRespond(weighting, place)
        else:
            terms[place] = _RowsRespond(step, scale * np.maximum(1 - rate, 0))
        scale = scale * rate

    if every_stage_has_count:
        for place, rows in _calibrations_that_stand_in(weighting, sample).items():
            terms[place] = _CalibrationStandsIn((scale - weighting.weights) * rows)
    return terms


def share_kept(weighting: Weighting, terms: dict[int, StepTerm]) -> Array:
    """Return by row the share of Π w² that the terms of some steps leave uncounted.

    It is the product of the steps' rates p, less what a calibration counts that stands in for one.
    """
    kept = np.ones(weighting.sample.size)
    for place in terms:
        if isinstance(weighting.steps[place], NonresponseAdjustment):
            kept *= np.minimum(weighting.response_rate(place), 1)
    for term in terms.values():
        if isinstance(term, _CalibrationStandsIn):
            whole = weighting.sample.inclusion() * weighting.weights**2
            kept -= divide(term.multiplier, whole, 0)
    return np.clip(kept, 0, 1)


def largest_inclusion(step: Subsampling, sample: Sample, honours_fractions: bool) -> float:
    """Return the largest Π of what a phase draws, in the strata where it does not take all.

    That is the share of the phase's variance that the replicates lack there. Units that span
    several first-stage units have a Π of 1, since no replicate keeps or drops them as a whole.
    """
    rows = step.subsampled_rows()
    if not sample.stages or len(rows) == 0:
        return 0.0
    depth = len(sample.stages)
    if step.units:
        selected = step.units.members.pick(step.has_weight)
        members = step.units.members
        depth = stages_that_draw_whole_units(
            sample.stages, members.rows[selected], members.cells[selected]
        )
    elif (stage_index := responding_stage(step, sample)) is not None:
        depth = stage_index + 1
    if depth == 0:
        return 1.0
    return (
        float(inclusion_down_to(sample.stages[:depth], sample.size)[rows].max()) * honours_fractions
    )


def _calibrations_that_stand_in(weighting: Weighting, sample: Sample) -> dict[int, Array]:
    """Return the places of the calibrations that make up for nonresponse, with masks of their rows.

    A row counts under the first such step whose `where` it meets.
    """
    rows_by_place = {}
    is_covered = np.zeros(sample.size, bool)
    for place, step in enumerate(weighting.steps):
        if not isinstance(step, Calibration):
            continue
        is_calibrated = np.zeros(sample.size, bool)
        is_calibrated[step.rows] = True
        before, after = (weights * is_calibrated for weights in weighting.weights_around(place))
        if (is_calibrated & ~is_covered).any() and _sum_rises_clearly(before, after, sample):
            rows_by_place[place] = is_calibrated & ~is_covered
            is_covered |= is_calibrated
    return rows_by_place


def _sum_rises_clearly(before: Array, after: Array, sample: Sample) -> bool:
    """Return whether a step raises the sum of the weights by more than sampling explains."""
    rise = after.sum() - before.sum()
    if not rise > _LEAST_RISE * before.sum():
        return False
    return bool(rise**2 > _LEAST_RISE_IN_STANDARD_ERRORS**2 * sample.total_variance(before))
