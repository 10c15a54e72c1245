"""Woodruff's interval for a quantile, from the variance of the distribution function.

Let F be the share of the weight at or below the estimated quantile at p, and se(F) its standard
error under the row's own estimator. The ends of the interval are the quantiles at

    p − t se(F)   and   F + t se(F)

and the SE is the interval's width over 2t (Woodruff 1952). It serves linearised quantiles, and
those that ask for `interval: woodruff`. It also serves where the replicates are too coarse to show
a quantile's variance: for heaped values, and under strong damping.

In this file, `figures_of` gives the variances of other estimands by the method of the rows at hand.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.arrays.student import t_quantile
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.statistics.quantiles import DistributionFunction, cuts_at, quantiles_at
from survboot.variance.estimator import VarianceTask
from survboot.variance.heaps import (
    heaped_by_own_se,
    heaped_by_share,
    heaped_in_replicates,
    rows_of_domains,
)
from survboot.variance.linearised.quantile_by_share import takes_woodruff
from survboot.variance.row_variances import FiguresOf, RowVariances

WOODRUFF_RHO = 0.5  # From this damping on, a quantile's replicates move too little.
_NEARLY_INFINITE_DF = 1e6


class _Shares(NamedTuple):
    """The shares F up to one estimand's quantiles, and their place among some figures."""

    estimand: Estimand
    figures: RowVariances
    rows: slice  # All their result rows.
    of_domains: slice  # Those without the comparisons.


def with_replicated_intervals(
    figures: RowVariances, task: VarianceTask, figures_of: FiguresOf
) -> RowVariances:
    """Return the figures with Woodruff's interval and SE in the replicated rows that take them."""
    tabulation = task.tabulation
    is_replicated = ~figures.is_linearised
    quantiles = _quantile_estimands(tabulation, is_replicated)
    if not quantiles or not len(figures.replicates):
        return figures
    heaped = np.zeros(tabulation.size, bool)
    for estimand in quantiles:
        rows = rows_of_domains(tabulation, estimand)
        heaped[rows] = heaped_in_replicates(estimand, tabulation, figures) & is_replicated[rows]
    asked = tabulation.by_row([each.request.interval or "" for each in tabulation.estimands])
    is_coarse = heaped | (task.scheme.rho >= WOODRUFF_RHO)
    wanted = is_replicated & (is_coarse | (asked == "woodruff")) & (asked != "t")

    figures = figures.copy()
    figures.flags["heaped_quantile"] |= heaped
    quantiles = [each for each in quantiles if wanted[rows_of_domains(tabulation, each)].any()]
    for estimand, shares in _with_shares(quantiles, tabulation, figures, figures_of):
        rows = rows_of_domains(tabulation, estimand)
        t = np.where(wanted[rows], t_quantile(figures.df[rows], task.settings.confidence), np.nan)
        changed = _set_intervals(figures, tabulation, estimand, shares, t)
        _compare_by_replicates(figures, estimand, tabulation.rows[estimand], shares, changed)
    return figures


def with_linearised_intervals(
    figures: RowVariances, task: VarianceTask, figures_of: FiguresOf
) -> RowVariances:
    """Return the figures with Woodruff's interval and SE in the linearised rows that take them."""
    tabulation = task.tabulation
    quantiles = _quantile_estimands(tabulation, figures.is_linearised)
    if not quantiles:
        return figures
    figures = figures.copy()
    heaped = np.zeros(tabulation.size, bool)
    for estimand in quantiles:
        if not takes_woodruff(estimand):
            rows = rows_of_domains(tabulation, estimand)
            heaped[rows] = heaped_by_own_se(estimand, tabulation, figures)

    quantiles = list(filter(takes_woodruff, quantiles))
    for estimand, shares in _with_shares(quantiles, tabulation, figures, figures_of):
        all_rows = tabulation.rows[estimand]
        rows = rows_of_domains(tabulation, estimand)
        _take_over_from_shares(figures, all_rows, shares)
        # A row without degrees of freedom has no interval, but still an SE.
        has_df = figures.df[rows] > 0
        df = np.where(has_df, figures.df[rows], _NEARLY_INFINITE_DF)
        t = np.where(figures.is_linearised[rows], t_quantile(df, task.settings.confidence), np.nan)
        _set_intervals(figures, tabulation, estimand, shares, t)
        np.copyto(figures.interval_ends[:, rows], np.nan, where=~has_df)
        _compare_by_covariances(figures, estimand, all_rows, shares)

        share = shares.figures.estimate[shares.of_domains]
        se = np.sqrt(shares.figures.variance[shares.of_domains])
        heaped[rows] = heaped_by_share(estimand, tabulation, figures, share, se)
    figures.flags["heaped_quantile"] |= heaped & figures.is_linearised
    return figures


