"""Declare every option of every command. `commands.py` says which command takes which."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Format(StrEnum):
    """The choices of `--format`."""

    table = "table"
    csv = "csv"
    json = "json"


class Program(StrEnum):
    """The choices of `--setup`."""

    r = "r"
    stata = "stata"
    sas = "sas"


def option(*names: str, help: str, metavar: str | None = None, least: int | None = None) -> object:
    """Declare an option. `metavar` stands for its value in the help, and `least` bounds it."""
    return typer.Option(*names, metavar=metavar, help=help, min=least, show_default=False)


@dataclass
class Options:
    """The values of one call. An option that its command does not take keeps its default."""

    # What is read
    data: Annotated[
        str,
        typer.Argument(metavar="DATA", help="The survey file, or - for standard input."),
    ] = ""
    design: Annotated[
        Path | None,
        option("--design", "-d", metavar="FILE", help="The YAML design file."),
    ] = None
    study: Annotated[
        Path | None,
        typer.Argument(metavar="STUDY", help="The YAML study file."),
    ] = None

    # What is written
    output: Annotated[
        Path | None,
        option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write to this file, in the format of its extension.",
        ),
    ] = None
    format: Annotated[
        Format | None,
        option("--format", help="The default is a table on a terminal, and CSV in a pipe."),
    ] = None
    report: Annotated[
        Path | None,
        option("--report", metavar="FILE", help="Also write a report: HTML, or .xlsx."),
    ] = None
    save_replicates: Annotated[
        Path | None,
        option("--save-replicates", metavar="FILE", help="Also write every replicate's estimates."),
    ] = None
    save_linearised: Annotated[
        Path | None,
        option(
            "--save-linearised", metavar="FILE", help="Also write each row's linearised values."
        ),
    ] = None
    only: Annotated[
        str | None,
        option(
            "--only", metavar="A,B", help="Explain only the requests with these names or variables."
        ),
    ] = None
    keep: Annotated[
        str | None,
        option("--keep", metavar="A,B", help="Keep only these columns of the data."),
    ] = None
    carry: Annotated[
        str | None,
        option(
            "--carry",
            metavar="NAME",
            help="Let other software's SEs allow for this variable's imputation. "
            "Each gap then takes two rows.",
        ),
    ] = None
    setup: Annotated[
        Program | None,
        option("--setup", help="Also write code that declares the weights in this program."),
    ] = None
    methods: Annotated[
        bool,
        option("--methods", help="Compare the replication scheme with linearisation instead."),
    ] = False
    of_study: Annotated[
        bool,
        option("--study", help="Write the schema of the study file instead."),
    ] = False

    # What overrides the design file or the study file
    replicates: Annotated[
        int | None,
        option(
            "--replicates", metavar="B", help="The number of replicates, in place of the design's."
        ),
    ] = None
    seed: Annotated[
        int | None,
        option("--seed", metavar="N", help="The seed of all random draws, in place of the file's."),
    ] = None
    variant: Annotated[
        str | None,
        option(
            "--variant",
            metavar="NAME",
            help="The variant of the Rao-Shao adjustment, in place of the design's.",
        ),
    ] = None
    runs: Annotated[
        int | None,
        option(
            "--runs",
            metavar="N",
            help="The number of samples whose SEs are estimated, in place of the study's.",
        ),
    ] = None
    truth_runs: Annotated[
        int | None,
        option(
            "--truth-runs",
            metavar="N",
            help="The number of further samples, which give the true variance.",
        ),
    ] = None

    # Where the work is done
    jobs: Annotated[
        int | None,
        option(
            "--jobs", "-j", metavar="N", least=1, help="Use this many cores. The default is all."
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address."),
    ] = None

    # How `init` reads the data, since there is no design file to say so
    encoding: Annotated[
        str | None,
        option("--encoding", metavar="NAME", help="The encoding of a text file, such as cp1252."),
    ] = None
    separator: Annotated[
        str | None,
        option("--separator", metavar="C", help="The character between the fields of a text file."),
    ] = None
    sheet: Annotated[
        str | None,
        option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
    ] = None

    # What is shown on standard error
    quiet: Annotated[bool, option("--quiet", "-q", help="Show no progress or warnings.")] = False
    all_warnings: Annotated[
        bool,
        option("--all-warnings", help="Show every warning, and not only one for each code."),
    ] = False
    strict: Annotated[bool, option("--strict", help="Treat warnings as errors.")] = False
    debug: Annotated[bool, option("--debug", help="Show the traceback of an error.")] = False
