"""The base classes of the imputation methods: what each declares, and what a single one gives."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_bounds import EligibleRespondents, GapBounds

# The fits that could not be made as asked. The key is a warning's code and a variable's name, and
# the value a mask (replicates × imputation classes).
Fallbacks = dict[tuple[str, str], Array]
# The imputed and derived variables (…, rows) whose values differ from the full sample's, by name.
Values = Mapping[str, Array]


class ImputationMethod:
    """A way to fill gaps, fitted on the full sample within some imputation classes.

    The rest of the program asks for the traits below, and never for a method's name.
    """

    # What the methods paragraph calls it, if not by its name.
    phrase = ""
    # It draws at random, so its values scatter as the observed ones do.
    random = False
    # It gives only values that were observed, and none between them.
    copies = False
    # It can impute a variable whose values are text.
    takes_text = False
    # A gap's expected value is a linear fit, as the formula of the second component assumes.
    linear = False
    # That fit is a ratio: it has no intercept, and its variance grows with the predictor.
    proportional = False
    # It uses the respondents' fit weights d.
    weighted = True
    # It needs to know each row's first-stage unit.
    needs_psus = False
    # It cannot serve an imputation class that has no respondents.
    needs_respondents = True
    # It takes no categorical predictors.
    numeric_predictors = False
    # It measures distances, and so needs the spread of each predictor.
    measures_distance = False

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        self.classes = classes
        self.predictors = predictors
        # How many coefficients the method estimates in each imputation class.
        self.coefficients = np.ones(classes.count, int)
        if self.needs_respondents:
            classes.refuse(classes.respondents.sizes == 0, "has gaps but no respondents")
        if self.random and self.weighted:
            classes.refuse_negative(classes.fit_weights, "the full sample")

    @cached
    def answers(self) -> Array:
        """Return the observed value of each entry of `classes.respondents`."""
        return self.classes.respondents.pick(self.classes.observed.values)

    @cached
    def eligible(self) -> EligibleRespondents:
        """Return what finds the respondents that give each gap a value within its bounds."""
        return EligibleRespondents(self.classes)

    def answers_in(self, values: Values) -> Array:
        """Return the respondents' values (…, respondents), from `values` if it has the variable."""
        name = self.classes.name
        if name in values:
            return self.classes.respondents.pick(values[name])
        return self.answers

    def residuals(self, responses: Array) -> Array:
        """Return what the method's model leaves unexplained of some responses.

        A response is the variable itself, or the indicator of one of its levels. Both arrays are
        responses × respondents. A method without a model explains nothing.
        """
        return responses


class ModelErrors(NamedTuple):
    """The name of a quantity for linearisation: each row's error under one rule's model.

    It runs over the rows of the sample that `method` was fitted on, which for chained waves is one
    wave. A result's derivative c by it says how an error enters the imputed result, less the result
    that complete answers would give:

        c = −∂θ/∂ỹ             for a gap that the rule filled with ỹ
        c = (∂θ/∂β)ᵀ ∂β/∂y     for a respondent of its fit β
    """

    method: ImputationMethod


class MovingInputs(NamedTuple):
    """The names of what moves a method's expected values, for linearisation. All run over rows."""

    fit_weights: Hashable
    answers: Hashable | None  # None unless the variable is derived from others that move.
    errors: ModelErrors | None  # None unless the second component is wanted.
    variables: frozenset[str]


class SingleMethod(ImputationMethod, ABC):
    """A method that gives each gap one value.

    Its functions take a block of replicates, or None for the full sample, and the `values` of the
    variables that were imputed or derived earlier. They return an array (replicates × gaps), and a
    mask (replicates × imputation classes) of the classes that could not be fitted.
    """

    # A replicate may add μ* − μ to its values (the Rao–Shao adjustment), and need not draw again.
    adjustable = True

    @abstractmethod
    def expected(self, block: Block | None, values: Values) -> tuple[Array, Array]:
        """Return each gap's expected value under the block's fit, and the classes that failed."""

    def derivatives(self, inputs: MovingInputs, of: Hashable) -> list[Derivative]:
        """Return the derivatives of `expected`, or raise `NoDerivative` if it jumps.

        The last is that of the quantity `of`. It runs over all rows, and is 0 but at the gaps.
        """
        raise NoDerivative(f"{self.classes.key}: `{self.classes.rule.method}` has no derivative")

    def impute(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return each gap's imputed value, and the classes that failed.

        For a random method, `uniforms` (replicates × gaps) holds the numbers that decide its draws.
        A deterministic method imputes the expected value.
        """
        return self.expected(block, values)

    def impute_within(
        self, bounds: GapBounds, block: Block | None, values: Values, uniforms: Array
    ) -> tuple[Array, Array]:
        """Impute, and draw within the bounds where that is possible. The caller clips the rest.

        A deterministic method has nothing to draw.
        """
        return self.impute(block, values, uniforms)


class DonorMethod(SingleMethod):
    """A method that gives a gap the value of one respondent, who can also give other variables."""

    random = True
    copies = True
    takes_text = True
    # Its `donors` are those of `ImputationClasses.draw_respondents`, whatever the other variables.
    draws_by_weight_alone = False

    @abstractmethod
    def donors(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return each gap's donor as an entry of `classes.respondents`, and the failed classes."""

    def donors_within(
        self, bounds: GapBounds, block: Block | None, values: Values, uniforms: Array
    ) -> tuple[Array, Array]:
        """Return donors that give values within the bounds, and the failed classes.

        By default they are drawn in proportion to d*, as in a hot deck.
        """
        weights = self.classes.replicate_weights(block)
        on_keys = self.bounds_on_keys(bounds, values)
        return self.eligible.draw(self.keys(values), on_keys, weights, uniforms)

    def keys(self, values: Values) -> Array:
        """Return the number (…, respondents) that decides for which gaps each is eligible."""
        return self.answers_in(values)

    def bounds_on_keys(self, bounds: GapBounds, values: Values) -> GapBounds:
        """Return the bounds within which a donor's key gives each gap a value within `bounds`."""
        return bounds

    def scaled(self, donated: Array, donors: Array, of_donors: Values, of_gaps: Values) -> Array:
        """Return what the gaps take, given their donors' own values (replicates × gaps).

        By default they take them as they are. `of_donors` and `of_gaps` hold the completed samples
        from which the donors and the gaps have their other variables.
        """
        return donated

    def expected(self, block: Block | None, values: Values) -> tuple[Array, Array]:
        """Refuse to give expected values. A donor method that is `adjustable` overrides this."""
        raise NotImplementedError("only a method that shifts needs it")

    def lookalikes(self, values: Values, uniforms: Array) -> Array:
        """Draw for each gap a respondent whose value it might as well have had.

        The simulation of the second component makes new answers from these. By default, all
        respondents of the gap's class are equally likely. The result holds entries of
        `classes.respondents`, in the shape of `uniforms` (rounds × gaps).
        """
        respondents = self.classes.respondents
        class_of_gap = self.classes.gaps.cells
        place_in_class = (uniforms * respondents.sizes[class_of_gap]).astype(np.intp)
        return respondents.starts[class_of_gap] + place_in_class

    def lookalikes_within(self, bounds: GapBounds, values: Values, uniforms: Array) -> Array:
        """Draw lookalikes whose real answers give values within the bounds."""
        equal_weights = np.ones((1, len(self.classes.respondents)))
        on_keys = self.bounds_on_keys(bounds, values)
        return self.eligible.draw(self.keys({}), on_keys, equal_weights, uniforms)[0]
