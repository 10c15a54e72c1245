"""The closed-form variance of the sum of z, for many results at once.

`design/closed_form.py` has the formula, for a z that is held whole. Here z is sparse, so the
squares about a group's mean are taken as plain squares less the square of the sum. Let t be a
unit's sum of z, and s = F (1 − f) n/(n − 1). With Σ running over the units of one group:

    Σ s (t − t̄)² = Σ s t² − (Σ s t)² / Σ s + (t̄ − Σ s t / Σ s)² Σ s

The last term is 0 unless the units have probabilities of their own.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.design.closed_form import total_variance
from survboot.design.sample import SamplingStage

# Both are shares of the size of the terms. Below the first, a difference of terms has lost so many
# digits that it is computed again from z itself. Below the second, it is nothing but rounding.
_LOSES_DIGITS = 1e-6
_ROUNDING = 1e-13


class SumOfSquares(NamedTuple):
    """One term of the formula, Σ m t²: each result's t by unit or group, and the m."""

    values: Slopes
    weights: Array


class VarianceOfSum:
    """The variance of a plain sum under some stages of sampling."""

    def __init__(self, stages: Sequence[SamplingStage]) -> None:
        self._stages = stages
        self._scales = [_scale_of_units(stage) for stage in stages]

    def of(self, z: Slopes) -> Array:
        """Return each result's variance, which is NaN where it has no derivative."""
        if not self._stages:
            return np.where(z.undefined, np.nan, 0.0)
        terms = [t.quadratic_form(m) for t, m in _merged(chain.from_iterable(self.by_stage(z)))]
        variances = np.sum([term.values for term in terms], axis=0)
        sizes = np.sum([term.sizes for term in terms], axis=0)

        is_rounding = variances <= _ROUNDING * sizes
        variances[is_rounding] = 0
        doubtful = np.flatnonzero(~is_rounding & (variances < _LOSES_DIGITS * sizes))
        if len(doubtful):
            for places, values in z.of_results(doubtful).dense_parts():
                variances[doubtful[places]] = total_variance(self._stages, values)
        return np.where(z.undefined, np.nan, variances)

    def by_stage(self, z: Slopes) -> Iterator[Iterator[SumOfSquares]]:
        """Yield each stage's terms, from the innermost, whose sums add up to those above."""
        if not self._stages:
            return
        last = self._stages[-1]
        t = z if last.unit_rows is None else z.summed(last.unit_of_row, last.units)
        for depth in reversed(range(len(self._stages))):
            stage = self._stages[depth]
            group_sums = t.summed(stage.group, len(stage.sizes))
            yield _terms_of_stage(stage, self._scales[depth], t, group_sums)
            if depth:
                units = self._stages[depth - 1].units
                groups_are_units = np.array_equal(stage.parent, np.arange(units))
                t = group_sums if groups_are_units else group_sums.summed(stage.parent, units)


def _merged(terms: Iterable[SumOfSquares]) -> Iterator[SumOfSquares]:
    """Add up neighbouring terms of the same t, as those of a stage's groups and the units above."""
    held = None
    for term in terms:
        if held and held.values is term.values:
            term = SumOfSquares(term.values, held.weights + term.weights)
        elif held:
            yield held
        held = term
    if held:
        yield held


def _scale_of_units(stage: SamplingStage) -> Array:
    """Return s. Under Poisson sampling it lacks the n/(n − 1), since no mean is taken off."""
    by_group = stage.fraction_above
    if not stage.poisson:
        by_group = by_group * divide(stage.sizes, stage.sizes - 1, 0)
    if stage.probability is None:
        return stage.to_units(by_group * (1 - stage.fraction))
    return stage.to_units(by_group) * (1 - stage.unit_fraction())


def _terms_of_stage(
    stage: SamplingStage, s: Array, t: Slopes, group_sums: Slopes
) -> Iterator[SumOfSquares]:
    """Yield the terms of the formula at the top, each summed over the stage's groups."""
    yield SumOfSquares(t, s)
    if stage.poisson:
        return
    n = stage.sizes
    sum_of_s = np.add.reduceat(s, stage.starts)
    if stage.probability is None:  # All units of a group have the same s.
        yield SumOfSquares(group_sums, -sum_of_s / n**2)
        return
    share = divide(s, stage.to_units(sum_of_s), 0)
    weighted_mean = t.scaled(share).summed(stage.group, len(n))
    difference_of_means = t.scaled(stage.to_units(1 / n) - share).summed(stage.group, len(n))
    yield SumOfSquares(weighted_mean, -sum_of_s)
    yield SumOfSquares(difference_of_means, sum_of_s)
