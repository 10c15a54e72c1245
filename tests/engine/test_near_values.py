"""Re-imputed quantiles from a window of near values, against a sort of all rows."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, synthetic

import survboot
from survboot.arrays.partition import Partition
from survboot.engine.fast import near_values
from survboot.engine.fast.near_values import FromNearValues
from survboot.statistics import quantiles

DATA = synthetic(shape=(10, 4, 40), counts=(40, 12, 90)).with_columns(half=pl.col("psu") % 2)
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 42000, "x": 900000}}
INCOMES = {
    "amounts": "y + x + 10 * psu",
    "heaps": "round((y + x - 60) / 15) * 15",
    "missing outside": "CASE WHEN person > 3 THEN y + x END",
}


@pytest.mark.parametrize("weighting", [[], NEGATIVE], ids=["positive", "negative"])
@pytest.mark.parametrize("by", [[], ["half"], ["sex", "area"]], ids=["all", "runs", "scattered"])
@pytest.mark.parametrize("income", INCOMES)
def test_quantiles_from_near_values_are_those_of_all_rows(income, by, weighting, monkeypatch):
    request = {"statistic": "quantile", "at": [0.02, 0.5, 0.9], "of": "income", "by": by}
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {"y": {"method": "hot-deck", "classes": "sex", "fit_weights": "none"}},
        "derive": {"income": INCOMES[income]},
        "variance": {"replicates": 12},
        "estimates": request | {"where": "person > 3"},
    }
    monkeypatch.setattr(quantiles, "_LEAST_CELL_FOR_SEARCH", 1)
    monkeypatch.setattr(near_values, "_FIRST_REACH", 0.1)  # So that the windows must widen.
    applies = FromNearValues.applies
    taken = []
    monkeypatch.setattr(FromNearValues, "applies", lambda e: taken.append(applies(e)) or taken[-1])
    quick = survboot.estimate(DATA, design)
    assert any(taken)

    monkeypatch.setattr(FromNearValues, "applies", lambda _: False)
    general = survboot.estimate(DATA, design)
    np.testing.assert_array_equal(quick.replicates, general.replicates)
    np.testing.assert_array_equal(column(quick, "se"), column(general, "se"))


@pytest.mark.parametrize("seed", range(10))
def test_sums_of_rows_are_those_of_the_picked_entries(seed):
    random = np.random.default_rng(seed)
    cell_of_row = np.repeat(random.integers(-1, 4, 12), random.integers(40, 400, 12))
    rows = np.flatnonzero(cell_of_row >= 0)
    cells = cell_of_row[rows]
    if seed % 3 == 0:  # A further cell overlaps the others.
        rows = np.append(rows, np.arange(20, 300))
        cells = np.append(cells, np.full(280, 4))
    partition = Partition(rows, cells, 6)
    by_row = random.normal(size=(3, len(cell_of_row)))
    expected = partition.sums(partition.pick(by_row))
    np.testing.assert_allclose(partition.sums_of_rows(by_row), expected, atol=1e-11)
