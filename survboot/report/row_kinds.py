"""Tell apart the rows of `estimate`, `compare` and `simulate`, which are all dictionaries."""

from survboot.results.rows import Row


def is_comparison_row(row: Row) -> bool:
    """Return whether `compare` made the row. It gives each result once for every variant."""
    return "variant" in row


def compares_methods(row: Row) -> bool:
    """Return whether `compare --methods` made the row. Its `variant` then names a method."""
    return "se_ratio" in row


def _is_study_row(row: Row) -> bool:
    """Return whether `simulate` made the row. Only a study has truth runs to count."""
    return "truth_runs" in row


def alternative_name(row: Row) -> str:
    """Return which of the variance estimators that a run sets side by side the row belongs to.

    In a study this is the name of an entry under `methods`, and in a comparison it is the variant
    or pooling. A row of `estimate` has no alternatives beside it, and so its name is empty.
    """
    if _is_study_row(row):
        return row["method"]
    if is_comparison_row(row):
        return row["variant"]
    return ""
