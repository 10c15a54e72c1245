"""The term of v₂ that a nonresponse step with `per` adds, in which a unit is what responds.

It is the term that `unit_nonresponse.py` gives to a file with one row for each unit:

    Σ_classes σ̂² Σ_units Π W² (1 − p)

W is the mean of the final weights w of a unit's rows, and Π its chance of being sampled. σ̂² is the
variance of the residuals e of t = Σ w z / W, where z is the statistic's linearised variable.

Where only some of a unit's rows are seen, t is an estimate. The term is then reduced by the share
of Σ Π (1 − p) (W e)² that the variance of those estimates explains: see `within_units.py`.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import sparse_matrix
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.arrays.sparse_algebra import scaled
from survboot.design.sample import Sample, SamplingStage, inclusion
from survboot.variance.second_component.sparse_residuals import (
    less_fitted,
    on_response_model,
    pooled_within_classes,
    sums_of_squares,
)
from survboot.variance.second_component.within_units import (
    ResponseWithinUnits,
    SamplingWithinUnits,
    stages_that_draw_whole_units,
)
from survboot.weighting.nonresponse import NonresponseAdjustment
from survboot.weighting.responding_units import RespondingUnits
from survboot.weighting.sequence import Weighting


class RespondingUnitsTerm:
    """The term of one step. Arrays are by row, and a unit's first row stands for the unit."""

    def __init__(self, weighting: Weighting, place: int, sample: Sample) -> None:
        """Prepare the term of the step at a place. The units' own stages must have counts."""
        step = weighting.steps[place]
        assert isinstance(step, NonresponseAdjustment) and step.units
        self._step = step
        self._units = units = step.units
        self._shares = units.shares()

        # Later steps that keep or drop whole units act as they would on one row for each unit.
        parting = _first_step_that_parts_units(weighting, place, units)
        weights = weighting.weights_around(parting - 1)[1]
        self._mean_weights = units.to_rows(units.sums(weights * self._shares))  # W
        self._weights_of_first_rows = np.zeros(sample.size)
        self._weights_of_first_rows[units.first_rows] = self._mean_weights[units.first_rows]

        # 1 − p, times the p of each of those later steps
        self._refusal_rate = np.maximum(1 - weighting.response_rate(place), 0)
        for later in nonresponse_places(weighting, range(place + 1, parting)):
            rates = weighting.response_rate(later)
            self._refusal_rate *= units.to_rows(units.sums(rates * self._shares))

        responded = units.members.pick(step.has_weight)
        rows = units.members.rows[responded]
        unit = units.members.cells[responded]
        depth = stages_that_draw_whole_units(sample.stages, rows, unit)
        unit_inclusion = inclusion(sample.stages[:depth], sample.size) if depth else 1.0
        self._multiplier = unit_inclusion * self._weights_of_first_rows**2 * self._refusal_rate

        self._sampling = [SamplingWithinUnits(each, rows, unit) for each in sample.stages[depth:]]
        places = nonresponse_places(weighting, range(parting, len(weighting.steps)))
        self._later_response = later_response(weighting, places, sample, rows, unit)

    def variance(self, values: Array, weights: Array) -> float:
        """Return the term for a linearised variable and the final weights, both by row."""
        step = self._step
        classes = step.classes
        weighted = weights * values
        t = divide(self._units.to_rows(self._units.sums(weighted)), self._mean_weights, 0)
        class_variances = step.residual_variances(t, self._weights_of_first_rows)
        term = float(class_variances @ classes.sums(classes.pick(self._multiplier)))
        if not self._sampling and not self._later_response:
            return term
        return term * self._share_between_units(t, weighted)

    def variances(self, values: Slopes, weights: Array) -> Array:
        """Return what `variance` does, for many results. A unit's t stands in its first row."""
        step = self._step
        members = self._units.members
        first_row = members.spread(self._units.first_rows)
        shape = (len(weights), len(weights))
        to_t = divide(weights, self._mean_weights, 0)[members.rows]
        t = values.times(sparse_matrix(to_t, members.rows, first_row, shape))
        model = on_response_model(step, self._weights_of_first_rows)
        coefficients = model.coefficients(t)
        e = less_fitted(t, coefficients, model.columns)
        pooled = pooled_within_classes(step, self._multiplier, self._weights_of_first_rows)
        terms = sums_of_squares(e, pooled)
        if not self._sampling and not self._later_response:
            return terms

        root_rate = np.sqrt(self._refusal_rate)
        weighted = values.scaled(root_rate * weights)
        borne = scaled(model.columns, root_rate * self._shares * self._mean_weights)
        weighted_residuals = less_fitted(weighted, coefficients, borne)
        within = np.zeros(values.size)
        within += sum(stage.variances(weighted_residuals) for stage in self._sampling)
        within += sum(later.variances(weighted) for later in self._later_response)
        squares = sums_of_squares(e, self._multiplier)
        return terms * np.where(squares > within, 1 - divide(within, squares, 1), 0)

    def _share_between_units(self, t: Array, weighted: Array) -> float:
        """Return the share of the units' squared residuals that seeing all their rows would leave.

        `t` holds each row's unit's value, and `weighted` each row's own w z.
        """
        step = self._step
        e = np.zeros(len(t))
        e[step.classes.rows] = step.respondents_residuals(t, self._weights_of_first_rows)
        squares = self._multiplier @ e**2

        # Each row bears its share of the unit's fitted total, so that the rows add up to W e.
        weighted_residuals = weighted - self._shares * self._mean_weights * (t - e)
        root_rate = np.sqrt(self._refusal_rate)
        within = sum(stage.variance(root_rate * weighted_residuals) for stage in self._sampling)
        within += sum(later.variance(root_rate * weighted) for later in self._later_response)
        return float(1 - within / squares) if squares > within else 0.0


