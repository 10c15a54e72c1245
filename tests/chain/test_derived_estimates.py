"""Estimates as variables and quantile groups, held to a plain replay on the same weights."""

import numpy as np
import polars as pl
import pytest
from reference import gini, quantile
from support import column, plain_replicates, r, synthetic, weight_matrix

import survboot
from survboot.chain.quantile_groups import count_below
from survboot.statistics.quantiles import crossings

DATA = synthetic((8, 3, 8)).with_columns(
    tied=(pl.col("x") / 6).round(), home=pl.col("psu") * 100 + pl.col("ssu")
)
BASE = {
    "stages": [{"id": "psu", "population": "N1"}, {"id": "ssu"}],
    "weight": "w",
    "weighting": {"step": "calibrate", "totals": {"sex": {"F": 7000, "M": 7400}}},
    "variance": {"replicates": 14},
}
X, U, Y = (DATA[name].to_numpy() for name in ("x", "u", "y"))
SEX, AREA, PSU = (DATA[name].to_numpy() for name in ("sex", "area", "psu"))
GAP = np.isnan(Y)
EVERY_ROW = np.ones(len(X), bool)
WEIGHTS = weight_matrix(survboot.weights(DATA, BASE).frame)
MEAN_OF_Y = {"y": {"method": "mean", "classes": "sex"}}


def mean(y, w):
    return y @ w / w.sum()


def by_domain(statistic, w, domain, counts=True):
    """Each row's value of `statistic(rows, weights)` in its domain."""
    values = np.full(len(w), np.nan)
    for level in np.unique(domain):
        rows = (domain == level) & counts
        if w[rows].sum() > 0:
            values[domain == level] = statistic(rows, w[rows])
    return values


def groups_of(y, w, count, domain=EVERY_ROW, counts=True):
    groups = np.ones(len(y))
    for number in range(1, count):
        p = number / count
        groups += by_domain(lambda rows, w, p=p: quantile(y[rows], w, p), w, domain, counts) < y
    return groups


def filled_by_mean(y, w, classes=SEX):
    return np.where(GAP, by_domain(lambda rows, w: mean(y[rows], w), w, classes, ~GAP), y)


def means_by(y, w, groups, count):
    return [mean(y[groups == number], w[groups == number]) for number in range(1, count + 1)]


def assert_replays(design, replay, data=DATA, weights=WEIGHTS):
    results = survboot.estimate(data, design)
    expected = np.array([np.atleast_1d(replay(w)) for w in weights])
    assert column(results, "estimate") == pytest.approx(expected[0], rel=1e-8)
    assert results.replicates == pytest.approx(expected[1:], rel=1e-8)
    assert plain_replicates(data, design) == pytest.approx(expected[1:], rel=1e-8)
    return results


def variance(rows, w):
    return mean((X[rows] - mean(X[rows], w)) ** 2, w) * rows.sum() / (rows.sum() - 1)


def correlation(rows, w):
    covariances = np.cov(X[rows], U[rows], aweights=w)
    return covariances[0, 1] / np.sqrt(covariances[0, 0] * covariances[1, 1])


def quintile_share(rows, w):
    x = X[rows]
    return (w * x) @ (x > quantile(x, w, 0.8)) / ((w * x) @ (x <= quantile(x, w, 0.2)))


def poverty_gap(rows, w, line):
    return 1 - quantile(X[rows], w * (X[rows] < line), 0.5) / line


