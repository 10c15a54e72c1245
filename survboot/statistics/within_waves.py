"""What a request means in a file of several waves, each of which is estimated on its own."""

from collections.abc import Sequence
from typing import Any

from survboot.spec.estimate import Estimate, Line
from survboot.statistics import STATISTICS


def estimating_within(request: Estimate, wave: str) -> Estimate:
    """Return the request with the column `wave` first under `by`.

    A poverty line that rests on the median takes that of its own wave. A formula is returned as
    it is, since it has the domains of its estimates.
    """
    if request.formula:
        return request
    changes: dict[str, Any] = {"by": _first(wave, request.by)}
    if STATISTICS[request.statistic].threshold:
        line = request.line or Line()
        if not line.value:
            changes["line"] = line.model_copy(update={"by": _first(wave, line.by)})
    return request.model_copy(update=changes)


def _first(wave: str, names: Sequence[str]) -> tuple[str, ...]:
    return (wave, *(name for name in names if name != wave))
