"""The regressions and logistic models under `estimates`, as `check` and the JSON describe them."""

from collections.abc import Sequence
from typing import Any

from survboot.estimands.tabulation import Tabulation


def describe_models(tabulations: Sequence[Tabulation]) -> list[dict[str, Any]]:
    """Return `design.models`, with an entry for each request and outcome."""
    models: dict[tuple[int, str], dict[str, Any]] = {}
    for estimand in (each for tabulation in tabulations for each in tabulation.estimands):
        if not estimand.statistic.coefficients:
            continue
        request = estimand.request
        # A request's full table comes first, and its margins have the same model.
        models.setdefault(
            (estimand.number, estimand.name),
            {
                "request": estimand.number,
                "statistic": request.statistic,
                "variable": estimand.name,
                "terms": list(estimand.statistic.terms),
                "tests": [":".join(names) for names in request.tested],
                "odds_ratios": request.odds_ratios,
            },
        )
    return [models[key] for key in sorted(models, key=lambda key: key[0])]
