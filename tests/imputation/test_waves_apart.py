"""Draws version 2: no wave's completed values depend on another wave."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import (
    SCHOOLS,
    call,
    codes,
    column,
    example,
    fault,
    plain_replicates,
    saved,
)

import survboot
from survboot.arrays.donor_sampler import draw_exactly
from survboot.arrays.partition import Partition

LABELS = ["Q3 2024", "Q4 2024", "Q1 2025", "Q2 2025"]
ROW = ["t", "region", "psu", "home", "person"]
STAGES = [
    {"strata": "region", "id": "psu", "fraction": 0.1},
    {"id": "home", "fraction": 0.2},
    {"id": "person", "fraction": 0.5},
]
VERSION_2 = {"draws_version": 2, "imputations": 2, "replicates": 6}


def one_wave(number):
    """PSUs, homes and persons all rotate. The first and the last wave are odd in many ways."""
    rng = np.random.default_rng(number)
    region, psu, home, person = np.indices((2, 4, 3, 4)).reshape(4, -1)
    size = len(psu)
    is_odd = number in (0, 3)
    by_home = np.repeat(np.arange(size // 4), 4)
    x = rng.gamma(4, 5, size) * (50 if is_odd else 1)
    y = 20 + 2 * x + 9 * rng.normal(size=size) + 15 * rng.normal(size=8)[4 * region + psu]

    def with_gaps(values, rate, units=slice(None)):
        return pl.Series(values).set(pl.Series((rng.random(size) < rate)[units]), None)

    return pl.DataFrame(
        {
            "t": LABELS[number],
            "region": region,
            "psu": 7 + (psu + number) * 7 % 11,
            # Once a home is named by text, all the file's homes go by text: 10 before 9.
            "home": [f"x{h}" if is_odd and h == 2 else str(8 + h) for h in home],
            "person": (person + number) * 5 % 7,
            "w": rng.uniform(50, 150, size),
            "x": x,
            "low": 20 * np.floor(y / 20),
            "high": 20 * np.floor(y / 20) + 20,
            "patchy": with_gaps(rng.normal(size=size), 0.3),
            "rooms": rng.integers(1, 4, size)[by_home],
            "age": rng.integers(1, 5, size) * (10 if is_odd else 1),
            "sex": rng.choice(["9", "10", "?"][: 2 + is_odd], size),
            "job": rng.choice(["m", "p", "s", "a", "n"][: 3 + 2 * is_odd], size),
            "area": rng.choice([2, 3, 4], size, p=[0.62, 0.3, 0.08]) - is_odd,
            "y": with_gaps(y, 0.25),
            "z": with_gaps(y / 2 + 5 * rng.normal(size=size), 0.2),
            "late": with_gaps(y + 9 * rng.normal(size=size), 0.2 * is_odd),
            "score": with_gaps(rng.integers(0, 3, size), 0.2),
            "rent": with_gaps(rng.normal(500, 90, size)[by_home], 0.3, by_home),
            "yes": with_gaps(rng.choice(["no", "yes"], size), 0.25),
            "rare": with_gaps((x > np.median(x)) if is_odd else rng.random(size) < 0.4, 0.2),
            "status": with_gaps(rng.choice(["u", "v", "w", "b"][: 3 + is_odd], size), 0.25),
            # Two levels in some waves and four in others, which also sort differently.
            "plan": with_gaps(rng.choice(["9", "10", "?", "1"][: 2 + 2 * is_odd], size), 0.25),
            "band": with_gaps(np.digitize(x, np.quantile(x, [0.3, 0.7])) - is_odd, 0.2),
        }
    )


WAVES = [one_wave(number) for number in range(4)]
DECK = {"method": "hot-deck"}
SMALL = {"classes": ["sex", "area"], "min_respondents": 14}
SCALED = {"scale_by": "x"}
IN_BRACKETS = {"bounds": ["low", "high"], "when_outside": "draw"}
IMPUTATIONS = {
    "hot-deck": {"y": DECK | {"classes": "sex"}, "status": DECK},
    "random-regression": {"y": {"method": "random-regression", "predictors": ["x", "job"]}},
    "nearest": {"y": {"method": "nearest", "predictors": ["x", "rooms"], "classes": "sex"}},
    "nearest with ties": {"y": {"method": "nearest", "predictors": ["age", "rooms"]}},
    "cluster-mean": {"y": {"method": "cluster-mean"}},
    "fallback": {
        "y": {
            "method": "random-regression",
            "predictors": "patchy",
            "fallback": [{"method": "nearest", "predictors": "z"}, DECK | {"classes": "job"}],
        }
    },
    "together": {"y": DECK | {"together": ["z", "status"]}},
    "per": {"rent": DECK | {"per": "home"}},
    "per, nearest": {"rent": {"method": "nearest", "predictors": "rooms", "per": "home"}},
    "min_respondents": {"y": DECK | SMALL, "z": {"method": "nearest", "predictors": "age"} | SMALL},
    "single chain": {
        "status": DECK,
        "late": DECK | {"classes": "status"},
        "z": {"method": "random-regression", "predictors": ["status", "late"]},
        "y": {"method": "nearest", "predictors": ["z", "x"], "where": "z > 25", "otherwise": 0},
    },
    "scaled": {"y": DECK | SCALED | {"together": "z", "classes": "sex"}},
    "scaled by an imputed size": {
        "z": DECK,
        "y": {"method": "nearest", "predictors": "age", "scale_by": "patchy"}
        | {"fallback": DECK | {"scale_by": "z"}},
    },
    "hot-deck in brackets": {"y": DECK | IN_BRACKETS | SMALL | {"together": "status"}},
    "scaled in brackets": {"y": DECK | SCALED | IN_BRACKETS},
    "nearest in brackets": {"y": {"method": "nearest", "predictors": ["x", "rooms"]} | IN_BRACKETS},
    "scaled ties in brackets": {
        "y": {"method": "nearest", "predictors": ["age", "rooms"]} | SCALED | IN_BRACKETS
    },
    "residuals in brackets": {
        "y": {"method": "random-regression", "predictors": ["x", "job"]} | IN_BRACKETS,
        "score": {"method": "random-regression", "predictors": "job"}
        | {"bounds": [1, 2], "when_outside": "draw"},
    },
    "truncated normal": {"y": {"method": "normal", "predictors": ["x", "job"]} | IN_BRACKETS},
    "pmm in brackets": {
        "y": {"method": "pmm", "predictors": "job"} | IN_BRACKETS,
        "z": {"method": "pmm", "predictors": "x", "bounds": [None, "y"], "when_outside": "draw"},
    },
    "normal": {"y": {"method": "normal", "predictors": ["job", "x", "sex"], "categorical": "sex"}},
    "normal by class": {"y": {"method": "normal", "predictors": "x"} | SMALL},
    "normal, per": {"rent": {"method": "normal", "predictors": "rooms", "per": "home"}},
    "numeric levels": {"y": {"method": "normal", "predictors": "area", "categorical": "area"}},
    "logistic": {"yes": {"method": "logistic", "predictors": ["job", "x"]}},
    "separation": {"rare": {"method": "logistic", "predictors": ["job", "x"]}},
    "many levels": {"status": {"method": "logistic", "predictors": ["job", "x"]}},
    "many levels by class": {"status": {"method": "logistic", "predictors": "x"} | SMALL},
    "many levels that separate": {"band": {"method": "logistic", "predictors": ["job", "x"]}},
    "more levels in other waves": {
        "plan": {"method": "logistic", "predictors": "x", "classes": ["age", "sex"]}
        | {"min_respondents": 4}
    },
    "many levels in a chain": {
        "status": {"method": "logistic", "predictors": ["y", "plan"], "categorical": "plan"},
        "plan": {"method": "logistic", "predictors": "status"},
        "y": {"method": "normal", "predictors": ["status", "x"]},
    },
    "pmm": {"y": {"method": "pmm", "predictors": ["x", "job"], "bounds": [30, 90]}},
    "pmm with ties": {
        "score": {
            "method": "pmm",
            "predictors": ["job", "sex"],
            "categorical": "sex",
            "fit_weights": "none",
        }
    },
    "chained equations": {
        "y": {"method": "pmm", "predictors": ["z", "yes", "job"]},
        "z": {"method": "normal", "predictors": ["y", "score"], "categorical": "score"},
        "yes": {"method": "logistic", "predictors": ["y", "sex"], "categorical": "sex"},
        "score": {"method": "pmm", "predictors": "z"},
    },
    "rounds that only other waves need": {
        "y": {"method": "normal", "predictors": "late"},
        "late": {"method": "normal", "predictors": "y"},
    },
    "more rounds in other waves": {
        "y": {"method": "normal", "predictors": "z", "iterations": 2},
        "z": {"method": "normal", "predictors": "y", "iterations": 2},
        "late": {"method": "pmm", "predictors": "y", "iterations": 3},
    },
}


def design_of(impute, **changes):
    design = {"waves": {"column": "t"}, "stages": STAGES, "weight": "w", "variance": VERSION_2}
    return design | {"impute": impute} | changes


def completed(data, design, label):
    """One wave's imputed variables, sorted by imputation and row."""
    frame = survboot.impute(data, design).frame.filter(t=label)
    names = [name for name in frame.columns if f"{name}_imputed" in frame.columns]
    keys = [name for name in ("imputation", *ROW) if name in frame.columns]
    return frame.with_columns(pl.col(ROW).cast(pl.String)).sort(keys).select(names)


