"""Run the passes that the chosen estimators ask for, through every replicate."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.cell_sums import SharedSums
from survboot.engine.blocks import run_blocks
from survboot.engine.failures import FallbackCounts, account_for_failures
from survboot.engine.fast.choice import evaluators_as_observed, shared_sums
from survboot.engine.fast.donors.evaluator import sharing_own_rows
from survboot.engine.pipeline import Pass, Pipeline
from survboot.errors import Notes
from survboot.estimands.tabulation import Tabulation
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.spec.design import Variance
from survboot.variance.cautions import warn_of_settings
from survboot.variance.choice import choose_estimators
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.rederived import imputer_as_observed

# Several sets of `variance` keys that share their draws, each with the warnings of its own run.
SettingsAndNotes = Sequence[tuple[Variance, Notes]]


class Replicates(NamedTuple):
    """Arrays are (replicates, completed samples, result rows), NaN where the weighting failed."""

    task: VarianceTask
    as_observed: Array  # Of all rows, with the full sample's imputed values.
    passes: dict[VarianceEstimator, list[Array]]  # Each estimator's, of its own rows.
    weighted: int  # In how many replicates the weighting succeeded.
    fallbacks: FallbackCounts


def plan_estimators(task: VarianceTask, notes: Notes) -> list[VarianceEstimator]:
    """Choose a task's estimators, with all the refusals and warnings that need no replicate."""
    count = task.scheme.count
    rows = task.tabulation.size
    limits.check_memory(
        8.0 * (6 + 4 * task.survey.completed_samples) * count * rows,
        f"Keeping {count:,} replicates of {rows:,} result rows",
        "Use fewer replicates or domains, or split the estimates over several runs.",
    )
    warn_of_settings(task, notes)
    return choose_estimators(task)


def run_replicates(
    tabulation: Tabulation,
    scheme: Scheme,
    settings: SettingsAndNotes,
    runner: Runner,
    quick: bool = True,
) -> list[Replicates]:
    """Return the replicates under each of some settings. Each block is drawn and weighted once.

    Without `quick`, no quick route is taken, so that tests can hold them to the general way.
    """
    survey = tabulation.survey
    shared = shared_sums(survey, settings[0][0], scheme) if quick else None
    tasks = [VarianceTask(tabulation, variance, scheme, shared) for variance, _ in settings]
    chosen = [plan_estimators(task, notes) for task, (_, notes) in zip(tasks, settings)]

    passes = [pass_as_observed(tabulation, shared)]
    # Settings that differ only in what they do with the replicates share their passes.
    pass_numbers: dict[Hashable, range] = {}
    for estimators in chosen:
        for estimator in estimators:
            if _identity(estimator) not in pass_numbers:
                first = len(passes)
                passes += estimator.passes()
                pass_numbers[_identity(estimator)] = range(first, len(passes))
    passes[0] = sharing_own_rows(passes[0], passes[1:])

    pipeline = Pipeline(scheme, survey.weighting, passes)
    outputs = run_blocks(pipeline, runner)
    failed = outputs.failed_step > 0
    for estimates in outputs.estimates.values():
        estimates[failed] = np.nan

    replicates = []
    for estimators, (variance, notes) in zip(chosen, settings):
        # The passes' sums and imputers are large, so what is handed on must not keep them alive.
        task = VarianceTask(tabulation, variance, scheme)
        by_estimator = {}
        used: list[int] = []
        for estimator in estimators:
            numbers = pass_numbers[_identity(estimator)]
            without_passes = type(estimator)(estimator.estimands, task)
            by_estimator[without_passes] = [outputs.estimates[number] for number in numbers]
            used += numbers[:2]  # As in a row's `failed_replicates`, further pairs do not count.
        fallbacks = account_for_failures(pipeline, outputs, used, notes)
        weighted = int(np.count_nonzero(~failed))
        replicates.append(Replicates(task, outputs.estimates[0], by_estimator, weighted, fallbacks))
    return replicates


def _identity(estimator: VarianceEstimator) -> Hashable:
    """Return all that an estimator's passes depend on, among settings with the same draws."""
    return type(estimator), estimator.task.settings.variant, estimator.estimands


def pass_as_observed(tabulation: Tabulation, shared: SharedSums | None) -> Pass:
    """Return the pass that takes the imputed values as observed, for `se_naive`."""
    stacked = tabulation.survey.full_sample.stacked
    # The quick routes serve one completed sample only.
    evaluators = evaluators_as_observed(tabulation.estimands, None if stacked else shared)
    names = [name for estimand in tabulation.estimands for name in estimand.varying]
    return Pass(imputer_as_observed(tabulation.survey, names), evaluators)
