"""A quick route for a publication's quantiles, poverty and inequality: one sort serves them all.

The requests on one variable share its order in each replicate. Those with the same domains also
share their running sums of weights, and those with the same poverty line share its median.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.sorted_cells import (
    RanksByCell,
    SortedCells,
    SortedValues,
    WeightsTooUnequal,
    take_in_each,
    whole_weights,
)
from survboot.engine.evaluators import FromRows
from survboot.engine.fast.rank_formulas import FORMULAS
from survboot.engine.pipeline import CompletedBlock, Evaluator
from survboot.estimands.estimand import Estimand
from survboot.estimands.user_function import UserEstimand
from survboot.statistics.poverty import AgainstLine

_LEAST_SHARE_OF_ROWS = 0.25  # A request on fewer of the rows is quicker with a sort of its own.
_MOST_SEARCHES = 2
_WORKING_ARRAYS = 11


def sharing_sorts(
    estimands: Iterable[Estimand], has_own_route: Callable[[Estimand], bool]
) -> dict[Estimand, Evaluator]:
    """Return an evaluator for each of the estimands' leaves that this route serves.

    One that has a quick route of its own joins only a sort that others need anyway.
    """
    by_variable = defaultdict(list)
    for leaf in dict.fromkeys(leaf for estimand in estimands for leaf in estimand.leaves()):
        if _can_share(leaf):
            by_variable[leaf.name].append(leaf)
    evaluators: dict[Estimand, Evaluator] = {}
    for members in by_variable.values():
        if _is_worth_sorting([each for each in members if not has_own_route(each)]):
            sort = SharedSort(members)
            evaluators |= {each: FromSharedSort(each, sort) for each in members}
    return evaluators


def _is_worth_sorting(members: list[Estimand]) -> bool:
    """Say whether a sort is quicker than a search for each quantile of some large domains."""
    searches = sum(bool(each.statistic.probabilities or each.threshold) for each in members)
    if searches > _MOST_SEARCHES:
        return True
    return any(each.statistic.wants_sorted(each.cells) for each in members)


def _can_share(estimand: Estimand) -> bool:
    """Say whether it is a statistic of ranks, in fixed domains that have one poverty line each."""
    if isinstance(estimand, UserEstimand) or type(estimand.statistic) not in FORMULAS:
        return False
    cells = estimand.cells
    if estimand.domains.varies or not cells.sizes.all():
        return False
    has_value = _has_value(estimand)
    if len(cells) < _LEAST_SHARE_OF_ROWS * has_value.sum() or not cells.pick(has_value).all():
        return False
    if not estimand.threshold:
        return True
    return _has_one_line_in_each_cell(estimand) and _can_share(estimand.threshold)


def _has_one_line_in_each_cell(estimand: Estimand) -> bool:
    if not estimand.request.line_by:
        return True
    return bool((estimand.cells.spread(estimand.line_of_cell) == estimand.line_of_entry).all())


def _has_value(estimand: Estimand) -> Array:
    """Mark the rows that have a value in every completed full sample."""
    values = estimand.completed[0]
    return np.logical_and.reduce(np.isfinite(values).reshape(-1, values.shape[-1]))


class FromSharedSort:
    """It hands over one estimand's part of what a `SharedSort` computes for a completed block."""

    needs_row_weights = True

    def __init__(self, estimand: Estimand, sort: "SharedSort") -> None:
        self.estimand = estimand
        self.sort = sort
        self.bytes_per_replicate = sort.bytes_per_replicate

    def __call__(self, completed: CompletedBlock) -> Array:
        results = completed.once(self.sort, partial(self.sort.evaluate, completed))
        if results is None:
            return FromRows(self.estimand)(completed)
        return self.estimand.to_rows(results[self.estimand])


class _Breakdown(NamedTuple):
    """Some domains, and the estimands that are asked of them."""

    cells: Partition
    cell_of_row: Array  # For each row with a value. One in no domain has `cells.count`.
    thresholds: list[Estimand]
    members: list[Estimand]


