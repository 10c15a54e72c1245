"""A monthly business survey whose imputation runs from wave to wave, to show how its time grows.

Run as a script, it writes its samples. `chained_waves` gives the cases to `run.py`, and so keeps to
the standard library.
"""

import json
from pathlib import Path

from cases import WORK_FOLDER, Case, CaseGroup
from measure import HERE, THIS_CHECKOUT

_WAVES = (12, 24)
_REPLICATES = 500

_STRATA = 20
_FIRMS_PER_STRATUM = 250
_POPULATION_PER_STRATUM = 5000
_MONTHS_IN_SAMPLE = 25  # So 4% of each wave's firms are new.
_SHARE_MISSING = 0.2

_BY_LAST_MONTH = {"method": "ratio", "predictors": ["last_turnover"], "classes": ["stratum"]}
_BY_REGISTER = {"method": "ratio", "predictors": ["register"], "classes": ["stratum"]}

_DESIGN = {
    "waves": {"column": "month"},
    "stages": [{"strata": ["stratum"], "id": "firm", "population": "N"}],
    "derive": {"last_turnover": {"previous": "turnover", "per": "firm", "values": "completed"}},
    "impute": {"turnover": _BY_LAST_MONTH | {"fallback": [_BY_REGISTER]}},
    "variance": {"replicates": _REPLICATES},
    "estimates": [{"statistic": "total", "of": "turnover", "change": 1}],
}


def _sample_file(waves: int) -> Path:
    return WORK_FOLDER / f"waves-{waves}.parquet"


def write_sample(waves: int) -> None:
    """Write a rotating panel with 5,000 firms in each wave."""
    import numpy as np
    import polars as pl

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
    pl.concat(months).write_parquet(_sample_file(waves))


def chained_waves() -> list[CaseGroup]:
    """Return the same design on 12 waves, and on 24."""
    if not all(_sample_file(waves).exists() for waves in _WAVES):
        # In a process of its own, or its memory would count in that of every later command.
        THIS_CHECKOUT.python(HERE / "chained_waves.py").run()
    design = WORK_FOLDER / "chained-waves.yaml"
    design.write_text(json.dumps(_DESIGN))
    cases = []
    for waves in _WAVES:
        title = f"{waves} chained waves of 5,000 firms, {_REPLICATES} replicates"
        cases.append(Case(title, ["estimate", _sample_file(waves), "-q", "--design", design]))
    return [CaseGroup(cases)]


if __name__ == "__main__":
    for count in _WAVES:
        write_sample(count)
