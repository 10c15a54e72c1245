"""The runs of a study. Each draws a sample, estimates by every method, and notes the errors.

A run's random numbers depend only on the study's seed, its kind and its number. So the results
are the same however the runs are spread over workers.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.solve import divide
from survboot.design.columns import Columns
from survboot.errors import SurvbootError
from survboot.results.rows import Row, row_identity
from survboot.simulation.estimation import (
    IntervalEstimates,
    design_for_method,
    estimate_intervals,
    estimate_points,
)
from survboot.simulation.world import World
from survboot.spec.design import Design, Variance
from survboot.spec.fields import validate
from survboot.spec.study import Method, Study

# The figures that a run notes for each method and result row. A truth run notes only the first.
POINT_ERROR = 0  # the estimate less the true value
VARIANCE = 1  # the variance estimate
COVERED = 2  # 1 if the interval holds the true value, and otherwise 0
WIDTH = 3  # of the interval
FIGURE_COUNT = 4

_SEED_BOUND = 2**63


class Batch(NamedTuple):
    """The runs from `start` up to `stop`.

    Truth runs make only point estimates, whose variance is the benchmark for all methods.
    """

    is_truth: bool
    start: int
    stop: int


@dataclass(frozen=True)
class BatchOutcome:
    """What the runs of one batch gave."""

    figures: Array  # runs × methods × result rows × figures, and NaN where a run gave none
    true_value_sums: Array  # for each result row, summed over the runs
    problems: dict[str, int]  # the messages of the runs that failed, and how often each came


@dataclass(frozen=True)
class _Run:
    """One sample, and what is needed to estimate from it and to judge the estimates."""

    sample: Columns
    designs: list[Design]  # one for each method
    seed: int  # of the replicates and imputations, which is the same for all methods
    true_values: Array  # for each result row


@dataclass
class Runs:
    """The runs of one study. Calling it with a batch carries out that batch's runs."""

    study: Study
    folder: Path

    def __getstate__(self) -> dict[str, Any]:
        # Each worker builds the population for itself, which is quicker than sending it.
        return {"study": self.study, "folder": self.folder}

    @cached_property
    def world(self) -> World:
        """The study's population. If each run generates its own, this one fixes the result rows."""
        return World(self.study, self.folder, self._generator(streams.Purpose.POPULATION))

    @property
    def row_keys(self) -> list[Row]:
        """The keys that identify each result row."""
        return self.world.true_values.keys

    @cached_property
    def row_positions(self) -> dict[Any, int]:
        """The position of each distinct result row, by its identity."""
        return {row_identity(key): position for position, key in enumerate(self.row_keys)}

    @cached_property
    def designs(self) -> list[Design]:
        """A complete design for each method. They differ only in their `variance` keys."""
        keys = {**dict(self.study.design), **self.world.sampler.design(), "singletons": "fail"}
        design = self.world.with_known_totals(validate(Design, keys, "design"))

        designs = []
        for name, method in self.study.methods.items():
            try:
                designs.append(design_for_method(design, method))
            except SurvbootError as error:
                problems = [f"methods.{name}: {text}" for text in error.problems]
                raise SurvbootError(*problems) from None
        return designs

    def __call__(self, batch: Batch) -> BatchOutcome:
        numbers = range(batch.start, batch.stop)
        figure_count = 1 if batch.is_truth else FIGURE_COUNT
        shape = (len(numbers), len(self.designs), len(self.row_keys), figure_count)
        figures = np.full(shape, np.nan)
        true_value_sums = np.zeros(len(self.row_keys))
        problems = Counter[str]()

        for figures_of_run, number in zip(figures, numbers):
            run = self._draw_run(batch.is_truth, number)
            true_value_sums += run.true_values
            for methods in self._methods_sharing_imputations:
                try:
                    if batch.is_truth:
                        figures_of_run[methods, :, POINT_ERROR] = self._point_errors(run, methods)
                    else:
                        figures_of_run[methods] = self._all_figures(run, methods)
                except SurvbootError as error:
                    problems[error.problems[0]] += 1
        return BatchOutcome(figures, true_value_sums, dict(problems))

    def _generator(self, purpose: streams.Purpose, *key: int) -> np.random.Generator:
        return np.random.Generator(streams.bit_generator(self.study.seed, purpose, *key))

    def _draw_run(self, is_truth: bool, number: int) -> _Run:
        random = self._generator(streams.Purpose.RUN, int(is_truth), number)
        world = self.world
        designs = self.designs
        if self.study.population.redraw:
            world = World(self.study, self.folder, random, like=self.world)
            designs = [world.with_known_totals(design) for design in designs]
        true_values = self._in_study_order(world.true_values.keys, world.true_values.values)
        sample = world.sample(random)
        seed = int(random.integers(_SEED_BOUND))
        return _Run(sample, designs, seed, true_values)

    @cached_property
    def _methods_sharing_imputations(self) -> list[list[int]]:
        """The methods' positions, in groups that impute equally often and so can share one fit."""
        by_imputations: dict[int, list[int]] = {}
        for position, design in enumerate(self.designs):
            by_imputations.setdefault(design.variance.imputations, []).append(position)
        return list(by_imputations.values())

    def _point_errors(self, run: _Run, methods: list[int]) -> Array:
        """Return the error of each result row's estimate, which these methods have in common."""
        points = estimate_points(_seeded_design(run, methods[0]), run.sample)
        return self._in_study_order(points.keys, points.values) - run.true_values

    def _all_figures(self, run: _Run, methods: list[int]) -> list[Array]:
        """Return an array of result rows × figures for each of these methods."""
        settings = [_seeded_settings(run, position) for position in methods]
        results = estimate_intervals(_seeded_design(run, methods[0]), run.sample, settings)
        study_methods = list(self.study.methods.values())
        return [
            self._figures_of_method(result, study_methods[position], run.true_values)
            for position, result in zip(methods, results)
        ]

    def _figures_of_method(
        self, result: IntervalEstimates, method: Method, true_values: Array
    ) -> Array:
        reported = self._in_study_order(result.keys, _as_method_reports(result, method))
        estimate, variance, lower, upper = reported.T
        holds_true_value = (lower <= true_values) & (true_values <= upper)

        figures = np.empty((len(true_values), FIGURE_COUNT))
        figures[:, POINT_ERROR] = estimate - true_values
        figures[:, VARIANCE] = variance
        figures[:, COVERED] = np.where(np.isnan(lower), np.nan, holds_true_value)
        figures[:, WIDTH] = upper - lower
        return figures

    def _in_study_order(self, keys: list[Row], values: Array) -> Array:
        """Put result rows in the order of `row_keys`, with NaN for a domain that is absent."""
        if keys == self.row_keys:
            return values
        ordered = np.full((len(self.row_keys), *values.shape[1:]), np.nan)
        for key, value in zip(keys, values):
            position = self.row_positions.get(row_identity(key))
            if position is not None:
                ordered[position] = value
        return ordered


def _seeded_settings(run: _Run, method: int) -> Variance:
    return run.designs[method].variance.model_copy(update={"seed": run.seed})


def _seeded_design(run: _Run, method: int) -> Design:
    return run.designs[method].model_copy(update={"variance": _seeded_settings(run, method)})


def _as_method_reports(result: IntervalEstimates, method: Method) -> Array:
    """Apply a method's `point` and `interval`, which only a study has.

    The result is result rows × 4: the estimate, its variance, and the two ends of its interval.
    """
    from scipy.special import ndtri

    estimate = result.estimate
    lower = result.lower
    upper = result.upper
    if method.point == "replicate-mean":
        usable_replicates = np.isfinite(result.replicates).sum(0)
        estimate = divide(np.nansum(result.replicates, 0), usable_replicates)
        lower = lower + estimate - result.estimate
        upper = upper + estimate - result.estimate
    if method.interval == "normal":
        margin = ndtri((1 + method.confidence) / 2) * result.standard_error
        lower = estimate - margin
        upper = estimate + margin
    return np.transpose([estimate, result.standard_error**2, lower, upper])
