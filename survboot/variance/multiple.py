"""The estimator `multiple`: multiple imputation, repeated in each replicate.

The estimate is the mean over the M completed full samples. `variance.pooling` says how its variance
is formed. Under the two poolings in this file, each replicate is imputed M times afresh, with its
own weights, and its estimate θ_b is the mean of those M:

    nested      V = Σ c (θ_b − θ̄)²
    corrected   V = max(0, Σ c (θ_b − θ̄)² − Σ c s²_b / M) + B_M / M

c is the scheme's coefficient, s²_b the variance among replicate b's M estimates, and B_M that among
the full sample's M; if M is under 5, that among 40 imputations of the full sample.

This is not Rubin's rule, and has no term (1 + 1/M) B_M. Since each replicate fits the model again,
the replicates already hold what the missing values add to the variance of an estimate from
infinitely many imputations. Using only M of them adds B_M/M. `nested` counts the replicates' own
noise, Σ c s²_b/M, in its place, and `corrected` exchanges the one for the other. The correction is
survboot's own: docs/methods/validation.md has its simulations, under "Our own studies".
`se_error` is that of the term Σ c (θ_b − θ̄)² alone.

`corrected` is the default under a bootstrap, and `nested` under other schemes. The other poolings
are in `poolings/`. `chain/chained_equations.py` imputes the variables in turn, and each method's
draws are in its own file: `imputation/normal.py`, `logistic.py`, `multinomial.py` and `pmm.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.solve import divide
from survboot.chain.chained_equations import ChainedEquations
from survboot.chain.step import ChainStep
from survboot.engine.blocks import repeat_in_full_sample
from survboot.engine.pipeline import CompletedBlock, Pass
from survboot.estimands.estimand import Estimand
from survboot.replication import scheme_traits
from survboot.spec.design import Design
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
    replicate_variance,
)
from survboot.variance.poolings.refusals import no_units_in_copies, pooling_key
from survboot.variance.poolings.row_copies import RowCopies
from survboot.variance.reimputed import pass_from_rows

# Under 5 imputations, B_M is too unsteady for the interval to cover, and is taken from 40.
_FEW_IMPUTATIONS = 5
_IMPUTATIONS_FOR_BETWEEN = 40
_MUCH_NOISE = 0.1
_MOST_SUM_OF_COEFFICIENTS = 4.5  # A little over what damping by ρ = 0.5 gives.


class MultiplyImputed(VarianceEstimator):
    """What all poolings share. Each of them is a subclass, with an entry in `choice.py`."""

    name = "multiple"
    pooling: ClassVar[str]  # Its value of `variance.pooling`.
    sentence: ClassVar[str]  # For the report's methods paragraph.
    least_imputations = 2  # B_M needs two.
    refits = True  # Whether a replicate fits the models again.
    imputes_afresh = False  # Whether it also draws new values.
    covers_imputation = True  # Whether the variance includes that of the imputation at all.
    covers_domain_totals = True

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        has_equations = task.survey.completion.chained_equations is not None
        return has_equations and task.settings.pooling == cls.pooling

    @classmethod
    def refusals_of_design(cls, design: Design) -> Iterator[str]:
        """Yield what this pooling cannot serve in a design, whatever the data."""
        yield from ()

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        imputed = self.task.survey.order.imputations_behind(estimand.varying, directly=True)
        key = f"impute.{imputed[0]}" if imputed else estimand.key
        raise NoDerivative(f"{key}: multiple imputation draws its values at random")

    @property
    def equations(self) -> ChainedEquations:
        """Return the chained equations that were fitted on the full sample."""
        equations = self.task.survey.completion.chained_equations
        assert equations is not None
        return equations


def between_imputations(estimates: Array) -> Array:
    """Return B_M, the sample variance of the completed full samples' estimates (M × rows)."""
    return estimates.var(axis=0, ddof=1)


class Nested(MultiplyImputed):
    """The replicate variance of the mean over fresh imputations, with their noise left in."""

    pooling = "nested"
    sentence = "Each replicate was imputed afresh as many times."
    least_imputations = 1
    imputes_afresh = True

    @classmethod
    def refusals_of_design(cls, design: Design) -> Iterator[str]:
        yield from no_units_in_copies(design)

    def passes(self) -> list[Pass]:
        survey = self.task.survey
        if not self.task.scheme.traits.copies_rows:
            imputer = FreshImputations(self.equations, survey.completed_samples)
            return [pass_from_rows(imputer, self.estimands)]
        # A row that the scheme draws twice is imputed twice.
        copies = RowCopies(survey, self.task.scheme)
        estimands = [estimand.rebuilt(copies.full_sample) for estimand in self.estimands]
        imputer = FreshImputations(copies.equations, survey.completed_samples, copies)
        return [pass_from_rows(imputer, estimands)]

    def variance(self, results: PassResults) -> VarianceEstimate:
        estimate, _ = self._variance_and_noise(results)
        assert estimate.imputation_noise is not None
        is_noisy = estimate.imputation_noise > _MUCH_NOISE
        return replace(estimate, flags={"imputation_noise": is_noisy})

    def _variance_and_noise(self, results: PassResults) -> tuple[VarianceEstimate, Array]:
        """Return Σ c (θ_b − θ̄)², and the part of it that is imputation noise, Σ c s²_b / M."""
        scheme = self.task.scheme
        imputations = len(results.estimates)
        by_imputation = results.passes[0]  # (replicates, imputations, rows)
        replicates = by_imputation[:, :imputations].mean(axis=1)
        estimate = replicate_variance(scheme, replicates, results)

        coefficients = scheme.formula.coefficients_of_valid(np.isfinite(replicates))
        within_replicates = by_imputation.var(axis=1, ddof=1)
        noise = np.nansum(coefficients * (within_replicates / imputations), axis=0)
        share = np.minimum(divide(noise, estimate.variance), 1)
        return replace(estimate, imputation_noise=share), noise


