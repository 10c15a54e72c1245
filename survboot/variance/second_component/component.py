"""Add the second component to the rows' variances, or mark the rows where it is missed.

The part of the later phases is sampling variance, and is always added. The part of who responds is
added unless `variance.response_variance` is `omit`. A row's `response_variance` shows both.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.parallel.runner import Runner
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.row_variances import RowVariances
from survboot.variance.second_component.closed_form import ClosedForm
from survboot.variance.second_component.clustering import exceeds_if_clustered
from survboot.variance.second_component.from_derivatives import FromDerivatives, with_derivatives
from survboot.variance.second_component.later_phases import PhaseVariances, of_later_phases
from survboot.variance.second_component.simulation import needs_simulation, simulate

# v₂ matters above this share of the variance, or where it is undefined above this fraction.
MATTERS = 0.05


class SecondComponents:
    """The second components of one tabulation. Settings with the same model share their work."""

    def __init__(self, tabulation: Tabulation, runner: Runner) -> None:
        self._tabulation = tabulation
        self._runner = runner
        self._closed_forms: dict[Hashable, ClosedForm] = {}
        self._from_derivatives: dict[Hashable, FromDerivatives] = {}

    def from_derivatives(
        self, task: VarianceTask, estimators: Sequence[VarianceEstimator]
    ) -> FromDerivatives:
        """Return what finds v₂ where there is no closed form. It can share v₁'s backward pass."""
        closed_form = self._closed_form(task, estimators)
        served = tuple(estimator.estimands for estimator in estimators)
        model = (closed_form, task.settings.variant, task.settings.linearises, served)
        if model not in self._from_derivatives:
            self._from_derivatives[model] = FromDerivatives(task, closed_form)
        return self._from_derivatives[model]

    def add_to(
        self, figures: RowVariances, task: VarianceTask, estimators: Sequence[VarianceEstimator]
    ) -> RowVariances:
        """Return the figures with v₂, and with as much of it in their variance as is to be.

        A row takes the closed form if it has one, or else its derivatives, or else the simulation.
        """
        closed_form = self._closed_form(task, estimators)
        values = closed_form.values.copy()
        undefined = np.isnan(values)

        derived = self.from_derivatives(task, estimators).parts(estimators, figures.estimate)
        is_derived = derived.replaces(closed_form)
        values[is_derived] = (derived.of_items + np.nan_to_num(derived.of_units))[is_derived]
        undefined[is_derived] = np.isnan(derived.of_units[is_derived])

        error_variance = np.zeros(len(values))
        is_waiting = ~is_derived & ~np.isnan(figures.estimate)
        estimands = [
            each
            for each in _open_to_simulation(task, estimators)
            if is_waiting[self._tabulation.rows[each]].any()
        ]
        if estimands:
            rows = self._tabulation.rows_of(estimands)
            of_items = simulate(estimands, task, self._runner)
            of_units = np.concatenate([closed_form.of_units(each) for each in estimands])
            is_taken = ~is_derived[rows]
            rows = rows[is_taken]
            values[rows] = (of_items.value + np.nan_to_num(of_units))[is_taken]
            undefined[rows] = np.isnan(of_items.value + of_units)[is_taken]
            error_variance[rows] = of_items.error_variance[is_taken]
            derived = derived.without(rows)

        separate = [closed_form.is_separate(each) for each in self._tabulation.estimands]
        undefined &= self._tabulation.by_row(separate) & ~np.isnan(figures.estimate)
        undefined &= closed_form.inclusion.max() > MATTERS
        figures = replace(figures, response_variance=values)
        figures = figures.with_flags(response_variance_undefined=undefined)

        phases = of_later_phases(closed_form, task.variant.refits, estimands, derived)
        if phases is not None:
            figures = _with_later_phases(figures, phases, closed_form)
        if task.settings.response_variance == "omit":
            figures = _with_omission_marked(figures, closed_form, phases)
        else:
            figures = _with_second_component(figures, closed_form, error_variance, is_derived)
        if phases is None:
            return figures
        return replace(figures, response_variance=figures.response_variance + phases.variance)

    def _closed_form(
        self, task: VarianceTask, estimators: Sequence[VarianceEstimator]
    ) -> ClosedForm:
        inseparable: set[Estimand] = set()
        for estimator in estimators:
            if not estimator.takes_second_component:
                inseparable.update(estimator.estimands)
        clustered = task.settings.response_variance == "clustered"
        model = (task.scheme.traits.fractions, clustered, frozenset(inseparable))
        if model not in self._closed_forms:
            self._closed_forms[model] = ClosedForm(self._tabulation, *model)
        return self._closed_forms[model]


