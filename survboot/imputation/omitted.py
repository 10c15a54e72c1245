"""Test whether a column that an imputation model leaves out explains the model's residuals.

Centre the column, or each of its K indicators, within the imputation classes to get z. With the
respondents' weights w and residuals e, the *score* is S = Σ w z e. Its variance V is the larger of
the model's, Σ σ̂² w² z², and the design's, since either alone gives many false alarms somewhere.

The column matters if |S|/√V > Φ⁻¹(1 − 0.00135/K). The imputed values are then off by about
z S/Σ w z². With several responses, K counts the tests of them all.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import renumber_pairs
from survboot.arrays.solve import divide
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import ImputationMethod
from survboot.imputation.within_brackets import residuals_within_bounds

_TAIL = 0.00135  # the normal distribution's, beyond three standard deviations
# The design's variance is slow to find. So only this many levels of a column get it: those whose
# scores are largest against the model's variance.
_MOST_LEVELS = 30

# Below these shares of its natural size, a quantity is taken for rounding error.
_NEGLIGIBLE_VARIANCE = 1e-20
_NEGLIGIBLE_DEVIATION = 1e-12
_NEGLIGIBLE_WEIGHT = 1e-9


class _LevelScores(NamedTuple):
    """The sums that test each level's indicator. A last level holds the rows that have none."""

    score: Array  # S (responses × levels)
    model_variance: Array  # Σ σ̂² w² z² (responses × levels)
    sum_of_squares: Array  # Σ w z² of each level

    # These run over the pairs of imputation class and level that have respondents.
    class_of_pair: Array
    level_of_pair: Array
    share_of_pair: Array  # the level's weighted share of the class

    def shares_of(self, level: int, classes: int) -> Array:
        """Return one level's share of each class, on which its indicator is centred."""
        has_level = self.level_of_pair == level
        return np.bincount(self.class_of_pair[has_level], self.share_of_pair[has_level], classes)


