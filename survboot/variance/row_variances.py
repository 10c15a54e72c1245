"""The variances of all result rows, as this package hands them on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from survboot.arrays import Array
from survboot.engine.failures import FallbackCounts
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.replication.scheme import Scheme


@dataclass(frozen=True)
class RowVariances:
    """The last axis of each array runs over the result rows. NaN stands for "not defined"."""

    estimate: Array
    variance: Array
    naive_variance: Array  # With imputed values taken as observed.
    response_variance: Array  # The second component, whether or not `variance` includes it.
    df: Array
    certain: Array  # Whether every row of the domain was sure to be sampled.
    se_error: Array
    imputation_noise: Array
    estimator: Array  # The name of the estimator that made the variance.
    replicates: Array  # (replicates × rows), NaN where one failed. Empty if none was drawn.
    second_pass: Array | None  # As `replicates`, and NaN in the rows that take only one pass.
    failed_replicates: Array  # How many failed, in either pass.
    interval_ends: Array  # (2 × rows): Woodruff's interval, in the rows that take it.
    flags: dict[str, Array]  # For some warning codes, the rows that they touch.
    scheme: Scheme  # As it was used, with any damping.
    fallbacks: FallbackCounts
    is_linearised: Array  # Whether the variance comes from the row's derivatives.
    # Under `linearised`: the estimands of the other rows, each with a reason that names its step.
    obstacles: tuple[tuple[Estimand, str], ...] = ()
    # Where a row's SE is Woodruff's: that SE over the SE of the share up to its quantile.
    woodruff_slope: Array = field(default_factory=lambda: np.empty(0))

    def variances(self) -> tuple[Array, Array, Array]:
        """Return the variance, the naive variance and the second component."""
        return self.variance, self.naive_variance, self.response_variance

    def copy(self) -> "RowVariances":
        """Return figures whose variances, df, intervals and flags can be changed in place."""
        return replace(
            self,
            variance=self.variance.copy(),
            naive_variance=self.naive_variance.copy(),
            response_variance=self.response_variance.copy(),
            df=self.df.copy(),
            se_error=self.se_error.copy(),
            woodruff_slope=self.woodruff_slope.copy(),
            interval_ends=self.interval_ends.copy(),
            flags={code: marks.copy() for code, marks in self.flags.items()},
        )

    def with_flags(self, **flags: Array) -> "RowVariances":
        """Return the figures with the rows of some warning codes set."""
        return replace(self, flags=self.flags | flags)


# It gives the figures of other estimands of the same survey, under the same settings.
FiguresOf = Callable[[Tabulation], RowVariances]
