"""How often a model's `tests` reject a true null hypothesis at 5%, with 15 degrees of freedom.

    python benchmarks/validation/wald_tests.py [--samples N] [--rho RHO] [--statistic NAME]

A sample has 16 PSUs of 40 rows, with unequal weights. The outcome rests on a numeric predictor and
on a PSU effect. Three categorical predictors, of 2, 4 and 8 levels, have no effect, and their
levels' shares differ between PSUs. The table also gives the rate without the adjustment, where
βᵀV⁻¹β/k is referred to F on k and 15 degrees of freedom.

With `--rho`, only the bootstrap is run, so damped, on the same samples. One run takes many
samples, as the strata and domains of one file.
"""

import argparse

import numpy as np
import polars as pl
from scipy.special import expit, fdtrc

import survboot

PSUS = 16
ROWS_IN_PSU = 40
COEFFICIENTS = (1, 3, 7)
PREDICTORS = [f"g{k}" for k in COEFFICIENTS]
OUTCOMES = {"regression": "amount", "logistic": "yes"}
METHODS = {"linearised": {"method": "linearised"}, "rescaled": {"replicates": 200}}
SAMPLES_IN_RUN = 50
LEVEL = 0.05


def draw_samples(rng: np.random.Generator) -> pl.DataFrame:
    """Return the independent samples of one run."""
    psus = SAMPLES_IN_RUN * PSUS
    psu = np.repeat(np.arange(psus), ROWS_IN_PSU)
    x = rng.normal(size=len(psu))
    linear = 0.5 * x + 0.4 * rng.normal(size=psus)[psu]
    columns = {
        "sample": psu // PSUS,
        "psu": psu,
        "w": rng.uniform(10, 30, len(psu)),
        "x": x,
        "amount": linear + rng.normal(size=len(psu)),
        "yes": (rng.random(len(psu)) < expit(linear)).astype(int),
    }
    for name, k in zip(PREDICTORS, COEFFICIENTS):
        shares = rng.dirichlet(np.full(k + 1, 10), psus).cumsum(axis=1)
        columns[name] = (rng.random((len(psu), 1)) > shares[psu, :-1]).sum(axis=1)
    return pl.DataFrame(columns)


def tests_of(samples: pl.DataFrame, variance: dict, statistics: list[str]) -> pl.DataFrame:
    """Return the rows of all tests in some samples."""
    model = {
        "predictors": ["x", *PREDICTORS],
        "categorical": PREDICTORS,
        "tests": PREDICTORS,
        "by": "sample",
    }
    design = {
        "stages": [{"strata": "sample", "id": "psu"}],
        "weight": "w",
        "variance": variance,
        "estimates": [model | {"statistic": each, "of": OUTCOMES[each]} for each in statistics],
    }
    rows = survboot.estimate(samples, design, jobs=1).frame.filter(pl.col("as") == "test")
    return rows.select("statistic", "method", "df_numerator", "df", "estimate", "p_value")


def rate(p_values: np.ndarray) -> str:
    """Return the share that rejects, with its Monte Carlo error."""
    share = np.mean(p_values < LEVEL)
    return f"{share:.1%} ± {np.sqrt(share * (1 - share) / len(p_values)):.1%}"


def main(samples: int, rho: float | None, statistics: list[str]) -> None:
    """Print the table. The bootstrap, which is slower, takes a third of the samples."""
    rng = np.random.default_rng(1)
    parts = []
    for run in range(samples // SAMPLES_IN_RUN):
        drawn = draw_samples(rng)
        methods = list(METHODS) if run % 3 == 0 else ["linearised"]
        for method in methods:
            variance = METHODS[method] | {"seed": run + 1}
            if rho is None:
                parts.append(tests_of(drawn, variance, statistics))
            elif method == "rescaled":
                parts.append(tests_of(drawn, variance | {"rho": rho}, statistics))

    print("| Model | Method | k | Samples | Undefined | Rejected | Without the adjustment |")
    print("|---|---|---|---|---|---|---|")
    keys = ["statistic", "method", "df_numerator"]
    for (statistic, method, k), rows in (
        pl.concat(parts).sort(keys).group_by(keys, maintain_order=True)
    ):
        defined = rows.drop_nulls("p_value")
        denominator_df = defined["df"].to_numpy()
        df = denominator_df + k - 1
        unadjusted = fdtrc(k, df, defined["estimate"].to_numpy() * df / denominator_df)
        print(
            f"| `{statistic}` | `{method}` | {k:g} | {len(rows):,} | {len(rows) - len(defined)} "
            f"| {rate(defined['p_value'].to_numpy())} | {rate(unadjusted)} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=1500)
    parser.add_argument("--rho", type=float)
    parser.add_argument("--statistic", choices=list(OUTCOMES))
    given = parser.parse_args()
    main(given.samples, given.rho, [given.statistic] if given.statistic else list(OUTCOMES))
