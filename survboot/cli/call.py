"""Hold one call of the program: its options, and where its results and warnings go."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from survboot.cli.console import may_reach_terminal, print_paragraphs, standard_output
from survboot.cli.options import Options
from survboot.cli.progress import ProgressDisplay
from survboot.errors import Notes, SurvbootError
from survboot.files.staging import Staging
from survboot.files.write import Batches, format_of, write_table, write_text
from survboot.parallel.runner import Runner
from survboot.report.warning_groups import group_warnings
from survboot.results.rows import Row

_JSON_PIECES_AT_ONCE = 100_000


class Destination(NamedTuple):
    """A place to write one output to, and the format to write it in."""

    kind: str
    # The staged file, which takes its final name when the call succeeds. None is standard output.
    path: Path | None
    display: ProgressDisplay

    def _make_way(self) -> None:
        """End the display of progress, if the output may appear on the same terminal."""
        if self.display.is_wanted and may_reach_terminal(self.path):
            self.display.close()

    def write_text(self, text: str) -> None:
        """Write a text in UTF-8."""
        self._make_way()
        if self.path:
            self.path.write_text(text, encoding="utf-8")
            return
        with standard_output() as stream:
            stream.write(text.encode())

    def write_json(self, document: dict[str, Any]) -> None:
        """Write a document as indented JSON."""
        self._make_way()
        encoder = json.JSONEncoder(indent=2, ensure_ascii=False, allow_nan=False)
        pieces = encoder.iterencode(document)
        with self.path.open("wb") if self.path else standard_output() as stream:
            # All the pieces of a long document together would take many times its size in memory.
            while text := "".join(islice(pieces, _JSON_PIECES_AT_ONCE)):
                stream.write(text.encode())
            stream.write(b"\n")

    def write_table(self, table: Batches, notes: Notes) -> None:
        """Write a table. `notes` receives any warning about what the format cannot hold."""
        self._make_way()
        if self.path:
            write_table(table, self.path, self.kind, notes)
            return
        with standard_output() as stream:
            write_text(table, stream, self.kind)


@dataclass
class Call(Options):
    """The options of one call, with the staging that makes its files appear together."""

    staging: Staging = field(default_factory=Staging)
    display: ProgressDisplay = field(default_factory=ProgressDisplay)
    _warnings_shown: int = 0

    def __post_init__(self) -> None:
        if self.output and str(self.output) in ("-", "/dev/stdout"):
            self.output = None
        # No output may replace an input, and standard input may be a file too.
        data = "/dev/stdin" if self.data == "-" else self.data
        inputs = [Path(path) for path in (data, self.design, self.study) if path]
        self.staging.protect(inputs)

    @property
    def runner(self) -> Runner:
        """Return what runs the replicates, and tells the display of their progress."""
        return Runner(self.jobs, self.scheduler, self.display.step)

    @property
    def kept_columns(self) -> list[str] | None:
        """Return the columns that `--keep` names, or None if all are kept."""
        return _listed_names(self.keep)

    @property
    def picked_requests(self) -> list[str] | None:
        """Return the names and variables that `--only` gives, or None if all requests are meant."""
        return _listed_names(self.only)

    def main_destination(self, kind: str | None = None) -> Destination:
        """Return where the main result goes. `kind` sets its format, whatever the options say."""
        asked_kind = str(self.format) if self.format else None
        if self.output is not None:
            return self.file_destination(self.output, kind or format_of(self.output, asked_kind))
        if sys.stdout is None:
            raise SurvbootError("Standard output is closed. Name a file with `--output`.")
        default_kind = "table" if sys.stdout.isatty() else "csv"
        return Destination(kind or asked_kind or default_kind, None, self.display)

    def file_destination(self, path: Path, kind: str) -> Destination:
        """Return where to write the file that shall appear at `path`, in the format `kind`."""
        return Destination(kind, self.staging.stage(path), self.display)

    def show_warnings(self, warnings: list[dict[str, str]], rows: Sequence[Row] = ()) -> None:
        """Show the warnings that have joined the list since it was last shown, each code once.

        `rows` are the results that they may flag. Under `--strict` a warning ends the run, and no
        file appears. A mere note does not.
        """
        shown = self._to_show(warnings[self._warnings_shown :], rows)
        self._warnings_shown = len(warnings)

        problems = [" ".join(paragraphs) for kind, paragraphs in shown if kind == "warning"]
        if self.strict and problems:
            remedy = "--strict: warnings count as errors. Settle them, or drop it."
            raise SurvbootError(*problems, remedy)
        if shown and not self.quiet:
            with self.display.paused():
                for kind, paragraphs in shown:
                    print_paragraphs(kind, paragraphs)

    def _to_show(
        self, warnings: list[dict[str, str]], rows: Sequence[Row]
    ) -> list[tuple[str, list[str]]]:
        """Return the kind and the paragraphs of each warning to show. Each ends with its code."""
        shown = []
        for group in group_warnings(warnings, rows, all_messages_in="--all-warnings"):
            kind = "note" if group.is_note else "warning"
            if self.all_warnings:
                shown += [(kind, [f"{message} [{group.code}]"]) for message in group.messages]
            else:
                *earlier, last = group.paragraphs
                shown.append((kind, [*earlier, f"{last} [{group.code}]"]))
        return shown

    def show_note(self, message: str | None) -> None:
        """Show a note, if there is one and `--quiet` is not set."""
        if message and not self.quiet:
            with self.display.paused():
                print_paragraphs("note", [message])


def _listed_names(text: str | None) -> list[str] | None:
    if text is None:
        return None
    names = [name.strip() for name in text.split(",")]
    return [name for name in names if name]
