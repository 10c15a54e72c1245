"""Find the results' linearised values z, by one backward pass through the pipeline.

The pass goes from the results through their statistics, the chain and the weighting, to the
replicate factors. Estimands that rest on the same steps of the chain share a pass, as one *batch*.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import (
    FACTOR,
    RATIO,
    WEIGHT,
    Derivative,
    NoDerivative,
    Quantity,
    picking,
)
from survboot.arrays.slopes import Slopes
from survboot.chain.moved_by_weights import steps_as_observed
from survboot.chain.step import ChainStep, LinearisationPoint
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.variance.estimator import VarianceEstimator

_NUMBERS_IN_A_BATCH = 1_000_000  # A batch is closed once its statistics' derivatives hold so many.
_RESULTS = Quantity("the results of a batch")


class Linearisation:
    """The derivatives of one fitted survey's steps, each found when it is first needed.

    `obstacles` says, for each estimand that `batches` has passed over, why it has no derivative.
    No batch finds derivatives by the quantities in `unwanted`.
    """

    def __init__(
        self, survey: FittedSurvey, with_errors: bool = False, unwanted: Sequence[Hashable] = ()
    ) -> None:
        self.survey = survey
        self.unwanted = unwanted
        self._with_errors = with_errors
        self.obstacles: dict[Estimand, str] = {}
        self._whole_sample = survey.full_sample.as_block()
        self._of_steps: dict[Hashable, list[Derivative]] = {}

    @cached_property
    def of_weighting(self) -> list[Derivative]:
        """Return the derivatives that lead from the factors to the final ratios."""
        return self.survey.weighting.derivatives()

    def point(self, steps: Sequence[ChainStep]) -> LinearisationPoint:
        """Return the full sample, with the variables that move if some steps are run again."""
        moving = frozenset(name for step in steps for name in step.outputs)
        return LinearisationPoint(self._whole_sample, moving, self._with_errors)

    def of_chain(self, steps: Sequence[ChainStep]) -> list[Derivative]:
        """Return the derivatives that lead from the final ratios through some steps."""
        derivatives = [Derivative(WEIGHT, {RATIO: self.survey.sample.weights})]
        moving: set[str] = set()
        for step in steps:
            moving_inputs = frozenset(moving.intersection(step.varying_inputs))
            if (step, moving_inputs) not in self._of_steps:
                point = LinearisationPoint(self._whole_sample, moving_inputs, self._with_errors)
                self._of_steps[step, moving_inputs] = step.derivatives(point)
            derivatives += self._of_steps[step, moving_inputs]
            moving.update(step.outputs)
        return derivatives

    def batches(
        self, estimator: VarianceEstimator, estimands: Iterable[Estimand] | None = None
    ) -> Iterator["EstimandBatch"]:
        """Yield those of an estimator's estimands that have a derivative, or of some of them."""
        alike: dict[frozenset[str], list[Estimand]] = {}
        for estimand in estimator.estimands if estimands is None else estimands:
            alike.setdefault(frozenset(estimand.varying), []).append(estimand)
        for same_variables in alike.values():
            try:
                steps = estimator.steps_to_linearise(same_variables[0])
                self.of_weighting  # noqa: B018
                self.of_chain(steps)
            except NoDerivative as obstacle:
                self.obstacles |= dict.fromkeys(same_variables, str(obstacle))
                continue
            yield from self._batches_of(same_variables, estimator, steps)

    def _batches_of(
        self, estimands: list[Estimand], estimator: VarianceEstimator, steps: Sequence[ChainStep]
    ) -> Iterator["EstimandBatch"]:
        batch = EstimandBatch(self, estimator, steps)
        for estimand in estimands:
            try:
                batch.add(estimand)
            except NoDerivative as obstacle:
                self.obstacles[estimand] = str(obstacle)
            if batch.is_full:
                yield batch
                batch = EstimandBatch(self, estimator, steps)
        if batch.estimands:
            yield batch


