"""Run the studies behind docs/methods/validation.md, and keep their results in build/studies.

Usage: run_studies.py [NAME ...]     A study whose results exist is passed over.
"""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from folders import RESULTS, STUDIES

# A study has this many truth runs, the fewest allowed, if true_variance.py gives its benchmark.
TOKEN_TRUTH_RUNS = 2


@dataclass(frozen=True)
class _Size:
    """How many runs a study gets here. Its file holds the paper's own numbers."""

    runs: int
    truth_runs: int | None
    control_variate: bool = False  # whether true_variance.py is run too


def _with_control_variate(runs: int) -> _Size:
    return _Size(runs, TOKEN_TRUTH_RUNS, control_variate=True)


# By the start of a study's name.
_SIZES = {
    "haziza-rao": _Size(1000, 20000),
    "yu-zhao": _Size(1000, 10000),
    "resampling-note": _Size(1000, None),
    "apipop": _Size(1000, 10000),
    "check": _Size(1000, 10000),
    "income": _Size(1000, 10000),
    "business": _Size(2000, 10000),
    "preston": _Size(2000, 20000),
    "bruch-1": _Size(1000, 50000, control_variate=True),  # here the two ways check each other
    "bruch-hot-deck": _Size(2000, 10000),
    "bruch-3": _with_control_variate(160),
    "bruch-table3-25": _with_control_variate(300),
    "bruch-table3-30": _with_control_variate(300),
    "bruch-table3-40": _with_control_variate(200),
    "bruch-2": _with_control_variate(80),
    "bruch-table3-60": _with_control_variate(100),
}


def _run_study(study: Path, size: _Size, result: Path) -> None:
    command = [sys.executable, "-m", "survboot", "simulate", study, "--runs", str(size.runs)]
    if size.truth_runs:
        command += ["--truth-runs", str(size.truth_runs)]
    subprocess.run([*command, "-o", result], check=True)
    if size.control_variate:
        script = Path(__file__).with_name("true_variance.py")
        subprocess.run([sys.executable, script, study.stem], check=True)


def main(names: list[str]) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    for prefix, size in _SIZES.items():
        for study in sorted(STUDIES.glob(f"{prefix}*.yaml")):
            result = RESULTS / f"{study.stem}.json"
            is_wanted = not names or study.stem in names
            if is_wanted and not result.exists():
                start = time.perf_counter()
                _run_study(study, size, result)
                print(f"{study.stem}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