# The keys of each entry, and its statistic of a domain's rows, their weights and all rows' median.
STATISTICS = [
    ({"statistic": "total"}, lambda rows, w, median: X[rows] @ w),
    ({"statistic": "mean"}, lambda rows, w, median: mean(X[rows], w)),
    ({"statistic": "count", "of": None}, lambda rows, w, median: w.sum()),
    (
        {"statistic": "ratio", "over": "w"},
        lambda rows, w, _: X[rows] @ w / (DATA["w"].to_numpy()[rows] @ w),
    ),
    ({"statistic": "median"}, lambda rows, w, median: quantile(X[rows], w, 0.5)),
    ({"statistic": "quantile", "at": [0.9]}, lambda rows, w, median: quantile(X[rows], w, 0.9)),
    ({"statistic": "variance"}, lambda rows, w, median: variance(rows, w)),
    ({"statistic": "sd"}, lambda rows, w, median: variance(rows, w) ** 0.5),
    ({"statistic": "correlation", "with": "u"}, lambda rows, w, median: correlation(rows, w)),
    ({"statistic": "gini"}, lambda rows, w, median: gini(X[rows], w)),
    ({"statistic": "quintile-share"}, lambda rows, w, median: quintile_share(rows, w)),
    ({"statistic": "poverty-rate"}, lambda rows, w, median: mean(X[rows] < 0.6 * median, w)),
    (
        {"statistic": "poverty-rate", "line": {"value": 15}},
        lambda rows, w, _: mean(X[rows] < 15, w),
    ),
    ({"statistic": "poverty-line", "line": {"share": 0.5}}, lambda rows, w, median: median / 2),
    (
        {"statistic": "poverty-gap", "line": {"share": 0.9}},
        lambda rows, w, median: poverty_gap(rows, w, 0.9 * median),
    ),
]
NAMES = [keys["statistic"] for keys, _ in STATISTICS]


@pytest.mark.parametrize(("keys", "statistic"), STATISTICS, ids=NAMES)
def test_each_row_gets_its_domains_statistic_in_every_replicate(keys, statistic):
    design = BASE | {
        "derive": {"value": {"of": "x", "by": "sex", "where": "u < 1"} | keys},
        "estimates": {"statistic": "mean", "of": "value", "by": "area"},
    }

    def replay(w):
        median = quantile(X, w, 0.5)
        value = by_domain(lambda rows, w: statistic(rows, w, median), w, SEX, U < 1)
        return means_by(value, w, AREA, 3)

    results = assert_replays(design, replay)
    assert {row["estimator"] for row in results.rows} == {"reimputed"}
    assert column(results, "se_naive") == pytest.approx(column(results, "se"), rel=1e-12)


@pytest.mark.parametrize("keys", [keys for keys, _ in STATISTICS], ids=NAMES)
@pytest.mark.parametrize("imputes", [False, True])
def test_the_mean_of_an_estimate_in_its_own_domain_is_the_request(keys, imputes):
    request = {"of": "x", "by": ["sex", "upper"] if imputes else "sex"} | keys
    design = BASE | {
        "impute": MEAN_OF_Y,
        "derive": {"upper": "y * u > 0", "value": request},
        "estimates": [request, {"statistic": "mean", "of": "value", "by": request["by"]}],
    }
    results = survboot.estimate(DATA, design)
    asked, derived = np.split(np.vstack([column(results, "estimate"), results.replicates]), 2, 1)
    # Where rows change domains, a request keeps the n of the full sample in n/(n − 1).
    rows = 1 if imputes and keys["statistic"] in ("sd", "variance") else None
    assert derived[:rows] == pytest.approx(asked[:rows], rel=1e-9, nan_ok=True)


def test_a_line_takes_the_median_of_its_own_groups():
    entry = {"statistic": "poverty-rate", "of": "x", "by": "area", "line": {"by": "sex"}}
    design = BASE | {"derive": {"rate": entry}, "estimates": {"statistic": "total", "of": "rate"}}

    def replay(w):
        is_poor = 0.6 * by_domain(lambda rows, w: quantile(X[rows], w, 0.5), w, SEX) > X
        return by_domain(lambda rows, w: mean(is_poor[rows], w), w, AREA) @ w

    assert_replays(design, replay)


@pytest.mark.parametrize("name", ["x", "tied"])
def test_groups_follow_each_replicates_quantiles(name):
    y = DATA[name].to_numpy()
    design = BASE | {
        "derive": {"third": {"groups": 3, "of": name, "by": "sex", "where": "u < 1"}},
        "estimates": [
            {"statistic": "mean", "of": "u", "by": "third"},
            {"statistic": "proportion", "of": "third", "where": "area = 1"},
            {"statistic": "median", "of": "u", "by": "third"},
            {"statistic": "total", "of": "x", "where": "third = 3"},
        ],
    }

    def replay(w):
        third = groups_of(y, w, 3, SEX, U < 1)
        shares = [mean(third == number, w * (AREA == 1)) for number in (1, 2, 3)]
        medians = [quantile(U[third == number], w[third == number], 0.5) for number in (1, 2, 3)]
        return [*means_by(U, w, third, 3), *shares, *medians, X @ (w * (third == 3))]

    assert_replays(design, replay)