def simulated_estimands(
    task: VarianceTask, estimators: Sequence[VarianceEstimator]
) -> list[Estimand]:
    """Return the estimands whose second component is found by simulation, in the rows' order."""
    estimands = _open_to_simulation(task, estimators)
    has_derivatives = with_derivatives(estimands, task, estimators)
    return [each for each in estimands if each not in has_derivatives]


def _open_to_simulation(
    task: VarianceTask, estimators: Sequence[VarianceEstimator]
) -> list[Estimand]:
    """Return the estimands that take the simulation unless their derivatives serve."""
    allowed: set[Estimand] = set()
    for estimator in estimators:
        if estimator.simulates_second_component:
            allowed.update(estimator.estimands)
    estimands = task.tabulation.estimands
    return [each for each in estimands if each in allowed and needs_simulation(each, task)]


def _with_later_phases(
    figures: RowVariances, phases: PhaseVariances, closed_form: ClosedForm
) -> RowVariances:
    """Add the later phases' part, and leave in `response_variance` only that of who responds."""
    added = np.nan_to_num(phases.variance)
    variance = figures.variance + added
    # What is added has no Monte Carlo error.
    se_error = figures.se_error * divide(figures.variance, variance, 1)

    undefined = figures.flags["response_variance_undefined"]
    if closed_form.shares.largest_inclusion > MATTERS:
        undefined = undefined | (phases.is_incomplete & ~np.isnan(figures.estimate))
    return replace(
        figures.with_flags(response_variance_undefined=undefined),
        variance=variance,
        naive_variance=figures.naive_variance + np.nan_to_num(phases.as_observed),
        response_variance=np.maximum(figures.response_variance - phases.taken_over, 0),
        se_error=se_error,
        df=_df_with(added, figures, closed_form),
    )


def _with_omission_marked(
    figures: RowVariances, closed_form: ClosedForm, phases: PhaseVariances | None
) -> RowVariances:
    """Mark the rows to which v₂ would add over 5%, with independent or with clustered errors."""
    rounding = (1e-9 * figures.estimate) ** 2
    limit = MATTERS * figures.variance + rounding
    # The closed form's own values still hold what the later phases have taken over.
    limit_of_closed_form = limit if phases is None else limit + phases.taken_over
    omitted = figures.response_variance > limit
    omitted |= exceeds_if_clustered(closed_form, limit_of_closed_form)
    return figures.with_flags(response_variance_omitted=omitted)


def _with_second_component(
    figures: RowVariances, closed_form: ClosedForm, error_variance: Array, is_derived: Array
) -> RowVariances:
    """Return the figures with the variance v₁ + v₂. `error_variance` is that of a simulated v₂."""
    variance = figures.variance + np.nan_to_num(figures.response_variance)
    # `se_error` is the SE's relative error, and so half the variance's.
    of_first = np.nan_to_num(2 * figures.variance * figures.se_error) ** 2
    of_both = divide(np.sqrt(of_first + error_variance), 2 * variance)
    se_error = np.where(error_variance > 0, of_both, figures.se_error)
    # A v₂ from derivatives has no Monte Carlo error.
    se_error[is_derived] *= divide(figures.variance, variance, 1)[is_derived]
    df = _df_with(figures.response_variance, figures, closed_form)
    return replace(figures, variance=variance, se_error=se_error, df=df)


def _df_with(added: Array, figures: RowVariances, closed_form: ClosedForm) -> Array:
    """Return the degrees of freedom once some part of v₂ has been added.

    Where the whole domain was sure to be sampled, the variance is all v₂, and so are the df.
    """
    df = figures.df.copy()
    is_all_second = figures.certain & (added > 0)
    for estimand, rows in closed_form.tabulation.rows.items():
        if is_all_second[rows].any():
            df[rows] = np.where(is_all_second[rows], closed_form.df(estimand), df[rows])
    return df
