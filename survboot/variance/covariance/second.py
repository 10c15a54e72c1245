"""The cross terms of v₂, as far as the rows' variances include it.

v₂ is a quadratic form. So with two results a and b, each divided by the root of its own v₂, their
correlation in v₂ is

    [v₂(a + b) − v₂(a − b)] / [v₂(a + b) + v₂(a − b)]

The sum and the difference get their v₂ as any formula does: from derivatives, or by simulation.
Two domains of one estimate take the closed form, as their comparison does, if that differs or a
formula has no v₂, as under `clustered` or multiple imputation.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, Sparse, sparse_matrix
from survboot.arrays.solve import divide
from survboot.chain.step import LinearisationPoint
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import SurvbootError
from survboot.estimands.composite import Composite, MatchedDomains, distinct_names
from survboot.estimands.estimand import Estimand
from survboot.parallel.runner import Runner
from survboot.variance.choice import choose_estimators
from survboot.variance.degrees_of_freedom import DesignDf
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.figures import empty_figures
from survboot.variance.second_component.closed_form import ClosedForm, has_formula
from survboot.variance.second_component.component import SecondComponents
from survboot.variance.second_component.later_phases import item_models_added

_PAIRS_AT_ONCE = 5_000
_ROUNDING = 1e-8


class _ScaledRows(NamedTuple):
    """Some rows of one estimand, with their places in the matrix and 1/√v₂."""

    estimand: Estimand
    rows: Array
    places: Array
    scales: Array

    def take(self, chosen: Array) -> "_ScaledRows":
        """Return some of the rows, which may repeat."""
        rows = self.rows[chosen]
        return _ScaledRows(self.estimand, rows, self.places[chosen], self.scales[chosen])


class SumsAndDifferences(Composite):
    """The sum of each pair of scaled rows, and then the difference of each."""

    def __init__(self, one: _ScaledRows, other: _ScaledRows) -> None:
        self.one = one
        self.other = other
        self.request = one.estimand.request.model_copy(update={"baseline": None, "interval": None})
        self.name = one.estimand.name
        self.number = one.estimand.number
        self.key = one.estimand.key
        self.is_share = False
        parts = [one.estimand, other.estimand]
        own_terms, other_terms = (len(part.statistic.terms) for part in parts)
        domains = [one.rows // own_terms, parts[0].size // own_terms + other.rows // other_terms]
        self.domains = MatchedDomains([{}] * (2 * len(one.rows)), parts, np.tile(domains, 2))
        self.names = distinct_names([part.names for part in parts])
        self._set_parts(parts, terms=(None,))

    def combine(self, results: Sequence[Array]) -> Array:
        a = results[0][..., self.one.rows] * self.one.scales
        b = results[1][..., self.other.rows] * self.other.scales
        return np.concatenate([a + b, a - b], axis=-1)

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        by: dict[Hashable, Sparse] = {}
        for side, signs in ((self.one, (1, 1)), (self.other, (1, -1))):
            slopes = np.outer(signs, side.scales).ravel()
            part = side.estimand
            shape = (self.size, part.size)
            matrix = sparse_matrix(slopes, np.arange(self.size), np.tile(side.rows, 2), shape)
            by[part] = by[part] + matrix if part in by else matrix
        return [Derivative(self, by)]


def second_covariance(task: VarianceTask, rows: Array, runner: Runner) -> Array:
    """Return what v₂ adds to the covariances of some rows. It is NaN where a pair has no value."""
    added = _added_variance(task, runner)[rows]
    correlation = np.where(np.outer(added > 0, added > 0), np.nan, 0)
    np.fill_diagonal(correlation, 1)
    scaled = []
    for estimand, its_rows in task.tabulation.rows.items():
        places = np.flatnonzero((rows >= its_rows.start) & (rows < its_rows.stop) & (added > 0))
        if len(places):
            own_rows = rows[places] - its_rows.start
            scaled.append(_ScaledRows(estimand, own_rows, places, added[places] ** -0.5))

    is_exact = np.zeros(correlation.shape, bool)
    for pairs in _groups_of_pairs(scaled, task):
        of_pairs = _task_of(pairs, task)
        variances = _added_variance(of_pairs, runner)
        for each in pairs:
            of_sums, of_differences = variances[of_pairs.tabulation.rows[each]].reshape(2, -1)
            values = divide(of_sums - of_differences, of_sums + of_differences)
            correlation[each.one.places, each.other.places] = values
            correlation[each.other.places, each.one.places] = values
            # By the way that gave the rows their own v₂, the two add up to 2 (1 + 1).
            is_exact[each.one.places, each.other.places] = (
                np.abs(of_sums + of_differences - 4) < _ROUNDING
            )
    for of_estimand in scaled:
        _set_from_closed_form(correlation, is_exact, of_estimand, task)
    return np.asarray(correlation * np.outer(np.sqrt(added), np.sqrt(added)))


def _added_variance(task: VarianceTask, runner: Runner) -> Array:
    """Return what the second component and any later phases add to each row's variance."""
    size = task.tabulation.size
    estimate = full_sample_estimates(task.tabulation).mean(axis=0)
    figures = empty_figures(
        task, estimate, DesignDf(df=np.ones(size), certain=np.zeros(size, bool))
    )
    figures.variance[:] = 0
    second = SecondComponents(task.tabulation, runner)
    return second.add_to(figures, task, choose_estimators(task)).variance