def nonresponse_places(weighting: Weighting, places: range) -> list[int]:
    """Return those of some places in the weighting at which a nonresponse step stands."""
    return [place for place in places if isinstance(weighting.steps[place], NonresponseAdjustment)]


def _first_step_that_parts_units(weighting: Weighting, place: int, units: RespondingUnits) -> int:
    """Return the place of the first later step that keeps some rows of a unit and drops others.

    If there is none, return the number of steps.
    """
    steps = weighting.steps
    for later in range(place + 1, len(steps)):
        rows_kept = units.sums(steps[later].has_weight)
        if ((rows_kept > 0) & (rows_kept < units.members.sizes)).any():
            return later
    return len(steps)


def responding_stage(step: NonresponseAdjustment, sample: Sample) -> int | None:
    """Return the index of the outermost stage whose units respond or refuse as a whole, if any.

    A stage does not count if none of its units has more than one eligible row.
    """
    is_eligible = np.bincount(step.eligible_rows, minlength=sample.size)
    for index, stage in enumerate(sample.stages):
        if stage.unit_sums(is_eligible).max() > 1 and not parts_units(step, stage):
            return index
    return None


def parts_units(step: NonresponseAdjustment, stage: SamplingStage) -> bool:
    """Say whether a step keeps some eligible rows of a stage's unit, and drops others."""
    is_eligible = np.bincount(step.eligible_rows, minlength=len(step.has_weight))
    eligible = stage.unit_sums(is_eligible)
    respondents = stage.unit_sums(step.has_weight.astype(int))
    return bool(((respondents > 0) & (respondents < eligible)).any())


def later_response(
    weighting: Weighting, places: Sequence[int], sample: Sample, rows: Array, unit: Array
) -> list[ResponseWithinUnits]:
    """Return what the nonresponse step at each place adds to the variance of a unit's total.

    `unit` holds the unit of each of `rows`.
    """
    parts = []
    scale = sample.inclusion()  # Π, times the p of the steps after the one at hand
    for place in reversed(places):
        step = weighting.steps[place]
        assert isinstance(step, NonresponseAdjustment)
        later_unit = np.arange(sample.size)
        if step.units:
            later_unit = step.units.to_rows(step.units.first_rows)
        elif (stage_index := responding_stage(step, sample)) is not None:
            later_unit = sample.stages[stage_index].unit_of_row
        rate = weighting.response_rate(place)
        parts.append(ResponseWithinUnits(rows, unit, later_unit, scale * np.maximum(1 - rate, 0)))
        scale = scale * rate
    return parts
