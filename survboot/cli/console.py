"""Write to standard output and standard error."""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from survboot.files.staging import is_closed_pipe
from survboot.report.text_layout import harmless, paragraph

# The columns and lines to assume where the output is no terminal.
_DEFAULT_SIZE = (100, 24)


def print_message(kind: str, message: str) -> None:
    """Print an error, a warning or a note on standard error, if that can be written to."""
    with suppress(OSError):
        print(f"{kind}: {harmless(message)}", file=sys.stderr)


def print_paragraphs(kind: str, paragraphs: list[str]) -> None:
    """Print a warning or a note: wrapped on a terminal, and on one line in a log or a pipe."""
    if not sys.stderr.isatty():
        print_message(kind, " ".join(paragraphs))
        return
    first, *later = paragraphs
    width = _width_for_messages()
    text = paragraph(f"{kind}: {first}", width)
    for each in later:
        text += paragraph(f"  {each}", width, hanging=0)
    with suppress(OSError):
        print(text, end="", file=sys.stderr)


def _width_for_messages() -> int:
    """Ask standard error's terminal, since standard output may go to a file or a pipe."""
    size = os.terminal_size(_DEFAULT_SIZE)
    with suppress(OSError, ValueError):
        size = os.get_terminal_size(sys.stderr.fileno())
    # A terminal that does not know its size says 0. The variable COLUMNS overrides it.
    return shutil.get_terminal_size(size if size.columns else _DEFAULT_SIZE).columns


def terminal_width() -> int:
    """Return the number of columns that a table may fill."""
    return shutil.get_terminal_size(_DEFAULT_SIZE).columns


def may_reach_terminal(path: Path | None) -> bool:
    """Say whether an output may appear on the terminal. None stands for standard output.

    What goes into a pipe may, since its reader can print it, as `head` does.
    """
    if path is not None:
        return path.is_fifo() or (path.is_char_device() and path != Path(os.devnull))
    mode = os.fstat(sys.stdout.fileno()).st_mode
    return sys.stdout.isatty() or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


@contextmanager
def standard_output() -> Iterator[IO[bytes]]:
    """Give standard output as a stream of bytes. Its reader may stop early, as `head` does."""
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        if not is_closed_pipe(error, descriptor=1):
            raise
        # What is left in the buffer must go somewhere, or the flush at exit would fail again.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
