"""Calibration columns that share no rows are solved apart, and small parts fail alone."""

import numpy as np
import polars as pl
import pytest
from firms import (
    design,
    listed,
    ratio_step,
    ratio_weights,
    register,
    sample_of,
    weights,
    weights_before,
)
from scipy.sparse.csgraph import connected_components
from support import codes, column, refusal

import survboot
from survboot.weighting.parts import NO_PART, CalibrationParts, MatrixEntries

# The first three cells are tiny. Half-samples of an even number of rows may leave them empty.
FRAME = register([2, 3, 2, *range(26, 41)])
DATA = sample_of(FRAME)
BY_CELL = {"statistic": "total", "of": "turnover", "by": "cell"}


def undamped(step, **keys):
    return design(step, stages=[{"id": "firm"}], variance={"replicates": 40}) | keys


def warning(result):
    (message,) = (each["message"] for each in result.warnings if each["code"] == "small_cells")
    return message


@pytest.mark.parametrize("seed", range(20))
def test_the_parts_are_the_connected_columns_and_hold_the_whole_matrix(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(60, 90)) * (random.random((60, 90)) < 0.003 * (seed + 1))
    columns, cells = np.nonzero(matrix)
    parts = CalibrationParts([MatrixEntries(columns, cells, matrix[columns, cells])], 60, 90, "key")

    _, component = connected_components((matrix != 0) @ (matrix != 0).T)
    used = matrix.any(axis=1)
    assert (parts.of_column[~used] == NO_PART).all()
    pairs = set(zip(component[used], parts.of_column[used]))
    assert len(pairs) == len(set(component[used])) == len(set(parts.of_column[used]))
    values = random.normal(size=90)
    assert parts.sums(values) == pytest.approx(matrix @ values)
    assert (parts.join([batch.pick(values) for batch in parts.batches]) == values).all()


