"""The guides' steps are those of the example designs, and their codebook formulas are right."""

import polars as pl
import pytest
import yaml
from manual_pages import DOCS, code_blocks
from support import EXAMPLES

import survboot

GUIDES = DOCS / "how-to"


@pytest.mark.parametrize(
    ("page", "example"),
    [
        ("household-survey.md", "income.yaml"),
        ("business-panel.md", "monthly.yaml"),
        ("business-panel.md", "business.yaml"),
    ],
)
def test_the_steps_build_the_example_whose_output_the_guide_shows(page, example):
    design = yaml.safe_load((EXAMPLES / example).read_text())
    marks = (f"# Added to examples/{example}", f"# For examples/{example.replace('yaml', 'csv')}")
    blocks = code_blocks((GUIDES / page).read_text())
    steps = [yaml.safe_load(block.text) for block in blocks if block.text.startswith(marks)]
    assert {key for step in steps for key in step} == set(design) - {"title"}
    for step in steps:
        for key, shown in step.items():
            if isinstance(shown, dict):
                assert shown.items() <= design[key].items()
            else:
                assert all(entry in design[key] for entry in shown)


@pytest.mark.parametrize(
    ("keys", "coefficient"),
    [
        ("type: bootstrap", 1 / 15),
        ("type: bootstrap, mean_of: 25", 25 / 16),
        ("type: brr", 1 / 16),
        ("type: fay, rho: 0.5", 1 / (16 * 0.5**2)),
        ("type: sdr", 4 / 16),
        ("type: jackknife", 15 / 16),
        ("type: jk2", 1),
        ("coefficients: 0.05", 0.05),
    ],
)
def test_each_type_of_supplied_weights_has_the_codebooks_coefficient(keys, coefficient):
    assert f"| `{keys}`" in (GUIDES / "public-use-file.md").read_text()
    data = pl.read_csv(EXAMPLES / "public-use" / "mean-bootstrap.csv")
    design = {
        "weight": "w",
        "replicate_weights": yaml.safe_load(f"{{columns: bsw*, centre: estimate, {keys}}}"),
        "estimates": [{"statistic": "total", "of": "income"}],
    }
    (row,) = survboot.estimate(data, design).rows
    totals = [(data[f"bsw{number}"] * data["income"]).sum() for number in range(1, 17)]
    squares = sum((total - row["estimate"]) ** 2 for total in totals)
    assert row["variance"] == pytest.approx(coefficient * squares)
