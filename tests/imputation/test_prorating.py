"""`prorate`: exact values, a plain replay of the replicates, and what reads the prorated values."""

import numpy as np
import polars as pl
import pytest
from polars import col, when
from support import call, codes, column, plain_replicates, saved, weight_matrix

import survboot

PARTS = ["wages", "goods", "other"]
PRORATE = [{"parts": PARTS, "total": "costs"}]
ON_COSTS = {"method": "ratio", "predictors": "costs"}
ON_VAT = {"method": "ratio", "predictors": "vat"}


def firms(size=120, seed=0, gaps=PARTS):
    """Two years of a panel. `net` is negative for many firms, so a ratio to it is too."""
    rng = np.random.default_rng(seed)
    vat = rng.lognormal(4, 0.5, size)
    costs = vat * rng.lognormal(0, 0.2, size)
    year = np.arange(size) // (size // 2)
    shares = rng.gamma(np.where(year[:, None], [8, 3, 2], [3, 6, 2]))
    amounts = costs[:, None] * shares / shares.sum(axis=1, keepdims=True)
    profit = vat * rng.uniform(0.1, 0.4, size)
    frame = pl.DataFrame(
        {
            "firm": np.arange(size) % (size // 2),
            "year": year,
            "N": np.full(size, 2 * size),
            "w": rng.uniform(1, 3, size),
            "sector": rng.choice(["a", "b"], size),
            "vat": vat,
            "net": vat - 48,
            "costs": costs,
            "profit": profit,
            "turnover": costs + profit,
            "tax": 0.3 * amounts[:, 0] * rng.lognormal(0, 0.1, size),
            **dict(zip(PARTS, amounts.T)),
        }
    ).with_row_index("row")
    return frame.with_columns(
        frame[name].set(pl.Series(rng.random(size) < 0.3), None) for name in gaps
    )


def design(impute=None, of=PARTS, **keys):
    return {
        "weight": "w",
        "stages": [{"id": "row"}],
        "impute": dict.fromkeys(PARTS, ON_COSTS) | (impute or {}),
        "prorate": PRORATE,
        "variance": {"replicates": 12},
        "estimates": [{"statistic": "total", "of": of}],
    } | keys


# The plain replay. `v` maps names to columns, with NaN in the gaps, and `w` is one set of weights.


def ratio(y, x, w, asked=True):
    seen = ~np.isnan(y) & asked
    return np.where(np.isnan(y) & asked, x * (w[seen] @ y[seen]) / (w[seen] @ x[seen]), y)


def prorate(v, imputed, total, w, wave=None):
    """Return the parts after prorating. `imputed` holds them after their imputation."""
    wave = np.zeros(len(w)) if wave is None else wave
    is_gap = {name: np.isnan(v[name]) & ~np.isnan(imputed[name]) for name in imputed}
    complete = ~np.any(list(is_gap.values()), axis=0)
    result = {name: values.copy() for name, values in imputed.items()}
    for i in np.flatnonzero(~complete):
        gaps = [name for name in imputed if is_gap[name][i]]
        left = max(total[i] - np.nansum([v[name][i] for name in imputed]), 0)
        sizes = [max(imputed[name][i], 0) for name in gaps]
        if sum(sizes) == 0:
            sizes = [np.nansum((w * v[name])[complete & (wave == wave[i])]) for name in gaps]
        for name, size in zip(gaps, sizes):
            result[name][i] = left * size / sum(sizes)
    return result


def by_ratios(v, w, x="costs", total=None):
    imputed = {name: ratio(v[name], v[x], w) for name in PARTS}
    return prorate(v, imputed, v["costs"] if total is None else total, w)


def assert_replayed(data, given, complete):
    """The estimates, the replicates and the completed file are those of `complete(v, w)`."""
    names = given["estimates"][0]["of"]
    v = {name: data[name].to_numpy() for name in data.columns}
    weights = weight_matrix(survboot.weights(data, given).frame)
    samples = [complete(v, w) for w in weights]
    expected = np.array(
        [[np.nansum(w * sample[name]) for name in names] for w, sample in zip(weights, samples)]
    )
    result = survboot.estimate(data, given)
    by_name = [[row["variable"] == name for name in names] for row in result.rows]  # over waves
    assert column(result, "estimate") @ by_name == pytest.approx(expected[0], rel=1e-8)
    assert result.replicates @ by_name == pytest.approx(expected[1:], rel=1e-8)
    assert plain_replicates(data, given) @ by_name == pytest.approx(expected[1:], rel=1e-8)
    frame = survboot.impute(data, given).frame
    for name in names:
        assert frame[name].to_numpy() == pytest.approx(samples[0][name], rel=1e-8, nan_ok=True)
    return result


def assert_adds_up(frame):
    assert frame.select(PARTS).sum_horizontal().to_numpy() == pytest.approx(frame["costs"])


BY_HAND = pl.DataFrame(
    [
        # w, costs, the three parts, and the values that are copied into their gaps
        (1, 100, 50, 30, 20, 0, 0, 0),
        (3, 100, 10, 70, 20, 0, 0, 0),
        (1, 100, 40, None, None, 0, 10, 30),  # one factor
        (1, 100, None, None, 10, -5, 20, 0),  # a negative imputed value
        (1, 100, None, None, 20, 0, -1, 0),  # the shares, 80 to 240
        (1, 100, 70, 40, None, 0, 0, 9),  # the observed parts exceed the total
        (1, 100, 60, 40, None, 0, 0, 9),  # they just meet it
        (0, 100, -7, 900, None, 0, 0, 9),  # no weight
    ],
    schema=["w", "costs", *PARTS, *(f"last_{name}" for name in PARTS)],
    orient="row",
).with_row_index("row")
COPIES = {name: {"method": "copy", "from": f"last_{name}"} for name in PARTS}


def test_values_by_hand():
    completed = survboot.impute(BY_HAND, design(COPIES))
    assert completed.frame.select(PARTS).rows() == [
        (50, 30, 20),
        (10, 70, 20),
        (40, 15, 45),
        (0, 90, 10),
        (20, 60, 20),
        (70, 40, 0),
        (60, 40, 0),
        (-7, 900, None),
    ]
    (warning,) = completed.warnings
    assert warning["code"] == "parts_exceed_total"
    assert "in 1 row (data row 6). In 1 the observed parts exceed it" in warning["message"]


def test_without_a_row_that_has_all_parts_they_share_equally():
    frame = survboot.impute(BY_HAND[2:], design(COPIES)).frame
    assert frame.select(PARTS).row(2) == (40, 40, 20)


@pytest.mark.parametrize(("costs", "warns"), [(100.09, 0), (99.91, 0), (100.11, 1), (99.89, 1)])
def test_observed_parts_may_miss_the_total_by_a_thousandth(costs, warns):
    data = BY_HAND[:5].with_columns(costs=when(col("row") == 0).then(costs).otherwise("costs"))
    given = design(COPIES, of=[*PARTS, "last_goods"])
    result = survboot.estimate(data, given)
    assert codes(result).count("parts_exceed_total") == warns
    assert ["parts_exceed_total" in row["flags"] for row in result.rows] == [warns] * 3 + [False]
    assert survboot.impute(data, given).frame.select(PARTS).row(0) == (50, 30, 20)


def test_parts_have_the_variance_of_their_total_together():
    result = assert_replayed(firms(), design(), by_ratios)
    assert {row["estimator"] for row in result.rows} == {"reimputed"}
    total = survboot.estimate(firms(), design(of="costs"))
    assert result.replicates.sum(axis=1) == pytest.approx(total.replicates[:, 0], rel=1e-12)


def test_negative_imputed_values_and_the_shares_under_calibration():
    step = {"step": "calibrate", "totals": {"sector": {"a": 130, "b": 110}}}
    given = design({key: {"method": "copy", "from": "net"} for key in PARTS}, weighting=[step])

    def complete(v, w):
        imputed = {name: np.where(np.isnan(v[name]), v["net"], v[name]) for name in PARTS}
        return prorate(v, imputed, v["costs"], w)

    result = assert_replayed(firms(), given, complete)
    assert "negative_imputed" not in codes(result)


@pytest.mark.parametrize("version", [1, 2])
def test_shares_are_those_of_the_wave(version):
    given = design(
        {key: {"method": "copy", "from": "net"} for key in PARTS},
        stages=[{"id": "firm"}],
        waves={"column": "year"},
        variance={"replicates": 12, "draws_version": version},
    )

    def complete(v, w):
        imputed = {name: np.where(np.isnan(v[name]), v["net"], v[name]) for name in PARTS}
        return prorate(v, imputed, v["costs"], w, v["year"])

    assert_replayed(firms(), given, complete)


def test_a_part_that_is_not_imputed_and_a_total_that_is():
    data = firms(gaps=["wages", "goods", "costs"])
    given = design(of=[*PARTS, "costs"])
    given["impute"] = {"costs": ON_VAT, "wages": ON_COSTS, "goods": ON_VAT}

    def complete(v, w):
        costs = ratio(v["costs"], v["vat"], w)
        imputed = {
            "wages": ratio(v["wages"], costs, w),
            "goods": ratio(v["goods"], v["vat"], w),
            "other": v["other"],
        }
        return prorate(v, imputed, costs, w) | {"costs": costs}

    result = assert_replayed(data, given, complete)
    assert [row["estimator"] for row in result.rows] == [*["reimputed"] * 2, "plain", "adjusted"]


def test_a_total_that_is_imputed_from_a_part_sees_it_unprorated():
    given = design(dict.fromkeys(PARTS, ON_VAT), of=[*PARTS, "costs"])
    given["impute"]["costs"] = {"method": "ratio", "predictors": "wages"}

    def complete(v, w):
        costs = ratio(v["costs"], ratio(v["wages"], v["vat"], w), w)
        return by_ratios(v, w, "vat", costs) | {"costs": costs}

    assert_replayed(firms(gaps=[*PARTS, "costs"]), given, complete)


def test_a_total_that_is_derived_from_an_imputed_variable():
    given = design(
        dict.fromkeys(PARTS, ON_VAT) | {"profit": ON_VAT}, derive={"costs": "turnover - profit"}
    )

    def complete(v, w):
        return by_ratios(v, w, "vat", v["turnover"] - ratio(v["profit"], v["vat"], w))

    assert_replayed(firms(gaps=[*PARTS, "profit"]).drop("costs"), given, complete)


def test_later_entries_see_prorated_values_wherever_they_are_written():
    given = design(of=["tax", "labour"], derive={"labour": "wages + tax"})
    on_wages = {"method": "ratio", "predictors": "wages"}
    given["impute"] = {"wages": ON_COSTS, "tax": on_wages, "goods": ON_COSTS, "other": ON_COSTS}

    def complete(v, w):
        wages = by_ratios(v, w)["wages"]
        tax = ratio(v["tax"], wages, w)
        return {"tax": tax, "labour": wages + tax}

    assert_replayed(firms(gaps=[*PARTS, "tax"]), given, complete)


def test_what_is_derived_for_a_part_is_derived_again():
    on_rest = {"method": "ratio", "predictors": "rest"}
    given = design({"goods": on_rest}, of=[*PARTS, "rest"], derive={"rest": "costs - wages"})

    def complete(v, w):
        imputed = {name: ratio(v[name], v["costs"], w) for name in PARTS}
        imputed["goods"] = ratio(v["goods"], v["costs"] - imputed["wages"], w)
        parts = prorate(v, imputed, v["costs"], w)
        return parts | {"rest": v["costs"] - parts["wages"]}

    assert_replayed(firms(), given, complete)


def test_a_part_that_is_the_total_of_another_entry():
    given = design(
        of=[*PARTS, "costs", "profit"],
        prorate=[*PRORATE, {"parts": ["costs", "profit"], "total": "turnover"}],
    )
    given["impute"] = {"costs": ON_VAT} | given["impute"] | {"profit": ON_VAT}

    def complete(v, w):
        imputed = {name: ratio(v[name], v["vat"], w) for name in ("costs", "profit")}
        outer = prorate(v, imputed, v["turnover"], w)
        return outer | by_ratios(v | outer, w)

    assert_replayed(firms(gaps=[*PARTS, "costs", "profit"]), given, complete)


@pytest.mark.parametrize("otherwise", [{}, {"otherwise": 0}])
def test_an_imputed_value_decides_who_is_asked_for_a_part(otherwise):
    data = firms(gaps=[*PARTS, "profit"])
    data = data.with_columns(other=when(col("profit") > 13).then("other"))
    given = design(derive={"any_other": "coalesce(other, 0)"}, of=["wages", "goods", "any_other"])
    given["impute"] = {"profit": ON_VAT} | given["impute"]
    given["impute"]["other"] = ON_COSTS | {"where": "profit > 13"} | otherwise
    who_is_asked = set()

    def complete(v, w):
        asked = ratio(v["profit"], v["vat"], w) > 13
        who_is_asked.add(asked.tobytes())
        imputed = {name: ratio(v[name], v["costs"], w) for name in PARTS}
        imputed["other"] = ratio(v["other"], v["costs"], w, asked)
        parts = prorate(v, imputed, v["costs"], w)
        return parts | {"any_other": np.nan_to_num(parts["other"])}

    assert_replayed(data, given, complete)
    assert len(who_is_asked) > 1


def test_values_that_the_file_has_imputed_are_prorated_too():
    data = firms().with_columns(seen=col("wages").is_not_null(), wages=col("wages").fill_null(20))
    given = design({"wages": ON_COSTS | {"response": "seen", "existing": "keep"}})

    def complete(v, w):
        answers = v | {"wages": np.where(v["seen"], v["wages"], np.nan)}
        imputed = {name: ratio(answers[name], v["costs"], w) for name in PARTS}
        imputed["wages"] += v["wages"] - ratio(answers["wages"], v["costs"], v["w"])
        return prorate(answers, imputed, v["costs"], w)

    assert_replayed(data, given, complete)


def test_the_total_comes_before_the_bounds_with_a_warning():
    given = design({"wages": ON_COSTS | {"bounds": [0, 30]}})

    def complete(v, w):
        imputed = {name: ratio(v[name], v["costs"], w) for name in PARTS}
        imputed["wages"] = np.where(np.isnan(v["wages"]), imputed["wages"].clip(0, 30), v["wages"])
        return prorate(v, imputed, v["costs"], w)

    result = assert_replayed(firms(), given, complete)
    frame = survboot.impute(firms(), given).frame
    outside = frame.filter(col("wages_imputed") == 1, col("wages") > 30).height
    (message,) = (w["message"] for w in result.warnings if w["code"] == "prorated_past_bounds")
    assert f"`wages` outside its `bounds` in {outside} rows" in message
    within = design({"wages": ON_COSTS | {"bounds": [0, "costs"]}})
    assert "prorated_past_bounds" not in codes(survboot.estimate(firms(), within))


def test_parts_of_units_are_prorated_as_in_a_file_of_units():
    """Firms have one to three rows, which share the firm's weight. A further row has none."""
    units = firms()
    rows = units[np.repeat(np.arange(units.height), 1 + np.arange(units.height) % 3)]
    without_weight = units.with_columns(w=0.0, costs=None)
    data = pl.concat([rows, without_weight]).with_columns(net=-1.0)
    data = data.with_columns(w=col("w") * pl.len().over("row") / (pl.len().over("row") - 1))
    # An answer in any of a unit's rows is the unit's, and so is observed.
    data = data.with_columns(wages=when(col("row").is_first_distinct()).then("wages"))
    copy = {"method": "copy", "from": "net"}
    per_row = survboot.impute(data, design(dict.fromkeys(PARTS, copy | {"per": "row"}))).frame
    per_unit = survboot.impute(units.with_columns(net=-1.0), design(dict.fromkeys(PARTS, copy)))
    expected = per_unit.frame.select(PARTS)[per_row["row"]].to_numpy()
    assert per_row.select(PARTS).to_numpy() == pytest.approx(expected)


def test_parts_that_the_weighting_needs_are_prorated_before_it():
    step = {"step": "calibrate", "totals": {"wages": 7000}}
    data = firms()
    frame = survboot.weights(data, design(weighting=[step])).frame
    v = {name: data[name].to_numpy() for name in data.columns}
    assert frame["wages"].to_numpy() == pytest.approx(by_ratios(v, v["w"])["wages"])
    assert weight_matrix(frame) @ frame["wages"].to_numpy() == pytest.approx(7000)
    assert "imputed_in_weighting" in codes(survboot.estimate(data, design(weighting=[step])))


def test_supplied_weights_give_the_same_replicates():
    data = firms()
    weights = survboot.weights(data, design()).frame.select(r"^rep_\d+$")
    supplied = design(replicate_weights={"columns": "rep_*", "type": "bootstrap"}, variance={})
    del supplied["stages"]
    result = survboot.estimate(data.hstack(weights), supplied)
    assert result.replicates == pytest.approx(survboot.estimate(data, design()).replicates)


def test_weights_carry_a_prorated_part():
    frame = survboot.weights(firms(), design(), carry="goods").frame
    result = survboot.estimate(firms(), design(of="goods"))
    totals = weight_matrix(frame) @ frame["goods"].to_numpy()
    assert totals == pytest.approx([result.rows[0]["estimate"], *result.replicates[:, 0]])


def test_the_imputed_share_is_that_of_the_prorated_values():
    frame = survboot.impute(firms(), design()).frame
    amounts = frame["w"] * frame["goods"]
    (row,) = survboot.estimate(firms(), design(of="goods")).rows
    assert row["imputed_share"] == pytest.approx(
        amounts.dot(frame["goods_imputed"]) / amounts.sum()
    )


RANDOM = {
    "hot-deck": {key: {"method": "hot-deck"} for key in PARTS},
    "together": {"wages": {"method": "nearest", "predictors": "costs", "together": PARTS[1:]}},
    "residuals": {key: {"method": "random-regression", "predictors": "costs"} for key in PARTS},
    "normal": {key: {"method": "normal", "predictors": "costs"} for key in PARTS},
    "pmm": {
        name: {"method": "pmm", "predictors": [other for other in PARTS if other != name]}
        for name in PARTS
    },
}


@pytest.mark.parametrize("rules", RANDOM)
def test_drawn_values_add_up_in_every_replicate(rules):
    data = firms()
    given = design(of=[*PARTS, "costs"]) | {"impute": RANDOM[rules]}
    given["estimates"].append({"statistic": "median", "of": "wages"})
    result = survboot.estimate(data, given)
    expected = "multiple" if rules in ("normal", "pmm") else "reimputed-twice"
    assert {row["estimator"] for row in result.rows if row["variable"] != "costs"} == {expected}
    assert result.replicates[:, :3].sum(axis=1) == pytest.approx(result.replicates[:, 3])
    assert "model_omits" not in codes(result)

    # The same draws without prorating, prorated by hand, are the file.
    v = {name: data[name].to_numpy() for name in data.columns}
    prorated = survboot.impute(data, given).frame.iter_slices(data.height)
    drawn = survboot.impute(data, given | {"prorate": []}).frame.iter_slices(data.height)
    for after, before in zip(prorated, drawn, strict=True):
        by_hand = prorate(v, {name: before[name].to_numpy() for name in PARTS}, v["costs"], v["w"])
        for name in PARTS:
            assert after[name].to_numpy() == pytest.approx(by_hand[name])


def test_another_equation_is_fitted_on_the_prorated_part():
    """`tax` is exactly 0.3 × the wages, and only prorating gives a lone gap its true value."""
    data = firms(gaps=["wages", "tax"]).with_columns(
        tax=when(col("tax").is_not_null()).then(0.3 * (col("costs") - col("goods") - col("other")))
    )
    given = design()
    given["impute"] = {
        "tax": {"method": "normal", "predictors": "wages"},
        "wages": {"method": "normal", "predictors": ["vat", "tax"]},
    }
    frame = survboot.impute(data, given).frame
    assert_adds_up(frame)
    assert frame["tax"].to_numpy() == pytest.approx(0.3 * frame["wages"].to_numpy(), rel=1e-5)


def test_copies_of_rows_add_up_under_the_unscaled_bootstrap():
    variance = {"method": "unscaled-bootstrap", "replicates": 12}
    given = design(RANDOM["normal"], of=[*PARTS, "costs"], variance=variance)
    replicates = survboot.estimate(firms(), given).replicates
    assert replicates[:, :3].sum(axis=1) == pytest.approx(replicates[:, 3])


def test_a_stage_has_estimates_of_its_own():
    stages = [{"id": "firm", "population": "N"}, {"id": "year", "population": 4}]
    given = design(stages=stages)
    given["estimates"].append({"statistic": "total", "of": "N", "stage": 1})
    assert survboot.estimate(firms(), given).rows[-1]["estimate"] == pytest.approx(240 * 240)


@pytest.mark.slow
def test_it_shows_in_check_and_the_report(tmp_path):
    BY_HAND.write_csv(data := tmp_path / "data.csv")
    path = saved(tmp_path, design(COPIES))
    checked = " ".join(call("check", data, "--design", path, "--format", "table").out.split())
    assert "4. wages + goods + other, prorated to costs 5" in checked
    assert "set to 0, since the observed parts exceed the total 1" in checked

    options = ["--design", path, "--format", "json", "--report"]
    output = call("estimate", data, *options, tmp_path / "report.html").json()
    assert output["provenance"]["design"]["prorate"] == PRORATE
    assert output["design"]["prorating"][0]["rows_prorated"] == 5
    sentence = "In 5 rows, the imputed values of wages, goods, other were prorated"
    assert sentence in (tmp_path / "report.html").read_text()
    assert call("estimate", data, *options, tmp_path / "report.xlsx").status == 0
    assert call("compare", data, "--design", path).status == 0


def test_a_later_wave_reads_the_prorated_values_of_the_one_before():
    """`goods` and `other` need no earlier wave, yet each wave must know that it imputed them."""
    on_last = {"method": "copy", "from": "last", "fallback": [{"method": "copy", "from": "vat"}]}
    given = design(
        {key: {"method": "copy", "from": "net"} for key in PARTS} | {"wages": on_last},
        derive={"last": {"previous": "wages", "per": "firm", "values": "completed"}},
        stages=[{"id": "firm"}],
        waves={"column": "year"},
    )

    def complete(v, w):
        def prorated(source):
            imputed = {name: np.where(np.isnan(v[name]), v["net"], v[name]) for name in PARTS}
            imputed["wages"] = np.where(np.isnan(v["wages"]), source, v["wages"])
            return prorate(v, imputed, v["costs"], w, v["year"])

        first = v["year"] == 0
        return prorated(np.append(v["vat"][first], prorated(v["vat"])["wages"][first]))

    assert_replayed(firms(), given, complete)
