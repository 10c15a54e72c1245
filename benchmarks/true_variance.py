"""The true variance in Bruch's studies, from few runs, with a control variate.

The variance of T estimates has a relative error of √(2/T), and one of his largest samples has 1.5
million rows. But the imputed total is very nearly linear, with β and γ from the population:

    L = Σ w u,   u = xᵀβ + r (y − xᵀβ)(1 + γᵀx),   γ = (Σ p x xᵀ)⁻¹ Σ (1 − p) x

where p is a row's chance to respond, 0 or 1 if the response is fixed. The variance of L has a
closed form, so the runs need only show by how much that of survboot's estimate differs from it.

Usage: true_variance.py NAME ...     Writes build/studies/NAME.truth.json.
"""

import json
import sys

import numpy as np
from run_studies import RESULTS, STUDIES

from survboot.cli.main import tune_process
from survboot.engine.passes import full_sample_estimates
from survboot.plan.survey import prepare
from survboot.simulation.runs import Runs
from survboot.simulation.study import load_study

RUNS = 40


def design_variance(values: np.ndarray, sizes: list[int]) -> float:
    """Of the estimated total of `values`, which have an axis for each stage."""
    variance, weight = 0.0, 1.0
    for stage, (count, size) in enumerate(zip(values.shape, sizes)):
        totals = values.reshape(-1, count, int(np.prod(values.shape[stage + 1 :]))).sum(2)
        variance += weight * count * (count / size - 1) * totals.var(1, ddof=1).sum()
        weight *= count / size
    return variance


def true_variance(name: str) -> dict[str, float]:
    loaded = load_study(STUDIES / f"{name}.yaml")
    runs, study = Runs(loaded.study, loaded.folder), loaded.study
    world, (mechanism,) = runs.world, runs.world.mechanisms
    y, x1, x2 = (world.columns.numbers(column, "") for column in ("y", "x1", "x2"))
    x = np.array([np.ones(len(y)), x1, x2])
    p = mechanism.chance if mechanism.fixed is None else mechanism.fixed * 1.0
    beta, gamma = np.linalg.solve((x * p) @ x.T, np.transpose([x @ (p * y), x @ (1 - p)])).T
    fitted = beta @ x
    own = (y - fitted) * (1 + gamma @ x)
    shape = [level.units for level in study.population.levels]
    sizes = [stage.size for stage in study.sample.stages]
    weight, expected = np.prod(np.divide(shape, sizes)), fitted + p * own
    closed = design_variance(expected.reshape(shape), sizes) + weight * (p * (1 - p)) @ own**2
    random, errors = np.random.default_rng(study.seed), []
    for _ in range(RUNS):
        sample = world.sample(random)
        rows, responded = sample.source, ~np.isnan(sample.numbers("y", ""))
        linear = weight * (fitted[rows].sum() + responded @ own[rows])
        estimate = full_sample_estimates(prepare(runs.designs[0], sample).levels[0]).item()
        errors.append(np.array([estimate, linear]) - expected.sum())
    engine, control = np.transpose(errors)
    excess = engine**2 - control**2
    return {
        "variance": closed + excess.mean() - (engine - control).mean() ** 2,
        "error": excess.std(ddof=1) / np.sqrt(RUNS),
        "closed_form": closed,
        "runs": RUNS,
    }


if __name__ == "__main__":
    tune_process()
    for name in sys.argv[1:]:
        (RESULTS / f"{name}.truth.json").write_text(json.dumps(true_variance(name)))
