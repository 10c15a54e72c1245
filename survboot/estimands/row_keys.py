"""The columns that identify a row of results: its statistic, variable, domain and so on."""

from collections.abc import Sequence
from typing import Any

from survboot.design.domains import Domains
from survboot.estimands.comparisons import comparison_kind
from survboot.spec.estimate import Estimate, Line
from survboot.statistics import STATISTICS

# The values of `as` that tell a model's other rows from its coefficients.
ODDS_RATIO = "odds-ratio"
TEST = "test"


def keys_of_rows(
    request: Estimate, variable: str, domains: Domains, terms: Sequence[str | None]
) -> list[dict[str, Any]]:
    """Return the identifying columns of each row of an estimand.

    The domains come first and then their comparisons with the baseline, each with a row for
    every term.
    """
    shared = _shared_columns(request, variable)
    labels = domains.labels()
    rows = []
    for domain in labels:
        rows += [shared | {"term": term, "domain": domain} for term in terms]
    comparison = shared | {"baseline": domains.baseline, "as": shown_as(request)}
    for position in domains.compared:
        rows += [comparison | {"term": term, "domain": labels[position]} for term in terms]
    return rows


def shown_as(request: Estimate, compares: bool = True) -> str | None:
    """Return a row's `as`. `compares` says whether the row is a comparison or a change."""
    if request.odds_ratios:
        return ODDS_RATIO
    return comparison_kind(request) if compares else None


def _shared_columns(request: Estimate, variable: str) -> dict[str, Any]:
    """Return every column in the order of the output, with None for those that differ by row."""
    return {
        "statistic": request.statistic,
        "variable": variable or None,
        "term": None,
        "domain": None,
        "over": request.over,
        "with": request.with_ or _predictors_text(request),
        "where": request.where,
        "baseline": None,
        "stage": request.stage,
        "name": request.name,
        "interval": request.interval,
        "per": ", ".join(request.per) or None,
        "standardised": ", ".join(request.standardise or ()) or None,
        "line": _line_text(request),
        "as": shown_as(request, compares=False),
        "change": None,
        "average": None,
    }


def _predictors_text(request: Estimate) -> str | None:
    predictors = []
    for name in request.predictors:
        if request.reference and name in request.reference:
            predictors.append(f"{name} (reference {request.reference[name]})")
        else:
            predictors.append(f"{name} (categorical)" if name in request.categorical else name)
    return ", ".join([*predictors, *request.interaction_names]) or None


def _line_text(request: Estimate) -> str | None:
    if not STATISTICS[request.statistic].threshold:
        return None
    return str(request.line or Line())
