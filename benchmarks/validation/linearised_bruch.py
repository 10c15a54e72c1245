"""Print how the linearised variance does in scenario 1 of Bruch (2022).

Usage: linearised_bruch.py [RUNS]

The study is examples/studies/bruch-1.yaml, with other methods. Its true variance comes from the
control variate of true_variance.py, and is kept in build/studies.
"""

import json
import os
import sys

# One thread is the quickest for these small samples. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import yaml
from folders import RESULTS, STUDIES
from run_studies import TOKEN_TRUTH_RUNS
from study_results import against_control_variate, read_true_variance
from true_variance import true_variance

from survboot.parallel.runner import Runner
from survboot.simulation.study import load_study, run_study

_STUDY = "bruch-1"
_RUNS = 1000
_METHODS = {
    "`linearised`": {"method": "linearised"},
    "`linearised`, `variant: naive`": {"method": "linearised", "variant": "naive"},
}


def _benchmark() -> dict[str, float]:
    stored = RESULTS / f"{_STUDY}.truth.json"
    if not stored.exists():
        RESULTS.mkdir(parents=True, exist_ok=True)
        stored.write_text(json.dumps(true_variance(_STUDY)))
    return read_true_variance(_STUDY)


def main(runs: int = _RUNS) -> None:
    benchmark = _benchmark()
    study = yaml.safe_load((STUDIES / f"{_STUDY}.yaml").read_text()) | {"methods": _METHODS}
    results = run_study(load_study(study, runs=runs, truth_runs=TOKEN_TRUTH_RUNS), Runner(1))
    results.journal.remove()  # Or a later call would take these runs, even after the code changed.
    results.journal.remove()

    print("| Method | RB of the variance | Coverage |")
    print("|---|---|---|")
    for row in results.rows:
        row = against_control_variate(row, benchmark)
        bias = f"{100 * row['relative_bias']:+.1f} ± {100 * row['relative_bias_error']:.1f}"
        coverage = f"{100 * row['coverage']:.1f} ± {100 * row['coverage_error']:.1f}"
        print(f"| {row['method']} | {bias} | {coverage} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
