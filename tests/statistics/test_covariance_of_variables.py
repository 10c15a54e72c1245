"""`statistic: covariance`."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from support import column, r, synthetic, weight_matrix

import survboot

DATA = synthetic((8, 2, 8))
DESIGN = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 30}}
REQUEST = {"statistic": "covariance", "of": "x", "with": "u"}


def test_each_replicate_equals_the_formula_also_far_from_zero():
    design = DESIGN | {"estimates": [REQUEST]}
    result = survboot.estimate(DATA.with_columns(pl.col("x", "u") + 1e7), design)
    n = len(DATA)
    expected = [
        np.cov(DATA["x"], DATA["u"], aweights=weights, ddof=0)[0, 1] * n / (n - 1)
        for weights in weight_matrix(survboot.weights(DATA, design).frame)
    ]
    assert [result.rows[0]["estimate"], *result.replicates[:, 0]] == pytest.approx(expected)


def test_a_variable_with_itself_gives_its_variance():
    requests = [
        REQUEST | {"with": "x", "by": "sex"},
        {"statistic": "variance", "of": "x", "by": "sex"},
    ]
    result = survboot.estimate(DATA, DESIGN | {"estimates": requests})
    for key in ("estimate", "se"):
        assert column(result, key)[:2] == pytest.approx(column(result, key)[2:])


def test_it_can_be_derived():
    requests = [REQUEST | {"by": "sex"}, {"statistic": "mean", "of": "c", "by": "sex"}]
    design = DESIGN | {"derive": {"c": REQUEST | {"by": "sex"}}, "estimates": requests}
    se = column(survboot.estimate(DATA, design), "se")
    assert se[:2] == pytest.approx(se[2:])


def test_the_derivatives_by_both_variables():
    impute = {name: {"method": "regression", "predictors": ["x"]} for name in ("y", "z")}
    request = REQUEST | {"of": "y", "with": "z", "by": "sex"}
    assert_z_equals_differences(DATA, DESIGN | {"impute": impute, "estimates": [request]})


@pytest.mark.slow
def test_it_equals_svyvar(tmp_path):
    design = DESIGN | {"estimates": [REQUEST | {"where": "sex = 'F'"}]}
    weights = survboot.weights(DATA, design)
    DATA.with_columns(weights.frame.select(r"^rep_\d+$")).write_csv(tmp_path / "data.csv")
    expected = r(
        f"""d <- read.csv("data.csv")
        f <- function(s) {{
            v <- svyvar(~x + u, subset(s, sex == "F"))
            c(as.matrix(v)[1, 2], sqrt(attr(v, "var")[2, 2]))
        }}
        give(linearised = f(svydesign(~psu, weights = ~w, data = d)),
            rescaled = f(svrepdesign(data = d, weights = ~w, repweights = "rep_", type = "other",
                scale = {weights.coefficients[0]!r}, rscales = rep(1, 30), mse = FALSE)))""",
        tmp_path,
    )
    for method, figures in expected.items():
        (row,) = survboot.estimate(
            DATA, design | {"variance": {"replicates": 30, "method": method}}
        ).rows
        assert [row["estimate"], row["se"]] == pytest.approx(figures, rel=1e-9)
