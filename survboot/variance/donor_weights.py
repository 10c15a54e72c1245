"""The estimator `donor-weights`: for shares and ranks of a variable that a hot deck fills.

The Rao–Shao adjustment would turn a level into a number between levels, and it understates the
variance of a quantile or a poverty rate. So the imputed values stay as they are, and the
adjustment is made to the distribution instead. In each domain, donor j of an imputation class gains
the weight

    M* (d*_j / Σ d* − d_j / Σ d)

M* is the replicate weight of the gaps that the class has in the domain. d_j is the donor's weight
in the full sample, d*_j that in the replicate, and the sums run over the donors of the class. The
gains add up to 0, and `imputation/donor_weights.py` computes them. The variance is then the usual
one of the replicates, Σ c (θ_b − θ̄)².
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative
from survboot.arrays.partition import Partition
from survboot.chain.step import ChainStep, LinearisationPoint
from survboot.engine.evaluators import evaluator_of
from survboot.engine.fast.choice import quick_evaluator
from survboot.engine.fast.donors.evaluator import from_mixtures
from survboot.engine.pipeline import CompletedBlock, Evaluator, Pass
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.imputation.donor_derivatives import derivatives_of_donors_weights
from survboot.imputation.donor_weights import DonorWeights
from survboot.variance.adjusted import Adjusted, RaoShaoAdjustment, adjustable_methods
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.donors import derivatives_with_donors
from survboot.variance.reimputed import steps_for


class ReweightedDonors(Adjusted):
    """It has the pass and the variance of `Adjusted`, and computes the statistic another way.

    A formula takes it if any of its parts does. Its other parts are adjusted in the same pass.
    """

    name = "donor-weights"

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        if not super().applies(estimand, task):
            return False
        return any(_is_share_or_rank_of_donated(leaf, task.survey) for leaf in estimand.leaves())

    def passes(self) -> list[Pass]:
        """Return the one pass. The sort that `Adjusted` shares would move the donated values."""
        evaluators = [evaluator_of(estimand, self._evaluator) for estimand in self.estimands]
        return [Pass(self._adjustment(), evaluators)]

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        """Return the imputations of the parts that are adjusted. Donated values stay as they are.

        All estimands of the same variables share these steps, so the parts of all of them count.
        """
        survey = self.task.survey
        alike = [each for each in self.estimands if set(each.varying) == set(estimand.varying)]
        leaves = [leaf for each in (estimand, *alike) for leaf in each.leaves()]
        adjusted = [leaf for leaf in leaves if not _is_share_or_rank_of_donated(leaf, survey)]
        return steps_for(adjusted, survey)

    def derivatives_of(self, estimand: Estimand, point: LinearisationPoint) -> list[Derivative]:
        survey = self.task.survey
        if estimand.parts or not _is_share_or_rank_of_donated(estimand, survey):
            return estimand.derivatives(point)
        classes = adjustable_methods(survey)[estimand.name].classes
        return derivatives_with_donors(estimand, classes, point)

    def derivatives_beside_chain(self) -> list[Derivative]:
        return derivatives_of_donors_weights(self.task.survey.sample.size)

    def _evaluator(self, estimand: Estimand) -> Evaluator:
        """Return `FromRowsAndDonors`, or a quick route that gives the same numbers."""
        if not _is_share_or_rank_of_donated(estimand, self.task.survey):
            return super()._evaluator(estimand)
        adjustment = self._adjustment()
        shared = self.task.shared_sums
        if shared is None:
            return FromRowsAndDonors(estimand, adjustment)
        return (
            from_mixtures(estimand, adjustment, shared, self._evaluator)
            or quick_evaluator(estimand, shared, adjustment, reweights_donors=True)
            or FromRowsAndDonors(estimand, adjustment)
        )


def _is_share_or_rank_of_donated(estimand: Estimand, survey: FittedSurvey) -> bool:
    statistic = estimand.statistic
    if not estimand.uses_imputation or not (statistic.of_levels or statistic.ranked):
        return False
    return survey.full_sample.imputed[estimand.name].copies


class FromRowsAndDonors:
    """It computes the statistic over each domain's rows, and its donors with the weights they gain.

    A donor counts in the domain of the gaps that it serves, wherever its own row lies.
    """

    needs_row_weights = True

    def __init__(self, estimand: Estimand, adjustment: RaoShaoAdjustment) -> None:
        self.estimand = estimand
        self.fit, refitter = adjustment.ask_for_fit(estimand.name)
        self.donors = DonorWeights(refitter, estimand.cells, estimand.design_weights)
        # The entries are the rows and then the donors, sorted by value within each domain.
        values = estimand.completed[0][np.append(estimand.cells.rows, self.donors.rows)]
        domain = np.append(estimand.cells.cells, self.donors.cells)
        order = np.argsort(values)
        self.cells = Partition(order, domain[order], estimand.cells.count)
        self.values = self.cells.pick(values)
        self._every_donor = np.arange(len(self.donors.rows))
        self.threshold = None
        if estimand.threshold:
            self.threshold = FromRowsAndDonors(estimand.threshold, adjustment)
        arrays = estimand.statistic.working_arrays + 6
        self.bytes_per_replicate: float = self.donors.bytes_per_replicate + arrays * values.nbytes

    def __call__(self, completed: CompletedBlock) -> Array:
        estimand = self.estimand
        block = completed.block
        gains = self.donors.added_weights(block, completed.refits[self.fit])(self._every_donor).T
        weights = self.cells.pick(np.hstack([estimand.cells.pick(block.weights), gains]))
        values = [self.values]
        if self.threshold:
            medians = self.threshold(completed).take(estimand.line_of_cell, axis=-1)
            values.append(self.cells.spread(medians) if medians.shape[-1] > 1 else medians)
        return estimand.to_rows(estimand.statistic.compute(self.cells, weights, values))