class EstimandBatch:
    """Some estimands that rest on the same `steps`. Their result rows stand one after the other."""

    def __init__(
        self, linearisation: Linearisation, estimator: VarianceEstimator, steps: Sequence[ChainStep]
    ) -> None:
        self.estimands: list[Estimand] = []
        self.estimator = estimator
        self.steps = steps
        self._linearisation = linearisation
        self._rows = linearisation.survey.sample.size
        # Of the estimands and of all that they are made from, each after its parts.
        self._derivatives: dict[Estimand, list[Derivative]] = {}
        self._numbers = 0

    @property
    def size(self) -> int:
        """Return the number of result rows."""
        return sum(estimand.size for estimand in self.estimands)

    @property
    def is_full(self) -> bool:
        """Say whether further estimands are better left to another batch."""
        return self._numbers >= _NUMBERS_IN_A_BATCH

    def add(self, estimand: Estimand) -> None:
        """Take one more estimand, or raise `NoDerivative` and stay as it is."""
        point = self._linearisation.point(self.steps)
        new = {}
        for each in _with_parts(estimand):
            if each not in self._derivatives:
                new[each] = self.estimator.derivatives_of(each, point)
        for derivatives in new.values():
            self._numbers += sum(part.size for each in derivatives for part in each.by.values())
        self._derivatives |= new
        self.estimands.append(estimand)

    @cached_property
    def _at_variables(self) -> BackwardPass:
        """Return the pass as it stands behind the statistics."""
        derivatives = [each for of_one in self._derivatives.values() for each in of_one]
        by_estimand: dict[Hashable, object] = {}
        start = 0
        for estimand in self.estimands:
            places = np.full(self.size, -1)
            places[start : start + estimand.size] = np.arange(estimand.size)
            by_estimand[estimand] = picking(places, estimand.size)
            start += estimand.size
        backward = BackwardPass(_RESULTS, self.size, self._linearisation.unwanted)
        backward.go_through([*derivatives, Derivative(_RESULTS, by_estimand)])
        return backward

    @cached_property
    def at_final_ratios(self) -> BackwardPass:
        """Return the pass as it stands behind the chain, and before the weighting."""
        return self._through_chain(self.steps, self.estimator.derivatives_beside_chain())

    @cached_property
    def as_observed_at_final_ratios(self) -> BackwardPass | None:
        """Return that pass with the imputed values held fixed, or None if that changes nothing."""
        if not any(estimand.uses_imputation for estimand in self.estimands):
            return None
        data = self._linearisation.survey.full_sample
        return self._through_chain(steps_as_observed(data, self.estimands[0].varying))

    def _through_chain(
        self, steps: Sequence[ChainStep], beside_chain: Sequence[Derivative] = ()
    ) -> BackwardPass:
        backward = self._at_variables.copy()
        backward.go_through(beside_chain)
        backward.go_through(self._linearisation.of_chain(steps))
        return backward

    def _through_weighting(self, at_final_ratios: BackwardPass) -> Slopes:
        backward = at_final_ratios.copy()
        backward.go_through(self._linearisation.of_weighting)
        return backward.slopes_by(FACTOR, self._rows)

    def z(self) -> Slopes:
        """Return the linearised values."""
        return self._through_weighting(self.at_final_ratios)

    def z_as_observed(self) -> Slopes | None:
        """Return them with the imputed values held fixed, or None if that changes nothing."""
        as_observed = self.as_observed_at_final_ratios
        return None if as_observed is None else self._through_weighting(as_observed)


def _with_parts(estimand: Estimand) -> Iterator[Estimand]:
    """Yield all that an estimand is made from, each after its own parts, and then the estimand."""
    for part in estimand.parts:
        yield from _with_parts(part)
    if estimand.threshold:
        yield from _with_parts(estimand.threshold)
    yield estimand
