"""The tables that set survboot's results beside the figures in the papers.

Each public function returns one table of docs/methods/validation.md, in Markdown.
"""

import numpy as np
import papers
import polars as pl
from cells import figure_cell, markdown_table, runs_cell
from study_results import read_results, read_true_variance

from survboot.errors import Notes
from survboot.loading.design import load_design
from survboot.loading.survey import load_for_estimates

BRUCH_SCENARIOS = {
    "bruch-1": "Scenario 1",
    "bruch-2": "Scenario 2",
    "bruch-3": "Scenario 3",
    "bruch-hot-deck": "Hot deck",
}
_BRUCH_POPULATION_COUNTS = {"psu": 500, "ssu": 80, "person": 250}
_BRUCH_SAMPLE_SIZES = {1: (50, 8, 10), 2: (300, 40, 125)}  # by scenario
_BRUCH_CATEGORIES = 8  # a row's unit is drawn or not, at each of three stages

_PRESTON_POPULATIONS = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"]
_PRESTON_STATISTICS = ["mean y", "mean z", "ratio", "correlation", "slope", "median"]
_PRESTON_METHODS = ["rescaled", "single-stage", "bernoulli"]

# The Monte Carlo errors that we allow the papers' figures, in points.
_PRESTON_ERROR = 0.5
_YU_ZHAO_BIAS_ERROR = 2
_YU_ZHAO_COVERAGE_ERROR = 0.4


def bruch_scenarios() -> str:
    """Return the relative bias of each variant in each of Bruch's scenarios."""
    results = {study: read_results(study) for study in BRUCH_SCENARIOS}
    rows = []
    for method in results["bruch-1"]:
        cells = [f"`{method}`"]
        for study, by_method in results.items():
            # He prints figures only for the hot deck.
            printed = papers.BRUCH_HOT_DECK.get(method) if study == "bruch-hot-deck" else None
            cells.append(figure_cell(by_method[method][0], printed) if method in by_method else "")
        rows.append(cells)
    rows.append(["Runs", *(runs_cell(by_method) for by_method in results.values())])
    return markdown_table(["", *BRUCH_SCENARIOS.values()], rows)


def bruch_true_variance() -> str:
    """Return the benchmark of scenario 1, from truth runs and from the control variate."""
    row = read_results("bruch-1")["mod1"][0]
    controlled = read_true_variance("bruch-1")
    error_from_truth_runs = row["true_variance"] * np.sqrt(2 / row["truth_runs"])
    header = ["Scenario 1", f"From {row['truth_runs']:,} runs", f"From {controlled['runs']} runs†"]
    cells = [
        "The true variance, in 10¹²",
        _in_trillions(row["true_variance"], error_from_truth_runs),
        _in_trillions(controlled["variance"], controlled["error"]),
    ]
    return markdown_table(header, [cells])


def _in_trillions(value: float, error: float) -> str:
    return f"{value / 1e12:.1f} ± {error / 1e12:.1f}"


def bruch_table_3() -> str:
    """Return the relative bias by first-stage fraction, without and with the second component."""
    rows = []
    for percent, (printed_mod1, printed_mod2) in papers.BRUCH_TABLE_3.items():
        results = read_results(f"bruch-table3-{percent}")
        cells = [
            f"0.{percent}",
            figure_cell(results["mod1"][0], printed_mod1),
            figure_cell(results["mod2"][0], printed_mod2),
            figure_cell(results["mod1-independent"][0]),
            figure_cell(results["mod2-independent"][0]),
            runs_cell(results),
        ]
        rows.append(cells)
    header = ["f₁", "`mod1`", "`mod2`", "`mod1` with v₂", "`mod2` with v₂", "Runs"]
    return markdown_table(header, rows)


def bruch_table_4() -> str:
    """Return each category's share of the replicate weights, which needs no study."""
    rows = []
    for scenario, printed_shares in papers.BRUCH_TABLE_4.items():
        shares = _category_shares(_BRUCH_SAMPLE_SIZES[scenario])
        cells = [f"{share:.3f} ({printed:.2f})" for share, printed in zip(shares, printed_shares)]
        rows.append([str(scenario), *cells])
    categories = [f"C{number}" for number in range(1, _BRUCH_CATEGORIES + 1)]
    return markdown_table(["Scenario", *categories], rows)


def _category_shares(sample_sizes: tuple[int, int, int]) -> np.ndarray:
    ids = np.indices(sample_sizes).reshape(len(sample_sizes), -1) + 1
    sample = pl.DataFrame(dict(zip(_BRUCH_POPULATION_COUNTS, ids)))
    stages = [{"id": name, "population": count} for name, count in _BRUCH_POPULATION_COUNTS.items()]
    categories, factors = _categories_and_factors(sample, {"stages": stages})
    return np.bincount(categories.ravel(), factors.ravel()) / factors.sum()


