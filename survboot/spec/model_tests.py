"""The entries under a model's `tests`, each of which names a predictor or an interaction."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from survboot.errors import quoted, suggestion
from survboot.spec.fields import Names

Tested = Annotated[Names, Field(min_length=1)]


def tested_terms(
    tests: Sequence[Sequence[str]], predictors: Sequence[str], interactions: Sequence[Sequence[str]]
) -> list[tuple[str, ...]]:
    """Return the predictors of each test, in the order in which the model's own entry has them.

    Raise a `ValueError` for a test of something that the model lacks, or for one given twice.
    """
    of_model = {frozenset([name]): (name,) for name in predictors} | {
        frozenset(names): tuple(names) for names in interactions
    }
    tested: list[tuple[str, ...]] = []
    for names in tests:
        term = of_model.get(frozenset(names))
        if term is None:
            raise ValueError(_not_in_model(names, predictors))
        if term in tested:
            raise ValueError(f"`tests` has `{':'.join(term)}` twice. Remove one.")
        tested.append(term)
    return tested


def _not_in_model(names: Sequence[str], predictors: Sequence[str]) -> str:
    start = "`tests` takes the model's predictors and interactions"
    unknown = [name for name in names if name not in predictors]
    if not unknown:
        return (
            f"{start}, and `[{', '.join(names)}]` is not under `interactions`. Add it there, or "
            f"test {quoted(names)} each on its own, without the inner brackets."
        )
    parts = unknown[0].split(":")
    if len(parts) > 1 and set(parts) <= set(predictors):
        return f"{start}. Write `{unknown[0]}` as a list, as in `tests: [[{', '.join(parts)}]]`."
    remedy = suggestion(unknown[0], predictors)
    return f"{start}, and `{unknown[0]}` is not under `predictors`. {remedy}"