def test_ties_stay_together_and_a_group_may_be_empty():
    data = pl.DataFrame({"y": [0, 0, 0, 0, 0, 5, 6, 7, None], "w": [1.0] * 8 + [0.0]})
    design = {"stages": [{}], "weight": "w", "derive": {"quarter": {"groups": 4, "of": "y"}}}
    quarter = survboot.impute(data, design).frame["quarter"]
    assert quarter.dtype == pl.Int64
    assert quarter.to_list() == [1, 1, 1, 1, 1, 3, 4, 4, None]


@pytest.mark.parametrize("count", [1, 2, 7, 8, 999])
def test_halving_counts_the_cut_offs_below(count):
    random = np.random.default_rng(count)
    cut_offs = np.sort(random.integers(0, 40, (3, 4, count)), axis=-1).astype(float)
    domain = random.integers(0, 4, 50)
    y = random.integers(-1, 42, (3, 50))
    expected = (cut_offs[:, domain] < y[..., None]).sum(axis=-1)
    assert (count_below(cut_offs, domain, y) == expected).all()


def test_many_quantiles_are_those_of_the_definition():
    random = np.random.default_rng(0)
    y = np.sort(random.integers(0, 60, 400)).astype(float)
    w = random.integers(0, 3, (2, 400)).astype(float)
    shares = np.arange(1, 50) / 50
    expected = [[quantile(y, each, p) for p in shares] for each in w]
    assert crossings(y, w, shares).tolist() == expected


def test_they_rest_on_imputed_values_in_every_role():
    design = BASE | {
        "impute": MEAN_OF_Y,
        "derive": {
            "half": {"groups": 2, "of": "y"},
            "third": {"groups": 3, "of": "x", "by": "half", "where": "y > 45"},
            "typical": {"statistic": "median", "of": "y", "by": "third", "where": "half = 2"},
            "relative": "y / typical",
        },
        "estimates": {"statistic": "mean", "of": "relative", "by": "third"},
    }

    def result(y, w):
        half = groups_of(y, w, 2)
        third = groups_of(X, w, 3, half, y > 45)
        typical = by_domain(lambda rows, w: quantile(y[rows], w, 0.5), w, third, half == 2)
        return means_by(y / typical, w, third, 3)

    results = assert_replays(design, lambda w: result(filled_by_mean(Y, w), w))

    completed = filled_by_mean(Y, WEIGHTS[0])
    naive = design | {"variance": {"replicates": 14, "variant": "naive"}}
    as_observed = assert_replays(naive, lambda w: result(completed, w))
    assert {row["estimator"] for row in as_observed.rows} == {"plain"}
    assert column(results, "se_naive") == pytest.approx(column(as_observed, "se"), rel=1e-10)


def test_they_serve_an_imputation_as_class_predictor_condition_and_bound():
    rule = {"method": "ratio", "predictors": "relative", "classes": "half"}
    design = BASE | {
        "derive": {
            "half": {"groups": 2, "of": "u"},
            "fifth": {"groups": 5, "of": "x"},
            "typical": {"statistic": "mean", "of": "x", "by": "sex"},
            "relative": "x / typical",
            "cap": {"statistic": "quantile", "of": "y", "at": 0.8, "where": "y IS NOT NULL"},
        },
        "impute": {"z": rule | {"where": "fifth > 1", "otherwise": 0, "bounds": [0, "top"]}},
        "estimates": {"statistic": "total", "of": "z"},
    }
    design["derive"]["top"] = "cap / 2"
    z = DATA["z"].to_numpy()

    def replay(w):
        relative = X / by_domain(lambda rows, w: mean(X[rows], w), w, SEX)
        asked = groups_of(X, w, 5) > 1
        answers = asked & ~np.isnan(z)
        ratio = by_domain(
            lambda rows, w: z[rows] @ w / (relative[rows] @ w), w, groups_of(U, w, 2), answers
        )
        imputed = np.minimum(ratio * relative, quantile(Y[~GAP], w[~GAP], 0.8) / 2)
        return np.where(np.isnan(z), imputed * asked, z) @ w

    assert_replays(design, replay)


