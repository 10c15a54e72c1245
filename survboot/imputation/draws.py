"""The base class of the methods of multiple imputation.

Each method fits a model within each imputation class. For one imputation, it draws the model's
parameters from their posterior distribution, and then the gaps' values given those parameters.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.solve import Factorised
from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.linear import LinearFit
from survboot.imputation.method import ImputationMethod
from survboot.imputation.regressors import Regressors

# The parts of a variable's random stream within one imputation and iteration. The draws depend on
# these numbers, so they must never change.
VALUES = 0
_COEFFICIENTS = 1
SPREAD = 2
TIES = 3


class ModelFit(NamedTuple):
    """A fitted model. Arrays begin with the axes (replicates, imputations or 1, classes)."""

    coefficients: Array  # β̂, with a last axis for the columns
    system: Factorised  # the information matrix, whose inverse gives the covariance of β̂
    squares: Array  # the residual sum of squares, where the model has one
    failed: Array  # a mask of the classes that could not be fitted
    possible: Array | None = None  # of a model of many levels, a mask of those that can be drawn


class ImputationDraw(NamedTuple):
    """What one draw of a variable's gaps needs, in a block of replicates and imputations."""

    keys: Array  # (replicates, imputations, 1): the random streams
    ids: Array  # each gap's place in a stream
    needed: Array  # (replicates, 1, gaps): false where a drawn value would go unused
    weights: Array  # (replicates, 1, respondents): d*
    at_respondents: Array  # the model matrix at the respondents
    at_gaps: Array  # and at the gaps

    def words(self, part: int, counters: Array) -> Array:
        """Return random words (replicates, imputations, counters) from one part of the stream."""
        return streams.derive(streams.derive(self.keys, part), counters)


class MultipleMethod(ImputationMethod):
    """A method that draws its model's parameters, and then a value for each gap."""

    random = True
    # It picks donors by their predictions, so a gap has no expected value.
    matches = False
    # The memory that one imputation takes beyond its model matrices and its values.
    working_bytes = 0.0

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        self.regressors = Regressors(classes, predictors)
        self.coefficients = self.regressors.coefficients
        # The residual degrees of freedom of each class.
        self.residual_df = classes.respondents.sizes - self.coefficients
        classes.refuse(
            self.residual_df < 1, "has no more respondents than its model has coefficients"
        )
        self.class_places = classes.stream_places()
        self._coefficient_places = self._places_of_coefficients()

    def _places_of_coefficients(self) -> Array:
        """Return each coefficient's place in the random streams (classes × columns)."""
        active = self.regressors.active
        if not self.classes.waves_apart:
            return np.arange(active.size).reshape(active.shape)
        # Another wave's levels add columns, so only those count that the class itself uses.
        return streams.derive(self.class_places[:, None], np.cumsum(active, axis=1))

    @abstractmethod
    def fit(self, weights: Array, matrix: Array) -> ModelFit:
        """Fit the model in each class, with the model `matrix` (…, columns, respondents).

        In each class, the `weights` (…, respondents) must add up to its number of respondents.
        """

    @abstractmethod
    def expected(self, fit: ModelFit, matrix: Array) -> Array:
        """Return the gaps' expected values (…, gaps), given their `matrix` (…, columns, gaps)."""

    def chances_of_levels(self, fit: ModelFit, matrix: Array) -> dict[float, Array]:
        """Return the gaps' chances (…, gaps) of each level, if `expected` does not tell them."""
        return {}

    @abstractmethod
    def draw(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the parameters, and then the gaps' values (replicates, imputations, gaps)."""

    def draw_within(self, bounds: GapBounds, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the values within the bounds where that is possible. The caller clips the rest."""
        return self.draw(fit, inputs)

    def residuals(self, responses: Array) -> Array:
        """Return the residuals of `responses` (responses × respondents) on the predictors."""
        return LinearFit(self.classes, self.regressors, responses).residuals()

    def coefficient_noise(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw normal errors whose covariance is the inverse of the fit's information matrix.

        The result is (replicates, imputations, classes, columns).
        """
        places = self._coefficient_places
        normals = streams.normal(inputs.words(_COEFFICIENTS, places.ravel()))
        by_class = normals.reshape(*normals.shape[:-1], *places.shape)
        return fit.system.correlate(by_class)
