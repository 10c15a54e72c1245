"""Find the true variance in Bruch's studies from few runs, with a control variate.

The variance of T estimates has a relative error of √(2/T), and one of his largest samples has 1.5
million rows. But the imputed total is very nearly linear. The variance of the linearised total has
a closed form, so the runs need only show by how much that of survboot's estimate differs from it.

Usage: true_variance.py NAME ...     Writes build/studies/NAME.truth.json.
"""

import json
import math
import sys
from dataclasses import dataclass

import numpy as np
from folders import RESULTS, STUDIES

from survboot.cli.main import tune_process
from survboot.design.columns import Columns
from survboot.simulation.estimation import estimate_points
from survboot.simulation.runs import Runs
from survboot.simulation.study import load_study
from survboot.simulation.world import World

_RUNS = 40


@dataclass(frozen=True)
class _Linearisation:
    """Each population row's part in the linearised total.

    A sampled row adds its weight times `prediction`. If it responds, it also adds its weight times
    `respondent_term`.
    """

    prediction: np.ndarray
    respondent_term: np.ndarray
    response_probability: np.ndarray

    def expected_values(self) -> np.ndarray:
        """Return each row's part, averaged over the response."""
        return self.prediction + self.response_probability * self.respondent_term

    def response_variance(self, weight: float) -> float:
        """Return the variance that the response adds, which is 0 if the response is fixed."""
        probability = self.response_probability
        return weight * (probability * (1 - probability)) @ self.respondent_term**2

    def total(self, sample: Columns, weight: float) -> float:
        """Return the linearised total of a sample."""
        rows = sample.source
        responded = ~np.isnan(sample.numbers("y", ""))
        return weight * (self.prediction[rows].sum() + responded @ self.respondent_term[rows])


def _linearise(world: World) -> _Linearisation:
    """Linearise the total of y after regression imputation from x = (1, x1, x2).

        L = Σ w u,   u = xᵀβ + r (y − xᵀβ)(1 + γᵀx)
        β = (Σ p x xᵀ)⁻¹ Σ p x y,   γ = (Σ p x xᵀ)⁻¹ Σ (1 − p) x

    w is the design weight, r is 1 for a respondent, and p is a row's probability of responding: 0
    or 1 if the response is fixed. L sums over the sample, and β and γ over the population.
    """
    (mechanism,) = world.mechanisms
    if mechanism.fixed_response is None:
        p = mechanism.probability
    else:
        p = mechanism.fixed_response.astype(float)

    population = world.population
    y = population.numbers("y", "")
    x = np.array([np.ones(len(y)), population.numbers("x1", ""), population.numbers("x2", "")])
    right_sides = np.transpose([x @ (p * y), x @ (1 - p)])
    beta, gamma = np.linalg.solve((x * p) @ x.T, right_sides).T
    prediction = beta @ x
    return _Linearisation(prediction, (y - prediction) * (1 + gamma @ x), p)


def _sampling_variance(values: np.ndarray, sample_sizes: list[int]) -> float:
    """Return the variance of an estimated total under simple random sampling at each stage.

    `values` holds the whole population, with an axis for each stage.
    """
    variance = 0.0
    weight_above = 1.0
    for stage, (count, size) in enumerate(zip(values.shape, sample_sizes)):
        rows_per_unit = math.prod(values.shape[stage + 1 :])
        unit_totals = values.reshape(-1, count, rows_per_unit).sum(2)  # groups × units
        variance += weight_above * count * (count / size - 1) * unit_totals.var(1, ddof=1).sum()
        weight_above *= count / size
    return variance


def true_variance(name: str) -> dict[str, float]:
    """Return the true variance in a study, with its Monte Carlo error."""
    loaded = load_study(STUDIES / f"{name}.yaml")
    study = loaded.study
    runs = Runs(study, loaded.folder)
    population_counts = [level.units for level in study.population.levels]
    sample_sizes = [stage.size for stage in study.sample.stages]
    weight = np.prod(np.divide(population_counts, sample_sizes))

    linearisation = _linearise(runs.world)
    expected_values = linearisation.expected_values()
    expected_total = expected_values.sum()
    closed_form = _sampling_variance(expected_values.reshape(population_counts), sample_sizes)
    closed_form += linearisation.response_variance(weight)

    random = np.random.default_rng(study.seed)
    errors = np.empty(_RUNS)
    linearised_errors = np.empty(_RUNS)
    for run in range(_RUNS):
        sample = runs.world.sample(random)
        linearised_errors[run] = linearisation.total(sample, weight) - expected_total
        errors[run] = estimate_points(runs.designs[0], sample).values.item() - expected_total

    # The closed form plus the mean excess is the estimate's mean squared error.
    excess = errors**2 - linearised_errors**2
    bias = (errors - linearised_errors).mean()
    return {
        "variance": closed_form + excess.mean() - bias**2,
        "error": excess.std(ddof=1) / np.sqrt(_RUNS),
        "closed_form": closed_form,
        "runs": _RUNS,
    }


if __name__ == "__main__":
    tune_process()
    for study_name in sys.argv[1:]:
        result = json.dumps(true_variance(study_name))
        (RESULTS / f"{study_name}.truth.json").write_text(result)