def test_as_observed_keeps_the_gaps_of_a_variable_that_is_derived_and_then_imputed():
    design = BASE | {
        "derive": {"typical": {"statistic": "mean", "of": "x"}, "relative": "y / typical"},
        "impute": {"relative": {"method": "mean", "classes": "sex"}},
        "estimates": {"statistic": "total", "of": "relative"},
    }
    assert_replays(design, lambda w: filled_by_mean(Y / mean(X, w), w) @ w)
    completed = filled_by_mean(Y / mean(X, WEIGHTS[0]), WEIGHTS[0])
    naive = design | {"variance": {"replicates": 14, "variant": "naive"}}
    assert_replays(naive, lambda w: np.where(GAP, completed, Y / mean(X, w)) @ w)


def test_as_observed_a_row_that_moves_into_a_domain_without_a_value_is_not_a_zero():
    design = BASE | {
        "derive": {"half": {"groups": 2, "of": "x"}},
        "impute": {"y": {"method": "mean", "where": "half = 1"}},
        "estimates": {"statistic": "mean", "of": "y", "where": "half = 1"},
        "variance": {"replicates": 14, "variant": "naive"},
    }
    y = survboot.impute(DATA, design).frame["y"].to_numpy()
    has_value = ~np.isnan(y)
    assert_replays(design, lambda w: mean(y[has_value], (w * (groups_of(X, w, 2) == 1))[has_value]))


def test_a_domain_that_a_replicate_leaves_out_does_not_fail_it():
    base = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 14}}
    design = base | {
        "derive": {"local": {"statistic": "median", "of": "x", "by": "psu"}, "gap": "x - local"},
        "estimates": {"statistic": "total", "of": "gap"},
    }
    weights = weight_matrix(survboot.weights(DATA, base).frame)
    assert (weights == 0).any()

    def replay(w):
        return np.nansum((X - by_domain(lambda rows, w: quantile(X[rows], w, 0.5), w, PSU)) * w)

    assert_replays(design, replay, weights=weights)


def test_per_counts_each_unit_once():
    data = DATA.with_columns(pl.col("w").first().over("home")).filter(pl.col("u") < 0.5)
    base = {"stages": [{"id": "psu", "population": "N1"}], "weight": "w"}
    base["variance"] = {"replicates": 14}
    design = base | {
        "derive": {
            "sum": {"sum": "x", "per": "home"},
            "third": {"groups": 3, "of": "sum", "per": "home"},
        },
        "estimates": {"statistic": "mean", "of": "x", "by": "third"},
    }
    sums = data.select(pl.col("x").sum().over("home")).to_series().to_numpy()
    is_first = data["home"].is_first_distinct().to_numpy()

    def replay(w):
        third = groups_of(sums, w, 3, np.zeros(len(w)), is_first)
        return means_by(data["x"].to_numpy(), w, third, 3)

    assert_replays(design, replay, data, weight_matrix(survboot.weights(data, base).frame))


def test_each_wave_has_its_own_estimates():
    later = DATA.with_columns(pl.col("x") * 2 + pl.col("u"), wave=2)
    data = pl.concat([DATA.with_columns(wave=1), later])
    base = {key: BASE[key] for key in ("stages", "weight", "variance")}
    base["waves"] = {"column": "wave"}
    design = base | {
        "derive": {
            "half": {"groups": 2, "of": "x"},
            "rate": {"statistic": "poverty-rate", "of": "x", "by": "sex"},
        },
        "estimates": {"statistic": "mean", "of": "rate", "by": "half"},
    }
    x, wave, sex = (data[name].to_numpy() for name in ("x", "wave", "sex"))

    def replay(w):
        is_poor = x < 0.6 * by_domain(lambda rows, w: quantile(x[rows], w, 0.5), w, wave)
        rate = by_domain(lambda rows, w: mean(is_poor[rows], w), w, 2 * wave + (sex == "F"))
        return means_by(rate, w, groups_of(x, w, 2, wave) + 2 * (wave - 1), 4)

    assert_replays(design, replay, data, weight_matrix(survboot.weights(data, base).frame))


THIRDS = {
    "derive": {"third": {"groups": 3, "of": "x"}},
    "estimates": {"statistic": "mean", "of": "x", "by": "third"},
}
SUPPLIED = {
    "weight": "final_weight",
    "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
}


def test_supplied_weights_move_the_cut_offs():
    data = survboot.weights(DATA, BASE).frame
    assert_replays(SUPPLIED | THIRDS, lambda w: means_by(X, w, groups_of(X, w, 3), 3), data)


