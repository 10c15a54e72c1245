"""Why fixed imputations cover more here than in the note on resampling. Prints Markdown.

It repeats the note's jackknife (G = 25) in plain numpy, without survboot, under several readings.

Usage: note_coverage.py [RUNS]
"""

import sys

import numpy as np

GROUPS, IMPUTATIONS = 25, 5
MODEL_MEAN = 0.5  # of y, by symmetry


def expit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def logistic(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and information under each row of weights. Newton starts from the last."""
    beta, squares = np.zeros((1, len(x))), (x[:, None] * x).reshape(-1, len(y))
    for some in [weights[:1]] * 7 + [weights] * 2:
        p = expit(beta @ x)
        information = ((some * p * (1 - p)) @ squares.T).reshape(-1, len(x), len(x))
        beta = beta + np.linalg.solve(information, ((some * (y - p)) @ x.T)[..., None])[..., 0]
    return beta, information


def one_run(random: np.random.Generator) -> tuple[float, np.ndarray]:
    """The population's mean, and (weights fitted again or not, M = 1 or 5, estimate and SE)."""
    x2, other = random.standard_normal((2, 20_000))
    x1 = 0.5 * x2 + np.sqrt(0.75) * other
    lots = random.random((3, len(x1)))
    y, drawn = lots[0] < expit(x1 - x2), lots[1] < 0.02
    rows = random.permutation(np.flatnonzero(drawn | (lots[2] < expit(-10 / 3 + 0.75 * x2))))
    x = np.array([np.ones(len(rows)), x1[rows], x2[rows]])
    kept = np.arange(len(rows)) % GROUPS != np.arange(-1, GROUPS)[:, None]  # first, all rows
    weights = 1 - expit(logistic(x, ~drawn[rows] * 1.0, kept * 1.0)[0] @ x)
    seen, model = random.random(len(rows)) < expit(2 / 3 + x[1] / 2), np.vstack([x, weights[0]])
    (beta,), (information,) = logistic(model[:, seen], y[rows][seen], np.ones((1, seen.sum())))
    betas = random.multivariate_normal(beta, np.linalg.inv(information), IMPUTATIONS)
    imputed = random.random((IMPUTATIONS, len(rows))) < expit(betas @ model)
    completed = np.where(seen, y[rows], imputed)
    values, figures = np.array([completed[0], completed.mean(0)]), []
    for replicate_weights in (weights[1:] * kept[1:], weights[0] * kept[1:]):
        means = values @ replicate_weights.T / replicate_weights.sum(1)
        figures.append(np.transpose([means.mean(1), np.sqrt((GROUPS - 1) * means.var(1))]))
    return y.mean(), np.array(figures)


def main(runs: int = 10_000) -> None:
    random = np.random.default_rng(1)
    own, figures = map(np.array, zip(*(one_run(random) for _ in range(runs))))
    readings = {
        "As in survboot's study": (own[:, None], 0),
        "The model's mean as the target": (MODEL_MEAN, 0),
        "And the weights not fitted again": (MODEL_MEAN, 1),
    }
    print("| Reading | rMSE, M = 1 | M = 5 | Coverage, M = 1 | M = 5 |\n" + "|---" * 5 + "|")
    for title, (target, refit) in readings.items():
        errors, se = figures[:, refit, :, 0] - target, figures[:, refit, :, 1]
        cells = [f"{rmse:.4f}" for rmse in np.sqrt((errors**2).mean(0))]
        for share in (np.abs(errors) <= 1.959964 * se).mean(0):
            cells.append(f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / runs):.1f}")
        print(f"| {title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
