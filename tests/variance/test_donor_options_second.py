"""The simulated second component, under scaled donors and draws within bounds."""

import numpy as np
import polars as pl
import pytest
from support import column, synthetic

import survboot

DATA = synthetic((8, 3, 5))
DECK = {"method": "hot-deck"}
NEAREST = {"method": "nearest", "predictors": ["x", "u"]}
RESIDUALS = {"method": "random-regression", "predictors": "x"}


@pytest.mark.slow
@pytest.mark.parametrize("rule", [DECK, NEAREST, RESIDUALS], ids=lambda rule: rule["method"])
def test_a_narrow_bracket_leaves_the_second_component_of_its_own_width(rule):
    """Values are uniform over a width of 1 in each bracket, and so have the variance 1/12 there.

    In a census with m gaps and r respondents, v₂ is m (1 + m/r)/12 under a hot deck, and about that
    under the others. Values clipped to the edges, which are 10 apart, would vary far more.
    """
    rng, rows = np.random.default_rng(1), 600
    low = 10 * rng.integers(0, 4, rows)
    y = low + rng.uniform(4.5, 5.5, rows)
    data = pl.DataFrame({"y": y, "low": low, "high": low + 10}).with_columns(
        pl.when(pl.int_range(rows) % 3 > 0).then("y"), x=rng.random(rows), u=rng.random(rows)
    )
    rounds = 200
    design = {
        "stages": [{"fraction": 1}],
        "impute": {"y": rule | {"bounds": ["low", "high"], "when_outside": "draw"}},
        "variance": {"response_variance": "independent", "replicates": rounds},
        "estimates": {"statistic": "total", "of": "y"},
    }
    (found,) = column(survboot.estimate(data, design), "response_variance")
    # A product of two differences has a relative SD of up to 2. Reused donors add up to a third.
    assert found == pytest.approx(200 * 1.5 / 12, rel=1 / 3 + 3 * 2 / np.sqrt(rounds))


def test_the_second_component_of_scaled_donors_is_that_of_their_ratios():
    design = {"stages": [{"fraction": 1}]}
    design["variance"] = {"response_variance": "independent", "replicates": 30}
    for rule in (DECK, NEAREST):
        scaled = {"impute": {"y": rule | {"scale_by": "x"}}, "derive": {"amount": "y + 0"}}
        by_ratio = {"impute": {"y": rule}, "derive": {"amount": "y * x"}}
        total = design | {"estimates": {"statistic": "total", "of": "amount"}}
        found = survboot.estimate(DATA, total | scaled)
        expected = survboot.estimate(DATA.with_columns(pl.col("y") / pl.col("x")), total | by_ratio)
        assert expected.rows[0]["response_variance"] > 0
        assert column(found, "response_variance") == pytest.approx(
            column(expected, "response_variance")
        )


@pytest.mark.parametrize("rule", [DECK, {"method": "nearest", "predictors": "costs"}], ids=str)
def test_scaled_parts_with_the_same_shares_everywhere_have_no_second_component(rule):
    rng = np.random.default_rng(0)
    costs = pl.Series(rng.gamma(3, 10, 90))
    is_gap = pl.Series(rng.random(90) < 0.3)
    data = pl.DataFrame({"costs": costs, "rent": 0.2 * costs}).with_columns(
        wages=(0.5 * costs).set(is_gap, None), goods=(0.3 * costs).set(is_gap, None)
    )
    design = {
        "stages": [{"fraction": 1}],
        "impute": {"wages": rule | {"together": "goods", "scale_by": "costs"}},
        "prorate": [{"parts": ["wages", "goods", "rent"], "total": "costs"}],
        "variance": {"response_variance": "independent", "replicates": 10},
        "estimates": {"statistic": "total", "of": "wages"},
    }
    (row,) = survboot.estimate(data, design).rows
    assert row["estimate"] == pytest.approx(0.5 * costs.sum())
    assert row["response_variance"] == pytest.approx(0, abs=1e-12)
