"""`scale_by`, `when_outside: draw` and `piled_on_bounds`, in the full sample."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import THREE_STAGES, call, codes, column, fault, r, refusal, saved, synthetic

import survboot
from survboot.imputation.normal import truncated_normal

BASE = {"stages": [{}], "weight": 1}
DECK = {"method": "hot-deck"}
NEAREST = {"method": "nearest", "predictors": "x"}
DRAW = {"bounds": ["low", "high"], "when_outside": "draw"}
RANDOM_RULES = [
    DECK,
    NEAREST,
    DECK | {"scale_by": "x"},
    NEAREST | {"scale_by": "x"},
    *({"method": name, "predictors": "x"} for name in ("random-regression", "pmm", "normal")),
]


def name_of(rule):
    return " ".join(map(str, rule.values()))


def filled(data, base=BASE, **impute):
    return survboot.impute(data, base | {"impute": impute}).frame


def with_brackets(data, width=20):
    """Each row's bracket is that of its fitted value, and the outer ones are wide."""
    number = ((20 + 2 * pl.col("x")) / width).floor().clip(2, 4)
    return data.with_columns(
        low=pl.when(number == 2).then(0).otherwise(number * width),
        high=pl.when(number == 4).then(999).otherwise((number + 1) * width),
    )


DATA = with_brackets(synthetic((10, 3, 8)))


def piled(data, rule, base=BASE):
    result = survboot.estimate(data, base | {"impute": {"y": rule}}, replicates=4)
    return [each["message"] for each in result.warnings if each["code"] == "piled_on_bounds"]


# Scaled donors

FIRMS = pl.DataFrame(
    {
        "x": [10.0, 100, 0, -4, None, 12, 90, 0, None, 11],
        "y": [4.0, 70, 9, 9, 9, None, None, None, None, 3],
        "goods": [5.0, 20, 9, 9, 9, None, 1, None, None, None],
    }
)


def test_a_donor_above_0_gives_its_values_times_the_ratio_of_the_sizes():
    rule = NEAREST | {"scale_by": "x", "together": "goods", "fallback": DECK | {"classes": "k"}}
    data = FIRMS.with_columns(k=pl.col("x").is_null())
    file = filled(data, y=rule)
    assert file["y"].to_list() == pytest.approx([4, 70, 9, 9, 9, 4.8, 63, 0, 9, 3])
    assert file["goods"].to_list() == pytest.approx([5, 20, 9, 9, 9, 6, 1, 0, 9, 5.5])
    assert file["y_rule"].to_list() == [0, 0, 0, 0, 0, 1, 1, 1, 2, 0]


def test_a_fallback_has_a_size_of_its_own():
    data = pl.DataFrame({"y": [6.0, None, None], "x": [2, 5, None], "staff": [3, 1, 30]})
    rule = DECK | {"scale_by": "x", "fallback": DECK | {"scale_by": "staff"}}
    assert filled(data, y=rule)["y"].to_list() == pytest.approx([6, 15, 60])


def test_a_class_whose_respondents_have_no_size_passes_its_gaps_on():
    data = pl.DataFrame({"y": [6.0, None, 8, None], "x": [2, 5, 0, 7], "k": list("aabb")})
    rule = DECK | {"scale_by": "x", "classes": "k"}
    assert "k b has gaps but no respondents whose `x` is above 0" in refusal(
        data, BASE | {"impute": {"y": rule}}
    )
    assert filled(data, y=rule | {"fallback": DECK | {"classes": "k"}})["y"][3] == 8
    assert filled(data, y=rule | {"min_respondents": 1})["y"][3] == pytest.approx(21)


@pytest.mark.parametrize("rule", [DECK, NEAREST], ids=name_of)
def test_scaling_is_imputing_the_ratio(rule):
    """The draws follow the variable's name, so the ratio takes the name y."""
    design = {"stages": THREE_STAGES, "weight": "w", "variance": {"replicates": 12}}
    scaled = design | {
        "impute": {"y": rule | {"scale_by": "x"}},
        "estimates": [{"statistic": each, "of": "y"} for each in ("total", "median")],
    }
    by_ratio = design | {
        "impute": {"y": rule},
        "derive": {"amount": "y * x"},
        "estimates": [{"statistic": each, "of": "amount"} for each in ("total", "median")],
    }
    found = survboot.estimate(DATA, scaled)
    expected = survboot.estimate(DATA.with_columns(pl.col("y") / pl.col("x")), by_ratio)
    assert [row["estimator"] for row in found.rows] == ["reimputed-twice"] * 2
    for key in ("estimate", "se", "se_naive", "imputed_share"):
        assert column(found, key) == pytest.approx(column(expected, key), rel=1e-9)


