"""Print the bias of linearisation and of the bootstrap, under many margins and in small domains.

Usage: linearised_small_samples.py [RUNS]

The samples are drawn with replacement from a synthetic population, and the design weights have a
coefficient of variation of 0.3. Every variable has the true value 0 and normal errors. A result is
a weighted sum of those errors, with weights that this script finds on its own. So its variance in a
given sample is known exactly, and the true variance is the mean of those over the samples.

Each cell of the table has the variance's relative bias in %, its Monte Carlo error, and the
coverage of the 95% interval. The last column is the share of the linearised rows that are flagged
`thin_linearisation`.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

import survboot

_RUNS = 12
_REPLICATES = 100
_METHODS = {
    "`linearised`": {"method": "linearised"},
    "`rescaled`": {"replicates": _REPLICATES},
    "With `rho: 0.3`": {"replicates": _REPLICATES, "rho": 0.3},
}
_ROWS = 600  # in a sample that is calibrated
_ROWS_FOR_DOMAINS = 3000
_VARIABLES = 16  # in a sample that has few results or few PSUs
_MEAN_WEIGHT = 100
_PSU_SIZE = 20
_INTRACLASS_CORRELATION = 0.2


class Sample(NamedTuple):
    """A sample without its variables, and what is estimated from it."""

    columns: dict[str, np.ndarray]  # A column `x` makes the errors' variances proportional to it.
    design: dict
    request: dict
    estimator: np.ndarray  # results × rows: what each result multiplies the errors by


def _weights(random: np.random.Generator, size: int) -> np.ndarray:
    return _MEAN_WEIGHT * random.lognormal(-(0.3**2) / 2, 0.3, size)


def _regression_weights(w: np.ndarray, x: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the weights of linear calibration, as 1 × rows. `x` is rows × columns."""
    lagrange = np.linalg.lstsq(x.T * w @ x, totals - w @ x, rcond=1e-10)[0]
    return (w * (1 + x @ lagrange))[None]


def many_margins(margins: int, random: np.random.Generator) -> Sample:
    """Calibrate to some independent margins of 10 equal levels."""
    levels = random.integers(10, size=(margins, _ROWS))
    w = _weights(random, _ROWS)
    x = np.hstack([np.eye(10)[each] for each in levels])
    of_level = _ROWS * _MEAN_WEIGHT / 10
    columns = {f"m{number}": each for number, each in enumerate(levels)}
    totals = {name: dict.fromkeys(range(10), of_level) for name in columns}
    design = {"stages": [{}], "weighting": {"step": "calibrate", "totals": totals}}
    estimator = _regression_weights(w, x, np.full(10 * margins, of_level))
    return Sample(columns | {"w": w}, design, {"statistic": "total"}, estimator)


def totals_of_psus(count: int, random: np.random.Generator) -> Sample:
    """Calibrate to the population's size, and to some totals that describe whole PSUs."""
    psu = np.arange(_ROWS) // _PSU_SIZE
    x = np.vstack([np.ones(_ROWS), random.normal(size=(count - 1, psu[-1] + 1))[:, psu]])
    w = _weights(random, _ROWS)
    columns = {f"t{number}": each for number, each in enumerate(x)}
    totals = np.append(_ROWS * _MEAN_WEIGHT, np.zeros(count - 1))
    step = {"step": "calibrate", "totals": dict(zip(columns, totals.tolist()))}
    design = {"stages": [{"id": "psu"}], "weighting": step}
    estimator = _regression_weights(w, x.T, totals)
    return Sample(columns | {"w": w, "psu": psu}, design, {"statistic": "total"}, estimator)


