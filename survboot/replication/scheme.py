"""What every replication scheme gives: replicate factors, and a formula for the variance.

A scheme gives each row a *replicate factor* a in each of B replicates. The row's replicate weight
is a times its design weight, before any weighting steps. The scheme also gives each replicate a
*coefficient* c. With θ_b the estimate in replicate b, the variance is

    Σ_b c_b (θ_b − θ̄)²
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.design.sample import SamplingStage
from survboot.errors import Notes


@dataclass(frozen=True)
class VarianceFormula:
    """The formula that turns replicate estimates into a variance.

    In its methods, `replicates` is (replicates, …) and `estimate` is (…). A replicate estimate that
    is not finite has *failed*. It is left out, for that estimate alone.
    """

    coefficients: Array  # c, for each replicate
    bootstrap: bool  # whether c is 1/(B − 1), times `scale`
    centred_on_estimate: bool = (
        False  # whether θ̄ is the full-sample estimate, and not the replicates' mean
    )
    scale: float = 1  # the number by which damping has multiplied c

    @classmethod
    def for_bootstrap(cls, count: int, centred_on_estimate: bool = False) -> "VarianceFormula":
        """Return the formula of a bootstrap with B = `count` replicates, whose c is 1/(B − 1)."""
        coefficients = np.full(count, 1 / (count - 1))
        return cls(coefficients, bootstrap=True, centred_on_estimate=centred_on_estimate)

    def variance(self, replicates: Array, estimate: Array) -> Array:
        """Return Σ c (θ_b − θ̄)², or NaN where over half of the replicates failed."""
        deviations, coefficients = self.deviations(replicates, estimate)
        variance = np.einsum("b...,b...,b...->...", coefficients, deviations, deviations)

        failures = (~np.isfinite(replicates)).sum(axis=0)
        most_failed = 2 * failures > len(replicates)
        return np.where(most_failed, np.nan, variance)

    def deviations(self, replicates: Array, estimate: Array) -> tuple[Array, Array]:
        """Return θ_b − θ̄ and c. Both are (replicates, …), and 0 where a replicate failed."""
        valid = np.isfinite(replicates)
        if valid.all() and np.isfinite(estimate).all():
            return self._deviations_of_all(replicates, estimate)
        coefficients = self.coefficients_of_valid(valid)
        from_estimate = np.where(valid, replicates - estimate, 0)
        if self.centred_on_estimate:
            return from_estimate, coefficients

        counted = coefficients > 0
        mean = divide((from_estimate * counted).sum(axis=0), counted.sum(axis=0))
        return valid * (from_estimate - mean), coefficients

    def _deviations_of_all(self, replicates: Array, estimate: Array) -> tuple[Array, Array]:
        """Return the `deviations` where no replicate failed, so that all rows have the same c."""
        of_replicates = self.coefficients_of_valid(np.ones(len(replicates), bool))
        deviations = replicates - estimate
        if not self.centred_on_estimate:
            counted = of_replicates > 0
            rows = deviations if counted.all() else deviations[counted]
            deviations -= divide(rows.sum(axis=0), counted.sum())
        other_axes = tuple(range(1, replicates.ndim))
        return deviations, np.broadcast_to(
            np.expand_dims(of_replicates, other_axes), replicates.shape
        )

    def coefficients_of_valid(self, valid: Array) -> Array:
        """Return the coefficients (replicates, …) when only the `valid` replicates count.

        A bootstrap takes the number of valid replicates for B. Any other scheme scales the valid
        replicates' coefficients up, so that their sum is that of all the coefficients.
        """
        if self.bootstrap:
            divisor = np.maximum(valid.sum(axis=0) - 1, 0)
            return valid * divide(self.scale, divisor)

        other_axes = tuple(range(1, valid.ndim))
        kept = valid * np.expand_dims(self.coefficients, other_axes)
        return kept * divide(self.coefficients.sum(), kept.sum(axis=0))


class SchemeTraits(NamedTuple):
    """What kind of scheme it is. Refusals, warnings and the methods paragraph follow from this."""

    phrase: str = ""  # its name in the methods paragraph
    bootstrap: bool = False
    jackknife: bool = False
    halves: bool = False  # a replicate rests on about half of the sample
    later_stages: bool = True  # it resamples below the first stage
    fractions: bool = True  # it honours sampling fractions
    probabilities: bool = True  # it takes unequal probabilities
    has_categories: bool = False  # each unit is drawn or not, as the category variants need
    copies_rows: bool = False  # a factor of 2 means that the row stands twice in the replicate
    coefficients: float = 1  # their sum, by which it magnifies noise; a jackknife's is larger


class Scheme(ABC):
    """A source of replicate factors, with the variance formula that belongs to them."""

    traits: SchemeTraits
    formula: VarianceFormula
    rho = 0.0  # how far the factors are damped towards 1
    resamples = False  # whether the factors are drawn here, and do not come with the file
    count_is_chosen = False  # whether users choose the number of replicates
    by_group = False  # whether its blocks are HalfSampleBlocks, which can be summed by group
    bytes_per_replicate = 0  # the memory for its groups, beyond the arrays of the rows' size

    @property
    def count(self) -> int:
        """The number of replicates, B."""
        return len(self.formula.coefficients)

    @abstractmethod
    def block(self, span: range) -> Block:
        """Return the factors of the replicates whose numbers, from 0, are in `span`.

        A replicate's factors must not depend on which other replicates are asked for.
        """


class WholeSample(Scheme):
    """The full sample, as `count` replicates whose factors are all 1."""

    def __init__(self, rows: int, count: int = 1) -> None:
        self.rows = rows
        self.formula = VarianceFormula(np.ones(count), bootstrap=False)

    def block(self, span: range) -> Block:
        block = Block(np.broadcast_to(1.0, (len(span), self.rows)))
        block.is_full_sample = True
        return block


class ResamplingScheme(Scheme):
    """A scheme that makes its own factors from the stages of the design.

    Its formula is that of a bootstrap with `count` replicates, unless a subclass sets another.
    A subclass adds its warnings about the design to `notes`.
    """

    resamples = True
    count_is_chosen = True

    def __init__(
        self, stages: tuple[SamplingStage, ...], count: int, seed: int, notes: Notes
    ) -> None:
        self.stages = stages
        self.seed = seed
        self.formula = VarianceFormula.for_bootstrap(count)
