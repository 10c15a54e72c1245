"""Run the studies behind docs/validation.md, and keep their JSON in build/studies.

Usage: run_studies.py [NAME ...]     A study whose results exist is passed over.
"""

import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STUDIES, RESULTS = ROOT / "examples" / "studies", ROOT / "build" / "studies"

# (runs, truth runs), by the start of a study's name. The files hold the papers' own numbers.
# Where there are two truth runs, true_variance.py gives the benchmark.
SIZES = {
    "haziza-rao": (1000, 20000),
    "yu-zhao": (1000, 10000),
    "resampling-note": (1000, None),
    "apipop": (1000, 10000),
    "check": (1000, 10000),
    "income": (1000, 10000),
    "business": (2000, 10000),
    "preston": (2000, 20000),
    "bruch-1": (1000, 50000),
    "bruch-hot-deck": (2000, 10000),
    "bruch-3": (160, 2),
    "bruch-table3-25": (300, 2),
    "bruch-table3-30": (300, 2),
    "bruch-table3-40": (200, 2),
    "bruch-2": (80, 2),
    "bruch-table3-60": (100, 2),
}


def main(wanted: list[str]) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    for prefix, (runs, truth_runs) in SIZES.items():
        for study in sorted(STUDIES.glob(f"{prefix}*.yaml")):
            result = RESULTS / f"{study.stem}.json"
            if result.exists() or (wanted and study.stem not in wanted):
                continue
            sizes = [
                "--runs",
                str(runs),
                *(["--truth-runs", str(truth_runs)] if truth_runs else []),
            ]
            start = time.perf_counter()
            command = [sys.executable, "-m", "survboot", "simulate", study, *sizes, "-o", result]
            subprocess.run(command, check=True)
            if truth_runs == 2 or prefix == "bruch-1":  # where the two ways check each other
                script = ROOT / "benchmarks" / "true_variance.py"
                subprocess.run([sys.executable, script, study.stem], check=True)
            print(f"{study.stem}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
