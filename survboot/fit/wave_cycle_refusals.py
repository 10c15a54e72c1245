"""What cannot rest on `previous`, and what `previous` cannot rest on, whatever the data."""

from collections.abc import Iterator

from survboot.design.needs import flag_columns, stage_columns
from survboot.fit.order import ChainOrder, Entry
from survboot.spec.derive import looks_back, unit_of
from survboot.spec.weighting import Uses


def refusals_of_previous(order: ChainOrder) -> Iterator[str]:
    """Yield one message for each fault of a design's entries of `previous`."""
    yield from _observed_values_that_are_not(order)
    if order.wave_cycles:
        yield from _needed_before_the_waves(order)


def _observed_values_that_are_not(order: ChainOrder) -> Iterator[str]:
    for name, given in order.design.derive.items():
        entry = Entry("derive", name)
        if not looks_back(given) or entry in order.looking_back:
            continue
        imputed = [each.name for each in order.behind([entry]) if each.imputes]
        if imputed:
            yield (
                f"{entry.key}: `previous` takes observed values, but this rests on the imputed "
                f"`{imputed[0]}`. Take the previous value of each input, or set `values: "
                "completed` to take the imputed values too."
            )
        elif order.wave_cycle_of(entry):
            yield (
                f"{entry.key}: it rests on its own value in an earlier wave, so the waves must be "
                "completed in order. Set `values: completed`."
            )


def _needed_before_the_waves(order: ChainOrder) -> Iterator[str]:
    """The waves take their turns once the stages, the response flags and the units are known."""
    for key, name in _roles_before_the_waves(order):
        previous = order.wave_cycles_behind([name])
        # What rests on an imputed value is refused in these roles anyway.
        if previous and not order.imputations_behind([name]):
            yield (
                f"{key}: `{name}` rests on `{previous[0]}`, which is made from wave to wave, and "
                "is not known in time. Write it into the data with `survboot impute`, or derive "
                "it from other variables."
            )


def _roles_before_the_waves(order: ChainOrder) -> Uses:
    design = order.design
    yield from stage_columns(design)
    flags = []
    for number, step in enumerate(design.weighting, start=1):
        flags += [(f"weighting[{number}].{key}", flag) for key, flag in step.flags()]
    for name, given in design.impute.items():
        if given.response:
            flags.append((f"impute.{name}.response", given.response))
    yield from flag_columns(iter(flags), list(design.derive))
    for entry in order.looking_back:
        for name in unit_of(design.derive[entry.name]):
            yield f"{entry.key}.per", name


def wave_cycles_under_multiple_imputation(order: ChainOrder) -> Iterator[str]:
    """Yield a message on each wave cycle whose values would differ between completed samples."""
    for cycle in order.wave_cycles:
        behind = order.behind(cycle)
        if not any(entry.imputes or order.uses_weights(entry) for entry in behind):
            continue
        previous = next(entry for entry in cycle if entry in order.looking_back)
        yield (
            f"{previous.key}: it rests on its own value in an earlier wave, so the waves must be "
            "completed in order, which multiple imputation does not do. Use the single methods, "
            "such as `ratio` or `random-regression`, with a `fallback` for the rows that have "
            "no earlier value: their standard errors count the imputation too."
        )
