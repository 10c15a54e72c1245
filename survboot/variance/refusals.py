"""Designs that no variance estimator serves, each refused with the nearest one that works.

These refusals need no data. Each function yields one message for each fault.
"""

from collections.abc import Iterator

from survboot.chain.derivation import kind_of_derivation
from survboot.errors import quoted
from survboot.fit.order import ChainOrder
from survboot.fit.prorating import cycles_through_proratings
from survboot.fit.wave_cycle_refusals import wave_cycles_under_multiple_imputation
from survboot.imputation import method_named
from survboot.imputation.variants import REWEIGHTED, VARIANTS
from survboot.replication import scheme_traits
from survboot.spec.derive import inputs_of
from survboot.spec.design import Design
from survboot.variance.choice import POOLINGS
from survboot.variance.poolings.refusals import pooling_key
from survboot.variance.reimputed_twice import MOST_RHO

LINEARISED_VARIANTS = ("reweighted", "naive")


def refusals_of_variance(design: Design) -> Iterator[str]:
    """Yield all that keeps a design's `variance` keys from going with its other keys."""
    order = ChainOrder(design)
    of_method = list(_linearisation(design))
    # Under a variant that linearisation refuses, the remedies of the others would lead astray.
    yield from of_method or [*_poisson_sampling(design), *_variant(design)]
    if not design.multiple and not order.cycle():
        yield from order.needs_of_later_imputations()
        yield from cycles_through_proratings(order)
    rho = design.variance.rho
    reason = why_not_dampable(design, rho) if rho else None
    if reason:
        yield f"variance.rho: {reason}. Remove or lower it."
    if design.waves and VARIANTS[design.variance.variant].category:
        yield "variance.variant: the category variants do not cover `waves`. Use `reweighted`."
    if design.multiple:
        yield from _roles_of_multiply_imputed(design, order)
        yield from wave_cycles_under_multiple_imputation(order)
        yield from _pooling(design)


def why_not_dampable(design: Design, rho: float) -> str | None:
    """Return why a design's replicates cannot be damped by ρ, or None if they can."""
    settings = design.variance
    if design.replicate_weights:
        return "a file's own replicate weights cannot be damped"
    if scheme_traits(design).copies_rows:
        return f"`{settings.method}` counts copies of rows, which cannot be damped; `rescaled` can"
    if VARIANTS[settings.variant].category:
        return f"`{settings.variant}` needs undamped half-samples; `variant: reweighted` does not"
    if design.multiple and POOLINGS[str(settings.pooling)].imputes_afresh and rho > MOST_RHO:
        return (
            f"damping by over {MOST_RHO} would magnify the imputation noise of "
            f"`{settings.pooling}`; `pooling: expected-value` has none"
        )
    return None


def _linearisation(design: Design) -> Iterator[str]:
    settings = design.variance
    if not settings.linearises:
        return
    if settings.variant not in LINEARISED_VARIANTS and not design.multiple:
        yield (
            f"variance.variant: `{settings.variant}` is a variant of the bootstrap, which "
            "`method: linearised` does not cover. Use `variant: reweighted`, or `method: rescaled`."
        )


def _poisson_sampling(design: Design) -> Iterator[str]:
    if design.replicate_weights or not (design.stages and design.stages[-1].sampling):
        return
    if design.variance.scheme != "rescaled" or VARIANTS[design.variance.variant].category:
        yield (
            f"stages[{len(design.stages)}].sampling: it needs `method: rescaled` and `variant: "
            "reweighted`. Set them."
        )


def _variant(design: Design) -> Iterator[str]:
    variant = VARIANTS[design.variance.variant]
    key = f"variance.variant: `{design.variance.variant}`"
    if design.multiple and variant != REWEIGHTED:
        yield (
            f"{key} is for single imputation. Under multiple imputation leave it at `reweighted`, "
            "and choose a `pooling`."
        )
        return
    if not variant.category:
        return
    methods = [rule.method for given in design.impute.values() for rule in given.rules]
    not_linear = [method for method in methods if not method_named(method).linear]
    if not scheme_traits(design).has_categories:
        yield (
            f"{key} needs the half-samples of `method: rescaled`. Use that method, or "
            "`variant: reweighted`."
        )
    elif variant.stage > design.depth:
        yield f"{key} names a stage that is not resampled. Use at most `stage{design.depth}`."
    elif not_linear:
        yield f"{key} cannot fit `{not_linear[0]}` again in a replicate. Use `reweighted`."


def _roles_of_multiply_imputed(design: Design, order: ChainOrder) -> Iterator[str]:
    """All completed samples must have the same weights, the same gaps and the same classes."""
    for name, given in design.impute.items():
        for other in (*given.classes, *given.where_columns()):
            if order.imputations_behind([other]):
                yield (
                    f"impute.{name}: `{other}` is imputed, so it cannot be a class or in `where`. "
                    "Make it a predictor, or use the single methods."
                )
        if name not in design.derive:
            continue
        imputed = order.imputations_behind(inputs_of(design.derive[name]))
        if imputed:
            yield (
                f"impute.{name}: it is derived from the imputed `{imputed[0]}`, so its gaps differ "
                "between imputations. Impute its inputs instead, or use the single methods."
            )
        elif kind_of_derivation(design.derive[name]).uses_weights or order.weights_users_behind(
            inputs_of(design.derive[name])
        ):
            yield (
                f"impute.{name}: it is derived with the weights, so its answers differ between "
                "replicates. Impute its inputs instead, or use the single methods."
            )
    for number, step in enumerate(design.weighting, start=1):
        for key, name in step.columns():
            if order.imputations_behind([name]):
                yield (
                    f"weighting[{number}].{key}: `{name}` is imputed, but weighting comes before "
                    "multiple imputation. Use a complete variable, or the single methods."
                )


def _pooling(design: Design) -> Iterator[str]:
    settings = design.variance
    pooling = POOLINGS[str(settings.pooling)]
    single = [name for name, given in design.impute.items() if not given.multiple]
    if single:
        yield (
            f"impute: single and multiple methods cannot be mixed. Impute {quoted(single)} by "
            "a multiple method too: `logistic` for categories, and `normal` or `pmm` for amounts. "
            "Or use two designs."
        )
    if settings.imputations < pooling.least_imputations:
        yield (
            f"{pooling_key(design)} needs `imputations` of at least {pooling.least_imputations}. "
            "Raise it, or use `pooling: nested`."
        )
    if settings.response_variance != "omit" and not pooling.takes_second_component:
        yield (
            f"variance.response_variance: `{settings.pooling}` has no separate second component. "
            "Use `omit`, or `pooling: corrected`."
        )
    yield from pooling.refusals_of_design(design)
