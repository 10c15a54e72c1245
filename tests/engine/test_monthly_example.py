"""The monthly example joins five steps. A plain replay of all of them gives its replicates."""

import numpy as np
import polars as pl
import pytest
import yaml
from support import EXAMPLES

import survboot

DATA = EXAMPLES / "monthly.csv"
DESIGN = EXAMPLES / "monthly.yaml"
REGISTER = pl.read_csv(EXAMPLES / "monthly-register.csv")
PARTS = ["wages", "goods", "other_costs"]
REPLICATES = 4


def ratio_estimator(firms, weights):
    calibrated = weights.copy()
    cells = REGISTER.filter(pl.col("size_class") != "large").group_by("industry", "size_class")
    for industry, size_class, total in cells.agg(pl.sum("vat_turnover")).rows():
        inside = (firms["industry"] == industry) & (firms["size_class"] == size_class)
        calibrated[inside] *= total / (weights @ (inside * firms["vat_turnover"]))
    return calibrated


def by_ratio(y, x, classes, weights):
    completed = y.copy()
    for level in set(classes):
        respondents = (classes == level) & ~np.isnan(y)
        gaps = (classes == level) & np.isnan(y)
        ratio = (weights[respondents] @ y[respondents]) / (weights[respondents] @ x[respondents])
        completed[gaps] = ratio * x[gaps]
    return completed


def prorated(firms, costs, weights):
    answers = np.array([firms[name] for name in PARTS])
    parts = np.array([by_ratio(y, costs, firms["industry"], weights) for y in answers])
    for firm, total in enumerate(costs):
        gaps = np.isnan(answers[:, firm])
        if gaps.any():
            remainder = max(total - np.nansum(answers[:, firm]), 0)
            parts[gaps, firm] *= remainder / parts[gaps, firm].sum()
    return dict(zip(PARTS, parts))


def winsorised(firms, y, weights, full_weights):
    l_value = yaml.safe_load(DESIGN.read_text())["derive"]["treated_turnover"]["l_value"]
    x = firms["vat_turnover"]
    treated = y.copy()
    for firm in np.flatnonzero(full_weights > 1):
        cell = firms["industry"] == firms["industry"][firm]
        cell &= firms["size_class"] == firms["size_class"][firm]
        expected = x[firm] * (weights[cell] @ y[cell]) / (weights[cell] @ x[cell])
        cut_off = expected + l_value / (full_weights[firm] - 1)
        treated[firm] = min(y[firm], cut_off + (y[firm] - cut_off) / full_weights[firm])
    return treated


def replay(frame, design_weights, replicate_weights):
    """Return the totals by variable and month. Every month lists the firms in the same order."""
    totals = {}
    turnover = None
    for month in frame["month"].unique().sort():
        rows = (frame["month"] == month).to_numpy()
        firms = {column.name: column.to_numpy() for column in frame.filter(rows)}
        weights = ratio_estimator(firms, replicate_weights[rows])
        full_weights = ratio_estimator(firms, design_weights[rows])
        predictor = firms["vat_turnover"] if turnover is None else turnover
        turnover = by_ratio(firms["turnover"], predictor, firms["industry"], weights)
        costs = by_ratio(firms["costs"], turnover, firms["industry"], weights)
        values = prorated(firms, costs, weights) | {
            "turnover": turnover,
            "costs": costs,
            "treated_turnover": winsorised(firms, turnover, weights, full_weights),
        }
        totals |= {(name, month): weights @ y for name, y in values.items()}
    return totals


def test_its_replicates_equal_a_plain_replay():
    frame = pl.read_csv(DATA).join(REGISTER, "firm", maintain_order="left")
    given = yaml.safe_load(DESIGN.read_text())
    sampling_alone = {key: given[key] for key in ("waves", "stages")}
    drawn = survboot.weights(
        frame, sampling_alone | {"variance": {"draws_version": 2}}, replicates=REPLICATES
    ).frame
    design_weights = drawn["final_weight"].to_numpy()
    replicate_weights = drawn.select("^rep_.*$").to_numpy().T
    replays = [replay(frame, design_weights, each) for each in replicate_weights]

    results = survboot.estimate(DATA, DESIGN, replicates=REPLICATES)
    compared = 0
    for row, replicates in zip(results.rows, results.replicates.T):
        if row["change"] is None and list(row["domain"]) == ["month"]:
            key = (row["variable"], row["domain"]["month"])
            assert replicates == pytest.approx([totals[key] for totals in replays], rel=1e-10)
            compared += 1
    assert compared == 24
