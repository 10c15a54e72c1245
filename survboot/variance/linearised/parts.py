"""Split the linearised variance v₁ by stage, by first-stage stratum and by first-stage unit.

**Stages.** Let W_s be the closed form of stage s and those below it, with the same z, as if all
units above s had been taken. W₁ is v₁, and after the last stage W is 0. Then

    stage s adds  W_s − W_{s+1}

That is unbiased for the variance that the stage causes, and as a difference it can be negative. The
closed form's own terms would not do, since the first holds most of the later stages' variance.

**Units and strata.** The closed form is a sum of one square for each unit of each stage:

    F (1 − f) n/(n − 1) (t − t̄)²        or, under Poisson sampling,  F (1 − π) t²

A first-stage unit's part is its own square and those of all the units inside it. A stratum's part
is that of its units. `design/closed_form.py` has the symbols.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, picking
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.design.sample import SamplingStage
from survboot.variance.linearised.variance_of_sum import VarianceOfSum

MOST_LISTED = 10  # strata, and units, for one result

# The units' squares are formed for so few results at a time that they are about this many numbers.
_NUMBERS_AT_ONCE = 400_000
_ROUNDING = 1e-12  # A part below this share of its whole is rounding.


class LargestParts(NamedTuple):
    """The strata or units that add most to each result, the largest first (results × listed)."""

    numbers: Array
    variances: Array


class SamplingParts(NamedTuple):
    """The parts of some results' v₁. The first axis of each array runs over the results."""

    variance: Array  # v₁ itself, NaN where a result has no derivative
    of_stages: Array  # results × stages
    strata: LargestParts
    of_other_strata: Array
    units: LargestParts


class _StageSquares(NamedTuple):
    """What gives the squares of one stage."""

    stage: SamplingStage
    to_units: Sparse | None  # rows × units, or None where each row is a unit
    scale: Array  # each unit's F (1 − f) n/(n − 1)
    starts: Array | None  # below the first stage: where each first-stage unit's own units begin


class SplitOfVariance:
    """The parts of the variance of a plain sum, under some stages of sampling."""

    def __init__(self, stages: Sequence[SamplingStage]) -> None:
        self._first_stage_units = stages[0].units
        self._from_each_stage = [
            VarianceOfSum(_as_if_first(stages[place:])) for place in range(len(stages))
        ]
        squares = (_squares_of(stage, stages[0]) for stage in stages)
        self._squares = [each for each in squares if each.scale.any()]
        self.most_units = max((each.stage.units for each in self._squares), default=stages[0].units)

    def from_each_stage(self, z: Slopes) -> Array:
        """Return W_s for each result and stage."""
        return np.column_stack([variance.of(z) for variance in self._from_each_stage])

    def unit_totals(self, z: Slopes) -> list[Slopes]:
        """Return t, the units' sums of z, at each stage that has any squares."""
        return [z if each.to_units is None else z.times(each.to_units) for each in self._squares]

    def of_units(self, unit_totals: Sequence[Slopes], results: slice) -> Array:
        """Return the first-stage units' parts for a few results (results × units)."""
        parts = np.zeros((results.stop - results.start, self._first_stage_units))
        for (stage, _, scale, starts), totals in zip(self._squares, unit_totals):
            t = dense_values(totals.of_results(results))
            if not stage.poisson:
                t -= stage.to_units(stage.group_means(t))
            squares = np.square(t, out=t)
            squares *= scale
            parts += squares if starts is None else np.add.reduceat(squares, starts, axis=-1)
        return parts


def dense_values(z: Slopes) -> Array:
    """Return z for a few results, with no NaN. It is quick where they load on many coefficients."""
    values: Array = z.own.toarray()
    if z.loadings.nnz:
        values += z.loadings.toarray() @ z.shared
    return values


def sampling_parts(
    splits: Sequence[SplitOfVariance], z: Sequence[Slopes], stratum_of_unit: Array, estimate: Array
) -> SamplingParts:
    """Return the parts of some results' v₁, averaged over the implicates.

    `splits` and `z` have an entry for each implicate, and a plain file counts as one.
    """
    W = np.mean([split.from_each_stage(its_z) for split, its_z in zip(splits, z)], axis=0)
    # A result that the calibration fixes has a z of mere rounding, whose parts would mislead.
    rounding = (_ROUNDING * estimate[:, None]) ** 2
    W = np.where(np.abs(W) <= rounding, 0, W)
    variance = W[:, 0]
    of_stages = -np.diff(W, axis=1, append=0) + 0.0
    of_stages[np.abs(of_stages) <= _ROUNDING * W] = 0

    totals = [split.unit_totals(its_z) for split, its_z in zip(splits, z)]
    to_strata = picking(stratum_of_unit, int(stratum_of_unit.max()) + 1)
    at_once = max(_NUMBERS_AT_ONCE // splits[0].most_units, 1)
    strata, of_other_strata, units = [], [], []
    for start in range(0, len(variance), at_once):
        results = slice(start, min(start + at_once, len(variance)))
        of_units = splits[0].of_units(totals[0], results)
        for split, its_totals in zip(splits[1:], totals[1:]):
            of_units += split.of_units(its_totals, results)
        of_units *= (variance[results, None] > 0) / len(splits)
        units.append(_largest_units(of_units))

        of_strata = of_units @ to_strata
        order = np.argsort(-of_strata, axis=1, kind="stable")
        in_order = np.take_along_axis(of_strata, order, axis=1)
        strata.append(LargestParts(order[:, :MOST_LISTED].copy(), in_order[:, :MOST_LISTED].copy()))
        of_other_strata.append(in_order[:, MOST_LISTED:].sum(axis=1))

    largest_units = _joined(units)
    largest_units.variances[largest_units.variances <= _ROUNDING * variance[:, None]] = 0
    return SamplingParts(
        variance, of_stages, _joined(strata), np.concatenate(of_other_strata), largest_units
    )


def _largest_units(of_units: Array) -> LargestParts:
    listed = min(MOST_LISTED, of_units.shape[1])
    numbers = np.sort(np.argpartition(of_units, -listed, axis=1)[:, -listed:], axis=1)
    variances = np.take_along_axis(of_units, numbers, axis=1)
    order = np.argsort(-variances, axis=1, kind="stable")
    return LargestParts(
        np.take_along_axis(numbers, order, axis=1), np.take_along_axis(variances, order, axis=1)
    )


def _joined(each: Sequence[LargestParts]) -> LargestParts:
    return LargestParts(
        np.vstack([one.numbers for one in each]), np.vstack([one.variances for one in each])
    )


def _as_if_first(stages: Sequence[SamplingStage]) -> list[SamplingStage]:
    """Return some stages as they would be if all units above them had been taken."""
    changed = [replace(stages[0], fraction_above=np.ones(len(stages[0].sizes)))]
    for stage in stages[1:]:
        fraction_above = changed[-1].cumulative_fraction()[stage.parent]
        changed.append(replace(stage, fraction_above=fraction_above))
    return changed


def _squares_of(stage: SamplingStage, first: SamplingStage) -> _StageSquares:
    scale = stage.to_units(stage.fraction_above) * (1 - stage.unit_fraction())
    if not stage.poisson:
        scale *= stage.to_units(divide(stage.sizes, stage.sizes - 1, 0))
    to_units = None if stage.unit_rows is None else picking(stage.unit_of_row, stage.units)
    starts = None if stage is first else stage.unit_of_row[first.first_rows]
    return _StageSquares(stage, to_units, scale, starts)
