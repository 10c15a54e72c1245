"""Designs that cannot be fitted, each refused with the nearest one that works.

Each function yields one message for each fault. What a variance estimator cannot serve is refused
in `variance/refusals.py`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from survboot.design.needs import flag_columns, stage_columns
from survboot.fit.order import ChainOrder
from survboot.fit.prorating import refusals_of_prorating
from survboot.fit.wave_cycle_refusals import refusals_of_previous
from survboot.fit.weight_refusals import refusals_of_weighted_variables
from survboot.imputation import copying_methods_like, method_named
from survboot.replication import scheme_traits
from survboot.spec.derive import InDomains, inputs_of, unit_of
from survboot.spec.design import Design
from survboot.spec.weighting import Calibrate, Nonresponse, Subsample, uses

# A key of the design file, and the variables that it names.
_Role = tuple[str, Sequence[str]]


def refusals_of_fitting(design: Design) -> Iterator[str]:
    """Yield all that is wrong with a design's sampling, weighting and chain, whatever the data."""
    order = ChainOrder(design)
    yield from _sampling(design)
    yield from _imputed_twice(design)
    cycle = order.cycle()
    if cycle:
        yield cycle
    yield from refusals_of_prorating(order)
    yield from _imputed_design_variables(design, order)
    yield from _imputed_units(design, order)
    yield from refusals_of_weighted_variables(order)
    yield from _made_up_levels(design)
    yield from refusals_of_previous(order)
    if design.waves:
        yield from _waves(design)


def _sampling(design: Design) -> Iterator[str]:
    stages = design.stages
    variance = design.variance
    if bool(stages) == bool(design.replicate_weights):
        yield "The design needs either `stages` or `replicate_weights`. Give exactly one of them."
        return
    all_counted = bool(stages) and all(stage.counted for stage in stages)
    if design.weight is None and not all_counted:
        yield (
            "weight: it is required unless every stage has a `population`, `fraction` or "
            "`probability`. Name the weight column, or write `weight: 1` for an unweighted sample."
        )
    if design.replicate_weights and variance.linearises:
        yield (
            "variance.method: `linearised` needs the strata and units of the sample, which "
            "`replicate_weights` do not tell. Remove `method`, or give `stages` in their place."
        )
    elif design.replicate_weights and (variance.method or variance.stages):
        yield "variance: `method` and `stages` do not apply to `replicate_weights`. Remove them."
    if stages:
        yield from _stages(design)
    if design.implicates and design.impute:
        yield "impute: a file with `implicates` is imputed already. Remove one of the two."
    yield from _levels_without_counts(design)
    if design.replicate_weights:
        yield from _methods_that_need_stages(design)


def _stages(design: Design) -> Iterator[str]:
    stages = design.stages
    variance = design.variance
    if (variance.stages or 0) > len(stages):
        yield f"variance.stages: the design has only {len(stages)}. Lower it, or remove it."
    scheme = scheme_traits(design)
    resampled = design.depth if scheme.later_stages else 1
    for number, stage in enumerate(stages, start=1):
        is_last = number == len(stages)
        if not stage.id and not is_last:
            yield f"stages[{number}].id: only the last stage may leave it out. Name the ID column."
        if stage.probability is not None and number <= resampled and not scheme.probabilities:
            yield (
                f"stages[{number}].probability: `{variance.method}` does not take unequal "
                "probabilities. Use `method: rescaled` or `rao-wu`."
            )
        if stage.sampling and not is_last:
            yield f"stages[{number}].sampling: only the last stage may be Poisson. Remove it."
    if variance.method == "sdr" and not stages[0].order:
        yield "stages[1].order: `sdr` needs the units' order in the frame. Name its column."


def _levels_without_counts(design: Design) -> Iterator[str]:
    """A `stage` key needs that stage's own weights, which come from the counts."""
    level_of_key = {}
    for number, request in enumerate(design.estimates, start=1):
        level_of_key[f"estimates[{number}]"] = request.stage
    for number, step in enumerate(design.weighting, start=1):
        if isinstance(step, Calibrate):
            level_of_key[f"weighting[{number}]"] = step.stage
    for key, level in level_of_key.items():
        if not level:
            continue
        if level > len(design.stages) or not all(s.counted for s in design.stages[:level]):
            yield (
                f"{key}.stage: the weights of stage {level} need a `population`, `fraction` or "
                "`probability` in `stages`, down to that stage. Add them, or remove `stage`."
            )


