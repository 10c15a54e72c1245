"""Load a study, spread its runs over the workers, and gather the results."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from survboot import limits
from survboot.arrays.partition import spans_of
from survboot.design.margins import margin_files, with_margins
from survboot.errors import Notes, SurvbootError
from survboot.parallel.runner import Runner
from survboot.results.notebook import notebook_table
from survboot.results.rows import Row, in_order, rows_to_frame
from survboot.simulation.checks import check_estimates
from survboot.simulation.known_totals import with_other_frames
from survboot.simulation.progress import Journal
from survboot.simulation.remedies import about_a_sample
from survboot.simulation.runs import FIGURE_COUNT, POINT_ERROR, Batch, BatchOutcome, Runs
from survboot.simulation.summary import summarise
from survboot.spec.document import read_document
from survboot.spec.fields import validate
from survboot.spec.study import Study
from survboot.version import FORMAT_VERSION, VERSION

_RUNS_PER_BATCH = 10
_TRUTH_RUNS_PER_BATCH = 250  # they make no replicates, and so are far quicker
_TRIAL_RUNS = 3
_BYTES_PER_FIGURE = 16.0  # each is held twice: in its batch, and when the batches are joined


@dataclass
class LoadedStudy:
    """A valid study, the folder that its file names are relative to, and the files it reads."""

    study: Study
    folder: Path
    files: list[Path]


@dataclass
class StudyResults:
    """The results of a study, with a row for each method and estimate.

    Attributes:
        rows: The results, as in the JSON output.
        warnings: The `code` and `message` of each warning.
        provenance: The versions, the population's hash, and the study with its defaults filled in.
        journal: The file from which the study could resume. Whoever calls `run_study` removes it
            once the results are safe, as `simulate` does.

    Examples:
        >>> import survboot
        >>> path = "examples/studies/apipop.yaml"
        >>> study = survboot.simulate(path, runs=2, truth_runs=2, jobs=1)
        >>> study.rows[0]["method"], study.rows[0]["runs"]
        ('reweighted', 2)
    """

    rows: list[Row]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]
    journal: Journal = field(repr=False, compare=False)

    @property
    def frame(self) -> pl.DataFrame:
        """Return the rows as in the CSV output.

        Examples:
            >>> import survboot
            >>> path = "examples/studies/apipop.yaml"
            >>> study = survboot.simulate(path, runs=2, truth_runs=2, jobs=1)
            >>> study.frame.height
            8
        """
        return rows_to_frame(self.rows)

    def _repr_html_(self) -> str:
        return notebook_table(self.frame, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Return the results in the form of the JSON output.

        Examples:
            >>> import survboot
            >>> path = "examples/studies/apipop.yaml"
            >>> study = survboot.simulate(path, runs=2, truth_runs=2, jobs=1)
            >>> list(study.to_dict())
            ['format_version', 'results', 'warnings', 'provenance']
        """
        return {
            "format_version": FORMAT_VERSION,
            "results": self.rows,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }


def load_study(source: Path | Mapping[str, Any], **overrides: int | None) -> LoadedStudy:
    """Read and validate a study from a file or a mapping, with the margins that it names.

    `overrides` replace keys of the study, such as `runs` or `seed`. None leaves a key as it is.
    """
    if isinstance(source, Path):
        document = read_document(source)
        folder = source.resolve().parent
    else:
        document = source
        folder = Path()
    if isinstance(document, Mapping):  # validation refuses anything else
        changes = {key: value for key, value in overrides.items() if value is not None}
        document = {**document, **changes}

    study = validate(Study, document, "The study")
    check_estimates(study.design)

    files = margin_files(study.design, folder)
    if study.population.file:
        files.append(folder / study.population.file)
    weighting = with_margins(study.design, folder, study.population.input)
    weighting = with_other_frames(study, weighting, folder)
    design = study.design.model_copy(update={"weighting": weighting})
    return LoadedStudy(study.model_copy(update={"design": design}), folder, files)


def run_study(
    loaded: LoadedStudy, runner: Runner, tell: Callable[[str], None] = lambda _: None
) -> StudyResults:
    """Carry out all runs of a study, and summarise them for each method and estimate.

    A study that was interrupted resumes. `tell` receives the messages about that.
    """
    runs = Runs(loaded.study, loaded.folder)
    _check_size(runs)
    _try_first_samples(runs)

    provenance = _provenance(runs)
    journal = Journal(hashlib.sha256(json.dumps(provenance).encode()).hexdigest())
    outcomes = _run_batches(runs, runner, journal, tell)

    rows = _result_rows(runs, outcomes)
    warnings = _warn_of_failed_runs(loaded.study, rows, outcomes.values())
    return StudyResults(rows, warnings, provenance, journal)


