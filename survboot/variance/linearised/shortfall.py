"""Find the rows whose linearised variance is too small, because they rest on few sampled units.

Linearised values are residuals: from a domain's mean, from a calibration's regression, from a class
of respondents. A fit on few units takes up part of their errors, and the variance lacks that share,
its *shortfall*. The mean of m equally weighted rows lacks 1/m. That share is estimated here, as if
the rows' errors were independent, in two parts.

- **The weighting.** A row lacks the squared coefficient of variation of its adjustment. For a
  post-stratum that is the one of its estimated size. So few PSUs count, and not only few rows, and
  a cell that is a stratum lacks nothing. Of several steps, the largest counts: they often share
  their cells. A result takes the mean of its rows' shortfalls, weighted by their variances.
- **The denominator.** Let s be each row's share of the domain's denominator, and q its share of the
  variance. With V for the design's variance of a plain sum, a ratio lacks V(q) − V(s − q). Under
  equal weights that is the denominator's squared coefficient of variation.

Both are divided by the mean of 1 − π, as the variance itself has that factor.
"""

from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import (
    FACTOR,
    RATIO,
    WEIGHT,
    Derivative,
    Quantity,
    Sparse,
    cells_by_rows,
)
from survboot.arrays.partition import Partition
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.design.sample import Sample
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.formula import FormulaEstimand
from survboot.estimands.standardised import Standardised
from survboot.estimands.tabulation import Tabulation
from survboot.estimands.wald import WaldTests
from survboot.fit.survey import FittedSurvey
from survboot.statistics.totals import Mean, Ratio, Total
from survboot.variance.linearised.block_covariances import covariances_in_blocks
from survboot.variance.linearised.variance_of_sum import VarianceOfSum
from survboot.variance.row_variances import RowVariances
from survboot.weighting.step import AppliedStep

# In simulations the variance is about 10% too small where the estimated shortfall reaches this.
MOST_SHORTFALL = 0.08
_NO_VARIANCE = 1e-9  # An SE below this share of its estimate is the rounding of a known total's 0.
_DENOMINATORS = Quantity("the domains' denominators")


def rows_that_fall_short(tabulation: Tabulation, figures: RowVariances, depth: int | None) -> Array:
    """Mark the linearised rows whose shortfall is too large, if `depth` stages add variance."""
    has_variance = np.sqrt(figures.variance) > _NO_VARIANCE * np.abs(figures.estimate)
    is_judged = figures.is_linearised & has_variance
    marks = np.zeros(tabulation.size, bool)
    if is_judged.any():
        shortfalls = Shortfalls(tabulation.survey, depth)
        for estimand, rows in tabulation.rows.items():
            if is_judged[rows].any():
                marks[rows] = is_judged[rows] & _marks_of(estimand, shortfalls)
    return marks


def shortfall_of_step(applied: AppliedStep, sample: Sample) -> float:
    """Return the share of the variance that one step makes a typical total of its rows lack."""
    covariances = partial(covariances_in_blocks, sample.stages)
    of_rows = applied.step.adjustment_variances(applied.ratio_before, covariances)
    not_sampled = 1 - sample.inclusion()
    variances = (applied.ratio_after * sample.weights) ** 2 * (not_sampled > 0) * (of_rows != 0)
    return float(divide(variances @ of_rows, variances @ not_sampled, 0))


def _marks_of(estimand: Estimand, shortfalls: "Shortfalls") -> Array:
    """A formula, a change or a comparison falls short if any result behind it does."""
    if isinstance(estimand, FormulaEstimand | AcrossWaves):
        return estimand.rows_resting_on([_marks_of(part, shortfalls) for part in estimand.parts])
    judged = estimand.parts[0] if isinstance(estimand, WaldTests) else estimand
    is_short = shortfalls.of_domains(judged) > MOST_SHORTFALL
    return estimand.with_comparisons(estimand.per_term(is_short))


