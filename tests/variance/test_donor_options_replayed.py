"""Scaled donors and draws within bounds, in the replicates.

The replay looks at every pair of gap and donor, with the product's own weights and uniform numbers.
"""

import numpy as np
import polars as pl
import pytest
from support import assert_bias, simulate, synthetic, weight_matrix

import survboot
from survboot.arrays import streams
from survboot.arrays.streams import Purpose

REPLICATES = 8
SEED = 5
DATA = synthetic((8, 3, 5)).with_columns(
    low=10 * (pl.col("x") / 5).round() + 10, high=10 * (pl.col("x") / 5).round() + 30
)
# With no fraction at the first stage, half of the PSUs have no weight in a replicate.
SAMPLING = {
    "stages": [{"id": "psu"}],
    "weight": "w",
    "weighting": {"step": "calibrate", "totals": {"sex": {"F": 7000, "M": 7500}}},
    "variance": {"replicates": REPLICATES, "seed": SEED},
}
DECK = {"method": "hot-deck"}
NEAREST = {"method": "nearest", "predictors": ["x", "u"]}
RESIDUALS = {"method": "random-regression", "predictors": "x"}
X, U, Y, Z = (DATA[name].to_numpy() for name in "xuyz")
SEX = DATA["sex"].to_numpy()


def fitted_on_x(values, weights, among):
    known = among & ~np.isnan(values)
    return np.polyval(np.polyfit(X[known], values[known], 1, w=np.sqrt(weights[known])), X)


def replay(rule, size, bounds, weights, full_weights, factors, uniforms):
    """Return y in one completed sample. `factors` is None in the full sample."""
    completed = Y.copy()
    is_donor = ~np.isnan(Y) & (size > 0)
    for gap in np.flatnonzero(np.isnan(Y)):
        donors = np.flatnonzero(is_donor & (SEX[gap] == SEX))
        offers = Y[donors] * size[gap] / size[donors]
        if rule is RESIDUALS:
            fitted = fitted_on_x(Y, weights, SEX[gap] == SEX)
            offers = fitted[gap] + Y[donors] - fitted[donors]
        low, high = (each[gap] for each in bounds)
        fits = (low <= offers) & (offers <= high)
        if fits.any():
            donors, offers = donors[fits], offers[fits]

        if rule is NEAREST:
            squares = sum(((v[donors] - v[gap]) / v[is_donor].std()) ** 2 for v in (X, U))
            order = np.argsort(squares)
            has_factors = factors is not None and factors[donors].any()
            chances = (factors[donors] if has_factors else np.ones(len(donors)))[order]
            chances = chances * (np.cumsum(chances > 0) <= (1 if factors is None else 3))
        else:
            order = np.argsort(offers)
            chances = (weights if weights[donors].any() else full_weights)[donors][order]
        drawn = np.searchsorted(np.cumsum(chances), uniforms[gap] * chances.sum())
        completed[gap] = np.clip(offers[order][drawn], low, high)
    return completed


