"""The second component from derivatives, against the closed form and against plain numpy."""

import numpy as np
import polars as pl
import pytest
from support import EXAMPLES, THREE_STAGES, codes, column, example, fault, opened, synthetic

import survboot
from survboot.variance.second_component import chain_errors, closed_form

UNDEFINED = "response_variance_undefined"
OMITTED = "response_variance_omitted"
DATA = synthetic(counts=(12, 5, 15)).with_columns(
    one=pl.lit(1), mirror=pl.col("y"), other=pl.col("x") + 5 * pl.col("u").abs()
)
ON_X = {"method": "ratio", "predictors": "x"}
METHODS = ["rescaled", "linearised"]


def run(data, design, method="linearised", model="independent"):
    settings = {"method": method, "response_variance": model, "replicates": 10}
    return survboot.estimate(data, design | {"variance": settings}, jobs=1)


def second(data, design, **settings):
    return column(run(data, design, **settings), "response_variance")


def totals(of, **keys):
    return {"stages": THREE_STAGES, "estimates": [{"statistic": "total", "of": of}]} | keys


def as_formula(statistic="total", **keys):
    """The same results as a request gives, in a form that has no closed form."""
    return [
        {"statistic": statistic, "of": "y", "name": "plain", **keys},
        {"statistic": "formula", "formula": "1 * plain", "name": "again"},
    ]


@pytest.mark.parametrize(
    "rule",
    [
        ON_X,
        {"method": "mean", "classes": "sex"},
        {"method": "regression", "predictors": ["x", "sex"], "fit_weights": "none"},
        ON_X | {"classes": ["sex", "area"], "min_respondents": 15},
        {"method": "hot-deck", "classes": "sex"},
        {"method": "random-regression", "predictors": "x"},
    ],
    ids=lambda rule: rule["method"],
)
def test_one_plain_rule_gives_the_closed_form(rule):
    design = totals("y", impute={"y": rule}, estimates=as_formula("mean", by="area"))
    result = run(DATA, design)
    closed, derived = np.split(column(result, "response_variance"), 2)
    assert derived == pytest.approx(closed, rel=1e-9)
    assert {(row["method"], row["estimator"]) for row in result.rows} <= {
        ("linearised", "adjusted"),
        ("linearised", "reimputed"),
    }


@pytest.mark.parametrize("method", METHODS)
def test_two_rules_with_the_same_errors_add_up_or_cancel(method):
    derive = {"both": "y + mirror", "neither": "y - mirror"}
    design = totals(["y", "both", "neither"], impute={"y": ON_X, "mirror": ON_X}, derive=derive)
    alone, both, neither = second(DATA, design, method=method)
    assert both == pytest.approx(4 * alone)
    assert neither == 0


def census(rows=60):
    """A chain whose errors have a constant size, but for their sign."""
    random = np.random.default_rng(3)
    old = random.uniform(50, 150, rows)
    y = old + 4 * random.choice([-1, 1], rows)
    z = y + 3 * random.choice([-1, 1], rows)
    place = np.arange(rows)
    return pl.DataFrame({"old": old, "y": y, "z": z}).with_columns(
        y=pl.when(pl.Series(place % 3 > 0)).then("y"), z=pl.when(pl.Series(place % 4 > 0)).then("z")
    )


def test_a_chain_of_copies_equals_the_formula_in_plain_numpy():
    """A z whose y is imputed has a residual of 1 or 7, and must not count toward σ̂ = 3."""
    data = census()
    impute = {"y": {"method": "copy", "from": "old"}, "z": {"method": "copy", "from": "y"}}
    (found,) = second(data, totals("z", stages=[{"fraction": 1}], impute=impute))
    old, y, z = data.to_numpy().T
    r = np.nanmean((y - old) / 4 * (z - y) / 3)
    in_both = (np.isnan(y) & np.isnan(z)).sum()
    assert found == pytest.approx(9 * np.isnan(z).sum() + in_both * (16 + 2 * r * 4 * 3))


