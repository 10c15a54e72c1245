"""How a table's standard errors were made: the `method` and `estimator` of its rows, in words."""

from collections.abc import Iterable
from typing import NamedTuple

from survboot.results.rows import Row
from survboot.variance.wording import meaning_of_estimator, meaning_of_method


class Meaning(NamedTuple):
    """One value of `method` or `estimator`, explained to a reader who has no manual."""

    name: str
    anchor: str  # its ID on the HTML page
    text: str


def distinct_values(rows: Iterable[Row], key: str) -> list[str]:
    """Return the values that some rows have under `method` or `estimator`, each once."""
    return list(dict.fromkeys(row[key] for row in rows))


def origin_of(rows: list[Row]) -> str:
    """Return the line under a table, such as `Method: rescaled. Estimator: adjusted.`"""
    methods = ", ".join(distinct_values(rows, "method"))
    estimators = ", ".join(distinct_values(rows, "estimator"))
    return f"Method: {methods}. Estimator: {estimators}."


def methods_explained(rows: list[Row]) -> list[Meaning]:
    """Return each method that some rows have, with what it does."""
    names = distinct_values(rows, "method")
    return [Meaning(name, f"method-{name}", meaning_of_method(name)) for name in names]


def estimators_explained(rows: list[Row]) -> list[Meaning]:
    """Return each estimator that some rows have, with what it does.

    One that works differently in a linearised row is explained apart for those rows.
    """
    meanings = []
    for name, method in dict.fromkeys((row["estimator"], row["method"]) for row in rows):
        text = meaning_of_estimator(name, method == "linearised")
        if text == meaning_of_estimator(name):
            meanings.append(Meaning(name, f"estimator-{name}", text))
        else:
            meanings.append(Meaning(f"{name}, linearised", f"estimator-{name}-linearised", text))
    return list(dict.fromkeys(meanings))
