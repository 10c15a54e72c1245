"""Chained waves through the other kinds of step, and beside the design's other keys."""

import numpy as np
import polars as pl
import pytest
from chained_panel import (
    BY_REGISTER,
    DATA,
    DESIGN,
    LAST_Y,
    WAVES,
    assert_replayed,
    previous,
    ratio_to,
    replay,
    shifted,
    totals_of,
)
from polars import col
from reference import quantile
from support import call, codes, column, saved

import survboot

HOT_DECK = {"method": "hot-deck"}
THROUGH_LAST = {"y": ratio_to("last", BY_REGISTER)}


def winsorised(wave, name, l_value=150):
    w = wave["full_w"]
    cut_off = wave["x"] * (wave["w"] @ wave[name]) / (wave["w"] @ wave["x"]) + l_value / (w - 1)
    return np.minimum(wave[name], cut_off + (wave[name] - cut_off) / w)


def assert_naive_se(result, complete, name, design):
    """`se_naive` is that of a replay on the completed file, where nothing is imputed again."""
    file = survboot.impute(DATA, design).frame.select(DATA.columns)
    replicates = replay(complete, [name], design, file)[1:]
    expected = replicates.std(axis=0, ddof=1) / (1 - design["variance"]["rho"])
    np.testing.assert_allclose(column(result, "se_naive")[:WAVES], expected, rtol=1e-8)


def test_through_winsorising():
    def complete(wave, earlier):
        wave["y"] = wave.by_ratios("y", wave.previous(earlier, "treated"), wave["x"])
        wave["treated"] = winsorised(wave, "y")

    treated = {"winsorise": "y", "predictor": "x", "l_value": 150}
    design = DESIGN | {"derive": {"treated": treated, "last": previous("treated")}}
    design["impute"] = THROUGH_LAST
    result = assert_replayed(design, complete, "treated")
    assert_naive_se(result, complete, "treated", design)
    cuts = result.design["winsorising"]
    assert [each["wave"] for each in cuts] == ["1", "2", "3", "4"]
    assert all(each["values_cut"] > 0 for each in cuts)


def test_through_an_estimate():
    def complete(wave, earlier):
        wave["y"] = wave.by_ratios("y", wave.previous(earlier, "relative"), wave["x"])
        means = {
            trade: np.average(wave["y"], weights=wave["w"] * (wave["trade"] == trade))
            for trade in "AB"
        }
        wave["relative"] = wave["y"] / np.array([means[trade] for trade in wave["trade"]])
        wave["squared"] = wave["relative"] ** 2

    derive = {
        "usual": {"statistic": "mean", "of": "y", "by": "trade"},
        "relative": "y / usual",
        "squared": "relative * relative",
        "last": previous("relative"),
    }
    design = DESIGN | {"derive": derive, "impute": THROUGH_LAST}
    result = assert_replayed(design, complete, "squared", "y")
    assert_naive_se(result, complete, "squared", design)


def test_through_groups_that_are_the_next_waves_classes():
    def complete(wave, earlier):
        last_half = wave.previous(earlier, "half")
        filled = wave.by_ratios("y", wave["x"])
        for half in (1, 2):
            inside = last_half == half
            in_class = wave.by_ratios("y", np.where(inside, wave["x"], np.nan))
            filled = np.where(inside, in_class, filled)
        wave["y"] = filled
        wave["half"] = 1.0 + (filled > quantile(filled, wave["w"], 0.5))

    derive = {"half": {"groups": 2, "of": "y"}, "last": previous("half")}
    impute = {"y": ratio_to("x", BY_REGISTER, classes=["last"])}
    assert_replayed(DESIGN | {"derive": derive, "impute": impute}, complete, "y", "half")


@pytest.mark.parametrize(
    "entry", [{"statistic": "mean", "of": "last_y"}, {"groups": 2, "of": "last_y"}], ids=str
)
def test_a_step_on_previous_values_has_none_in_the_first_wave(entry):
    derive = {"last_y": LAST_Y, "level": entry | {"where": "last_y IS NOT NULL"}}
    derive["size"] = "x + level"
    design = DESIGN | {"derive": derive, "impute": {"y": ratio_to("size", BY_REGISTER)}}
    file = survboot.impute(DATA, design).frame
    assert file.filter(wave=1)["level"].count() == 0 < file.filter(wave=2)["level"].count()
    assert (column(survboot.estimate(DATA, design), "se") > 0).all()


@pytest.mark.parametrize("imputes", ["nothing", "before", "inside"])
def test_a_running_total_of_winsorised_values(imputes):
    """The weights move it, and so it is derived from wave to wave for `se_naive` too."""

    def complete(wave, earlier):
        carried = wave.previous(earlier, "to_date")
        predictors = [carried, wave["x"]] if imputes == "inside" else [wave["x"]]
        wave["y"] = wave.by_ratios("y", *predictors)
        wave["sum"] = np.nan_to_num(carried) + wave["y"]
        wave["to_date"] = winsorised(wave, "sum")

    derive = {
        "last": previous("to_date"),
        "so_far": "coalesce(last, 0) + y",
        "to_date": {"winsorise": "so_far", "predictor": "x", "l_value": 150},
    }
    design = DESIGN | {"derive": derive, "impute": {"y": BY_REGISTER}}
    if imputes == "inside":
        design["impute"] = THROUGH_LAST
    if imputes == "nothing":
        data = survboot.impute(DATA, design).frame.select(DATA.columns)
        result = assert_replayed(design | {"impute": {}}, complete, "to_date", data=data)
        np.testing.assert_allclose(column(result, "se"), column(result, "se_naive"))
    else:
        result = assert_replayed(design, complete, "to_date")
        assert_naive_se(result, complete, "to_date", design)


