"""Rewrite the tables and the figure of docs/validation.md from the results in build/studies.

A table whose studies have no results there stays as it is.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import papers
import samples
from matplotlib.figure import Figure
from run_studies import RESULTS, ROOT

from survboot.errors import Notes
from survboot.plan.survey import Job

PAGE = ROOT / "docs" / "validation.md"
POPULATIONS = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"]
STATISTICS = ["mean y", "mean z", "ratio", "correlation", "slope", "median"]
SCENARIOS = {
    "bruch-1": "Scenario 1",
    "bruch-2": "Scenario 2",
    "bruch-3": "Scenario 3",
    "bruch-hot-deck": "Hot deck",
}


def results(study: str) -> dict[str, list[dict]]:
    found: dict[str, list[dict]] = {}
    for row in json.loads((RESULTS / f"{study}.json").read_text())["results"]:
        if row["term"] != "(Intercept)":
            own = against(row, truth(study)) if row["truth_runs"] == 2 else row
            found.setdefault(row["method"], []).append(own)
    return found


def truth(study: str) -> dict[str, float]:
    return json.loads((RESULTS / f"{study}.truth.json").read_text())


def against(row: dict, true: dict[str, float]) -> dict:
    """The row's relative bias and errors, with the benchmark from the control variate."""
    scale, ratio = row["true_variance"] / true["variance"], row["mean_variance"] / true["variance"]
    spread = scale * np.sqrt(row["rrmse"] ** 2 - row["relative_bias"] ** 2)
    error = np.hypot(spread / np.sqrt(row["runs"] - 1), ratio * true["error"] / true["variance"])
    return row | {
        **{key: scale * (1 + row[key]) - 1 for key in row if key.startswith("relative_error_p")},
        "relative_bias": ratio - 1,
        "relative_bias_error": error,
        "truth_runs": true["runs"],
        "controlled": True,
    }


def cell(
    row: dict, paper: float | None = None, key: str = "relative_bias", paper_error: float = 0
) -> str:
    """Ours ± its error, then the paper's. A star marks a difference of over three errors."""
    value, error = 100 * row[key], 100 * row[f"{key}_error"]
    if key == "rrmse":  # the benchmark's error moves it too
        error = np.hypot(
            error,
            np.sqrt(2 / row["truth_runs"]) * abs(value + 100 * row["relative_bias"] / row["rrmse"]),
        )
    sign = "+" if key == "relative_bias" else ""
    text = f"{value:{sign}.1f} ± {error:.1f}"
    if paper is None:
        return text
    return f"{text} ({paper:{sign}.1f})" + "\\*" * int(
        abs(value - paper) > 3 * np.hypot(error, paper_error)
    )


def runs(found: dict[str, list[dict]]) -> str:
    row = next(iter(found.values()))[0]
    return f"{row['runs']:,} and {row['truth_runs']:,}" + "†" * ("controlled" in row)


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def bruch() -> str:
    found = {study: results(study) for study in SCENARIOS}
    rows = [
        [
            f"`{method}`",
            *(
                cell(own[method][0], papers.BRUCH_HOT_DECK.get(method) if "hot" in study else None)
                if method in own
                else ""
                for study, own in found.items()
            ),
        ]
        for method in found["bruch-1"]
    ]
    return table(["", *SCENARIOS.values()], [*rows, ["Runs", *map(runs, found.values())]])


def bruch_truth() -> str:
    row, true = results("bruch-1")["mod1"][0], truth("bruch-1")
    plain = row["true_variance"], row["true_variance"] * np.sqrt(2 / row["truth_runs"])
    both = plain, (true["variance"], true["error"])
    cells = (f"{value / 1e12:.1f} ± {error / 1e12:.1f}" for value, error in both)
    header = ["Scenario 1", f"From {row['truth_runs']:,} runs", f"From {true['runs']} runs†"]
    return table(header, [["The true variance, in 10¹²", *cells]])


