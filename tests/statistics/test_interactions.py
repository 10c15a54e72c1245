"""`interactions` and `reference` in `regression` and `logistic` estimates."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from numpy.testing import assert_allclose
from support import column, r, refusal, synthetic, weight_matrix

import survboot

DATA = synthetic((14, 3, 10)).with_columns(
    group=(pl.col("person") + pl.col("ssu")) % 3 + 1,
    v=pl.col("y").fill_null(pl.col("x") * 2 + 20),
    high=(pl.col("u") + pl.col("x") / 20 > 1).cast(int),
    t=(pl.int_range(pl.len()) * 0.7).sin(),
)
SAMPLE = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 30}}
MODEL = {
    "predictors": ["x", "t", "sex", "group"],
    "categorical": ["group"],
    "interactions": [["x", "t"], ["group", "sex"], ["x", "group"], ["x", "t", "sex"]],
    "reference": {"sex": "M", "group": 2},
}
REQUESTS = [
    {"statistic": "regression", "of": "v", **MODEL},
    {"statistic": "logistic", "of": "high", **MODEL},
]
TERMS = [
    *("(Intercept)", "x", "t", "sex=F", "group=1", "group=3", "x:t"),
    *("group=1:sex=F", "group=3:sex=F", "x:group=1", "x:group=3", "x:t:sex=F"),
]
IN_R = """
d <- read.csv("data.csv")
d$sex <- relevel(factor(d$sex), "M")
d$group <- relevel(factor(d$group), "2")
model <- ~ x + t + sex + group + x:t + group:sex + x:group + x:t:sex
both <- function(design) {
  linear <- svyglm(update(model, v ~ .), design)
  logistic <- svyglm(update(model, high ~ .), design, family = quasibinomial(),
    control = glm.control(epsilon = 1e-14, maxit = 100))
  list(estimate = unname(c(coef(linear), coef(logistic))), se = unname(c(SE(linear), SE(logistic))))
}
factors <- as.matrix(d[grep("^rep_", names(d))])
replicated <- svrepdesign(data = d, weights = ~final_weight, repweights = factors, type = "other",
  scale = 1 / (ncol(factors) - 1), rscales = 1, mse = FALSE, combined.weights = TRUE)