def test_a_copy_without_respondents_is_not_taken_as_exact_across_waves():
    data, design = fault("change-fallback")
    data = pl.read_csv(data).with_columns(spare=pl.when(pl.col("y").is_null()).then(900.0))
    design["impute"] = {"y": {"method": "copy", "from": "spare"}}
    assert UNDEFINED in run(data, design).rows[-1]["flags"]


@pytest.mark.parametrize("method", METHODS)
def test_a_change_from_a_complete_wave_has_the_later_waves_component(method):
    data, design = fault("change-fallback")
    result = run(data, design, method)
    plain = {"method": "ratio", "predictors": "last_y", "classes": "stratum", "where": "wave = 2"}
    closed = second(data, design | {"impute": {"y": plain}})
    assert column(result, "response_variance")[6:] == pytest.approx(closed[[2, 3, 5]])
    assert result.rows[7]["se"] == pytest.approx(335.39, abs=0.01)
    assert UNDEFINED not in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_monthly_example_has_no_warning(method, monkeypatch):
    monkeypatch.chdir(EXAMPLES)  # The design names its register.
    design = example("monthly")
    design["variance"] |= {"method": method}
    result = survboot.estimate("monthly.csv", design, jobs=1)
    assert result.warnings == []
    assert (column(result, "response_variance") > 0).all()


def test_pairs_taken_a_few_at_a_time_give_the_same(monkeypatch):
    data, design = EXAMPLES / "business.csv", example("business")
    at_once = second(data, design)
    monkeypatch.setattr(chain_errors, "_PAIRS_AT_ONCE", 1000)
    monkeypatch.setattr(chain_errors, "_PAIRS_LISTED_AT_ONCE", 300)
    assert second(data, design) == pytest.approx(at_once, rel=1e-10)


def test_rules_for_whole_units_equal_those_on_a_file_of_the_units():
    units = census().with_row_index("home")
    impute = {"y": {"method": "ratio", "predictors": "old"}, "z": ON_X | {"predictors": "y"}}
    design = totals("z", stages=[{"id": "home", "fraction": 1}], impute=impute)
    per_home = {name: rule | {"per": "home"} for name, rule in impute.items()}
    twice = second(pl.concat([units, units]), design | {"impute": per_home})
    assert twice == pytest.approx(4 * second(units, design))


def test_waves_whose_rows_no_id_follows_are_flagged():
    data, design = fault("change-fallback")
    data = pl.read_csv(data).with_columns(
        y=pl.when(pl.col("firm").hash(1) % 7 > 0).then("y"), pair=pl.col("firm").rank("dense") // 2
    )
    design = design | {"stages": [{"id": "pair", "fraction": 0.5}], "derive": {"twice": "2 * y"}}
    design["impute"] = {"y": {"method": "mean"}}
    design["estimates"] = [{"statistic": "total", "of": "twice", "change": 1}]
    assert [UNDEFINED in row["flags"] for row in run(data, design).rows] == [False, False, True]


# Prorated parts


def test_prorated_parts_that_go_missing_together_keep_the_closed_form():
    """Their ratios add up to 1, so prorating changes nothing, and their errors are opposite."""
    data = DATA.with_columns(whole=30 + 3 * pl.col("x")).with_columns(
        rest=pl.col("whole") - pl.col("y")
    )
    data = data.with_columns(pl.when(pl.col("rest") > 0).then(pl.col("y", "rest")))
    rule = {"method": "ratio", "predictors": "whole"}
    design = totals(["y", "rest"], impute={"y": rule, "rest": rule})
    prorated = second(data, design | {"prorate": [{"parts": ["y", "rest"], "total": "whole"}]})
    assert prorated == pytest.approx(second(data, design))


# The weighting steps

