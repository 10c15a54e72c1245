"""Where a variable that needs the final weights cannot stand, whatever the data."""

from collections.abc import Iterator

from survboot.design.needs import flag_columns, stage_columns
from survboot.fit.order import ChainOrder, Entry
from survboot.spec.derive import EstimateAsVariable, InDomains, unit_of
from survboot.spec.design import Design
from survboot.spec.weighting import Uses, uses

_MOST_NAMES_SHOWN = 20


def refusals_of_weighted_variables(order: ChainOrder) -> Iterator[str]:
    """Yield one message for each such variable in a role that it cannot have."""
    if order.weights_users_behind(order.design.derive):
        yield from _cycles_through_weights(order)
        yield from _roles_that_replicates_share(order)
        yield from _estimates_as_levels(order.design)
        yield from _imputed_groups_of_lines(order)


def _cycles_through_weights(order: ChainOrder) -> Iterator[str]:
    """The stages and the weighting steps make the final weights."""
    design = order.design
    roles = list(stage_columns(design))
    for number, step in enumerate(design.weighting, start=1):
        of_step = [*step.columns(), *flag_columns(step.flags(), list(design.derive))]
        roles += [(f"weighting[{number}].{key}", name) for key, name in of_step]
    for key, name in roles:
        path = _path_to_weights(name, order)
        if path:
            maker = key.partition(".")[0]
            cycle = " → ".join([maker, *path, "final weights", maker])
            yield (
                f"{key}: `{name}` needs the final weights, which rest on it, in the cycle {cycle}. "
                "Use a variable that needs no weights, such as bands with fixed limits: `CASE WHEN "
                "income < 20000 THEN 1 ELSE 2 END`."
            )


def _path_to_weights(name: str, order: ChainOrder) -> list[str]:
    """Return the shortest way from a variable to an entry that uses the weights, if it has one."""
    users = {Entry("derive", each) for each in order.weights_users_behind([name])}
    if not users:
        return []
    paths = [[entry] for entry in order.entries_making([name])]
    seen = {path[0] for path in paths}
    for path in paths:  # The list grows as it is read: a search by breadth.
        if path[-1] in users:
            break
        new = [need for need in order.needs[path[-1]] if need not in seen]
        seen.update(new)
        paths += [[*path, need] for need in new]
    names = list(dict.fromkeys([name, *(entry.name for entry in path)]))
    if len(names) > _MOST_NAMES_SHOWN:
        return [*names[:10], "…", *names[-9:]]
    return names


def _roles_that_replicates_share(order: ChainOrder) -> Iterator[str]:
    design = order.design
    for key, name, remedy in _shared_roles(design):
        # What rests on an imputed value is refused in these roles for that reason.
        if name not in design.derive or order.imputations_behind([name], directly=True):
            continue
        path = _path_to_weights(name, order)
        if path:
            yield (
                f"{key}: `{name}` must be the same in every replicate, but rests on the weights: "
                f"{' → '.join([*path, 'final weights'])}. {remedy}"
            )


def _shared_roles(design: Design) -> Iterator[tuple[str, str, str]]:
    """Yield each key whose variable no replicate may change, with that variable and a remedy."""
    for key, name in _units(design):
        yield key, name, "Name the columns that identify a unit."
    for key, name in _groups_of_lines(design):
        remedy = (
            f"Derive the line as `{{statistic: median, of: …, by: {name}}}`, and compare the "
            "incomes with a share of that."
        )
        yield key, name, remedy
    for name, given in design.impute.items():
        for _, column in flag_columns(uses(given, "response"), list(design.derive)):
            remedy = "Flag the responses by observed columns, and put this condition under `where`."
            yield f"impute.{name}.response", column, remedy
    for number, request in enumerate(design.estimates, start=1):
        if request.stage:
            names = [*request.of, *request.companions, *request.domain_columns()]
            for name in names:
                yield f"estimates[{number}].stage", name, "Use `per` in place of `stage`."


def _units(design: Design) -> Uses:
    for name, derivation in design.derive.items():
        yield from ((f"derive.{name}.per", column) for column in unit_of(derivation))
    for name, given in design.impute.items():
        yield from ((f"impute.{name}.per", column) for column in given.per)
    for number, request in enumerate(design.estimates, start=1):
        yield from ((f"estimates[{number}].per", column) for column in request.per)


def _groups_of_lines(design: Design) -> Uses:
    for number, request in enumerate(design.estimates, start=1):
        yield from ((f"estimates[{number}].line.by", column) for column in request.line_by)
    yield from _groups_of_derived_lines(design)


def _groups_of_derived_lines(design: Design) -> Uses:
    for name, given in design.derive.items():
        if isinstance(given, EstimateAsVariable) and given.line:
            yield from ((f"derive.{name}.line.by", column) for column in given.line.by)


def _imputed_groups_of_lines(order: ChainOrder) -> Iterator[str]:
    for key, name in _groups_of_derived_lines(order.design):
        imputed = order.imputations_behind([name], directly=True)
        if imputed:
            yield f"{key}: `{imputed[0]}` is imputed. Name observed columns."


def _estimates_as_levels(design: Design) -> Iterator[str]:
    """An estimate has other values in each replicate, so none of them is a level."""
    for key, name in _roles_of_levels(design):
        if isinstance(design.derive.get(name), EstimateAsVariable):
            yield (
                f"{key}: `{name}` is an estimate, whose values differ between replicates and so "
                "are no levels. Use the columns under its `by`, or derive bands of it with CASE or "
                "`groups`."
            )


def _roles_of_levels(design: Design) -> Uses:
    for number, request in enumerate(design.estimates, start=1):
        names = [*request.by, *request.categorical, *(request.standardise or ())]
        if request.statistic in ("proportion", "count", "independence"):
            names += [*request.of, *request.companions]
        yield from ((f"estimates[{number}]", name) for name in names)
    for name, given in design.impute.items():
        for rule in given.rules:
            yield from ((f"impute.{name}.categorical", column) for column in rule.categorical)
    for name, derivation in design.derive.items():
        if isinstance(derivation, InDomains):
            yield from ((f"derive.{name}.by", column) for column in derivation.by)
