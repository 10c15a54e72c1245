"""The worked examples of the design, the replicates, the waves and the weighting are true."""

import numpy as np
import polars as pl
import pytest
from manual_pages import Example
from scipy.special import logit, stdtrit

import survboot


def with_variance(design, **settings):
    return design | {"variance": design.get("variance", {}) | settings}


def first_result(example, design=None):
    return survboot.estimate(example.table(), design or example.design()).rows[0]


def weights_of(table, design):
    """Return the final weights, and the replicate weights as (replicates × rows)."""
    frame = survboot.weights(table, design).frame
    return frame["final_weight"].to_numpy(), frame.select(r"^rep_\d+$").to_numpy().T


def replicate_totals(example, column, design=None):
    _, replicates = weights_of(example.table(), design or example.design())
    return replicates @ example.table()[column].to_numpy()


def squared_deviations(values):
    return np.sum((values - np.mean(values)) ** 2)


def test_the_variance_of_a_total():
    example = Example("design.md", "The variance of a total")
    result = first_result(example)
    by_district = 6 * example.table()["teachers"].to_numpy().reshape(3, 2)
    between = squared_deviations(by_district.sum(axis=1))
    within = [squared_deviations(schools) for schools in by_district]
    first_stage = (1 - 3 / 6) * 3 / 2 * between
    second_stage = 3 / 6 * (1 - 2 / 6) * 2 * sum(within)
    assert result["variance"] == pytest.approx(first_stage + second_stage)
    example.shows(*by_district.sum(axis=1), between, *within, first_stage, second_stage)
    example.shows(result["estimate"], result["variance"])
    example.shows(result["se"], decimals=2)


def test_singletons():
    example = Example("design.md", "Take-all groups and singletons")
    collapsed = first_result(example)
    certain = first_result(example, example.design() | {"singletons": "certainty"})
    weighted = 4 * example.table()["turnover"].to_numpy()[2:]
    example.shows(*weighted, squared_deviations(weighted), squared_deviations(weighted[1:]))
    example.shows(collapsed["estimate"], collapsed["variance"], certain["variance"])


def test_the_interval_of_a_proportion():
    example = Example("design.md", "Degrees of freedom and intervals")
    result = survboot.estimate(example.table(), example.design()).rows[-1]
    share = result["estimate"]
    critical = stdtrit(result["df"], 0.975)
    margin = critical * result["se"] / (share * (1 - share))
    assert result["df"] == 4
    example.shows(share, result["se"], critical, logit(share), margin, decimals=3)
    example.shows(result["ci_lower"], result["ci_upper"], decimals=3)


def test_the_rescaled_bootstrap():
    example = Example("replicates.md", "The rescaled bootstrap")
    teachers = example.table()["teachers"].to_numpy()
    many = with_variance(example.design(), replicates=500)
    _, replicates = weights_of(example.table(), many)
    possible = {tuple(factors) for factors in (replicates / 6).round(9)}
    draws = example.table(1)
    printed = [tuple(map(float, cell.split(","))) for cell in draws["Factors of schools 1 to 6"]]
    assert possible == set(printed)
    totals = 6 * np.array(printed) @ teachers
    assert totals.tolist() == draws["Total"].to_list()

    exact = first_result(example, with_variance(example.design(), method="linearised"))
    assert totals.var() == pytest.approx(exact["variance"])
    example.shows(exact["estimate"], squared_deviations(totals), exact["variance"])
    example.shows(exact["se"], first_result(example, many)["se"], decimals=2)


def test_five_replicates_of_the_rescaled_bootstrap():
    example = Example("replicates.md", "The rescaled bootstrap")
    _, replicates = weights_of(example.table(), example.design())
    *drawn, last = replicates.argmax(axis=1) + 1
    assert f"schools {', '.join(map(str, drawn))} and {last}." in example.text
    totals = replicate_totals(example, "teachers")
    result = first_result(example)
    assert result["variance"] == pytest.approx(totals.var(ddof=1))
    example.shows(totals.mean(), squared_deviations(totals), result["variance"], decimals=1)
    example.shows(result["se"], decimals=2)


def test_the_rao_wu_bootstrap():
    example = Example("replicates.md", "Other bootstraps")
    weights, replicates = weights_of(example.table(), example.design())
    factors = np.unique((replicates / weights).round(9), axis=0)
    totals = factors @ (weights * example.table()["turnover"].to_numpy())
    chances = np.where(factors.max(axis=1) == 2, 1 / 9, 2 / 9)
    exact = first_result(example, with_variance(example.design(), method="linearised"))
    assert chances @ (totals - exact["estimate"]) ** 2 == pytest.approx(exact["variance"])
    example.shows(*factors.ravel(), decimals=2)
    example.shows(*totals, exact["estimate"], 9 * exact["variance"], exact["variance"])


