"""Linearised results in awkward domains: of units, empty, without a baseline, or imputed."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, task_of
from support import THREE_STAGES, column, synthetic

import survboot
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation

DATA = synthetic(shape=(6, 3, 5))
LINEARISED = {"method": "linearised"}
SMOOTH = [
    {"statistic": "total", "of": "x"},
    {"statistic": "mean", "of": "x"},
    {"statistic": "count", "of": "sex"},
    {"statistic": "proportion", "of": "person"},
    {"statistic": "sd", "of": "x"},
    {"statistic": "correlation", "of": "x", "with": "u"},
    {"statistic": "regression", "of": "x", "predictors": ["u"]},
]


def design_with(requests, **more):
    design = {"stages": THREE_STAGES, "weight": "w", "estimates": requests}
    return design | {"variance": LINEARISED} | more


def linearised(data, design):
    results = survboot.estimate(data, design)
    assert {row["method"] for row in results.rows} == {"linearised"}
    return results


def z_of(data, design):
    task = task_of(data, design)
    linearisation = Linearisation(task.survey)
    batches = [each for one in choose_estimators(task) for each in linearisation.batches(one)]
    return np.vstack([batch.z().dense() for batch in batches])


def test_per_unit_equals_a_file_of_the_units():
    data = DATA.with_columns(pl.col("x", "u", "sex", "w").first().over("psu", "ssu"))
    requests = [each | {"by": "sex"} for each in SMOOTH if each["of"] == "x"]
    per_unit = [each | {"per": ["psu", "ssu"]} for each in requests]
    stages = THREE_STAGES[:2]
    found = linearised(data, design_with(per_unit, stages=stages))
    expected = linearised(data.filter(person=0), design_with(requests, stages=stages))
    assert column(found, "se") == pytest.approx(column(expected, "se"), rel=1e-10)
    assert_z_equals_differences(data, design_with(per_unit, stages=stages))


def test_an_estimate_of_a_higher_stage_equals_a_file_of_its_units():
    data = DATA.with_columns(pl.col("x", "u", "sex").first().over("psu", "ssu"))
    requests = [each | {"by": "sex"} for each in SMOOTH if each["of"] == "x"]
    of_units = [each | {"stage": 2} for each in requests]
    design = {"stages": THREE_STAGES, "estimates": of_units, "variance": LINEARISED}
    found = linearised(data, design)
    two_stages = design | {"stages": THREE_STAGES[:2], "estimates": requests}
    expected = linearised(data.filter(person=0), two_stages)
    assert column(found, "se") == pytest.approx(column(expected, "se"), rel=1e-10)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_a_comparison_without_its_baseline_has_no_derivative(kind):
    data = DATA.filter((pl.col("ssu") > 0) | (pl.col("sex") == "M"))
    request = {"statistic": "mean", "of": "x", "by": ["ssu", "sex"], "baseline": {"sex": "F"}}
    design = design_with([request | {"as": kind}])
    is_undefined = np.isnan(column(linearised(data, design), "estimate"))
    assert is_undefined.sum() == 1
    assert (np.isnan(z_of(data, design)).any(axis=1) == is_undefined).all()
    assert_z_equals_differences(data, design)


def test_an_undefined_ratio_leaves_the_other_domains_alone():
    data = DATA.with_columns(x=pl.col("x") * pl.col("ssu"))
    design = design_with([{"statistic": "ratio", "of": "u", "over": "x", "by": "ssu"}])
    assert np.isnan(column(linearised(data, design), "se")).tolist() == [True, False, False]
    assert_z_equals_differences(data, design)


@pytest.mark.parametrize("domains", [{"by": "group"}, {"where": "group = 0"}])
@pytest.mark.parametrize("lacking", [1, 2])
def test_a_domain_that_an_implicate_lacks(domains, lacking):
    def implicate(number):
        group = pl.col("ssu").clip(int(number == lacking))
        return DATA.with_columns(m=number, group=group, x=pl.col("x") + number * pl.col("u") ** 2)

    requests = [each | domains for each in SMOOTH]
    implicates = [implicate(1), implicate(2)]
    pooled = linearised(pl.concat(implicates), design_with(requests, implicates={"column": "m"}))

    def key(row):
        return row["statistic"], str(row["domain"]), row["term"]

    def alone(data):
        if "where" in domains and data["group"].min() > 0:
            return {}
        return {key(row): row for row in linearised(data, design_with(requests)).rows}

    each = [alone(data) for data in implicates]
    for row in pooled.rows:
        found = [rows[key(row)] for rows in each if key(row) in rows]
        if len(found) < 2 and row["statistic"] not in ("total", "count"):
            assert row["estimate"] is None and row["se"] is None
            continue
        estimates = [one["estimate"] for one in found] + [0] * (2 - len(found))
        within = sum(one["variance"] for one in found) / 2
        assert row["variance"] == pytest.approx(within + 1.5 * np.var(estimates, ddof=1))


def test_domains_of_imputed_values_are_fixed_under_the_naive_variant():
    requests = [each | {"by": "status", "where": "y > 50"} for each in SMOOTH]
    requests.append({"statistic": "proportion", "of": "status", "by": "sex"})
    imputing = {
        "impute": {"status": {"method": "hot-deck"}, "y": {"method": "ratio", "predictors": ["x"]}},
        "variance": LINEARISED | {"variant": "naive"},
    }
    design = design_with(requests, **imputing)
    completed = survboot.impute(DATA, design).frame
    expected = linearised(completed, design_with(requests))
    assert column(linearised(DATA, design), "se") == pytest.approx(column(expected, "se"))
    assert_z_equals_differences(DATA, design)


def test_domains_of_imputed_values_take_the_bootstrap_otherwise():
    imputing = {"y": {"method": "ratio", "predictors": ["x"]}}
    design = design_with([SMOOTH[1] | {"where": "y > 50"}], impute=imputing)
    (row,) = survboot.estimate(DATA, design, replicates=20).rows
    assert row["method"] == "rescaled"
    assert "not_linearised" in row["flags"]


def test_proportions_of_many_levels_hold_no_matrix_of_rows_by_levels():
    rows, levels = 20_000, 200
    data = pl.DataFrame({"level": np.arange(rows) % levels, "half": np.arange(rows) // 10_000})
    request = {"statistic": "proportion", "of": "level", "by": "half", "baseline": {"half": 0}}
    design = design_with([request], stages=[{}], weight=1)
    linearised(data.head(10_100), design)  # It loads the modules.
    tracemalloc.start()
    results = linearised(data, design)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * rows * levels / 4
    p = 1 / levels
    variance = p * (1 - p) / 10_000 * rows / (rows - 1)
    assert column(results, "variance") == pytest.approx(np.repeat([1, 1, 2], levels) * variance)


def test_a_derived_estimate_beside_multiple_imputation_takes_the_bootstrap():
    design = design_with(
        [{"statistic": "sd", "of": ["x", "relative", "y"]}],
        impute={"y": {"method": "normal", "predictors": ["x"]}},
        derive={"usual": {"statistic": "mean", "of": "x", "by": "sex"}, "relative": "x / usual"},
    )
    rows = survboot.estimate(DATA, design, replicates=20).rows
    assert [row["method"] for row in rows] == ["linearised", "rescaled", "rescaled"]
