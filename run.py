"""Set up what a task needs in .venv, and run the task. This needs only Python 3.11 or later."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


@dataclass(frozen=True)
class Task:
    """The package's extra that a task needs, and the arguments of each of its calls of Python.

    The user's own arguments go to the first call.
    """

    extra: str | None
    calls: list[str]


EXAMPLE = (
    "-m survboot estimate examples/income.csv --design examples/income.yaml "
    "--format table --report report.html"
)
TASKS = {
    "example": Task(extra=None, calls=[EXAMPLE]),
    "test": Task(extra="dev", calls=["-m pytest -q -n auto"]),
    "quick": Task(extra="dev", calls=["-m pytest -q -n auto -m 'not slow'"]),
    "lint": Task(extra="dev", calls=["-m ruff check .", "-m ruff format --check .", "-m mypy"]),
    "docs": Task(extra="docs", calls=["-m mkdocs build"]),
    "benchmark": Task(extra="benchmark", calls=["benchmarks/timing/run.py"]),
    "validation": Task(
        extra="benchmark",
        calls=[
            "benchmarks/validation/run_studies.py",
            "benchmarks/validation/corrections.py",
            "benchmarks/validation/write_page.py",
        ],
    ),
}


def call(*command: str | Path) -> None:
    """Run a command in the checkout, and exit with its status if it fails."""
    status = subprocess.run(command, cwd=ROOT).returncode
    if status != 0:
        sys.exit(status)


def install(extra: str | None) -> None:
    """Install the package with this extra in .venv, unless that is done and up to date."""
    has_pip = any(PYTHON.parent.glob("pip*"))
    if not has_pip:
        call(sys.executable, "-m", "venv", VENV)

    # The stamp is a copy of pyproject.toml as it stood at the last installation.
    stamp = VENV / f"installed-{extra or 'plain'}"
    project_file = (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project_file:
        return
    requirement = f".[{extra}]" if extra else "."
    call(PYTHON, "-m", "pip", "install", "-q", "-e", requirement)
    stamp.write_bytes(project_file)


def main(task_name: str = "", *arguments: str) -> None:
    if task_name not in TASKS:
        print(f"Usage: python run.py {' | '.join(TASKS)}", file=sys.stderr)
        sys.exit(2)
    task = TASKS[task_name]
    install(task.extra)
    first_call, *later_calls = task.calls
    call(PYTHON, *shlex.split(first_call), *arguments)
    for later_call in later_calls:
        call(PYTHON, *shlex.split(later_call))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(1)
