"""Imputation by copying: a gap takes its row's value of another column, such as last year's."""

from collections.abc import Hashable

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.design.variable import Variable, recoding
from survboot.imputation.method import MovingInputs, SingleMethod, Values


class Copy(SingleMethod):
    """Each gap takes the value of the source column, which is the method's one predictor."""

    copies = True
    takes_text = True
    adjustable = False
    weighted = False
    needs_respondents = False

    @property
    def _source(self) -> Variable:
        (source,) = self.predictors.variables.values()
        return source

    def expected(self, block: Block | None, values: Values) -> tuple[Array, Array]:
        """Return the source's values at the gaps. Nothing is fitted, so no class fails."""
        source = self._source
        target = self.classes.observed
        copied = np.atleast_2d(self.classes.gaps.pick(source.in_samples(values).values))
        if target.coded is not None and source.coded is not None:
            # Two text columns may number the same level differently.
            target_code = recoding(source.coded, target.coded.levels)
            copied = target_code.take(copied.astype(np.intp))
        failed = np.zeros((1, self.classes.count), bool)
        return copied, failed

    def derivatives(self, inputs: MovingInputs, of: Hashable) -> list[Derivative]:
        """A gap's value moves as its source does, and with nothing else."""
        (source,) = self.predictors.variables
        if source not in inputs.variables:
            return [Derivative(of, {})]
        if self._source.coded is not None:
            raise NoDerivative(
                f"{self.classes.key}.from: `{source}` is text that differs between replicates, so "
                "a copied value can jump from one level to another"
            )
        return [Derivative(of, {source: self.classes.is_gap.astype(float)})]

    def residuals(self, responses: Array) -> Array:
        """Return each answer less the source's value (1 × respondents), or zeros for text."""
        if self.classes.observed.coded is not None:
            return np.zeros(responses.shape)
        differences = self.answers - self.classes.respondents.pick(self._source.values)
        return differences[None]
