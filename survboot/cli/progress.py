"""Say on the terminal what a long run is doing.

A small process of its own draws the line (`status_line.py`). A thread would stand still whenever a
library holds the interpreter, as some do for all the time that they read or write a large file.
"""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from survboot.cli import START

# The seconds before anything shows. With the start of Python itself, that makes about two.
DELAY = 1.9

_BAR_WIDTH = 20
_STATUS_LINE = Path(__file__).with_name("status_line.py")


class ProgressDisplay:
    """The line that names the current step of a run. Unless it `is_wanted`, it does nothing."""

    def __init__(self, is_wanted: bool = False) -> None:
        self.is_wanted = is_wanted
        self._text = ""
        self._drawer: subprocess.Popen[bytes] | None = None

    def show(self, text: str) -> None:
        """Say what is being done from here on."""
        self._text = text
        if not self.is_wanted:
            return
        try:
            self._drawer = self._drawer or self._start_drawer()
            assert self._drawer.stdin
            self._drawer.stdin.write(f"{text}\n".encode())
        except OSError:
            self.close()  # The run matters more than its display.

    @contextmanager
    def step(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        """Show a step inside the current one, as a `Progress`. A `total` of 0 shows no bar."""
        outer_text = self._text
        start = time.monotonic()
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            self.show(_with_bar(title, done, total, time.monotonic() - start))

        advance(0)
        try:
            yield advance
        finally:
            self.show(outer_text)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the terminal to a message, and then go on below it."""
        self._erase()
        yield
        self.show(self._text)

    def close(self) -> None:
        """Erase the line, and show nothing more."""
        self.is_wanted = False
        self._erase()

    def _start_drawer(self) -> "subprocess.Popen[bytes]":
        seconds_so_far = time.monotonic() - START
        # With -I and -S, Python looks for no installed package, and starts in a few milliseconds.
        command = [sys.executable, "-I", "-S", str(_STATUS_LINE), str(seconds_so_far), str(DELAY)]
        return subprocess.Popen(
            command, bufsize=0, stdin=subprocess.PIPE, stdout=sys.stderr, stderr=subprocess.DEVNULL
        )

    def _erase(self) -> None:
        """End the drawer's input, and wait until it has erased its line."""
        if self._drawer is None:
            return
        assert self._drawer.stdin
        with suppress(OSError):
            self._drawer.stdin.close()
        self._drawer.wait()
        self._drawer = None


def _with_bar(title: str, done: int, total: int, seconds: float) -> str:
    """Return a step's title with its bar, its count and the time that is left."""
    if not total:
        return title
    bar = "#" * (_BAR_WIDTH * done // total)
    text = f"{title} [{bar:.<{_BAR_WIDTH}}] {done:,}/{total:,}"
    if 0 < done < total:
        minutes, rest = divmod(round(seconds * (total - done) / done), 60)
        text += f", {minutes}:{rest:02} left"
    return text