def assert_same(found, expected):
    assert_frame_equal(found, expected, rel_tol=1e-12, abs_tol=1e-12, check_dtypes=False)


@pytest.mark.parametrize("name", IMPUTATIONS)
def test_other_waves_and_the_order_of_rows_change_no_value(name):
    design = design_of(IMPUTATIONS[name])
    alone = completed(WAVES[1], design, LABELS[1])
    assert alone.null_count().sum_horizontal().item() == 0
    for waves in (WAVES[:2], WAVES[1:3], WAVES[1:], WAVES):
        data = pl.concat(waves).sample(fraction=1, shuffle=True, seed=len(waves))
        assert_same(completed(data, design, LABELS[1]), alone)


@pytest.mark.parametrize("name", ["hot-deck", "nearest with ties", "chained equations"])
@pytest.mark.parametrize(
    "sampling",
    [
        {"stages": [{"strata": "region", "fraction": 0.1}]},
        {"stages": STAGES[:2]},
        {"stages": [], "replicate_weights": {"columns": ["x", "age"], "type": "bootstrap"}},
        {"weighting": {"step": "calibrate", "totals": {"region": {0: 4000, 1: 7000}}}},
    ],
    ids=["no IDs", "IDs of homes", "supplied", "calibrated"],
)
def test_other_designs_keep_their_waves_apart(sampling, name):
    """Where the IDs do not identify the rows, each wave's rows keep their order."""
    design = design_of(IMPUTATIONS[name], **sampling)
    design["variance"] = {"draws_version": 2, "imputations": 2}
    mingled = pl.concat(wave.with_row_index() for wave in WAVES).sort("index", "t")
    assert_same(completed(mingled, design, LABELS[2]), completed(WAVES[2], design, LABELS[2]))