class Shortfalls:
    """The shortfalls in one survey. Estimands with the same domains share their work."""

    def __init__(self, survey: FittedSurvey, depth: int | None) -> None:
        self._survey = survey
        self._depth = depth
        self._weights = survey.full_sample.weights
        self._not_sampled = 1 - survey.sample.inclusion()
        self._variance_of_sum = VarianceOfSum(survey.sample.stages[:depth])
        self._of_denominators: dict[Hashable, Array] = {}

    def of_domains(self, estimand: Estimand) -> Array:
        """Return the share of the variance that an estimand lacks in each of its domains."""
        cells = _rows_of_domains(estimand)
        of_weighting = self._of_weighting(estimand, cells)
        if estimand.statistic.grows_with_population:
            return of_weighting
        of_denominator = self._of_denominator(estimand, cells)
        of_further_terms = self._of_further_terms(estimand, cells)
        shortfall = of_weighting + of_denominator + of_further_terms

        # Where the weighting fixes a denominator, the two parts are one, and must not add up.
        larger_alone = shortfall - np.minimum(of_weighting, of_denominator)
        doubtful = np.flatnonzero((shortfall > MOST_SHORTFALL) & (larger_alone <= MOST_SHORTFALL))
        if len(doubtful):
            sizes = cells.pick(self._weights * _denominator(estimand))
            fixed = self._share_fixed(cells_by_rows(cells, [sizes], len(self._weights))[doubtful])
            shortfall[doubtful] -= fixed * (shortfall - larger_alone)[doubtful]
        return shortfall

    @cached_property
    def _of_rows(self) -> Array:
        """Return, by row, the largest squared coefficient of variation of its adjustments."""
        by_wave = []
        for weighting in self._survey.weighting.by_wave():
            covariances = partial(covariances_in_blocks, weighting.sample.stages[: self._depth])
            largest = np.zeros(weighting.sample.size)
            for applied in weighting.applied:
                of_step = applied.step.adjustment_variances(applied.ratio_before, covariances)
                largest = np.maximum(largest, of_step)
            by_wave.append(largest)
        waves = self._survey.sample.waves
        by_row = waves.by_row(by_wave) if waves else by_wave[0]
        return np.where(self._not_sampled > 0, by_row, 0)

    def _of_weighting(self, estimand: Estimand, cells: Partition) -> Array:
        """Return the weighting's part. The errors of an amount are taken to grow with its size."""
        if not self._survey.weighting.applied:
            return np.zeros(cells.count)
        variances = cells.pick(self._weights) ** 2
        statistic = estimand.statistic
        if isinstance(statistic, Total) and not statistic.of_levels:
            variances *= cells.pick(_first_completed(estimand.completed[0])) ** 2
        lacking = cells.dot(variances, cells.pick(self._of_rows))
        return divide(lacking, cells.dot(variances, cells.pick(self._not_sampled)), 0)

    def _of_denominator(self, estimand: Estimand, cells: Partition) -> Array:
        """Return V(q) − V(s − q). A ratio's errors have variances that grow with its divisor."""
        request = estimand.request
        key = (request.by, request.where, request.per, request.over, cells.count)
        if key not in self._of_denominators:
            weights = cells.pick(self._weights)
            sizes = cells.pick(self._weights * _denominator(estimand))
            s = _shares(cells, sizes)
            q = _shares(cells, np.abs(sizes * weights))
            size = len(self._weights)
            lacking = self._variances(cells_by_rows(cells, [q], size))
            lacking -= self._variances(cells_by_rows(cells, [s - q], size))
            share = divide(lacking, cells.dot(q, cells.pick(self._not_sampled)), 0)
            self._of_denominators[key] = np.maximum(share, 0)
        return self._of_denominators[key]

    def _of_further_terms(self, estimand: Estimand, cells: Partition) -> Array:
        """Return p/n for p coefficients, or (p − 1)/n for p cells. n is Kish's effective size."""
        count = 1.0
        if estimand.statistic.coefficients:
            count = len(estimand.statistic.terms) + 1  # A slope rests most on its outermost rows.
        elif isinstance(estimand, Standardised):
            count = estimand.parts[0].domains.count / cells.count
        if count == 1:
            return np.zeros(cells.count)
        weights = cells.pick(self._weights)
        return (count - 1) * divide(cells.dot(weights, weights), cells.sums(weights) ** 2, 0)

    @cached_property
    def _to_final_weights(self) -> list[Derivative]:
        of_weights = Derivative(WEIGHT, {RATIO: self._survey.sample.weights})
        return [*self._survey.weighting.derivatives(), of_weights]

    def _share_fixed(self, sizes: Sparse) -> Array:
        """Return the share of some totals' variances that the weighting takes away.

        `sizes` (totals × rows) holds each row's final weight times its value.
        """
        by_weight = sizes.multiply(divide(1, self._weights, 0)).tocsr()
        backward = BackwardPass(_DENOMINATORS, sizes.shape[0])
        backward.go_through(
            [*self._to_final_weights, Derivative(_DENOMINATORS, {WEIGHT: by_weight})]
        )
        left = self._variance_of_sum.of(backward.slopes_by(FACTOR, len(self._weights)))
        return np.clip(1 - divide(left, self._variances(sizes), 1), 0, 1)

    def _variances(self, values: Sparse) -> Array:
        """Return the design's variance of the plain sum of each row of a matrix."""
        from scipy.sparse import csr_array

        count, size = values.shape
        nothing_shared = (csr_array((count, 0)), csr_array((0, size)))
        return self._variance_of_sum.of(Slopes.of_parts(values, *nothing_shared))


def _rows_of_domains(estimand: Estimand) -> Partition:
    """Return the rows of each domain in the full sample, without the pairs that are compared."""
    domains = estimand.domains
    if not domains.varies:
        return domains.cells
    members = domains.members()
    is_domain = members.cells < domains.count
    return Partition(members.rows[is_domain], members.cells[is_domain], domains.count)


def _denominator(estimand: Estimand) -> Array | float:
    """Return what each row adds to the denominator, before its weight."""
    statistic = estimand.statistic
    if isinstance(statistic, Ratio) and not isinstance(statistic, Mean):
        return _first_completed(estimand.completed[1])
    return 1.0


def _first_completed(values: Array) -> Array:
    """Return a variable in the first completed sample, with 0 where it has no value."""
    return np.nan_to_num(values.reshape(-1, values.shape[-1])[0])


def _shares(cells: Partition, values: Array) -> Array:
    return values * cells.spread(divide(1, cells.sums(values), 0))
