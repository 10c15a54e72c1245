"""A monthly business survey whose imputation runs from wave to wave, to show how its time grows.

Usage: chained_waves.py WAVES OUTPUT.parquet|OUTPUT.csv     Writes a sample of so many waves.
       chained_waves.py                                     Prints the CPU time of 12 and 24 waves.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

WAVES = (12, 24)  # The longer run may take at most 2.5 times as long as the shorter.
REPLICATES = 500

_STRATA = 20
_FIRMS_PER_STRATUM = 250
_POPULATION_PER_STRATUM = 5000
_MONTHS_IN_SAMPLE = 25  # So 4% of each wave's firms are new.
_SHARE_MISSING = 0.2
_REPEATS = 3

_BY_LAST_MONTH = {"method": "ratio", "predictors": ["last_turnover"], "classes": ["stratum"]}
_BY_REGISTER = {"method": "ratio", "predictors": ["register"], "classes": ["stratum"]}

DESIGN = {
    "waves": {"column": "month"},
    "stages": [{"strata": ["stratum"], "id": "firm", "population": "N"}],
    "derive": {"last_turnover": {"previous": "turnover", "per": "firm", "values": "completed"}},
    "impute": {"turnover": _BY_LAST_MONTH | {"fallback": [_BY_REGISTER]}},
    "variance": {"replicates": REPLICATES},
    "estimates": [{"statistic": "total", "of": "turnover", "change": 1}],
}


def sample(waves: int) -> pl.DataFrame:
    """Return a rotating panel with 5,000 firms in each wave."""
    random = np.random.default_rng(1)
    entering = _FIRMS_PER_STRATUM // _MONTHS_IN_SAMPLE
    shape = (_STRATA, _FIRMS_PER_STRATUM + entering * (waves - 1))
    stratum, firm = np.indices(shape) + 1
    register = random.lognormal(3 + stratum / 10, 0.5)
    turnover = register * random.lognormal(0, 0.3, shape)
    months = []
    for month in range(waves):
        turnover = turnover * random.lognormal(0.002, 0.08, shape)
        in_sample = np.s_[:, entering * month : entering * month + _FIRMS_PER_STRATUM]
        is_missing = pl.Series(random.random(_STRATA * _FIRMS_PER_STRATUM) < _SHARE_MISSING)
        columns = {
            "month": month + 1,
            "stratum": stratum[in_sample].ravel(),
            "firm": firm[in_sample].ravel(),
            "N": _POPULATION_PER_STRATUM,
            "register": register[in_sample].ravel(),
            "turnover": pl.Series(turnover[in_sample].ravel()).set(is_missing, None),
        }
        months.append(pl.DataFrame(columns))
    return pl.concat(months)


def write_sample(waves: int, path: Path) -> None:
    """Write the sample in the format that the path's suffix names."""
    if path.suffix == ".csv":
        sample(waves).write_csv(path)
    else:
        sample(waves).write_parquet(path)


def _cpu_seconds(data: Path, design: Path) -> float:
    """Return the CPU time of one whole `survboot estimate`."""
    command = [
        sys.executable,
        "-m",
        "survboot",
        "estimate",
        data,
        "--design",
        design,
        "--jobs",
        "1",
    ]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        design = Path(folder, "design.json")
        design.write_text(json.dumps(DESIGN))
        for waves in WAVES:
            data = Path(folder, f"{waves}.parquet")
            write_sample(waves, data)
            seconds.append(min(_cpu_seconds(data, design) for _ in range(_REPEATS)))
            print(f"{waves} waves: {seconds[-1]:.2f} s of CPU")
    print(f"Ratio: {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_sample(int(sys.argv[1]), Path(sys.argv[2]))
    else:
        main()