def test_without_new_levels_even_the_last_digit_stays():
    impute = {"y": {"method": "normal", "predictors": ["x", "age"], "classes": "region"}}
    alone, among_all = (
        completed(data, design_of(impute), LABELS[1]) for data in (WAVES[1], pl.concat(WAVES))
    )
    assert alone.equals(among_all)


def test_the_format_of_the_file_changes_no_value(tmp_path):
    """Text keeps the zeros before an ID, and other formats hold floats, or days with a time."""
    days = {LABELS[1]: "2024-10-01", LABELS[2]: "2025-01-01"}
    data = pl.concat(WAVES[1:3]).with_columns(pl.col("t").replace(days))
    data.with_columns(pl.col("psu", "home").cast(pl.String).str.zfill(4)).write_csv(
        tmp_path / "text.csv"
    )
    data.with_columns(
        pl.col("t").str.to_datetime(), pl.col("psu", "home", "person").cast(pl.Float64)
    ).write_parquet(tmp_path / "typed.parquet")
    for name in ("single chain", "chained equations"):
        text, typed = (
            survboot.impute(tmp_path / file, design_of(IMPUTATIONS[name])).frame.select("y", "z")
            for file in ("text.csv", "typed.parquet")
        )
        assert_same(text.cast(pl.Float64), typed)


