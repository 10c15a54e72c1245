"""From a tabulation to each result row's variance. `_figures` lists the steps, in their order."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes
from survboot.estimands.tabulation import Tabulation
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.spec.design import Variance
from survboot.statistics.poverty import PovertyLine
from survboot.variance.cautions import warn_of_variant
from survboot.variance.choice import choose_estimators
from survboot.variance.damping import damped_as_needed
from survboot.variance.degrees_of_freedom import DesignDf, design_df
from survboot.variance.estimator import (
    VarianceEstimator,
    VarianceTask,
)
from survboot.variance.heaps import rows_of_domains
from survboot.variance.hidden_quantiles import with_hidden_quantiles
from survboot.variance.jumps import estimands_to_linearise, with_linearised_rows
from survboot.variance.linearised.figures import linearised_figures, with_bootstrap
from survboot.variance.linearised.quantile_by_share import by_its_share, takes_woodruff
from survboot.variance.replicated_figures import replicated_figures
from survboot.variance.replicates import Replicates, SettingsAndNotes, run_replicates
from survboot.variance.row_variances import RowVariances
from survboot.variance.second_component.component import SecondComponents
from survboot.variance.woodruff import with_linearised_intervals, with_replicated_intervals


def estimate_variances(
    tabulation: Tabulation, settings: SettingsAndNotes, runner: Runner, quick: bool = True
) -> list[RowVariances]:
    """Return the variances of all result rows under each of some settings.

    Settings share whatever work they can. Without `quick`, no quick route is taken.
    """
    same_draws: dict[object, list[int]] = {}
    for place, (given, _) in enumerate(settings):
        draws = (given.method, given.replicates, given.seed, given.stages, given.rho)
        same_draws.setdefault(draws, []).append(place)

    estimation = _Estimation(tabulation, runner)
    figures = {}
    for places in same_draws.values():
        each = estimation.first_components([settings[place] for place in places], quick)
        for place, first in zip(places, each):
            figures[place] = estimation.final_figures(first, notes=settings[place][1])
    return [figures[place] for place in range(len(settings))]


def figures_of_one_sample(task: VarianceTask, runner: Runner) -> RowVariances:
    """Return a task's figures again, under its own scheme and before implicates are pooled."""
    estimation = _Estimation(task.tabulation, runner)
    if task.settings.linearises:
        first = estimation._by_linearisation(task.settings, Notes(), quick=True)
    else:
        first = estimation._under_scheme(task.settings, task.scheme, Notes())
    return estimation._figures(first)


def scaled_to_woodruff(task: VarianceTask, runner: Runner) -> Tabulation:
    """Return the task's tabulation, with quantiles whose z has their linearised rows' variance.

    Those rows take Woodruff's SE, and not the one that their density would give. Each such estimand
    is replaced by one with the same rows. All other estimands stay.
    """
    tabulation = task.tabulation
    quantiles = tabulation.with_estimands(list(filter(takes_woodruff, tabulation.estimands)))
    if not quantiles.estimands:
        return tabulation
    estimation = _Estimation(quantiles, runner)
    first = estimation._of_derivatives(VarianceTask(quantiles, task.settings, task.scheme))
    slopes = estimation._with_woodruff_intervals(first).woodruff_slope
    scaled = {
        estimand: by_its_share(estimand, slopes[rows_of_domains(quantiles, estimand)])
        for estimand in quantiles.estimands
    }
    return tabulation.with_estimands([scaled.get(each, each) for each in tabulation.estimands])


def scales_of_heaped_lines(task: VarianceTask, runner: Runner) -> Array:
    """Return what each result row's z must be multiplied by, to have its linearised variance.

    That is 1, except for a poverty line whose median lies in a heap. Such a line takes a share of
    the median's Woodruff SE.
    """
    tabulation = task.tabulation
    scales = np.ones(tabulation.size)
    lines = [each for each in tabulation.estimands if isinstance(each.statistic, PovertyLine)]
    if lines:
        estimation = _Estimation(tabulation.with_estimands(lines), runner)
        first = estimation._of_derivatives(replace(task, tabulation=estimation.tabulation))
        by_density = estimation._both_components(first).variance
        ratios = divide(estimation._figures(first).variance, by_density, 1)
        scales[tabulation.rows_of(lines)] = np.where(
            first.figures.is_linearised, np.sqrt(ratios), 1
        )
    return scales


class _FirstComponent(NamedTuple):
    """The rows' figures with v₁ alone, and what made them."""

    figures: RowVariances
    task: VarianceTask
    estimators: list[VarianceEstimator]


