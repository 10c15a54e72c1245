import tracemalloc

import numpy as np
import polars as pl
import pytest
from explained import (
    CALIBRATION,
    LINEARISED,
    STAGES,
    TOTAL,
    design,
    exactly,
    explained,
    panel,
    parts,
    stratified,
)
from support import codes

import survboot

DATA = stratified()
RATIO = {"y": {"method": "ratio", "predictors": "x"}}
OF_Y = {"statistic": "total", "of": "y"}
MEDIANS = {"statistic": "median", "of": "x", "by": "sex", "baseline": {"sex": "F"}}
ONE_STAGE = {"strata": "region", "id": "psu"}
SUBSAMPLE = {"step": "subsample", "selected": "answered"}


def squares_by_hand(data):
    """Each PSU's squares at the three stages, without F: (1 − f) n/(n − 1) Σ (t − t̄)²."""
    z = data.with_columns(t=pl.col("x") * (10 / 3) * (8 / 3) * (9 / 4))
    keys = ["region", "psu", "ssu", "person"]
    squares = []
    for depth, (n, N) in enumerate([(3, 10), (3, 8), (4, 9)], start=1):
        units = z.group_by(keys[: depth + 1]).agg(pl.col("t").sum())
        deviation = pl.col("t") - pl.col("t").mean().over(keys[:depth])
        units = units.with_columns(square=(1 - n / N) * n / (n - 1) * deviation**2)
        squares.append(units.group_by("psu").agg(pl.col("square").sum()).sort("psu")["square"])
    return np.array(squares)


def test_the_parts_are_those_of_the_formulas():
    first, second, third = squares_by_hand(DATA)
    W3 = third.sum()
    W2 = second.sum() + 3 / 8 * W3
    of_units = first + 0.3 * second + 0.3 * 3 / 8 * third
    (result,) = explained(DATA, design()).results
    assert parts(result, "stage") == exactly({"1": of_units.sum() - W2, "2": W2 - W3, "3": W3})

    largest = np.argsort(-of_units)[:10]
    assert list(parts(result, "unit")) == [str(psu) for psu in largest]
    assert list(parts(result, "unit").values()) == exactly(of_units[largest])
    of_strata = of_units.reshape(12, 3).sum(axis=1)
    order = np.argsort(-of_strata)
    assert list(parts(result, "stratum")) == [*(f"r{h}" for h in order[:10]), "others"]
    expected = [*of_strata[order[:10]], of_strata[order[10:]].sum()]
    assert list(parts(result, "stratum").values()) == exactly(expected)


DESIGNS = {
    "domains": design(
        {"statistic": "mean", "of": "x", "by": "sex", "baseline": {"sex": "F"}, "margins": True},
        {"statistic": "mean", "of": "x"},
        {"statistic": "regression", "of": "x", "predictors": "u"},
        {"statistic": "gini", "of": "x"},
    ),
    "calibrated and imputed": design(OF_Y, TOTAL, weighting=[CALIBRATION], impute=RATIO),
    "naive": design(OF_Y, impute=RATIO, variance=LINEARISED | {"variant": "naive"}),
    "quantiles": design(MEDIANS, MEDIANS | {"interval": "t"}, weighting=[CALIBRATION]),
    "heaps": design({"statistic": "median", "of": "heaped"}, derive={"heaped": "ROUND(x / 2)"}),
    "a stage's units": design({"statistic": "mean", "of": "size", "stage": 1}, TOTAL),
    "two of the stages": design(variance=LINEARISED | {"stages": 2}),
    "no counts": design(stages=[ONE_STAGE, {"id": "ssu"}], weight="w"),
    "probability": design(stages=[ONE_STAGE | {"probability": "chance"}, *STAGES[1:]]),
    "poisson": design(stages=[ONE_STAGE | {"probability": "chance", "sampling": "poisson"}]),
}


