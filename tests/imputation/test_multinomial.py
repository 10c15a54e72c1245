"""`logistic` imputation of more than two levels: its fit, its draws, and what rests on them."""

import numpy as np
import polars as pl
import pytest
import yaml
from multiple_designs import DATA, design
from support import ROOT, column, fault, opened, r, refusal

import survboot
from survboot.arrays.multinomial import Observations, fit_multinomial
from survboot.arrays.partition import Partition

STATUS = {"method": "logistic", "predictors": ["x", "sex"]}
SHARES = {"statistic": "proportion", "of": "status"}


def simple(impute, estimates=SHARES, **variance):
    return design(impute, estimates, **variance) | {"stages": [{}], "weight": 1}


def method_of(data, its_design, name="status"):
    survey = opened(data, its_design).fitted
    return survey.completion.chained_equations.equations[name].method


def imputed_rows(data, its_design, name="status"):
    frame = survboot.impute(data, its_design).frame
    return frame.filter(pl.col(f"{name}_imputed") == 1)


def four_levels(size=120):
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(size), rng.normal(size=(2, size))])
    level = (rng.normal(size=(4, 3)) @ x + rng.gumbel(size=(4, size))).argmax(axis=0)
    return rng.uniform(0.5, 2, size), x, level


def fitted(w, x, level, count):
    outcomes = level == np.arange(count)[:, None]
    observed = Observations(Partition.whole(np.arange(len(w))), w[None], x[None], outcomes[None])
    return fit_multinomial([observed], observed.weights_of_levels() > 0)


def plain_fit(w, x, y):
    """Newton's method, row by row. `y` is levels × rows."""
    beta = np.zeros((len(y) - 1) * len(x))
    for _ in range(12):
        score = information = 0
        for weight, row, outcome in zip(w, x.T, y.T):
            odds = np.exp(np.append(0, beta.reshape(-1, len(x)) @ row))
            pi = (odds / odds.sum())[1:]
            score += weight * np.kron(outcome[1:] - pi, row)
            information += weight * np.kron(np.diag(pi) - np.outer(pi, pi), np.outer(row, row))
        beta += np.linalg.solve(information, score)
    return beta, information


def test_the_fit_equals_a_plain_one():
    w, x, level = four_levels()
    beta, information = plain_fit(w, x, level == np.arange(4)[:, None])
    fit = fitted(w, x, level, 4)
    assert not fit.separated.any()
    assert fit.coefficients[0, 0] == pytest.approx(beta, abs=1e-9)
    assert fit.information[0, 0] == pytest.approx(information, abs=1e-5)


@pytest.mark.slow
def test_the_fit_equals_the_poisson_model_of_r(tmp_path):
    """With a parameter for each row, Poisson's likelihood has the same maximum and covariance."""
    w, x, level = four_levels()
    pl.DataFrame({"w": w, "a": x[1], "b": x[2], "level": level}).write_csv(tmp_path / "d.csv")
    found = r(
        """
        d <- read.csv("d.csv"); d$row <- factor(seq_len(nrow(d)))
        d <- merge(d, data.frame(k = 0:3))
        z <- do.call(cbind, lapply(1:3, function(k) (d$k == k) * cbind(1, d$a, d$b)))
        m <- glm(I(1 * (level == k)) ~ 0 + z + row, poisson, d, w, epsilon = 1e-14)
        give(beta = unname(coef(m)[1:9]), v = unname(vcov(m)[1:9, 1:9]))
        """,
        tmp_path,
    )
    fit = fitted(w, x, level, 4)
    assert fit.coefficients[0, 0] == pytest.approx(found["beta"], abs=1e-8)
    assert np.linalg.inv(fit.information[0, 0]) == pytest.approx(np.array(found["v"]), abs=1e-6)


@pytest.mark.parametrize("lacking", [0, 2])
def test_a_level_without_weight_leaves_the_fit_of_the_others(lacking):
    w, x, level = four_levels()
    kept = level != lacking
    others = np.delete(np.arange(4), lacking)
    beta, _ = plain_fit(w[kept], x[:, kept], level[kept] == others[:, None])
    fit = fitted(w * kept, x, level, 4)
    assert not fit.separated.any()
    assert not fit.unidentified.any()
    assert fit.coefficients.reshape(3, 3)[others[1:] - 1].ravel() == pytest.approx(beta, abs=1e-9)