give(rescaled = both(replicated), linearised = both(svydesign(~psu, weights = ~w, data = d)))
"""


def design_of(*requests, **keys):
    return SAMPLE | {"estimates": list(requests)} | keys


@pytest.mark.slow
def test_coefficients_and_errors_equal_svyglm(tmp_path):
    design = design_of(*REQUESTS)
    weights = survboot.weights(DATA, design).frame.select("final_weight", r"^rep_\d+$")
    DATA.hstack(weights).write_csv(tmp_path / "data.csv")
    for method, in_r in r(IN_R, tmp_path).items():
        variance = SAMPLE["variance"] | {"method": method}
        result = survboot.estimate(DATA, design | {"variance": variance})
        assert [row["term"] for row in result.rows] == TERMS * 2
        for key in ("estimate", "se"):
            assert_allclose(column(result, key), in_r[key], rtol=1e-6)


def test_a_linear_model_equals_least_squares_in_each_replicate():
    design = design_of(REQUESTS[0])
    x, t, v = DATA.select("x", "t", "v").to_numpy().T
    f = (DATA["sex"] == "F").to_numpy()
    g1, g3 = ((DATA["group"] == level).to_numpy() for level in (1, 3))
    matrix = np.array([x**0, x, t, f, g1, g3, x * t, g1 & f, g3 & f, x * g1, x * g3, x * t * f])
    weights = weight_matrix(survboot.weights(DATA, design).frame)
    fits = np.array([np.linalg.solve(matrix * w @ matrix.T, matrix * w @ v) for w in weights])
    result = survboot.estimate(DATA, design)
    assert_allclose(column(result, "estimate"), fits[0], rtol=1e-8)
    assert_allclose(column(result, "se"), fits[1:].std(axis=0, ddof=1), rtol=1e-8)
    assert result.rows[0]["with"] == (
        "x, t, sex (reference M), group (reference 2), x:t, group:sex, x:group, x:t:sex"
    )


@pytest.mark.parametrize("method", ["regression", "pmm"])
def test_an_imputed_part_moves_as_a_derived_product_does(method):
    impute = {"z": {"method": method, "predictors": ["v", "u"]}}
    request = {"statistic": "regression", "of": "v", "by": "sex"}
    crossed = request | {"predictors": ["z", "t"], "interactions": [["z", "t"]]}
    derived = request | {"predictors": ["z", "t", "zt"]}
    design = design_of(crossed, derived, impute=impute, derive={"zt": "z * t"})
    result = survboot.estimate(DATA, design)
    for key in ("estimate", "se"):
        assert_allclose(*np.split(column(result, key), 2), rtol=1e-8)


@pytest.mark.parametrize("method", ["rescaled", "linearised"])
def test_an_interaction_with_a_level_is_a_difference_between_domains(method):
    impute = {"z": {"method": "random-regression", "predictors": ["v", "u"]}}
    request = {"statistic": "regression", "of": "v"}
    crossed = {
        "predictors": ["z", "sex"],
        "interactions": [["z", "sex"]],
        "reference": {"sex": "M"},
    }
    apart = {"predictors": "z", "by": "sex", "baseline": {"sex": "M"}}
    variance = SAMPLE["variance"] | {"method": method}
    design = design_of(request | crossed, request | apart, impute=impute, variance=variance)
    result = survboot.estimate(DATA, design)
    for key in ("estimate", "se"):
        # The rows of F come first, then those of M, and then their differences.
        assert_allclose(column(result, key)[:4], column(result, key)[6:], rtol=1e-8)


@pytest.mark.parametrize(("statistic", "outcome"), [("regression", "v"), ("logistic", "high")])
def test_derivatives_by_imputed_parts(statistic, outcome):
    request = {
        "statistic": statistic,
        "of": outcome,
        "predictors": ["z", "y", "sex"],
        "interactions": [["z", "y"], ["sex", "z"]],
        "reference": {"sex": "M"},
    }
    impute = {name: {"method": "regression", "predictors": ["x", "t"]} for name in "yz"}
    assert_z_equals_differences(DATA.head(150), design_of(request, impute=impute))


def test_the_reference_holds_in_an_implicate_that_lacks_a_level():
    first = DATA.with_columns(implicate=1)
    second = DATA.with_columns(implicate=2)
    first = first.with_columns(group=pl.when(pl.col("u") > 1).then(0).otherwise("group"))
    request = {
        "statistic": "regression",
        "of": "v",
        "predictors": ["x", "group"],
        "categorical": ["group"],
        "interactions": [["x", "group"]],
        "reference": {"group": 3},
    }
    design = design_of(request, implicates={"column": "implicate"})
    pooled = survboot.estimate(pl.concat([first, second]), design)
    each = [survboot.estimate(data, design_of(request)).rows for data in (first, second)]
    in_first, in_second = ({row["term"]: row["estimate"] for row in rows} for rows in each)
    assert [row["term"] for row in pooled.rows] == list(in_first)
    for row in pooled.rows:
        term = row["term"]
        mean = (in_first[term] + in_second[term]) / 2 if term in in_second else None
        assert row["estimate"] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"interactions": ["x", "sex"]}, "a list of lists"),
        ({"interactions": [["x", "u"]]}, "`u`, which `predictors` lacks"),
        ({"interactions": [["x", "x"]]}, "repeated"),
        ({"interactions": [["x", "t"], ["t", "x"]]}, "repeats `x:t`"),
        ({"interactions": [["x", "sex", "group"]]}, "Add [x, group], [x, sex]."),
        ({"reference": {"u": 1}}, "`predictors` lacks `u`"),
        ({"reference": {"x": 1}}, "name it under `categorical`"),
        ({"reference": {"sex": "W"}}, "`sex` has no level `W`"),
        ({"where": "sex = 'F'"}, "`sex` has no level `M` in the rows of this estimate"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(DATA, design_of(REQUESTS[0] | keys))


def test_too_many_crossed_levels_are_refused_before_they_are_formed():
    data = DATA.with_columns(a=pl.int_range(pl.len()) % 200, b=pl.int_range(pl.len()) // 2)
    model = {"predictors": ["a", "b"], "categorical": ["a", "b"], "interactions": [["a", "b"]]}
    message = refusal(data, design_of({"statistic": "regression", "of": "v", **model}))
    assert "interactions: this needs 42,000 columns" in message
