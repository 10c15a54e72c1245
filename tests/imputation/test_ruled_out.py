"""Settings that do not go together are refused, with the nearest that do."""

import pytest
from multiple_designs import DATA, NORMAL, SIMPLE
from support import refusal

import survboot

UNSCALED = {"method": "unscaled-bootstrap", "pooling": "yu-zhao"}
CHAIN = NORMAL | {"z": {"method": "normal", "predictors": "y"}}
PMM = {"y": {"method": "pmm", "predictors": "x"}}


@pytest.mark.parametrize(
    ("changes", "name", "nearest"),
    [
        ({"variance": {"method": "jackknife", "pooling": "corrected"}}, "`corrected`", "nested"),
        ({"variance": {"imputations": 1}}, "`corrected`", "nested"),
        ({"variance": {"variant": "mod2"}}, "`mod2`", "reweighted"),
        (
            {"variance": {"pooling": "rubin", "response_variance": "independent"}},
            "`rubin`",
            "corrected",
        ),
        ({"variance": {"pooling": "expected-value"}, "impute": PMM}, "`pmm`", "corrected"),
        ({"variance": {"pooling": "expected-value"}, "impute": CHAIN}, "chains", "corrected"),
        (
            {
                "variance": {"pooling": "expected-value"},
                "estimates": {"statistic": "median", "of": "y"},
            },
            "median",
            "corrected",
        ),
        ({"variance": {"pooling": "yu-zhao"}}, "`yu-zhao`", "unscaled-bootstrap"),
        ({"variance": UNSCALED, "weight": "w"}, "equally weighted", "expected-value"),
        ({"variance": UNSCALED, "stages": [{"id": "psu"}]}, "independent rows", "expected-value"),
        ({"variance": UNSCALED, "impute": PMM}, "`pmm`", "corrected"),
        (
            {"variance": UNSCALED, "estimates": {"statistic": "total", "of": "y", "by": "sex"}},
            "total of a domain",
            "expected-value",
        ),
        ({"variance": {"pooling": "kim"}, "weight": "w"}, "unweighted", "fit_weights: none"),
        ({"variance": {"pooling": "kim"}, "impute": PMM}, "`kim`", "corrected"),
        ({"impute": NORMAL | {"z": {"method": "mean"}}}, "cannot be mixed", "pmm"),
        (
            {"impute": NORMAL | {"z": {"method": "normal", "predictors": "y", "categorical": "y"}}},
            "no levels",
            "pmm",
        ),
        ({"impute": {"y": {"method": "logistic"}}}, "two values", "pmm"),
        ({"estimates": {"statistic": "mean", "of": "x", "by": "y"}}, "`normal`", "pmm"),
        ({"weighting": {"step": "calibrate", "totals": {"u": 3000}}}, "negative weights", "raking"),
        (
            {"impute": NORMAL | {"z": {"method": "normal", "where": "y > 3"}}},
            "cannot be a class or in `where`",
            "single methods",
        ),
        (
            {
                "impute": {"y": {"method": "mean"}},
                "variance": {"method": "rao-wu", "variant": "mod1"},
            },
            "`mod1`",
            "reweighted",
        ),
        (
            {"stages": [{"probability": 0.1}], "variance": {"method": "bernoulli"}},
            "`bernoulli`",
            "rao-wu",
        ),
        (
            {"stages": [{"id": "psu", "fraction": 1}, {}], "variance": {"method": "jackknife"}},
            "take-all",
            "rescaled",
        ),
    ],
)
def test_what_is_ruled_out_is_refused_with_the_nearest_that_works(changes, name, nearest):
    message = refusal(DATA, SIMPLE | changes)
    assert name in message
    assert nearest in message


def test_weights_refuses_multiple_imputation():
    assert "survboot impute" in refusal(DATA, SIMPLE, survboot.weights)