@pytest.mark.parametrize("method", ["hot-deck", "normal"])
def test_equal_waves_and_equal_classes_draw_independently(method):
    wave = pl.concat([WAVES[1], WAVES[1].with_columns(pl.col("region") + 2)])
    data = pl.concat([wave, wave.with_columns(t=pl.lit(LABELS[2]))])
    design = design_of({"y": {"method": method, "classes": "region"}})
    file = survboot.impute(data, design).frame.head(len(data)).filter(y_imputed=1)
    copies = file["y"].to_numpy().reshape(4, -1)
    # Two gaps share one of some 35 donors with a chance of about 0.03.
    assert (copies[0] == copies[1:]).mean() < 0.03 + 4 * np.sqrt(0.03 / copies[1:].size)


def test_ids_that_differ_by_a_zero_draw_independently():
    ids = [f"{zero}{number}" for number in range(100) for zero in ("", "0")]
    data = pl.DataFrame({"t": 1, "id": ids, "y": [*range(100), *[None] * 100]})
    design = design_of({"y": DECK}, stages=[{"id": "id"}], weight=1)
    pairs = survboot.impute(data, design).frame["y"].to_numpy()[100:].reshape(-1, 2)
    assert (pairs[:, 0] == pairs[:, 1]).mean() < 0.01 + 4 * np.sqrt(0.01 / 50)


def test_donors_are_drawn_in_proportion_to_their_weights():
    donors = Partition(np.arange(5), np.array([0, 0, 1, 1, 1]), 2)
    uniforms = np.repeat((np.arange(1000) + 0.5)[:, None] / 1000, 2, axis=1)
    uniforms[[0, -1]] = [[2.0**-53], [1 - 2.0**-53]]
    drawn = draw_exactly(donors, np.array([1, 3, 0.2, 0.7, 0.1]), np.arange(2), uniforms)
    assert np.bincount(drawn.ravel()).tolist() == [250, 750, 200, 700, 100]


@pytest.mark.slow
def test_a_class_has_the_posterior_spread_of_its_coefficients():
    """The mean of a level's g gaps varies by σ²(1/r + 1/g), where E σ² = RSS/(df − 2)."""
    data = WAVES[0].with_columns(y=pl.when(pl.col("y").is_not_null()).then("x"))
    count = 4000
    design = design_of(
        {"y": {"method": "normal", "predictors": "job", "fit_weights": "none"}},
        variance=VERSION_2 | {"imputations": count},
    )
    file = survboot.impute(data, design, keep=["y", "job"]).frame.filter(y_imputed=1)
    means = file.group_by("job", "imputation").agg(pl.col("y").mean())
    answers = data.drop_nulls("y")
    squares = answers.select(((pl.col("y") - pl.col("y").mean().over("job")) ** 2).sum()).item()
    sigma2 = squares / (len(answers) - 5 - 2)
    for (job,), of_job in means.group_by("job"):
        observed = answers.filter(job=job)["y"]
        gaps = len(data.filter(job=job)) - len(observed)
        variance = sigma2 * (1 / len(observed) + 1 / gaps)
        assert of_job["y"].mean() == pytest.approx(
            observed.mean(), abs=4 * (variance / count) ** 0.5
        )
        assert of_job["y"].var() == pytest.approx(variance, rel=4 * (2.1 / count) ** 0.5)