def _quantile_estimands(tabulation: Tabulation, marks: Array) -> list[Estimand]:
    """Return the estimands of quantiles that have a marked row."""
    return [
        estimand
        for estimand, rows in tabulation.rows.items()
        if estimand.statistic.probabilities and marks[rows].any()
    ]


def _with_shares(
    quantiles: Sequence[Estimand],
    tabulation: Tabulation,
    figures: RowVariances,
    figures_of: FiguresOf,
) -> Iterator[tuple[Estimand, _Shares]]:
    """Yield each estimand of quantiles with the figures of F, the share at or below each."""
    if not quantiles:
        return
    shares = []
    for estimand in quantiles:
        estimates = figures.estimate[rows_of_domains(tabulation, estimand)]
        cuts = cuts_at(estimates.reshape(estimand.domains.count, -1))
        shares.append(estimand.with_statistic(DistributionFunction(estimand.statistic, cuts)))
    of_shares = tabulation.with_estimands(shares)
    their_figures = figures_of(of_shares)
    for estimand, share in zip(quantiles, shares):
        of_domains = rows_of_domains(of_shares, share)
        yield estimand, _Shares(share, their_figures, of_shares.rows[share], of_domains)


def _take_over_from_shares(figures: RowVariances, rows: slice, shares: _Shares) -> None:
    """Give linearised quantiles their shares' df, `se_error` and warnings, but no variance."""
    is_linearised = figures.is_linearised[rows]
    np.copyto(figures.df[rows], shares.figures.df[shares.rows], where=is_linearised)
    np.copyto(figures.se_error[rows], shares.figures.se_error[shares.rows], where=is_linearised)
    for code, marks in shares.figures.flags.items():
        own = figures.flags.setdefault(code, np.zeros(len(figures.estimate), bool))
        np.copyto(own[rows], marks[shares.rows], where=is_linearised)
    for variances in figures.variances():
        np.copyto(variances[rows], np.nan, where=is_linearised)


def _set_intervals(
    figures: RowVariances, tabulation: Tabulation, estimand: Estimand, shares: _Shares, t: Array
) -> Array:
    """Write one estimand's intervals and variances into the figures, and mark those that it wrote.

    `t` is NaN in the rows that are to stay as they are.
    """
    rows = rows_of_domains(tabulation, estimand)
    share = shares.figures
    share_rows = shares.of_domains
    weights = tabulation.survey.full_sample.weights
    p = np.tile(estimand.statistic.probabilities, estimand.domains.count)
    margin = t * np.sqrt(share.variance[share_rows])
    lower = _quantiles(estimand, weights, p - margin)
    upper = _quantiles(estimand, weights, share.estimate[share_rows] + margin)
    variance = ((upper - lower) / (2 * t)) ** 2

    # The naive variance and the second component keep the proportions that they have for F.
    scale = divide(variance, share.variance[share_rows], 0)
    changed = np.isfinite(lower)
    for column, new in (
        (figures.interval_ends[0], lower),
        (figures.interval_ends[1], upper),
        (figures.variance, variance),
        (figures.naive_variance, share.naive_variance[share_rows] * scale),
        (figures.response_variance, share.response_variance[share_rows] * scale),
        (figures.se_error, share.se_error[share_rows]),
        (figures.woodruff_slope, np.sqrt(scale)),
    ):
        np.copyto(column[rows], new, where=changed)
    return changed


