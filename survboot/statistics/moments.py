"""The variance, the standard deviation, the covariance and the correlation.

The values are first centred on their unweighted mean in each cell. That changes none of these
statistics, and keeps their sums of squares from losing digits where the values are far from 0.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.design.predictors import Term, model_matrix
from survboot.statistics.statistic import EntrySlopes, Statistic, Subject

# A variable counts as constant if its sum of squares about the weighted mean is below this share of
# that about the unweighted one. What is left is then only rounding.
_LEAST_VARIATION = 1e-11


class PopulationVariance(Statistic):
    """The variance of a variable y in the population, as in R's `svyvar`.

        n / (n − 1) · Σ w (y − ȳ)² / Σ w

    Here w is the weight and ȳ the weighted mean. n is the domain's number of rows in the full
    sample, and stays so in each replicate.
    """

    ranked = True
    rests_on_scatter = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        assert subject.sizes is not None
        self._correction_by_domain = divide(subject.sizes, subject.sizes - 1.0)

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        unweighted_means = cells.sums(values[0]) / cells.sizes
        y = values[0] - cells.spread(unweighted_means)
        return self.from_sums(cells.sums(weights), cells.dot(weights, y), cells.dot(weights, y**2))

    def from_sums(self, total_weight: Array, amount: Array, squares: Array) -> Array:
        """Return the statistic (…, cells, 1) from Σ w, Σ w y and Σ w y², which are (…, cells)."""
        mean = divide(amount, total_weight)
        mean_square = divide(squares, total_weight)

        # The cells may run through the domains several times, once for each replicate.
        repeats = mean.shape[-1] // len(self._correction_by_domain)
        correction = np.tile(self._correction_by_domain, repeats)
        variance = (mean_square - mean**2) * correction
        return variance[..., None]

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """With d = y − ȳ and m = Σ w d² / Σ w, the variance has the derivatives

        n / (n − 1) · (d² − m) / Σ w    by an entry's weight
        n / (n − 1) · 2 w d / Σ w       by its value
        """
        d = _deviations(cells, weights, values[0])
        total_weight = cells.sums(weights)
        m = divide(cells.dot(weights, d**2), total_weight)
        scale = divide(self._correction_by_domain, total_weight)
        by_value = [2 * weights * d] if moves[0] else None
        return EntrySlopes(scale[:, None, None], [d**2 - cells.spread(m)], [by_value])


class StandardDeviation(PopulationVariance):
    """The square root of the population variance."""

    def from_sums(self, total_weight: Array, amount: Array, squares: Array) -> Array:
        variance = super().from_sums(total_weight, amount, squares)
        # Rounding, or negative weights, can take the variance below 0.
        return np.sqrt(np.maximum(variance, 0))

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """The derivatives of a standard deviation s are those of the variance, over 2 s.

        Where a cell's values are all equal, s is 0 under any weights, and has no derivative by the
        values. Where negative weights take the variance below 0, s stays 0.
        """
        of_variance = super().derivatives(cells, weights, values, moves)
        d = _deviations(cells, weights, values[0])
        variance = of_variance.of_terms[:, 0, 0] * cells.dot(weights, d**2)
        by_variance = divide(0.5, np.sqrt(np.maximum(variance, 0)), 0)
        is_constant = cells.sums(d != 0) == 0
        # Such a cell's slopes by the weights are 0 already, and the NaN by its values must pass.
        by_variance[is_constant] = 1
        by_values = of_variance.by_values
        if moves[0]:
            by_values = [[np.where(cells.spread(is_constant), np.nan, 2 * weights * d)]]
        of_terms = of_variance.of_terms * by_variance[:, None, None]
        return EntrySlopes(of_terms, of_variance.by_weight, by_values)


class Covariance(Statistic):
    """The covariance of two variables x and y in the population, as in R's `svyvar`.

        n / (n − 1) · Σ w (x − x̄)(y − ȳ) / Σ w

    Here w is the weight, and x̄ and ȳ are the weighted means. n is the domain's number of rows in
    the full sample, and stays so in each replicate.
    """

    rests_on_scatter = True
    working_arrays = 6

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        assert subject.sizes is not None
        self._correction_by_domain = divide(subject.sizes, subject.sizes - 1.0)

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        x = values[0] - cells.spread(cells.sums(values[0]) / cells.sizes)
        y = values[1] - cells.spread(cells.sums(values[1]) / cells.sizes)

        total_weight = cells.sums(weights)
        mean_of_x = divide(cells.dot(weights, x), total_weight)
        mean_of_y = divide(cells.dot(weights, y), total_weight)
        mean_product = divide(cells.dot(weights, x * y), total_weight)

        # The cells may run through the domains several times, once for each replicate.
        repeats = cells.count // len(self._correction_by_domain)
        correction = np.tile(self._correction_by_domain, repeats)
        covariance = (mean_product - mean_of_x * mean_of_y) * correction
        return covariance[..., None]

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """With d = x − x̄, e = y − ȳ and m = Σ w d e / Σ w, the covariance has the derivatives

        n / (n − 1) · (d e − m) / Σ w    by an entry's weight
        n / (n − 1) · w e / Σ w          by its x
        n / (n − 1) · w d / Σ w          by its y
        """
        d = _deviations(cells, weights, values[0])
        e = _deviations(cells, weights, values[1])
        total_weight = cells.sums(weights)
        m = divide(cells.dot(weights, d * e), total_weight)
        scale = divide(self._correction_by_domain, total_weight)
        by_x = [weights * e] if moves[0] else None
        by_y = [weights * d] if moves[1] else None
        return EntrySlopes(scale[:, None, None], [d * e - cells.spread(m)], [by_x, by_y])


class Correlation(Statistic):
    """The correlation of two variables x and y is Sxy / √(Sxx Syy).

    Sxy is Σ w (x − x̄)(y − ȳ), with the weights w and the weighted means x̄ and ȳ. The correlation
    is undefined where either variable is constant.
    """

    rests_on_scatter = True
    working_arrays = 10

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        # z holds 1, x and y, in that order.
        products = _products_of_one_x_and_y(cells, weights, values[0], values[1])

        # This is Σ w z zᵀ − (Σ w z)(Σ w z)ᵀ / Σ w. As z begins with 1, the first row and the first
        # column of the products hold Σ w z, and their corner holds Σ w.
        sums_as_row = products[..., :1, :]
        sums_as_column = products[..., :, :1]
        total_weight = products[..., :1, :1]
        about_means = products - divide(sums_as_row * sums_as_column, total_weight)
        s_xx = about_means[..., 1, 1]
        s_yy = about_means[..., 2, 2]
        s_xy = about_means[..., 1, 2]

        x_varies = s_xx > _LEAST_VARIATION * np.abs(products[..., 1, 1])
        y_varies = s_yy > _LEAST_VARIATION * np.abs(products[..., 2, 2])
        root_s_xx = np.sqrt(np.where(x_varies, s_xx, 0))
        root_s_yy = np.sqrt(np.where(y_varies, s_yy, 0))
        return divide(s_xy, root_s_xx * root_s_yy)[..., None]

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """With u = (x − x̄)/√Sxx and v = (y − ȳ)/√Syy, the correlation r has the derivatives

        u v − r (u² + v²)/2    by an entry's weight
        w (v − r u)/√Sxx       by its x
        w (u − r v)/√Syy       by its y
        """
        correlation = self.compute(cells, weights, values)[:, 0]
        is_defined = np.isfinite(correlation)
        r = cells.spread(np.where(is_defined, correlation, 0))

        def standardised(variable: Array) -> tuple[Array, Array]:
            deviations = _deviations(cells, weights, variable)
            squares = np.where(is_defined, cells.dot(weights, deviations**2), 1)
            root = cells.spread(np.sqrt(squares))
            return deviations / root, root

        u, root_s_xx = standardised(values[0])
        v, root_s_yy = standardised(values[1])
        by_weight = u * v - r * (u**2 + v**2) / 2
        by_x = [weights * (v - r * u) / root_s_xx] if moves[0] else None
        by_y = [weights * (u - r * v) / root_s_yy] if moves[1] else None
        of_terms = np.where(is_defined, 1, np.nan)[:, None, None]
        return EntrySlopes(of_terms, [by_weight], [by_x, by_y])


def _deviations(cells: Partition, weights: Array, values: Array) -> Array:
    """Return each value less its cell's weighted mean. In a constant cell that is exactly 0."""
    from_first = values - values.take(cells.starts.take(cells.cells))
    means = divide(cells.dot(weights, from_first), cells.sums(weights), 0)
    return from_first - cells.spread(means)


def _products_of_one_x_and_y(cells: Partition, weights: Array, x: Array, y: Array) -> Array:
    """Return Σ w z zᵀ (…, cells, 3, 3), where z holds 1 and the centred x and y."""
    terms = [Term.of("x", None, "x"), Term.of("y", None, "y")]
    matrix = model_matrix(terms, {"x": x, "y": y}, len(cells))
    centre_in_place(cells, matrix)
    return cells.cross_products(weights, matrix)


def centre_in_place(cells: Partition, matrix: Array) -> Array:
    """Subtract from each column of a model matrix its unweighted mean in each cell.

    `matrix` is (…, columns, entries), and its first column, the intercept, stays as it is. It is
    changed in place because it is large. The result is what was subtracted: (…, cells, columns).
    """
    centres = cells.sums(matrix) / cells.sizes
    centres[..., 0, :] = 0
    matrix -= cells.spread(centres)
    return centres.swapaxes(-1, -2)
