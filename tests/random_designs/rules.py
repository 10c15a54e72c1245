"""What must hold for every design. Each rule raises an `AssertionError` where it does not."""

import math
import re
import warnings

import polars as pl
import pytest
from random_designs.folder import write_survey
from random_designs.parts.impute import rules_of
from support import call

import survboot
from survboot.results.rows import name_row, row_identity

# A remedy is an order, or a question such as "Did you mean …?", in a sentence after the cause.
_ORDERS = (
    "add|check|choose|correct|derive|did you mean|drop|end|fill|give|group|impute|keep|leave|list|"
    "lower|make|merge|move|name|narrow|put|raise|remove|rename|repeat|set|take|use|widen|write"
)
_CAUSE_AND_REMEDY = re.compile(rf".{{10,}}[.,:;] (or )?({_ORDERS})\b", re.I | re.S)

_DRAW_NO_NUMBERS = ("mean", "ratio", "regression", "copy", "cluster-mean")
# The flags that tell why a row lacks a figure.
_WHY_NO_SE = {"undefined_estimate", "failed_replicates"}
_WHY_NO_INTERVAL = {*_WHY_NO_SE, "no_degrees_of_freedom"}
_REASONS = {
    "estimate": {"undefined_estimate"},
    "se": _WHY_NO_SE,
    "ci_lower": _WHY_NO_INTERVAL,
    "ci_upper": _WHY_NO_INTERVAL,
}
_REASONS_OF_TEST = {"estimate": {"undefined_estimate"}, "p_value": _WHY_NO_INTERVAL}
_IN_UNITS_OF_VARIABLE = ("total", "mean", "ratio", "sd", "quantile", "median", "poverty-line")
_POWER_OF_UNIT = dict.fromkeys(_IN_UNITS_OF_VARIABLE, 1) | {"variance": 2}
# A power of 2 scales every sum exactly, so no tie is broken another way.
_SCALE = 2.0**20
_ROUNDING = 1e-6


def hold_to_rules(survey, folder):
    """Hold a survey to all the rules. Return its estimates, or None if it is rightly refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = _run(survboot.estimate, survey, folder, jobs=1)
        commands_run_or_are_refused(survey, results, folder)
        if results is not None:
            for rule in RULES_OF_RESULTS:
                rule(survey, results, folder)
    return results


def _run(function, survey, folder, **options):
    """Return what a function gives, or None if it refuses with a cause and a remedy."""
    try:
        return function(*write_survey(survey, folder), **options)
    except survboot.SurvbootError as error:
        assert error.problems, "an error has no message"
        for message in error.problems:
            assert _CAUSE_AND_REMEDY.match(message), f"no cause and remedy in: {message!r}"
        return None


def _rows(survey, folder):
    """Return the result rows of a variation of a survey that runs. It may not be refused."""
    return survboot.estimate(*write_survey(survey, folder), jobs=1).rows


def commands_run_or_are_refused(survey, results, folder):
    weights = _run(survboot.weights, survey, folder, jobs=1)
    if weights is not None and results is not None:
        _weights_give_the_totals(weights, results)
    _run(survboot.impute, survey, folder)
    data, design = write_survey(survey, folder)
    checked = call("check", data, "--design", design, "--debug")
    assert checked.status in ((0, 2) if results is None else (0,)), f"check: {checked.err}"


def _weights_give_the_totals(weights, results):
    """`estimate` and `weights` share their draws, so the file gives the plain totals again."""
    restrictions = ("domain", "where", "per", "stage")
    for place, row in enumerate(results.rows):
        is_plain_total = row["statistic"] == "total" and not any(row[key] for key in restrictions)
        if not is_plain_total or row["estimate"] is None:
            continue
        values = weights.frame[row["variable"]].cast(pl.String).str.replace(",", ".")
        values = values.cast(pl.Float64).fill_null(0)
        total = (values * weights.frame["final_weight"]).sum()
        _assert_same(row, {"estimate": total}, ["estimate"], "from the weights")
        has_replicates = row["method"] != "linearised" and not row["failed_replicates"]
        if row["estimator"] == "plain" and not row["n_imputed"] and has_replicates:
            totals = values.to_numpy() @ weights.frame.select(r"^rep_\d+$").to_numpy()
            expected = pytest.approx(results.replicates[:, place], abs=_ROUNDING * abs(total))
            assert totals == expected, f"from the weights: other replicates: {name_row(row)}"


def results_can_be_shown(survey, results, folder):
    """The report is slow to make, so only the designs that have a title get one."""
    if "title" not in survey.design:
        return
    data, design = write_survey(survey, folder)
    options = ["--format", "table", "--report", folder / "report.html", "--jobs", 1, "--debug"]
    shown = call("estimate", data, "--design", design, *options)
    assert shown.status == 0, f"report: {shown.err}"
    compared = call("compare", data, "--design", design, *options)
    assert compared.status in (0, 2), f"report of compare: {compared.err}"


def undefined_figures_are_flagged(survey, results, folder):
    suppresses = survey.design.get("publish", {}).get("suppress")
    for row in results.rows:
        if suppresses and row["quality"] == "suppress":
            continue
        assert row["se"] is None or row["estimate"] is not None, f"an SE alone: {name_row(row)}"
        is_test = row["statistic"] == "independence" or row["as"] == "test"
        reasons = _REASONS_OF_TEST if is_test else _REASONS
        for key, flags in reasons.items():
            assert row[key] is not None or flags & set(row["flags"]), (
                f"no flag says why `{key}` lacks: {name_row(row)}, with {row['flags']}"
            )


def order_of_rows_changes_nothing(survey, results, folder):
    if _order_may_matter(survey.design):
        return
    shuffled = survey._replace(frame=survey.frame.sample(fraction=1, shuffle=True, seed=1))
    rows = _rows(shuffled, folder)
    assert len(rows) == len(results.rows), "shuffled: the number of results differs"
    for row, other in zip(results.rows, rows):
        _assert_same(row, other, row.keys(), "shuffled")


def _order_may_matter(design):
    """Say whether something goes by a row's place, since no ID tells it from its neighbours."""
    last_stage = design.get("stages", [{"id": None}])[-1]
    if "id" not in last_stage:
        return True
    if last_stage["id"] == "person":
        return False
    rules = [rule for entry in design.get("impute", {}).values() for rule in rules_of(entry)]
    draws_for_rows = any(rule["method"] not in _DRAW_NO_NUMBERS for rule in rules)
    # The second component simulates, or takes each row's nearest respondents, among which are ties.
    has_later_phase = any(step["step"] == "subsample" for step in design.get("weighting", ()))
    is_asked_for = design.get("variance", {}).get("response_variance") == "independent"
    has_second_component = rules and (is_asked_for or has_later_phase)
    return draws_for_rows or has_second_component or "column" in design.get("implicates", {})