def _methods_that_need_stages(design: Design) -> Iterator[str]:
    for name, given in design.impute.items():
        for rule in given.rules:
            if method_named(rule.method).needs_psus:
                yield f"impute.{name}: `{rule.method}` needs the PSUs of `stages`. Use `mean`."
                return


def _imputed_twice(design: Design) -> Iterator[str]:
    times = Counter[str]()
    for name, given in design.impute.items():
        times.update([name, *given.together])
    for name, count in times.items():
        if count > 1:
            yield f"impute: `{name}` is imputed twice, counting `together`. Keep it in one place."


def _imputed_design_variables(design: Design, order: ChainOrder) -> Iterator[str]:
    """The stages and the response flags must be the same in every replicate."""
    flags = []
    for number, step in enumerate(design.weighting, start=1):
        flags += [(f"weighting[{number}].{key}", flag) for key, flag in step.flags()]
    for name, given in design.impute.items():
        if given.response:
            flags.append((f"impute.{name}.response", given.response))
    for key, name in [*stage_columns(design), *flag_columns(iter(flags), list(design.derive))]:
        if name not in design.derive:
            continue
        imputed = order.imputations_behind(inputs_of(design.derive[name]), directly=True)
        if imputed:
            yield (
                f"{key}: `{name}` rests on the imputed `{imputed[0]}`. Derive it from observed "
                "values."
            )


def _imputed_units(design: Design, order: ChainOrder) -> Iterator[str]:
    """So must the units of a `per`, and the groups that have a poverty line each."""
    units: list[_Role] = []
    for name, derivation in design.derive.items():
        units.append((f"derive.{name}", unit_of(derivation)))
    for number, request in enumerate(design.estimates, start=1):
        units.append((f"estimates[{number}]", request.per))
        imputed = order.imputations_behind(request.line_by, directly=True)
        if imputed:
            yield f"estimates[{number}].line.by: `{imputed[0]}` is imputed. Name observed columns."
    for name, given in design.impute.items():
        units.append((f"impute.{name}", given.per))
    for number, step in enumerate(design.weighting, start=1):
        if isinstance(step, Nonresponse | Subsample):
            units.append((f"weighting[{number}]", step.per))
    for key, per in units:
        imputed = order.imputations_behind(per, directly=True)
        if imputed:
            yield (
                f"{key}.per: a unit cannot rest on the imputed `{imputed[0]}`. Name observed "
                "columns."
            )


def _made_up_levels(design: Design) -> Iterator[str]:
    """Values that a model makes up cannot serve as categories."""
    entry_of_variable = design.imputed
    parts = {name for entry in design.prorate for name in entry.parts}
    for key, names in _categorical_roles(design):
        for name in names:
            if name not in entry_of_variable:
                continue
            if name in parts:
                yield (
                    f"{key}: prorating gives `{name}` new values, which are no levels. Derive "
                    "classes of it, as with `CASE WHEN … THEN … END`."
                )
                continue
            for rule in design.impute[entry_of_variable[name]].rules:
                if rule.scale_by:
                    yield (
                        f"{key}: `scale_by` gives `{name}` new values, which are no levels. "
                        "Impute it on its own, without `scale_by`."
                    )
                elif not method_named(rule.method).copies:
                    yield (
                        f"{key}: `{rule.method}` gives `{name}` new values, which are no levels. "
                        f"Impute it by {copying_methods_like(rule.method)}."
                    )


def _categorical_roles(design: Design) -> Iterator[_Role]:
    for number, request in enumerate(design.estimates, start=1):
        names = [*request.by, *request.categorical, *(request.standardise or ())]
        if request.statistic == "independence":
            names += request.companions
        yield f"estimates[{number}]", names
    for name, derivation in design.derive.items():
        if isinstance(derivation, InDomains):
            yield f"derive.{name}.by", derivation.by
    for name, given in design.impute.items():
        for rule in given.rules:
            yield f"impute.{name}.categorical", rule.categorical
            yield f"impute.{name}.classes", rule.classes
    for number, step in enumerate(design.weighting, start=1):
        used = uses(step, "classes", "strata", "categorical")
        yield f"weighting[{number}]", [name for _, name in used]


def _waves(design: Design) -> Iterator[str]:
    assert design.waves
    if design.stages and design.variance.scheme not in ("rescaled", "rao-wu"):
        yield f"variance.method: `{design.variance.method}` does not link waves. Use `rescaled`."
    if any(getattr(entry, "stage", None) for entry in (*design.estimates, *design.weighting)):
        yield "waves: `stage` is not covered. Use `per`."
    if design.waves.column in design.imputed:
        yield "waves.column: a wave cannot be imputed. Fill it in."
