"""Load a study, spread its runs over the workers, and gather the results."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from survboot import limits
from survboot.design.margins import margin_files, with_margins
from survboot.errors import Notes, SurvbootError
from survboot.parallel.runner import Runner
from survboot.results.rows import Row, in_order, row_identity
from survboot.simulation.progress import Journal
from survboot.simulation.runs import ERROR, Batch, Outcome, Runs
from survboot.simulation.summary import summarise
from survboot.spec.document import read_document
from survboot.spec.fields import validate
from survboot.spec.study import Study
from survboot.version import DRAWS_VERSION, FORMAT_VERSION, VERSION

_BATCH = {False: 10, True: 250}  # runs in a batch, by whether they are truth runs
_TRIALS = 3


@dataclass
class LoadedStudy:
    study: Study
    folder: Path
    files: list[Path]


@dataclass
class StudyResults:
    rows: list[Row]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]
    journal: Journal

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "results": self.rows,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }


def load_study(source: Path | Mapping[str, Any], **overrides: int | None) -> LoadedStudy:
    given, folder = source, Path()
    if isinstance(source, Path):
        given, folder = read_document(source), source.resolve().parent
    if isinstance(given, Mapping):
        given = {**given, **{key: value for key, value in overrides.items() if value is not None}}
    study = validate(Study, given, "The study")
    if not study.design.estimates or any(request.stage for request in study.design.estimates):
        raise SurvbootError(
            "design.estimates: a study needs one or more, without `stage`. Add them."
        )
    files = margin_files(study.design, folder)
    files += [folder / study.population.file] if study.population.file else []
    steps = with_margins(study.design, folder, study.population.input)
    design = study.design.model_copy(update={"weighting": steps})
    return LoadedStudy(study.model_copy(update={"design": design}), folder, files)


def _try_out(runs: Runs) -> None:
    """Refuse, before the long work, a study that fails on every one of a few samples."""
    for number in range(_TRIALS):
        if not (problems := runs(Batch(False, number, number + 1)).problems):
            return
    raise SurvbootError(*(f"Each of the first samples fails: {problem}" for problem in problems))


def run_study(
    loaded: LoadedStudy, runner: Runner, tell: Callable[[str], None] = lambda _: None
) -> StudyResults:
    study = loaded.study
    runs = Runs(study, loaded.folder)
    cells = len(runs.designs) * len(runs.world.keys)
    limits.check_result_rows(cells, "design.estimates")
    needed = 16.0 * cells * (4 * study.runs + (study.truth_runs or 0))
    limits.check_memory(needed, "Keeping all runs", "Use fewer runs, methods or domains.")
    _try_out(runs)
    provenance = {
        "version": VERSION,
        "draws_version": DRAWS_VERSION,
        "numpy_version": np.__version__,
        "input_sha256": runs.world.columns.table.sha256() or None,
        "study": study.model_dump(mode="json", by_alias=True),
    }
    journal = Journal(hashlib.sha256(json.dumps(provenance).encode()).hexdigest())
    batches = [
        Batch(truth, start, min(start + _BATCH[truth], count))
        for truth, count in ((False, study.runs), (True, study.truth_runs or 0))
        for start in range(0, count, _BATCH[truth])
    ]
    # The two kinds alternate, so that the time left is estimated from a fair mix.
    batches.sort(key=lambda b: b.start / ((study.truth_runs or 1) if b.truth else study.runs))
    done = journal.read()
    if done:
        tell(f"Resuming: {len(done):,} of {len(batches):,} batches of runs are already done.")
    waiting, kept = [batch for batch in batches if batch not in done], True
    with runner.progress("Batches of runs", len(waiting)) as advance:
        for batch, outcome in runner.map(runs, waiting, processes=True):
            done[batch] = outcome
            if kept and not (kept := journal.add(batch, outcome)):
                tell(f"Cannot write {journal.path}, so this study will not resume if interrupted.")
            advance(1)
    rows, notes = _gather(runs, [(batch, done[batch]) for batch in sorted(batches)])
    return StudyResults(rows, notes.as_records(), provenance, journal)


def _gather(runs: Runs, done: list[tuple[Batch, Outcome]]) -> tuple[list[Row], Notes]:
    study, keys = runs.study, runs.world.keys
    estimated = np.concatenate([outcome.values for batch, outcome in done if not batch.truth])
    truths = [outcome.values for batch, outcome in done if batch.truth]
    benchmark = np.concatenate(truths) if truths else estimated
    true = np.sum([outcome.truth for batch, outcome in done if not batch.truth], 0) / study.runs
    places = {row_identity(key): place for place, key in enumerate(keys)}.values()
    rows = []
    for number, (name, method) in enumerate(study.methods.items()):
        # Truth runs make no replicates, so they cannot give the mean of the replicates.
        source = estimated if method.point == "replicate-mean" else benchmark
        for place in places:
            point_errors = source[:, number, place, ERROR]
            row = summarise(
                estimated[:, number, place], point_errors, float(true[place]), source is estimated
            )
            rows.append(in_order({"method": name, **keys[place], **row}))
    notes = Notes()
    if worst := max(row["failed_runs"] for row in rows):
        problems = sum((Counter(outcome.problems) for _, outcome in done), Counter[str]())
        reason = f" The most common cause: {problems.most_common(1)[0][0]}" if problems else ""
        notes.add(
            "failed_runs",
            f"Up to {worst:,} of {study.runs:,} runs gave no estimate, variance or interval, and "
            f"are left out of that figure.{reason}",
        )
    return rows, notes
