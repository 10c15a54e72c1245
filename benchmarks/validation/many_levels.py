"""Print how intervals cover after multiple imputation of a variable with three levels.

Usage: many_levels.py [SURVEYS]

Tenure and income predict each other, and each is missing at random, more often at some ages. Both
imputation models are right: given age and tenure, income is normal with one variance, and so tenure
given age and income follows the baseline-category model. One file holds many surveys, which are
strata, imputation classes and domains, and so have nothing to do with each other.
"""

import os
import sys

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

import survboot

_SURVEYS = 1000
_SURVEYS_IN_A_FILE = 25
_SAMPLED = 150
_LEVELS = np.array(["owner", "renter", "shared"])
_CHANCES_BY_AGE = np.array([[0.35, 0.4, 0.25], [0.65, 0.2, 0.15]])  # of the young, and of the old
_EFFECTS = np.array([0, -1.0, 0.5])  # on income
_TRUTH = {
    **dict(zip(_LEVELS.tolist(), _CHANCES_BY_AGE.mean(axis=0))),
    "tenure=renter": _EFFECTS[1],
    "tenure=shared": _EFFECTS[2],
}
_RULE = {"classes": "survey", "iterations": 3}
_DESIGN = {
    "stages": [{"strata": "survey"}],
    "weight": 1,
    "impute": {
        "tenure": {"method": "logistic", "predictors": ["old", "income"]} | _RULE,
        "income": {"method": "normal", "predictors": ["old", "tenure"]} | _RULE,
    },
    "estimates": [
        {"statistic": "proportion", "of": "tenure", "by": "survey"},
        {
            "statistic": "regression",
            "of": "income",
            "predictors": ["old", "tenure"],
            "by": "survey",
        },
    ],
}


def _one_file(number: int) -> pl.DataFrame:
    rng = np.random.default_rng(number)
    size = _SURVEYS_IN_A_FILE * _SAMPLED
    old = rng.integers(0, 2, size)
    level = (np.log(_CHANCES_BY_AGE[old]) + rng.gumbel(size=(size, 3))).argmax(axis=1)
    income = 10 + old + _EFFECTS[level] + rng.normal(size=size)
    lacks_tenure = pl.Series(rng.random(size) < np.where(old, 0.2, 0.4))
    lacks_income = pl.Series(rng.random(size) < np.where(old, 0.3, 0.1))
    return pl.DataFrame(
        {
            "survey": np.arange(size) // _SAMPLED,
            "old": old,
            "tenure": pl.Series(_LEVELS[level]).set(lacks_tenure, None),
            "income": pl.Series(income).set(lacks_income, None),
        }
    )


def main(surveys: int) -> None:
    """Print a row for each level's share, and for each level's coefficient."""
    rows = []
    for number in range(surveys // _SURVEYS_IN_A_FILE):
        variance = {"replicates": 50, "imputations": 3, "seed": number}
        rows += survboot.estimate(_one_file(number), _DESIGN | {"variance": variance}, jobs=1).rows

    print("| Result | True | Mean estimate | Relative bias of the variance, % | Coverage, % |")
    print("|---|---|---|---|---|")
    for term, truth in _TRUTH.items():
        keys = ("estimate", "variance", "ci_lower", "ci_upper")
        found = np.array([[row[key] for key in keys] for row in rows if row["term"] == term])
        estimates, variances, low, high = found.T
        root = np.sqrt(len(found))
        squares = (estimates - estimates.mean()) ** 2
        ratio = variances.mean() / squares.mean()
        ratio_error = (variances - ratio * squares).std() / squares.mean() / root
        covers = (low <= truth) & (truth <= high)
        print(
            f"| {'Coefficient' if '=' in term else 'Share'} of `{term}` | {truth:.3f} "
            f"| {estimates.mean():.3f} ± {estimates.std() / root:.3f} "
            f"| {100 * (ratio - 1):+.1f} ± {100 * ratio_error:.1f} "
            f"| {100 * covers.mean():.1f} ± {100 * covers.std() / root:.1f} |"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else _SURVEYS)
