"""A ratio estimator in 2,000 cells of 50,000 firms, beside the same run without calibration.

Run as a script, it writes the sample and its register. `ratio_cells` gives the cases to `run.py`,
and so keeps to the standard library.
"""

import json

from cases import WORK_FOLDER, Case, CaseGroup
from measure import HERE, THIS_CHECKOUT

_SAMPLE = WORK_FOLDER / "firms.parquet"
_REGISTER = WORK_FOLDER / "firm-register.parquet"
_CELLS = 2000
_FIRMS = 50_000
_TINY_CELLS = 100  # of two or three sampled firms
_CELLS_PER_TRADE = 20
_WEIGHT = 10
_REPLICATES = 500

_RATIO = {
    "step": "calibrate",
    "variance": "vat",
    "margins": [{"by": ["cell"], "of": "vat", "frame": _REGISTER.name}],
}
_CELLS_ARE_STRATA = {"stages": [{"strata": "cell", "population": "firms"}]}
# Half-samples of whole trades, without counts, leave some tiny cell empty in every replicate.
_CELLS_CUT_ACROSS = {"stages": [{"strata": "trade"}], "weight": _WEIGHT}
_DESIGNS = {
    "50,000 firms in 2,000 strata, 500 replicates": _CELLS_ARE_STRATA,
    "a ratio estimator in each, from a register of 500,000": _CELLS_ARE_STRATA
    | {"weighting": _RATIO},
    "with tiny cells that replicates leave empty": _CELLS_CUT_ACROSS | {"weighting": _RATIO},
}


def write_files() -> None:
    """Write a register, and a sample of a tenth of each of its cells."""
    import numpy as np
    import polars as pl

    random = np.random.default_rng(1)
    sampled = np.full(_CELLS, 2)
    sampled[:_TINY_CELLS] += random.integers(0, 2, _TINY_CELLS)
    shares = random.gamma(8, size=_CELLS - _TINY_CELLS)
    sampled[_TINY_CELLS:] += random.multinomial(_FIRMS - sampled.sum(), shares / shares.sum())
    random.shuffle(sampled)

    cell = np.repeat(np.arange(_CELLS), _WEIGHT * sampled)
    vat = random.lognormal(5 + cell % 4, 0.6).round(1)
    register = pl.DataFrame({"cell": cell, "trade": cell // _CELLS_PER_TRADE, "vat": vat})
    sample = register.with_columns(
        firms=pl.len().over("cell"),
        turnover=1.1 * vat + 3 * np.sqrt(vat) * random.normal(size=len(vat)),
    ).gather_every(_WEIGHT)
    WORK_FOLDER.mkdir(parents=True, exist_ok=True)
    register.write_parquet(_REGISTER)
    sample.write_parquet(_SAMPLE)


def ratio_cells() -> list[CaseGroup]:
    """Return the run without calibration, and then the ratio estimators."""
    if not _SAMPLE.exists():
        # In a process of its own, or its memory would count in that of every later command.
        THIS_CHECKOUT.python(HERE / "ratio_cells.py").run()
    estimates = [{"statistic": "total", "of": "turnover", "by": by} for by in ([], ["trade"])]
    cases = []
    for number, (title, keys) in enumerate(_DESIGNS.items(), 1):
        design = WORK_FOLDER / f"ratio-cells-{number}.yaml"
        design.write_text(json.dumps(keys | {"estimates": estimates}))
        arguments = ["estimate", _SAMPLE, "-q", "--design", design, "--replicates", _REPLICATES]
        cases.append(Case(title, arguments))
    return [CaseGroup(cases)]


if __name__ == "__main__":
    write_files()
