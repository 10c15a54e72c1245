"""Hold the linearised SEs of quantiles, poverty and inequality to the bootstrap's and the truth.

    python benchmarks/validation/linearised_ranks.py bootstrap [SAMPLES]
    python benchmarks/validation/linearised_ranks.py truth ROWS [SAMPLES]

Incomes are log-normal, and a tenth of the variance of their logarithm lies between PSUs of 10 rows.
The weights run from 1 to 3. The domain holds 40% of the rows, across the PSUs. Under the hot deck,
30% of the incomes are missing at random, and are filled within three classes. The domain has more
of the poorer classes, and takes donors from outside it.

The population is infinite. Its values come from one sample of two million rows.
"""

import sys

import numpy as np
import polars as pl

import survboot

STATISTICS = ("median", "poverty-line", "poverty-rate", "poverty-gap", "quintile-share", "gini")
ROWS_IN_PSU = 10
ROWS_IN_A_RUN = 150_000  # Samples stand side by side as strata, which is much quicker.
POPULATION = 2_000_000
REPLICATES = 200
KEYS = ["statistic", "where"]


def draw(rng, samples, rows, missing):
    """Return some samples, one below the other."""
    size = samples * rows
    psu = np.arange(size) // ROWS_IN_PSU
    group = rng.integers(3, size=size)
    in_domain = rng.random(size) < 0.6 - 0.2 * group
    of_psu = 0.22 * rng.normal(size=psu[-1] + 1)[psu]
    income = np.exp(10 + 0.3 * group + of_psu + 0.6 * rng.normal(size=size))
    income[rng.random(size) < missing] = np.nan
    columns = {
        "sample": np.arange(size) // rows,
        "psu": psu,
        "w": rng.uniform(1, 3, size),
        "class": group,
        "domain": in_domain.astype(int),
        "income": pl.Series(income, nan_to_null=True),
    }
    return pl.DataFrame(columns)


def estimate(data, **variance):
    """Return each sample's results, in the whole population and in the domain."""
    requests = []
    for statistic in STATISTICS:
        request = {"statistic": statistic, "of": "income", "by": "sample"}
        if statistic.startswith("poverty"):
            request["line"] = {"by": ["sample"]}
        requests.append(request)
        if statistic != "poverty-line":
            requests.append(request | {"where": "domain = 1"})
    design = {
        "stages": [{"strata": "sample", "id": "psu"}],
        "weight": "w",
        "variance": variance,
        "estimates": requests,
    }
    if data["income"].has_nulls():
        design["impute"] = {"income": {"method": "hot-deck", "classes": ["sample", "class"]}}
    frame = survboot.estimate(data, design).frame.with_columns(pl.col("where").fill_null(""))
    return frame.select(*KEYS, "estimate", "se", "ci_lower", "ci_upper", "method")


def runs(rng, samples, rows, missing):
    at_once = ROWS_IN_A_RUN // rows
    for start in range(0, samples, at_once):
        yield draw(rng, min(at_once, samples - start), rows, missing)


def by_result(frame):
    for (statistic, where), rows in frame.group_by(KEYS, maintain_order=True):
        yield f"`{statistic}` | {'Domain' if where else 'All'}", rows


def against_bootstrap(samples=50):
    print("| Incomes | Statistic | In | Mean SE over the bootstrap's | Its error |")
    print("|---|---|---|---|---|")
    for incomes, missing in {"Observed": 0, "Hot deck": 0.3}.items():
        frames = []
        for data in runs(np.random.default_rng(1), samples, 3000, missing):
            bootstrap = estimate(data, replicates=REPLICATES)["se"]
            frames.append(estimate(data, method="linearised").with_columns(bootstrap=bootstrap))
        for label, rows in by_result(pl.concat(frames)):
            assert (rows["method"] == "linearised").all()
            ratio = rows["se"].mean() / rows["bootstrap"].mean()
            residuals = (rows["se"] - ratio * rows["bootstrap"]) / rows["bootstrap"].mean()
            print(f"| {incomes} | {label} | {ratio:.3f} | {residuals.std() / samples**0.5:.3f} |")


def against_truth(size, samples=1500):
    rng = np.random.default_rng(2)
    population = estimate(draw(rng, 1, POPULATION, 0), replicates=2)
    true_values = {label: rows["estimate"].item() for label, rows in by_result(population)}
    print("| Incomes | Statistic | In | Relative bias | Its error | Coverage | Linearised |")
    print("|---|---|---|---|---|---|---|")
    for incomes, missing in {"Observed": 0, "Hot deck": 0.3}.items():
        frames = [
            estimate(data, method="linearised", replicates=REPLICATES)
            for data in runs(rng, samples, size, missing)
        ]
        for label, rows in by_result(pl.concat(frames)):
            variances = rows["se"] ** 2
            squares = (rows["estimate"] - rows["estimate"].mean()) ** 2 * samples / (samples - 1)
            ratio = variances.mean() / squares.mean()
            error = (variances - ratio * squares).std() / squares.mean() / samples**0.5
            true = true_values[label]
            coverage = ((rows["ci_lower"] <= true) & (rows["ci_upper"] >= true)).mean()
            linearised = (rows["method"] == "linearised").mean()
            print(
                f"| {incomes} | {label} | {ratio - 1:+.1%} | {error:.1%} | {coverage:.1%} "
                f"| {linearised:.1%} |"
            )


if __name__ == "__main__":
    study = {"bootstrap": against_bootstrap, "truth": against_truth}[sys.argv[1]]
    study(*map(int, sys.argv[2:]))
