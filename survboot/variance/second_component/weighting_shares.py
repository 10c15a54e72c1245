"""What the weighting steps add to v₂, for any statistic that has a linearised variable.

    shares = weighting_shares(survey.weighting, honours_fractions=True)
    shares.phases.of(z)         what the `subsample` steps add, which is sampling variance
    shares.nonresponse.of(z)    what `nonresponse` steps add, and a calibration in place of one
    shares.phases.of_many(z)    the same for many statistics, whose z are sparse

z holds, for each row of the sample, the derivative of the statistic by the row's *final* weight w.
So the statistic moves as Σ w z does: z is y for a total, and (y − ȳ)/Σw for a mean. It holds
neither the weight nor the effect of any weighting step, since those are worked out here. Rows
without a weight may have any z.

Each step's own term is in `unit_nonresponse.py`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import sparse_matrix
from survboot.arrays.partition import spans_of
from survboot.arrays.slopes import Slopes
from survboot.variance.second_component.sparse_residuals import (
    SparseRegression,
    on_calibration,
    rests_on,
)
from survboot.variance.second_component.unit_nonresponse import (
    StepTerm,
    largest_inclusion,
    share_kept,
    terms_by_place,
)
from survboot.weighting.calibrate import Calibration
from survboot.weighting.sequence import Weighting
from survboot.weighting.subsample import Subsampling

_COEFFICIENTS_AT_ONCE = 4_000_000  # of all the steps' regressions, for some of the results


class _TermsOfWave:
    """The terms of some steps in one wave, or in a survey without waves."""

    def __init__(self, weighting: Weighting, rows: Array | slice) -> None:
        self.weighting = weighting
        self.rows = rows  # where the wave's rows stand among those of all waves
        self.terms: dict[int, StepTerm] = {}  # by the step's place in the weighting

    def variance(self, z: Array) -> float:
        """Return the sum of the terms, given z for the wave's own rows.

        The steps are taken from last to first, since a calibration removes from the variable
        whatever its columns explain, and the steps before it add variance only to the rest.
        """
        steps = self.weighting.steps
        weights = self.weighting.weights
        total = 0.0
        for place in reversed(range(min(self.terms), len(steps))):
            z = steps[place].residuals(z, weights)
            if place in self.terms:
                total += self.terms[place].variance(z, weights)
        return total

    def variances(self, z: Slopes) -> Array:
        """Return what `variance` does, for many results and given z for the wave's own rows."""
        steps = self.weighting.steps
        weights = self.weighting.weights
        at_once = _COEFFICIENTS_AT_ONCE // max(sum(step.coefficients for step in steps), 1)
        totals = np.zeros(z.size)
        for span in spans_of(z.size, max(at_once, 1)):
            results = slice(span.start, span.stop)
            residuals = z.of_results(results)
            for place in reversed(range(min(self.terms), len(steps))):
                if place in self._calibrations:
                    residuals = self._calibrations[place].residuals(residuals)
                if place in self.terms:
                    totals[results] += self.terms[place].variances(residuals, weights)
        return totals

    @cached_property
    def _calibrations(self) -> dict[int, SparseRegression]:
        """Return the regression of each calibration from the first term on, by its place."""
        regressions = {}
        for place, step in enumerate(self.weighting.steps):
            if place >= min(self.terms) and isinstance(step, Calibration):
                regressions[place] = on_calibration(step, self.weighting.weights)
        return regressions

    def is_behind(self, z: Slopes) -> Array:
        """Mark the results that rest on rows of the wave which have a weight."""
        has_weight = np.zeros(z.own.shape[1], bool)
        has_weight[self.rows] = self.weighting.has_weight
        return rests_on(z, has_weight)

    def of_own_rows(self, z: Slopes) -> Slopes:
        """Return z for the wave's own rows, with 0 in those that have no weight."""
        size = z.own.shape[1]
        rows = np.arange(size)[self.rows]
        has_weight = self.weighting.has_weight
        return z.times(sparse_matrix(has_weight, rows, np.arange(len(rows)), (size, len(rows))))


