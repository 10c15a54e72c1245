"""Do the work of each command.

A command settles its destinations before it reads the data, so that an output that cannot be
written is refused before a long run. What only one command or option needs is imported where it is
used, for a quick start.
"""

import re
from collections.abc import Callable
from pathlib import Path

from survboot.cli.call import Call, Destination
from survboot.cli.console import terminal_width
from survboot.errors import Notes, SurvbootError, counted
from survboot.files.read import read_table
from survboot.files.temporal import with_zones_as_text
from survboot.files.write import Batches, format_of
from survboot.loading.design import LoadedDesign, load_design
from survboot.loading.survey import LoadedSurvey, load_for_estimates, load_for_rows
from survboot.parallel.runner import Runner
from survboot.report import terminal
from survboot.report.tables import estimates_batches, on_missing_replicates, replicates_batches
from survboot.results import estimates
from survboot.results.estimates import Estimates
from survboot.results.rows import rows_to_frame
from survboot.spec.design import Design
from survboot.spec.fields import validate
from survboot.spec.input import Input

_JSON_SCHEMA_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_FITTING = "Weighting and imputing the full sample"


def _load_design(call: Call) -> LoadedDesign:
    """Load the design file, and protect the files that it names from being overwritten."""
    assert call.design
    loaded = load_design(
        call.design, replicates=call.replicates, seed=call.seed, variant=call.variant
    )
    call.staging.protect(loaded.files())
    return loaded


def _load_for_estimates(
    call: Call, loaded: LoadedDesign, names_units: bool = False
) -> LoadedSurvey:
    call.display.show(_FITTING)
    return load_for_estimates(
        loaded, call.data, names_units=names_units, progress=call.display.step
    )


def _load_for_rows(call: Call, loaded: LoadedDesign) -> LoadedSurvey:
    call.display.show(_FITTING)
    return load_for_rows(loaded, call.data, call.kept_columns, call.display.step)


def _estimate(call: Call) -> None:
    _run_and_write_estimates(call, estimates.estimate)


def _compare(call: Call) -> None:
    from survboot.results.methods_compared import compare_methods

    _run_and_write_estimates(call, compare_methods if call.methods else estimates.compare)


def _run_and_write_estimates(call: Call, run: Callable[[LoadedSurvey, Runner], Estimates]) -> None:
    loaded = _load_design(call)
    output = call.main_destination()
    report = _report_destination(call)
    replicates_file = _replicates_destination(call)

    survey = _load_for_estimates(call, loaded)
    call.display.show("Estimating")
    results = run(survey, call.runner)
    call.show_warnings(results.warnings, results.rows)
    if call.scheduler and not results.design["replicates"]:
        call.show_note("--scheduler: no replicate was drawn, and linearisation runs locally.")

    if report:
        call.display.show("Writing the report")
        _write_report(report, results, survey)
    if replicates_file:
        call.display.show("Writing the replicates")
        replicates_file.write_table(replicates_batches(results, replicates_file.kind), Notes())
        call.show_note(on_missing_replicates(results))
    call.display.show("Writing the results")
    if output.kind == "table" and call.methods:
        from survboot.report.side_by_side import side_by_side_text
        from survboot.results.methods_compared import MethodsCompared

        assert isinstance(results, MethodsCompared)
        output.write_text(side_by_side_text(results, terminal_width()))
    elif output.kind == "table":
        confidence = loaded.design.variance.confidence
        text = terminal.estimates_table(results.rows, results.labels, confidence, terminal_width())
        output.write_text(text)
    elif output.kind == "json":
        output.write_json(results.to_dict())
    else:
        output.write_table(estimates_batches(results, output.kind), Notes())


def _report_destination(call: Call) -> Destination | None:
    if call.report is None:
        return None
    # `format_of` also refuses a workbook if the package that writes it is not installed.
    kind = format_of(call.report) if call.report.suffix.lower() == ".xlsx" else "html"
    return call.file_destination(call.report, kind)