def test_a_rare_level_with_a_strong_predictor_is_not_taken_for_separation():
    """A full Newton step overshoots here."""
    x = np.vstack([np.ones(6), [0, 0, 0, 1, 1, 1]])
    counts = np.array([1000.0, 1000, 1, 1, 1, 8])
    fit = fitted(counts, x, np.tile(np.arange(3), 2), 3)
    assert not fit.separated.any()
    assert fit.coefficients.ravel() == pytest.approx([0, 0, -np.log(1000), np.log(8000)], abs=1e-8)


def test_a_fit_that_separates_gains_pseudo_observations_and_has_its_intercepts_shifted():
    x = np.arange(30.0)
    status = ["a"] * 18 + ["b"] * 8 + ["c"] * 3 + [None]
    data = pl.DataFrame({"x": x, "status": status})
    method = method_of(data, simple({"status": {"method": "logistic", "predictors": "x"}}))
    matrix = method.regressors.at_respondents
    fit = method.fit(np.ones(29), matrix)

    # Four coefficients give a weight of 4, on two points and three levels.
    points = np.array([[1, 1], matrix[1].mean() + matrix[1].std() * np.array([1, -1])])
    outcomes = np.hstack([method.answers == np.arange(3)[:, None], np.full((3, 2), 1 / 3)])
    beta, _ = plain_fit(np.append(np.ones(29), [2, 2]), np.hstack([matrix, points]), outcomes)
    counts = np.array([18, 8, 3])
    shifts = np.log(counts / (counts + 4 / 3))
    beta[::2] += shifts[1:] - shifts[0]
    assert not fit.failed.any()
    assert fit.coefficients[0] == pytest.approx(beta, abs=1e-7)


def test_the_draws_have_the_mean_and_the_variance_of_the_posterior():
    shares = np.array([0.2, 0.5, 0.3])
    respondents, gaps, imputations = 200, 400, 1000
    status = [*np.repeat([10, 20, 35], [40, 100, 60]).tolist(), *[None] * gaps]
    its_design = simple({"status": {"method": "logistic"}}, imputations=imputations)
    drawn = imputed_rows(pl.DataFrame({"status": status}), its_design)["status"].cast(int)
    found = (drawn.to_numpy().reshape(imputations, gaps, 1) == [10, 20, 35]).mean(axis=1)
    variance = shares * (1 - shares) * (1 / respondents + 1 / gaps)
    assert (np.abs(found.mean(axis=0) - shares) < 4 * np.sqrt(variance / imputations)).all()
    assert found.var(axis=0) == pytest.approx(variance, rel=4 * np.sqrt(2 / imputations))


def test_a_class_imputes_only_its_own_levels():
    own = {1: ["a", "b", "c"], 2: ["b", "c"], 3: ["c"]}
    answers = zip(DATA["area"], DATA["status"])
    status = [s if s is None or s in own[area] else "c" for area, s in answers]
    data = DATA.with_columns(status=pl.Series(status))
    impute = {"status": {"method": "logistic", "predictors": "x", "classes": "area"}}
    rows = imputed_rows(data, design(impute, imputations=30, estimates=SHARES))
    for area, levels in own.items():
        assert sorted(set(rows.filter(pl.col("area").cast(int) == area)["status"])) == levels


def test_a_replicate_that_lacks_a_level_does_not_impute_it():
    method = method_of(DATA, design({"status": STATUS}, SHARES))
    weights = np.stack([method.answers != 0, method.answers >= 0, method.answers < 0]) * 1.0
    fit = method.fit(weights, method.regressors.at_respondents)
    assert fit.failed.ravel().tolist() == [False, False, True]
    chances = method.chances_of_levels(fit, method.regressors.at_gaps)
    assert (chances[0][0] == 0).all()
    assert (chances[0][1] > 0).all()
    assert sum(chances.values()) == pytest.approx(1)


def test_expected_values_of_levels_equal_those_of_their_indicators():
    """Without predictors, a level's chance is its share of the class, which `mean` imputes."""
    rule = {"classes": "sex", "where": "area < 3"}
    data = DATA.with_columns(pl.when(pl.col("area") < 3).then("status"))
    impute = {"status": {"method": "logistic", "otherwise": "ab"} | rule}
    requests = [SHARES | {"by": "answered"}, {"statistic": "count", "of": "status"}]
    its_design = design(impute, requests, pooling="expected-value", imputations=400)
    found = survboot.estimate(data, its_design)

    data = data.with_columns(is_b=(pl.col("status") == "b").cast(float))
    requests = [
        {"statistic": "mean", "of": "is_b", "by": "answered"},
        {"statistic": "total", "of": "is_b"},
    ]
    impute = {"is_b": {"method": "mean", "otherwise": 0} | rule}
    expected = survboot.estimate(data, design(impute, requests))
    of_b = np.array([row["variance"] for row in found.rows if row["term"] == "b"])
    # The pooling adds B_M/M, and B_M is below the sampling variance.
    excess = of_b / column(expected, "variance") - 1
    assert ((excess > 0) & (excess < 1 / 400)).all()