def test_the_limit_on_columns_holds_for_each_part():
    frame = register([4] * 1200)
    data = sample_of(frame)
    own = design(ratio_step(frame), variance={"replicates": 3, "rho": 0.3})
    expected = ratio_weights(weights_before(data, own), data, frame)
    assert np.allclose(weights(data, own), expected, rtol=1e-9, atol=0)

    own["weighting"][0]["totals"] = {"staff": frame["staff"].sum()}
    assert "1,201 calibration columns share rows" in refusal(data, own)
    # The remedy: one column under every margin's `by`.
    frame = frame.with_columns(half=pl.col("cell") // 600)
    margins = [
        {"by": ["half", "cell"], "of": "vat", "rows": listed(frame, ["half", "cell"], "vat")},
        {"by": ["half"], "of": "staff", "rows": listed(frame, ["half"], "staff")},
    ]
    step = ratio_step(frame, margins=margins)
    found = survboot.estimate(sample_of(frame), own | {"weighting": step})
    assert found.design["weighting"][0]["parts"] == 2


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_an_empty_cell_keeps_its_full_sample_weights_and_the_others_their_own(method):
    own = undamped(ratio_step(FRAME, method=method))
    expected = ratio_weights(weights_before(DATA, own), DATA, FRAME)
    is_empty = np.isnan(expected)
    assert is_empty.any(axis=1).mean() > 0.3
    assert weights(DATA, own) == pytest.approx(np.where(is_empty, expected[0], expected), rel=1e-9)

    found = survboot.estimate(DATA, own | {"estimates": BY_CELL})
    assert not {"damped", "failed_replicates"} & set(codes(found))
    assert f"`vat by cell` 0 (2 rows, {is_empty[:, 0].sum()} of 40 replicates)" in warning(found)
    others = ratio_step(FRAME.filter(pl.col("cell") > 2), method=method, where="cell > 2")
    without = survboot.estimate(DATA, undamped(others, estimates=BY_CELL))
    assert "small_cells" not in codes(without)
    assert column(found, "se")[3:] == pytest.approx(column(without, "se")[3:], rel=1e-12)


def test_the_warning_does_not_depend_on_the_blocks():
    own = undamped(ratio_step(FRAME))
    one, three = (survboot.estimate(DATA, own, jobs=jobs) for jobs in (1, 3))
    assert warning(one) == warning(three) == warning(survboot.weights(DATA, own))


def test_a_cell_beyond_the_bounds_takes_first_order_weights():
    frame = register([12] * 30)
    data = sample_of(frame)
    own = undamped(ratio_step(frame, bounds=[0.6, 1.6]))
    before = weights_before(data, own)
    exact = ratio_weights(before, data, frame)
    cell, vat = data["cell"].to_numpy(), data["vat"].to_numpy()
    estimated = np.array([np.bincount(cell, each * vat)[cell] for each in before])
    g_full = exact[0] / before[0]
    with np.errstate(divide="ignore"):
        g = g_full * estimated[0] / estimated
    first_order = g_full * (before + before[0] * (1 - estimated / estimated[0]))
    is_within = (g >= 0.6) & (g <= 1.6)
    assert 0.05 < (~is_within).mean() < 0.5
    assert weights(data, own) == pytest.approx(np.where(is_within, exact, first_order), rel=1e-8)
    assert "Widen `bounds`" in warning(survboot.estimate(data, own))


def test_cells_with_two_columns_meet_their_totals_in_every_replicate():
    frame = register([3, 3, *range(25, 40)])
    data = sample_of(frame)
    step = ratio_step(frame, variance=None)
    step["margins"].append({"by": "cell", "rows": listed(frame, ["cell"])})
    after = weights(data, undamped(step))
    assert len(after) == 41
    assert "2 small cells" in warning(survboot.estimate(data, undamped(step)))
    for cell in range(3):
        inside = (data["cell"] == cell).to_numpy()
        assert after @ inside == pytest.approx(len(frame.filter(cell=cell)))
        totals = after @ (inside * data["vat"].to_numpy())
        assert totals == pytest.approx(frame.filter(cell=cell)["vat"].sum())


def test_a_large_part_without_a_solution_fails_the_replicate():
    frame = register([30, 30, 2])
    found = survboot.estimate(sample_of(frame), undamped(ratio_step(frame, bounds=[0.7, 1.3])))
    assert "damped" in codes(found)


def test_plain_margins_fail_whole_replicates_and_name_their_smallest_cells():
    step = {"step": "calibrate", "margins": {"by": "cell", "rows": listed(FRAME, ["cell"])}}
    found = survboot.estimate(DATA, undamped(step))
    assert found.design["rho"] == 0.5
    assert "The smallest are `cell` 0 (2 rows), `cell` 2 (2 rows)" in found.warnings[0]["message"]


def test_a_small_cell_without_a_solution_in_the_full_sample_is_refused():
    step = ratio_step(FRAME, bounds=[0.2, 4])
    step["margins"][0]["rows"][1]["total"] *= 10
    assert "[0.2, 4.0] in `vat by cell` 1 (3 rows). The" in refusal(DATA, undamped(step))


def test_a_cell_of_one_row_is_warned_of_unless_it_is_take_all():
    frame = register([1, 30, 30])
    data = sample_of(frame)
    found = survboot.estimate(data, design(ratio_step(frame)))
    assert "no more sampled rows than totals in 1 cell: `vat by cell` 0 (1 row)" in warning(found)
    counted = data.with_columns(N=pl.when(cell=0).then(1).otherwise(150))
    take_all = design(
        ratio_step(frame), stages=[{"strata": "cell", "population": "N"}], weight=None
    )
    assert "small_cells" not in codes(survboot.estimate(counted, take_all))


def test_each_wave_names_its_own_cells():
    data = pl.concat([DATA.with_columns(year=year) for year in (2030, 2031)])
    found = survboot.estimate(data, undamped(ratio_step(FRAME), waves={"column": "year"}))
    starts = [each["message"][:26] for each in found.warnings if each["code"] == "small_cells"]
    assert starts == ["weighting[1] in wave 2030:", "weighting[1] in wave 2031:"]