def _replicates_destination(call: Call) -> Destination | None:
    if call.save_replicates is None:
        return None
    return call.file_destination(call.save_replicates, format_of(call.save_replicates))


def _write_report(report: Destination, results: Estimates, survey: LoadedSurvey) -> None:
    if report.kind == "xlsx":
        from survboot.report.workbook import write_workbook

        assert report.path
        write_workbook(results, report.path)
    else:
        from survboot.report.page import estimates_page
        from survboot.results.profile import profile

        report.write_text(estimates_page(results, profile(survey)))


def _explain(call: Call) -> None:
    from survboot.report.explanation import explanation_tables, on_suppressed
    from survboot.results.explanation import explain

    loaded = _load_design(call)
    output = call.main_destination()
    report = _report_destination(call)
    if report and report.kind != "html":
        raise SurvbootError("--report: that of `explain` is HTML. For a workbook, use `--output`.")
    values_file = None
    if call.save_linearised:
        values_file = call.file_destination(call.save_linearised, format_of(call.save_linearised))

    survey = _load_for_estimates(call, loaded, names_units=True)
    call.display.show("Taking the variances apart")
    explanation = explain(survey, call.runner, call.picked_requests, values_file is not None)
    call.show_warnings(explanation.warnings, explanation.rows)

    if report:
        from survboot.report.page import explanation_page

        call.display.show("Writing the report")
        report.write_text(explanation_page(explanation))
    if values_file and explanation.linearised:
        call.display.show("Writing the linearised values")
        notes = Notes()
        values_file.write_table(explanation.linearised.table(values_file.kind), notes)
        call.show_warnings(explanation.warnings + notes.as_records())
    call.display.show("Writing the results")
    if output.kind == "table":
        output.write_text(explanation_tables(explanation, terminal_width()))
        return
    if output.kind == "json":
        output.write_json(explanation.to_dict())
    else:
        output.write_table(estimates_batches(explanation, output.kind), Notes())
    # A flat table has no place for these.
    for remark in [*explanation.remarks, *on_suppressed(explanation)]:
        call.show_note(remark)


def _weights(call: Call) -> None:
    from survboot.report.setup_code import setup_code, table_to_read
    from survboot.results.weights import advice, replicate_weights
    from survboot.variance.carry import check_weights_request

    loaded = _load_design(call)
    output = call.main_destination()
    check_weights_request(loaded.design, call.carry)
    script = _script_destination(call, output.kind)

    survey = _load_for_rows(call, loaded)
    call.display.show("Making the replicate weights")
    folder = _staging_folder(call, output)
    with replicate_weights(
        survey, call.runner, survey.notes, call.kept_columns, call.carry, output.kind, folder
    ) as weights:
        table = weights.table
        if script:
            assert call.setup and call.output
            script.write_text(setup_code(call.setup, weights, call.output, output.kind))
            table = table_to_read(call.setup, weights, output.kind)
        _write_rows(call, output, table, survey.notes)
    call.show_note(advice(survey, call.carry))


def _script_destination(call: Call, weights_kind: str) -> Destination | None:
    from survboot.report.setup_code import setup_path

    if not call.setup:
        return None
    if call.output is None:
        raise SurvbootError("--setup writes a script that reads the weights file. Add `--output`.")
    path = setup_path(call.setup, call.output, weights_kind)
    return call.file_destination(path, "script")


def _staging_folder(call: Call, output: Destination) -> Path | None:
    """Return the folder in which the output is staged, whose disk must have room for it anyway.

    Standard output, a device and a named pipe are written directly, and have none.
    """
    if output.path is None or output.path == call.output:
        return None
    return output.path.parent


def _impute(call: Call) -> None:
    from survboot.results.completed import imputed_table

    loaded = _load_design(call)
    output = call.main_destination()
    survey = _load_for_rows(call, loaded)
    call.display.show("Completing the rows")
    table = imputed_table(survey, call.kept_columns, output.kind, survey.notes)
    _write_rows(call, output, table, survey.notes)


