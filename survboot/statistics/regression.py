"""The coefficients of a weighted linear or logistic regression, fitted in each cell.

Each is fitted on centred columns, which keeps digits where the values are far from 0. The
coefficients are then turned back into those of the original columns.

A coefficient that the data do not identify is undefined, and the others keep their values.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.logistic import expit, fit_logistic
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised
from survboot.design.predictors import Term, model_matrix
from survboot.statistics.identification import absent_columns, unidentified
from survboot.statistics.level_groups import LevelGroups
from survboot.statistics.moments import centre_in_place
from survboot.statistics.statistic import EntrySlopes, Statistic, Subject

# The outcome, as a column of a model matrix. Its name is one that no predictor can have.
_OUTCOME = Term.of("", None, "")

# A column is constant if its standard deviation is at most this share of its mean.
_LEAST_SPREAD = 1e-13


class _ModelFit(NamedTuple):
    """A model with p coefficients, fitted in each cell."""

    solution: Array  # (…, cells, p): one β that fits best, with a number for every coefficient
    undefined: Array  # (…, cells, p): the coefficients whose number means nothing
    weights: Array  # (…, entries): 0 for the entries that the fit leaves out
    agreeing: Array | bool = False  # (…, cells, groups): the groups that those entries are in
    separated: Array | bool = False  # (…, cells, 1): where the likelihood still has no maximum


class Diagnosis(NamedTuple):
    """Which of a model's coefficients are undefined in each cell, and the possible causes."""

    undefined: Array  # (cells, p)
    lacking: Array  # (cells, groups): the groups of `LevelGroups` that have no rows
    agreeing: Array  # (cells, groups): those whose outcomes all agree, under `logistic`
    separated: Array  # (cells, 1): where the predictors separate the other rows' outcomes