def _task_of(estimands: Sequence[Estimand], task: VarianceTask) -> VarianceTask:
    return VarianceTask(task.tabulation.with_estimands(estimands), task.settings, task.scheme)


def _groups_of_pairs(
    scaled: Sequence[_ScaledRows], task: VarianceTask
) -> Iterator[list[SumsAndDifferences]]:
    """Yield all pairs of rows that some estimator can take together, so many at a time."""
    group: list[SumsAndDifferences] = []
    count = 0
    for one, other in combinations_with_replacement(scaled, 2):
        is_pair = np.ones((len(one.rows), len(other.rows)), bool)
        own, its = np.nonzero(np.triu(is_pair, 1) if one is other else is_pair)
        for start in range(0, len(own), _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            pairs = SumsAndDifferences(one.take(own[some]), other.take(its[some]))
            try:
                choose_estimators(_task_of([pairs], task))
            except SurvbootError:
                break
            group.append(pairs)
            count += len(pairs.one.rows)
            if count >= _PAIRS_AT_ONCE:
                yield group
                group = []
                count = 0
    if group:
        yield group


def _set_from_closed_form(
    correlation: Array, is_exact: Array, scaled: _ScaledRows, task: VarianceTask
) -> None:
    """Fill in the pairs that have no exact value yet, and are one term of one estimand."""
    estimand, rows, places, scales = scaled
    if estimand.parts or not has_formula(estimand, task.survey):
        return
    term = rows % len(estimand.statistic.terms)
    is_open = ~is_exact[np.ix_(places, places)]
    waves = task.survey.sample.waves
    if waves:  # The closed form has an estimate of its own for how errors recur between waves.
        labels = estimand.domains.labels()
        labels = [*labels, *(labels[domain] for domain in estimand.domains.compared)]
        wave = np.array([each.get(waves.column, "") for each in labels])
        wave = wave[rows // len(estimand.statistic.terms)]
        is_open |= wave[:, None] != wave
    is_open = np.triu(is_open & (term[:, None] == term), 1)
    if not is_open.any():
        return
    sums = _ClosedFormOfSums(estimand, task)
    for i, j in zip(*np.nonzero(is_open)):
        a = scales[i] * sums.multiples(rows[i])
        b = scales[j] * sums.multiples(rows[j])
        of_sum = sums.variance(a + b, term[i])
        of_difference = sums.variance(a - b, term[i])
        if of_sum + of_difference > 0:
            value = (of_sum - of_difference) / (of_sum + of_difference)
            correlation[places[i], places[j]] = correlation[places[j], places[i]] = value


class _ClosedFormOfSums:
    """What the closed form adds to the variance of a sum of multiples of an estimand's domains."""

    def __init__(self, estimand: Estimand, task: VarianceTask) -> None:
        setting = task.settings.response_variance
        alone = task.tabulation.with_estimands([estimand])
        form = ClosedForm(alone, task.scheme.traits.fractions, setting == "clustered", frozenset())
        self._estimand = estimand
        self._closed_form = form
        self._terms = len(estimand.statistic.terms)
        self._comparison_slopes = form.comparison_slopes(estimand)
        self._linearised = form.linearised_variable(estimand)
        self._models = item_models_added(form, task) if estimand.imputed else []
        self._shares = [form.shares.phases]
        if setting != "omit":
            self._shares.append(form.shares.nonresponse)

    def multiples(self, row: int) -> Array:
        """Return a result row's derivative by each domain's estimate."""
        domains = self._estimand.domains
        domain, term = divmod(row, self._terms)
        multiples = np.zeros(domains.count)
        if domain < domains.count:
            multiples[domain] = 1
            return multiples
        pair = domain - domains.count
        by_compared, by_baseline = self._comparison_slopes
        multiples[domains.compared[pair]] += by_compared[pair, term]
        multiples[domains.baseline_domains[pair]] += by_baseline[pair, term]
        return multiples

    def variance(self, multiples: Array, term: int) -> float:
        """Return what is added for one term, given each domain's multiple."""
        domains = np.flatnonzero(multiples).tolist()
        if not domains:
            return 0.0
        variance = 0.0
        for share in filter(None, self._shares):
            z = [multiples[domain] * self._linearised(domain, term) for domain in domains]
            variance += share.of(np.sum(z, axis=0))
        slopes = [np.full(self._terms, multiples[domain]) for domain in domains]
        for sign, model in self._models:
            by_term = self._closed_form.of_combination(
                self._estimand, domains, slopes, model.clustered, model
            )
            variance += sign * by_term[term]
        return variance