def assert_adds_up(result):
    v1 = result.linearised_variance
    assert sum(parts(result, "source").values()) == exactly(result.row["variance"])
    assert sum(parts(result, "stage").values()) == exactly(v1)
    assert sum(parts(result, "stratum").values()) == exactly(v1)
    assert 0 < sum(parts(result, "unit").values()) <= v1 * (1 + 1e-10)
    for kind in ("source", "stage", "stratum"):
        assert sum(part.share for part in result.of_kind(kind)) == exactly(1)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_parts_add_up_to_the_rows_of_estimate(name):
    explanation = explained(DATA, DESIGNS[name])
    assert explanation.rows == survboot.estimate(DATA, DESIGNS[name]).rows
    for result in explanation.results:
        assert_adds_up(result)
        assert result.linearised_variance == exactly(result.row["variance"])


@pytest.mark.parametrize(
    "variance", [{}, {"variant": "mod2"}, {"method": "jackknife"}, {"rho": 0.3}], ids=str
)
def test_under_any_method_the_sources_are_its_own_and_the_rest_is_linearised(variance):
    given = design(OF_Y, MEDIANS, impute=RATIO)
    linearised = explained(DATA, given).results
    results = explained(DATA, given | {"variance": {"replicates": 40} | variance}).results
    for result, expected in zip(results, linearised, strict=True):
        assert result.row["method"] != "linearised"
        assert_adds_up(result)
        assert parts(result, "stage") == exactly(parts(expected, "stage"))
    assert parts(results[0], "source")["sampling"] == exactly(results[0].row["se_naive"] ** 2)
    assert parts(results[-1], "source")["imputation"] == 0


def test_response_is_a_source_only_if_the_design_includes_it():
    given = design(OF_Y, impute=RATIO)
    (omitted,) = explained(DATA, given).results
    given["variance"] = LINEARISED | {"response_variance": "independent"}
    (included,) = explained(DATA, given).results
    assert omitted.row["response_variance"] > 0
    response = {"response": omitted.row["response_variance"]}
    assert parts(included, "source") == exactly(parts(omitted, "source") | response)
    assert included.linearised_variance == exactly(omitted.row["variance"])


def test_a_subsample_is_sampling_and_no_response():
    variance = LINEARISED | {"response_variance": "independent"}
    given = design(TOTAL, OF_Y, weighting=[SUBSAMPLE], impute=RATIO, variance=variance)
    complete, imputed = explained(DATA, given).results
    assert complete.row["response_variance"] > 0
    whole = complete.row["variance"]
    assert parts(complete, "source") == exactly({"sampling": whole, "imputation": 0, "response": 0})
    assert complete.linearised_variance == exactly(whole - complete.row["response_variance"])
    assert 0 < parts(imputed, "source")["response"] < imputed.row["response_variance"]
    assert_adds_up(imputed)


def test_under_waves_a_stratum_is_the_designs_and_a_line_names_its_units():
    stages = [ONE_STAGE | {"population": "N1"}]
    change = TOTAL | {"by": "wave", "change": 1}
    given = design(change, stages=stages, waves={"column": "wave"})
    result = explained(panel(), given).results[-1]
    assert_adds_up(result)
    for stratum, variance in parts(result, "stratum").items():
        alone = explained(panel().filter(region=stratum), given).results[-1]
        assert variance == exactly(alone.row["variance"])
        if stratum == "small":
            assert set(parts(alone, "unit")) == {"101 + 104", "102 + 105", "103"}
    assert set(parts(result, "stratum")) == {"big", "small"}


def test_collapsed_strata_and_certain_units_keep_the_designs_strata():
    data = pl.DataFrame({"h": list("abbbcc"), "x": [9.0, 1, 2, 4, 5, 8], "p": [1.0, 1, *[0.5] * 4]})
    collapsed = design(stages=[{"strata": "h"}], weight=1, singletons="collapse")
    (result,) = explained(data, collapsed).results
    assert parts(result, "stratum") == exactly({"a": 25 * 4 / 3, "b": 13 * 4 / 3, "c": 9})
    assert next(iter(parts(result, "unit"))) == "data row 1"
    (result,) = explained(data, design(stages=[{"strata": "h", "probability": "p"}])).results
    assert parts(result, "stratum") == exactly({"c": 18, "b": 8, "a": 0})
    assert len(parts(result, "unit")) == 4