class _Estimation:
    """It holds what needs no replicates, which is worked out once for all settings."""

    def __init__(self, tabulation: Tabulation, runner: Runner) -> None:
        self.tabulation = tabulation
        self.runner = runner
        self.estimates = full_sample_estimates(tabulation)
        self._second_components = SecondComponents(tabulation, runner)
        self._df_by_depth: dict[int | None, DesignDf] = {}

    def first_components(self, settings: SettingsAndNotes, quick: bool) -> list[_FirstComponent]:
        """Return v₁ under some settings that share their draws, which are damped if need be."""
        if settings[0][0].linearises:
            return [self._by_linearisation(given, notes, quick) for given, notes in settings]
        return self._by_replication(settings, quick)

    def _by_replication(self, settings: SettingsAndNotes, quick: bool) -> list[_FirstComponent]:
        run = partial(run_replicates, self.tabulation, runner=self.runner, quick=quick)
        each, _ = damped_as_needed(self.tabulation.survey, settings, run)
        return [self._of_replicates(one, notes) for one, (_, notes) in zip(each, settings)]

    def _by_linearisation(self, settings: Variance, notes: Notes, quick: bool) -> _FirstComponent:
        """Linearise every row that has a derivative, and draw replicates for any others."""
        tabulation = self.tabulation
        task = VarianceTask(tabulation, settings, tabulation.survey.scheme(settings, notes))
        warn_of_variant(task.survey, settings, notes)
        first = self._of_derivatives(task)
        without = [estimand for estimand, _ in first.figures.obstacles]
        if not without:
            return first

        others = _Estimation(tabulation.with_estimands(without), self.runner)
        (bootstrap,) = others._by_replication([(settings, notes)], quick)
        figures = with_bootstrap(first.figures, bootstrap.figures, tabulation.rows_of(without))
        task = replace(bootstrap.task, tabulation=tabulation)
        return _FirstComponent(figures, task, first.estimators)

    def final_figures(self, first: _FirstComponent, notes: Notes) -> RowVariances:
        """Return the figures as they are published."""
        figures = self._figures(first)
        figures_of = partial(self._figures_of_other_sample, first.task.settings)
        for estimator in first.estimators:
            figures = estimator.finish(figures, figures_of, notes)
        return figures

    def _figures(self, first: _FirstComponent) -> RowVariances:
        """Take the estimators' variances, add the second component, and mend coarse quantiles."""
        first = self._with_jumps_linearised(first)
        figures = self._with_woodruff_intervals(first)
        for linearised in (True, False):
            rows = figures.is_linearised == linearised
            figures_of = partial(self._figures_of_quantiles, first.task, linearised)
            figures = with_hidden_quantiles(figures, self.tabulation, rows, figures_of)
        return figures

    def _with_jumps_linearised(self, first: _FirstComponent) -> _FirstComponent:
        """Linearise the rows whose jumps the damped replicates have magnified."""
        task = first.task
        estimands = estimands_to_linearise(self.tabulation, task.scheme)
        if task.settings.linearises or not estimands:
            return first
        _, of_jumps = self._of_others(task, True, self.tabulation.with_estimands(estimands))
        rows = self.tabulation.rows_of(estimands)
        return first._replace(figures=with_linearised_rows(first.figures, of_jumps.figures, rows))

    def _with_woodruff_intervals(self, first: _FirstComponent) -> RowVariances:
        """Return both components, with Woodruff's SE and interval in the rows that take them."""
        task = first.task
        size = self.tabulation.size
        figures = self._both_components(first).with_flags(heaped_quantile=np.zeros(size, bool))
        figures = replace(figures, woodruff_slope=np.full(size, np.nan))
        figures = with_linearised_intervals(figures, task, partial(self._figures_of, task, True))
        return with_replicated_intervals(figures, task, partial(self._figures_of, task, False))

    def _both_components(self, first: _FirstComponent) -> RowVariances:
        with self.runner.doing("Second component"):
            return self._second_components.add_to(first.figures, first.task, first.estimators)

    def _of_replicates(self, replicates: Replicates, notes: Notes) -> _FirstComponent:
        design = self._design_df(replicates.task.settings.stages)
        figures = replicated_figures(replicates, self.estimates, design, self.runner, notes)
        return _FirstComponent(figures, replicates.task, list(replicates.passes))

    def _of_derivatives(self, task: VarianceTask) -> _FirstComponent:
        """Return v₁ of the rows that have a derivative, and the `obstacles` of the others."""
        estimators = choose_estimators(task)
        estimate = self.estimates.mean(axis=0)
        design = self._design_df(task.settings.stages)
        with self.runner.doing("Linearising"):
            second = self._second_components.from_derivatives(task, estimators)
            figures, obstacles = linearised_figures(task, estimators, estimate, design, second)
        return _FirstComponent(
            replace(figures, obstacles=tuple(obstacles.items())), task, estimators
        )

    def _design_df(self, depth: int | None) -> DesignDf:
        if depth not in self._df_by_depth:
            self._df_by_depth[depth] = design_df(self.tabulation, depth)
        return self._df_by_depth[depth]

    def _of_others(
        self, task: VarianceTask, linearised: bool, tabulation: Tabulation
    ) -> tuple["_Estimation", _FirstComponent]:
        """Return v₁ of other estimands: from their derivatives, or the same replicate weights."""
        others = _Estimation(tabulation, self.runner)
        if linearised:
            return others, others._of_derivatives(
                VarianceTask(tabulation, task.settings, task.scheme)
            )
        return others, others._under_scheme(task.settings, task.scheme, Notes())

    def _figures_of(
        self, task: VarianceTask, linearised: bool, tabulation: Tabulation
    ) -> RowVariances:
        """Return both components for other estimands."""
        others, first = self._of_others(task, linearised, tabulation)
        return others._both_components(first)

    def _figures_of_quantiles(
        self, task: VarianceTask, linearised: bool, tabulation: Tabulation
    ) -> RowVariances:
        """Return both components for other quantiles, with any Woodruff's intervals."""
        others, first = self._of_others(task, linearised, tabulation)
        return others._with_woodruff_intervals(first)

    def _figures_of_other_sample(
        self, settings: Variance, tabulation: Tabulation, notes: Notes
    ) -> RowVariances:
        """Return the figures of another fitted survey, under the same settings."""
        scheme = tabulation.survey.scheme(settings, notes)
        estimation = _Estimation(tabulation, self.runner)
        if settings.linearises:
            return estimation._figures(estimation._by_linearisation(settings, notes, quick=True))
        return estimation._figures(estimation._under_scheme(settings, scheme, notes))

    def _under_scheme(self, settings: Variance, scheme: Scheme, notes: Notes) -> _FirstComponent:
        """Return v₁ from replicates, under settings whose damping has been settled."""
        (replicates,) = run_replicates(self.tabulation, scheme, [(settings, notes)], self.runner)
        return self._of_replicates(replicates, notes)
