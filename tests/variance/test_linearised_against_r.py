"""Without imputation, the linearised SEs are those of R's `survey`, to 1e-8."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from support import EXAMPLES, NHANES, SCHOOLS, THREE_STAGES, column, r, synthetic

import survboot

pytestmark = pytest.mark.slow


class Case(NamedTuple):
    """A sample with the numbers x and u, a 0/1 variable `high`, and levels `sex` and `area`."""

    data: pl.DataFrame
    design: dict
    in_r: str  # The arguments of `svydesign`.
    options: str = ""


def synthetic_sample():
    data = synthetic(shape=(12, 3, 5)).drop("y", "z", "status", "yes")
    noise = np.random.default_rng(1).logistic(size=len(data))
    return data.with_columns(
        high=(pl.col("x") / 10 + pl.col("u") + noise > 2).cast(int),
        area=(pl.col("x") * 100).cast(int) % 3 + 1,
        stratum=pl.col("psu") // 4,
        chance=0.1 + 0.07 * pl.col("psu"),
        own_chance=0.05 + pl.col("x") / 100,
    )


def named(file, **columns):
    return pl.read_csv(file).with_columns(**columns)


def cases():
    data = synthetic_sample()
    psu = pl.col("psu")
    first = {"strata": "stratum", "id": "psu"}
    counted = [first | {"population": "N1"}, *THREE_STAGES[1:]]
    three_in_r = "~psu + ssu + person, strata = ~stratum, fpc = ~N1 + N2 + N3"
    # One stratum is taken whole, and so are some groups at each later stage.
    take_all = data.with_columns(
        N1=pl.when(psu < 4).then(4).otherwise("N1"),
        N2=pl.when(psu % 3 == 0).then(3).otherwise("N2"),
        N3=pl.when(pl.col("ssu") == 0).then(5).otherwise("N3"),
    )
    lone = data.with_columns(stratum=pl.when(psu == 11).then(3).otherwise("stratum"))
    # R sets aside no unit of probability 1, so there those have a stratum of their own.
    certain = data.with_columns(
        chance=pl.when(psu % 6 == 0).then(1).otherwise("chance"),
        stratum_in_r=pl.when(psu % 6 == 0).then(9).otherwise("stratum"),
        # R sorts nested IDs as text, so they all get the same number of digits.
        psu=psu + 10,
        row=pl.int_range(pl.len()) + 100,
    )
    schools = named(
        SCHOOLS,
        x="score_2000",
        u="meals",
        high=(pl.col("score_2000") - pl.col("score_1999") > 25).cast(int),
        sex=pl.when(pl.col("school") % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("M")),
        area=pl.col("type").rank("dense"),
    )
    by_size = named(
        EXAMPLES / "schools-by-size.csv",
        x="score_2000",
        u="tested",
        high=(pl.col("school") % 3 == 0).cast(int),
        sex=pl.when(pl.col("school") % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("M")),
        area=pl.col("type").rank("dense"),
    )
    nhanes = named(
        NHANES,
        x=pl.col("age").str.slice(0, 2).str.strip_chars("-").cast(int) + 1,
        u=pl.col("weight").log(),
        high="high_cholesterol",
        sex=pl.when(pl.col("sex") == 2).then(pl.lit("F")).otherwise(pl.lit("M")),
        area="race",
    ).drop_nulls("high")
    return {
        "one stage": Case(
            data,
            {"stages": [{"strata": "stratum", "population": 500}]},
            "~1, strata = ~stratum, fpc = rep(500, nrow(data))",
        ),
        "two stages": Case(
            data, {"stages": counted[:2]}, "~psu + ssu, strata = ~stratum, fpc = ~N1 + N2"
        ),
        "three stages": Case(
            data, {"stages": counted, "weight": "w"}, three_in_r + ", weights = ~w"
        ),
        "take-all groups": Case(take_all, {"stages": counted}, three_in_r),
        "with replacement": Case(
            data, {"stages": [first], "weight": "w"}, "~psu, strata = ~stratum, weights = ~w"
        ),
        "first stage alone": Case(
            data,
            {"stages": counted, "variance": {"stages": 1}},
            three_in_r,
            "survey.ultimate.cluster = TRUE",
        ),
        "a singleton as certain": Case(
            lone,
            {"stages": [first], "weight": "w", "singletons": "certainty"},
            "~psu, strata = ~stratum, weights = ~w",
            'survey.lonely.psu = "certainty"',
        ),
        "Brewer": Case(
            certain,
            {"stages": [first | {"probability": "chance"}]},
            '~psu, strata = ~stratum_in_r, fpc = ~chance, pps = "brewer"',
        ),
        "Brewer at two stages": Case(
            certain,
            {"stages": [first | {"probability": "chance"}, {"probability": "own_chance"}]},
            '~psu + row, strata = ~stratum_in_r, fpc = ~chance + own_chance, pps = "brewer"',
        ),
        "schools": Case(
            schools,
            {
                "stages": [
                    {"id": "district", "population": "districts_in_state"},
                    {"id": "school", "population": "schools_in_district"},
                ]
            },
            "~district + school, fpc = ~districts_in_state + schools_in_district",
        ),
        "schools by size": Case(
            by_size, {"stages": [{"probability": "chance"}]}, '~1, fpc = ~chance, pps = "brewer"'
        ),
        "NHANES": Case(
            nhanes,
            {"stages": [first], "weight": "weight"},
            "~psu, strata = ~stratum, weights = ~weight",
        ),
    }


CASES = cases()
MODEL = {"predictors": ["x", "area"], "categorical": ["area"]}
# Each is some requests, and the R code that gives the last rows of their results.
QUESTIONS = {
    "total": ([{"statistic": "total", "of": "x"}], "svytotal(~x, d)"),
    "means in domains": (
        [{"statistic": "mean", "of": "x", "by": "area"}],
        "svyby(~x, ~area, d, svymean)",
    ),
    "ratio in a domain": (
        [{"statistic": "ratio", "of": "u", "over": "x", "where": "sex = 'F'"}],
        "svyratio(~u, ~x, women)",
    ),
    "counts": ([{"statistic": "count", "of": "area"}], "svytotal(~factor(area), d)"),
    "proportions": (
        [{"statistic": "proportion", "of": "area", "where": "sex = 'F'"}],
        "svymean(~factor(area), women)",
    ),
    "variance": ([{"statistic": "variance", "of": "x", "where": "sex = 'F'"}], "svyvar(~x, women)"),
    "sd": (
        [{"statistic": "sd", "of": "x"}],
        "svycontrast(svyvar(~x, d), quote(sqrt(x)))",
    ),
    "correlation": (
        [{"statistic": "correlation", "of": "x", "with": "u"}],
        "svycontrast(svymean(~x + u + xx + uu + xu, d), "
        "quote((xu - x * u) / sqrt((xx - x^2) * (uu - u^2))))",
    ),
    "difference": (
        [{"statistic": "mean", "of": "x", "by": "sex", "baseline": {"sex": "F"}}],
        "svycontrast(by_sex, c(-1, 1))",
    ),
    "percentage": (
        [{"statistic": "mean", "of": "x", "by": "sex", "baseline": {"sex": "F"}, "as": "percent"}],
        "svycontrast(by_sex, quote(100 * (sexM / sexF - 1)))",
    ),
    "formula": (
        [
            {"name": "a", "statistic": "total", "of": "x"},
            {"name": "b", "statistic": "total", "of": "high"},
            {"name": "c", "formula": "ln(a) * sqrt(b) - a / b"},
        ],
        "svycontrast(svytotal(~x + high, d), quote(log(x) * sqrt(high) - x / high))",
    ),
    "standardised": (
        [{"statistic": "mean", "of": "x", "standardise": {"sex": {"F": 0.3, "M": 0.7}}}],
        "svycontrast(by_sex, c(0.3, 0.7))",
    ),
    "regression": (
        [{"statistic": "regression", "of": "u", **MODEL}],
        "svyglm(u ~ x + factor(area), d)",
    ),
    "regression in a domain": (
        [{"statistic": "regression", "of": "u", "predictors": ["x"], "where": "sex = 'F'"}],
        "svyglm(u ~ x, women)",
    ),
    "logistic": (
        [{"statistic": "logistic", "of": "high", **MODEL}],
        "logistic(high ~ x + factor(area), d)",
    ),
}
INDEPENDENCE = {"statistic": "independence", "of": "area", "with": "high"}
SCRIPT = """
# glm keeps the information of its last step but one, so it is started again from its solution.
logistic <- function(model, d) {
  given <- list(model, d, family = quasibinomial(), control = glm.control(epsilon = 1e-14))
  do.call(svyglm, c(given, list(start = coef(do.call(svyglm, given)))))
}
answer <- function(file, make_design, ...) {
  before <- options(...)
  data <- transform(read.csv(file), xx = as.numeric(x)^2, uu = as.numeric(u)^2, xu = x * u)
  d <- make_design(data)
  women <- subset(d, sex == "F")
  by_sex <- svyglm(x ~ 0 + sex, d)  # Under `pps`, svyby gives no covariances.
  figures <- function(found) list(estimate = I(c(coef(found))), se = I(c(unlist(SE(found)))))
  test <- svychisq(~area + high, d, statistic = "F")
  found <- c(lapply(list(QUESTIONS), figures), list(c(test$statistic, test$parameter)))
  if (...length()) options(before)
  unname(found)
}
"""


@pytest.fixture(scope="module")
def answers_of_r(tmp_path_factory):
    """For each case, R's answer to each question, and last its test of independence."""
    folder = tmp_path_factory.mktemp("r")
    calls = []
    for number, case in enumerate(CASES.values()):
        # Under `pps`, R needs the rows in the order of the units.
        order = [name for name in ("stratum_in_r", "psu") if name in case.data.columns]
        data = case.data.sort(order, maintain_order=True) if order else case.data
        data.write_csv(folder / f"{number}.csv")
        design = f"function(data) svydesign({case.in_r}, data = data, nest = TRUE)"
        arguments = filter(None, [f'"{number}.csv"', design, case.options])
        calls.append(f"answer({', '.join(arguments)})")
    questions = ",\n".join(code for _, code in QUESTIONS.values())
    script = SCRIPT.replace("QUESTIONS", questions) + f"give({', '.join(calls)})"
    return dict(zip(CASES, r(script, folder)))


def estimated(case, requests):
    variance = case.design.get("variance", {}) | {"method": "linearised"}
    results = survboot.estimate(
        case.data, case.design | {"estimates": requests, "variance": variance}
    )
    assert {row["method"] for row in results.rows} == {"linearised"}
    return results


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_standard_errors(name, answers_of_r):
    for (question, (requests, _)), expected in zip(QUESTIONS.items(), answers_of_r[name]):
        results = estimated(CASES[name], requests)
        for key, values in expected.items():
            found = column(results, key)[-len(values) :]
            np.testing.assert_allclose(found, values, rtol=1e-8, err_msg=f"{question}: {key}")


@pytest.mark.parametrize("name", CASES)
def test_the_test_of_independence(name, answers_of_r):
    f, numerator_df, denominator_df = answers_of_r[name][-1]
    (row,) = estimated(CASES[name], [INDEPENDENCE]).rows
    assert row["estimate"] == pytest.approx(f, rel=1e-8)
    assert row["df_numerator"] == pytest.approx(numerator_df, rel=1e-8)
    # R counts the first stage's units even where they are all taken.
    if name not in ("take-all groups", "Brewer", "Brewer at two stages"):
        assert row["df"] == pytest.approx(denominator_df, rel=1e-8)