class RegressionModel(Statistic):
    """A model whose terms are the intercept and the columns of the predictors."""

    link = "on"
    coefficients = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.predictor_terms = list(subject.terms)
        self.terms = ["(Intercept)", *(term.label for term in subject.terms)]
        self.working_arrays = 4 + 4 * len(self.terms)

    def _predictors_by_name(self, values: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(self.request.predictors, values[1:]))

    @cached_property
    def levels(self) -> LevelGroups:
        """The levels and cells to which the model gives a mean of their own."""
        return LevelGroups(self.predictor_terms)

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        fit = self._fit(cells, weights, values)
        return np.where(fit.undefined, np.nan, fit.solution)

    def diagnose(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        """Return the fields of a `Diagnosis` side by side, as 0 and 1 (…, cells, marks)."""
        fit = self._fit(cells, weights, values)
        lacking = self.levels.lacking(cells, weights, self._predictors_by_name(values))
        zeros = np.zeros((*fit.undefined.shape[:-1], 1))
        agreeing = fit.agreeing + np.zeros(lacking.shape)
        fields = (fit.undefined, lacking, agreeing, fit.separated)
        return np.concatenate([zeros + field for field in fields], axis=-1)

    def read_diagnosis(self, marks: Array) -> Diagnosis:
        """Split marks (cells, marks) in the order of `diagnose` into their fields."""
        groups = len(self.levels.groups)
        return Diagnosis(*np.split(marks, np.cumsum([len(self.terms), groups, groups]), axis=-1))

    @abstractmethod
    def _fit(self, cells: Partition, weights: Array, values: Sequence[Array]) -> _ModelFit:
        """Fit the model in each cell. The arguments are those of `compute`."""

    @abstractmethod
    def _mean_and_slope(self, linear: Array) -> tuple[Array, Array | float]:
        """Return the outcome's fitted mean μ and its derivative μ′, given each entry's xᵀβ."""

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """Differentiate the score U = Σ w (y − μ) x, which is 0 at the solution β (Binder 1983).

        A change in U moves β by J⁻¹ times as much, where J = Σ w μ′ x xᵀ. With the residual
        e = y − μ, and ∂x for the derivative of x by one predictor, U has the derivatives

            e x                     by an entry's weight
            w x                     by its outcome
            w (e ∂x − μ′ βᵀ∂x x)    by that predictor, which is numeric

        Where columns overlap, any solution β and any generalised inverse of J give the same
        derivatives for the coefficients that are identified.
        """
        slopes_by_predictor = [
            self._slopes_of_columns(name, values) if does else {}
            for name, does in zip(self.request.predictors, moves[1:])
        ]
        fit = self._fit(cells, weights, values)
        is_defined = ~fit.undefined & np.isfinite(fit.solution)
        beta = np.where(is_defined.any(axis=-1, keepdims=True), fit.solution, 0)
        is_left_out = fit.weights != weights
        weights = fit.weights

        x, centres = self._sparsely_centred_matrix(cells, values)
        beta[:, 0] += np.vecdot(beta, centres)
        mean, slope = self._mean_and_slope(cells.predict(beta, x))
        residuals = np.where(is_left_out, 0, values[0] - mean)
        inverse = _inverse_for_original_columns(cells.cross_products(weights * slope, x), centres)

        by_values: list[list[Array] | None] = [list(weights * x) if moves[0] else None]
        for name, of_columns in zip(self.request.predictors, slopes_by_predictor):
            if not of_columns:
                by_values.append(None)
                continue
            would_enter = ~is_defined
            if would_enter[:, list(of_columns)].any():
                would_enter &= self._gains_columns(name, cells, weights, values)[:, None]
            of_linear = np.zeros(len(cells))
            for column, of_column in of_columns.items():
                # A column that is 0 throughout a cell would enter the model as soon as it moved.
                coefficient = np.where(would_enter[:, column], np.nan, beta[:, column])
                moves_it = (of_column != 0) & ~is_left_out
                of_linear += np.where(moves_it, cells.spread(coefficient) * of_column, 0)
            by_predictor = -slope * of_linear * x
            for column, of_column in of_columns.items():
                by_predictor[column] += residuals * of_column
            by_predictor *= weights
            by_values.append(list(by_predictor))
        x *= residuals  # In place, because it is large.
        return EntrySlopes(np.where(is_defined[:, :, None], inverse, np.nan), list(x), by_values)

    def _gains_columns(
        self, name: str, cells: Partition, weights: Array, values: Sequence[Array]
    ) -> Array:
        """Mark the cells in which fewer columns would overlap if a numeric predictor moved.

        An overlap that comes from a lacking level stays, whatever values the predictor has.
        """
        as_they_are = self._predictors_by_name(values)
        arbitrary = np.sin(np.arange(1.0, len(cells) + 1) ** 2)
        dropped = []
        for predictors in (as_they_are, as_they_are | {name: arbitrary}):
            matrix = model_matrix(self.predictor_terms, predictors, len(cells))
            centre_in_place(cells, matrix)
            dropped.append(Factorised(cells.cross_products(weights, matrix)).dropped.sum(axis=-1))
        return dropped[1] < dropped[0]

    def _sparsely_centred_matrix(
        self, cells: Partition, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return the model matrix (p, entries), and the centres (cells, p) taken from its columns.

        Indicators are not centred, so that they and their derivatives stay mostly 0.
        """
        matrix = model_matrix(self.predictor_terms, self._predictors_by_name(values), len(cells))
        centres = np.zeros((cells.count, len(matrix)))
        for column, term in enumerate(self.predictor_terms, 1):
            if not term.has_level:
                centres[:, column] = cells.sums(matrix[column]) / cells.sizes
                matrix[column] -= cells.spread(centres[:, column])
        return matrix, centres

    def _slopes_of_columns(self, name: str, values: Sequence[Array]) -> dict[int, Array | float]:
        """Return the derivatives by a predictor of the model's columns that hold it, by column."""
        slopes = {}
        for column, term in enumerate(self.predictor_terms, 1):
            if name not in term.variables:
                continue
            if term.level_of(name) is not None:
                raise NoDerivative(
                    f"the predictor `{name}` is categorical, and a row's level of it "
                    "differs between replicates"
                )
            slopes[column] = term.slope(name, self._predictors_by_name(values))
        return slopes


class LinearRegression(RegressionModel):
    """Weighted least squares gives β = (Σ w x xᵀ)⁻¹ Σ w x y.

    Here w is the weight, y the outcome, and x holds 1 and the predictors.
    """

    def _fit(self, cells: Partition, weights: Array, values: Sequence[Array]) -> _ModelFit:
        # With y as the last column, one cross-product gives both Σ w x xᵀ and Σ w x y.
        variables = {_OUTCOME.variables[0]: values[0], **self._predictors_by_name(values)}
        matrix = model_matrix([*self.predictor_terms, _OUTCOME], variables, len(cells))
        absent = absent_columns(cells, weights, matrix[..., :-1, :])
        centres = centre_in_place(cells, matrix)
        products = cells.cross_products(weights, matrix)

        sum_xx = products[..., :-1, :-1]
        sum_xy = products[..., :-1, -1]
        system = Factorised(sum_xx)
        coefficients = system.solve(sum_xy)

        # Centring has changed only the intercept.
        centre_of_x = centres[..., :-1]
        centre_of_y = centres[..., -1]
        coefficients[..., 0] += centre_of_y - np.vecdot(coefficients, centre_of_x)

        x = matrix[..., :-1, :]
        undefined = unidentified(cells, weights, x, centre_of_x, system.dropped, system, absent)
        return _ModelFit(coefficients, undefined, weights)

    def _mean_and_slope(self, linear: Array) -> tuple[Array, Array | float]:
        return linear, 1.0


class LogisticRegression(RegressionModel):
    """Weighted maximum likelihood gives the β that solves Σ w (y − expit(xᵀβ)) x = 0.

    Here w is the weight, y the 0/1 outcome, and x holds 1 and the predictors. The rows of a level
    whose outcomes all agree are left out. Where the predictors separate the other rows' outcomes,
    the maximum is at infinity, and every coefficient is undefined.
    """

    def _fit(self, cells: Partition, weights: Array, values: Sequence[Array]) -> _ModelFit:
        outcome = values[0]
        predictors = self._predictors_by_name(values)
        weights, agreeing = self.levels.without_agreeing(cells, weights, outcome, predictors)
        matrix = model_matrix(self.predictor_terms, predictors, len(cells))
        absent = absent_columns(cells, weights, matrix)
        centres = centre_in_place(cells, matrix)
        scales = _scale_in_place(cells, matrix, centres)

        # The fit takes its leading axes from the weights and the matrix. An imputed outcome may
        # have more, so the weights are given those too.
        weights = weights + np.zeros(outcome.shape)
        fit = fit_logistic(cells, weights, matrix, outcome)

        coefficients = fit.coefficients / scales
        coefficients[..., 0] -= np.vecdot(coefficients, centres)

        separated = fit.separated[..., None]
        # A constant column has become 0, and any divisor serves for its centre.
        scaled_centres = centres / np.where(np.isinf(scales), 1, scales)
        system = Factorised(fit.information)
        undefined = unidentified(
            cells, weights, matrix, scaled_centres, fit.dropped, system, absent
        )
        return _ModelFit(coefficients, undefined | separated, weights, agreeing, separated)

    def _mean_and_slope(self, linear: Array) -> tuple[Array, Array | float]:
        probability = expit(linear)
        return probability, probability * (1 - probability)


def _inverse_for_original_columns(information: Array, centres: Array) -> Array:
    """Return the matrix (cells, p, p) that turns a change in the score into one in β.

    The score and `information` are those of the centred columns, and β is that of the original
    ones. The two sets of coefficients differ only in the intercept.
    """
    identity = np.eye(information.shape[-1])
    inverse = Factorised(information).solve(identity[:, None, :]).swapaxes(0, 1)
    inverse[:, 0, :] -= (centres[:, None, :] @ inverse)[:, 0, :]
    return inverse


def _scale_in_place(cells: Partition, matrix: Array, centres: Array) -> Array:
    """Divide each centred column by its root mean square in each cell, and return those divisors.

    `matrix` is (…, columns, entries). `centres` and the result are (…, cells, columns).
    """
    scales = np.sqrt(cells.sums(matrix**2) / cells.sizes)
    # Centring leaves only rounding errors of a constant column. They become 0, and the fit then
    # drops the column.
    is_constant = scales <= _LEAST_SPREAD * np.abs(centres.swapaxes(-1, -2))
    scales[is_constant] = np.inf
    matrix /= cells.spread(scales)
    return scales.swapaxes(-1, -2)
