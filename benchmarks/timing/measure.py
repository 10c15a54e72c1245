"""Measure the wall time and peak memory of whole processes.

A child's peak memory starts at that of its parent. So this module, and all that `run.py` imports,
must keep to the standard library.
"""

import compileall
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
REPEATS = 3
_TOO_SLOW_TO_REPEAT = 30  # seconds


@dataclass(frozen=True)
class Command:
    """A program with its arguments, its working folder, and any further environment variables."""

    words: list[object]
    folder: Path = ROOT
    variables: dict[str, str] = field(default_factory=dict)

    def start(self, stdout: int | None) -> subprocess.Popen:
        """Start the process, without waiting for it."""
        words = [str(word) for word in self.words]
        environment = os.environ | self.variables
        return subprocess.Popen(words, cwd=self.folder, env=environment, stdout=stdout)

    def run(self, stdout: int | None = None) -> bytes | None:
        """Run the process to its end, and return its output if `stdout` is a pipe."""
        process = self.start(stdout)
        output, _ = process.communicate()
        self.stop_if_failed(process.returncode)
        return output

    def stop_if_failed(self, status: int) -> None:
        """End the benchmark if the process failed, since its cost would mean nothing."""
        if status:
            sys.exit(f"failed in {self.folder}: {' '.join(map(str, self.words))}")


@dataclass(frozen=True)
class Checkout:
    """A folder that holds survboot's source, at any commit."""

    folder: Path

    def python(self, *arguments: object) -> Command:
        """Return a call of this interpreter that imports survboot from this checkout.

        Python looks in the working folder (under `-m` and `-c`) and then in PYTHONPATH before it
        looks at what is installed, so both must point here.
        """
        return Command([sys.executable, *arguments], self.folder, {"PYTHONPATH": str(self.folder)})

    def survboot(self, arguments: list[object]) -> Command:
        """Return a call of this checkout's `survboot` command."""
        return self.python("-m", "survboot", *arguments)

    def prepare(self) -> None:
        """Check that the checkout imports its own code, and compile that as an installer would."""
        package = self.folder / "survboot"
        if not (package / "__main__.py").is_file():
            sys.exit(f"{self.folder} is not a checkout of survboot: it lacks survboot/__main__.py.")
        output = self.python("-c", "import survboot; print(survboot.__file__)").run(subprocess.PIPE)
        imported = Path(os.fsdecode(output.strip())).parent
        if not imported.samefile(package):
            sys.exit(f"Python imports survboot from {imported}, and not from {package}.")
        compileall.compile_dir(package, quiet=1)


THIS_CHECKOUT = Checkout(ROOT)


@dataclass(frozen=True)
class Cost:
    """The wall time and the peak memory of a process."""

    seconds: float
    megabytes: float
    was_too_slow_to_repeat: bool = False

    def __str__(self) -> str:
        remark = " (one run)" if self.was_too_slow_to_repeat else ""
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB{remark}"


def measure_once(command: Command) -> Cost:
    """Run a command, discard its output, and return its cost."""
    start = time.perf_counter()
    process = command.start(subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    command.stop_if_failed(status)
    peak_bytes = usage.ru_maxrss * 1024  # Linux counts in KiB
    return Cost(seconds, peak_bytes / 1e6)


def measure_in_turns(commands: list[Command], repeats: int = REPEATS) -> list[Cost]:
    """Return each command's median cost.

    The commands take turns, so that a slow spell of the machine hits all alike. One that takes
    very long runs only once.
    """
    costs_by_command: list[list[Cost]] = [[] for _ in commands]
    for _ in range(repeats):
        for command, costs in zip(commands, costs_by_command):
            if not costs or costs[0].seconds < _TOO_SLOW_TO_REPEAT:
                costs.append(measure_once(command))
    return [_median(costs, repeats) for costs in costs_by_command]


def _median(costs: list[Cost], repeats: int) -> Cost:
    seconds = statistics.median(cost.seconds for cost in costs)
    megabytes = statistics.median(cost.megabytes for cost in costs)
    return Cost(seconds, megabytes, was_too_slow_to_repeat=len(costs) < repeats)


def reported_seconds(command: Command) -> float:
    """Run a command that times its own work, and return the number that it prints last."""
    variables = command.variables | {"OPENBLAS_NUM_THREADS": "1"}
    output = Command(command.words, command.folder, variables).run(subprocess.PIPE)
    return float(output.split()[-1])
