"""The one sort that a variable's statistics of ranks share, against a sort for each."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, synthetic

import survboot
from survboot.arrays.alike_rows import AlikeRows
from survboot.arrays.sorted_cells import SortedValues
from survboot.engine.fast import choice
from survboot.engine.fast.shared_sort import SharedSort

DATA = synthetic().with_columns(small=pl.int_range(pl.len()) % 97, adult=pl.col("u") > -1)
# The total of u is so far from the sample's that many weights are negative.
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
HOT_DECK = {"y": {"method": "hot-deck", "classes": "sex", "fit_weights": "none"}}
INCOMES = {
    "amounts": "y + x",
    "heaps with zeros and debts": "round((y + x - 60) / 15) * 15",
    "equal but for rounding": "round(y / 10) * x * 0.1 / x",
}


def publication(variable):
    tables = [{}, {"by": ["sex", "area"]}, {"by": "small"}, {"by": "sex", "where": "adult"}]
    statistics = ["median", "poverty-rate", "poverty-gap", "gini", "quintile-share"]
    requests = [{"statistic": name} | table for name in statistics for table in tables]
    requests += [
        {"statistic": "quantile", "at": [0.01, 0.25, 0.99], "by": "area", "baseline": {"area": 1}},
        {"statistic": "median", "by": "sex", "interval": "woodruff"},
        {"statistic": "poverty-line", "by": "sex", "line": {"by": "sex"}},
        {"statistic": "poverty-gap", "by": ["area", "sex"], "line": {"by": "sex", "share": 0.9}},
        {"statistic": "poverty-rate", "by": "area", "line": {"by": "sex"}},
        {"statistic": "poverty-rate", "by": "area", "line": {"value": 60}},
    ]
    return [request | {"of": variable} for request in requests]


def both_ways(data, design, monkeypatch):
    """Return the results with and without the shared sort, and what it gave for each block."""
    evaluate = SharedSort.evaluate
    given = []

    def watched(sort, completed):
        given.append(evaluate(sort, completed))
        return given[-1]

    monkeypatch.setattr(SharedSort, "evaluate", watched)
    quick = survboot.estimate(data, design, jobs=1)
    monkeypatch.setattr(choice, "sharing_sorts", lambda *_, **__: {})
    return quick, survboot.estimate(data, design, jobs=1), given


def assert_same(quick, general):
    np.testing.assert_allclose(quick.replicates, general.replicates, rtol=1e-9, atol=1e-12)
    for key in ("se", "se_naive", "ci_lower"):
        expected = column(general, key)
        np.testing.assert_allclose(column(quick, key), expected, 1e-7, 1e-10)


@pytest.mark.parametrize("weighting", [[], NEGATIVE], ids=["positive", "negative"])
@pytest.mark.parametrize("income", INCOMES)
def test_reimputed_replicates_are_those_of_separate_sorts(income, weighting, monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": HOT_DECK,
        "derive": {"income": INCOMES[income]},
        "variance": {"replicates": 20},
        "estimates": publication("income"),
    }
    quick, general, given = both_ways(DATA, design, monkeypatch)
    assert len(given) >= 4 and all(given)
    assert_same(quick, general)


def households():
    """Return households of one to four persons, who differ in `sex` and in `adult` alone."""
    data = DATA.with_columns(home=pl.int_range(pl.len()), size=pl.int_range(pl.len()) % 4 + 1)
    persons = data[np.repeat(np.arange(len(data)), data["size"])]
    order = np.random.default_rng(0).permutation(len(persons))
    return persons.with_columns(persons["sex"].gather(order), persons["adult"].gather(order))


@pytest.mark.parametrize(
    ("income", "weighting", "per", "always_alike"),
    [
        ("amounts", [], {"per": "home"}, True),
        ("heaps with zeros and debts", NEGATIVE, {"per": "home"}, True),
        ("amounts", [], {}, False),
        ("amounts", {"step": "calibrate", "totals": {"noise": 0}}, {"per": "home"}, False),
    ],
    ids=["alike", "ties and negative weights", "own donors", "own weights"],
)
def test_households_are_sorted_as_their_members_would_be(
    income, weighting, per, always_alike, monkeypatch
):
    data = households()
    data = data.with_columns(noise=np.random.default_rng(1).normal(size=len(data)))
    design = {
        "stages": THREE_STAGES[:1],
        "weight": "w",
        "weighting": weighting,
        "impute": {"y": HOT_DECK["y"] | {"classes": "area"} | per},
        "derive": {"income": INCOMES[income]},
        "variance": {"replicates": 10},
        "estimates": publication("income"),
    }
    ranks_of_rows = AlikeRows.ranks_of_rows
    sorts_of_runs = []

    def watched(runs, ascending):
        sorts_of_runs.append(len(ascending))
        return ranks_of_rows(runs, ascending)

    monkeypatch.setattr(AlikeRows, "ranks_of_rows", watched)
    quick, general, given = both_ways(data, design, monkeypatch)
    assert all(given)
    if always_alike:
        assert len(sorts_of_runs) == len(given)
    assert_same(quick, general)


def test_runs_end_where_a_value_or_a_weight_changes():
    runs = AlikeRows.find(np.array([5, 5, 5, 5, 2, 2]), np.array([1, 1, 3, 3, 3, 3]))
    assert runs.firsts.tolist() == [0, 2, 4]
    assert runs.agree_in(np.array([[7, 7, 7, 7, 1, 1], [0, 0, 4, 4, 1, 1]]))
    assert not runs.agree_in(np.array([[7, 7, 7, 7, 1, 1], [0, 0, 4, 4, 1, 2]]))


def test_several_imputations_of_each_replicate_share_a_sort(monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "pmm", "predictors": "x"}},
        "variance": {"replicates": 10, "imputations": 3},
        "estimates": [each for each in publication("y") if "interval" not in each],
    }
    quick, general, given = both_ways(DATA, design, monkeypatch)
    assert given and all(given)
    assert_same(quick, general)


def test_adjusted_values_share_a_sort(monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "regression", "predictors": "x"}},
        "variance": {"replicates": 20},
        "estimates": publication("y"),
    }
    quick, general, given = both_ways(DATA, design, monkeypatch)
    assert {row["estimator"] for row in quick.rows} >= {"adjusted"}
    assert len(given) >= 2 and all(given)
    assert_same(quick, general)


def test_rows_without_a_value_stay_out_of_the_sort(monkeypatch):
    requests = [each | {"where": "z IS NOT NULL"} for each in publication("z")]
    design = {"stages": THREE_STAGES, "variance": {"replicates": 20}, "estimates": requests}
    quick, general, given = both_ways(DATA, design, monkeypatch)
    assert given and all(given)
    assert_same(quick, general)


def test_a_domain_with_a_minute_share_of_the_weight_takes_the_general_way(monkeypatch):
    data = DATA.with_columns(w=pl.when(area=3).then(pl.col("w") * 1e-18).otherwise("w"))
    design = {
        "stages": THREE_STAGES,
        "weight": "w",
        "variance": {"replicates": 20},
        "estimates": {"statistic": "gini", "of": "x", "by": "area"},
    }
    quick, general, given = both_ways(data, design, monkeypatch)
    assert given and not any(given)
    assert_same(quick, general)


@pytest.mark.parametrize("seed", range(5))
def test_values_that_differ_in_their_last_digits_are_sorted_too(seed):
    random = np.random.default_rng(seed)
    values = random.choice([-3.0, -0.0, 0.0, 1e-310, 0.1, 7.0], (4, 300))
    values *= 1 + random.integers(0, 50, values.shape) * 2.0**-52
    ascending = SortedValues.of(values)
    assert (ascending.values == np.sort(values, axis=1)).all()
    assert (np.take_along_axis(values, ascending.rows, axis=1) == ascending.values).all()
    assert (np.sort(ascending.rows, axis=1) == np.arange(300)).all()


@pytest.mark.parametrize("statistic", ["gini", "quintile-share"])
def test_debts_that_cancel_the_incomes_leave_no_ratio(statistic):
    incomes = [-0.3, 0.1, 0.2] + [0 if statistic == "gini" else 5] * 12
    design = {
        "stages": [{"population": 150}],
        "variance": {"replicates": 10},
        "estimates": {"statistic": statistic, "of": "y"},
    }
    result = survboot.estimate(pl.DataFrame({"y": incomes}, strict=False), design)
    assert np.isnan(column(result, "estimate")).all()