def _categories_and_factors(sample: pl.DataFrame, design: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's category and replicate factor in two replicates, as replicates × rows."""
    survey = load_for_estimates(load_design(design), sample)
    block = survey.fitted.scheme(survey.design.variance, Notes()).block(range(2))
    return block.categories(np.arange(_BRUCH_CATEGORIES)), block.factor


def preston_table_2() -> str:
    """Return the relative bias of three bootstraps in Preston's ten populations."""
    return _preston_table("relative_bias", papers.PRESTON_BIAS, _PRESTON_METHODS)


def preston_table_3() -> str:
    """Return the RRMSE of the rescaled and the single-stage bootstrap in those populations."""
    return _preston_table("rrmse", papers.PRESTON_RRMSE, _PRESTON_METHODS[:2])


def _preston_table(key: str, printed_text: str, methods: list[str]) -> str:
    shape = (len(_PRESTON_POPULATIONS), len(_PRESTON_STATISTICS), len(_PRESTON_METHODS))
    printed = np.array(printed_text.split(), float).reshape(shape)
    rows = []
    for method in methods:
        for position, population in enumerate(_PRESTON_POPULATIONS):
            results = read_results(f"preston-{position + 1}")[method]
            printed_row = printed[position, :, _PRESTON_METHODS.index(method)]
            rows.append([f"`{method}`, {population}", *_preston_cells(results, printed_row, key)])
    return markdown_table(["", *_PRESTON_STATISTICS], rows)


def _preston_cells(results: list[dict], printed: np.ndarray | tuple, key: str) -> list[str]:
    return [figure_cell(row, paper, key, _PRESTON_ERROR) for row, paper in zip(results, printed)]


def preston_table_4() -> str:
    """Return the relative bias and the RRMSE of the rescaled bootstrap with calibration."""
    rows = [
        *_preston_calibrated("Bias", "relative_bias", papers.PRESTON_CALIBRATED_BIAS),
        *_preston_calibrated("RRMSE", "rrmse", papers.PRESTON_CALIBRATED_RRMSE),
    ]
    statistics = [name for name in _PRESTON_STATISTICS if name != "mean z"]
    return markdown_table(["", *statistics], rows)


def _preston_calibrated(title: str, key: str, printed: dict[int, tuple]) -> list[list[str]]:
    rows = []
    for number, printed_row in printed.items():
        results = read_results(f"preston-{number}-calibrated")["rescaled"]
        results = [row for row in results if (row["statistic"], row["variable"]) != ("mean", "z")]
        population = _PRESTON_POPULATIONS[number - 1]
        rows.append([f"{title}, {population}", *_preston_cells(results, printed_row, key)])
    return rows


def haziza_rao() -> str:
    """Return the relative bias under clustered response, with each form of the second component."""
    rows = []
    for percent, (shortfall_if_omitted, shortfall_if_independent) in papers.HAZIZA_RAO.items():
        results = read_results(f"haziza-rao-{percent}")
        omitted = results["omit"][0]
        independent = results["independent"][0]
        clustered = results["clustered"][0]
        clustered_component = clustered["mean_variance"] - omitted["mean_variance"]
        independent_component = independent["mean_variance"] - omitted["mean_variance"]
        cells = [
            f"0.{percent}",
            figure_cell(omitted, -shortfall_if_omitted),
            figure_cell(independent, -shortfall_if_independent),
            figure_cell(clustered),
            f"{clustered_component / independent_component:.2f} ({papers.HAZIZA_RAO_RATIO})",
            runs_cell(results),
        ]
        rows.append(cells)
    header = ["n/N", "`omit` (−Q′)", "`independent` (−Q)", "`clustered`", "R", "Runs"]
    return markdown_table(header, rows)


def yu_zhao() -> str:
    """Return the relative bias, the interval's width and the coverage of four poolings."""
    rows = []
    for study, (biases, widths, coverages) in papers.YU_ZHAO.items():
        bias_cells = [f"{study}: bias"]
        width_cells = ["width × 100"]
        coverage_cells = ["coverage"]
        results = [method_rows[0] for method_rows in read_results(f"yu-zhao-{study}").values()]
        for row, bias, width, coverage in zip(results, biases, widths, coverages):
            bias_cells.append(figure_cell(row, bias, paper_error=_YU_ZHAO_BIAS_ERROR))
            width_cells.append(f"{100 * row['interval_width']:.0f} ({width})")
            coverage_cells.append(figure_cell(row, coverage, "coverage", _YU_ZHAO_COVERAGE_ERROR))
        rows += [bias_cells, width_cells, coverage_cells]
    return markdown_table(["", "`yu-zhao`", "`rubin`", "`kim`", "`nested`"], rows)


def resampling_note() -> str:
    """Return the point estimate's rMSE and the coverage of each method in the note's Table 1."""
    results = read_results("resampling-note")
    rows = []
    for method, (printed_rmse, printed_coverage) in papers.NOTE.items():
        row = results[method][0]
        rmse_error = row["point_rmse"] / np.sqrt(2 * row["runs"])
        printed_error = np.sqrt(printed_coverage * (100 - printed_coverage) / papers.NOTE_RUNS)
        cells = [
            method,
            f"{row['point_rmse']:.4f} ± {rmse_error:.4f} ({printed_rmse:.4f})",
            figure_cell(row, printed_coverage, "coverage", printed_error),
        ]
        rows.append(cells)
    return markdown_table(["Scheme, pooling, M", "rMSE", "Coverage"], rows)
