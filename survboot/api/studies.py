"""`simulate`, which runs a Monte Carlo study."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from survboot.api.arguments import check_document, check_overrides, runner_of
from survboot.simulation.study import StudyResults, load_study, run_study


def simulate(
    study: str | os.PathLike[str] | Mapping[str, Any],
    *,
    runs: int | None = None,
    truth_runs: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> StudyResults:
    """Run a Monte Carlo study of variance estimators. A study that was interrupted resumes.

    The worker processes do not run the caller's script, which therefore needs no main guard.

    Args:
        study: The path of the YAML study file, or its keys as a mapping.
        runs: The number of samples whose variance is estimated, in place of the study's.
        truth_runs: The number of samples that give the true variance, in place of the study's.
        seed: The seed of all random draws, in place of the study's.
        jobs: The number of processes, by default one for each core. It changes no result.
        scheduler: The address of a Dask cluster that is to do the work. It changes no result.

    Returns:
        `StudyResults`, with a row for each method and estimate.

    Raises:
        SurvbootError: The arguments or the study must change.

    Examples:
        >>> import survboot
        >>> study = survboot.simulate("examples/studies/apipop.yaml", runs=2, truth_runs=2, jobs=1)
        >>> study.frame["method"].unique(maintain_order=True).to_list()
        ['reweighted', 'naive']
    """
    overrides = {"runs": runs, "truth_runs": truth_runs, "seed": seed}
    check_document("study", study)
    check_overrides(overrides)
    runner = replace(runner_of(jobs, scheduler), imports_script=False)
    loaded = load_study(study if isinstance(study, Mapping) else Path(study), **overrides)
    results = run_study(loaded, runner)
    results.journal.remove()
    return results
