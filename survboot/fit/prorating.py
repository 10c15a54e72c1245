"""Prorate the full sample, and refuse the entries under `prorate` that cannot be met."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from survboot.chain.derivation import kind_of_derivation
from survboot.chain.full_sample import FullSample
from survboot.chain.prorating import Prorating
from survboot.chain.step import ChainState
from survboot.design.variable import Variable
from survboot.errors import Problems, quoted
from survboot.fit.order import ChainOrder
from survboot.fit.prorating_order import PlaceOfProrating
from survboot.spec.derive import inputs_of


def with_prorating(data: FullSample, place: PlaceOfProrating, hold_fixed: bool) -> FullSample:
    """Return the sample with one entry's parts prorated, and the step in its chain.

    With `hold_fixed`, the parts become columns that every replicate shares.
    """
    assert all(name in data.imputed for name in place.imputed_parts)
    step = Prorating(place.key, place.given, data)
    _refuse_unusable_values(step, data)
    if not step.outputs:
        return data
    values = step.apply(ChainState(data.as_block())).values
    variables = {name: Variable(name, values[name][0]) for name in step.outputs}
    for name, variable in variables.items():
        imputed = data.imputed[name]
        completed = {**imputed.completed, name: variable}
        prorated = (*imputed.prorated, name)
        data = data.with_imputed(replace(imputed, completed=completed, prorated=prorated))
    if not hold_fixed:
        return data.with_step(step, variables)
    for name, variable in variables.items():
        data = data.with_column(name, variable.series())
    return data


def _refuse_unusable_values(step: Prorating, data: FullSample) -> None:
    """Refuse a negative observed part, and a row to be prorated that lacks a part or its total."""
    columns = data.columns
    key = step.name
    is_prorated = np.any([part.is_imputed for part in step.parts], axis=0)
    problems = Problems()
    for part in step.parts:
        is_negative = (part.variable.values < 0) & data.has_weight & ~part.is_imputed
        if is_negative.any():
            problems.add(
                f"{key}.parts: a part must be 0 or more, but `{part.name}` is negative in "
                f"{columns.describe(is_negative)}. Correct the values, or list missing-value codes "
                "under `input.missing`. If it may be negative, leave it out of `parts`, and take "
                "it off the total under `derive`."
            )
        with problems.gathering():
            remedy = (
                "Those rows have other parts to prorate. Impute it too, or, if a gap means none, "
                "derive a part with coalesce(…, 0)."
            )
            columns.refuse_missing(part.name, f"{key}.parts", part.is_unknown & is_prorated, remedy)
    with problems.gathering():
        remedy = "Those rows have parts to prorate. Fill it in, or add it under `impute`."
        missing = step.total.missing & is_prorated
        columns.refuse_missing(step.total.name, f"{key}.total", missing, remedy)
    problems.stop_if_any()
    _require_agreement_within_units(step, data)


def _require_agreement_within_units(step: Prorating, data: FullSample) -> None:
    """A part that has one value for each unit keeps that only if its rows are prorated alike."""
    for part in step.parts:
        if part.units is None:
            continue
        per = ", ".join(part.units.per)
        remedy = (
            f"But `{part.name}` is imputed with one value for each unit. Give the total and all "
            f"parts one too, with `per: [{per}]` where they are imputed, or remove `per`."
        )
        for variable in (step.total, *(each.variable for each in step.parts)):
            what = f"{step.name}: `{variable.name}`"
            part.units.require_equal(variable.values, part.is_imputed, what, data.columns, remedy)


def refusals_of_prorating(order: ChainOrder) -> Iterator[str]:
    """Yield all that is wrong with a design's entries under `prorate`, whatever the data."""
    entry_of_part: dict[str, str] = {}
    for key, place in order.proratings.items():
        derived_parts = list(_derived_parts(place, order))
        yield from derived_parts
        if not place.imputed_parts and not derived_parts:
            yield _on_nothing_to_scale(place, order)
        for name in place.imputed_parts:
            first = entry_of_part.setdefault(name, key)
            if first != key:
                yield (
                    f"{key}.parts: `{name}` is a part under {first} too, and a second factor would "
                    "undo the first. Keep it in one of the two. In the other, take it off the "
                    "total under `derive`, and prorate the other parts to what is left."
                )


def _on_nothing_to_scale(place: PlaceOfProrating, order: ChainOrder) -> str:
    if order.design.implicates:
        return (
            f"{place.key}: it scales the values that `impute` gives, and a file with `implicates` "
            "is imputed already. Remove this prorating. To scale all parts of a row, derive each "
            "as part * total / (the sum of the parts)."
        )
    return (
        f"{place.key}.parts: only imputed values are scaled, and none of "
        f"{quoted(place.given.parts)} is under `impute`. Impute those that have gaps, or remove "
        "this prorating."
    )


def _derived_parts(place: PlaceOfProrating, order: ChainOrder) -> Iterator[str]:
    """A part that is derived from imputed values is neither observed nor free to be scaled."""
    derive = order.design.derive
    for name in place.given.parts:
        if name not in derive:
            continue
        inputs = inputs_of(derive[name])
        imputed = order.imputations_behind(inputs, directly=True)
        if (
            imputed
            or kind_of_derivation(derive[name]).uses_weights
            or order.weights_users_behind(inputs)
        ):
            what = f"the imputed `{imputed[0]}`" if imputed else "the weights"
            yield (
                f"{place.key}.parts: `{name}` is derived from {what}, so it is neither observed "
                "nor free to be scaled. List the variables that it adds up in its place, or take "
                "it off the total under `derive`, and prorate the other parts to what is left."
            )


def cycles_through_proratings(order: ChainOrder) -> Iterator[str]:
    """Yield a message if single imputations and a prorating wait for each other."""
    cycle = order.any_cycle() or []
    places = [place for place, entry in enumerate(cycle) if entry.prorates]
    if not places:
        return
    # The cycle ends with the entry that it began with, and each entry needs the next.
    path = [*cycle[places[0] : -1], *cycle[: places[0] + 1]]
    yield (
        f"{path[0].name}: `{path[-2].name}` reads its prorated values, but it has to wait for "
        f"`{path[-2].name}`, in the cycle {' → '.join(entry.name for entry in path)}. Impute one "
        "of them from other variables, or use multiple imputation, where variables may predict "
        "each other."
    )
