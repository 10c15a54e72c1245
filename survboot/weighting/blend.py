"""The blending of a convenience sample with a probability sample.

The source is the study in "the note on resampling", which docs/methods/references.md lists.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import FACTOR, Derivative
from survboot.design.conditions import read_flag
from survboot.errors import SurvbootError
from survboot.spec import weighting as spec
from survboot.weighting.propensity import Propensity, phrase_of_interactions
from survboot.weighting.step import StepInput, WeightingStep


class Blending(WeightingStep):
    """Multiply each weight by 1 − γ, where γ = P(convenience sample | predictors).

    In both samples, a row's weight before the step is the inverse of its probability of being
    included in the probability sample.
    """

    def __init__(self, settings: spec.Blend, context: StepInput) -> None:
        self.has_weight = context.has_weight
        self._rows = np.flatnonzero(self.has_weight)

        key = f"{context.key}.convenience"
        is_convenience = read_flag(settings.convenience, key, context.answers, self.has_weight)
        if is_convenience.sum() in (0, len(self._rows)):
            raise SurvbootError(
                f"{key}: `{settings.convenience}` is the same in every row, so there is only one "
                "sample. Check the flag, or remove the step."
            )
        self._model = Propensity(settings, context, self._rows, is_convenience)
        self.bytes_per_replicate = self._model.matrix.nbytes

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        # γ is a probability among the rows of the two samples, and not in the population. So the
        # fit is weighted by the replicate factors alone.
        not_convenience, failed = self._model.probabilities(factor, of_flag=False)
        new_ratio = ratio.copy()
        new_ratio[:, self._rows] *= not_convenience
        return new_ratio, failed

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return those of the model's coefficients β, by the factors, and of the ratio r (1 − γ).

        d(r (1 − γ)) = (1 − γ) dr − r γ (1 − γ) xᵀdβ
        """
        ones = np.ones(len(before))
        model = self._model.derivatives(ones, {FACTOR: ones})
        gamma = model.probability
        return model.through_multipliers(before, 1 - gamma, -gamma * (1 - gamma))

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        text = "adjusted to blend a convenience sample with the probability sample"
        return text + phrase_of_interactions(settings)

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        return {"convenience_rows": int(self._model.flag.sum())} | self._model.description

    def explain_failure(self, ratio: Array) -> str:
        return self._model.separation_message
