"""A study takes the totals of a `frame`, and under `known_totals` others, from its population."""

import pytest
from firms import register
from support import assert_bias, simulate

import survboot

POPULATION = {
    "levels": [{"name": "cell", "units": 3}, {"name": "firm", "units": 400}],
    "variables": [
        {"names": "vat", "distribution": "lognormal", "mean": 3, "variance": 0.2},
        {"names": "noise"},
    ],
    "derive": {"turnover": "cell * vat + sqrt(vat) * noise"},
}


def study(population, step=None, of="vat", **margin):
    margins = {"by": "cell", "of": "vat"} | margin
    return {
        "population": population,
        "sample": {"stages": [{"strata": "cell", "size": 40}]},
        "design": {
            "weighting": {"step": "calibrate", "variance": "vat", "margins": margins}
            | (step or {}),
            "estimates": {"statistic": "total", "of": of, "where": "cell > 1"},
        },
        "methods": {"bootstrap": {"replicates": 20}},
        "runs": 3,
        "truth_runs": 3,
    }


def bias_of_estimate(own):
    (row,) = simulate(own)["bootstrap"]
    return row["point_bias"]


@pytest.mark.parametrize("redraw", [False, True])
@pytest.mark.parametrize(
    ("known_totals", "source"),
    [
        (False, {"frame": "population"}),
        (True, {"frame": "absent.csv"}),
        (True, {"rows": [{"cell": 2, "total": 1}]}),
    ],
)
def test_each_sample_meets_its_own_populations_totals(redraw, known_totals, source):
    population = POPULATION | {"redraw": redraw, "known_totals": known_totals}
    own = study(population, {"where": "cell > 1"}, **source)
    assert bias_of_estimate(own) == pytest.approx(0, abs=1e-6)


def test_known_totals_count_the_rows_that_meet_where():
    step = {"where": "cell > 1", "margins": [], "totals": {"vat": 1, "cell": {1: 1}}}
    own = study(POPULATION | {"known_totals": True}, step)
    assert bias_of_estimate(own) == pytest.approx(0, abs=1e-6)


def test_the_populations_file_is_filtered_and_another_file_is_read_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    firms = register()
    for name in ("firms.csv", "older.csv"):
        firms.write_csv(name)
    population = {"file": "firms.csv", "where": "staff > 5"}
    assert bias_of_estimate(study(population, frame="firms.csv")) == pytest.approx(0, abs=1e-6)
    left_out = firms.filter(firms["staff"] <= 5, firms["cell"] > 1)["vat"].sum()
    assert bias_of_estimate(study(population, frame="older.csv")) == pytest.approx(left_out)


def test_a_flag_of_the_samples_has_no_total():
    own = study(POPULATION, frame="population", where="answered")
    own["response"] = [{"flag": "answered", "rate": 0.8}]
    with pytest.raises(survboot.SurvbootError, match="only the samples have `answered`"):
        simulate(own)


@pytest.mark.slow
def test_the_variance_of_the_ratio_estimator_is_unbiased():
    own = study(POPULATION, of="turnover", frame="population")
    assert_bias(simulate(own, runs=100, truth_runs=1000)["bootstrap"][0])
