"""The display of progress, on a pseudo-terminal. Each test sets the delay, so none is timed."""

import os
import pty
import re
import signal
import subprocess
import sys
import termios
from contextlib import suppress

import pytest
from support import EXAMPLES, NHANES, SCHOOLS, call, example, saved

from survboot.cli.progress import ProgressDisplay

SCHOOLS_RUN = [SCHOOLS, "--design", EXAMPLES / "schools.yaml", "--replicates", 10]
# This run has warnings.
NAIVE_RUN = ["estimate", *SCHOOLS_RUN, "--variant", "naive"]
FRAME = re.compile(r"\r[|/\\-] \d+:\d\d  ([^\r]*?) *\r")
NEVER = 1e9


def program(*arguments, delay=0):
    code = f"from survboot.cli import main, progress; progress.DELAY = {delay}; main.main()"
    return [sys.executable, "-c", code, *map(str, arguments)]


class Terminal:
    """A process whose standard error, and by default its standard output, is a terminal."""

    def __init__(self, command, columns=100, **streams):
        self._ours, theirs = pty.openpty()
        termios.tcsetwinsize(theirs, (24, columns))
        streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs} | streams
        self.process = subprocess.Popen(command, process_group=0, **streams)
        os.close(theirs)
        self._received = b""

    def read_until(self, is_enough):
        while not is_enough(self.frames):
            self._received += os.read(self._ours, 4096)

    def finish(self):
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(self._ours, 4096):
                self._received += chunk
        os.close(self._ours)
        self.process.communicate()
        return self

    @property
    def received(self):
        return self._received.decode(errors="replace")

    @property
    def frames(self):
        return FRAME.findall(self.received)

    @property
    def screen(self):
        """Return the lines that stay, where a carriage return lets later text cover earlier."""
        lines = []
        for line in self.received.split("\n"):
            visible = ""
            for text in line.split("\r"):
                visible = text + visible[len(text) :]
            lines.append(visible.rstrip())
        return lines


def has_in_order(frames, titles):
    later = iter(frames)
    return all(any(frame.startswith(title) for frame in later) for title in titles)


def test_progress_leaves_the_screen_of_a_run_that_is_too_short_for_it():
    short = Terminal(program(*NAIVE_RUN, delay=NEVER)).finish()
    long = Terminal(program(*NAIVE_RUN)).finish()
    assert "total of enrolment" in short.received
    assert "[comparison_only]" in short.received
    assert not re.search("\r[^\n]", short.received)
    steps = [
        "Starting",
        "Reading",
        "Weighting",
        "Replicates [....",
        "Replicates [####",
        "Writing the results",
    ]
    assert has_in_order(long.frames, steps)
    assert long.screen == short.screen


@pytest.mark.parametrize(
    ("arguments", "steps"),
    [
        (["weights", *SCHOOLS_RUN], ["Reading", "Replicates [####", "Writing"]),
        (["impute", *SCHOOLS_RUN], ["Completing the rows", "Writing"]),
        (["explain", *SCHOOLS_RUN], ["Linearising", "Second component", "Writing"]),
        (["check", *SCHOOLS_RUN], ["Weighting", "Checking"]),
    ],
)
def test_a_command_names_its_steps(arguments, steps, monkeypatch):
    shown = []
    monkeypatch.setattr(ProgressDisplay, "show", lambda _, text: shown.append(text))
    assert call(*arguments).status == 0
    assert has_in_order(shown, steps)


def test_results_that_go_to_a_file_hold_no_progress(tmp_path):
    arguments = ["weights", *SCHOOLS_RUN]
    with (tmp_path / "out").open("wb") as file:
        terminal = Terminal(program(*arguments), stdout=file).finish()
    assert has_in_order(terminal.frames, ["Writing"])
    assert terminal.screen[-1] == ""
    assert (tmp_path / "out").read_text() == call(*arguments).out


def test_nothing_shows_with_quiet_or_without_a_terminal():
    arguments = [*NAIVE_RUN, "-o", os.devnull, "--format", "csv"]
    assert Terminal(program(*arguments, "-q")).finish().received == ""
    logged = subprocess.run(program(*arguments), capture_output=True)
    assert logged.stderr.decode() == call(*arguments).err


@pytest.mark.parametrize("output", ["-", "/dev/stderr"])
def test_progress_ends_before_results_reach_the_terminal_by_another_way(output):
    command = program("impute", *SCHOOLS_RUN, "--format", "csv", "-o", output)
    terminal = Terminal(["bash", "-c", '"$@" | cat', "bash", *command]).finish()
    rows = call("impute", *SCHOOLS_RUN).out.splitlines()
    assert terminal.frames
    assert terminal.screen[-len(rows) - 1 :] == [*rows, ""]
    assert not FRAME.search(terminal.received, terminal.received.index(rows[0]))


def test_an_error_stands_alone(tmp_path):
    design = saved(tmp_path, example("schools", weight="absent"))
    arguments = ["estimate", SCHOOLS, "--design", design]
    terminal = Terminal(program(*arguments), columns=300).finish()
    assert terminal.frames
    assert terminal.screen == call(*arguments).err.split("\n")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_erases_the_line(number):
    design = ["--design", EXAMPLES / "nhanes-multiple.yaml", "--replicates", 100_000]
    terminal = Terminal(
        program("estimate", NHANES, *design),
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # though the tests ignore it
    )
    terminal.read_until(lambda frames: has_in_order(frames, ["Replicates"]))
    os.killpg(terminal.process.pid, number)
    assert terminal.finish().screen == [""]
    assert terminal.process.returncode == 1


def test_the_line_moves_and_fits_while_one_call_holds_the_interpreter():
    code = """
import ctypes
from survboot.cli import progress
progress.DELAY = 0
progress.ProgressDisplay(is_wanted=True).show("Reading a very long file")
ctypes.PyDLL(None).getchar()
"""
    terminal = Terminal([sys.executable, "-c", code], columns=20, stdin=subprocess.PIPE)
    terminal.read_until(lambda frames: len(frames) >= 3)
    terminal.process.stdin.write(b"\n")
    terminal.process.stdin.flush()
    assert re.findall(r"\r(.) \d", terminal.finish().received)[:3] == ["|", "/", "-"]
    assert set(terminal.frames) == {"Reading a v"}
    assert terminal.screen == [""]


def test_a_run_goes_on_if_the_line_cannot_be_drawn(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    display = ProgressDisplay(is_wanted=True)
    with display.step("Replicates", 2) as advance:
        advance(1)
    assert not display.is_wanted
