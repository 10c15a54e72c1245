"""Shared by the tests of `explain`: a stratified sample, and its parts by label."""

import numpy as np
import polars as pl
import pytest
from support import synthetic

from survboot.loading.design import load_design
from survboot.loading.survey import load_for_estimates
from survboot.parallel.runner import Runner
from survboot.results.explanation import explain

STAGES = [
    {"strata": "region", "id": "psu", "population": "N1"},
    {"id": "ssu", "population": "N2"},
    {"id": "person", "population": "N3"},
]
TOTAL = {"statistic": "total", "of": "x"}
LINEARISED = {"method": "linearised", "replicates": 20}
CALIBRATION = {"step": "calibrate", "totals": {"sex": {"F": 4000, "M": 4600}}}


def stratified(strata=12, psus=3):
    """Three stages in some strata, with the rows in no order."""
    data = synthetic((strata * psus, 3, 4), (10, 8, 9))
    data = data.with_columns(
        region=pl.format("r{}", pl.col("psu") // psus),
        chance=0.15 + (pl.col("psu") % 5) / 10,
        size=pl.col("psu") % 7 + 1.0,
    )
    return data[np.random.default_rng(1).permutation(len(data))]


def panel():
    """Three waves of firms in two strata. The large one has cohorts, and the small one lines."""
    rng = np.random.default_rng(2)
    rows = []
    for wave in (1, 2, 3):
        firms = [("big", firm) for firm in range(2 * wave, 2 * wave + 8)]
        firms += [("small", 100 + firm) for firm in range(wave, wave + 3)]
        rows += [(wave, stratum, firm, 40, rng.gamma(3, 10)) for stratum, firm in firms]
    return pl.DataFrame(rows, ["wave", "region", "psu", "N1", "x"], orient="row")


def design(*estimates, **keys):
    return {
        "stages": STAGES,
        "variance": LINEARISED,
        "estimates": list(estimates or [TOTAL]),
    } | keys


def explained(data, given, **options):
    survey = load_for_estimates(load_design(given), data, names_units=True)
    return explain(survey, Runner(1), **options)


def parts(result, kind):
    return {part.label: part.variance for part in result.of_kind(kind)}


def exactly(value):
    return pytest.approx(value, rel=1e-10, abs=0)