NONRESPONSE = {"step": "nonresponse", "response": "answered", "classes": "sex"}
BY_HOME = {"step": "nonresponse", "response": "home_answered"}
CALIBRATE = {"step": "calibrate", "totals": {"sex": {"F": 440, "M": 460}, "x": 19000}}
WEIGHTINGS = {
    "classes": [NONRESPONSE],
    "propensity": [{"step": "nonresponse", "response": "answered", "predictors": ["x", "sex"]}],
    "calibrated": [NONRESPONSE, CALIBRATE | {"variance": "x"}],
    "in parts": [NONRESPONSE, {"step": "calibrate", "totals": {"sex": {"F": 440, "M": 460}}}],
    "stands in": [{"step": "calibrate", "totals": {"one": 1300, "x": 27000}}],
    "whole units": [BY_HOME, NONRESPONSE, CALIBRATE],
    "per": [BY_HOME | {"per": "ssu"}, NONRESPONSE, CALIBRATE],
    "subsample": [{"step": "subsample", "selected": "answered", "strata": "sex"}, CALIBRATE],
}


@pytest.mark.parametrize("weighting", WEIGHTINGS.values(), ids=WEIGHTINGS)
def test_the_weighting_steps_add_what_they_add_in_the_closed_form(weighting):
    home = pl.col("psu") * 4 + pl.col("ssu")
    data = DATA.with_columns(y=pl.col("other") + home % 5 * 9, home_answered=home % 7 > 1)
    design = totals("y", weighting=weighting, estimates=as_formula(by="area", margins=True))
    result = run(data, design)
    for key in ("response_variance", "variance", "se_naive"):
        closed, derived = np.split(column(result, key), 2)
        assert closed.max() > 0
        assert derived == pytest.approx(closed, rel=1e-8)


def test_whole_units_of_the_last_stage_may_refuse():
    data = DATA.with_columns(
        y=pl.col("other"), home_answered=(pl.col("psu") + pl.col("ssu")) % 3 > 0
    )
    design = totals("y", stages=THREE_STAGES[:2], weighting=[BY_HOME], estimates=as_formula())
    closed, derived = second(data, design)
    assert derived == pytest.approx(closed)


def test_the_closed_form_of_many_results_equals_that_of_one_at_a_time(monkeypatch):
    data = DATA.with_columns(pl.col("status").fill_null("a"))
    estimates = [
        {"statistic": "proportion", "of": "status", "by": "area", "baseline": {"area": 1}},
        {"statistic": "ratio", "of": "x", "over": "other"},
        {"statistic": "total", "of": "x", "by": "psu"},
    ]
    design = totals("x", weighting=WEIGHTINGS["calibrated"], estimates=estimates)
    one_at_a_time = second(data, design)
    monkeypatch.setattr(closed_form, "_MOST_DENSE_VALUES", 0)
    assert second(data, design) == pytest.approx(one_at_a_time, rel=1e-9)