class Corrected(Nested):
    """`nested`, less the noise of the replicates' imputations, plus that of the full sample's."""

    pooling = "corrected"
    sentence = (
        f"{Nested.sentence} The noise of those imputations was taken off its variance, and that "
        "of the full sample's added."
    )
    least_imputations = 2

    @classmethod
    def refusals_of_design(cls, design: Design) -> Iterator[str]:
        if not scheme_traits(design).bootstrap:
            yield (
                f"{pooling_key(design)} is for bootstraps only. Use `pooling: nested` with many "
                "imputations."
            )
        yield from super().refusals_of_design(design)

    def variance(self, results: PassResults) -> VarianceEstimate:
        imputations = len(results.estimates)
        nested, noise = self._variance_and_noise(results)
        sampling = np.maximum(nested.variance - noise, 0)
        variance = sampling + self._between(results) / imputations
        flags = self._flag_magnified_noise(variance, noise, results)
        return replace(nested, variance=variance, flags=flags)

    def _flag_magnified_noise(
        self, variance: Array, noise: Array, results: PassResults
    ) -> dict[str, Array]:
        """Warn where the noise that was taken off is so large that what is left is unsteady.

        The noise grows with Σ c, which is R where each supplied column is a mean of R replicates.
        As a sum of B squares, it has a standard error of √(2/B) times its size.
        """
        scheme = self.task.scheme
        magnification = scheme.formula.coefficients.sum()
        if magnification <= _MOST_SUM_OF_COEFFICIENTS:
            return {}
        is_noisy = np.sqrt(2 / scheme.count) * noise > _MUCH_NOISE * variance
        if is_noisy.any():
            results.notes.add(
                "imputation_noise",
                f"The replicates' coefficients add up to {magnification:.3g}, which magnifies the "
                "noise of their imputations. So the marked SEs may be far too large or too small "
                "by chance. Raise `variance.imputations`, or use `pooling: expected-value` for "
                "totals, means and proportions.",
            )
        return {"imputation_noise": is_noisy}

    def _between(self, results: PassResults) -> Array:
        """Return B_M. With few imputations, it comes from more of the full sample."""
        if len(results.estimates) >= _FEW_IMPUTATIONS:
            return between_imputations(results.estimates)
        one_pass = pass_from_rows(FullSampleImputations(self.equations), self.estimands)
        estimates = repeat_in_full_sample(
            self.task.survey, one_pass, _IMPUTATIONS_FOR_BETWEEN, results.runner, "Imputations"
        )
        defined = np.ma.masked_invalid(estimates[:, 0])
        return defined.var(axis=0, ddof=1).filled(np.nan)


class FreshImputations:
    """The imputer that draws M new imputations in each replicate."""

    def __init__(
        self, equations: ChainedEquations, count: int, copies: RowCopies | None = None
    ) -> None:
        self.equations = equations
        self.copies = copies
        # Where M is 1, a second is drawn only to measure how much noise the first has.
        self.imputations = np.arange(max(count, 2))
        self.bytes_per_replicate = equations.bytes_per_replicate(count)

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with values (replicates, imputations, rows)."""
        if self.copies is not None:
            block = self.copies.widen(block)
        replicates = np.array(span) + 1  # Number 0 is the full sample.
        drawn = self.equations.impute(block, replicates, self.imputations, block.weights != 0)
        return CompletedBlock(block, drawn.values, drawn.fallbacks, stacked=True)


class FullSampleImputations:
    """The imputer that repeats the full sample's own imputations, and goes on beyond M."""

    def __init__(self, equations: ChainedEquations) -> None:
        self.equations = equations
        self.bytes_per_replicate = equations.bytes_per_replicate(1)

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with one imputation in each repeat, numbered as the repeat is."""
        full_sample = np.zeros(len(span), int)
        drawn = self.equations.impute(block, full_sample, np.array(span)[:, None])
        return CompletedBlock(block, drawn.values, drawn.fallbacks, stacked=True)
