"""The results of `compare --methods`: each row under the design's scheme, and linearised.

The scheme's rows come first, and then the linearised ones. A row's `variant` names its side. A
linearised row also holds the ratio of the two SEs, which `agreement.py` judges.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.errors import Notes, SurvbootError, counted
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.loading.design import checked_design
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.replication import scheme_traits
from survboot.results import agreement
from survboot.results.assembly import SavedReplicates
from survboot.results.estimates import (
    Estimates,
    estimate_under_each,
    provenance,
    require_requests,
)
from survboot.results.linearised_notes import keys_of, reasons_of, without_notes_of_replicates
from survboot.results.rows import Row, finite, row_identity
from survboot.spec.design import Design
from survboot.variance.not_linearised import (
    LinearisedRows,
    describe_requests,
    foresee_linearisation,
)
from survboot.variance.refusals import LINEARISED_VARIANTS

_KEYS_OF_AGREEMENT = ("se_ratio", "se_ratio_lower", "se_ratio_upper", "agreement")
# An SE below these shares of its estimate, or of its request's largest, is 0 but for rounding.
_ROUNDING = 1e-8
_ROUNDING_IN_REQUEST = 1e-12


class MethodPair(NamedTuple):
    """One result under both methods. `linearised` is None where it has no derivative."""

    by_scheme: Row
    linearised: Row | None


@dataclass
class MethodsCompared(Estimates):
    """`pairs` holds the same `rows`, with the two of each result together."""

    pairs: list[MethodPair] = field(default_factory=list, repr=False)
    has_monte_carlo_error: bool = True  # If not, the limits of agreement are fixed.


def compare_methods(survey: LoadedSurvey, runner: Runner) -> MethodsCompared:
    """Return each result under the design's scheme, and linearised where it has a derivative."""
    require_requests(survey)
    _refuse_design(survey.design)
    by_scheme = survey._replace(
        design=checked_design(survey.design, method=survey.design.variance.scheme)
    )
    design = checked_design(survey.design, method="linearised")
    with_requests = (each for each in survey.tabulations if each.estimands)
    levels = [foresee_linearisation(each, design.variance) for each in with_requests]
    without_derivative = describe_requests(levels)
    if not any(level.marks.any() for level in levels):
        raise SurvbootError(
            "--methods: no result has a derivative, so there is nothing to compare: "
            f"{reasons_of(without_derivative)}. Add a request that has one, such as the mean of a "
            "complete variable, or leave out `--methods` to compare the variants or poolings."
        )

    notes = Notes(survey.notes)
    (first,) = estimate_under_each(by_scheme, [(by_scheme.design.variance, notes)], runner)
    of_linearisation = Notes(survey.notes)
    linearised = _with_derivatives(survey._replace(design=design), levels)
    (second,) = estimate_under_each(linearised, [(design.variance, of_linearisation)], runner)
    _add_notes(notes, without_notes_of_replicates(of_linearisation, survey.notes))
    if without_derivative:
        _note_results_left_out(without_derivative, notes)

    twins = _places_of_twins(first, second)
    pairs = _pairs(first, second, twins, str(by_scheme.design.variance.method))
    has_error = _judge(pairs, first, by_scheme.design)
    rows = [pair.by_scheme for pair in pairs]
    rows += [pair.linearised for pair in pairs if pair.linearised]
    no_replicates = SavedReplicates(np.empty((0, len(rows) - len(pairs))), None)
    saved = SavedReplicates.side_by_side(
        [SavedReplicates(first.replicates, first.replicates_2), no_replicates]
    )
    return MethodsCompared(
        rows=rows,
        design=first.design | {"not_linearised": without_derivative},
        warnings=notes.as_records(),
        provenance=provenance(survey),
        replicates=saved.first,
        labels=first.labels,
        replicates_2=saved.second,
        source=first.source.followed_by(second.source.of_rows(list(twins.values()))),
        compared_requests=_places_of_requests(first, twins),
        pairs=pairs,
        has_monte_carlo_error=has_error,
    )


def _places_of_requests(first: Estimates, twins: dict[int, int]) -> dict[int, list[int]]:
    """Return the places of each request's rows, where the linearised ones follow all of `first`."""
    place_of_twin = {place: len(first.rows) + order for order, place in enumerate(twins)}
    return {
        number: [*places, *(place_of_twin[place] for place in places if place in twins)]
        for number, places in first.requests.items()
    }


def _refuse_design(design: Design) -> None:
    if design.replicate_weights:
        raise SurvbootError(
            "--methods: linearisation needs the strata and units of the sample, which "
            "`replicate_weights` do not tell. Give `stages` in their place, or leave out "
            "`--methods`."
        )
    if design.variance.variant not in LINEARISED_VARIANTS:
        raise SurvbootError(
            f"--methods: linearisation has no counterpart of `variant: {design.variance.variant}`. "
            "Add `--variant reweighted`."
        )


def _with_derivatives(survey: LoadedSurvey, levels: list[LinearisedRows]) -> LoadedSurvey:
    """Leave out the estimands that have no derivative, so that no replicate is drawn for them."""
    narrowed = {level.tabulation: _narrowed(level) for level in levels}
    return survey._replace(tabulations=[narrowed.get(each, each) for each in survey.tabulations])