def test_scaled_whole_numbers_are_written_with_their_fractions(tmp_path):
    (tmp_path / "data.csv").write_text("x,y\n4,2\n3,\n")
    assert filled(tmp_path / "data.csv", y=DECK | {"scale_by": "x"})["y"].to_list() == [2, 1.5]


def test_units_are_scaled_by_their_own_size():
    data = pl.DataFrame({"home": [1, 1, 2, 2], "x": [2, 2, 3, 3], "y": [None, 8.0, None, None]})
    rule = DECK | {"scale_by": "x", "per": "home"}
    assert filled(data, y=rule)["y"].to_list() == [8, 8, 12, 12]
    uneven = data.with_columns(x=pl.Series([2, 2, 3, 4]))
    assert "`x`" in refusal(uneven, BASE | {"impute": {"y": rule}})


def test_a_sound_scaled_model_is_not_said_to_omit_its_size():
    rng = np.random.default_rng(0)
    x = rng.gamma(3, 10, 600)
    y = pl.Series(x * rng.beta(4, 6, 600)).set(pl.Series(rng.random(600) < 0.4), None)
    data = pl.DataFrame({"x": x, "y": y, "large": x > 30})
    design = BASE | {"estimates": {"statistic": "mean", "of": "y", "by": "large"}}
    for rule, omits in ((DECK, True), (DECK | {"scale_by": "x"}, False)):
        result = survboot.estimate(data, design | {"impute": {"y": rule}}, replicates=30)
        assert ("model_omits" in codes(result)) == omits


# Draws within bounds


@pytest.mark.parametrize("rule", RANDOM_RULES, ids=name_of)
def test_draws_lie_inside_their_brackets_and_clipped_values_on_them(rule):
    def share_on_edges(file):
        gaps = file.filter(y_imputed=1)
        assert gaps["y"].is_between(gaps["low"], gaps["high"]).all()
        return ((gaps["y"] == gaps["low"]) | (gaps["y"] == gaps["high"])).mean()

    assert share_on_edges(filled(DATA, y=rule | DRAW)) == 0
    assert share_on_edges(filled(DATA, y=rule | DRAW | {"when_outside": "clip"})) > 0
    assert not piled(DATA, rule | DRAW)


@pytest.mark.parametrize("method", ["nearest", "pmm", "normal"])
def test_bounds_that_bar_nothing_change_no_draw(method):
    rule = {"method": method, "predictors": ["x", "u"], "classes": "sex", "bounds": [-1e6, None]}
    design = {"stages": THREE_STAGES, "weight": "w", "variance": {"replicates": 6}}
    clipped, drawn = (
        survboot.estimate(DATA, design | {"impute": {"y": rule | {"when_outside": way}}})
        for way in ("clip", "draw")
    )
    assert drawn.replicates == pytest.approx(clipped.replicates, rel=1e-10)
    assert column(drawn, "se") == pytest.approx(column(clipped, "se"), rel=1e-8)


def test_a_gap_without_an_eligible_donor_is_clipped():
    data = pl.DataFrame(
        {"y": [1.0, 5, None, None, None], "low": [0, 0, 7, 5, -3], "high": [9, 9, 8, 6, 1]}
    )
    assert filled(data, y=DECK | DRAW)["y"].to_list() == [1, 5, 7, 5, 1]
    (message,) = piled(data, DECK | DRAW)
    assert "1 of the 3 values" in message and "No donor" in message


def test_sizes_of_0_and_below_keep_to_the_bounds():
    data = pl.DataFrame(
        {"y": [1.0, 3, 9, None, None, None], "x": [1, 1, 1, -2, 0, 2]}
    ).with_columns(low=pl.Series([0, 0, 0, -7, -1, 17]), high=pl.Series([0, 0, 0, -5, 1, 19]))
    assert filled(data, y=DECK | DRAW | {"scale_by": "x"})["y"].to_list()[3:] == [-6, 0, 18]