def ratios_by_cell(size: int, are_strata: bool, random: np.random.Generator) -> Sample:
    """Take the ratio estimator in cells of one size, whose rows have equal weights."""
    cell = np.arange(_ROWS) // size
    x = random.gamma(4, 1 / 4, _ROWS)
    of_cell = size * _MEAN_WEIGHT
    rows = [{"cell": each, "total": of_cell} for each in range(_ROWS // size)]
    step = {
        "step": "calibrate",
        "variance": "x",
        "margins": {"by": "cell", "of": "x", "rows": rows},
    }
    design = {"stages": [{"strata": "cell"} if are_strata else {}], "weighting": step}
    columns = {"cell": cell, "x": x, "w": np.full(_ROWS, _MEAN_WEIGHT)}
    return Sample(
        columns, design, {"statistic": "total"}, of_cell / np.bincount(cell, x)[None, cell]
    )


def response_classes(respondents: int, random: np.random.Generator) -> Sample:
    """Adjust for nonresponse in classes, of which half the rows respond."""
    group = np.arange(2 * _ROWS) // (2 * respondents)
    answered = np.arange(2 * _ROWS) % 2
    w = _weights(random, 2 * _ROWS)
    step = {"step": "nonresponse", "response": "answered", "classes": "group"}
    multipliers = np.bincount(group, w) / np.bincount(group, w * answered)
    columns = {"group": group, "answered": answered, "w": w}
    estimator = (w * answered * multipliers[group])[None]
    return Sample(columns, {"stages": [{}], "weighting": step}, {"statistic": "total"}, estimator)


def _in_domains(domain: np.ndarray, columns: dict[str, np.ndarray], request: dict) -> Sample:
    w = columns["w"]
    estimator = np.zeros((domain.max() + 1, len(w)))
    denominators = np.bincount(domain, w * columns.get("x", 1))
    estimator[domain, np.arange(len(w))] = w / denominators[domain]
    design = {"stages": [{"id": "psu"} if "psu" in columns else {}]}
    return Sample(columns | {"domain": domain}, design, request | {"by": "domain"}, estimator)


def means(size: int, random: np.random.Generator) -> Sample:
    """Take the means of domains of one size."""
    domain = np.arange(_ROWS_FOR_DOMAINS) // size
    return _in_domains(domain, {"w": _weights(random, len(domain))}, {"statistic": "mean"})


def ratios(size: int, random: np.random.Generator) -> Sample:
    """Take their ratios to a variable whose coefficient of variation is 1."""
    domain = np.arange(_ROWS_FOR_DOMAINS) // size
    columns = {"w": _weights(random, len(domain)), "x": random.exponential(size=len(domain))}
    return _in_domains(domain, columns, {"statistic": "ratio", "over": "x"})


def slopes(size: int, random: np.random.Generator) -> Sample:
    """Take both coefficients of a regression on a normal predictor."""
    columns = means(size, random).columns | {"t": random.normal(size=_ROWS_FOR_DOMAINS)}
    estimator = []
    for domain in range(_ROWS_FOR_DOMAINS // size):
        x = np.array([np.ones(_ROWS_FOR_DOMAINS), columns["t"]])
        weighted = x * columns["w"] * (columns["domain"] == domain)
        estimator.append(np.linalg.solve(weighted @ x.T, weighted))
    request = {"statistic": "regression", "predictors": "t", "by": "domain"}
    return Sample(columns, {"stages": [{}]}, request, np.vstack(estimator))


def means_in_few_psus(psus: int, random: np.random.Generator) -> Sample:
    """Take the means of domains that consist of a few whole PSUs, out of 150."""
    psu = np.arange(_ROWS_FOR_DOMAINS) // _PSU_SIZE
    columns = {"w": _weights(random, len(psu)), "psu": psu}
    return _in_domains(psu // psus, columns, {"statistic": "mean"})


def means_across_few_psus(psus: int, random: np.random.Generator) -> Sample:
    """Take the means of domains of 100 rows, in a sample that has few PSUs in all."""
    rows = np.arange(_ROWS_FOR_DOMAINS)
    columns = {"w": _weights(random, len(rows)), "psu": random.integers(psus, size=len(rows))}
    return _in_domains(rows // 100, columns, {"statistic": "mean"})


Case = Callable[[np.random.Generator], Sample]

_CASES: dict[str, Case] = {
    **{
        f"A total, {_ROWS // (10 * margins)} rows for each margin's level": partial(
            many_margins, margins
        )
        for margins in (1, 3, 5, 10, 15)
    },
    **{f"A total, {p} totals of PSUs, 30 PSUs": partial(totals_of_psus, p) for p in (2, 4, 8)},
    **{f"Ratio estimator, cells of {m}": partial(ratios_by_cell, m, False) for m in (30, 10, 5)},
    "Ratio estimator, strata of 5": partial(ratios_by_cell, 5, True),
    **{f"Classes of {r} respondents in {2 * r}": partial(response_classes, r) for r in (12, 4)},
    **{f"Means of {m} rows": partial(means, m) for m in (100, 30, 15, 10, 5)},
    **{f"Ratios of {m} rows": partial(ratios, m) for m in (100, 30, 10, 5)},
    **{f"Regressions on one predictor, {m} rows": partial(slopes, m) for m in (100, 30)},
    **{f"Means of {m} whole PSUs": partial(means_in_few_psus, m) for m in (30, 10, 5)},
    "Means of 100 rows, across all 6 PSUs": partial(means_across_few_psus, 6),
}


def _errors_and_variances(
    sample: Sample, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return some variables (count × rows), and the variance of each result in this sample."""
    estimator = sample.estimator
    variance = sample.columns.get("x", 1)
    errors = np.sqrt(variance) * random.normal(size=(count, estimator.shape[1]))
    of_results = (estimator**2 * variance).sum(axis=1)
    if "psu" in sample.columns:
        in_psu = np.eye(sample.columns["psu"].max() + 1)[sample.columns["psu"]]
        of_psus = _INTRACLASS_CORRELATION / (1 - _INTRACLASS_CORRELATION)
        errors += np.sqrt(of_psus) * random.normal(size=(count, in_psu.shape[1])) @ in_psu.T
        of_results += of_psus * ((estimator @ in_psu) ** 2).sum(axis=1)
    return errors, of_results


def one_run(case: Case, number: int, methods: list[dict]) -> np.ndarray:
    """Return, by method, the mean variance, the true one, the coverage and the share flagged."""
    random = np.random.default_rng(number)
    sample = case(random)
    has_many_results = len(sample.estimator) > 1 and "psu" not in sample.columns
    count = 1 if has_many_results else _VARIABLES
    errors, true_variances = _errors_and_variances(sample, count, random)
    variables = {f"y{place}": each for place, each in enumerate(errors)}
    data = pl.DataFrame(sample.columns | variables)
    design = sample.design | {"weight": "w", "estimates": sample.request | {"of": list(variables)}}

    figures = []
    for method in methods:
        rows = survboot.estimate(data, design | {"variance": method}, seed=number, jobs=1).rows
        assert np.allclose([row["estimate"] for row in rows], (errors @ sample.estimator.T).ravel())
        figures.append(
            [
                np.mean([row["variance"] for row in rows]),
                true_variances.mean(),
                np.mean([row["ci_lower"] <= 0 <= row["ci_upper"] for row in rows]),
                np.mean(["thin_linearisation" in row["flags"] for row in rows]),
            ]
        )
    return np.array(figures)


def _table_row(title: str, runs: int) -> str:
    by_run = [one_run(_CASES[title], number, list(_METHODS.values())) for number in range(runs)]
    variance, true_variance, covered, flagged = np.array(by_run).transpose(2, 0, 1)
    ratio = variance.mean(0) / true_variance.mean(0)
    error = (variance - ratio * true_variance).std(0, ddof=1) / true_variance.mean(0) / runs**0.5
    cells = [
        f"{100 * (each - 1):+.0f} ± {100 * its_error:.1f}, {coverage:.0%}"
        for each, its_error, coverage in zip(ratio, error, covered.mean(0))
    ]
    return f"| {title} | {' | '.join(cells)} | {flagged[:, 0].mean():.0%} |"


def main(runs: int) -> None:
    print(f"| Relative bias in %, and coverage | {' | '.join(_METHODS)} | Flagged |")
    print("|---|---|---|---|---|")
    for title in _CASES:
        print(_table_row(title, runs), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else _RUNS)