class OmittedColumnTest:
    """One method's residuals, to be tested against any column.

    A column that matters gives the likely *errors* of the imputed values (responses × gaps): how
    far each gap's true value lies above its imputed one. A column that does not gives None.
    """

    def __init__(
        self,
        method: ImputationMethod,
        responses: Array,
        design_variance: Callable[[Array, Array], float],
        bounds: GapBounds | None = None,
    ) -> None:
        """Find the residuals of `responses` (responses × respondents).

        `design_variance` takes some rows and a term for each, and gives the variance of their sum.
        `bounds` holds every row's, if the one response is a variable that is drawn within them.
        """
        respondents = method.classes.respondents
        self._respondents = respondents
        self._gaps = method.classes.gaps
        self._design_variance = design_variance
        self._weights = respondents.pick(method.classes.weights)

        residuals = method.residuals(responses)
        if bounds is not None:
            within = residuals_within_bounds(method.classes, responses[0], residuals[0], bounds)
            residuals = within[None]
        means = self._class_means(self._weights, residuals)
        self._residuals = residuals - respondents.spread(means)
        # σ̂² (responses × classes)
        self._variances = self._class_means(np.abs(self._weights), self._residuals**2)

        # A fit that is exact leaves only rounding error, which may follow any column.
        largest_square = np.max(responses**2, initial=0)
        is_exact = self._variances.max(1) <= _NEGLIGIBLE_VARIANCE * largest_square
        self._residuals[is_exact] = 0

    def _class_means(self, weights: Array, values: Array) -> Array:
        respondents = self._respondents
        return divide(respondents.dot(weights, values), respondents.sums(weights), 0)

    def _critical_value(self, columns: int) -> float:
        """Return what S²/V must exceed, where that many columns are tested with each response."""
        tests = columns * len(self._residuals)
        return NormalDist().inv_cdf(1 - _TAIL / tests) ** 2

    def _significant_by_design(self, z: Array, response: int, critical_value: float) -> bool:
        """Say whether the score of the centred column z is large against the design's variance."""
        terms = self._weights * z * self._residuals[response]
        variance = self._design_variance(self._respondents.rows, terms)
        return bool(terms.sum() ** 2 > critical_value * variance)

    def errors_by_value(self, column: Array, tests: int = 1) -> Array | None:
        """Return the errors that a numeric column reveals. It is by row, and NaN where missing.

        `tests` counts the columns of the same relation, this one included.
        """
        respondents = self._respondents
        is_known = ~np.isnan(respondents.pick(column))
        x = np.nan_to_num(respondents.pick(column))
        w = self._weights * is_known
        means = self._class_means(w, x)
        z = (x - respondents.spread(means)) * is_known
        z[np.abs(z) < _NEGLIGIBLE_DEVIATION * np.abs(x)] = 0

        scores = self._residuals @ (w * z)
        model_variances = self._variances @ respondents.dot(w * z, w * z)
        critical_value = self._critical_value(tests)
        matters = scores**2 > critical_value * model_variances
        for response in np.flatnonzero(matters).tolist():
            matters[response] = self._significant_by_design(z, response, critical_value)
        if not matters.any():
            return None

        slopes = scores * matters / (w @ z**2)
        z_at_gaps = np.nan_to_num(self._gaps.pick(column) - self._gaps.spread(means))
        return slopes[:, None] * z_at_gaps

    def errors_by_level(self, codes: Array, count: int) -> Array | None:
        """Return the errors that the indicators of `count` levels reveal.

        `codes` gives each row's level, or −1 if it has none.
        """
        if count == 0:
            return None
        respondents = self._respondents
        gaps = self._gaps
        level_of_row = np.where(codes < 0, count, codes)
        scores = self._score_levels(respondents.pick(level_of_row), count + 1)

        # A level that holds all or none of each class has z = 0, and cannot be tested.
        varies = scores.sum_of_squares > _NEGLIGIBLE_WEIGHT * np.abs(self._weights).sum()
        statistics = divide(scores.score**2, scores.model_variance, 0) * varies
        statistics = statistics[:, :count]
        largest_first = np.argsort(-statistics, axis=None)
        critical_value = self._critical_value(count)

        errors = np.zeros((len(self._residuals), len(gaps)))
        for place in largest_first[:_MOST_LEVELS]:
            response, level = divmod(place, count)
            if statistics[response, level] <= critical_value:
                break
            shares = scores.shares_of(level, respondents.count)
            z = (respondents.pick(level_of_row) == level) - respondents.spread(shares)
            if not self._significant_by_design(z, response, critical_value):
                continue
            has_level = gaps.pick(level_of_row) == level
            z_at_gaps = has_level - gaps.spread(shares)
            # With one indicator, its complement is off too. With more, each has its own test.
            if count > 1:
                z_at_gaps *= has_level
            slope = scores.score[response, level] / scores.sum_of_squares[level]
            errors[response] += slope * z_at_gaps
        return errors if errors.any() else None

    def _score_levels(self, level: Array, levels: int) -> _LevelScores:
        """Find the sums of all levels at once, from each respondent's `level`.

        No indicator is formed. Within a class, a level's z is 1 − share for its own respondents and
        −share for the others, so the sums of w and w² in each pair of class and level are enough.
        """
        respondents = self._respondents
        w = self._weights
        pair, keys = renumber_pairs(respondents.cells, respondents.count, level, levels)
        class_of_pair, level_of_pair = np.divmod(keys, levels)

        def by_level(by_pair: Array) -> Array:
            return np.bincount(level_of_pair, by_pair, levels)

        weight_inside = np.bincount(pair, w, len(keys))
        share = divide(weight_inside, respondents.sums(w)[class_of_pair], 0)
        squares_inside = np.bincount(pair, w**2, len(keys))
        squares_outside = respondents.sums(w**2)[class_of_pair] - squares_inside
        w2_z2 = squares_inside * (1 - share) ** 2 + squares_outside * share**2

        # Σ w e is 0 in each class, so Σ w z e is the sum of w e over the level's respondents.
        score = [np.bincount(level, w * e, levels) for e in self._residuals]
        model_variance = [by_level(variance[class_of_pair] * w2_z2) for variance in self._variances]
        return _LevelScores(
            score=np.array(score),
            model_variance=np.array(model_variance),
            sum_of_squares=by_level(weight_inside * (1 - share)),
            class_of_pair=class_of_pair,
            level_of_pair=level_of_pair,
            share_of_pair=share,
        )