@pytest.mark.parametrize("name", ["hot-deck", "random-regression", "min_respondents", "per"])
@pytest.mark.parametrize("waves", [WAVES[1:2], WAVES], ids=["one wave", "four"])
def test_the_quick_routes_serve_donors_in_any_order(waves, name):
    variable = next(iter(IMPUTATIONS[name]))
    design = design_of(
        IMPUTATIONS[name],
        estimates=[{"statistic": each, "of": variable} for each in ("total", "poverty-rate")],
    )
    data = pl.concat(waves)
    quick = survboot.estimate(data, design).replicates
    assert quick == pytest.approx(plain_replicates(data, design))


def test_expected_values_and_their_variance_are_those_of_version_1():
    design = design_of(
        {"y": {"method": "regression", "predictors": ["job", "x"], "classes": "region"}},
        estimates={"statistic": "total", "of": "y", "change": 1},
        waves={"column": "t", "order": LABELS},
    )
    first, second = (
        survboot.estimate(pl.concat(WAVES), design | {"variance": VERSION_2 | {"draws_version": v}})
        for v in (1, 2)
    )
    for key in ("estimate", "se", "response_variance"):
        assert column(second, key) == pytest.approx(column(first, key), nan_ok=True)


def test_a_third_wave_revises_the_second_only_under_version_1():
    def run(file, version):
        return survboot.estimate(
            *fault("past-wave-revised", file, variance={"draws_version": version, "replicates": 9})
        )

    earlier, later = run("earlier.csv", 1), run("data.csv", 1)
    assert [earlier.rows[1]["estimate"], later.rows[1]["estimate"]] == pytest.approx(
        [91.15, 94.225]
    )
    assert "draws_follow_waves" in codes(later)
    earlier, later = run("earlier.csv", 2), run("data.csv", 2)
    assert column(later, "estimate")[:2] == pytest.approx(column(earlier, "estimate"), rel=1e-12)
    assert "draws_follow_waves" not in codes(later)


def test_a_further_variable_changes_no_draw():
    data, design = fault("past-wave-revised", variance={"draws_version": 2})
    further = design | {"impute": {"z": DECK} | design["impute"]}
    assert (
        survboot.impute(data, further).frame["y"].equals(survboot.impute(data, design).frame["y"])
    )


def test_the_note_needs_a_random_rule_and_does_not_trip_strict(tmp_path):
    data, design = fault("past-wave-revised")
    by_mean = design | {"impute": {"y": {"method": "mean"}}}
    assert "draws_follow_waves" not in codes(survboot.estimate(data, by_mean, replicates=9))
    ran = call("impute", data, "--design", saved(tmp_path, design), "--strict")
    assert ran.status == 0 and "draws_version: 2" in ran.err


def test_without_waves_version_2_is_version_1():
    design = example("schools", impute={"enrolment": DECK})
    first, second = (
        survboot.estimate(SCHOOLS, design | {"variance": {"draws_version": v, "replicates": 9}})
        for v in (1, 2)
    )
    assert second.rows == first.rows


def test_a_study_takes_the_version(tmp_path):
    study = {
        "population": {"levels": [{"name": "id", "units": 200}], "variables": [{"names": "y"}]},
        "sample": {"stages": [{"id": "id", "size": 20}]},
        "response": {"variable": "y", "rate": 0.7},
        "design": {"impute": {"y": DECK}, "estimates": {"statistic": "mean", "of": "y"}},
        "methods": {f"v{v}": {"draws_version": v, "replicates": 9} for v in (1, 2)},
        "runs": 3,
    }
    found = call("simulate", saved(tmp_path, study), "--format", "json", "--jobs", 1).json()
    first, second = found["results"]
    assert first | {"method": "v2"} == second
    assert found["provenance"]["draws_version"] == 2