def test_a_subsample_and_the_imputation_count_no_error_twice():
    """In a census with one mean for all gaps, r respondents are as good as a sample of r."""
    rows = 600
    y = np.tile([10.0, 20.0], rows // 2)
    place = np.arange(rows) // 2
    data = pl.DataFrame({"y": y, "chosen": place % 2 == 0})
    data = data.with_columns(y=pl.when(pl.Series(place % 3 > 0)).then("y"))
    design = {
        "stages": [{"fraction": 1}],
        "weighting": [{"step": "subsample", "selected": "chosen"}],
        "impute": {"y": {"method": "mean"}},
        "estimates": as_formula(),
    }
    closed, derived = column(run(data, design), "variance")
    r = 200
    # The divisors r − 1 and n − 1 differ from r and n by up to 1/r.
    assert derived == pytest.approx(rows**2 * (1 - r / rows) * 25 / r, rel=1 / r)
    assert derived == pytest.approx(closed, rel=2 / r)


def test_a_change_with_unit_nonresponse_gets_the_imputations_part_and_a_flag():
    data, design = fault("change-fallback")
    data = pl.read_csv(data).with_columns(answered=pl.int_range(pl.len()) % 9 > 0)
    design["weighting"] = [{"step": "nonresponse", "response": "answered", "classes": "stratum"}]
    result = run(data, design)
    assert [UNDEFINED in row["flags"] for row in result.rows] == [False] * 6 + [True] * 3
    assert result.rows[7]["se"] > 300


# Which rows take it

CHAIN = {"y": ON_X, "z": {"method": "regression", "predictors": "y"}}


def test_the_two_methods_have_the_same_component_and_need_no_simulation():
    estimates = [{"statistic": "regression", "of": "z", "predictors": "y"}]
    design = totals("z", impute=CHAIN, estimates=estimates)
    bootstrap = run(DATA, design, "rescaled")
    assert column(bootstrap, "response_variance") == pytest.approx(second(DATA, design))
    assert bootstrap.design["estimators"]["simulated_second_component"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_row_without_a_derivative_keeps_the_simulation_or_its_flag(method):
    estimates = [{"statistic": "median", "of": "z"}, {"statistic": "total", "of": "z"}]
    design = totals("z", impute=CHAIN, estimates=estimates)
    simulated = run(DATA, design, method)
    assert simulated.design["estimators"]["simulated_second_component"] == 1
    assert (column(simulated, "response_variance") > 0).all()
    median, total = run(DATA, design, method, "omit").rows
    assert UNDEFINED in median["flags"]
    assert median["response_variance"] is None
    assert total["flags"] == [OMITTED]


def test_drawn_values_take_two_passes_only_under_the_bootstrap():
    impute = {name: {"method": "hot-deck"} for name in "yz"}
    design = totals("y", impute=impute, estimates=[{"statistic": "ratio", "of": "z", "over": "y"}])
    estimators = [run(DATA, design, method).rows[0]["estimator"] for method in METHODS]
    assert estimators == ["reimputed-twice", "adjusted"]


# Shares and ranks of a hot-decked variable


@pytest.mark.parametrize("fit_weights", ["survey", "none"])
def test_a_hot_decks_poverty_rate_equals_the_formula_in_plain_numpy(fit_weights):
    design = {
        "stages": [{"fraction": 0.5}],
        "impute": {"y": {"method": "hot-deck", "classes": "sex", "fit_weights": fit_weights}},
        "estimates": [
            {
                "statistic": "poverty-rate",
                "of": "y",
                "line": {"value": 55},
                "by": "area",
                "baseline": {"area": 1},
            }
        ],
    }
    result = run(DATA, design)
    assert {(row["method"], row["estimator"]) for row in result.rows} == {
        ("linearised", "donor-weights")
    }
    is_poor = opened(DATA, design).fitted.full_sample.completed["y"].values < 55
    is_gap = DATA["y"].is_null().to_numpy()
    area = DATA["area"].to_numpy()
    g = np.zeros((3, len(area)))
    for sex in "FM":
        in_class = DATA["sex"].to_numpy() == sex
        gaps = in_class & is_gap
        donors = in_class & ~is_gap
        k = donors.sum() / (donors.sum() - 1)
        residuals = is_poor - is_poor[donors].mean()
        for level in range(3):
            share = (area == level + 1) / (area == level + 1).sum()
            g[level, gaps] = (share * residuals)[gaps] * np.sqrt(k + 1)
            g[level, donors] = share[gaps].sum() / donors.sum() * residuals[donors] * np.sqrt(k)
    expected = 0.5 * (np.vstack([g, g[1:] - g[0]]) ** 2).sum(axis=1)
    assert column(result, "response_variance") == pytest.approx(expected)


def test_ranks_of_a_hot_deck_are_linearised_unless_a_formula_mixes_them_with_its_mean():
    estimates = [
        {"statistic": "gini", "of": "y"},
        {"statistic": "poverty-rate", "of": "y"},
        {"statistic": "median", "of": "y", "name": "middle"},
        {"statistic": "mean", "of": "y", "name": "average"},
        {"statistic": "formula", "formula": "middle / average", "name": "skew"},
    ]
    result = run(DATA, totals("y", impute={"y": {"method": "hot-deck"}}, estimates=estimates))
    estimators = [row["estimator"] for row in result.rows]
    assert estimators == ["donor-weights"] * 3 + ["adjusted", "reimputed-twice"]
    assert UNDEFINED not in codes(result)
    assert (column(result, "response_variance")[:4] > 0).all()
