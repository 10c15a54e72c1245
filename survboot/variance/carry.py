"""Which imputations a file of replicate weights can carry into other software, and their values."""

from survboot.chain.step import steps_behind
from survboot.engine.fast.choice import shared_sums
from survboot.engine.pipeline import Imputer
from survboot.errors import Notes, SurvbootError, suggestion
from survboot.fit.order import ChainOrder
from survboot.fit.survey import FittedSurvey
from survboot.imputation.variants import VARIANTS
from survboot.replication.scheme import Scheme
from survboot.spec.derive import QuantileGroups
from survboot.spec.design import Design
from survboot.variance.adjusted import RaoShaoAdjustment, adjustable_methods
from survboot.variance.cautions import warn_of_variant
from survboot.variance.rederived import Rederivation
from survboot.variance.reimputed import Reimputation


def check_weights_request(design: Design, carry: str | None) -> None:
    """Refuse a design that no one file of weights can serve, or a `--carry` that it lacks."""
    if design.multiple:
        raise SurvbootError(
            "`weights` writes one completed file, so it cannot hold multiple imputation. Use "
            "`survboot estimate` for standard errors, or `survboot impute` for the stacked file; "
            "for the weights alone, remove `impute` from the design."
        )
    if carry is None:
        return
    order = ChainOrder(design)
    known = list(design.imputed)
    for name in design.derive:
        if order.imputations_behind([name]) or order.weights_users_behind([name]):
            known.append(name)
    if carry not in known:
        remedy = suggestion(carry, known) if known else "Add it there."
        raise SurvbootError(
            f"--carry: `{carry}` is not a variable under `impute`, nor derived from one or from "
            f"the weights. {remedy}"
        )
    given = design.derive.get(carry)
    if isinstance(given, QuantileGroups):
        raise SurvbootError(
            f"--carry: `{carry}` numbers quantile groups, and only an amount can be carried. Use "
            "`survboot estimate`, or derive one group's amount and carry that, such as "
            f"`CASE WHEN {carry} = 1 THEN {given.of} ELSE 0 END`."
        )


def imputer_to_carry(
    survey: FittedSurvey, scheme: Scheme, carry: str, notes: Notes
) -> Imputer | None:
    """Return what gives a variable its replicate values, or None if they are the full sample's.

    They are those of the estimator `adjusted` where it serves, and else those of `reimputed`.
    """
    settings = survey.design.variance
    variant = VARIANTS[settings.variant]
    steps = steps_behind(survey.full_sample.chain, [carry])
    _require_numeric_and_varying(survey, carry)
    if not variant.refits or not survey.order.imputations_behind([carry]):
        rederivation = Rederivation(survey, [carry])
        return rederivation if rederivation.steps else None
    if not steps:
        return None
    warn_of_variant(survey, settings, notes)
    if carry in adjustable_methods(survey):
        adjustment = RaoShaoAdjustment(survey, settings, shared_sums(survey, settings, scheme))
        adjustment.ask_for_columns([carry])
        return adjustment
    for step in steps:
        if step.random:
            raise SurvbootError(
                f"--carry: the variance of `{carry}` needs `{step.name}` drawn twice in each "
                "replicate, which no column of weights can carry. Use `survboot estimate`."
            )
    if not variant.allows_reimputation:
        raise SurvbootError(
            f"--carry: `variant: {settings.variant}` does not cover `{carry}`. Use `reweighted`."
        )
    return Reimputation(survey, steps, settings.seed)


def _require_numeric_and_varying(survey: FittedSurvey, carry: str) -> None:
    data = survey.full_sample
    if carry in data.completed:
        is_numeric = data.completed[carry].coded is None
    else:
        is_numeric = data.columns.is_numeric(carry)
    if not is_numeric:
        raise SurvbootError(f"--carry: `{carry}` is not numeric. Carry a numeric variable.")
    for name in survey.order.imputations_behind([carry], directly=True):
        if name in survey.completion.held_fixed:
            raise SurvbootError(
                f"--carry: the weighting needs `{name}`, so it is held fixed in the replicates, "
                "and there is nothing to carry. Leave `--carry` out."
            )
