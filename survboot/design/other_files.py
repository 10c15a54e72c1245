"""What the files beside the data share: joined files, margins' tables and frames."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from survboot.errors import SurvbootError
from survboot.files.table import Table
from survboot.spec.input import Input

# The end of a message that offers a key which holds for the data's file alone.
_REMEDY_FOR_DATA = re.compile(r"[.;] [^.;]*`input\.(sheet|separator).*")


@contextmanager
def about_other_file(title: str, path: Path | None, own_keys: str | None) -> Iterator[None]:
    """Make the refusals of the `with` block name another file, and offer only what works for it.

    The readers' messages speak of the data, and of the keys under `input`. `title` begins each new
    message, in place of the `path`. `own_keys` is the place in the design that has those keys for
    this file, or None if it has none.
    """
    try:
        yield
    except SurvbootError as error:
        problems = []
        for problem in error.problems:
            problem = problem.removeprefix(f"{title}: ").removeprefix(f"{path}: ")
            problem = problem.replace("the data has no column", "the file has no column")
            problems.append(f"{title}: {_with_remedy_that_works(problem, own_keys)}")
        raise SurvbootError(*problems) from None


def _with_remedy_that_works(problem: str, own_keys: str | None) -> str:
    if own_keys:
        for name in Input.model_fields:
            problem = problem.replace(f"input.{name}", f"{own_keys}.{name}")
        return problem
    problem = _REMEDY_FOR_DATA.sub(". Save the margin's table alone, as CSV with commas.", problem)
    if "`input.decimal`" in problem or "`input.encoding`" in problem:
        problem += " That key holds for the data too: if the two files differ, mend this one."
    return problem


def columns_without_spelling(table: Table) -> set[str]:
    """Return the columns that their file stores as numbers or dates, as a workbook may any."""
    file_format = table.detected["format"]
    if file_format.startswith("text"):
        return set()
    types = table.frame.schema
    if file_format.startswith("xlsx"):
        return set(types)
    return {name for name in types if types[name].is_numeric() or types[name].is_temporal()}