def _narrowed(level: LinearisedRows) -> Tabulation:
    tabulation = level.tabulation
    with_derivative = set(tabulation.estimands) - level.wholly_without()
    needed = {part for estimand in with_derivative for part in _with_parts(estimand)}
    places = [place for place, each in enumerate(tabulation.estimands) if each in needed]

    def keep(implicate: Tabulation) -> Tabulation:
        return implicate.with_estimands([implicate.estimands[place] for place in places])

    others = tuple(keep(implicate) for implicate in tabulation.other_implicates)
    return replace(keep(tabulation), other_implicates=others)


def _with_parts(estimand: Estimand) -> Iterator[Estimand]:
    yield estimand
    for part in estimand.parts:
        yield from _with_parts(part)


def _add_notes(notes: Notes, of_linearisation: Notes) -> None:
    """Add the warnings that only the linearised rows have."""
    notes.add_new_codes(note for note in of_linearisation if note.code != "not_linearised")


def _note_results_left_out(requests: list[dict[str, Any]], notes: Notes) -> None:
    count = sum(request["results"] for request in requests)
    notes.add(
        "not_linearised",
        f"There is no derivative, and so no linearised row, for {counted(count, 'result')} of "
        f"{keys_of(requests)}: {reasons_of(requests)}.",
    )


def _places_of_twins(first: Estimates, second: Estimates) -> dict[int, int]:
    """Return the place of each of the scheme's rows among the linearised ones, if it has one."""
    linearised = _places_by_key(second)
    twins = {}
    for key, place in _places_by_key(first).items():
        if key in linearised and second.rows[linearised[key]]["method"] == "linearised":
            twins[place] = linearised[key]
    return dict(sorted(twins.items()))


def _pairs(
    first: Estimates, second: Estimates, twins: dict[int, int], scheme: str
) -> list[MethodPair]:
    """Put each of the scheme's rows beside its linearised twin, and name the side of both."""
    linearised = {place: _on_side("linearised", second.rows[its]) for place, its in twins.items()}
    numbered = enumerate(first.rows)
    return [MethodPair(_on_side(scheme, row), linearised.get(place)) for place, row in numbered]


def _places_by_key(results: Estimates) -> dict[tuple[Any, ...], int]:
    """A row's `interval` is no part of its key, since the methods may give it different ones."""
    places = {}
    for number, of_request in results.requests.items():
        for place in of_request:
            places[number, *row_identity(results.rows[place] | {"interval": None})] = place
    return places


def _on_side(name: str, row: Row) -> Row:
    return {"variant": name, **row, **dict.fromkeys(_KEYS_OF_AGREEMENT)}


def _judge(pairs: list[MethodPair], first: Estimates, design: Design) -> bool:
    """Write the ratio and the verdict into the linearised rows. Say whether chance sets the limits.

    The scheme's own rows stand in `first` at the places that they have in `pairs`.
    """
    rounding = _rounding_of_rows(first)
    judged: dict[int, Row] = {}
    for place, (by_scheme, linearised) in enumerate(pairs):
        # Under strong damping the scheme's row may be linearised too, and then confirms nothing.
        if linearised is None or by_scheme["method"] == "linearised":
            continue
        if by_scheme["se"] is None or linearised["se"] is None:
            continue
        if by_scheme["se"] > rounding[place]:
            judged[place] = linearised
        else:
            linearised["agreement"] = "differs" if linearised["se"] > rounding[place] else "agrees"

    errors = _monte_carlo_errors(first, list(judged), design)
    limits = agreement.fixed_limits(len(judged))
    if errors is not None:
        limits = agreement.limits_of_chance(errors)
    for (place, row), lower, upper in zip(judged.items(), *limits):
        ratio = row["se"] / first.rows[place]["se"]
        row["se_ratio"] = ratio
        row["se_ratio_lower"] = float(lower)
        row["se_ratio_upper"] = finite(float(upper))
        row["agreement"] = "agrees" if lower <= ratio <= upper else "differs"
    return errors is not None


def _rounding_of_rows(results: Estimates) -> list[float]:
    """Return, for each row, the SE that counts as 0. A calibrated total has such a one."""
    sizes = [abs(row["estimate"] or 0) for row in results.rows]
    rounding = [_ROUNDING * size for size in sizes]
    for places in results.requests.values():
        largest = max(sizes[place] for place in places)
        for place in places:
            rounding[place] = max(rounding[place], _ROUNDING_IN_REQUEST * largest)
    return rounding


def _monte_carlo_errors(results: Estimates, places: list[int], design: Design) -> Array | None:
    """Return the relative errors of some of the scheme's SEs, or None if it has none."""
    is_grouped = any(warning["code"] == "grouped_jackknife" for warning in results.warnings)
    if scheme_traits(design).bootstrap:
        errors = np.array([results.rows[place]["se_error"] for place in places], float)
    elif is_grouped or design.variance.method == "sdr":
        errors = agreement.error_of_squares(results.replicates[:, places])
    else:
        return None
    return agreement.at_least_normal(errors, len(results.replicates))
