"""The redraw, against plain loops over the same replicate weights and the same uniform numbers."""

import numpy as np
import polars as pl
import pytest
import reference
from support import (
    THREE_STAGES,
    call,
    codes,
    column,
    fault,
    refusal,
    saved,
    synthetic,
    weight_matrix,
)

import survboot
from survboot.arrays import streams
from survboot.engine import blocks

B = 7
DATA = synthetic((8, 3, 12), (20, 6, 30)).with_columns(
    home=pl.col("person") // 3,
    vat=pl.when(pl.col("u") < 0.8).then("x"),
    last=pl.when(pl.col("u") > 1.2).then(2.2 * pl.col("x") + 20),
)
X, U, SEX, Y, Z, YES, VAT, LAST = (
    DATA[n].to_numpy() for n in ("x", "u", "sex", "y", "z", "yes", "vat", "last")
)
HOME = np.arange(DATA.height) // 3
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 1700, "M": 1900}}}
BASE = {"stages": THREE_STAGES, "weighting": RAKING, "variance": {"replicates": B}}
PER = ["ssu", "home"]


def weights_of(design):
    return weight_matrix(survboot.weights(DATA, design).frame)


def test_a_deterministic_chain_equals_a_plain_loop():
    design = BASE | {
        "impute": {
            "y": {
                "method": "ratio",
                "predictors": "vat",
                "classes": "sex",
                "fallback": [{"method": "copy", "from": "last"}, {"method": "mean"}],
                "bounds": [35, None],
            },
            "z": {
                "method": "regression",
                "predictors": "home_y",
                "classes": "band",
                "where": "y > 45",
                "otherwise": 1,
            },
        },
        "derive": {
            "home_y": {"sum": "y", "per": PER},
            "band": "CASE WHEN home_y < 180 THEN 'low' ELSE 'high' END",
            "net": "home_y - z",
        },
        "estimates": [
            {"statistic": "total", "of": "net"},
            {"statistic": "median", "of": "net", "by": "band"},
            {"statistic": "poverty-rate", "of": "net", "where": "z > 25"},
            {"statistic": "proportion", "of": "band"},
            {"statistic": "gini", "of": "home_y"},
            {"statistic": "regression", "of": "z", "predictors": "band"},
        ],
    }
    expected = []
    for w in weights_of(design):
        y, known = Y.copy(), ~np.isnan(Y)
        for row in np.flatnonzero(~known):
            donors = known & ~np.isnan(VAT) & (SEX[row] == SEX)
            options = (
                VAT[row] * (w @ np.where(donors, Y, 0)) / (w @ np.where(donors, VAT, 0)),
                LAST[row],
                np.average(Y[known], weights=w[known]),
            )
            y[row] = max(next(value for value in options if not np.isnan(value)), 35)
        total = np.bincount(HOME, y)[HOME]
        z, low = np.where(np.isnan(Z) & (y <= 45), 1, Z), total < 180
        for band in (low, ~low):
            donors, gaps = band & (y > 45) & ~np.isnan(Z), band & np.isnan(z)
            z[gaps] = np.polyval(
                np.polyfit(total[donors], Z[donors], 1, w=np.sqrt(w[donors])), total[gaps]
            )
        net, means = total - z, [np.average(z, weights=w * band) for band in (~low, low)]
        expected.append(
            [
                w @ net,
                *(reference.quantile(net, w * band, 0.5) for band in (~low, low)),
                np.average(net < 0.6 * reference.quantile(net, w, 0.5), weights=w * (z > 25)),
                *(np.average(band, weights=w) for band in (~low, low)),
                reference.gini(total, w),
                means[0],
                means[1] - means[0],
            ]
        )
    results = survboot.estimate(DATA, design)
    assert column(results, "estimate") == pytest.approx(expected[0], rel=1e-9)
    assert results.replicates == pytest.approx(np.array(expected[1:]), rel=1e-9)
    assert column(results, "variance") == pytest.approx(
        np.var(expected[1:], axis=0, ddof=1), rel=1e-9
    )
    assert results.replicates_2 is None
    touched = np.bincount(HOME, np.isnan(Y))[HOME] > 0
    assert results.rows[6]["n_imputed"] == touched.sum()


