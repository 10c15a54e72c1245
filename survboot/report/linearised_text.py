"""What the methods paragraph says of linearisation. It is made from the JSON output alone."""

from collections.abc import Sequence
from typing import Any

from survboot.errors import counted
from survboot.report.row_kinds import compares_methods
from survboot.statistics import STATISTICS

Record = dict[str, Any]

_SOURCE = "(Demnati and Rao 2004)"


def linearised_rows(rows: Sequence[Record]) -> list[Record]:
    """Return the rows whose variance comes from their derivatives."""
    return [row for row in rows if row["method"] == "linearised"]


def is_linearised_run(design: Record, rows: Sequence[Record]) -> bool:
    """Say whether the design asks for linearisation, and some result has a derivative."""
    return design["scheme"] == "linearised" and bool(linearised_rows(rows))


def sentences_on_linearised_run(rows: Sequence[Record], stages: int, by_scheme: str) -> list[str]:
    """Return how the standard errors were made. `by_scheme` names the bootstrap and its size."""
    sentences = [
        f"Standard errors were estimated by linearisation {_SOURCE}: each result was "
        "differentiated with respect to the rows' design weights, and the variance of the sum "
        f"of these linearised values was taken over {counted(stages, 'stage')} of sampling.",
        *_on_densities(rows),
    ]
    others = len(rows) - len(linearised_rows(rows))
    if others:
        sentences.append(
            f"For {others:,} of the {len(rows):,} results there is no derivative, and the standard "
            f"error was estimated by {by_scheme}."
        )
    return sentences


def sentences_beside_replication(design: Record, rows: Sequence[Record]) -> list[str]:
    """Return what linearisation did in a run whose standard errors rest on replicates."""
    linearised = linearised_rows(rows)
    if design["scheme"] == "linearised":
        return ["The design asks for linearisation, but none of the results has a derivative."]
    if not linearised:
        return []
    if compares_methods(rows[0]):
        sentence = f"Each result that has a derivative was also linearised {_SOURCE}."
    else:
        sentence = (
            f"Damping magnifies the jumps of rank statistics, so {len(linearised):,} of the "
            f"{len(rows):,} standard errors were estimated by linearisation instead {_SOURCE}."
        )
    return [sentence, *_on_densities(rows)]


def _on_densities(rows: Sequence[Record]) -> list[str]:
    # A quantile's own row takes Woodruff's interval, which needs none.
    names = {row["statistic"] for row in linearised_rows(rows)} - {"median", "quantile"}
    if all(STATISTICS[name].smooth for name in names):
        return []
    return [
        "Where the derivative of a rank statistic needs a density, that was estimated from two "
        "quantiles, with Hall and Sheather's bandwidth."
    ]
