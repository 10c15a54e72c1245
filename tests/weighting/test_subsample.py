"""The step `subsample`: its weights, its share of the variance, and what it tells the user."""

import numpy as np
import polars as pl
import pytest
from support import (
    assert_bias,
    call,
    codes,
    column,
    fault,
    opened,
    r,
    saved,
    simulate,
    weight_matrix,
)

import survboot
from survboot.variance.second_component.weighting_shares import weighting_shares

UNDEFINED = "response_variance_undefined"
OMITTED = "response_variance_omitted"
PHASE = {"step": "subsample", "selected": "selected", "strata": "screen"}
OF_HOUSEHOLDS = {"step": "subsample", "selected": "drawn", "strata": "urban", "per": "household"}
NONRESPONSE = {"step": "nonresponse", "response": "answered"}
TOTAL = {"statistic": "total", "of": "y"}
MEDIAN = {"statistic": "median", "of": "y"}


def persons(size=600, seed=0):
    """A first phase in which the second draws 30% and 50% of two strata, or whole households."""
    rng = np.random.default_rng(seed)
    household = np.sort(rng.integers(size // 3, size=size))
    screen = rng.integers(2, size=size)
    selected = np.zeros(size, bool)
    for stratum, fraction in enumerate([0.3, 0.5]):
        rows = np.flatnonzero(screen == stratum)
        selected[rng.choice(rows, round(fraction * len(rows)), replace=False)] = True
    x = rng.gamma(4, 2, size)
    y = 5 + x + 4 * screen + 3 * rng.normal(size=size)[household] + 2 * rng.normal(size=size)
    return pl.DataFrame(
        {
            "person": np.arange(size),
            "household": household,
            "area": household // 8,
            "urban": household % 2,
            "sex": rng.choice(["F", "M"], size),
            "screen": screen,
            "selected": selected,
            "drawn": (rng.random(size) < 0.6)[household],
            "answered": rng.random(size) < 0.7,
            "w": rng.uniform(2, 6, size),
            "x": x,
            "y": y,
            "gappy": pl.Series(y).set(pl.Series(rng.random(size) < 0.3), None),
        }
    )


DATA = persons()


def design(*steps, fraction=0.5, estimates=(TOTAL,), **keys):
    return {
        "stages": [{"id": "person", "fraction": fraction}],
        "weighting": list(steps or [PHASE]),
        "variance": {"replicates": 20} | keys.pop("variance", {}),
        "estimates": list(estimates),
    } | keys


def as_nonresponse(step):
    names = {"selected": "response", "strata": "classes"}
    return {names.get(key, key): value for key, value in step.items()} | {"step": "nonresponse"}


def first_row(data, given):
    return survboot.estimate(data, given, jobs=1).rows[0]


def message(result, code):
    return " ".join(warning["message"] for warning in result.warnings if warning["code"] == code)


def stratified_variance(data, values):
    """The variance of a total under the second phase alone: Σ n² (1 − r/n) s²/r."""
    variance = 0
    for _, stratum in data.with_columns(value=values).group_by("screen"):
        seen = stratum.filter("selected")["value"]
        variance += len(stratum) ** 2 * (1 / len(seen) - 1 / len(stratum)) * seen.var()
    return variance


# Exact identities


def test_under_a_census_it_is_a_stratified_sample():
    data = DATA.with_columns(y=pl.when("selected").then("y"))
    result = survboot.estimate(data, design(fraction=1))
    (row,) = result.rows
    assert row["variance"] == pytest.approx(stratified_variance(DATA, pl.col("y")), rel=1e-10)
    assert row["se_naive"] == row["se"]
    assert row["df"] == DATA["selected"].sum() - 2
    assert result.warnings == []


def test_three_phases_without_strata_are_one_simple_random_sample():
    steps = [{"step": "subsample", "selected": flag} for flag in ("selected", "answered")]
    y = DATA.filter("selected", "answered")["y"]
    expected = 600**2 * (1 / len(y) - 1 / 600) * y.var()
    assert first_row(DATA, design(*steps, fraction=1))["variance"] == pytest.approx(expected)


@pytest.mark.parametrize("step", [PHASE, OF_HOUSEHOLDS], ids=["rows", "households"])
@pytest.mark.parametrize("model", ["omit", "independent", "clustered"])
def test_it_is_a_nonresponse_step_whose_share_is_always_added(step, model):
    keys = {
        "stages": [{"id": "area", "fraction": 0.6}],
        "estimates": [{"statistic": "mean", "of": "y", "by": "sex", "baseline": {"sex": "F"}}],
    }
    ours = survboot.estimate(DATA, design(step, variance={"response_variance": model}, **keys))
    added = {"response_variance": "independent"}
    theirs = survboot.estimate(DATA, design(as_nonresponse(step), variance=added, **keys))
    for key in ("estimate", "variance", "response_variance", "df"):
        assert column(ours, key) == pytest.approx(column(theirs, key), rel=1e-10)
    assert ours.warnings == []


@pytest.mark.parametrize("phase_first", [True, False])
def test_the_share_of_nonresponse_stays_optional(phase_first):
    phase = {"step": "subsample", "selected": "selected"}
    steps = [phase, NONRESPONSE] if phase_first else [NONRESPONSE, phase]
    omitted = first_row(DATA, design(*steps, fraction=1))
    added = {"response_variance": "independent"}
    included = first_row(DATA, design(*steps, fraction=1, variance=added))

    y = DATA.filter("selected", "answered")["y"]
    before = DATA["selected"].sum() if phase_first else DATA["answered"].sum()
    of_phase = 1 / before - 1 / 600 if phase_first else 1 / len(y) - 1 / before
    assert omitted["variance"] == pytest.approx(600**2 * of_phase * y.var())
    assert included["variance"] == pytest.approx(600**2 * (1 / len(y) - 1 / 600) * y.var())
    assert omitted["response_variance"] == pytest.approx(included["variance"])
    assert (omitted["flags"], included["flags"]) == ([OMITTED], [])


def test_mean_imputation_leaves_a_simple_random_sample_of_the_respondents():
    """The phase's share is that of who was selected among all who would respond."""
    keys = {
        "fraction": 1,
        "impute": {"gappy": {"method": "mean"}},
        "estimates": [{"statistic": "total", "of": "gappy"}],
    }
    phase = {"step": "subsample", "selected": "selected"}
    omitted = first_row(DATA, design(phase, **keys))
    included = first_row(DATA, design(phase, variance={"response_variance": "independent"}, **keys))
    y = DATA.filter("selected")["gappy"].drop_nulls()
    whole = 600**2 * y.var() / len(y)
    rounding = 1 / len(y)  # the formulas differ in their corrections for degrees of freedom
    assert included["variance"] == pytest.approx(whole * (1 - len(y) / 600), rel=rounding)
    assert omitted["variance"] == pytest.approx(whole * (1 - DATA["selected"].mean()), rel=rounding)
    assert omitted["n_imputed"] == DATA.filter("selected")["gappy"].null_count()
    assert omitted["flags"] == [OMITTED]


def test_a_later_calibration_leaves_only_the_residuals():
    steps = [PHASE, {"step": "calibrate", "totals": {"x": 2 * DATA["x"].sum()}}]
    request = {"statistic": "total", "of": "x"}
    assert first_row(DATA, design(*steps, estimates=[request]))["se"] < 1e-6
    assert first_row(DATA, design(*steps[::-1], estimates=[request]))["response_variance"] > 1e4


def test_whole_units_need_no_count_below_their_stage():
    """Π of a row is 0 there, but that of a household is 1."""
    data = DATA.with_columns(y=pl.col("y").first().over("household"), one=1)
    stages = [{"id": "household", "fraction": 1}, {"id": "person"}]
    totals = data.filter("drawn").group_by("household").agg(pl.col("y").sum())["y"]
    count = data["household"].n_unique()
    expected = count**2 * (1 / len(totals) - 1 / count) * totals.var()
    step = {"step": "subsample", "selected": "drawn"}
    keys = {"stages": stages, "weight": "one", "singletons": "certainty"}
    # The rows' shares of their unit's fitted total are equal too, so nothing varies within units.
    named = first_row(data, design(step | {"per": "household"}, **keys))
    assert named["response_variance"] == pytest.approx(expected)
    assert first_row(data, design(step, **keys))["response_variance"] > 0


def test_units_that_span_the_first_phases_units_add_their_share_without_counts():
    keys = {"stages": [{"id": "person"}], "weight": "w"}
    assert first_row(DATA, design(OF_HOUSEHOLDS, **keys))["response_variance"] > 0
    assert first_row(DATA, design(PHASE, **keys))["response_variance"] == 0


def test_the_shares_of_any_linearised_variable():
    fitted = opened(DATA, design(fraction=1)).fitted
    shares = weighting_shares(fitted.weighting, honours_fractions=True)
    z = DATA.select(pl.when("selected").then(pl.col("x") ** 2)).to_series().to_numpy()
    assert shares.phases.of(z) == pytest.approx(stratified_variance(DATA, pl.col("x") ** 2))
    assert shares.nonresponse.of(z) == 0
    assert weighting_shares(fitted.weighting, honours_fractions=False).phases.of(z) == 0


# A slow replay


def reweighted(weights, is_left, flag, stratum, unit):
    new = np.zeros(len(weights))
    for level in np.unique(stratum):
        units = np.unique(unit[is_left & (stratum == level)])
        means = np.array([weights[is_left & (unit == each)].mean() for each in units])
        is_selected = np.array([flag[unit == each][0] for each in units])
        rows = is_left & flag & (stratum == level)
        new[rows] = weights[rows] * means.sum() / means[is_selected].sum()
    return new


@pytest.mark.parametrize("supplied", [False, True])
def test_each_replicate_repeats_both_phases(supplied):
    data = persons(240)
    keys = {"stages": [{"id": "area"}], "weight": "w", "variance": {"replicates": 6}}
    first_phase = survboot.weights(data, keys).frame
    given = keys | {"weighting": [OF_HOUSEHOLDS, PHASE], "estimates": [TOTAL]}
    if supplied:
        data = first_phase.drop("final_weight").rename(lambda name: name.replace("rep_", "bs"))
        given = {key: given[key] for key in ("weight", "weighting", "estimates")}
        given["replicate_weights"] = {"columns": "bs*", "type": "bootstrap"}
    else:
        given["variance"] = {"replicates": 6, "rho": 0}

    values = {name: data[name].to_numpy() for name in data.columns}
    expected = []
    for weights in weight_matrix(first_phase):
        everyone = np.ones(240, bool)
        second = reweighted(weights, everyone, *map(values.get, ("drawn", "urban", "household")))
        third = reweighted(
            second, values["drawn"], *map(values.get, ("selected", "screen", "person"))
        )
        expected.append(third)
    assert weight_matrix(survboot.weights(data, given).frame) == pytest.approx(
        np.array(expected), rel=1e-8
    )
    totals = np.array(expected) @ values["y"]
    assert first_row(data, given)["variance"] == pytest.approx(totals[1:].var(ddof=1), rel=1e-8)


# R, and the input on which two stages went wrong


@pytest.mark.slow
@pytest.mark.parametrize("population", [60000, 1000, 600])
def test_the_standard_errors_are_those_of_twophase(population, tmp_path):
    """The Monte Carlo error of an SE is 0.5% at most."""
    data = DATA.with_columns(N=population, y=pl.when("selected").then("y"))
    data.write_csv(tmp_path / "data.csv")
    theirs = r(
        """d <- read.csv("data.csv"); d$selected <- d$selected == "true"
        s <- twophase(list(~person, ~person), strata = list(NULL, ~screen), fpc = list(~N, NULL),
                      subset = ~selected, data = d)
        women <- subset(s, sex == "F")
        all <- list(svytotal(~y, s), svymean(~y, s), svyratio(~y, ~x, s),
                    svytotal(~y, women), svymean(~y, women))
        give(estimate = unname(sapply(all, coef)), se = unname(sapply(all, SE)))""",
        tmp_path,
    )
    mean = {"statistic": "mean", "of": "y"}
    women = {"where": "sex = 'F'"}
    ratio = {"statistic": "ratio", "of": "y", "over": "x"}
    requests = [TOTAL, mean, ratio, TOTAL | women, mean | women]
    given = design(fraction=600 / population, estimates=requests, variance={"replicates": 20000})
    ours = survboot.estimate(data, given)
    assert column(ours, "estimate") == pytest.approx(theirs["estimate"], rel=1e-10)
    assert column(ours, "se") == pytest.approx(theirs["se"], rel=0.03)


def test_a_second_phase_is_no_second_stage():
    selected_rows, as_stages = fault("two-phase-as-stages", "selected.csv")
    told = message(survboot.estimate(selected_rows, as_stages, replicates=10), "later_singletons")
    assert "`subsample`" in told and "up to 40%" in told and "small" not in told

    step = {"step": "subsample", "selected": "selected", "strata": "phase2_stratum"}
    data, given = fault("two-phase-as-stages", stages=as_stages["stages"][:1], weighting=[step])
    result = survboot.estimate(data, given)
    assert result.rows[0]["estimate"] == pytest.approx(18770.03, abs=0.005)
    # R's `twophase` gives 1,002.4. The Monte Carlo error is 0.7%.
    assert result.rows[0]["se"] == pytest.approx(1002.4, rel=0.03)
    assert result.warnings == []


def test_one_person_of_each_household_is_no_second_phase():
    data = DATA.with_columns(size=pl.len().over("household")).unique("household", keep="first")
    data = data.with_columns(f=(1 / pl.col("size")).round(3))
    stages = [{"id": "household", "fraction": 0.2}, {"fraction": "f"}]
    told = message(survboot.estimate(data, design(stages=stages, weighting=[])), "later_singletons")
    assert "up to 20%" in told and "subsample" not in told


# Waves, implicates and multiple imputation


def test_each_wave_has_its_own_phase_and_a_change_has_no_formula():
    later = persons(seed=1)
    data = pl.concat([DATA.with_columns(wave=1), later.with_columns(wave=2)])
    given = design(fraction=1, waves={"column": "wave"}, estimates=[TOTAL, TOTAL | {"change": 1}])
    *levels, change = survboot.estimate(data, given).rows
    expected = [stratified_variance(wave, pl.col("y")) for wave in (DATA, later)]
    assert [row["variance"] for row in levels] == pytest.approx(expected)
    assert UNDEFINED in change["flags"]


def test_each_implicate_has_its_own_share():
    other = DATA.with_columns(y=pl.col("y") + pl.col("x"))
    data = pl.concat([DATA.with_columns(copy=1), other.with_columns(copy=2)])
    row = first_row(data, design(fraction=1, implicates={"column": "copy"}))
    each = [first_row(implicate, design(fraction=1)) for implicate in (DATA, other)]
    within = np.mean([one["variance"] for one in each])
    between = np.var([one["estimate"] for one in each], ddof=1)
    assert row["variance"] == pytest.approx(within + 1.5 * between)


@pytest.mark.parametrize("pooling", ["corrected", "nested", "expected-value", "rubin", "fixed"])
def test_every_pooling_adds_the_share(pooling):
    given = design(
        fraction=1,
        impute={"gappy": {"method": "normal", "predictors": "x"}},
        estimates=[{"statistic": "total", "of": "gappy"}],
        variance={"pooling": pooling, "imputations": 5},
    )
    completed = survboot.impute(DATA, given).frame.filter(imputation=1)
    assert completed.filter(~pl.col("selected"))["gappy"].null_count() > 0
    as_observed = stratified_variance(completed, pl.col("gappy"))
    row = first_row(DATA, given)
    assert row["se_naive"] ** 2 == pytest.approx(as_observed)
    assert row["variance"] >= as_observed * (1 - 1e-9)


# What the user is told


@pytest.mark.parametrize(("fraction", "warns"), [(0.04, False), (0.06, True)])
def test_what_lacks_the_share_says_so_where_it_matters(fraction, warns):
    """A median of imputed values has no derivative."""
    impute = {"gappy": {"method": "ratio", "predictors": "x"}}
    estimates = [MEDIAN | {"of": "gappy"}, TOTAL]
    given = design(fraction=fraction, impute=impute, estimates=estimates)
    result = survboot.estimate(DATA, given)
    assert [UNDEFINED in row["flags"] for row in result.rows] == [warns, False]
    assert result.rows[0]["response_variance"] is None
    assert ("later phase" in message(result, UNDEFINED)) == warns
    assert ("up to 6%" in message(survboot.weights(DATA, given), OMITTED)) == warns


def test_a_take_all_stratum_that_the_phase_takes_whole_lacks_nothing():
    is_large = pl.col("person") < 50
    data = DATA.with_columns(
        f=pl.when(is_large).then(1).otherwise(0.01),
        screen=pl.when(is_large).then(2).otherwise("screen"),
        selected=is_large | pl.col("selected"),
    )
    given = design(stages=[{"strata": "f", "fraction": "f"}], estimates=[MEDIAN])
    assert survboot.estimate(data, given).warnings == survboot.weights(data, given).warnings == []


@pytest.mark.parametrize(("method", "warns"), [("ratio", True), ("nearest", False)])
def test_a_simulated_component_lacks_the_scatter_of_fitted_values(method, warns):
    given = design(
        impute={"gappy": {"method": method, "predictors": "x"}},
        derive={"twice": "round(2 * gappy)"},  # Rounding leaves it to the simulation.
        estimates=[{"statistic": "ratio", "of": "twice", "over": "gappy"}],
        variance={"response_variance": "independent"},
    )
    assert (UNDEFINED in first_row(DATA, given)["flags"]) == warns


@pytest.mark.parametrize(("fraction", "warns"), [(0.01, False), (0.5, True)])
def test_supplied_weights_that_allow_for_fractions(fraction, warns):
    data = survboot.weights(DATA, design(fraction=fraction, weighting=[]), replicates=50).frame
    given = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
        "weighting": [PHASE],
        "estimates": [TOTAL],
    }
    told = message(survboot.estimate(data, given), UNDEFINED)
    assert ("seem to allow for sampling fractions" in told) == warns


@pytest.mark.parametrize(
    ("selected", "rho", "code", "words"),
    [
        (1, None, "later_singletons", "15 strata with one selected row"),
        (2, None, "thin_model", "too small"),
        (6, None, "thin_model", "too large"),
        (6, 0.3, None, ""),
        (12, None, None, ""),
        (40, None, "unused_setting", "every row is selected"),
    ],
)
def test_strata_with_few_or_all_selected(selected, rho, code, words):
    person = pl.col("person")
    data = DATA.with_columns(screen=person // 40, selected=person % 40 < selected)
    result = survboot.estimate(data, design(fraction=0.1, variance={"rho": rho}))
    assert codes(result) == ([code] if code else [])
    assert words in message(result, code)


def test_units_that_a_phase_takes_in_part_cannot_be_counted():
    request = {"statistic": "total", "of": "urban", "per": "household"}
    of_rows = {"step": "subsample", "selected": "selected"}
    assert codes(survboot.estimate(DATA, design(of_rows, estimates=[request]))) == [
        "per_subsampled"
    ]
    assert codes(survboot.estimate(DATA, design(OF_HOUSEHOLDS, estimates=[request]))) == []


def test_unselected_households_with_one_row_each():
    data = DATA.filter(pl.col("drawn") | pl.col("household").is_first_distinct())
    stages = [{"id": "household", "fraction": 0.5}]
    step = {"step": "subsample", "selected": "drawn"}
    told = message(survboot.estimate(data, design(step, stages=stages)), "nonresponse_counts_rows")
    assert "each unselected unit" in told and "`per: household`" in told and "respon" not in told
    assert (
        survboot.estimate(data, design(step | {"per": "household"}, stages=stages)).warnings == []
    )


def test_a_joined_first_phase_whose_other_rows_the_data_lacks(tmp_path):
    DATA.select("household", "drawn").unique().write_csv(tmp_path / "households.csv")
    DATA.filter("drawn").drop("drawn").write_csv(tmp_path / "data.csv")
    join = {"join": [{"file": "households.csv", "by": "household"}]}
    result = survboot.estimate(
        tmp_path / "data.csv", saved(tmp_path, design(OF_HOUSEHOLDS, input=join))
    )
    assert "who was selected" in message(result, "joined_rows_unused")


@pytest.mark.slow
def test_every_command_shows_the_phase(tmp_path):
    DATA.write_csv(tmp_path / "data.csv")
    given = design(
        OF_HOUSEHOLDS,
        stages=[{"id": "area", "fraction": 0.5}],
        impute={"gappy": {"method": "ratio", "predictors": "x"}},
        estimates=[{"statistic": "total", "of": "gappy"}],
    )
    files = (tmp_path / "data.csv", "-d", saved(tmp_path, given))
    households = DATA.unique("household")
    counts = (households["drawn"].sum(), len(households))
    assert "{} of {} selected per household".format(*counts) in call("check", *files).out
    output = call("estimate", *files, "--format", "json", "--report", tmp_path / "r.html").json()
    (step,) = output["design"]["weighting"]
    assert (step["selected"], step["drawn_from"], step["strata"]) == (*counts, 2)
    assert output["provenance"]["design"]["weighting"][0]["per"] == ["household"]
    page = (tmp_path / "r.html").read_text()
    assert "drew each household as a whole, within strata of urban" in page
    assert "Later phases of sampling" in page and "was added by formula" in page

    assert call("estimate", *files, "--report", tmp_path / "r.xlsx").status == 0
    assert call("compare", *files).status == call("impute", *files).status == 0
    carried = call("weights", *files, "--carry", "gappy")
    assert carried.status == 0 and "up to 50% of this phase" in " ".join(carried.err.split())


@pytest.mark.slow
@pytest.mark.parametrize("per", [[], ["household"]], ids=["rows", "households"])
def test_in_a_study_the_variance_is_unbiased(per, tmp_path):
    """A study draws the second phase as a response flag."""
    persons(900).select("household", "urban", "y").write_csv(tmp_path / "population.csv")
    step = {"step": "subsample", "selected": "drawn", "strata": "urban", "per": per}
    study = {
        "population": {"file": str(tmp_path / "population.csv")},
        "sample": {"stages": [{"id": "household", "fraction": 0.7}]},
        "response": [{"flag": "drawn", "rate": 0.4, "per": per}],
        "design": {"weighting": [step], "estimates": [{"statistic": "mean", "of": "y"}]},
        "methods": {"default": {"replicates": 40}},
        "runs": 100,
        "truth_runs": 1000,
    }
    (row,) = simulate(study)["default"]
    assert row["true_value"] == pytest.approx(persons(900)["y"].mean())
    assert_bias(row)


# Nonresponse of whole units, with a later step of single rows


def test_whole_units_are_found_without_per_before_a_step_of_rows():
    """The later step does not shrink a household's total, and its variance is taken off."""
    data = DATA.with_columns(household=pl.col("person") // 4).with_columns(
        drawn=pl.col("household") % 5 < 3,
        answered=pl.col("person") % 4 < 2,
        y=pl.col("y").first().over("household"),
    )
    keys = {
        "stages": [{"id": "household", "fraction": 1}],
        "variance": {"response_variance": "independent"},
    }
    step = {"step": "nonresponse", "response": "drawn"}
    row = first_row(data, design(step, NONRESPONSE, **keys))

    # Each of the 90 households has two respondents, with the weight 1/(0.6 × 0.5) and one value.
    squares = 89 * data.filter("drawn").unique("household")["y"].var() / (0.6 * 0.5) ** 2
    of_households = 0.4 * (2**2 - 0.5 * 2) * squares * 90 / 89
    of_persons = 0.5 * 2 * squares * 180 / 179
    assert row["variance"] == pytest.approx(of_households + of_persons)
