"""The rows' sampling variances from replicates. Each estimator gives those of its own rows."""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.errors import Notes
from survboot.parallel.runner import Runner
from survboot.variance.choice import POOLINGS
from survboot.variance.degrees_of_freedom import DesignDf, limit_df
from survboot.variance.estimator import PassResults, VarianceEstimate, VarianceTask
from survboot.variance.replicates import Replicates
from survboot.variance.row_variances import RowVariances


def replicated_figures(
    replicates: Replicates, estimates: Array, design: DesignDf, runner: Runner, notes: Notes
) -> RowVariances:
    """Return v₁ and the naive variance of all rows. `estimates` is completed samples × rows."""
    task = replicates.task
    df = limit_df(task.survey, design.df, replicates.weighted)
    naive = task.scheme.formula.variance(replicates.as_observed, estimates).mean(axis=0)
    parts = []
    for estimator, passes in replicates.passes.items():
        rows: Array | slice = slice(None)
        if len(replicates.passes) > 1:
            rows = task.tabulation.rows_of(estimator.estimands)
        results = PassResults(
            estimates=estimates[:, rows],
            passes=passes,
            as_observed=replicates.as_observed[..., rows],
            naive_variance=naive[rows],
            df=df[rows],
            runner=runner,
            notes=notes,
        )
        parts.append((rows, estimator.name, estimator.variance(results)))
    return _side_by_side(parts, replicates, estimates.mean(axis=0), naive, design.certain)


def _side_by_side(
    parts: Sequence[tuple[Array | slice, str, VarianceEstimate]],
    replicates: Replicates,
    estimate: Array,
    naive: Array,
    certain: Array,
) -> RowVariances:
    """Put each estimator's figures in the places of its rows."""
    task = replicates.task
    size = len(estimate)
    by_replicate = (task.scheme.count, size)
    has_second_pass = any(part.second_pass is not None for _, _, part in parts)
    figures = RowVariances(
        estimate=estimate,
        variance=np.empty(size),
        naive_variance=naive,
        response_variance=np.full(size, np.nan),
        df=np.empty(size),
        certain=certain,
        se_error=np.empty(size),
        imputation_noise=np.full(size, np.nan),
        estimator=np.empty(size, object),
        replicates=np.empty(by_replicate),
        second_pass=np.full(by_replicate, np.nan) if has_second_pass else None,
        failed_replicates=np.empty(size, int),
        interval_ends=np.full((2, size), np.nan),
        flags={},
        scheme=task.scheme,
        fallbacks=replicates.fallbacks,
        is_linearised=np.zeros(size, bool),
    )
    for rows, name, part in parts:
        figures.estimator[rows] = name
        figures.variance[rows] = part.variance
        figures.df[rows] = part.df
        figures.se_error[rows] = part.se_error
        figures.replicates[:, rows] = part.replicates
        failed = ~np.isfinite(part.replicates)
        if figures.second_pass is not None and part.second_pass is not None:
            figures.second_pass[:, rows] = part.second_pass
            failed |= ~np.isfinite(part.second_pass)
        figures.failed_replicates[rows] = failed.sum(axis=0)
        if part.imputation_noise is not None:
            figures.imputation_noise[rows] = part.imputation_noise
        elif _imputes_afresh(task):  # Beside rows that have some noise, these have none.
            figures.imputation_noise[rows] = divide(0 * part.variance, part.variance)
        for code, marks in part.flags.items():
            figures.flags.setdefault(code, np.zeros(size, bool))[rows] = marks
    return figures


def _imputes_afresh(task: VarianceTask) -> bool:
    if task.survey.completion.chained_equations is None:
        return False
    return POOLINGS[str(task.settings.pooling)].imputes_afresh