class ShareOfSteps:
    """What the steps of one kind add to v₂. It is false if there are none that add a term."""

    def __init__(self, waves: Sequence[_TermsOfWave]) -> None:
        self._waves = [wave for wave in waves if wave.terms]

    def __bool__(self) -> bool:
        return bool(self._waves)

    def of(self, z: Array) -> float:
        """Return the share for a statistic, given its linearised variable (by row).

        The result is NaN if the statistic rests on several waves that have such steps.
        """
        involved = []
        for wave in self._waves:
            its_z = np.where(wave.weighting.has_weight, z[wave.rows], 0.0)
            if its_z.any():
                involved.append((wave, its_z))
        if len(involved) > 1:
            return np.nan
        return float(sum(wave.variance(its_z) for wave, its_z in involved))

    def of_many(self, z: Slopes) -> Array:
        """Return the share for each of many statistics, or NaN where it has no derivative.

        The waves' shares are added as if they were independent: ask `spans_waves` first.
        """
        variances = np.zeros(z.size)
        for wave in self._waves:
            involved = np.flatnonzero(wave.is_behind(z))
            variances[involved] += wave.variances(wave.of_own_rows(z.of_results(involved)))
        return np.where(z.undefined & bool(self), np.nan, variances)

    def spans_waves(self, z: Slopes) -> Array:
        """Mark the statistics that rest on several waves that have such steps."""
        count = np.zeros(z.size, int)
        if len(self._waves) > 1:
            for wave in self._waves:
                count += wave.is_behind(z)
        return count > 1

    def residual_df(self) -> list[int]:
        """Return the rows or units kept, less the coefficients, for each step in each wave."""
        steps = [wave.weighting.steps[place] for wave in self._waves for place in wave.terms]
        return [step.count_respondents() - step.coefficients for step in steps]


class WeightingShares(NamedTuple):
    """The two shares of v₂ that a weighting gives."""

    phases: ShareOfSteps
    nonresponse: ShareOfSteps
    largest_inclusion: float  # the largest Π of anything that a later phase drew from
    waves: Sequence[_TermsOfWave]  # with the terms of both kinds

    def share_kept(self, size: int) -> Array:
        """Return, for each of `size` rows, the share of Π w² that neither kind of step counts."""
        kept = np.ones(size)
        for wave in self.waves:
            kept[wave.rows] = share_kept(wave.weighting, wave.terms)
        return kept


def weighting_shares(weighting: Weighting, honours_fractions: bool) -> WeightingShares:
    """Prepare the shares of a weighting, with or without waves, for any number of statistics.

    Without `honours_fractions`, the replicates take the sample as drawn with replacement.
    """
    waves = weighting.sample.waves
    rows_of_wave: Sequence[Array | slice] = waves.rows if waves else [slice(None)]
    of_phases = []
    of_nonresponse = []
    of_both = []
    largest = 0.0
    for of_wave, rows in zip(weighting.by_wave(), rows_of_wave):
        phases = _TermsOfWave(of_wave, rows)
        nonresponse = _TermsOfWave(of_wave, rows)
        for place, term in terms_by_place(of_wave, honours_fractions).items():
            step = of_wave.steps[place]
            if not isinstance(step, Subsampling):
                nonresponse.terms[place] = term
                continue
            inclusion = largest_inclusion(step, of_wave.sample, honours_fractions)
            if inclusion > 0:
                phases.terms[place] = term
                largest = max(largest, inclusion)
        of_phases.append(phases)
        of_nonresponse.append(nonresponse)
        of_both.append(_TermsOfWave(of_wave, rows))
        of_both[-1].terms = phases.terms | nonresponse.terms
    return WeightingShares(ShareOfSteps(of_phases), ShareOfSteps(of_nonresponse), largest, of_both)
