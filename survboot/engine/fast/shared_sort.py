"""A quick route for a publication's quantiles, poverty and inequality: one sort serves them all.

The requests on one variable share its order in each replicate. Those with the same domains also
share their running sums of weights, and those with the same poverty line share its median.
Where the members of a household have one value and one weight, the households are sorted instead.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.alike_rows import AlikeRows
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
    of_runs: tuple[Partition, Array] | None  # The same two, if no run of alike rows is divided.


class _Order:
    """The ascending order of some samples' values: of their rows, or else of their `runs`."""

    def __init__(self, values: Array, runs: AlikeRows | None) -> None:
        self.runs = runs
        self.ascending = SortedValues.of(runs.of_runs(values) if runs else values)

    def ranks(self, breakdown: _Breakdown) -> RanksByCell:
        """Return the entries of some domains. They are whole runs where the domains allow it."""
        if not self.runs:
            return RanksByCell(self.ascending, breakdown.cells, breakdown.cell_of_row)
        if breakdown.of_runs:
            return RanksByCell(self.ascending, *breakdown.of_runs)
        cells, cell_of_row, *_ = breakdown
        return RanksByCell(self.ascending, cells, cell_of_row, self._rank_of_row)

    @cached_property
    def _rank_of_row(self) -> Array:
        assert self.runs
        return self.runs.ranks_of_rows(self.ascending.rows)

    def weights_by_rank(self, weights: Array) -> tuple[Array, Array]:
        """Return the weight of one row at each rank, and that of all the rows at it."""
        if not self.runs:
            of_row = take_in_each(weights, self.ascending.rows)
            return of_row, of_row
        of_row = take_in_each(weights, self.runs.firsts.take(self.ascending.rows, mode="wrap"))
        return of_row, of_row * self.runs.sizes.take(self.ascending.rows, mode="wrap")


class SharedSort:
    """The statistics of the ranks of one variable, computed together."""

    def __init__(self, members: list[Estimand]) -> None:
        self.members = members
        self.name = members[0].name
        self.in_full_sample = members[0].completed[0]
        self.with_value = Partition.whole(np.flatnonzero(_has_value(members[0])))
        self.bytes_per_replicate = 8.0 * _WORKING_ARRAYS * self.in_full_sample.size
        pick = self.with_value.pick
        self.runs = AlikeRows.find(pick(self.in_full_sample), pick(members[0].design_weights))

        breakdowns: dict[bytes, _Breakdown] = {}
        for each in members:
            if each.threshold:
                self._breakdown(each.threshold, breakdowns).thresholds.append(each.threshold)
            self._breakdown(each, breakdowns).members.append(each)
        self.breakdowns = list(breakdowns.values())
        # Where the replicates keep the full sample's values, these are found only once.
        self._fixed: dict[AlikeRows | None, tuple[_Order, list[RanksByCell]]] = {}

    def _breakdown(self, estimand: Estimand, known: dict[bytes, _Breakdown]) -> _Breakdown:
        cells = estimand.cells
        cell_of_row = cells.cell_of_row(self.in_full_sample.shape[-1]).astype(np.int32)
        cell_of_row = self.with_value.pick(cell_of_row)
        key = cell_of_row.tobytes() + str(cells.count).encode()
        if key not in known:
            of_runs = self.runs.cells_of_runs(cell_of_row, cells.count) if self.runs else None
            known[key] = _Breakdown(cells, cell_of_row, [], [], of_runs)
        return known[key]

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
        runs = self.runs
        if runs and not (runs.agree_in(weights) and runs.agree_in(values)):
            runs = None
        weights = np.broadcast_to(weights, shape).reshape(-1, shape[-1])
        fixed_ranks = None
        if are_fixed:
            order, fixed_ranks = self._sorted_once(values, runs)
        else:
            order = _Order(np.broadcast_to(values, shape).reshape(weights.shape), runs)
        weight_of_row, weight_of_run = order.weights_by_rank(weights)
        has_negative = weight_of_row.min(axis=1) < 0

        def sorted_cells(number: int) -> SortedCells:
            breakdown = self.breakdowns[number]
            ranks = fixed_ranks[number] if fixed_ranks else order.ranks(breakdown)
            by_rank = weight_of_run if breakdown.of_runs else weight_of_row
            return SortedCells(ranks, by_rank, has_negative)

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

    def _sorted_once(
        self, values: Array, runs: AlikeRows | None
    ) -> tuple[_Order, list[RanksByCell]]:
        if runs not in self._fixed:
            order = _Order(values[None], runs)
            self._fixed[runs] = order, [order.ranks(breakdown) for breakdown in self.breakdowns]
        return self._fixed[runs]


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
