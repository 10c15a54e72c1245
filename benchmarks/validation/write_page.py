"""Rewrite the tables and the figure of docs/methods/validation.md from build/studies.

A table whose studies have no results there stays as it is, and so does the figure.
"""

import re
from contextlib import suppress
from functools import partial

import other_tables
import paper_tables
from folders import DOCS
from matplotlib.figure import Figure
from study_results import read_results

_PAGE = DOCS / "methods" / "validation.md"
_MARKED_TABLE = re.compile(
    r"(?P<start><!-- table: (?P<name>\S+) -->\n).*?(?P<end><!-- end -->)", re.DOTALL
)

# By the name in the comment that stands above each table in the page.
_TABLES = {
    "bruch": paper_tables.bruch_scenarios,
    "bruch-truth": paper_tables.bruch_true_variance,
    "bruch-3": paper_tables.bruch_table_3,
    "bruch-4": paper_tables.bruch_table_4,
    "preston-2": paper_tables.preston_table_2,
    "preston-3": paper_tables.preston_table_3,
    "preston-4": paper_tables.preston_table_4,
    "haziza-rao": paper_tables.haziza_rao,
    "yu-zhao": paper_tables.yu_zhao,
    "note": paper_tables.resampling_note,
    "income": partial(other_tables.office_chain, "income"),
    "business": partial(other_tables.office_chain, "business"),
    "corrections": other_tables.corrections,
    "own": other_tables.own_studies,
}

# The percentile at each part of a box, by matplotlib's name for that part.
_BOX_PERCENTILES = {"whislo": 5, "q1": 25, "med": 50, "q3": 75, "whishi": 95}


def _rewritten_table(match: re.Match) -> str:
    try:
        table = _TABLES[match["name"]]()
    except FileNotFoundError:
        return match.group()
    return f"{match['start']}\n{table}\n{match['end']}"


def _box(method: str, row: dict) -> dict:
    box = {"label": method}
    for part, percent in _BOX_PERCENTILES.items():
        box[part] = 100 * row[f"relative_error_p{percent}"]
    return box


def _draw_bruch_boxes() -> None:
    """Draw the relative errors of the variance estimates in each of Bruch's scenarios."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    panels = figure.subplots(2, 2).flat
    for axes, (study, title) in zip(panels, paper_tables.BRUCH_SCENARIOS.items()):
        boxes = [_box(method, rows[0]) for method, rows in read_results(study).items()]
        boxes.reverse()  # matplotlib draws them from the bottom up
        axes.bxp(boxes, showfliers=False, orientation="horizontal")
        axes.axvline(0, color="grey", linewidth=1)
        axes.set(title=title, xlabel="Relative error of the variance estimate (%)")
    figure.savefig(_PAGE.with_name("bruch-boxes.png"), dpi=90, metadata={"Software": None})


def main() -> None:
    _PAGE.write_text(_MARKED_TABLE.sub(_rewritten_table, _PAGE.read_text()))
    with suppress(FileNotFoundError):
        _draw_bruch_boxes()


if __name__ == "__main__":
    main()