@pytest.mark.parametrize("method", ["jackknife", "brr"])
def test_the_jackknife_and_balanced_replicates(method):
    example = Example("replicates.md", "The jackknife and balanced replicates")
    design = with_variance(example.design(), method=method)
    result = first_result(example, design)
    example.shows(*replicate_totals(example, "sales", design), result["estimate"])
    assert result["variance"] == pytest.approx(4000)
    example.shows(result["variance"])


def test_supplied_weights():
    example = Example("replicates.md", "Supplied replicate weights")
    result = first_result(example)
    assert result["df"] == 2
    example.shows(*replicate_totals(example, "sales"), result["estimate"], result["variance"])


def test_damping():
    example = Example("replicates.md", "Damping")
    weights, replicates = weights_of(example.table(), example.design())
    totals = replicate_totals(example, "sales")
    example.shows(*(replicates / weights).ravel(), decimals=1)
    example.shows(*totals, squared_deviations(totals), first_result(example)["variance"])


def test_a_change_between_waves():
    example = Example("waves.md", "Changes between waves")
    rows = survboot.estimate(example.table(), example.design()).rows
    (change,) = [row for row in rows if row["change"]]
    levels = [row for row in rows if not row["change"]]
    signed = pl.col("sales") * pl.when(pl.col("wave") == 1).then(-10).otherwise(10)
    by_firm = example.table().group_by("firm").agg(signed.sum()).sort("firm")["sales"].to_numpy()
    by_cohort = (by_firm[::2] - by_firm[1::2]) ** 2
    assert change["variance"] == pytest.approx(by_cohort.sum())
    example.shows(*by_firm, *by_cohort, *(row["estimate"] for row in rows), change["variance"])
    example.shows(sum(row["variance"] for row in levels))


def test_imputation_from_wave_to_wave():
    example = Example("waves.md", "From wave to wave")
    table = example.table()
    completed = survboot.impute(table, example.design()).frame
    example.shows(*completed.filter(pl.col("firm") == "C")["sales"][1:])

    # Each replicate's total is worked out plainly, and together they give the product's variance.
    _, replicates = weights_of(table, example.design())
    weights = replicates[:, :3]
    respondents = table.filter(pl.col("firm") != "C")["sales"].to_numpy().reshape(3, 2)
    first, second, third = respondents @ weights[:, :2].T
    in_wave_2 = 30 * second / first
    in_wave_3 = in_wave_2 * third / second
    totals = third + weights[:, 2] * in_wave_3
    result = survboot.estimate(table, example.design()).rows[-1]
    assert result["estimator"] == "reimputed"
    assert result["variance"] == pytest.approx(totals.var(ddof=1))
    draws_a = weights[:, 0].argmax()
    example.shows(result["estimate"], *totals, in_wave_2[draws_a], in_wave_3[draws_a])


def test_draws_version_2():
    example = Example("waves.md", "Draws version 2")

    def imputed(version, waves):
        table = example.table().filter(pl.col("wave") <= waves)
        design = with_variance(example.design(), draws_version=version)
        return survboot.impute(table, design).frame["sales"][3]

    text = " ".join(example.text.split())
    assert imputed(2, waves=1) == imputed(2, waves=2)
    assert f"D gets {imputed(2, waves=1):.0f} in wave 1" in text
    assert f"{imputed(1, waves=1):.0f} from wave 1 alone, and {imputed(1, waves=2):.0f} " in text


def test_nonresponse():
    example = Example("weighting.md", "Nonresponse, later phases and blending")
    weights, replicates = weights_of(example.table(), example.design())
    without_d = replicates[3]
    example.shows(*weights[weights > 0], decimals=1)
    assert without_d[without_d > 0] == pytest.approx([20, 60])
    example.shows(*without_d[without_d > 0])


def test_calibration():
    example = Example("weighting.md", "Calibration")
    weights, replicates = weights_of(example.table(), example.design())
    multipliers = np.polyfit(example.table()["staff"], weights / 10 - 1, 1)
    example.shows(*weights)
    example.shows(*multipliers, decimals=1)
    example.shows(*replicates[0, 1:], decimals=2)


def test_a_small_part_of_a_calibration():
    example = Example("weighting.md", "Calibration in parts")
    table = example.table()[[0, 1] + [2] * 60]
    weights, replicates = weights_of(table, with_variance(example.design(), replicates=40))
    assert len(replicates) == 40
    of_mining = {tuple(pair) for pair in replicates[:, :2].round(1)}
    assert of_mining == {(12.5, 12.5), (50, 0), (0, 16.7)}
    example.shows(weights[0], *replicates[:, :2].max(axis=0), decimals=1)


def test_trimming():
    example = Example("weighting.md", "Trimming")
    weights, replicates = weights_of(example.table(), example.design())
    example.shows(*weights[:3], *replicates[0, 1:3], decimals=1)
    example.shows(weights[3], replicates[0, 3])