def test_each_implicate_has_its_own_cut_offs():
    each = [np.where(GAP, X + shift * U, X) for shift in (0, 2, 4)]
    data = pl.concat([DATA.with_columns(x=x, number=m) for m, x in enumerate(each, 1)])
    results = survboot.estimate(data, BASE | THIRDS | {"implicates": {"column": "number"}})

    means = np.array([[means_by(x, w, groups_of(x, w, 3), 3) for w in WEIGHTS] for x in each])
    within = means[:, 1:].var(axis=1, ddof=1).mean(axis=0)
    between = means[:, 0].var(axis=0, ddof=1)
    assert column(results, "estimate") == pytest.approx(means[:, 0].mean(axis=0), rel=1e-8)
    assert column(results, "variance") == pytest.approx(within + 4 / 3 * between, rel=1e-8)
    assert column(results, "n_imputed").sum() == GAP.sum()


def multiply_imputed(pooling, **rule):
    return BASE | {
        "impute": {"y": {"method": "normal", "predictors": "x"} | rule},
        "variance": {"replicates": 14, "imputations": 3, "pooling": pooling},
    }


@pytest.mark.parametrize("source", ["x", "y"])
def test_rubins_rule_moves_the_cut_offs_in_each_completed_sample(source):
    design = multiply_imputed("rubin") | {
        "derive": {"third": {"groups": 3, "of": source}},
        "estimates": {"statistic": "mean", "of": "y", "by": "third"},
    }
    results = survboot.estimate(DATA, design)
    means = []
    for sample in survboot.impute(DATA, design).frame.partition_by("imputation"):
        y, ranked = sample["y"].to_numpy(), sample[source].to_numpy()
        assert (sample["third"].to_numpy() == groups_of(ranked, WEIGHTS[0], 3)).all()
        means.append([means_by(y, w, groups_of(ranked, w, 3), 3) for w in WEIGHTS])
    means = np.array(means)
    within = means[:, 1:].var(axis=1, ddof=1).mean(axis=0)
    assert column(results, "se_naive") == pytest.approx(np.sqrt(within), rel=1e-8)
    between = means[:, 0].var(axis=0, ddof=1)
    assert column(results, "variance") == pytest.approx(within + 4 / 3 * between, rel=1e-8)


@pytest.mark.parametrize("method", ["rescaled", "unscaled-bootstrap"])
def test_fresh_imputations_have_each_replicates_median(method):
    design = multiply_imputed("corrected") | {
        "derive": {"typical": {"statistic": "median", "of": "y"}, "relative": "y / typical"},
        "estimates": [
            {"statistic": "median", "of": "y"},
            {"statistic": "mean", "of": "typical"},
            {"statistic": "median", "of": "relative"},
        ],
    }
    design["variance"]["method"] = method
    results = survboot.estimate(DATA, design)
    assert results.replicates[:, 0].std() > 0.1
    assert results.replicates[:, 1] == pytest.approx(results.replicates[:, 0], rel=1e-12)
    assert results.replicates[:, 2] == pytest.approx(1, rel=1e-12)


def test_a_multiple_imputation_takes_each_replicates_classes_and_predictors():
    rule = {"predictors": "relative", "classes": "half", "where": "fifth > 1", "otherwise": 0}
    design = multiply_imputed("expected-value", **rule) | {
        "derive": {
            "half": {"groups": 2, "of": "u"},
            "fifth": {"groups": 5, "of": "x"},
            "typical": {"statistic": "mean", "of": "x", "by": "sex"},
            "relative": "x / typical",
        },
        "estimates": {"statistic": "mean", "of": "y", "by": "half"},
    }

    def replay(w):
        relative = X / by_domain(lambda rows, w: mean(X[rows], w), w, SEX)
        half = groups_of(U, w, 2)
        asked = groups_of(X, w, 5) > 1
        y = np.where(GAP & ~asked, 0, Y)
        for number in (1, 2):
            rows = asked & ~GAP & (half == number)
            line = np.polyfit(relative[rows], Y[rows], 1, w=np.sqrt(w[rows]))
            y = np.where(np.isnan(y) & (half == number), np.polyval(line, relative), y)
        return means_by(y, w, half, 2)

    expected = np.array([replay(w) for w in WEIGHTS[1:]])
    assert survboot.estimate(DATA, design).replicates == pytest.approx(expected, rel=1e-8)
    # Fresh imputations scatter about those expected values.
    design["variance"] |= {"pooling": "nested", "imputations": 200}
    fresh = survboot.estimate(DATA, design).replicates
    assert np.abs(fresh - expected).max() < 0.1 * expected.std(axis=0).min()


