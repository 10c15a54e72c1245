"""The estimator `implicates`: Rubin's rules, for a file that arrives multiply imputed.

Each of the M implicates is estimated on its own, with its values taken as observed. The estimate is
their mean, and the variance is (Rubin 1987)

    V = U + (1 + 1/M) B_M

U is the mean of their replicate variances, or under `sampling_variance: first` the first one's. B_M
is the variance among their estimates. The degrees of freedom are Barnard and Rubin's.

Under `linearised`, each implicate is linearised on its own. A row counts as linearised only if it
is so in all of them. Otherwise just those without a derivative take the bootstrap.

A domain that an implicate lacks has a count and totals of 0 there, without variance. Any other
statistic is undefined there, and then so is its pooled estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.design.aligned_domains import AlignedDomains
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.variance.estimator import VarianceTask
from survboot.variance.plain import Plain
from survboot.variance.poolings.rubin import barnard_rubin_df
from survboot.variance.row_variances import RowVariances


class PooledImplicates(Plain):
    """The first implicate takes the plain variance. `finish` then pools it with the others."""

    name = "implicates"

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        return bool(task.tabulation.other_implicates)

    def finish(
        self,
        figures: RowVariances,
        figures_of: Callable[[Tabulation, Notes], RowVariances],
        notes: Notes,
    ) -> RowVariances:
        """Estimate the other implicates. With the same units and seed, they have the same draws."""
        given = self.task.survey.design.implicates
        assert given
        estimates = [figures.estimate]
        with_variances = [figures]
        has_rows = [_has_rows(self.task.tabulation)]
        for implicate in self.task.tabulation.other_implicates:
            if given.sampling_variance == "first":
                estimates.append(full_sample_estimates(implicate)[0])
                continue
            # A copy, so that the supplied weights that it reads are freed before the next one's.
            implicate = replace(implicate, survey=replace(implicate.survey))
            its_notes = Notes()
            its_figures = figures_of(implicate, its_notes)
            notes.add_new_codes(its_notes)
            estimates.append(its_figures.estimate)
            if len(figures.replicates) > 0:
                its_figures = replace(its_figures, scheme=figures.scheme)
            with_variances.append(its_figures)
            has_rows.append(_has_rows(implicate))
        return rubins_rules(np.array(estimates), with_variances, np.array(has_rows))


def _has_rows(tabulation: Tabulation) -> Array:
    """Mark the result rows whose domain holds rows of data in one implicate."""
    marks = []
    for estimand in tabulation.estimands:
        if any(isinstance(leaf.domains, AlignedDomains) for leaf in estimand.leaves()):
            marks.append(estimand.per_term(estimand.domains.members().sizes > 0))
        else:
            marks.append(np.ones(estimand.size, bool))
    return np.concatenate(marks)


def rubins_rules(estimates: Array, each: Sequence[RowVariances], has_rows: Array) -> RowVariances:
    """Pool the estimates (implicates × rows) of all M implicates, and the variances of `each`.

    `has_rows` (each × rows) is false where an implicate lacks the domain. Such an implicate has no
    say in the degrees of freedom.
    """
    count = len(estimates)
    within = np.mean([figures.variance for figures in each], axis=0)
    # Subtracting the first makes B_M exactly 0 where the implicates agree.
    between = (estimates - estimates[0]).var(axis=0, ddof=1)
    added = (1 + 1 / count) * between
    total = within + added

    df = np.where(has_rows, [figures.df for figures in each], np.inf)
    complete_data_df = np.where(has_rows.any(axis=0), df.min(axis=0), 0)
    naive_variance = np.mean([figures.naive_variance for figures in each], axis=0)
    with_replicates = [figures for figures in each if len(figures.replicates) > 0] or each
    replicates = np.mean([figures.replicates for figures in with_replicates], axis=0)
    if len(with_replicates) < len(each):
        replicates[:] = np.nan  # A replicate's estimate is the mean over all implicates.
    failed = [~np.isfinite(one.replicates) & ~one.is_linearised for one in with_replicates]
    # An implicate whose replicates do not vary has no relative error.
    errors = np.array([figures.se_error for figures in each])
    se_error = divide(np.nansum(errors, axis=0), np.isfinite(errors).sum(axis=0))
    from_replicates = np.mean([one.variance * ~one.is_linearised for one in each], axis=0)
    unmarked = np.zeros(len(total), bool)
    codes = dict.fromkeys(code for figures in each for code in figures.flags)
    return replace(
        with_replicates[0],
        estimate=estimates.mean(axis=0),
        variance=total,
        naive_variance=np.where(np.isnan(between), np.nan, naive_variance),
        response_variance=np.mean([figures.response_variance for figures in each], axis=0),
        df=barnard_rubin_df(divide(added, total, 0), count, complete_data_df),
        certain=np.all([figures.certain for figures in each], axis=0),
        se_error=se_error * divide(from_replicates, total),
        replicates=replicates,
        failed_replicates=np.any(failed, axis=0).sum(axis=0),
        interval_ends=np.full(each[0].interval_ends.shape, np.nan),
        flags={
            code: np.any([figures.flags.get(code, unmarked) for figures in each], axis=0)
            for code in codes
        },
        is_linearised=np.all([figures.is_linearised for figures in each], axis=0),
        obstacles=tuple(obstacle for figures in each for obstacle in figures.obstacles),
    )
