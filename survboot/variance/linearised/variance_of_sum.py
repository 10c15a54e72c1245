"""The closed-form variance of the sum of z, for many results at once.

`design/closed_form.py` has the formula, for a z that is held whole. Here z is sparse, so the
squares about a group's mean are taken as plain squares less the square of the sum. Let t be a
unit's sum of z, and s = F (1 − f) n/(n − 1). With Σ running over the units of one group:

    Σ s (t − t̄)² = Σ s t² − (Σ s t)² / Σ s + (t̄ − Σ s t / Σ s)² Σ s

The last term is 0 unless the units have probabilities of their own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, picking, sparse_matrix
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.design.closed_form import total_variance
from survboot.design.sample import SamplingStage

# Both are shares of the size of the terms. Below the first, a difference of terms has lost so many
# digits that it is computed again from z itself. Below the second, it is nothing but rounding.
_LOSES_DIGITS = 1e-6
_ROUNDING = 1e-13


class _Squares(NamedTuple):
    """One term of the formula: Σ scale × (some sums)²."""

    sums: Sparse | None  # units × sums. None stands for each unit's own t.
    scale: Array


class VarianceOfSum:
    """The variance of a plain sum under some stages of sampling."""

    def __init__(self, stages: Sequence[SamplingStage]) -> None:
        self._stages = stages
        # For each stage that adds anything: from rows to its units, and its terms.
        self._terms: list[tuple[Sparse | None, list[_Squares]]] = []
        for stage in stages:
            squares = list(_squares_of(stage))
            if squares:
                is_of_rows = stage.unit_rows is None
                to_units = None if is_of_rows else picking(stage.unit_of_row, stage.units)
                self._terms.append((to_units, squares))

    def of(self, z: Slopes) -> Array:
        """Return each result's variance, which is NaN where it has no derivative."""
        variances = np.zeros(z.size)
        sizes = np.zeros(z.size)
        for to_units, terms in self._terms:
            unit_sums = z if to_units is None else z.times(to_units)
            for sums, scale in terms:
                term = (unit_sums if sums is None else unit_sums.times(sums)).quadratic_form(scale)
                variances += term.values
                sizes += term.sizes

        is_rounding = variances <= _ROUNDING * sizes
        variances[is_rounding] = 0
        doubtful = np.flatnonzero(~is_rounding & (variances < _LOSES_DIGITS * sizes))
        for places, values in z.of_results(doubtful).dense_parts():
            variances[doubtful[places]] = total_variance(self._stages, values)
        return np.where(z.undefined, np.nan, variances)


def _squares_of(stage: SamplingStage) -> Iterator[_Squares]:
    """Yield the terms of one stage. A stage whose units are all taken has none."""
    s = stage.to_units(stage.fraction_above) * (1 - stage.unit_fraction())
    if not stage.poisson:
        s *= stage.to_units(divide(stage.sizes, stage.sizes - 1, 0))
    if not s.any():
        return
    yield _Squares(None, s)
    if stage.poisson:
        return

    def by_group(multipliers: Array) -> Sparse:
        shape = (stage.units, len(stage.sizes))
        return sparse_matrix(multipliers, np.arange(stage.units), stage.group, shape)

    sum_of_s = np.add.reduceat(s, stage.starts)
    share = divide(s, stage.to_units(sum_of_s), 0)
    yield _Squares(by_group(share), -sum_of_s)
    if stage.probability is not None:
        yield _Squares(by_group(stage.to_units(1 / stage.sizes) - share), sum_of_s)
