"""What each command does. What only one of them needs is imported there, for a quick start."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from survboot.cli.call import Call, Destination
from survboot.cli.console import terminal_width
from survboot.errors import Notes, SurvbootError
from survboot.files.read import read_table
from survboot.files.write import Batches, format_of
from survboot.parallel.runner import Runner
from survboot.plan.survey import Job, Survey
from survboot.report import terminal
from survboot.report.tables import estimates_batches, replicates_batches
from survboot.results import estimates
from survboot.results.rows import rows_to_frame
from survboot.spec.design import Design, Input
from survboot.spec.fields import validate


def _job(call: Call) -> Job:
    assert call.design
    job = Job.load(call.design, replicates=call.replicates, seed=call.seed, variant=call.variant)
    call.staging.protect(job.files())
    return job


def _report_kind(path: Path) -> str:
    return format_of(path) if path.suffix.lower() == ".xlsx" else "html"


def _estimate(call: Call, run: Callable[[Survey, Runner], estimates.Estimates]) -> None:
    job, main = _job(call), call.destination()
    page, saved = (
        call.beside(call.report, _report_kind),
        call.beside(call.save_replicates, format_of),
    )
    results = run(survey := job.open(call.data), call.runner)
    call.warn(results.warnings)
    if page and page.path and page.kind == "xlsx":
        from survboot.report.workbook import write_workbook

        write_workbook(results, page.path)
    elif page:
        from survboot.report.page import estimates_page
        from survboot.results.profile import profile

        page.write_text(estimates_page(results, profile(survey)))
    if saved:
        saved.write_table(replicates_batches(results, saved.kind), Notes())
    if main.kind == "table":
        level = job.design.variance.confidence
        main.write_text(
            terminal.estimates_table(results.rows, results.labels, level, terminal_width())
        )
    elif main.kind == "json":
        main.write_json(results.to_dict())
    else:
        main.write_table(estimates_batches(results, main.kind), Notes())


def _write_rows(call: Call, main: Destination, table: Batches, notes: Notes) -> None:
    call.warn(notes.as_records())
    if main.kind == "table":
        main.write_text(terminal.preview(next(table.make()), table.rows, terminal_width()))
    else:
        main.write_table(table, notes)
    call.warn(notes.as_records())


def _open_rows(call: Call, job: Job) -> Survey:
    return job.open(call.data, estimating=False, passing=True if call.kept is None else call.kept)


def _weights(call: Call) -> None:
    from survboot.report.setup_code import setup_code, setup_path
    from survboot.results.weights import advice, check_request, replicate_weights

    job, main = _job(call), call.destination()
    check_request(job.design, call.carry)
    script = None
    if call.setup:
        if call.output is None:
            raise SurvbootError(
                "--setup writes a script that reads the weights file. Add `--output`."
            )
        script = call.beside(setup_path(call.setup, call.output, main.kind), "script")
    survey = _open_rows(call, job)
    folder = main.path.parent if main.path and main.path != call.output else None
    options = (call.kept, call.carry, main.kind, folder)
    with replicate_weights(survey, call.runner, survey.notes, *options) as made:
        if script and call.setup and call.output:
            script.write_text(setup_code(call.setup, made, call.output, main.kind))
        _write_rows(call, main, made.table, survey.notes)
    call.tell(advice(survey, call.carry))


def _impute(call: Call) -> None:
    from survboot.results.completed import imputed_table

    job, main = _job(call), call.destination()
    survey = _open_rows(call, job)
    _write_rows(call, main, imputed_table(survey, call.kept, main.kind, survey.notes), survey.notes)


def _check(call: Call) -> None:
    from survboot.report.summary import check_text

    job = _job(call)
    named = call.output is not None and call.output.suffix == ".json"
    main = call.destination("json" if call.format == "json" or named else "table")
    checked = estimates.check(job.open(call.data))
    call.warn(checked["warnings"])
    if main.kind == "json":
        main.write_json(checked)
    else:
        main.write_text(check_text(checked["design"], terminal_width()))


def _init(call: Call) -> None:
    from survboot.report.starter import starter_design

    if call.output and call.output.is_file():
        raise SurvbootError(f"{call.output}: `init` does not replace a file. Choose a new name.")
    given = {"encoding": call.encoding, "separator": call.separator, "sheet": call.sheet}
    main, options = call.destination("yaml"), validate(Input, given, "The options")
    try:
        table = read_table(call.data, options)
    except SurvbootError as error:
        raise SurvbootError(*(text.replace("`input.", "`--") for text in error.problems)) from None
    main.write_text(starter_design(table, options))


def _simulate(call: Call) -> None:
    from survboot.simulation.study import load_study, run_study

    assert call.study
    study = load_study(call.study, runs=call.runs, truth_runs=call.truth_runs, seed=call.seed)
    call.staging.protect(study.files)
    main, page = call.destination(), call.beside(call.report, _report_kind)
    if page and page.kind != "html":
        raise SurvbootError("--report: a study's report is HTML. For a workbook, use `--output`.")
    results = run_study(study, call.runner, call.tell)
    call.warn(results.warnings)
    if page:
        from survboot.report.page import study_page

        page.write_text(study_page(results.to_dict()))
    if main.kind == "table":
        main.write_text(terminal.study_table(results.rows, terminal_width()))
    elif main.kind == "json":
        main.write_json(results.to_dict())
    else:
        main.write_table(Batches.of(rows_to_frame(results.rows)), Notes())
    results.journal.remove()


def _schema(call: Call) -> None:
    from survboot.spec.study import Study

    schema = (Study if call.of_study else Design).model_json_schema()
    call.destination("json").write_json(
        {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
    )


ACTIONS: dict[str, Callable[[Call], None]] = {
    "estimate": partial(_estimate, run=estimates.estimate),
    "compare": partial(_estimate, run=estimates.compare),
    "weights": _weights,
    "impute": _impute,
    "check": _check,
    "init": _init,
    "simulate": _simulate,
    "schema": _schema,
}