def test_rounding_bars_no_donor_that_would_give_the_bound():
    """0.7/0.1 is a little below 7, and 2.1/0.3 a little above."""
    data = pl.DataFrame({"y": [0.7, 0.1, None], "x": [0.1, 0.1, 0.3], "low": 2.1, "high": 3})
    rule = DECK | DRAW | {"scale_by": "x"}
    data = pl.concat([data, *[data.tail(1)] * 30])
    assert filled(data, y=rule)["y"][2:].to_list() == pytest.approx([2.1] * 31)
    assert not piled(data, rule)


def test_the_bounds_bind_only_rows_that_lack_the_first_variable():
    data = pl.DataFrame(
        {
            "y": [1.0, 5, 3, None],
            "z": [10.0, 50, None, None],
            "x": [1, 9, 2, 2],
            "low": [None, None, 4, 4],
            "high": [None, None, 6, 6],
        }
    )
    file = filled(data, y=NEAREST | DRAW | {"together": "z"})
    assert file.select("y", "z").rows()[2:] == [(3, 10), (5, 50)]


def test_deterministic_rules_beside_a_random_one_are_clipped():
    data = pl.DataFrame({"y": [1.0, 5, None, None], "x": [1, 5, 9, None], "low": 4, "high": 6})
    rule = {"method": "ratio", "predictors": "x", "fallback": DECK} | DRAW
    assert filled(data, y=rule)["y"].to_list() == [1, 5, 6, 5]
    assert not piled(data, rule)


@pytest.mark.parametrize("method", ["normal", "pmm"])
def test_an_imputed_bound_holds_in_each_imputation(method):
    rule = {"method": method, "predictors": "x"}
    below_y = rule | {"bounds": [None, "cap"], "when_outside": "draw"}
    design = BASE | {"derive": {"cap": "0.4 * y + 5"}, "impute": {"y": rule, "z": below_y}}
    gaps = survboot.impute(DATA, design).frame.filter(z_imputed=1)
    assert gaps["imputation"].n_unique() > 1 and (gaps["z"] < gaps["cap"]).all()


def many_gaps_in_one_bracket(count):
    """With so many respondents, the drawn mean and SD are 50 and 10 to within 0.1."""
    y = 50 + 10 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    data = pl.DataFrame({"y": [*y, *[None] * count]})
    return filled(data, y={"method": "normal", "bounds": [55, 70], "when_outside": "draw"})


def test_normal_draws_from_the_truncated_distribution():
    drawn = many_gaps_in_one_bracket(1000).filter(y_imputed=1)["y"].to_numpy()
    assert stats.kstest(drawn, stats.truncnorm(0.5, 2, 50, 10).cdf).pvalue > 0.001


def test_the_truncated_normal_is_that_of_r(tmp_path):
    expected = r("give(z = qnorm(pnorm(0.5) + 1:9 / 10 * (pnorm(2) - pnorm(0.5))))", tmp_path)
    found = truncated_normal(np.array([0.5]), np.array([2.0]), np.arange(1, 10) / 10)
    assert found == pytest.approx(expected["z"], rel=1e-12)


def test_a_perfect_fit_is_clipped():
    data = pl.DataFrame({"x": [1, 2, 3, 4, 9], "y": [2.0, 2, 2, 2, None], "low": 3, "high": 4})
    file = filled(data, y={"method": "normal", "predictors": "x"} | DRAW)
    assert file.filter(y_imputed=1)["y"].unique().to_list() == [3]


@pytest.mark.parametrize("asked_of_all", [True, False])
def test_brackets_leave_little_for_a_model_to_omit(asked_of_all):
    rng = np.random.default_rng(0)
    sex = rng.integers(0, 2, 2000)
    y = 2 * sex + rng.normal(size=2000)
    is_gap = pl.Series(rng.random(2000) < 0.4)
    low = pl.Series(np.floor(y * 4) / 4)
    data = pl.DataFrame({"sex": sex, "y": pl.Series(y).set(is_gap, None)}).with_columns(
        low=low if asked_of_all else low.set(~is_gap, None)
    )
    design = BASE | {"impute": {"y": DECK | DRAW}}
    design["estimates"] = {"statistic": "mean", "of": "y", "by": "sex"}
    narrow = data.with_columns(high=pl.col("low") + 0.25)
    wide = data.with_columns(low=pl.col("low") * 0 - 9, high=pl.col("low") * 0 + 9)
    assert "model_omits" not in codes(survboot.estimate(narrow, design, replicates=30))
    assert "model_omits" in codes(survboot.estimate(wide, design, replicates=30))


