"""Which variance estimator each estimand takes: the first in the table that applies to it."""

from survboot.errors import Problems
from survboot.estimands.estimand import Estimand
from survboot.variance.adjusted import Adjusted
from survboot.variance.donor_weights import ReweightedDonors
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.implicates import PooledImplicates
from survboot.variance.multiple import Corrected, MultiplyImputed, Nested
from survboot.variance.plain import Plain
from survboot.variance.poolings.expected_value import ExpectedValue
from survboot.variance.poolings.kim import Kim
from survboot.variance.poolings.rubin import FixedImputations, Rubin
from survboot.variance.poolings.yu_zhao import YuZhao
from survboot.variance.rederived import Rederived
from survboot.variance.reimputed import Reimputed
from survboot.variance.reimputed_twice import ReimputedTwice

# The forms of the estimator `multiple`, by the value of `variance.pooling`.
POOLINGS: dict[str, type[MultiplyImputed]] = {
    kind.pooling: kind
    for kind in (Corrected, Nested, ExpectedValue, YuZhao, Rubin, Kim, FixedImputations)
}

ESTIMATORS: list[type[VarianceEstimator]] = [
    PooledImplicates,  # The file arrives multiply imputed.
    Rederived,  # The result rests on a variable that uses the weights, and on no imputed value.
    Plain,  # The result rests on no imputed value, or the variant takes them as observed.
    *POOLINGS.values(),  # The design imputes multiply.
    ReweightedDonors,  # A share or a rank of a variable that a hot deck fills.
    Adjusted,  # Any other result that the Rao–Shao adjustment serves.
    Reimputed,  # The chain must be run again, and draws nothing.
    ReimputedTwice,  # The chain must be run again, and draws donors or residuals.
]


def choose_estimators(task: VarianceTask) -> list[VarianceEstimator]:
    """Return the estimators that serve a task, each with its estimands, or raise their refusals."""
    taken: dict[type[VarianceEstimator], list[Estimand]] = {kind: [] for kind in ESTIMATORS}
    problems = Problems()
    for estimand in task.tabulation.estimands:
        kind = next(kind for kind in ESTIMATORS if kind.applies(estimand, task))
        taken[kind].append(estimand)
        refusal = kind.refusal(estimand, task)
        if refusal:
            problems.add(refusal)
    problems.stop_if_any()
    return [kind(estimands, task) for kind, estimands in taken.items() if estimands]
