"""The rows' sampling variances by linearisation, and which rows are left to the bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.estimands.estimand import Estimand
from survboot.variance.degrees_of_freedom import DesignDf
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.linearised.quantile_by_share import by_its_share, takes_woodruff
from survboot.variance.linearised.values import EstimandBatch, Linearisation
from survboot.variance.linearised.variance_of_sum import VarianceOfSum
from survboot.variance.row_variances import RowVariances
from survboot.variance.second_component.from_derivatives import FromDerivatives

_FIGURES_OF_ROWS = (
    "variance",
    "naive_variance",
    "df",
    "se_error",
    "imputation_noise",
    "estimator",
    "failed_replicates",
)


class LinearisedFigures(NamedTuple):
    """The figures of all rows, and why some estimands have rows that are not `is_linearised`."""

    figures: RowVariances
    obstacles: dict[Estimand, str]


def linearised_figures(
    task: VarianceTask,
    estimators: Sequence[VarianceEstimator],
    estimate: Array,
    design: DesignDf,
    second: FromDerivatives | None = None,
) -> LinearisedFigures:
    """Return v₁ and the naive variance of every row that has a derivative, and else NaN.

    `second` takes each batch too, so that v₂ needs no backward pass of its own.
    """
    tabulation = task.tabulation
    linearisation = Linearisation(task.survey, with_errors=bool(second and second.needs_errors))
    variance_of_sum = VarianceOfSum(task.survey.sample.stages[: task.settings.stages])
    figures = empty_figures(task, estimate, design)
    # Woodruff's interval needs no density. It gives these quantiles their scale afterwards.
    forms = {estimand: by_its_share(estimand) for estimand in tabulation.estimands}
    of_forms = tabulation.with_estimands(list(forms.values()))
    for estimator in estimators:
        figures.estimator[tabulation.rows_of(estimator.estimands)] = estimator.name
        for batch in linearisation.batches(estimator, map(forms.__getitem__, estimator.estimands)):
            rows = of_forms.rows_of(batch.estimands)
            variance, naive_variance = _variances(batch, variance_of_sum)
            figures.variance[rows] = variance
            figures.naive_variance[rows] = naive_variance
            # An estimate that is not defined needs no derivative.
            figures.is_linearised[rows] = np.isfinite(variance) | np.isnan(estimate[rows])
            if second:
                second.take(batch)

    obstacles = {}
    for estimand, its_rows in tabulation.rows.items():
        if not figures.is_linearised[its_rows].all():
            reason = linearisation.obstacles.get(forms[estimand])
            obstacles[estimand] = reason or _why_some_rows_have_none(estimand)
    return LinearisedFigures(figures, obstacles)


def _variances(batch: EstimandBatch, variance_of_sum: VarianceOfSum) -> tuple[Array, Array]:
    """Return a batch's v₁ and its naive variance, which are NaN where there is no derivative.

    Woodruff's interval replaces the variances of its quantiles, so a batch of those alone gets 1.
    """
    z = batch.z()
    if all(map(takes_woodruff, batch.estimands)):
        stand_in = np.where(z.undefined, np.nan, 1)
        return stand_in, stand_in
    variance = variance_of_sum.of(z)
    as_observed = batch.z_as_observed()
    return variance, variance if as_observed is None else variance_of_sum.of(as_observed)


def _why_some_rows_have_none(estimand: Estimand) -> str:
    reason = f"{estimand.key}: the result has no slope at this sample's values"
    if all(leaf.statistic.smooth for leaf in estimand.leaves()):
        return reason
    return f"{reason}, as where a quantile lies in a heap, or is the largest value of its domain"


def empty_figures(task: VarianceTask, estimate: Array, design: DesignDf) -> RowVariances:
    """Return figures without replicates, in which no row has a variance yet."""
    size = len(estimate)
    return RowVariances(
        estimate=estimate,
        variance=np.full(size, np.nan),
        naive_variance=np.full(size, np.nan),
        response_variance=np.full(size, np.nan),
        df=design.df.astype(float),
        certain=design.certain,
        se_error=np.full(size, np.nan),
        imputation_noise=np.full(size, np.nan),
        estimator=np.empty(size, object),
        replicates=np.empty((0, size)),
        second_pass=None,
        failed_replicates=np.zeros(size, int),
        interval_ends=np.full((2, size), np.nan),
        flags={},
        scheme=task.scheme,
        fallbacks={},
        is_linearised=np.zeros(size, bool),
    )


def with_bootstrap(linearised: RowVariances, bootstrap: RowVariances, rows: Array) -> RowVariances:
    """Return the figures with the bootstrap's in every row that is not linearised.

    `rows` gives the place of each of the bootstrap's rows among all.
    """
    is_taken = ~linearised.is_linearised[rows]
    taken = rows[is_taken]

    def merged(of_all: Array, of_bootstrap: Array) -> Array:
        of_all = of_all.copy()
        of_all[..., taken] = of_bootstrap[..., is_taken]
        return of_all

    size = len(linearised.estimate)
    no_replicates = np.full((len(bootstrap.replicates), size), np.nan)
    second_pass = None
    if bootstrap.second_pass is not None:
        second_pass = merged(no_replicates, bootstrap.second_pass)
    flags = dict(linearised.flags)
    for code, marks in bootstrap.flags.items():
        flags[code] = merged(flags.get(code, np.zeros(size, bool)), marks)
    columns = {
        name: merged(getattr(linearised, name), getattr(bootstrap, name))
        for name in _FIGURES_OF_ROWS
    }
    return replace(
        linearised,
        **columns,  # type: ignore[arg-type]
        replicates=merged(no_replicates, bootstrap.replicates),
        second_pass=second_pass,
        flags=flags,
        scheme=bootstrap.scheme,
        fallbacks=bootstrap.fallbacks,
    )
