"""From a tabulation to each result row's variance. `_figures` lists the steps, in their order."""

from collections.abc import Sequence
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
from survboot.variance.cautions import warn_of_variant
from survboot.variance.choice import POOLINGS, choose_estimators
from survboot.variance.damping import damped_as_needed
from survboot.variance.degrees_of_freedom import DesignDf, design_df, limit_df
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
)
from survboot.variance.hidden_quantiles import with_hidden_quantiles
from survboot.variance.linearised.figures import linearised_figures, with_bootstrap
from survboot.variance.replicates import Replicates, SettingsAndNotes, run_replicates
from survboot.variance.row_variances import RowVariances
from survboot.variance.second_component.component import SecondComponents
from survboot.variance.woodruff import with_woodruff_intervals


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
        estimators = choose_estimators(task)
        estimate = self.estimates.mean(axis=0)
        design = self._design_df(settings.stages)
        figures, obstacles = linearised_figures(task, estimators, estimate, design)
        if not obstacles:
            return _FirstComponent(figures, task, estimators)

        others = _Estimation(tabulation.with_estimands(list(obstacles)), self.runner)
        (bootstrap,) = others._by_replication([(settings, notes)], quick)
        figures = with_bootstrap(figures, bootstrap.figures, tabulation.rows_of(list(obstacles)))
        figures = replace(figures, obstacles=tuple(obstacles.items()))
        return _FirstComponent(figures, replace(bootstrap.task, tabulation=tabulation), estimators)

    def final_figures(self, first: _FirstComponent, notes: Notes) -> RowVariances:
        """Return the figures as they are published."""
        figures = self._figures(first)
        figures_of = partial(self._figures_of_other_sample, first.task.settings)
        for estimator in first.estimators:
            figures = estimator.finish(figures, figures_of, notes)
        return figures

    def _figures(self, first: _FirstComponent) -> RowVariances:
        """Take the estimators' variances, add the second component, and mend coarse quantiles."""
        task = first.task
        figures = self._both_components(first)
        figures_of = partial(self._figures_of_other_estimands, task.settings, task.scheme)
        figures = with_woodruff_intervals(figures, task, figures_of)

        def figures_of_quantiles(quantiles: Tabulation) -> RowVariances:
            its_task = VarianceTask(quantiles, task.settings, task.scheme)
            return with_woodruff_intervals(figures_of(quantiles), its_task, figures_of)

        return with_hidden_quantiles(figures, self.tabulation, figures_of_quantiles)

    def _both_components(self, first: _FirstComponent) -> RowVariances:
        return self._second_components.add_to(first.figures, first.task, first.estimators)

    def _of_replicates(self, replicates: Replicates, notes: Notes) -> _FirstComponent:
        """Ask each estimator for the variances of its own rows."""
        task = replicates.task
        design = self._design_df(task.settings.stages)
        df = limit_df(task.survey, design.df, replicates.weighted)
        naive = task.scheme.formula.variance(replicates.as_observed, self.estimates).mean(axis=0)
        parts = []
        for estimator, passes in replicates.passes.items():
            rows: Array | slice = slice(None)
            if len(replicates.passes) > 1:
                rows = self.tabulation.rows_of(estimator.estimands)
            results = PassResults(
                estimates=self.estimates[:, rows],
                passes=passes,
                as_observed=replicates.as_observed[..., rows],
                naive_variance=naive[rows],
                df=df[rows],
                runner=self.runner,
                notes=notes,
            )
            parts.append((rows, estimator.name, estimator.variance(results)))
        figures = self._side_by_side(parts, replicates, naive, design.certain)
        return _FirstComponent(figures, task, list(replicates.passes))

    def _side_by_side(
        self,
        parts: Sequence[tuple[Array | slice, str, VarianceEstimate]],
        replicates: Replicates,
        naive: Array,
        certain: Array,
    ) -> RowVariances:
        """Put each estimator's figures in the places of its rows."""
        task = replicates.task
        size = self.tabulation.size
        by_replicate = (task.scheme.count, size)
        has_second_pass = any(part.second_pass is not None for _, _, part in parts)
        figures = RowVariances(
            estimate=self.estimates.mean(axis=0),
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

    def _design_df(self, depth: int | None) -> DesignDf:
        if depth not in self._df_by_depth:
            self._df_by_depth[depth] = design_df(self.tabulation, depth)
        return self._df_by_depth[depth]

    def _figures_of_other_estimands(
        self, settings: Variance, scheme: Scheme, tabulation: Tabulation
    ) -> RowVariances:
        """Return both components for other estimands, from the same replicate weights."""
        estimation = _Estimation(tabulation, self.runner)
        return estimation._both_components(estimation._under_scheme(settings, scheme, Notes()))

    def _figures_of_other_sample(
        self, settings: Variance, tabulation: Tabulation, notes: Notes
    ) -> RowVariances:
        """Return the figures of another fitted survey, under the same settings."""
        scheme = tabulation.survey.scheme(settings, notes)
        estimation = _Estimation(tabulation, self.runner)
        return estimation._figures(estimation._under_scheme(settings, scheme, notes))

    def _under_scheme(self, settings: Variance, scheme: Scheme, notes: Notes) -> _FirstComponent:
        """Return v₁ under settings whose damping has been settled."""
        if settings.linearises:
            return self._by_linearisation(settings, notes, quick=True)
        (replicates,) = run_replicates(self.tabulation, scheme, [(settings, notes)], self.runner)
        return self._of_replicates(replicates, notes)


def _imputes_afresh(task: VarianceTask) -> bool:
    if task.survey.completion.chained_equations is None:
        return False
    return POOLINGS[str(task.settings.pooling)].imputes_afresh