# The warning


def test_clipped_brackets_are_warned_of_and_drawn_ones_keep_off_the_edges(tmp_path):
    data, design = fault("brackets-clipped")
    ran = call("impute", data, "--design", saved(tmp_path, design), "--strict")
    assert ran.status != 0 and "46 of the 64 values" in ran.err and "piled_on_bounds" in ran.err
    assert "piled_on_bounds" in survboot.estimate(data, design, replicates=4).rows[0]["flags"]
    regression = data.with_name("random-regression.yaml")
    assert "piled_on_bounds" in codes(survboot.estimate(data, regression, replicates=4))

    for rule in (DECK, {"method": "random-regression", "predictors": "age"}):
        drawing = design | {"impute": {"income": rule | DRAW}}
        result = survboot.estimate(data, drawing, replicates=4)
        assert "piled_on_bounds" not in codes(result)
        assert result.design["imputation"][0]["at_bounds"] == 0


@pytest.mark.slow
def test_the_draws_within_brackets_have_the_mean_of_their_donors():
    path, design = fault("brackets-clipped", impute={"income": DECK | DRAW})
    data = pl.read_csv(path)
    answers = data["income"].drop_nulls()
    gaps = data.filter(pl.col("income").is_null()).select("low", "high").rows()
    donors = [answers.filter(answers.is_between(*bracket)) for bracket in gaps]
    assert np.mean([each.mean() for each in donors]) == pytest.approx(31_983, abs=0.5)

    seeds = 150
    error = np.sqrt(sum(each.var(ddof=0) for each in donors) / seeds) / len(gaps)
    files = (survboot.impute(data, design, seed=seed).frame for seed in range(seeds))
    means = [file.filter(income_imputed=1)["income"].mean() for file in files]
    assert np.mean(means) == pytest.approx(31_983, abs=4 * error)


@pytest.mark.parametrize("rule", [DECK, {"method": "pmm"}], ids=name_of)
def test_the_warning_needs_over_a_fifth_and_counts_no_donor_that_lies_on_a_bound(rule):
    def with_clipped(count):
        low = [0, 0, 0, *[6] * count, *[5] * (10 - count)]
        return pl.DataFrame({"y": [5.0, 5, 5, *[None] * 10], "low": low, "high": 9})

    rule = rule | {"bounds": ["low", "high"]}
    assert not piled(with_clipped(2), rule)
    (message,) = piled(with_clipped(3), rule)
    assert "(30%)" in message and "Set `when_outside: draw`" in message


def test_the_warning_spares_fitted_kept_and_known_values():
    data = pl.DataFrame({"y": [5.0, 5, 7, 8], "seen": [1, 1, 0, 0], "low": 6, "high": 9})
    rule = {"response": "seen", "bounds": ["low", "high"]}
    assert piled(data, DECK | rule)
    assert not piled(data, {"method": "mean"} | rule)
    assert not piled(data, DECK | rule | {"existing": "keep"})
    assert not piled(data.with_columns(high=6), DECK | rule)


def test_the_warning_names_the_fallback_that_piles():
    data = pl.DataFrame({"y": [5.0, None, None], "x": [1, 1, None], "low": [0, 0, 6], "high": 9})
    (message,) = piled(data, DECK | {"scale_by": "x", "fallback": DECK, "bounds": ["low", "high"]})
    assert message.startswith("impute.y.fallback[1]: 1 of the 1 values")


# What users see


def test_both_keys_show_in_check_provenance_and_the_report(tmp_path):
    DATA.write_csv(data := tmp_path / "data.csv")
    design = saved(tmp_path, BASE | {"impute": {"y": DECK | DRAW | {"scale_by": "x"}}})
    checked = call("check", data, "--design", design).out
    assert "hot-deck, scaled by x" in checked and "drawn within bounds" in checked

    report = tmp_path / "report.html"
    options = ("--replicates", 4, "--format", "json", "--report", report)
    found = call("estimate", data, "--design", design, *options).json()
    entry = found["provenance"]["design"]["impute"]["y"]
    assert (entry["scale_by"], entry["when_outside"]) == ("x", "draw")
    assert "scaled by x, and drawn within bounds, on which 0 lie" in report.read_text()