@pytest.mark.parametrize("predictor", ["costs", "left"])
def test_it_reads_the_prorated_values(predictor):
    """z is imputed without `previous`, from the total or from what y leaves of it."""

    def complete(wave, earlier):
        is_gap = {name: np.isnan(wave[name]) for name in "yz"}
        wave["y"] = wave.by_ratios("y", wave.previous(earlier, "y"), wave["x"])
        wave["left"] = np.abs(wave["costs"] - wave["y"])
        wave["z"] = wave.by_ratios("z", wave[predictor])
        imputed = sum(wave[name] * is_gap[name] for name in "yz")
        remainder = wave["costs"] - sum(wave[name] * ~is_gap[name] for name in "yz")
        for name in "yz":
            wave[name][is_gap[name]] *= remainder[is_gap[name]] / imputed[is_gap[name]]
        wave["left"] = np.abs(wave["costs"] - wave["y"])

    data = DATA.with_columns(costs=col("y").fill_null(2 * col("x")) + col("z").fill_null(col("x")))
    design = DESIGN | {
        "derive": {"last_y": LAST_Y, "left": "abs(costs - y)"},
        "impute": DESIGN["impute"] | {"z": {"method": "ratio", "predictors": [predictor]}},
        "prorate": [{"parts": ["y", "z"], "total": "costs"}],
    }
    assert_replayed(design, complete, "y", "z", "left", data=data)
    file = survboot.impute(data, design).frame
    np.testing.assert_allclose(file["y"] + file["z"], file["costs"])
    np.testing.assert_allclose(file["last_y"], shifted(file, "y"))


def test_unit_nonrespondents_hand_nothing_on():
    def complete(wave, earlier):
        filled = wave.by_ratios("y", wave.previous(earlier, "kept"), wave["x"])
        wave["kept"] = np.where(wave["answered"], filled, np.nan)
        wave["y"] = np.nan_to_num(wave["kept"])

    answered = (col("firm") + col("wave")) % 7 > 0
    data = DATA.with_columns(answered=answered, y=pl.when(answered).then("y"))
    design = DESIGN | {"weighting": [{"step": "nonresponse", "response": "answered"}]}
    assert_replayed(design, complete, "y", data=data)


@pytest.mark.parametrize(
    "rule",
    [
        {"method": "nearest", "predictors": ["last_y"], "scale_by": "last_y"},
        HOT_DECK | {"scale_by": "last_y"},
        HOT_DECK | {"bounds": ["least", None], "when_outside": "draw"},
        HOT_DECK | {"where": "coalesce(last_y, 99) > 25", "otherwise": 0},
    ],
    ids=["nearest", "scale_by", "bounds", "where"],
)
def test_any_key_of_a_rule_may_read_it(rule):
    derive = {"last_y": LAST_Y, "least": "coalesce(last_y, 0) / 2"}
    design = DESIGN | {"derive": derive, "impute": {"y": rule | {"fallback": [HOT_DECK]}}}
    file = survboot.impute(DATA, design).frame
    np.testing.assert_allclose(file["last_y"], shifted(file, "y"), rtol=1e-12)
    result = survboot.estimate(DATA, design)
    assert (column(result, "se") > 0).all() and not column(result, "failed_replicates").any()
    assert len(set(codes(result))) == len(codes(result))


def test_implicates_each_have_their_own_running_total():
    files = [
        survboot.impute(DATA, DESIGN | {"impute": {"y": HOT_DECK}}, seed=seed).frame
        for seed in (1, 2)
    ]
    files = [file.select(DATA.columns) for file in files]
    derive = {"last": previous("to_date"), "to_date": "coalesce(last, 0) + y"}
    design = DESIGN | {"derive": derive, "impute": {}} | totals_of("to_date")
    apart = [column(survboot.estimate(file, design), "estimate") for file in files]
    stacked = pl.concat(file.with_columns(number=number) for number, file in enumerate(files))
    pooled = survboot.estimate(stacked, design | {"implicates": {"column": "number"}})
    np.testing.assert_allclose(column(pooled, "estimate"), np.mean(apart, axis=0))
    assert (np.abs(apart[0] - apart[1]) > 1).all()


def test_observed_values_stay_observed_where_the_weighting_has_imputed_them():
    derive = {
        "treated": {"winsorise": "x", "l_value": 100},
        "last": previous("y + 0 * treated", values="observed"),
    }
    weighting = [{"step": "calibrate", "totals": {"y": 25000}}]
    design = DESIGN | {"derive": derive, "impute": {"y": BY_REGISTER}, "weighting": weighting}
    file = survboot.impute(DATA, design).frame
    np.testing.assert_allclose(file["last"], shifted(DATA, "y"))


@pytest.mark.slow
@pytest.mark.parametrize("report", ["report.html", "report.xlsx"])
def test_the_commands_and_their_reports(report, tmp_path):
    DATA.write_csv(tmp_path / "data.csv")
    design = DESIGN | {"derive": {"last_y": previous("y", lag=2)}}
    files = [tmp_path / "data.csv", "--design", saved(tmp_path, design)]
    words = "the completed value of y for the same firm, 2 waves before"
    assert words in call("check", *files).out
    for command in ("estimate", "compare"):
        ran = call(command, *files, "--report", tmp_path / report, "--format", "json")
        assert ran.json()["provenance"]["design"]["derive"]["last_y"]["values"] == "completed"
    call("estimate", *files, "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert words in page and "completed in order" in page
