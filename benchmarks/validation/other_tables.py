"""The tables of the studies that come from no paper.

Each public function returns one table of docs/methods/validation.md, in Markdown.
"""

import json

from cells import figure_cell, markdown_table, runs_cell
from folders import RESULTS
from study_results import read_results


def office_chain(study: str) -> str:
    """Return the relative bias and the coverage of each estimate, under each method of a study."""
    results = read_results(study)
    rows = []
    for row_of_each_method in zip(*results.values()):
        first = row_of_each_method[0]
        title = f"{first['statistic']} of {first['variable']}"
        if first["where"]:
            title += f" where {first['where']}"
        rows.append([title, *(_bias_and_coverage(row) for row in row_of_each_method)])
    methods = [f"`{method}`" for method in results]
    return markdown_table([f"{runs_cell(results)} runs", *methods], rows)


def _bias_and_coverage(row: dict) -> str:
    if not row["coverage"]:
        return figure_cell(row)
    return f"{figure_cell(row)}; {100 * row['coverage']:.1f}"


def corrections() -> str:
    """Return the figures that corrections.py found in each situation."""
    rows = []
    for title, figures in json.loads((RESULTS / "corrections.json").read_text()).items():
        bias = ""
        coverage = ""
        if "coverage" in figures:  # a situation without a true value has neither
            bias = figure_cell(figures)
            coverage = f"{100 * figures['coverage']:.1f}"
        warned = ""
        if figures["code"]:
            warned = f"`{figures['code']}` {100 * figures['warned']:.1f}"
        runs = f"{figures['runs']:,}"
        if figures["stopped"]:
            runs += f", of which {figures['stopped']:,} stop"
        rows.append([title, bias, coverage, warned, runs])
    return markdown_table(["Situation", "Relative bias", "Coverage", "Warned", "Runs"], rows)


def own_studies() -> str:
    """Return the relative biases in the `check` studies and in `apipop`."""
    studies = [path.stem for path in sorted(RESULTS.glob("check-*.json"))]
    rows = []
    for study in [*studies, "apipop"]:
        for method, results in read_results(study).items():
            biases = [f"{_name_of_estimate(row)}: {figure_cell(row)}" for row in results]
            rows.append([study, f"`{method}`", "; ".join(biases)])
    return markdown_table(["Study", "Method", "Relative bias"], rows)


def _name_of_estimate(row: dict) -> str:
    words = [row["statistic"], row["variable"], *row["domain"].values()]
    if row["where"]:
        words.append("in a domain")
    return " ".join(words)