def test_an_income_relative_to_the_median_has_the_incomes_imputed_share():
    design = BASE | {
        "impute": {"y": {"method": "hot-deck"}},
        "derive": {"typical": {"statistic": "median", "of": "y"}, "relative": "y / typical"},
        "estimates": {"statistic": "mean", "of": ["y", "relative", "typical"]},
    }
    results = survboot.estimate(DATA, design)
    income, relative, typical = column(results, "imputed_share")
    assert relative == pytest.approx(income, rel=1e-12)
    assert typical == pytest.approx(mean(GAP, WEIGHTS[0]), rel=1e-12)
    assert column(results, "n_imputed").tolist() == [GAP.sum()] * 3
    assert results.rows[1]["estimator"] == "reimputed-twice"


@pytest.mark.slow
def test_r_gives_the_same_decile_means_from_the_same_weights(tmp_path):
    survboot.weights(DATA, BASE).frame.write_csv(tmp_path / "weights.csv")
    code = """
    data <- read.csv("weights.csv")
    design <- svrepdesign(data = data, weights = ~final_weight, repweights = "^rep_[0-9]+$",
                          type = "bootstrap", combined.weights = TRUE, mse = FALSE)
    means <- withReplicates(design, function(w, data) {
      one <- svydesign(~1, weights = w, data = data)
      cuts <- coef(svyquantile(~x, one, 1:9 / 10, qrule = "math", ci = FALSE))
      decile <- cut(data$x, c(-Inf, cuts, Inf))
      as.vector(tapply(w * data$x, decile, sum) / tapply(w, decile, sum))
    })
    give(estimate = as.vector(coef(means)), se = as.vector(SE(means)))
    """
    found = r(code, tmp_path)
    design = BASE | THIRDS | {"derive": {"third": {"groups": 10, "of": "x"}}}
    results = survboot.estimate(DATA, design)
    assert column(results, "estimate") == pytest.approx(found["estimate"], rel=1e-10)
    assert column(results, "se") == pytest.approx(found["se"], rel=1e-8)


def test_groups_of_the_completed_wave_before_serve_as_classes():
    later = DATA.with_columns(y=pl.col("z") * 2, wave=2)
    data = pl.concat([DATA.with_columns(wave=1), later])
    base = {key: BASE[key] for key in ("stages", "weight", "variance")}
    base["waves"] = {"column": "wave"}
    design = base | {
        "derive": {
            "last": {"previous": "y", "per": ["psu", "ssu", "person"], "values": "completed"},
            "half": {"groups": 2, "of": "last", "where": "last IS NOT NULL"},
        },
        "impute": {"y": {"method": "mean", "classes": "half", "fallback": [{"method": "mean"}]}},
        "estimates": {"statistic": "total", "of": "y"},
    }
    y2 = later["y"].to_numpy()

    def replay(both):
        w1, w2 = np.split(both, 2)
        y1 = filled_by_mean(Y, w1, EVERY_ROW)
        half = groups_of(y1, w2, 2)
        means = by_domain(lambda rows, w: mean(y2[rows], w), w2, half, ~np.isnan(y2))
        return [y1 @ w1, np.where(np.isnan(y2), means, y2) @ w2]

    assert_replays(design, replay, data, weight_matrix(survboot.weights(data, base).frame))


def test_a_domain_that_all_rows_leave_has_no_mean():
    """The upper half holds one value, and a replicate that puts the median there empties it."""
    data = DATA.with_columns(step=(pl.col("x") > pl.col("x").quantile(0.55)).cast(int) * 0.1)
    design = BASE | {
        "derive": {"half": {"groups": 2, "of": "step"}},
        "estimates": {"statistic": "mean", "of": "u", "by": "half"},
    }
    is_empty = [(groups_of(data["step"].to_numpy(), w, 2) == 1).all() for w in WEIGHTS[1:]]
    assert 0 < sum(is_empty) < len(is_empty)
    assert np.isnan(survboot.estimate(data, design).replicates[:, 1]).tolist() == is_empty
