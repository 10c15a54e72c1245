"""`previous` with `lag` and `values: completed`: the values, in the sample and in replicates."""

import pickle

import numpy as np
import polars as pl
import pytest
from chained_panel import (
    BY_REGISTER,
    DATA,
    DESIGN,
    LAST_Y,
    WAVES,
    assert_replayed,
    panel,
    previous,
    ratio_to,
    replay,
    shifted,
    totals_of,
    weights_of,
)
from polars import col
from support import codes, column, fault, opened

import survboot
from survboot.chain.chained_waves import ChainedWaves
from survboot.chain.single_imputation import SingleImputation

HOT_DECK = {"method": "hot-deck"}


def with_version(version, design=DESIGN):
    return design | {"variance": design["variance"] | {"draws_version": version}}


def by_ratio(wave, earlier):
    wave["y"] = wave.by_ratios("y", wave.previous(earlier, "y"), wave["x"])


def test_a_firm_that_is_missing_twice_keeps_its_size():
    data, design = fault("previous-not-chained")
    observed = survboot.impute(data, design).frame.filter(firm=1)["y"]
    assert observed.to_list() == pytest.approx([1500, 1562.9, 41.8], abs=0.05)
    design["derive"]["last_y"]["values"] = "completed"
    completed = survboot.impute(data, design).frame.filter(firm=1)["y"]
    assert completed.to_list() == pytest.approx([1500, 1562.9, 1613.7], abs=0.05)
    assert survboot.estimate(data, design).rows[2]["estimate"] == pytest.approx(12043.3, abs=0.05)


# Slow replays on the product's own weights.


@pytest.mark.parametrize("version", [1, 2])
def test_the_ratio_to_the_completed_wave_before(version):
    result = assert_replayed(with_version(version), by_ratio, "y")
    assert {row["estimator"] for row in result.rows} == {"reimputed"}


def test_with_supplied_weights():
    weights = weights_of()
    data = DATA.with_columns(w=weights[0], **{f"r{b}": each for b, each in enumerate(weights[1:])})
    design = {key: DESIGN[key] for key in ("waves", "weight", "derive", "impute")}
    design["replicate_weights"] = {"columns": "r*", "type": "bootstrap"}
    assert_replayed(design, by_ratio, "y", data=data)


def test_two_lags():
    def complete(wave, earlier):
        lagged = [wave.previous(earlier, "y", lag) for lag in (1, 2)]
        wave["y"] = wave.by_ratios("y", *lagged, wave["x"])

    rule = ratio_to("last_y", {"method": "ratio", "predictors": ["older"]}, BY_REGISTER)
    design = DESIGN | {"derive": {"last_y": LAST_Y, "older": previous("y", lag=2)}}
    design["impute"] = {"y": rule}
    assert_replayed(design, complete, "y")
    assert set(survboot.impute(DATA, design).frame["y_rule"]) == {0, 1, 2, 3}


def test_two_variables_through_a_sum_over_units():
    def complete(wave, earlier):
        wave["y"] = wave.by_ratios("y", wave.previous(earlier, "pooled"), wave["x"])
        wave["z"] = wave.by_ratios("z", wave["y"])
        both = wave["y"] + wave["z"]
        wave["pooled"] = np.array([both[wave["group"] == each].sum() for each in wave["group"]])

    derive = {"pooled": {"sum": "y + z", "per": "group"}, "last": previous("pooled")}
    impute = {"y": ratio_to("last", BY_REGISTER), "z": {"method": "ratio", "predictors": ["y"]}}
    assert_replayed(DESIGN | {"derive": derive, "impute": impute}, complete, "y", "z", "pooled")


def test_an_imputation_that_lies_between_those_of_a_cycle():
    def complete(wave, earlier):
        wave["v"] = wave.by_ratios("v", wave["x"])
        wave["y"] = wave.by_ratios("y", wave.previous(earlier, "z"), wave["x"])
        wave["z"] = wave.by_ratios("z", wave["y"] + wave["v"])

    data = DATA.with_columns(v=pl.when(col("firm") % 4 > 0).then(col("x") ** 1.2))
    impute = {
        "y": ratio_to("last_z", BY_REGISTER),
        "v": BY_REGISTER,
        "z": {"method": "ratio", "predictors": ["both"]},
    }
    design = DESIGN | {"derive": {"both": "y + v", "last_z": previous("z")}, "impute": impute}
    assert_replayed(design, complete, "y", "z", data=data)


