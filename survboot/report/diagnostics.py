"""Compute the two figures that the HTML page derives from the result rows.

One is the share of each variance that imputation adds. The other is the number of replicates that
would make the standard errors stable.
"""

import math
from dataclasses import dataclass

from survboot.files.table import Labels
from survboot.report.numbers import percent
from survboot.report.row_kinds import is_comparison_row
from survboot.report.wording import full_name, places_by_heading
from survboot.results.rows import Row

# With more results than this, each table is represented by its largest domain.
_MOST_RESULTS_IN_FULL = 30
# A Monte Carlo error of this share of the standard error is usually small enough.
_ACCEPTABLE_ERROR = 0.05
_ROUND_REPLICATES_TO = 100


@dataclass(frozen=True)
class VarianceShares:
    """What nonresponse and imputation contribute to one result."""

    name: str
    imputed_share: float | None  # the weighted share of the amount that is imputed
    added_by_imputation: float  # the share of the variance that the naive variance misses
    response_variance: float | None  # the second component, as a share of the variance


def variance_shares(rows: list[Row], labels: Labels) -> list[VarianceShares]:
    """Return the shares of each result that rests on imputed values or has a second component."""
    if len(rows) > _MOST_RESULTS_IN_FULL and not is_comparison_row(rows[0]):
        rows = _largest_domains(rows, labels)
    shares = []
    for row in rows:
        has_both_variances = row["variance"] and row["se_naive"] is not None
        has_nonresponse = row["n_imputed"] or row["response_variance"]
        if has_both_variances and has_nonresponse:
            shares.append(_shares_of(row, labels))
    return shares


def _largest_domains(rows: list[Row], labels: Labels) -> list[Row]:
    """Return the row with the largest sample size under each heading."""
    largest = []
    for places in places_by_heading(rows, labels).values():
        group = [rows[place] for place in places]
        largest.append(max(group, key=lambda row: row["n"]))
    return largest


def _shares_of(row: Row, labels: Labels) -> VarianceShares:
    variance = row["variance"]
    naive_variance = row["se_naive"] ** 2
    second_component = row["response_variance"]
    return VarianceShares(
        name=full_name(row, labels),
        imputed_share=row["imputed_share"],
        added_by_imputation=1 - naive_variance / variance,
        response_variance=None if second_component is None else second_component / variance,
    )


def monte_carlo_advice(rows: list[Row], replicates: int) -> str:
    """Say how far another seed would move the standard errors, and whether that is too far."""
    errors = sorted(row["se_error"] for row in rows if row["se_error"] is not None)
    if not errors:
        return (
            "The Monte Carlo error of the standard errors is measured only for our own bootstraps."
        )
    median_error = errors[len(errors) // 2]
    largest_error = errors[-1]
    text = (
        f"With {replicates:,} replicates, another seed would move a standard error by about "
        f"{percent(median_error)} of itself, and the least stable by {percent(largest_error)}."
    )
    if any(row["method"] == "linearised" for row in rows):
        text += " That leaves aside the linearised ones, which rest on no replicates."
    limit = percent(_ACCEPTABLE_ERROR, decimals=0)
    if largest_error <= _ACCEPTABLE_ERROR:
        return f"{text} All are under {limit}, which is usually enough."
    needed = _replicates_needed(replicates, largest_error)
    return f"{text} About {needed:,} replicates would bring all of them under {limit}."


def _replicates_needed(replicates: int, error: float) -> int:
    """Return how many replicates make an error acceptable. It falls with their square root."""
    needed = replicates * (error / _ACCEPTABLE_ERROR) ** 2
    return _ROUND_REPLICATES_TO * math.ceil(needed / _ROUND_REPLICATES_TO)