@pytest.mark.parametrize(
    "variance",
    [
        {"pooling": "nested", "method": "jackknife"},
        {"pooling": "rubin"},
        {"pooling": "fixed"},
        {"method": "unscaled-bootstrap"},
        {"method": "linearised"},
    ],
    ids=str,
)
def test_in_a_chain_it_predicts_defines_domains_and_enters_models(variance):
    impute = {
        "status": {"method": "logistic", "predictors": ["y", "sex"], "iterations": 2},
        "y": {"method": "normal", "predictors": ["x", "status"], "iterations": 2},
    }
    requests = [
        SHARES,
        {"statistic": "mean", "of": "y", "by": "status"},
        {"statistic": "regression", "of": "y", "predictors": "status"},
    ]
    its_design = design(impute, requests, imputations=3, **variance)
    result = survboot.estimate(DATA, its_design | {"stages": [{"id": "psu"}], "weight": "w"})
    shares, means, coefficients = column(result, "estimate").reshape(3, 3)
    assert shares.sum() == pytest.approx(1)
    assert coefficients == pytest.approx([means[0], *(means[1:] - means[0])])
    assert (column(result, "se") > 0).all()


@pytest.mark.parametrize(
    ("pooling", "remedy"), [("kim", "corrected"), ("yu-zhao", "expected-value")]
)
def test_a_pooling_that_cannot_serve_names_one_that_does(pooling, remedy):
    its_design = simple({"status": STATUS}, method="unscaled-bootstrap", pooling=pooling)
    assert f"Use `{remedy}`" in refusal(DATA, its_design)
    its_design["variance"] |= {"pooling": remedy, "imputations": 5}
    assert (column(survboot.estimate(DATA, its_design), "se") > 0).all()


def test_fifty_levels_are_the_most():
    def with_levels(count):
        return pl.DataFrame({"status": [f"s{row % count}" for row in range(300)] + [None] * 30})

    its_design = simple({"status": {"method": "logistic"}}, imputations=5, replicates=10)
    shares = column(survboot.estimate(with_levels(50), its_design), "estimate")
    assert len(shares) == 50
    assert shares.sum() == pytest.approx(1)
    assert "to 50, but `status` has 51 values" in refusal(with_levels(51), its_design)
    its_design["derive"] = {"merged": "CASE WHEN status = 's50' THEN 's0' ELSE status END"}
    its_design["impute"] = {"merged": {"method": "logistic"}}
    its_design["estimates"] = SHARES | {"of": "merged"}
    assert len(survboot.estimate(with_levels(51), its_design).rows) == 50


def test_one_level_is_refused_with_a_remedy():
    data = pl.DataFrame({"status": ["a"] * 9 + [None]})
    assert "`COALESCE`" in refusal(data, simple({"status": {"method": "logistic"}}))
    derived = simple({}, SHARES | {"of": "all"}) | {"derive": {"all": "COALESCE(status, 'a')"}}
    assert column(survboot.estimate(data, derived), "estimate").tolist() == [1]


def test_the_residuals_are_orthogonal_to_the_predictors():
    method = method_of(DATA, simple({"status": STATUS}))
    indicators = (method.answers == np.arange(3)[:, None]).astype(float)
    residuals = method.residuals(indicators)
    assert residuals @ method.regressors.at_respondents.T == pytest.approx(0, abs=1e-7)
    assert ((indicators - residuals > 0) & (indicators - residuals < 1)).all()


@pytest.mark.slow
def test_tenure_beside_income():
    """R's `mice`, with a discriminant analysis, gives about 0.19, 0.50 and 0.30."""
    data, its_design = fault("multiple-three-levels", variance={"replicates": 100})
    result = survboot.estimate(data, its_design)
    assert column(result, "estimate")[:3] == pytest.approx([0.19, 0.50, 0.30], abs=0.025)
    # An SE from 100 replicates has a Monte Carlo error of 7%, which is 0.003.
    assert column(result, "se")[:3] == pytest.approx([0.04, 0.05, 0.05], abs=0.01)


@pytest.mark.parametrize("name", ["hot-deck", "pmm"])
def test_the_other_methods_point_to_logistic(name):
    folder = ROOT / "tests" / "faults" / "multiple-three-levels"
    message = refusal(folder / "data.csv", yaml.safe_load((folder / f"{name}.yaml").read_text()))
    assert "`logistic`" in message
    assert "`hot-deck`" not in message