RANDOM = BASE | {
    "impute": {
        "yes": {"method": "hot-deck", "classes": "sex"},
        "y": {"method": "random-regression", "predictors": "x", "where": "yes = 1", "otherwise": 0},
        "z": {"method": "hot-deck", "classes": "yes"},
    },
    "derive": {"income": {"sum": "y + z", "per": PER}},
    "estimates": [
        {"statistic": "mean", "of": "income", "by": "yes", "baseline": {"yes": 0}},
        {"statistic": "median", "of": "income"},
    ],
}


def plain_pass(w, purpose, part, number):
    def donor(name, row, donors):
        key = streams.replicate_keys(1, name, purpose, part, range(number, number + 1))
        uniform = streams.uniform(streams.derive(key, row)).item()
        return np.flatnonzero(donors)[
            np.searchsorted(np.cumsum(w[donors]) / w[donors].sum(), uniform)
        ]

    yes, y, z = YES.copy(), Y.copy(), Z.copy()
    for row in np.flatnonzero(np.isnan(YES)):
        yes[row] = YES[donor("yes", row, ~np.isnan(YES) & (SEX[row] == SEX))]
    donors = ~np.isnan(Y) & (yes == 1)
    fitted = np.polyval(np.polyfit(X[donors], Y[donors], 1, w=np.sqrt(w[donors])), X)
    for row in np.flatnonzero(np.isnan(Y)):
        y[row] = yes[row] * (fitted[row] + (Y - fitted)[donor("y", row, donors)])
    for row in np.flatnonzero(np.isnan(Z)):
        z[row] = Z[donor("z", row, ~np.isnan(Z) & (yes == yes[row]))]
    income = np.bincount(HOME, y + z)[HOME]
    means = [np.average(income, weights=w * (yes == level)) for level in (0, 1)]
    return [*means, means[1] - means[0], reference.quantile(income, w, 0.5)]


@pytest.mark.slow
def test_a_random_chain_is_two_plain_passes_and_fifty_imputations(tmp_path):
    full, *replicates = weights_of(RANDOM)
    first, second = (
        np.array(
            [plain_pass(w, streams.Purpose.REIMPUTATION, part, b) for b, w in enumerate(replicates)]
        )
        for part in (0, 1)
    )
    further = [plain_pass(full, streams.Purpose.FURTHER, 0, number) for number in range(50)]
    products = ((first - first.mean(0)) * (second - second.mean(0))).sum(0) / (B - 1)
    results = survboot.estimate(DATA, RANDOM)
    assert results.replicates == pytest.approx(first, rel=1e-9)
    assert column(results, "variance") == pytest.approx(
        np.maximum(products, 0) + np.var(further, axis=0, ddof=1), rel=1e-9
    )
    naive = survboot.estimate(DATA, RANDOM, variant="naive")
    assert column(results, "se_naive") == pytest.approx(column(naive, "se"), rel=1e-9)
    DATA.write_parquet(tmp_path / "data.parquet")
    run = (tmp_path / "data.parquet", "--design", saved(tmp_path, RANDOM))
    assert call("estimate", *run, "--save-replicates", tmp_path / "r.csv").status == 0
    assert pl.read_csv(tmp_path / "r.csv")["estimate_2"].to_numpy() == pytest.approx(second.ravel())
    compared = call("compare", *run, "--format", "json").json()["estimates"]
    assert [*dict.fromkeys(row["variant"] for row in compared)] == ["reweighted", "naive"]


NEAREST = BASE | {
    "impute": {
        "y": {
            "method": "ratio",
            "predictors": "vat",
            "fallback": {"method": "nearest", "predictors": ["x", "u"]},
        },
        "z": {"method": "nearest", "predictors": "y", "together": "status"},
    },
    "variance": {"replicates": B, "response_variance": "independent"},
    "estimates": [{"statistic": "median", "of": "z"}, {"statistic": "proportion", "of": "status"}],
}


@pytest.mark.parametrize("design", [RANDOM, NEAREST], ids=["imputed filter", "second component"])
def test_results_depend_on_no_block_thread_row_order_or_other_estimate(design, monkeypatch):
    first = survboot.estimate(DATA, design, jobs=1)
    fewer = survboot.estimate(DATA, design | {"estimates": design["estimates"][:1]})
    assert column(fewer, "se") == pytest.approx(column(first, "se")[: len(fewer.rows)], rel=1e-9)
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 1)
    other = survboot.estimate(DATA.sample(fraction=1, shuffle=True, seed=1), design, jobs=3)
    for key in ("se", "se_error", "response_variance"):
        assert column(other, key) == pytest.approx(column(first, key), rel=1e-9, nan_ok=True)
    assert survboot.estimate(DATA, design, replicates=12).replicates[:B] == pytest.approx(
        first.replicates
    )


