"""The bounds within which a method draws, under `when_outside: draw`.

A method that has donors draws among those that would give the gap a value within its bounds. It
first turns the bounds on that value into bounds on a *key* of the donor alone:

    method                      the gap's value     key      bounds on the key
    hot-deck, nearest, pmm      y_j                 y_j      lower, upper
    those with `scale_by`       x y_j / x_j         y_j/x_j  lower/x, upper/x
    random-regression           μ + e_j             e_j      lower − μ, upper − μ

`arrays/eligible_donors.py` then finds the donors. A gap that has none draws from its whole class,
and its value is clipped.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.eligible_donors import EligibleDonors
from survboot.imputation.classes import ImputationClasses

# A computed value that misses a bound by this share of its size lies on it, but for rounding.
ROUNDING = 1e-10


class GapBounds(NamedTuple):
    """The least and the greatest value of each gap of one method, infinite where it has none.

    Both are (gaps), or (…, gaps) where they differ between completed samples.
    """

    lower: Array
    upper: Array

    @property
    def vary(self) -> bool:
        """Say whether they differ between completed samples."""
        return self.lower.ndim > 1 or self.upper.ndim > 1

    def of_sample(self, *place: int) -> "GapBounds":
        """Return the bounds in one completed sample."""
        return GapBounds(in_sample(self.lower, *place), in_sample(self.upper, *place))

    def less(self, fitted: Array) -> "GapBounds":
        """Return the bounds on a residual that is added to the gaps' `fitted` values."""
        slack = ROUNDING * np.abs(fitted)
        widened = self._widened()
        return GapBounds(widened.lower - fitted - slack, widened.upper - fitted + slack)

    def divided_by(self, size: Array) -> "GapBounds":
        """Return the bounds on a ratio that is multiplied by the gaps' `size`.

        A size below 0 turns them round. A size of 0 gives 0 from any donor, so all are eligible.
        """
        widened = self._widened()
        divisor = np.where(size == 0, 1, size)
        lower = np.where(size > 0, widened.lower, widened.upper) / divisor
        upper = np.where(size > 0, widened.upper, widened.lower) / divisor
        return GapBounds(np.where(size == 0, -np.inf, lower), np.where(size == 0, np.inf, upper))

    def _widened(self) -> "GapBounds":
        return GapBounds(
            self.lower * (1 - ROUNDING * np.sign(self.lower)),
            self.upper * (1 + ROUNDING * np.sign(self.upper)),
        )


def in_sample(values: Array, *place: int) -> Array:
    """Return one completed sample of `values` (…, entries). A missing or single axis serves all."""
    if values.ndim == 1:
        return values
    return values[tuple(index % length for index, length in zip(place, values.shape))]


class EligibleRespondents:
    """Finds the eligible respondents of one method's gaps.

    Where neither the keys nor the bounds vary, it finds them only once.
    """

    def __init__(self, classes: ImputationClasses) -> None:
        self._classes = classes
        self._in_full_sample: EligibleDonors | None = None

    def in_sample(self, keys: Array, bounds: GapBounds, *place: int) -> EligibleDonors:
        """Return those of one completed sample, given the respondents' `keys` and their bounds."""
        is_fixed = keys.ndim == 1 and not bounds.vary
        if is_fixed and self._in_full_sample is not None:
            return self._in_full_sample
        classes = self._classes
        lower, upper = bounds.of_sample(*place)
        eligible = EligibleDonors(
            classes.respondents, in_sample(keys, *place), classes.gaps.cells, lower, upper
        )
        if is_fixed:
            self._in_full_sample = eligible
        return eligible

    def draw(
        self, keys: Array, bounds: GapBounds, weights: Array, uniforms: Array
    ) -> tuple[Array, Array]:
        """Draw for each gap an eligible respondent, in proportion to `weights`.

        `weights` is d* (replicates × respondents), and a negative one counts as 0. A gap whose
        eligible respondents have no weight in a replicate draws among them in proportion to d.
        Return what `ImputationClasses.draw_respondents` does.
        """
        classes = self._classes
        donors = np.empty(uniforms.shape, np.intp)
        for replicate, its_uniforms in enumerate(uniforms):
            donors[replicate] = self.in_sample(keys, bounds, replicate).draw(
                in_sample(weights, replicate), classes.fit_weights, its_uniforms
            )
        return donors, classes.respondents.sums(weights > 0) == 0
