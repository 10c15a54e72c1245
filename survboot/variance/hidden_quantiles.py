"""Results that rest on a quantile which no row shows, such as the median behind a poverty line.

Where values are heaped at that quantile, its replicates hardly vary, and the result's SE cannot be
trusted. Such a result gets the flag `heaped_quantile`. A poverty line is a multiple of its median,
so it also takes that multiple of the median's SE and interval, which are then Woodruff's.

The same flag goes to whatever rests on a heaped quantile under `derive`, such as a cut-off.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.order import ChainOrder, Entry
from survboot.fit.survey import FittedSurvey
from survboot.spec.derive import InDomains
from survboot.statistics.poverty import PovertyLine
from survboot.variance.heaps import (
    LEAST_HEAP,
    heaped_by_own_se,
    heaped_in_replicates,
    rows_of_domains,
    sum_at_quantiles,
)
from survboot.variance.row_variances import FiguresOf, RowVariances

# Half of the replicates repeat a quantile only if its heap holds about 1.35 standard errors of a
# share of 1/2. A heap under this many is not worth the replicates that would show it.
_LEAST_HEAP_IN_STANDARD_ERRORS = 0.5


def with_hidden_quantiles(
    figures: RowVariances, tabulation: Tabulation, among: Array, figures_of: FiguresOf
) -> RowVariances:
    """Return the figures with the rows marked that rest on a heaped quantile.

    Only the rows that `among` marks are looked at. `figures_of` gives the figures of other
    estimands, by the method of those rows.
    """
    figures = _with_derived_quantiles(figures, tabulation, among, figures_of)
    suspects: dict[Estimand, Estimand] = {}  # For each quantile, the estimand that rests on it.
    for estimand in _with_marked_rows(tabulation, among):
        for quantile in estimand.hidden_quantiles():
            if _may_be_heaped(quantile, tabulation.survey):
                suspects[quantile] = estimand
    if not suspects:
        return figures

    of_quantiles = tabulation.with_estimands(list(suspects))
    quantile_figures = figures_of(of_quantiles)
    figures = figures.copy()
    for quantile, estimand in suspects.items():
        rows = tabulation.rows[estimand]
        domains = slice(rows.start, rows.start + estimand.domains.count)
        heaped = _heaped(quantile, of_quantiles, quantile_figures)
        if quantile is not estimand.threshold:
            marks = heaped.reshape(estimand.domains.count, -1).any(axis=1)
        elif estimand.domains.varies:
            marks = np.full(estimand.domains.count, heaped.any())
        else:
            by_entry = np.broadcast_to(heaped[estimand.line_of_entry], len(estimand.cells))
            marks = (estimand.cells.sums(by_entry) > 0) & among[domains]
            if isinstance(estimand.statistic, PovertyLine) and estimand.request.interval != "t":
                medians = of_quantiles.rows[quantile].start + estimand.line_of_cell
                medians = np.broadcast_to(medians, len(marks))[marks]
                lines = domains.start + np.flatnonzero(marks)
                factor = estimand.statistic.line.factor
                _take_multiple(figures, lines, factor, quantile_figures, medians)
        figures.flags["heaped_quantile"][domains] |= marks & among[domains]
    return figures


def _with_marked_rows(tabulation: Tabulation, marks: Array) -> list[Estimand]:
    return [estimand for estimand, rows in tabulation.rows.items() if marks[rows].any()]


def _heaped(quantile: Estimand, tabulation: Tabulation, figures: RowVariances) -> Array:
    """Mark those of an estimand's quantiles that are heaped, by domain and term."""
    if quantile.statistic.probabilities:
        return figures.flags["heaped_quantile"][rows_of_domains(tabulation, quantile)]
    # The median of the poor lies at no fixed probability, and so has not been looked at.
    if len(figures.replicates):
        return heaped_in_replicates(quantile, tabulation, figures)
    return heaped_by_own_se(quantile, tabulation, figures)


