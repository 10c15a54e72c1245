"""How a table's standard errors were made: the `method` and `estimator` of its rows, in words."""

from collections.abc import Iterable

from survboot.results.rows import Row
from survboot.variance.wording import meaning_of_estimator


def distinct_values(rows: Iterable[Row], key: str) -> list[str]:
    """Return the values that some rows have under `method` or `estimator`, each once."""
    return list(dict.fromkeys(row[key] for row in rows))


def origin_of(rows: list[Row]) -> str:
    """Return the line under a table, such as `Method: rescaled. Estimator: adjusted.`"""
    methods = ", ".join(distinct_values(rows, "method"))
    estimators = ", ".join(distinct_values(rows, "estimator"))
    return f"Method: {methods}. Estimator: {estimators}."


def estimators_explained(rows: list[Row]) -> list[tuple[str, str]]:
    """Return each estimator that some rows have, with a sentence on what it does."""
    meanings: dict[str, str] = {}
    for name, method in dict.fromkeys((row["estimator"], row["method"]) for row in rows):
        meaning = meaning_of_estimator(name, method == "linearised")
        is_as_usual = meaning == meaning_of_estimator(name)
        meanings[name if is_as_usual else f"{name}, linearised"] = meaning
    return list(meanings.items())