class SharedSort:
    """The statistics of the ranks of one variable, computed together."""

    def __init__(self, members: list[Estimand]) -> None:
        self.name = members[0].name
        self.in_full_sample = members[0].completed[0]
        self.with_value = Partition.whole(np.flatnonzero(_has_value(members[0])))
        self.bytes_per_replicate = 8.0 * _WORKING_ARRAYS * self.in_full_sample.size

        breakdowns: dict[bytes, _Breakdown] = {}
        for each in members:
            if each.threshold:
                self._breakdown(each.threshold, breakdowns).thresholds.append(each.threshold)
            self._breakdown(each, breakdowns).members.append(each)
        self.breakdowns = list(breakdowns.values())
        # Where the replicates keep the full sample's values, these are found only once.
        self._fixed: tuple[SortedValues, list[RanksByCell]] | None = None

    def _breakdown(self, estimand: Estimand, known: dict[bytes, _Breakdown]) -> _Breakdown:
        cells = estimand.cells
        cell_of_row = np.full(self.in_full_sample.shape[-1], cells.count, np.int32)
        cell_of_row[cells.rows] = cells.cells
        cell_of_row = self.with_value.pick(cell_of_row)
        key = cell_of_row.tobytes() + str(cells.count).encode()
        return known.setdefault(key, _Breakdown(cells, cell_of_row, [], []))

    def evaluate(self, completed: CompletedBlock) -> dict[Estimand, Array] | None:
        """Return each member's results (…, domains, terms), or None for the general way."""
        values = self.with_value.pick(completed.values.get(self.name, self.in_full_sample))
        if not np.isfinite(values.sum()):
            return None
        block = completed.block
        try:
            weights = block.once("whole weights", lambda: whole_weights(block.weights))
            weights = self.with_value.pick(weights)
            if completed.stacked:
                weights = weights[:, None]
            are_fixed = self.name not in completed.values and values.ndim == 1
            return self._evaluate_samples(values, weights, are_fixed)
        except WeightsTooUnequal:
            return None

    def _evaluate_samples(
        self, values: Array, weights: Array, are_fixed: bool
    ) -> dict[Estimand, Array]:
        shape = np.broadcast_shapes(values.shape, weights.shape)
        weights = np.broadcast_to(weights, shape).reshape(-1, shape[-1])
        fixed_ranks = None
        if are_fixed:
            ascending, fixed_ranks = self._sorted_once(values)
        else:
            ascending = SortedValues.of(np.broadcast_to(values, shape).reshape(weights.shape))
        by_rank = take_in_each(weights, ascending.rows)
        has_negative = weights.min(axis=1) < 0

        def sorted_cells(number: int) -> SortedCells:
            if fixed_ranks:
                return SortedCells(fixed_ranks[number], by_rank, has_negative)
            cells, cell_of_row, *_ = self.breakdowns[number]
            return SortedCells(RanksByCell(ascending, cells, cell_of_row), by_rank, has_negative)

        # The medians behind the poverty lines come first, and their sums are kept for later.
        results: dict[Estimand, Array] = {}
        kept = {}
        for number, breakdown in enumerate(self.breakdowns):
            if breakdown.thresholds:
                kept[number] = sorted_cells(number)
                medians = _results_of(breakdown.thresholds[0], kept[number], {})
                results |= dict.fromkeys(breakdown.thresholds, medians)
        for number, breakdown in enumerate(self.breakdowns):
            entries = kept.pop(number, None) or sorted_cells(number)
            for each in breakdown.members:
                results[each] = _results_of(each, entries, results)
        return {each: own.reshape(*shape[:-1], *own.shape[1:]) for each, own in results.items()}

    def _sorted_once(self, values: Array) -> tuple[SortedValues, list[RanksByCell]]:
        if self._fixed is None:
            ascending = SortedValues.of(values[None])
            ranks = [RanksByCell(ascending, *breakdown[:2]) for breakdown in self.breakdowns]
            self._fixed = ascending, ranks
        return self._fixed


def _results_of(estimand: Estimand, entries: SortedCells, medians: dict[Estimand, Array]) -> Array:
    """Return an estimand's results (samples, domains, terms), given its threshold's medians."""
    statistic = estimand.statistic
    line = np.zeros(1)
    if estimand.threshold:
        assert isinstance(statistic, AgainstLine)
        line = statistic.lines(medians[estimand.threshold][:, estimand.line_of_cell, 0])
    elif isinstance(statistic, AgainstLine):
        line = statistic.lines()
    line = np.broadcast_to(line, entries.total.shape)
    results = FORMULAS[type(statistic)](statistic, entries, line)
    return np.where(np.isnan(line)[..., None], np.nan, results)