@pytest.mark.slow
@pytest.mark.parametrize("second", ["omit", "independent"])
def test_for_a_total_after_hot_deck_the_redraw_agrees_with_the_shift(second):
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "hot-deck", "classes": "sex"}},
        "derive": {"same": "y + 0"},
        "variance": {"replicates": 4000, "response_variance": second},
        "estimates": {"statistic": "total", "of": ["y", "same"]},
    }
    one = {"estimates": {"statistic": "total", "of": "y"}}
    shift, redraw = survboot.estimate(DATA, design).rows
    assert redraw["estimate"] == pytest.approx(shift["estimate"])
    # The shift rests on the one draw that was made, and the redraw on the mean over all. So the
    # shift is averaged over seeds.
    spread = [
        survboot.estimate(DATA, design | one, seed=seed).rows[0]["se"] for seed in range(2, 22)
    ]
    error = np.hypot(np.std(spread, ddof=1) / np.sqrt(20) / np.mean(spread), redraw["se_error"])
    assert abs(redraw["se"] / np.sqrt(np.mean(np.square(spread))) - 1) < 3 * error
    assert redraw["se"] > 1.1 * redraw["se_naive"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [{"method": "hot-deck"}, {"method": "mean"}, {"method": "regression", "predictors": "x"}],
)
def test_the_simulated_second_component_agrees_with_the_formula_in_a_census(rule):
    rng = np.random.default_rng(4)
    x = rng.normal(size=1500)
    y = pl.Series(3 * x + rng.choice([-1, 1], 1500)).set(pl.Series(rng.random(1500) < 0.3), None)
    design = {
        "stages": [{"fraction": 1}],
        "impute": {"y": rule},
        "derive": {"same": "round(y, 8)"},  # Rounding has no derivative, so this is simulated.
        "variance": {"replicates": 1500, "response_variance": "independent"},
        "estimates": {"statistic": "total", "of": ["y", "same"]},
    }
    formula, simulated = survboot.estimate(pl.DataFrame({"x": x, "y": y}), design).rows
    assert abs(simulated["se"] / formula["se"] - 1) < 3 * simulated["se_error"]
    # 50 imputations give V_I to a fifth, and it is at most all of the variance.
    assert simulated["se_error"] < np.sqrt(2 / 49) / 2
    assert (simulated["df"], simulated["flags"]) == (formula["df"], [])


def test_the_second_component_stays_undefined_where_imputed_values_decide_who_is_asked():
    design = RANDOM | {"variance": {"replicates": B, "response_variance": "independent"}}
    row = survboot.estimate(DATA, design).rows[0]
    assert row["response_variance"] is None and "response_variance_undefined" in row["flags"]


def test_with_few_supplied_replicates_the_passes_are_repeated():
    rng = np.random.default_rng(5)
    halves = {f"r{b}": rng.permutation([0.0, 2] * 4)[DATA["psu"]] for b in range(16)}
    design = {k: v for k, v in RANDOM.items() if k not in BASE} | {
        "weight": 1,
        "replicate_weights": {"columns": "r*", "type": "brr"},
        "impute": {"y": {"method": "hot-deck"}, "z": {"method": "hot-deck"}},
        "derive": {"income": "y + z"},
        "estimates": {"statistic": "mean", "of": "income"},
    }
    rows = [
        survboot.estimate(DATA.with_columns(**halves), design, seed=s).rows[0] for s in range(12)
    ]
    ses, error = np.array([row["se"] for row in rows]), np.mean([row["se_error"] for row in rows])
    # The spread of 12 values is known to within a factor of 2, at three standard errors.
    assert 0.4 * error < ses.std(ddof=1) / ses.mean() < 1.7 * error < 0.1