def test_an_id_that_strata_share_is_named_with_its_stratum():
    data = stratified(2).with_columns(pl.col("psu") % 3, pl.col("region").replace("r0", "others"))
    (result,) = explained(data, design()).results
    assert set(parts(result, "stratum")) == {"region=others", "r1"}
    expected = {f"region={h}, psu={psu}" for h in ("others", "r1") for psu in range(3)}
    assert set(parts(result, "unit")) == expected


@pytest.mark.parametrize("which", ["all", "first"])
def test_the_parts_of_implicates_are_means_over_them(which):
    data = stratified(3).with_columns(x1="x", x2=pl.col("x") + 9 * pl.col("u")).drop("x")
    implicates = {"variables": {"x": ["x1", "x2"]}, "sampling_variance": which}
    (result,) = explained(data, design(implicates=implicates)).results
    each = explained(data, design({"statistic": "total", "of": ["x1", "x2"]})).results
    counted = each if which == "all" else each[:1]
    for kind in ("stage", "stratum", "unit"):
        labels = parts(result, kind)
        means = {one: np.mean([parts(its, kind)[one] for its in counted]) for one in labels}
        assert labels == exactly(means)
    between = np.var([its.row["estimate"] for its in each], ddof=1)
    sources = {"sampling": result.linearised_variance, "imputation": 1.5 * between}
    assert parts(result, "source") == exactly(sources)


SUPPLIED = {"columns": ["chance", "size"], "type": "bootstrap"}
MULTIPLE = {"y": {"method": "normal", "predictors": "x"}}
TWICE = {"y": {"method": "hot-deck"}}


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (design(stages=[], weight="w", replicate_weights=SUPPLIED, variance={}), "supplied"),
        (design(OF_Y, impute=MULTIPLE, variance={"replicates": 10}), "multipl"),
        (
            design({"statistic": "total", "of": "xy"}, impute=TWICE, derive={"xy": "x / y"}),
            "impute.y",
        ),
    ],
)
def test_a_row_without_a_derivative_has_its_sources_alone(given, reason):
    explanation = explained(DATA, given)
    (result,) = explanation.results
    assert [part.label for part in result.parts] == ["sampling", "imputation"]
    assert sum(parts(result, "source").values()) == exactly(result.row["variance"])
    assert reason in result.not_split
    assert "split_by_source_alone" in codes(explanation)


def test_a_test_has_no_figures_and_the_rows_after_it_keep_theirs():
    test = {"statistic": "independence", "of": "sex", "with": "area"}
    of_test, total = explained(DATA, design(test, TOTAL)).results
    assert parts(of_test, "source") == {"sampling": None, "imputation": None}
    assert len(of_test.parts) == 2
    assert parts(total, "unit") == exactly(parts(explained(DATA, design()).results[0], "unit"))


def test_a_negative_part_is_shown_with_its_reason():
    # The PSUs' totals are equal, so all that the first stage can get is a negative remainder.
    data = pl.DataFrame({"psu": [1, 1, 2, 2], "x": [1.0, 3, 3, 1]})
    stages = [{"id": "psu", "population": 4}, {"population": 4}]
    explanation = explained(data, design(stages=stages))
    assert parts(explanation.results[0], "stage") == exactly({"1": -32, "2": 64})
    (note,) = [each for each in explanation.warnings if each["code"] == "negative_parts"]
    assert "difference of two variance estimates" in note["message"]


def test_a_result_that_calibration_fixes_has_no_shares_and_no_units():
    given = design({"statistic": "count", "by": "sex"}, weighting=[CALIBRATION])
    for result in explained(DATA, given).results:
        assert result.linearised_variance == 0
        assert {part.share for part in result.parts} == {None}
        assert parts(result, "unit") == {}


@pytest.mark.slow
def test_rows_by_results_are_never_held():
    rows, domains = 10_000, 2_000
    rng = np.random.default_rng(0)
    data = pl.DataFrame(
        {"x": rng.gamma(2, size=rows), "d": np.arange(rows) % domains, "h": np.arange(rows) // 500}
    ).with_columns(sex=rng.choice(["F", "M"], rows))
    stages = [{"strata": "h", "population": 900}]
    given = design(TOTAL | {"by": "d"}, stages=stages, weighting=[CALIBRATION])
    tracemalloc.start()
    explanation = explained(data, given)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * rows * domains / 2
    assert_adds_up(explanation.results[-1])
