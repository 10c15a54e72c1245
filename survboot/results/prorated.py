"""How many rows each entry under `prorate` changed, and how many do not add up."""

from typing import Any

from survboot.fit.prorated_rows import ProratedRows
from survboot.fit.survey import FittedSurvey


def describe_prorating(fitted: FittedSurvey) -> list[dict[str, Any]]:
    """Return a record for each entry. A row counts if it does so in any completed sample."""
    entries = []
    for step in fitted.full_sample.proratings:
        rows = ProratedRows.find(step)
        entries.append(
            {
                "entry": step.name,
                "parts": list(step.given.parts),
                "total": step.given.total,
                "rows_prorated": int(rows.prorated.sum()),
                "rows_exceeding": int(rows.exceeding.sum()),
                "rows_missing_total": int(rows.missing_total.sum()),
                "values_past_bounds": sum(int(each.sum()) for each in rows.past_bounds.values()),
            }
        )
    return entries