def bruch_3() -> str:
    rows = []
    for percent, printed in papers.BRUCH_3.items():
        found = results(f"bruch-table3-{percent}")
        alone = [cell(found[m][0], paper) for m, paper in zip(("mod1", "mod2"), printed)]
        added = [cell(found[f"{m}-independent"][0]) for m in ("mod1", "mod2")]
        rows.append([f"0.{percent}", *alone, *added, runs(found)])
    return table(["f₁", "`mod1`", "`mod2`", "`mod1` with v₂", "`mod2` with v₂", "Runs"], rows)


def bruch_4() -> str:
    stages = [{"id": n, "population": f"N{s}"} for s, n in enumerate(("psu", "ssu", "person"), 1)]
    rows = []
    for scenario, size in ((1, "small"), (2, "large")):
        survey = Job.load({"stages": stages}).open(samples.balanced(size))
        block = survey.levels[0].scheme(survey.design.variance, Notes()).block(range(2))
        shares = (
            np.bincount(block.categories(np.arange(8)).ravel(), block.factor.ravel())
            / block.factor.sum()
        )
        cells = (
            f"{ours:.3f} ({paper:.2f})" for ours, paper in zip(shares, papers.BRUCH_4[scenario])
        )
        rows.append([str(scenario), *cells])
    return table(["Scenario", *(f"C{k}" for k in range(1, 9))], rows)


def preston(key: str, printed: str, methods: list[str]) -> str:
    figures, rows = np.array(printed.split(), float).reshape(10, 6, 3), []
    for place, method in enumerate(methods):
        for number, name in enumerate(POPULATIONS):
            found = zip(results(f"preston-{number + 1}")[method], figures[number, :, place])
            rows.append(
                [f"`{method}`, {name}", *(cell(row, paper, key, 0.5) for row, paper in found)]
            )
    return table(["", *STATISTICS], rows)


def preston_4() -> str:
    rows = []
    for place, (key, title) in enumerate((("relative_bias", "Bias"), ("rrmse", "RRMSE"))):
        for number, printed in papers.PRESTON_CALIBRATED.items():
            found = [
                r
                for r in results(f"preston-{number}-calibrated")["rescaled"]
                if (r["statistic"], r["variable"]) != ("mean", "z")
            ]
            cells = (cell(row, paper, key, 0.5) for row, paper in zip(found, printed[place]))
            rows.append([f"{title}, {POPULATIONS[number - 1]}", *cells])
    return table(["", STATISTICS[0], *STATISTICS[2:]], rows)


def haziza_rao() -> str:
    rows = []
    for percent, (omitted, wrong) in papers.HAZIZA_RAO.items():
        found = results(f"haziza-rao-{percent}")
        first, independent, clustered = (own[0] for own in found.values())
        ratio = (clustered["mean_variance"] - first["mean_variance"]) / (
            independent["mean_variance"] - first["mean_variance"]
        )
        cells = cell(first, -omitted), cell(independent, -wrong), cell(clustered)
        rows.append([f"0.{percent}", *cells, f"{ratio:.2f} (3.85)", runs(found)])
    return table(["n/N", "`omit` (−Q′)", "`independent` (−Q)", "`clustered`", "R", "Runs"], rows)


def yu_zhao() -> str:
    rows = []
    for study, (bias, width, coverage) in papers.YU_ZHAO.items():
        found = [own[0] for own in results(f"yu-zhao-{study}").values()]
        rows.append(
            [
                f"{study}: bias",
                *(cell(row, paper, paper_error=2) for row, paper in zip(found, bias)),
            ]
        )
        rows.append(
            [
                "width × 100",
                *(
                    f"{100 * row['interval_width']:.0f} ({paper})"
                    for row, paper in zip(found, width)
                ),
            ]
        )
        rows.append(
            [
                "coverage",
                *(cell(row, paper, "coverage", 0.4) for row, paper in zip(found, coverage)),
            ]
        )
    return table(["", "`yu-zhao`", "`rubin`", "`kim`", "`nested`"], rows)