def test_a_replicate_that_cannot_fill_a_gap_says_so():
    data = DATA.with_columns(
        x=pl.when(pl.col("yes").is_not_null() | pl.col("y").is_not_null()).then("x")
    )
    for seed in range(50):  # one in which the full sample asks none of the rows that lack x
        design = RANDOM | {
            "impute": RANDOM["impute"] | {"yes": {"method": "hot-deck"}},
            "variance": {"seed": seed, "replicates": 40},
        }
        few = data.filter(pl.col("x").is_not_null() | (pl.col("x").is_null().cum_sum() == 1))
        try:
            results = survboot.estimate(few, design)
        except survboot.SurvbootError:
            continue
        assert (
            "gaps that no rule fills" in str(results.warnings)
            and results.rows[3]["failed_replicates"] > 0
        )
        return
    pytest.fail("every seed was refused")


def test_wages_are_imputed_for_those_who_are_imputed_as_employed():
    data, design = fault("imputed-filter")
    file = survboot.impute(data, design).frame
    unknown, employed = file["employed_imputed"] == 1, file["employed"] == 1
    assert (unknown.sum(), (file["wage_imputed"] * ~unknown).sum()) == (30, 18)
    assert (file["wage_imputed"] == 1).filter(unknown).equals(employed.filter(unknown))
    assert file["wage"].is_not_null().equals(employed)
    results, asked = survboot.estimate(data, design), file.filter(employed)
    assert results.rows[0]["estimate"] == pytest.approx(
        np.average(asked["wage"], weights=asked["w"])
    )
    assert (codes(results), results.rows[0]["failed_replicates"]) == ([], 0)


def test_a_deterministic_chain_is_carried_and_a_random_one_refused():
    design = BASE | {
        "impute": {"y": {"method": "ratio", "predictors": "vat", "fallback": {"method": "mean"}}},
        "derive": {"root": "sqrt(y)"},
        "estimates": {"statistic": "total", "of": "root"},
    }
    file = survboot.weights(DATA, design, carry="root").frame
    assert weight_matrix(file)[1:] @ file["root"].to_numpy() == pytest.approx(
        survboot.estimate(DATA, design).replicates[:, 0]
    )
    assert "drawn twice" in refusal(DATA, RANDOM, survboot.weights, carry="income")


SUPPLIED = {"stages": None, "weight": 1, "weighting": None, "variance": {}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"variance": {"method": "jackknife"}}, "a jackknife would magnify"),
        ({"variance": {"variant": "mod2"}}, "`variant: mod2` does not cover"),
        (SUPPLIED | {"replicate_weights": {"columns": "r?", "type": "jackknife"}}, "a jackknife"),
        (
            SUPPLIED | {"replicate_weights": {"columns": "r?", "type": "fay", "rho": 0.7}},
            "`rho` over 0.5",
        ),
        (SUPPLIED | {"replicate_weights": {"columns": "r?", "coefficients": 3}}, "add up to 6"),
    ],
)
def test_schemes_that_magnify_the_noise_are_refused(changes, words):
    halves = DATA.with_columns(r1=0.5 + pl.col("psu") % 2, r2=1.5 - pl.col("psu") % 2)
    assert words in refusal(halves, RANDOM | changes)


def test_where_the_redraw_is_not_allowed_a_result_of_the_shift_stays_with_its_warning():
    design = BASE | {
        "impute": {"y": {"method": "random-regression", "predictors": "x"}},
        "estimates": {"statistic": "gini", "of": "y"},
    }
    assert "random_regression_ranks" not in codes(survboot.estimate(DATA, design))
    assert "random_regression_ranks" in codes(survboot.estimate(DATA, design, variant="mod2"))


def test_derived_values_are_made_anew_in_each_round_of_chained_equations():
    def run(predictor):
        impute = {
            "z": {"method": "normal", "predictors": predictor},
            "y": {"method": "normal", "predictors": "z"},
        }
        estimates = {
            "statistic": "mean",
            "of": "z",
            "where": f"{predictor} > {120 if predictor == 'twice' else 60}",
        }
        variance = {"replicates": B, "method": "unscaled-bootstrap"}
        return survboot.estimate(
            DATA,
            BASE
            | {
                "impute": impute,
                "derive": {"twice": "2 * y"},
                "estimates": estimates,
                "variance": variance,
            },
        )

    assert run("twice").replicates == pytest.approx(run("y").replicates, rel=1e-9)
