"""Which variables a prorating changes, and which entries read them before it does.

All entries see the prorated values, but for those that the prorating waits for: the imputations of
its own parts and of its total. Those may read a variable that is derived from a part, such as what
is left of the total. It is derived for them from the parts as imputed, and again once they are
prorated.
"""

from collections.abc import Iterable
from typing import NamedTuple

from survboot.spec.derive import inputs_of, looks_back
from survboot.spec.design import Design
from survboot.spec.prorate import Prorate


class PlaceOfProrating(NamedTuple):
    """Where one entry under `prorate` stands among the design's other entries."""

    key: str  # Its place in the design file, such as `prorate[1]`.
    given: Prorate
    imputed_parts: list[str]
    imputations: set[str]  # The entries under `impute` that fill its parts or its total.
    derived_twice: set[str]  # What those, or the total, need and is derived from an imputed part.


def places_of_proratings(design: Design) -> dict[str, PlaceOfProrating]:
    """Return the place of each entry under `prorate`, by its key."""
    entry_that_imputes = design.imputed
    places = {}
    for number, given in enumerate(design.prorate, start=1):
        key = f"prorate[{number}]"
        imputed_parts = [name for name in given.parts if name in entry_that_imputes]
        names = [*given.parts, given.total]
        imputations = {entry_that_imputes[name] for name in names if name in entry_that_imputes}
        read = [given.total]
        for name in imputations:
            read += [column for _, column in design.impute[name].columns()]
        derived_twice = _derived_between(imputed_parts, read, design)
        places[key] = PlaceOfProrating(key, given, imputed_parts, imputations, derived_twice)
    return places


def _derived_between(sources: Iterable[str], results: Iterable[str], design: Design) -> set[str]:
    """Return the derived variables on the ways from some variables to others, within a wave."""
    imputed = design.imputed
    inputs: dict[str, list[str]] = {}
    waiting = list(results)
    while waiting:
        name = waiting.pop()
        is_new = name in design.derive and name not in inputs
        if is_new and name not in imputed and not looks_back(design.derive[name]):
            inputs[name] = list(inputs_of(design.derive[name]))
            waiting += inputs[name]

    between: set[str] = set()
    reached = set(sources)
    while reached:
        readers = {name for name in inputs if reached.intersection(inputs[name])}
        reached = readers - between
        between |= readers
    return between
