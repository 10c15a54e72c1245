"""Write what a report says first: its title, and what needs the reader's attention."""

from collections import Counter

from survboot.errors import NOTE_CODES, counted
from survboot.report.row_kinds import compares_methods, is_comparison_row
from survboot.results.estimates import Estimates
from survboot.results.rows import Row

# The sign beside a result that does not meet the rules for publishing, by its `quality`.
QUALITY_MARKS = {"caution": "!", "suppress": "×"}


def title_of(results: Estimates) -> str:
    """Return the design's title, or a general one if it has none."""
    title = results.provenance["design"]["title"]
    if title:
        return title
    if compares_methods(results.rows[0]):
        return "Replication and linearisation compared"
    if is_comparison_row(results.rows[0]):
        return "Variance estimators compared"
    return "Variance report"


def opening(results: Estimates) -> str:
    """Return the sentences that count the warnings, and the results that are of poor quality."""
    sentences = [_on_differences(results), _on_warnings(results), _on_quality(results)]
    text = " ".join(sentence for sentence in sentences if sentence)
    return text or "Nothing needs attention."


def _on_differences(results: Estimates) -> str | None:
    differing = sum(row.get("agreement") == "differs" for row in results.rows)
    if not differing:
        return None
    return f"The two methods differ on the SE of {counted(differing, 'result')}."


def _on_warnings(results: Estimates) -> str | None:
    # A report gives each code once, however many messages it has.
    codes = {warning["code"] for warning in results.warnings}.difference(NOTE_CODES)
    if not codes:
        return None
    flagged = sum(_has_warning(row) for row in results.rows)
    return (
        f"Needs attention: {counted(len(codes), 'warning')}, on {flagged:,} of "
        f"{counted(len(results.rows), 'result')}."
    )


def _has_warning(row: Row) -> bool:
    return any(code not in NOTE_CODES for code in row["flags"])


def _on_quality(results: Estimates) -> str | None:
    counts = Counter(row["quality"] for row in results.rows)
    if counts["suppress"] or counts["caution"]:
        unfit = "Unfit to publish"
        if results.provenance["design"]["publish"]["suppress"]:
            unfit += " and withheld"
        return (
            f"{unfit} ({QUALITY_MARKS['suppress']}): {counts['suppress']:,}. "
            f"To be used with caution ({QUALITY_MARKS['caution']}): {counts['caution']:,}."
        )
    if counts["ok"]:
        return "All results meet the rules for publishing."
    # The design sets no rules for publishing.
    return None