def test_one_cycle_that_rests_on_another():
    def complete(wave, earlier):
        by_ratio(wave, earlier)
        wave["z"] = wave.by_ratios("z", wave.previous(earlier, "z"), wave["y"])

    design = DESIGN | {"derive": {"last_z": previous("z"), "last_y": LAST_Y}}
    by_y = {"method": "ratio", "predictors": ["y"]}
    design["impute"] = DESIGN["impute"] | {"z": ratio_to("last_z", by_y)}
    assert_replayed(design, complete, "z")


@pytest.mark.parametrize("order", [("y", "z"), ("z", "y")])
def test_without_a_cycle_it_is_a_plain_step(order):
    def complete(wave, earlier):
        wave["y"] = wave.by_ratios("y", wave["x"])
        wave["z"] = wave.by_ratios("z", wave.previous(earlier, "y"), wave["x"])

    rules = {"y": BY_REGISTER, "z": ratio_to("last_y", BY_REGISTER)}
    design = DESIGN | {"impute": {name: rules[name] for name in order}}
    assert_replayed(design, complete, "z")
    chain = opened(DATA, design).fitted.full_sample.chain
    assert [step.name for step in chain] == ["y", "last_y", "z"]


RUNNING_TOTAL = {"carried": previous("to_date"), "to_date": "coalesce(carried, 0) + y"}


def test_a_running_total_and_its_imputed_share():
    def complete(wave, earlier):
        wave["answered"] = np.nan_to_num(wave["y"])
        wave["y"] = wave.by_ratios("y", wave["x"])
        for total, source in (("to_date", "y"), ("answered_to_date", "answered")):
            wave[total] = np.nan_to_num(wave.previous(earlier, total)) + wave[source]

    design = DESIGN | {"derive": RUNNING_TOTAL, "impute": {"y": BY_REGISTER}}
    result = assert_replayed(design, complete, "to_date")
    answered = replay(complete, ["answered_to_date"])[0]
    shares = 1 - answered / column(result, "estimate")
    np.testing.assert_allclose(column(result, "imputed_share"), shares, rtol=1e-8)


def test_a_variable_that_is_derived_from_its_past_and_then_imputed():
    def complete(wave, earlier):
        wave["stock"] = np.nan_to_num(wave.previous(earlier, "stock")) + wave["y"]
        was_gap = np.isnan(wave["stock"])
        wave["stock"] = wave.by_ratios("stock", wave["x"])
        answered = np.nan_to_num(wave.previous(earlier, "answered")) + wave["y"]
        wave["answered"] = np.where(was_gap, 0, answered)

    derive = {"carried": previous("stock"), "stock": "coalesce(carried, 0) + y"}
    design = DESIGN | {"derive": derive, "impute": {"stock": BY_REGISTER}}
    result = assert_replayed(design, complete, "stock")
    shares = 1 - replay(complete, ["answered"])[0] / column(result, "estimate")
    np.testing.assert_allclose(column(result, "imputed_share"), shares, rtol=1e-8)


def test_a_cycle_without_imputed_values_is_a_plain_column():
    def complete(wave, earlier):
        wave["to_date"] = np.nan_to_num(wave.previous(earlier, "to_date")) + wave["y"]

    data = DATA.with_columns(y=col("x"))
    for impute in ({}, {"y": BY_REGISTER}, {"z": {"method": "normal"}}):
        design = DESIGN | {"derive": RUNNING_TOTAL, "impute": impute}
        result = assert_replayed(design, complete, "to_date", data=data)
        assert {row["estimator"] for row in result.rows} == {"plain"}


# Exact identities.


