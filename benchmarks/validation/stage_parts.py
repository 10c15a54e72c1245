"""Hold the stages' parts of `survboot explain` to their true values, by simulation.

    python benchmarks/validation/stage_parts.py [SAMPLES]

The population has 60 PSUs of 12 SSUs of 20 persons, and a sample takes 12, 4 and 5 of them. For a
total, the true parts are the three terms of the textbook variance of three-stage sampling, computed
from the whole population. For a ratio R of y over x they are those of (y − R x)/X, which is right
to the first order.
"""

import sys

import numpy as np
import polars as pl

from survboot.loading.design import load_design
from survboot.loading.survey import load_for_estimates
from survboot.parallel.runner import Runner
from survboot.results.explanation import explain

COUNTS = (60, 12, 20)
SIZES = (12, 4, 5)
SAMPLES_IN_A_RUN = 100  # They stand side by side as variables, which is much quicker.


def population(rng, spreads):
    """Return y and x (PSUs × SSUs × persons), with an effect of some spread at each stage."""
    x = rng.gamma(16, 1 / 16, COUNTS)
    y = 50 * x
    for stage, spread in enumerate(spreads, start=1):
        y = y + spread * rng.normal(size=COUNTS[:stage] + (1,) * (3 - stage))
    return y, x


def true_parts(values):
    """Return what each stage adds to the variance of the estimated total of some values."""
    parts = []
    expansion = 1.0
    for stage, (N, n) in enumerate(zip(COUNTS, SIZES)):
        totals = values.sum(axis=tuple(range(stage + 1, 3)))
        parts.append(expansion * N**2 * (1 - n / N) / n * totals.var(axis=stage, ddof=1).sum())
        expansion *= N / n
    return np.array(parts)


def draw(rng):
    """Return one sample's places in the population, by simple random sampling at each stage."""
    places = []
    for stage, (N, n) in enumerate(zip(COUNTS, SIZES)):
        drawn = rng.random((*SIZES[:stage], N)).argsort(axis=-1)[..., :n]
        places.append(drawn.reshape(SIZES[: stage + 1] + (1,) * (2 - stage)))
    return tuple(places)


def estimated_parts(y, x, rng):
    """Return the stages' parts (samples × statistics × stages) of the total and the ratio."""
    columns = dict(zip(("psu", "ssu", "person"), np.indices(SIZES).reshape(3, -1)))
    stages = [{"id": name, "population": count} for name, count in zip(columns, COUNTS)]
    requests = []
    for number in range(SAMPLES_IN_A_RUN):
        sample = draw(rng)
        columns |= {f"y{number}": y[sample].ravel(), f"x{number}": x[sample].ravel()}
        requests.append({"statistic": "total", "of": f"y{number}"})
        requests.append({"statistic": "ratio", "of": f"y{number}", "over": f"x{number}"})
    design = {"stages": stages, "variance": {"method": "linearised"}, "estimates": requests}
    survey = load_for_estimates(load_design(design), pl.DataFrame(columns), names_units=True)
    parts = explain(survey, Runner(1)).frame.filter(part="stage")
    return parts["variance"].to_numpy().reshape(SAMPLES_IN_A_RUN, 2, 3)


def main(samples):
    rng = np.random.default_rng(1)
    print("| Population | Result | Stage | True share | Mean part, as a share | Relative bias "
          "| Its error | Negative in |")  # fmt: skip
    print("|---|---|---|---|---|---|---|---|")
    for name, spreads in {"Strong PSUs": (8, 8, 15), "Weak PSUs": (1.5, 8, 15)}.items():
        y, x = population(rng, spreads)
        residuals = (y - y.sum() / x.sum() * x) / x.sum()
        truth = {"Total": true_parts(y), "Ratio": true_parts(residuals)}
        runs = [estimated_parts(y, x, rng) for _ in range(samples // SAMPLES_IN_A_RUN)]
        by_result = np.concatenate(runs).transpose(1, 2, 0)
        for (result, true), by_stage in zip(truth.items(), by_result):
            for stage, (value, parts) in enumerate(zip(true, by_stage), start=1):
                error = parts.std(ddof=1) / np.sqrt(len(parts)) / value
                print(
                    f"| {name} | {result} | {stage} | {value / true.sum():.1%} "
                    f"| {parts.mean() / true.sum():.1%} | {parts.mean() / value - 1:+.1%} "
                    f"| {error:.1%} | {(parts < 0).mean():.1%} |"
                )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