def _with_derived_quantiles(
    figures: RowVariances, tabulation: Tabulation, among: Array, figures_of: FiguresOf
) -> RowVariances:
    """Mark the rows that rest on a heaped quantile of an entry under `derive`."""
    resting_on: dict[Estimand, list[Estimand]] = {}
    for estimand in _with_marked_rows(tabulation, among):
        for derived in tabulation.derived_behind(estimand):
            resting_on.setdefault(derived, []).append(estimand)
    suspects: dict[Estimand, list[Estimand]] = {}
    for derived, estimands in resting_on.items():
        for quantile in (
            [derived] if derived.statistic.probabilities else derived.hidden_quantiles()
        ):
            if _may_be_heaped(quantile, tabulation.survey):
                suspects[quantile] = estimands
    if not suspects:
        return figures

    of_quantiles = tabulation.with_estimands(list(suspects))
    quantile_figures = figures_of(of_quantiles)
    figures = figures.copy()
    for quantile, estimands in suspects.items():
        heaped = _heaped(quantile, of_quantiles, quantile_figures)
        is_heaped = np.any(heaped.reshape(quantile.domains.count, -1), axis=1)
        heaped_domains = list(compress(quantile.domains.labels(), is_heaped))
        for estimand in estimands:
            marks = _domains_that_meet(heaped_domains, estimand, tabulation.survey)
            marks = estimand.per_term(np.append(marks, marks[estimand.domains.compared]))
            rows = tabulation.rows[estimand]
            figures.flags["heaped_quantile"][rows] |= marks & among[rows]
    return figures


def _domains_that_meet(
    others: Sequence[Mapping[str, str]], estimand: Estimand, survey: FittedSurvey
) -> Array:
    """Mark an estimand's domains whose rows may take values from one of some other domains.

    Those with another level of the same column cannot, unless a further step lies between.
    """
    labels = estimand.domains.labels()
    if not others:
        return np.zeros(len(labels), bool)
    shared = [name for name in others[0] if name in labels[0]]
    if _takes_values_from_afar(estimand, survey.order):
        shared = []
    levels_of_others = {tuple(other[name] for name in shared) for other in others}
    return np.array([tuple(own[name] for name in shared) in levels_of_others for own in labels])


def _takes_values_from_afar(estimand: Estimand, order: ChainOrder) -> bool:
    """Say whether a step hands on what rests on the weights from one row to another."""
    moved: set[Entry] = set()
    for entry in order.behind(order.entries_making(estimand.varying)):
        given = order.design.derive[entry.name] if entry.derives else None
        if moved.intersection(order.needs[entry]):
            if not isinstance(given, str):
                return True
            moved.add(entry)
        elif isinstance(given, InDomains):
            moved.add(entry)
    return False


def _may_be_heaped(quantile: Estimand, survey: FittedSurvey) -> bool:
    """Say, from the full sample alone, whether enough rows and weight lie at some quantile."""
    data = survey.full_sample
    domains = quantile.domains.count
    terms = len(quantile.statistic.terms)
    by_sample = quantile.evaluate(data.weights, {}).reshape(-1, quantile.size)
    values = by_sample.mean(axis=0)[: domains * terms]
    has_rows = sum_at_quantiles(quantile, values, data.has_weight) >= LEAST_HEAP
    if not has_rows.any():
        return False
    squares = data.weights**2 * (1 - survey.sample.inclusion())
    by_sample = quantile.over_domains(partial(_sum, terms), squares, {}).reshape(-1, len(values))
    standard_error = np.sqrt(by_sample.mean(axis=0)) / 2  # Of the weight of half the domain.
    heap = sum_at_quantiles(quantile, values, data.weights)
    return bool((has_rows & (heap >= _LEAST_HEAP_IN_STANDARD_ERRORS * standard_error)).any())


def _sum(terms: int, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
    return np.repeat(cells.sums(weights)[..., None], terms, axis=-1)


def _take_multiple(
    figures: RowVariances, rows: Array, factor: float, source: RowVariances, source_rows: Array
) -> None:
    """Give some rows the variances and intervals of others, times a factor."""
    figures.variance[rows] = factor**2 * source.variance[source_rows]
    figures.naive_variance[rows] = factor**2 * source.naive_variance[source_rows]
    figures.response_variance[rows] = factor**2 * source.response_variance[source_rows]
    figures.se_error[rows] = source.se_error[source_rows]
    figures.interval_ends[:, rows] = factor * source.interval_ends[:, source_rows]