@pytest.mark.parametrize("values", ["observed", "completed"])
@pytest.mark.parametrize("lag", [1, 2, 3, 4, 10**9])
def test_lag_counts_the_waves_of_the_file(lag, values):
    design = DESIGN | {"derive": {"before": previous("y", lag=lag, values=values)}}
    file = survboot.impute(DATA, design | {"impute": {"y": BY_REGISTER}}).frame
    if values == "observed":
        file = file.with_columns(y=pl.when(y_imputed=0).then("y"))
    assert file["before"].to_list() == shifted(file, "y", lag).to_list()
    assert (file["before"].count() > 20) == (lag < WAVES)


RULES = {
    "random-regression": {"method": "random-regression", "predictors": ["size", "trade"]},
    "nearest": {"method": "nearest", "predictors": ["size", "w"], "together": ["z"]},
    "hot-deck": HOT_DECK | {"classes": ["large", "trade"], "min_respondents": 9},
    "cluster-mean": {"method": "cluster-mean", "bounds": ["size", None]},
    "unweighted": {"method": "regression", "predictors": ["size"], "fit_weights": "none"},
}


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_cycle_that_carries_nothing_changes_no_draw_under_version_2(rule):
    """Both designs impute again in each replicate, one by turns and one on all rows."""
    derive = {"last_y": LAST_Y, "large": "size > 20", "twice": "2 * y"}
    design = with_version(2) | {"impute": {"y": rule}} | totals_of("twice")
    idle = design | {"derive": derive | {"size": "x + 0 * coalesce(last_y, 0)"}}
    by_turns = survboot.estimate(DATA, idle)
    at_once = survboot.estimate(DATA, design | {"derive": derive | {"size": "x"}})
    np.testing.assert_allclose(by_turns.replicates, at_once.replicates, rtol=1e-9)
    for key in ("estimate", "se", "se_naive", "imputed_share", "n_imputed"):
        np.testing.assert_allclose(column(by_turns, key), column(at_once, key), rtol=1e-9)
    assert by_turns.rows[0]["estimator"] == at_once.rows[0]["estimator"]
    assert by_turns.warnings == at_once.warnings


RANDOM_CHAINS = {
    "random-regression": {"method": "random-regression", "predictors": ["last_y"]},
    "nearest": {"method": "nearest", "predictors": ["last_y", "x"]},
}


@pytest.mark.parametrize("rule", RANDOM_CHAINS.values(), ids=RANDOM_CHAINS)
def test_version_2_gives_what_an_office_gets_month_by_month(rule):
    design = with_version(2) | {"impute": {"y": rule | {"fallback": [HOT_DECK]}}}
    at_once = survboot.impute(DATA, design).frame
    done = {}
    for wave in range(1, WAVES + 1):
        rows = DATA.filter(wave=wave)
        last_y = pl.Series([done.get(firm) for firm in rows["firm"]], dtype=pl.Float64)
        alone = survboot.impute(rows.with_columns(last_y=last_y), design | {"derive": {}}).frame
        np.testing.assert_allclose(at_once.filter(wave=wave)["y"], alone["y"], rtol=1e-10)
        done = dict(zip(alone["firm"], alone["y"]))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("rule", RANDOM_CHAINS.values(), ids=RANDOM_CHAINS)
def test_previous_holds_the_values_that_are_written(rule, version):
    design = with_version(version) | {"impute": {"y": rule | {"fallback": [HOT_DECK]}}}
    file = survboot.impute(DATA, design).frame
    np.testing.assert_allclose(file["last_y"], shifted(file, "y"), rtol=1e-12)