def _check_size(runs: Runs) -> None:
    row_count = len(runs.designs) * len(runs.row_keys)
    limits.check_result_rows(row_count, "design.estimates")
    figures_per_row = FIGURE_COUNT * runs.study.runs + (runs.study.truth_runs or 0)
    limits.check_memory(
        _BYTES_PER_FIGURE * row_count * figures_per_row,
        "Keeping all runs",
        "Use fewer runs, methods or domains.",
    )


def _try_first_samples(runs: Runs) -> None:
    """Refuse, before the long work, a study that fails on every one of a few samples."""
    for number in range(_TRIAL_RUNS):
        problems = runs(Batch(is_truth=False, start=number, stop=number + 1)).problems
        if not problems:
            return
    raise SurvbootError(
        *(f"Each of the first samples fails: {about_a_sample(problem)}" for problem in problems)
    )


def _provenance(runs: Runs) -> dict[str, Any]:
    return {
        "version": VERSION,
        "draws_version": max(method.draws_version for method in runs.study.methods.values()),
        "numpy_version": np.__version__,
        "input_sha256": runs.world.population.table.sha256() or None,
        "study": runs.study.model_dump(mode="json", by_alias=True),
    }


def _batches(study: Study) -> list[Batch]:
    """Return the study's batches, in the order in which they are to be started.

    Runs and truth runs alternate, so that the time left is estimated from a fair mix.
    """
    truth_runs = study.truth_runs or 0
    batches = []
    for span in spans_of(study.runs, _RUNS_PER_BATCH):
        batches.append(Batch(is_truth=False, start=span.start, stop=span.stop))
    for span in spans_of(truth_runs, _TRUTH_RUNS_PER_BATCH):
        batches.append(Batch(is_truth=True, start=span.start, stop=span.stop))

    def share_done_before(batch: Batch) -> float:
        return batch.start / (truth_runs if batch.is_truth else study.runs)

    return sorted(batches, key=share_done_before)


def _run_batches(
    runs: Runs, runner: Runner, journal: Journal, tell: Callable[[str], None]
) -> dict[Batch, BatchOutcome]:
    """Run the batches that the journal lacks, and return all outcomes in the order of the runs."""
    batches = _batches(runs.study)
    outcomes = journal.read()
    if outcomes:
        tell(f"Resuming: {len(outcomes):,} of {len(batches):,} batches of runs are already done.")

    waiting = [batch for batch in batches if batch not in outcomes]
    journal_is_writable = True
    with runner.progress("Batches of runs", len(waiting)) as advance:
        for batch, outcome in runner.map(runs, waiting, processes=True):
            outcomes[batch] = outcome
            if journal_is_writable and not journal.add(batch, outcome):
                journal_is_writable = False
                tell(f"Cannot write {journal.path}, so this study will not resume if interrupted.")
            advance(1)
    return {batch: outcomes[batch] for batch in sorted(batches)}


def _result_rows(runs: Runs, outcomes: dict[Batch, BatchOutcome]) -> list[Row]:
    study = runs.study
    of_runs = [outcome for batch, outcome in outcomes.items() if not batch.is_truth]
    of_truth_runs = [outcome for batch, outcome in outcomes.items() if batch.is_truth]

    figures = np.concatenate([outcome.figures for outcome in of_runs])
    truth_figures = figures
    if of_truth_runs:
        truth_figures = np.concatenate([outcome.figures for outcome in of_truth_runs])
    # The true values differ between runs only if each run generates its own population.
    true_values = np.sum([outcome.true_value_sums for outcome in of_runs], 0) / study.runs

    rows = []
    for method_position, (name, method) in enumerate(study.methods.items()):
        # Truth runs make no replicates, so they cannot give the mean of the replicates.
        benchmark_figures = figures if method.point == "replicate-mean" else truth_figures
        for position in runs.row_positions.values():
            summary = summarise(
                figures[:, method_position, position],
                benchmark_figures[:, method_position, position, POINT_ERROR],
                float(true_values[position]),
                from_same_runs=benchmark_figures is figures,
            )
            rows.append(in_order({"method": name, **runs.row_keys[position], **summary}))
    return rows


def _warn_of_failed_runs(
    study: Study, rows: list[Row], outcomes: Iterable[BatchOutcome]
) -> list[dict[str, str]]:
    most_failures = max(row["failed_runs"] for row in rows)
    if most_failures == 0:
        return []

    message = (
        f"Up to {most_failures:,} of {study.runs:,} runs gave no estimate, variance or interval, "
        "and are left out of that figure."
    )
    problems = Counter[str]()
    for outcome in outcomes:
        problems.update(outcome.problems)
    if problems:
        commonest_problem, _ = problems.most_common(1)[0]
        message += f" The most common cause: {about_a_sample(commonest_problem)}"

    notes = Notes()
    notes.add("failed_runs", message)
    return notes.as_records()