def result_is_the_same_alone(survey, results, folder):
    requests = survey.design.get("estimates", [])
    if len(requests) < 2:
        return
    together = {row_identity(row): row for row in results.rows}
    for request in (requests[0], requests[-1]):
        inputs = [each for each in requests if "name" in each and "formula" not in each]
        alone = [*inputs, request] if "formula" in request else [request]
        for row in _rows(survey.with_keys(estimates=alone), folder):
            assert row_identity(row) in together, f"alone: a further result, {name_row(row)}"
            _assert_same(together[row_identity(row)], row, row.keys(), "alone")


def results_follow_the_currency(survey, results, folder):
    """All money is scaled at once, since one amount may be copied from, or added to, another."""
    columns = [name for name in survey.frame.columns if name in survey.money]
    scaled = survey._replace(frame=survey.frame.with_columns(pl.col(columns) * _SCALE))
    rows = _rows(scaled, folder)
    assert len(rows) == len(results.rows), "scaled: the number of results differs"
    for row, other in zip(results.rows, rows):
        scale = _scale_of(row, survey.money)
        if scale is None:
            continue
        scaled_back = {key: other[key] and other[key] / scale for key in ("estimate", "se")}
        _assert_same(row, scaled_back, scaled_back.keys(), "scaled")


def _scale_of(row, money):
    """Return what a result is multiplied by when all money is scaled, or None if no one number."""
    statistic = row["statistic"]
    has_fixed_line = row["line"] and "median" not in row["line"]
    if statistic in ("formula", "regression", "logistic") or has_fixed_line:
        return None
    if row["as"] in ("ratio", "percent"):
        return 1
    if statistic == "covariance":
        return _SCALE ** ((row["variable"] in money) + (row["with"] in money))
    power = _POWER_OF_UNIT.get(statistic, 0) * (row["variable"] in money)
    return _SCALE ** (power - (row["over"] in money))


RULES_OF_RESULTS = (
    undefined_figures_are_flagged,
    order_of_rows_changes_nothing,
    result_is_the_same_alone,
    results_follow_the_currency,
    results_can_be_shown,
)


def _assert_same(row, other, keys, variation):
    """Require that two rows agree in some keys, but for rounding."""
    size = max(abs(row["estimate"] or 0), row["se"] or 0, 1)
    # A calibrated total or a perfect fit varies by rounding alone. So then do the kurtosis of its
    # replicates, and the share of its variance that lies between imputations.
    is_calibrated = row["se"] is not None and row["se"] < 1e-9 * size
    for key in keys:
        if key in ("se_error", "df") and is_calibrated:
            continue
        # Where the estimate is 0 as well, these divide one rounding error by another.
        if key in ("cv", "p_value") and is_calibrated and abs(row["estimate"]) < 1e-9:
            continue
        if isinstance(row[key], float) and isinstance(other[key], int | float):
            same = math.isclose(row[key], other[key], rel_tol=_ROUNDING, abs_tol=1e-9 * size)
        elif key == "flags":
            same = set(row[key]) == set(other[key])
        else:
            same = row[key] == other[key]
        assert same, f"{variation}: `{key}` is {other[key]}, and was {row[key]}: {name_row(row)}"