@pytest.mark.parametrize("version", [1, 2])
def test_a_replicate_carries_its_own_draws_forward(version):
    """Nobody answers after the first wave, so no total changes, whatever was drawn in it."""
    firms = DATA.filter(wave=1)
    later = [firms.with_columns(wave=wave, y=None, status=None) for wave in (2, 3)]
    data = pl.concat([firms, *later], how="vertical_relaxed")
    design = with_version(version) | {
        "derive": {"last_y": LAST_Y, "last_status": previous("status")},
        "impute": {
            "y": {"method": "copy", "from": "last_y", "fallback": [HOT_DECK]},
            "status": {"method": "copy", "from": "last_status", "fallback": [HOT_DECK]},
        },
        "estimates": [
            {"statistic": "total", "of": "y", "change": 2},
            {"statistic": "proportion", "of": "status", "change": 1},
        ],
    }
    result = survboot.estimate(data, design)
    is_change = ~np.isnan(column(result, "change"))
    assert is_change.sum() == 7
    assert {row["estimator"] for row in result.rows} == {"reimputed-twice"}
    np.testing.assert_allclose(result.replicates[:, is_change], 0, atol=1e-8)
    assert (column(result, "se")[is_change] < 1e-8).all()
    assert (result.replicates[:, ~is_change].std(axis=0) > 0.01).all()


def test_text_keeps_its_levels_where_the_waves_have_different_ones():
    """One wave's levels are all digits, and each wave numbers those of `code` in its own way."""
    of_wave = {1: ["7", "10"], 2: ["10", "b"], 3: ["a", "7"], 4: ["c", "b"]}
    labels = [of_wave[wave][firm % 2] for wave, firm in DATA.select("wave", "firm").rows()]
    data = DATA.with_columns(answer=pl.when(col("y").is_not_null()).then(pl.Series(labels)))
    design = DESIGN | {
        "derive": {"code": "answer || ''", "last_code": previous("code")},
        "impute": {"code": {"method": "copy", "from": "last_code", "fallback": [HOT_DECK]}},
        "estimates": [{"statistic": "count", "of": "code"}],
    }
    file = survboot.impute(data, design).frame
    assert file["last_code"].to_list() == shifted(file, "code").to_list()
    copied = file.filter(code_rule=1)
    assert copied["code"].equals(copied["last_code"]) and copied["code"].n_unique() == 4

    # A level that is new in the last wave is never copied, so only its hot deck can add to it.
    result = survboot.estimate(data, design)
    by_term = {(row["domain"]["wave"], row["term"]): place for place, row in enumerate(result.rows)}
    for wave, unseen in (("1", "abc"), ("2", "ac"), ("3", "c")):
        for level in unseen:
            assert not result.replicates[:, by_term[wave, level]].any()
    assert result.replicates[:, by_term["2", "7"]].any()
    np.testing.assert_allclose(result.replicates.sum(axis=1), WAVES * 580)


def test_a_variable_that_the_weighting_needs_is_chained_with_the_design_weights():
    weighting = [{"step": "calibrate", "totals": {"y": 25000}}]
    held = survboot.impute(DATA, DESIGN | {"weighting": weighting} | totals_of("x")).frame
    unweighted = survboot.impute(DATA, DESIGN | {"weighting": []}).frame
    np.testing.assert_allclose(held["y"], unweighted["y"], rtol=1e-10)
    result = survboot.estimate(DATA, DESIGN | {"weighting": weighting})
    np.testing.assert_allclose(result.replicates, 25000)


def test_under_multiple_imputation_each_sample_reads_its_own_earlier_values():
    design = DESIGN | {
        "derive": {"last_y": LAST_Y, "rise": "y - coalesce(last_y, y)"},
        "impute": {
            "z": {"method": "normal", "predictors": ["rise"]},
            "y": {"method": "normal", "predictors": ["x"]},
        },
    }
    samples = survboot.impute(DATA, design).frame.partition_by("imputation")
    for file in samples:
        assert file["last_y"].to_list() == shifted(file, "y").to_list()
    assert not samples[0]["last_y"].equals(samples[1]["last_y"])

    # In a fixed panel, the total of the rises is the change in the total.
    fixed = DATA.filter(pl.len().over("firm") == WAVES)
    requests = [
        {"statistic": "total", "of": "rise"},
        {"statistic": "total", "of": "y", "change": 1},
    ]
    result = survboot.estimate(fixed, design | {"weighting": [], "estimates": requests})
    se = column(result, "se")
    np.testing.assert_allclose(se[1:WAVES], se[-(WAVES - 1) :], rtol=1e-8)


# What the rest of the product sees.