def _write_rows(call: Call, output: Destination, table: Batches, notes: Notes) -> None:
    """Write a table of the survey's rows. A terminal shows only its beginning."""
    call.display.show(f"Writing {counted(table.rows, 'row')}")
    call.show_warnings(notes.as_records())
    if output.kind == "table":
        first_batch = with_zones_as_text(next(table.make()))
        output.write_text(terminal.preview(first_batch, table.rows, terminal_width()))
    else:
        output.write_table(table, notes)
    # Writing can add warnings of its own.
    call.show_warnings(notes.as_records())


def _check(call: Call) -> None:
    from survboot.report.summary import check_text

    loaded = _load_design(call)
    names_json_file = call.output is not None and call.output.suffix == ".json"
    kind = "json" if call.format == "json" or names_json_file else "table"
    output = call.main_destination(kind)

    survey = _load_for_estimates(call, loaded)
    call.display.show("Checking the variance estimators")
    checked = estimates.check(survey)
    call.show_warnings(checked["warnings"])
    if output.kind == "json":
        output.write_json(checked)
    else:
        output.write_text(check_text(checked["design"], terminal_width()))


def _init(call: Call) -> None:
    from survboot.report.starter import starter_design

    if call.output and call.output.is_file():
        raise SurvbootError(f"{call.output}: `init` does not replace a file. Choose a new name.")
    output = call.main_destination("yaml")
    given = {"encoding": call.encoding, "separator": call.separator, "sheet": call.sheet}
    options = validate(Input, given, "The options")
    call.display.show("Reading the data")
    try:
        table = read_table(call.data, options)
    except SurvbootError as error:
        # The remedies name keys of a design file, such as `input.sheet`. Here those are options.
        problems = [_with_keys_as_options(problem) for problem in error.problems]
        raise SurvbootError(*problems) from None
    call.display.show("Drafting the design")
    output.write_text(starter_design(table, options))


def _with_keys_as_options(problem: str) -> str:
    problem = problem.replace("`input.separator: ", "`--separator ")
    return re.sub(r"(^|`)input\.", r"\1--", problem)


def _simulate(call: Call) -> None:
    from survboot.simulation.study import load_study, run_study

    assert call.study
    call.display.show("Preparing the study")
    study = load_study(call.study, runs=call.runs, truth_runs=call.truth_runs, seed=call.seed)
    call.staging.protect(study.files)
    output = call.main_destination()
    report = _report_destination(call)
    if report and report.kind != "html":
        raise SurvbootError("--report: a study's report is HTML. For a workbook, use `--output`.")

    call.display.show("Running the study")
    results = run_study(study, call.runner, call.show_note)
    call.show_warnings(results.warnings)

    call.display.show("Writing the results")
    if report:
        from survboot.report.page import study_page

        report.write_text(study_page(results.to_dict()))
    if output.kind == "table":
        output.write_text(terminal.study_table(results.rows, terminal_width()))
    elif output.kind == "json":
        output.write_json(results.to_dict())
    else:
        output.write_table(Batches.of(rows_to_frame(results.rows)), Notes())
    # The journal goes last, so that a study whose results cannot be written can still resume.
    results.journal.remove()


def _schema(call: Call) -> None:
    from survboot.spec.study import Study

    model = Study if call.of_study else Design
    schema = {"$schema": _JSON_SCHEMA_DIALECT, **model.model_json_schema()}
    call.main_destination("json").write_json(schema)


ACTIONS: dict[str, Callable[[Call], None]] = {
    "estimate": _estimate,
    "compare": _compare,
    "explain": _explain,
    "weights": _weights,
    "impute": _impute,
    "check": _check,
    "init": _init,
    "simulate": _simulate,
    "schema": _schema,
}
