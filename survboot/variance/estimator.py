"""What a variance estimator is: when it applies, which passes it needs, and what they give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cell_sums import SharedSums
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.arrays.solve import divide
from survboot.chain.step import ChainStep, LinearisationPoint
from survboot.engine.pipeline import Imputer, Pass
from survboot.errors import Notes
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.survey import FittedSurvey
from survboot.imputation.variants import VARIANTS, Variant
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.spec.design import Variance
from survboot.variance.row_variances import RowVariances


@dataclass(frozen=True, eq=False)
class VarianceTask:
    """The results whose variances are wanted, and the settings and scheme that are to give them."""

    tabulation: Tabulation
    settings: Variance  # The `variance` keys of the design.
    scheme: Scheme
    shared_sums: SharedSums | None = None  # Without them, no quick route is taken.
    # Imputers that several estimators use, by their class, so that their work is done once.
    shared_imputers: dict[type, Imputer] = field(default_factory=dict)

    @property
    def survey(self) -> FittedSurvey:
        """Return the fitted survey."""
        return self.tabulation.survey

    @property
    def variant(self) -> Variant:
        """Return what `variance.variant` says about fitting an imputation model again."""
        return VARIANTS[self.settings.variant]

    @cached_property
    def has_sampling_fractions(self) -> bool:
        """Say whether the design gives sampling fractions, and the scheme honours them."""
        return self.scheme.traits.fractions and bool(self.survey.sample.inclusion().any())


class PassResults(NamedTuple):
    """What an estimator is given. The last axis of each array runs over its own result rows."""

    estimates: Array  # In the full sample: (completed samples × rows).
    # For each pass that it asked for: (replicates, completed samples, rows). NaN where one failed.
    passes: list[Array]
    # The same with the full sample's imputed values taken as observed, which every run computes.
    as_observed: Array
    naive_variance: Array  # The variance from those, averaged over the completed samples.
    df: Array  # The design's degrees of freedom.
    runner: Runner  # For any further work in the full sample.
    notes: Notes

    @property
    def estimate(self) -> Array:
        """Return the point estimate, which is the mean over the completed samples."""
        return self.estimates.mean(axis=0)


@dataclass(frozen=True)
class VarianceEstimate:
    """What an estimator gives for its result rows: v₁, the variance given who responded."""

    variance: Array
    df: Array
    replicates: Array  # The replicates' estimates (replicates × rows), NaN where one failed.
    se_error: Array  # The relative Monte Carlo error of the SE, NaN where it has none.
    second_pass: Array | None = None  # As `replicates`, for an estimator that has two.
    imputation_noise: Array | None = None  # Its share of the replicates' variance.
    flags: dict[str, Array] = field(default_factory=dict)  # For a warning code, the rows.


class VarianceEstimator(ABC):
    """One way to the variance of some estimands. A new one needs an entry in `choice.py`."""

    name: ClassVar[str]  # The value of `estimator` in its rows.
    # Whether it estimates v₁ alone, so that the variance of who responds can be added.
    takes_second_component: ClassVar[bool] = True
    # Whether that may be found by simulation, where it has no formula.
    simulates_second_component: ClassVar[bool] = False

    def __init__(self, estimands: Sequence[Estimand], task: VarianceTask) -> None:
        self.estimands = tuple(estimands)
        self.task = task

    @classmethod
    @abstractmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        """Say whether it takes an estimand that no estimator before it in the table has taken."""

    @classmethod
    def refusal(cls, estimand: Estimand, task: VarianceTask) -> str | None:
        """Return why the settings or the data rule out an estimand that it takes, if they do."""
        return None

    @abstractmethod
    def passes(self) -> list[Pass]:
        """Return the passes that it needs through every replicate, each for all its estimands."""

    @abstractmethod
    def variance(self, results: PassResults) -> VarianceEstimate:
        """Return its rows' variances, from the results of its passes."""

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        """Return the steps of the chain that its pass repeats for an estimand's variables.

        An estimator whose variance is not that of one pass raises `NoDerivative`.
        """
        raise NoDerivative(f"the estimator `{self.name}` has no derivative")

    def derivatives_of(self, estimand: Estimand, point: LinearisationPoint) -> list[Derivative]:
        """Return the derivatives of an estimand or of a part, as its pass computes that."""
        return estimand.derivatives(point)

    def derivatives_beside_chain(self) -> list[Derivative]:
        """Return the derivatives of what else its pass moves, which stays for `se_naive`."""
        return []

    def finish(
        self,
        figures: RowVariances,
        figures_of: Callable[[Tabulation, Notes], RowVariances],
        notes: Notes,
    ) -> RowVariances:
        """Have the last word on all rows, after the second component and Woodruff's interval.

        `figures_of` gives the same figures for another tabulation. Few estimators need this.
        """
        return figures

    def marks(self, is_marked: Callable[[Estimand], bool]) -> Array:
        """Return a mark for each of its result rows, from a test of their estimands."""
        sizes = [estimand.size for estimand in self.estimands]
        return np.repeat([is_marked(estimand) for estimand in self.estimands], sizes)


def replicate_variance(scheme: Scheme, replicates: Array, results: PassResults) -> VarianceEstimate:
    """Return the usual variance of replicate estimates (replicates × rows): Σ c (θ_b − θ̄)².

    θ_b is the estimate in replicate b, θ̄ is their mean, and c is the scheme's coefficient, which
    for a bootstrap of B replicates is 1/(B − 1). Replicates that failed are left out. The sum
    itself is `VarianceFormula.variance`, in `replication/scheme.py`.
    """
    return VarianceEstimate(
        variance=scheme.formula.variance(replicates, results.estimate),
        df=results.df,
        replicates=replicates,
        se_error=monte_carlo_error(scheme, replicates, results.estimate),
    )


def monte_carlo_error(scheme: Scheme, replicates: Array, estimate: Array) -> Array:
    """Return the relative error √((κ − 1)/B)/2 of a bootstrap SE, from B replicates of kurtosis κ.

    It is NaN for a jackknife, for balanced schemes and for supplied weights.
    """
    if not (scheme.formula.bootstrap and scheme.resamples):
        return np.full(len(estimate), np.nan)
    deviations, _ = scheme.formula.deviations(replicates, estimate)
    count = np.isfinite(replicates).sum(axis=0)
    # Scaling keeps fourth powers from overflowing. Deviations that are only rounding give NaN.
    largest = np.maximum(deviations.max(axis=0), -deviations.min(axis=0))
    scale = divide(1, np.where(largest > 1e-11 * np.abs(estimate), largest, 0))
    deviations *= scale
    squares = np.square(deviations, out=deviations)  # in place, since the array is large
    fourth_powers = np.einsum("br,br->r", squares, squares)
    kurtosis = divide(count * fourth_powers, squares.sum(axis=0) ** 2)
    return np.sqrt(divide(np.maximum(kurtosis - 1, 0), count)) / 2