def test_each_variable_has_one_record_and_one_warning_for_all_waves():
    thin = ratio_to("last_y", BY_REGISTER, classes=["trade", "group"], min_respondents=2)
    design = DESIGN | {"impute": {"y": thin}, "weighting": [], "variance": {"rho": 0}}
    result = survboot.estimate(DATA, design)
    assert {"classes_borrowed", "singular_refit"} <= set(codes(result))
    assert len(set(codes(result))) == len(codes(result))

    (imputation,) = result.design["imputation"]
    file = survboot.impute(DATA, design).frame
    assert imputation["imputed"] == file["y_imputed"].sum() == DATA["y"].null_count()
    has_last = shifted(file, "y").is_not_null()
    assert file["y_rule"].to_list() == (file["y_imputed"] * (2 - has_last.cast(int))).to_list()
    filled = [rule["filled"] for rule in imputation["rules"]]
    assert filled == [(file["y_rule"] == number).sum() for number in (1, 2)]
    chain = [(link["variable"], link["rests_on_imputed"]) for link in result.design["chain"]]
    assert chain == [("last_y", shifted(file, "y_imputed").sum()), ("y", file["y_imputed"].sum())]


def test_carried_weights_give_the_replicates():
    result = survboot.estimate(DATA, DESIGN)
    carried = survboot.weights(DATA, DESIGN, carry="y").frame.filter(wave=WAVES)
    totals = carried["y"].to_numpy() @ carried.select(r"^rep_\d+$").to_numpy()
    np.testing.assert_allclose(totals, result.replicates[:, -1], rtol=1e-8)


@pytest.mark.parametrize("response_variance", ["omit", "independent", "clustered"])
@pytest.mark.parametrize("name", ["y", "z"])
def test_the_second_component_across_waves_is_added_or_flagged(name, response_variance):
    """In a census it is the whole variance. y is in a cycle, and z reads an earlier wave."""
    rules = {"y": DESIGN["impute"]["y"], "z": ratio_to("last_y", BY_REGISTER)}
    design = {
        "waves": DESIGN["waves"],
        "stages": [{"id": "firm", "fraction": 1}],
        "derive": DESIGN["derive"],
        "impute": {"y": BY_REGISTER} | {name: rules[name]},
        "variance": {"replicates": 8, "response_variance": response_variance},
        "estimates": [{"statistic": "total", "of": name, "change": 1}],
    }
    for row in survboot.estimate(DATA, design).rows:
        assert (row["response_variance"] is None) == (response_variance == "clustered")
        assert ("response_variance_undefined" in row["flags"]) == (response_variance == "clustered")
        assert ("response_variance_omitted" in row["flags"]) == (response_variance == "omit")
        assert (row["cv"] > 1e-9) == (response_variance == "independent")


def test_a_turn_holds_ordinary_steps_over_its_own_rows_alone():
    (chained,) = opened(DATA, DESIGN).fitted.full_sample.chain
    assert isinstance(chained, ChainedWaves)
    assert [len(turn.rows) for turn in chained.turns] == [48, 39, 60, 48]
    for turn in chained.turns:
        (step,) = turn.steps
        assert isinstance(step, SingleImputation)
        assert len(step.imputed.status.asked) == len(turn.rows)
    # A cluster's workers each get a copy, which must hold no table.
    assert b"DataFrame" not in pickle.dumps(chained)


@pytest.mark.slow
def test_the_variance_of_a_chained_total_is_about_unbiased():
    """Each sample is a new draw of firms and of gaps, so the estimates' spread is the truth."""
    runs = 150
    design = DESIGN | {"stages": [{"id": "firm"}], "weighting": [], "variance": {"replicates": 40}}
    figures = []
    for seed in range(runs):
        row = survboot.estimate(panel(90, seed), design, seed=seed, jobs=1).rows[-1]
        figures.append((row["estimate"], row["variance"]))
    estimates, variances = np.transpose(figures)
    squares = (estimates - estimates.mean()) ** 2
    ratio = variances.mean() / squares.mean()
    error = (variances - ratio * squares).std() / squares.mean() / np.sqrt(runs)
    assert abs(ratio - 1) < 3 * error