@pytest.mark.parametrize("moving", [False, True], ids=["columns", "imputed"])
@pytest.mark.parametrize(
    ("rule", "is_scaled"),
    [(DECK, False), (DECK, True), (NEAREST, False), (NEAREST, True), (RESIDUALS, False)],
    ids=["hot-deck", "scaled hot-deck", "nearest", "scaled nearest", "random-regression"],
)
def test_every_replicate_is_that_of_a_plain_replay(rule, is_scaled, moving):
    """Where they are moving, the size and the bounds rest on z, which each replicate imputes."""
    entry = rule | {"classes": "sex", "when_outside": "draw"}
    entry["bounds"] = ["least", "most"] if moving else ["low", "high"]
    if is_scaled:
        entry["scale_by"] = "z" if moving else "x"
    design = SAMPLING | {
        "derive": {"least": "2 * z - 8", "most": "2 * z + 8"},
        "impute": {"z": {"method": "regression", "predictors": "x"}, "y": entry},
        "estimates": {"statistic": "total", "of": "y"},
    }
    weights = weight_matrix(survboot.weights(DATA, SAMPLING).frame)
    unweighted = weight_matrix(survboot.weights(DATA, SAMPLING | {"weighting": []}).frame)
    factors = [None, *(unweighted[1:] / unweighted[0])]
    keys = streams.replicate_keys(SEED, "y", Purpose.REIMPUTATION, 0, range(REPLICATES))
    keys = np.vstack([streams.variable_key(SEED, "y"), keys])

    totals = []
    for w, a, uniforms in zip(weights, factors, streams.uniforms_at(keys, np.arange(len(Y)))):
        z = np.where(np.isnan(Z), fitted_on_x(Z, w, True), Z)
        size = (z if moving else X) if is_scaled else np.ones(len(Y))
        bounds = (2 * z - 8, 2 * z + 8) if moving else DATA.select("low", "high").to_numpy().T
        totals.append(w @ replay(rule, size, bounds, w, weights[0], a, uniforms))
    result = survboot.estimate(DATA, design)
    assert result.rows[0]["estimate"] == pytest.approx(totals[0], rel=1e-8)
    assert np.ravel(result.replicates) == pytest.approx(totals[1:], rel=1e-8)


def test_a_respondent_whose_imputed_size_falls_to_0_gives_nothing_in_that_replicate():
    """Each donor's y is twice its x. A row whose x is imputed has y = 2, and x of 0 or 1."""
    rng = np.random.default_rng(0)
    x = pl.Series(rng.integers(0, 2, 60).astype(float))
    data = pl.DataFrame({"x": x.scatter(range(20), None), "y": [2.0] * 45 + [None] * 15})
    design = {
        "stages": [{}],
        "weight": 1,
        "derive": {"excess": "CASE WHEN asked_late = 1 THEN y - 2 * x ELSE 0 END"},
        "impute": {"x": DECK, "y": DECK | {"scale_by": "x"}},
        "estimates": {"statistic": "total", "of": "excess"},
    }
    data = data.with_columns(asked_late=pl.col("y").is_null().cast(int))
    assert not survboot.estimate(data, design, replicates=20).replicates.any()


@pytest.mark.parametrize(
    "rule",
    [
        DECK | {"scale_by": "x"},
        NEAREST,
        RESIDUALS,
        {"method": "pmm", "predictors": "x"},
        {"method": "normal", "predictors": "x"},
    ],
    ids=lambda rule: rule["method"],
)
def test_supplied_weights_give_the_replicates_of_the_design_that_made_them(rule):
    impute = {"y": rule | {"bounds": ["low", "high"], "when_outside": "draw"}}
    sampling = SAMPLING | {"weighting": []}
    own = survboot.estimate(DATA, sampling | {"impute": impute})
    file = survboot.weights(DATA, sampling).frame
    supplied = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
        "variance": {"seed": SEED},
        "impute": impute,
    }
    assert survboot.estimate(file, supplied).replicates == pytest.approx(own.replicates, rel=1e-8)


@pytest.mark.slow
def test_a_study_of_scaled_donors_within_bounds():
    study = {
        "population": {
            "levels": [{"name": "id", "units": 5000}],
            "variables": [
                {"names": "x", "mean": 50, "variance": 64},
                {"names": "y", "on": {"x": 0.8}, "variance": 64},
            ],
        },
        "sample": {"stages": [{"id": "id", "size": 120}]},
        "response": {"variable": "y", "rate": 0.6},
        "design": {
            "impute": {"y": DECK | {"scale_by": "x", "bounds": [0, "x"], "when_outside": "draw"}},
            "estimates": {"statistic": "total", "of": "y"},
        },
        "methods": {"drawn": {"replicates": 30}},
        "runs": 200,
    }
    (row,) = simulate(study)["drawn"]
    assert_bias(row)
