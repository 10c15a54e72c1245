"""Declare the commands, with their help and their options. `actions.py` does their work."""

import inspect
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from survboot.cli.options import Format, Options, option
from survboot.cli.progress import ProgressDisplay
from survboot.version import VERSION

# A command that takes one of these options cannot run without it.
_REQUIRED = ("data", "design", "study")
# The options of every command that can warn.
_MESSAGE_OPTIONS = ["quiet", "all_warnings", "strict", "debug"]
# The options of every command that runs a design.
_RUN_OPTIONS = ["replicates", "seed", "variant", "jobs", "scheduler", *_MESSAGE_OPTIONS]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"survboot {VERSION}")
        raise typer.Exit


# This docstring is the text of `survboot --help`, in which \b keeps a paragraph's line breaks.
@app.callback()
def survboot(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Standard errors and replicate weights for imputed multistage surveys.

    \b
    Example:
      survboot init survey.csv -o design.yaml
      survboot estimate survey.csv --design design.yaml
    """


def _add_command(
    name: str,
    summary: str,
    example: str,
    options: list[str],
    redeclared: dict[str, object] | None = None,
) -> None:
    """Add a command to the program.

    `options` names the fields of `Options` that it takes, in the order of its help. `redeclared`
    replaces the declarations of those that need another help text in this command.
    """

    def command(**values: Any) -> None:
        _run_command(name, values)

    # typer reads a command's options from the signature of its function. Making that signature
    # here lets each option be declared once, however many commands take it.
    declarations = Options.__annotations__ | (redeclared or {})
    parameters = [_parameter(field, declarations[field]) for field in options]
    command.__annotations__ = declarations
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]

    help_text = f"{summary}\n\n\b\nExample:\n  survboot {name} {example}"
    app.command(name, help=help_text)(command)


def _run_command(name: str, values: dict[str, Any]) -> None:
    """Do a command's work, with the `values` of its options."""
    with closing(ProgressDisplay(_wants_progress(Options(**values)))) as display:
        display.show("Starting")
        # These load numpy and polars, which `--help` and a mistyped call should not wait for.
        from survboot.cli.actions import ACTIONS
        from survboot.cli.call import Call

        call = Call(**values, display=display)
        with call.staging:
            ACTIONS[name](call)
            display.close()  # A staged output may be on its way to the terminal.


def _wants_progress(options: Options) -> bool:
    """Say whether there is a terminal for progress, on which the data are not being typed."""
    is_typed = options.data == "-" and sys.stdin is not None and sys.stdin.isatty()
    return sys.stderr.isatty() and not options.quiet and not is_typed


def _parameter(field: str, declaration: object) -> inspect.Parameter:
    default = inspect.Parameter.empty if field in _REQUIRED else getattr(Options, field)
    return inspect.Parameter(
        field, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=declaration
    )


def _output_option(help_text: str) -> object:
    return Annotated[Path | None, option("--output", "-o", metavar="FILE", help=help_text)]


_add_command(
    "estimate",
    summary="Give the estimates with their standard errors.",
    example="schools.csv --design schools.yaml --report schools.html",
    options=["data", "design", "output", "format", "report", "save_replicates", *_RUN_OPTIONS],
)
_add_command(
    "weights",
    summary="Write the completed sample with its replicate weights.",
    example="schools.csv --design schools.yaml -o weights.csv --setup r",
    options=["data", "design", "output", "format", "keep", "carry", "setup", *_RUN_OPTIONS],
)
_add_command(
    "impute",
    summary="Write the completed sample, and mark each imputed value.",
    example="schools.csv --design schools.yaml -o completed.parquet",
    options=["data", "design", "output", "format", "keep", *_RUN_OPTIONS],
)
_add_command(
    "compare",
    summary="Compare the SEs under each variant, pooling or method.",
    example="nhanes.csv --design nhanes.yaml",
    options=[
        "data",
        "design",
        "methods",
        "output",
        "format",
        "report",
        "save_replicates",
        *_RUN_OPTIONS,
    ],
)
_add_command(
    "explain",
    summary="Split each variance by source, stage, stratum and unit.",
    example="schools.csv --design schools.yaml --report parts.html",
    options=[
        "data",
        "design",
        "output",
        "format",
        "only",
        "report",
        "save_linearised",
        *_RUN_OPTIONS,
    ],
    redeclared={
        "report": Annotated[
            Path | None, option("--report", metavar="FILE", help="Also write plots, as HTML.")
        ]
    },
)
_add_command(
    "check",
    summary="List all problems, or show how the design was understood.",
    example="schools.csv --design schools.yaml",
    options=[
        "data",
        "design",
        "output",
        "format",
        "replicates",
        "seed",
        "variant",
        "jobs",
        *_MESSAGE_OPTIONS,
    ],
    redeclared={
        "format": Annotated[
            Format | None, option("--format", help="Print a table (the default) or json.")
        ]
    },
)
_add_command(
    "init",
    summary="Write a commented design file to start from.",
    example="nhanes.csv -o design.yaml",
    options=["data", "output", "encoding", "separator", "sheet", "quiet", "debug"],
    redeclared={"output": _output_option("Write the design to this file, which must be new.")},
)
_add_command(
    "simulate",
    summary="Run a Monte Carlo study of the SEs. An interrupted study resumes.",
    example="studies/bruch-1.yaml --runs 100 --truth-runs 2000",
    options=[
        "study",
        "output",
        "format",
        "report",
        "runs",
        "truth_runs",
        "seed",
        "jobs",
        "scheduler",
        *_MESSAGE_OPTIONS,
    ],
    redeclared={
        "report": Annotated[
            Path | None, option("--report", metavar="FILE", help="Also write a report, as HTML.")
        ]
    },
)
_add_command(
    "schema",
    summary="Write the JSON Schema of the design file, for editors.",
    example="-o design.schema.json",
    options=["of_study", "output", "debug"],
    redeclared={"output": _output_option("Write the schema to this .json file.")},
)
