"""What the weighting steps add to v₂, for any statistic that has a linearised variable.

    shares = weighting_shares(survey.weighting, honours_fractions=True)
    shares.phases.of(z)         what the `subsample` steps add, which is sampling variance
    shares.nonresponse.of(z)    what `nonresponse` steps add, and a calibration in place of one

z holds, for each row of the sample, the derivative of the statistic by the row's *final* weight w.
So the statistic moves as Σ w z does: z is y for a total, and (y − ȳ)/Σw for a mean. It holds
neither the weight nor the effect of any weighting step, since those are worked out here. Rows
without a weight may have any z.

Each step's own term is in `unit_nonresponse.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.variance.second_component.unit_nonresponse import (
    StepTerm,
    largest_inclusion,
    terms_by_place,
)
from survboot.weighting.sequence import Weighting
from survboot.weighting.subsample import Subsampling


class _TermsOfWave(NamedTuple):
    """The terms of some steps in one wave, or in a survey without waves."""

    weighting: Weighting
    terms: dict[int, StepTerm]  # by the step's place in the weighting
    rows: Array | slice  # where the wave's rows stand among those of all waves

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

    def residual_df(self) -> list[int]:
        """Return the rows or units kept, less the coefficients, for each step in each wave."""
        steps = [wave.weighting.steps[place] for wave in self._waves for place in wave.terms]
        return [step.count_respondents() - step.coefficients for step in steps]


class WeightingShares(NamedTuple):
    """The two shares of v₂ that a weighting gives."""

    phases: ShareOfSteps
    nonresponse: ShareOfSteps
    largest_inclusion: float  # the largest Π of anything that a later phase drew from


def weighting_shares(weighting: Weighting, honours_fractions: bool) -> WeightingShares:
    """Prepare the shares of a weighting, with or without waves, for any number of statistics.

    Without `honours_fractions`, the replicates take the sample as drawn with replacement.
    """
    waves = weighting.sample.waves
    rows_of_wave: Sequence[Array | slice] = waves.rows if waves else [slice(None)]
    of_phases = []
    of_nonresponse = []
    largest = 0.0
    for of_wave, rows in zip(weighting.by_wave(), rows_of_wave):
        phases = _TermsOfWave(of_wave, {}, rows)
        nonresponse = _TermsOfWave(of_wave, {}, rows)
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
    return WeightingShares(ShareOfSteps(of_phases), ShareOfSteps(of_nonresponse), largest)
