"""What the variance of a user's own function cannot be, and where it may mislead."""

from survboot.errors import Notes, SurvbootError
from survboot.estimands.tabulation import Tabulation
from survboot.variance.choice import POOLINGS, choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.jumps import is_damped
from survboot.variance.multiple import Corrected, Nested
from survboot.variance.poolings.rubin import FixedImputations, Rubin

# The other poolings rest on expected values or on a formula, which serve only sums.
_POOLINGS_OF_ANY_STATISTIC = (Corrected, Nested, Rubin, FixedImputations)


def check_settings_for_function(tabulation: Tabulation, notes: Notes) -> None:
    """Refuse the settings that need a formula, and warn of those that need a smooth statistic."""
    (estimand,) = tabulation.estimands
    survey = tabulation.survey
    settings = survey.design.variance
    scheme = survey.scheme(settings, Notes())
    is_pooled = survey.design.multiple and estimand.uses_imputation
    if is_pooled and POOLINGS[str(settings.pooling)] not in _POOLINGS_OF_ANY_STATISTIC:
        nearest = "corrected" if scheme.traits.bootstrap else "nested"
        raise SurvbootError(
            f"variance.pooling: `{settings.pooling}` covers only totals and what is made of them, "
            f"and a function of your own may be anything. Use `{nearest}`."
        )
    try:
        choose_estimators(VarianceTask(tabulation, settings, scheme))
    except SurvbootError as refusal:
        remedy = "If it does not read that variable, name the columns that it reads under `keep`."
        raise SurvbootError(*(f"{problem} {remedy}" for problem in refusal.problems)) from None
    if scheme.traits.jackknife:
        notes.add(
            "jackknife_quantile",
            "function: if it rests on quantiles or ranks, the jackknife's SE may be far too large "
            "or too small. Use a bootstrap for such a function. Means and models are not affected.",
        )
    elif is_damped(scheme):
        notes.add(
            "damped_ranks",
            "function: if it rests on quantiles or ranks, these replicates magnify its jumps, and "
            "the SE tends to be too large. Use undamped replicates for such a function. Means and "
            "models are not affected.",
        )