def note() -> str:
    found, rows = results("resampling-note"), []
    for method, (rmse, coverage) in papers.NOTE.items():
        row = found[method][0]
        error, theirs = (
            row["point_rmse"] / np.sqrt(2 * row["runs"]),
            np.sqrt(coverage * (100 - coverage) / 2000),
        )
        rows.append(
            [
                method,
                f"{row['point_rmse']:.4f} ± {error:.4f} ({rmse:.4f})",
                cell(row, coverage, "coverage", theirs),
            ]
        )
    return table(["Scheme, pooling, M", "rMSE", "Coverage"], rows)


def own_studies() -> str:
    rows = []
    for path in [*sorted(RESULTS.glob("check-*.json")), RESULTS / "apipop.json"]:
        for method, found in results(path.stem).items():
            names = (
                " ".join(
                    [
                        r["statistic"],
                        r["variable"],
                        *r["domain"].values(),
                        *(["in a domain"] if r["where"] else []),
                    ]
                )
                for r in found
            )
            rows.append(
                [
                    path.stem,
                    f"`{method}`",
                    "; ".join(f"{name}: {cell(row)}" for name, row in zip(names, found)),
                ]
            )
    return table(["Study", "Method", "Relative bias"], rows)


def chain(study: str) -> str:
    found, rows = results(study), []
    for same in zip(*found.values()):
        name = f"{same[0]['statistic']} of {same[0]['variable']}"
        cells = (
            cell(row) + (f"; {100 * row['coverage']:.1f}" if row["coverage"] else "")
            for row in same
        )
        rows.append([name + (f" where {same[0]['where']}" if same[0]["where"] else ""), *cells])
    return table([f"{runs(found)} runs", *(f"`{method}`" for method in found)], rows)


def corrections() -> str:
    rows = []
    for title, row in json.loads((RESULTS / "corrections.json").read_text()).items():
        figures = [cell(row), f"{100 * row['coverage']:.1f}"] if "coverage" in row else ["", ""]
        warned = f"`{row['code']}` {100 * row['warned']:.1f}" if row["code"] else ""
        stopped = f", of which {row['stopped']:,} stop" if row["stopped"] else ""
        rows.append([title, *figures, warned, f"{row['runs']:,}{stopped}"])
    return table(["Situation", "Relative bias", "Coverage", "Warned", "Runs"], rows)


def draw_boxes() -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for axes, (study, title) in zip(figure.subplots(2, 2).flat, SCENARIOS.items()):
        ends = {"whislo": 5, "q1": 25, "med": 50, "q3": 75, "whishi": 95}
        boxes = [
            {
                "label": method,
                **{name: 100 * rows[0][f"relative_error_p{p}"] for name, p in ends.items()},
            }
            for method, rows in reversed(results(study).items())
        ]
        axes.bxp(boxes, showfliers=False, orientation="horizontal")
        axes.axvline(0, color="grey", linewidth=1)
        axes.set(title=title, xlabel="Relative error of the variance estimate (%)")
    figure.savefig(PAGE.parent / "bruch-boxes.png", dpi=90, metadata={"Software": None})


TABLES = {
    "bruch": bruch,
    "bruch-truth": bruch_truth,
    "bruch-3": bruch_3,
    "bruch-4": bruch_4,
    "preston-2": lambda: preston(
        "relative_bias", papers.PRESTON_BIAS, ["rescaled", "single-stage", "bernoulli"]
    ),
    "preston-3": lambda: preston("rrmse", papers.PRESTON_RRMSE, ["rescaled", "single-stage"]),
    "preston-4": preston_4,
    "haziza-rao": haziza_rao,
    "yu-zhao": yu_zhao,
    "note": note,
    "income": lambda: chain("income"),
    "business": lambda: chain("business"),
    "corrections": corrections,
    "own": own_studies,
}


def rewritten(match: re.Match) -> str:
    try:
        return f"{match[1]}\n{TABLES[match[2]]()}\n{match[3]}"
    except FileNotFoundError:
        return match[0]


if __name__ == "__main__":
    pattern = r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)"
    PAGE.write_text(re.sub(pattern, rewritten, PAGE.read_text(), flags=re.DOTALL))
    with suppress(FileNotFoundError):
        draw_boxes()
