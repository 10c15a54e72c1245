"""The worked examples of imputation and of the production steps show the product's numbers."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest
from manual_pages import Example

import survboot


def four_firms():
    return Example("imputation.md", "Mean, ratio and regression imputation")


def eight_firms():
    return Example("multiple-imputation.md", "Drawing the imputations")


def completed(table, design, name):
    return survboot.impute(table, design).frame[name].to_numpy()


def sales_of_fourth_firm(**rule):
    example = four_firms()
    design = example.design() | {"impute": {"sales": rule}}
    return completed(example.table(), design, "sales")[3]


def eight_firms_pooled(pooling):
    example = eight_firms()
    design = example.design() | {"variance": {"pooling": pooling}}
    return survboot.estimate(example.table(), design)


def eight_firms_completed():
    """Return their sales (imputations × firms)."""
    example = eight_firms()
    return completed(example.table(), example.design(), "sales").reshape(5, 8)


def sum_of_squares(values):
    return np.sum((values - np.mean(values)) ** 2)


def assert_column(column, values, decimals):
    assert column.to_list() == pytest.approx(list(np.round(values, decimals)))


def assert_jackknife_of_sales(example, estimator):
    """Check the table of replicates, row by row, and return the result."""
    results = survboot.estimate(example.table(), example.design())
    steps = example.table(1)
    assert results.rows[0]["estimator"] == estimator
    assert_column(steps["Estimate"], results.replicates[:, 0], 2)
    answers = example.table()["sales"].to_list()[:3]
    for deleted, step in enumerate(steps.iter_rows(named=True)):
        kept = [answer for firm, answer in enumerate(answers) if firm != deleted]
        gaps = [step[firm] for firm in ("Firm 4", "Firm 5") if step[firm] is not None]
        assert step["Respondents' mean"] == np.mean(kept)
        assert step["Estimate"] == np.mean(kept + gaps)
    return results.rows[0]


def test_mean_ratio_and_regression():
    example = four_firms()
    example.shows(completed(example.table(), example.design(), "sales")[3], decimals=2)
    example.shows(sales_of_fourth_firm(method="mean"))
    respondents = example.table().drop_nulls()
    weights, staff, sales = respondents.select("weight", "staff", "sales").to_numpy().T
    example.shows(weights @ sales, weights @ staff, weights.sum())
    line = np.polyfit(staff, sales, 1, w=np.sqrt(weights))
    predicted = sales_of_fourth_firm(method="regression", predictors=["staff"])
    assert predicted == pytest.approx(np.polyval(line, 4))
    example.shows(*line, predicted, decimals=2)


def test_donors():
    example = Example("imputation.md", "Imputation from donors")
    assert completed(four_firms().table(), example.design(), "sales")[3] == 45
    assert sales_of_fourth_firm(method="nearest", predictors=["staff"]) == 45
    predicted = sales_of_fourth_firm(method="regression", predictors=["staff"])
    drawn = sales_of_fourth_firm(method="random-regression", predictors=["staff"])
    example.shows(predicted, drawn - predicted, drawn, decimals=2)


def test_scaled_donors_within_bounds():
    example = Example("imputation.md", "Scaled donors and draws within bounds")
    table = four_firms().table()
    assert completed(table, example.design(), "sales")[3] == 60
    with_many_gaps = pl.concat([table, *[table[3:]] * 599]).with_columns(firm=pl.int_range(603))
    drawn = completed(with_many_gaps, example.design(), "sales")[3:]
    assert set(drawn) == {56, 60}
    assert np.mean(drawn == 60) == pytest.approx(2 / 3, abs=0.06)
    example.shows(*set(drawn))


def test_cluster_mean():
    example = Example("imputation.md", "The cluster mean")
    scores = completed(example.table(), example.design(), "score")
    total = example.table()["score"].var()
    own_share = 2 * 200 / (2 * 200 + total - 200)
    assert scores[2] == pytest.approx(30 + own_share * (15 - 30))
    example.shows(total, total - 200, decimals=1)
    example.shows(own_share, scores[2], scores[5], decimals=2)


def test_rao_shao_adjustment():
    example = Example("imputation-variance.md", "The Rao–Shao adjustment")
    row = assert_jackknife_of_sales(example, "adjusted")
    sales = completed(example.table(), example.design(), "sales")
    assert list(sales[3:]) == [60, 20]
    steps = example.table(1)
    assert_column(steps["Adjustment"], steps["Respondents' mean"].to_numpy() - 30, 0)
    assert_column(steps["Naive estimate"], (sales.sum() - sales) / 4, 1)
    example.shows(row["estimate"], row["se"] ** 2)
    example.shows(sum_of_squares(steps["Estimate"].to_numpy()), decimals=1)
    example.shows(row["se"], row["se_naive"], decimals=2)


@pytest.mark.parametrize("variant", ["reweighted", "mod1", "mod2", "only-sub", "naive"])
def test_bruchs_variants(variant):
    example = Example("imputation-variance.md", "Bruch's variants")
    districts = example.table()
    rows = [
        {"district": name, "districts": count, "score": value}
        for name, count, respondents, score, gaps in districts.iter_rows()
        for value in [score] * respondents + [None] * gaps
    ]
    design = example.design() | {"variance": {"variant": variant}}
    replicates = survboot.estimate(pl.DataFrame(rows), design).replicates[:, 0]

    scores = districts["score"].to_numpy()
    gaps = districts["gaps"].to_numpy()
    means = []
    for half_sample in combinations(range(4), 2):
        drawn = np.isin(range(4), half_sample)
        factors = np.where(drawn, 1 + np.sqrt(0.5), 1 - np.sqrt(0.5))
        by_category = np.where(drawn, scores[drawn].mean(), scores[~drawn].mean())
        imputed = {
            "reweighted": np.full(4, np.average(scores, weights=factors)),
            "only-sub": np.where(drawn, by_category, 30),
            "naive": np.full(4, 30),
        }.get(variant, by_category)
        means.append(factors @ (5 * scores + gaps * imputed) / (factors @ (5 + gaps)))
        if half_sample == (0, 1):
            (shown,) = [row for row in example.table(1).rows() if variant in row[0]]
            assert shown[1:] == pytest.approx((imputed[0], imputed[2], means[0]), abs=0.005)
            example.shows(*factors, decimals=3)
    assert set(np.round(replicates, 6)) == set(np.round(means, 6))


def test_donor_weights():
    example = Example("imputation-variance.md", "Donor weights")
    answers = completed(example.table(), example.design(), "exports")
    assert list(answers[3:]) == ["no", "yes"]
    results = survboot.estimate(example.table(), example.design())
    row = results.rows[1]
    assert (row["term"], row["estimator"]) == ("yes", "donor-weights")
    shares = results.replicates[:, 1]
    weights = example.table(1).to_numpy()[:, 1:6]
    assert weights @ (answers == "yes") / weights.sum(axis=1) == pytest.approx(shares)
    assert_column(example.table(1)["Share of yes"], shares, 3)
    example.shows(row["estimate"], sum_of_squares(shares), decimals=1)
    example.shows(row["se"], row["se_naive"], decimals=3)


def test_reimputation():
    example = Example("imputation-variance.md", "Re-imputation")
    row = assert_jackknife_of_sales(example, "reimputed")
    estimates = example.table(1)["Estimate"].to_numpy()
    example.shows(estimates.mean(), sum_of_squares(estimates), decimals=2)
    example.shows(row["se"] ** 2, row["se"], row["se_naive"], decimals=2)


def test_reimputation_in_two_passes():
    example = Example("imputation-variance.md", "Re-imputation in two passes")
    results = survboot.estimate(example.table(), example.design())
    row = results.rows[0]
    assert row["estimator"] == "reimputed-twice"
    first = results.replicates[:, 0]
    second = results.replicates_2[:, 0]
    products = (first - first.mean()) * (second - second.mean())
    shown = example.table(1)[:, 2:].to_numpy()
    assert shown == pytest.approx(np.column_stack([first, second, products]))
    weights = survboot.weights(example.table(), example.design()).frame
    for number, firms in example.table(1)[:, :2].iter_rows():
        drawn = weights.filter(pl.col(f"rep_{number}") > 0)["firm"]
        assert firms == "{}, {} and {}".format(*drawn)
    covariance = products.sum() / 3
    of_imputation = row["se"] ** 2 - covariance
    exact = 2 * 10**2 * example.table()["sales"].var(ddof=0)
    assert of_imputation == pytest.approx(exact, rel=0.4)
    example.shows(products.sum(), covariance, of_imputation, exact, row["se"] ** 2, row["se"])


def test_drawing_multiple_imputations():
    example = eight_firms()
    sales = eight_firms_completed()
    means = sales.mean(axis=1)
    shown = example.table(1).to_numpy()[:, 1:]
    assert shown == pytest.approx(np.column_stack([sales[:, 6:], means]), abs=0.005)
    example.shows(sales[0, :6].mean(), sum_of_squares(sales[0, :6]))
    row = survboot.estimate(example.table(), example.design()).rows[0]
    assert row["estimator"] == "multiple"
    example.shows(row["estimate"], means.var(ddof=1), decimals=2)


def test_imputing_again_in_each_replicate():
    example = Example("multiple-imputation.md", "Imputing again in each replicate")
    added = eight_firms_completed().mean(axis=1).var(ddof=1) / 5
    nested = eight_firms_pooled("nested").rows[0]
    variance = nested["se"] ** 2
    noise = nested["imputation_noise"] * variance
    se = eight_firms_pooled("corrected").rows[0]["se"]
    assert se**2 == pytest.approx(variance - noise + added)
    example.shows(variance, noise, added, se**2, se, decimals=2)

    expected = eight_firms_pooled("expected-value")
    of_replicates = expected.replicates.var(ddof=1)
    se = expected.rows[0]["se"]
    assert se**2 == pytest.approx(of_replicates + added)
    example.shows(of_replicates, se**2, se, decimals=2)


def test_rubins_rules():
    example = Example("multiple-imputation.md", "Rubin's rules and other poolings")
    row = eight_firms_pooled("rubin").rows[0]
    added = 1.2 * eight_firms_completed().mean(axis=1).var(ddof=1)
    variance = row["se_naive"] ** 2 + added
    assert row["se"] ** 2 == pytest.approx(variance)
    share = added / variance
    assert 1 / row["df"] == pytest.approx(share**2 / 4 + 10 / (8 * 7 * (1 - share)))
    example.shows(row["se_naive"] ** 2, added, variance, row["se"], decimals=2)
    example.shows(row["df"], decimals=1)


def test_implicates():
    example = Example("multiple-imputation.md", "Implicates")
    row = survboot.estimate(example.table(), example.design()).rows[0]
    assert row["estimator"] == "implicates"
    sales = example.table().select("sales1", "sales2").to_numpy()
    variances = sales.var(axis=0, ddof=1) / 4
    between = sales.mean(axis=0).var(ddof=1)
    assert row["se"] ** 2 == pytest.approx(variances.mean() + 1.5 * between)
    example.shows(row["estimate"], between, decimals=1)
    example.shows(*variances, variances.mean(), row["se"] ** 2, row["se"], row["df"], decimals=2)


def test_prorating():
    example = Example("production-steps.md", "Prorating")
    table = example.table()
    design = example.design()
    assert survboot.estimate(table, design).rows[0]["estimator"] == "reimputed"
    after = survboot.impute(table, design).frame.select("wages", "goods").row(2)
    del design["prorate"]
    before = survboot.impute(table, design).frame.select("wages", "goods").row(2)
    assert (*before, *after) == pytest.approx((10, 30, 15, 45))
    example.shows(*before, *after)


def test_winsorising():
    example = Example("production-steps.md", "Winsorising")
    row = survboot.estimate(example.table(), example.design()).rows[0]
    assert row["estimator"] == "reimputed"
    sales = example.table()["sales"].to_numpy()
    cut_off = sales.mean() + 200 / 4
    treated = (sales[3] + 4 * cut_off) / 5
    assert row["estimate"] == pytest.approx(5 * (sales[:3].sum() + treated))
    example.shows(sales.mean(), cut_off, treated, 5 * sales.sum(), row["estimate"])


def test_estimates_as_variables():
    example = Example("production-steps.md", "Estimates as variables")
    results = survboot.estimate(example.table(), example.design())
    row = results.rows[0]
    assert row["estimator"] == "reimputed"
    assert (row["estimate"], *results.replicates[:, 0]) == pytest.approx((20, 15, 30))
    example.shows(row["se"], decimals=2)

    design = example.design() | {"derive": {"half": "CASE WHEN income <= 30 THEN 1 ELSE 2 END"}}
    fixed = survboot.estimate(example.table(), design)
    example.shows(*fixed.replicates[:, 0], fixed.rows[0]["se"], decimals=2)
