"""What some poolings cannot serve. Each function yields one message for each fault."""

from collections.abc import Iterator

from survboot.fit.order import ChainOrder
from survboot.imputation import method_named
from survboot.replication import scheme_traits
from survboot.spec.derive import unit_of
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate
from survboot.statistics import STATISTICS


def pooling_key(design: Design) -> str:
    """Return the words with which a refusal of the design's pooling begins."""
    return f"variance.pooling: `{design.variance.pooling}`"


def has_chain(design: Design) -> bool:
    """Say whether an imputed variable serves to predict another."""
    order = ChainOrder(design)
    return any(order.imputations_behind(given.predictors) for given in design.impute.values())


def no_units_in_copies(design: Design) -> Iterator[str]:
    """Refuse `per` where each copy of a resampled row is imputed on its own."""
    if not scheme_traits(design).copies_rows:
        return
    order = ChainOrder(design)
    with_units = []
    for name, derivation in design.derive.items():
        varies = order.imputations_behind([name]) or order.weights_users_behind([name])
        if unit_of(derivation) and varies:
            with_units.append(name)
    with_units += [name for name, given in design.impute.items() if given.per]
    with_units += [request.per[0] for request in design.estimates if request.per]
    if with_units:
        yield (
            f"variance.method: `{design.variance.method}` imputes each copy of a row on its own, "
            f"which does not cover the `per` of `{with_units[0]}`. Use `rescaled`."
        )
    for name, given in design.impute.items():
        users = order.weights_users_behind([*given.classes, *given.where_columns()])
        if users:
            yield (
                f"variance.method: `{design.variance.method}` imputes each copy of a row on its "
                f"own, which does not cover `{users[0]}` in the `classes` or the `where` of "
                f"`{name}`. Use `rescaled`."
            )


def no_chains_or_matching(design: Design) -> Iterator[str]:
    """Refuse the imputations whose gaps have no expected value in closed form."""
    methods = [method_named(given.method) for given in design.impute.values()]
    if has_chain(design) or any(getattr(method, "matches", False) for method in methods):
        yield (
            f"{pooling_key(design)} does not cover `pmm` or chains of imputed variables. Use "
            "`corrected`."
        )


def no_bounds(design: Design) -> Iterator[str]:
    """Refuse bounds, which move a gap's expected value away from the model's."""
    for name, given in design.impute.items():
        if given.bounds:
            yield f"{pooling_key(design)} does not cover the `bounds` of `{name}`. Use `corrected`."


def only_single_rows_and_design_weights(design: Design) -> Iterator[str]:
    """Refuse weighting steps, units and waves, of which the published formulas know nothing."""
    key = pooling_key(design)
    if design.waves:
        yield f"{key} does not cover `waves`. Use `corrected`."
    if design.weighting:
        yield f"{key} does not cover `weighting` steps. Use `expected-value`."
    for name, given in design.impute.items():
        if given.per:
            yield f"{key} does not cover the `per` of `{name}`. Use `corrected`."


def only_functions_of_totals(design: Design) -> Iterator[str]:
    """Refuse each request that is no function of an imputed variable's totals in fixed domains."""
    yield from _indirect_uses(design)
    for key, request in _requests_of_imputed_variables(design):
        if not STATISTICS[request.statistic].function_of_totals:
            yield f"{key} does not cover a {request.statistic}. Use `corrected`."


def only_weighted_sums(design: Design, covers_domain_totals: bool) -> Iterator[str]:
    """Refuse each request that is not Σ αy of an imputed variable, with α from the weights."""
    yield from _indirect_uses(design)
    yield from _variables_that_use_weights(design)
    for key, request in _requests_of_imputed_variables(design):
        statistic = STATISTICS[request.statistic]
        nearest = "expected-value" if statistic.function_of_totals else "corrected"
        if not statistic.weighted_sum:
            yield f"{key} does not cover a {request.statistic}. Use `{nearest}`."
        elif request.standardise or request.per:
            yield f"{key} does not cover `standardise` or `per`. Use `{nearest}`."
        elif request.baseline:
            yield f"{key} does not cover `baseline` differences. Use `{nearest}`."
        elif (
            statistic.grows_with_population
            and request.domain_columns()
            and not covers_domain_totals
        ):
            yield f"{key} does not cover the total of a domain. Use `{nearest}`."


def _variables_that_use_weights(design: Design) -> Iterator[str]:
    """Refuse them in a model or a domain, both of which the published formulas take as fixed."""
    order = ChainOrder(design)
    for key, request in _requests_of_imputed_variables(design):
        users = order.weights_users_behind([*request.of, *request.domain_columns()])
        if users:
            yield f"{key} does not cover `{users[0]}`, which uses the weights. Use `corrected`."


def _keyed_requests(design: Design) -> Iterator[tuple[str, Estimate]]:
    for number, request in enumerate(design.estimates, start=1):
        yield f"estimates[{number}]: `pooling: {design.variance.pooling}`", request


def _resting_on_imputed(request: Estimate, order: ChainOrder) -> list[str]:
    names = (*request.of, *request.companions)
    return [name for name in names if order.imputations_behind([name])]


def _indirect_uses(design: Design) -> Iterator[str]:
    """Refuse imputed values that enter through a formula, a domain, a derivation or a prorating."""
    order = ChainOrder(design)
    named = {request.name: request for request in design.estimates if request.name}
    for key, request in _keyed_requests(design):
        inputs = request.inputs(named) if request.formula else []
        if any(_resting_on_imputed(each, order) for each in inputs):
            yield f"{key} does not cover a formula of imputed values. Use `corrected`."
        if order.imputations_behind(request.domain_columns()):
            yield f"{key} does not cover domains defined by imputed variables. Use `corrected`."
        parts = {name for entry in design.prorate for name in entry.parts}
        prorated = [n for n in _resting_on_imputed(request, order) if n in parts]
        if prorated:
            yield f"{key} does not cover `{prorated[0]}`, which is prorated. Use `corrected`."
        derived = [n for n in _resting_on_imputed(request, order) if n not in design.impute]
        if derived:
            yield (
                f"{key} does not cover `{derived[0]}`, which is derived from imputed values. Use "
                "`corrected`."
            )


def _requests_of_imputed_variables(design: Design) -> Iterator[tuple[str, Estimate]]:
    order = ChainOrder(design)
    for key, request in _keyed_requests(design):
        names = _resting_on_imputed(request, order)
        if names and all(name in design.impute for name in names):
            yield key, request