def _quantiles(estimand: Estimand, weights: Array, probabilities: Array) -> Array:
    """Return the quantile at each row's own probability, averaged over the completed samples."""
    kernel = partial(quantiles_at, probabilities.reshape(estimand.domains.count, -1))
    by_sample = estimand.over_domains(kernel, weights, {}).reshape(-1, len(probabilities))
    return by_sample.mean(axis=0)


class _Sides(NamedTuple):
    """For each comparison: the places of its two sides, and its derivatives by them."""

    compared: Array
    baseline: Array
    by_compared: Array
    by_baseline: Array


def sides_of_comparisons(estimand: Estimand, estimates: Array) -> _Sides:
    """Return the sides of an estimand's comparisons, given the estimates of all its rows."""
    terms = len(estimand.statistic.terms)
    domains = estimand.domains
    by_compared, by_baseline = estimand.gradients(estimates.reshape(-1, terms)[: domains.count])
    return _Sides(
        compared=(domains.compared[:, None] * terms + np.arange(terms)).ravel(),
        baseline=(domains.baseline_domains[:, None] * terms + np.arange(terms)).ravel(),
        by_compared=by_compared.ravel(),
        by_baseline=by_baseline.ravel(),
    )


def _compare_by_replicates(
    figures: RowVariances, estimand: Estimand, rows: slice, shares: _Shares, changed: Array
) -> None:
    """Give the comparisons of changed quantiles their variance, and their naive one.

    Two quantiles are taken to be correlated as the replicates of their shares are.
    """
    compared, baseline, by_compared, by_baseline = sides_of_comparisons(
        estimand, figures.estimate[rows]
    )
    replicates = shares.figures.replicates[:, shares.of_domains]
    mean_share = divide(np.nansum(replicates, axis=0), np.isfinite(replicates).sum(axis=0))
    deviations = np.nan_to_num(replicates - mean_share)
    deviations *= divide(1, np.linalg.norm(deviations, axis=0), 0)
    correlation = (deviations[:, compared] * deviations[:, baseline]).sum(axis=0)

    has_changed_side = (changed[compared] | changed[baseline]) & (baseline >= 0)
    for variances in (figures.variance, figures.naive_variance):
        se = np.sqrt(variances[rows])
        one = by_compared * se[compared]
        other = by_baseline * se[baseline]
        variance = np.maximum(one**2 + other**2 + 2 * correlation * one * other, 0)
        np.copyto(variances[rows][len(changed) :], variance, where=has_changed_side)


def _compare_by_covariances(
    figures: RowVariances, estimand: Estimand, rows: slice, shares: _Shares
) -> None:
    """Give the linearised comparisons their variances.

    The same comparison of the two shares has the variance a² v₁ + b² v₂ + 2 a b c, where a and b
    are its derivatives. That gives their covariance c. The quantiles' is c times both slopes.
    """
    own = sides_of_comparisons(estimand, figures.estimate[rows])
    _, _, a, b = sides_of_comparisons(shares.estimand, shares.figures.estimate[shares.rows])
    comparisons = slice(estimand.size - len(own.compared), None)
    slopes = figures.woodruff_slope[rows]
    one = own.by_compared * slopes[own.compared]
    other = own.by_baseline * slopes[own.baseline]
    is_linearised = figures.is_linearised[rows][comparisons]
    for of_quantiles, of_shares in zip(figures.variances(), shares.figures.variances()):
        of_shares = of_shares[shares.rows]
        v1 = of_shares[own.compared]
        v2 = of_shares[own.baseline]
        c = divide(of_shares[comparisons] - a**2 * v1 - b**2 * v2, 2 * a * b)
        variance = np.maximum(one**2 * v1 + other**2 * v2 + 2 * one * other * c, 0)
        np.copyto(of_quantiles[rows][comparisons], variance, where=is_linearised)
