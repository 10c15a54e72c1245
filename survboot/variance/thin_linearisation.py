"""Warn of fits on so few rows that a linearised variance is too small.

Linearised values are residuals. A fit of p coefficients to n rows shrinks the sum of their squares
by the share p/n, and linearisation does not make up for that. Half-samples err the other way there,
of which `cautions.py` warns.
"""

from survboot.arrays.solve import divide
from survboot.chain.single_imputation import single_imputations
from survboot.errors import Notes
from survboot.estimands.tabulation import Tabulation
from survboot.fit.survey import FittedSurvey
from survboot.imputation.variants import VARIANTS
from survboot.spec.design import Variance
from survboot.variance.linearised.shortfall import MOST_SHORTFALL, shortfall_of_step
from survboot.weighting.calibrate import Calibration
from survboot.weighting.subsample import later_phases

_LEAST_ROWS_PER_COEFFICIENT = 12
_SEE_BOTH = "`survboot compare --methods` shows the bootstrap's beside it."


def warn_of_thin_linearisation(tabulation: Tabulation, settings: Variance, notes: Notes) -> None:
    """Warn of the calibrations, later phases and imputations that have too few rows."""
    survey = tabulation.survey
    if (survey.sample.inclusion() == 1).all():
        return  # A census has no sampling variance to miss.
    _warn_of_calibrations(survey, notes)
    _warn_of_phases(survey, notes)
    if VARIANTS[settings.variant].refits:
        _warn_of_imputations(tabulation, notes)


def _warn_of_calibrations(survey: FittedSurvey, notes: Notes) -> None:
    for weighting in survey.weighting.by_wave():
        for key, step, applied in zip(weighting.keys, weighting.steps, weighting.applied):
            if not isinstance(step, Calibration):
                continue
            rows = len(step.rows)
            is_thin = rows < _LEAST_ROWS_PER_COEFFICIENT * step.coefficients
            # Small cells do little harm where they are strata, whose n/(n − 1) makes up for them.
            if is_thin and shortfall_of_step(applied, weighting.sample) > MOST_SHORTFALL:
                notes.add(
                    "thin_linearisation",
                    f"{key}: {rows:,} rows serve {step.coefficients:,} calibration columns. With "
                    f"under {_LEAST_ROWS_PER_COEFFICIENT} for each, a linearised variance tends "
                    f"to be too small. Use fewer margins. {_SEE_BOTH}",
                    all_rows=True,
                )
            elif step.name_thin_parts():
                notes.add(
                    "thin_linearisation",
                    f"{key}: very few rows serve several calibration columns in "
                    f"{step.name_thin_parts()}. The linearised variance of these cells tends to be "
                    f"too small. Use larger cells. {_SEE_BOTH}",
                    all_rows=True,
                )


def _warn_of_phases(survey: FittedSurvey, notes: Notes) -> None:
    for phase in later_phases(survey.weighting):
        step = phase.step
        # A stratum with r selected loses 1/r. Those with one have a warning of their own.
        is_sampled = (step.selected > 1) & (step.selected < step.candidates)
        candidates = step.candidates[is_sampled]
        loss = divide((candidates / step.selected[is_sampled]).sum(), step.candidates.sum())
        if loss > 1 / _LEAST_ROWS_PER_COEFFICIENT:
            notes.add(
                "thin_linearisation",
                f"{phase.key}: its strata have so few selected that linearisation makes this "
                f"phase's variance too small, by about {float(loss):.0%}. Merge `strata` that have "
                "about the same fraction.",
                all_rows=True,
            )


def _warn_of_imputations(tabulation: Tabulation, notes: Notes) -> None:
    survey = tabulation.survey
    varying = (name for estimand in tabulation.estimands for name in estimand.varying)
    used = survey.order.imputations_behind(varying)
    is_sampled = survey.sample.inclusion() < 1
    for step in single_imputations(survey.full_sample.chain):
        imputed = step.imputed
        if imputed.name not in used:
            continue
        gaps = 0
        loss = 0.0  # The sum of p/n over the gaps.
        for method in imputed.methods:
            classes = method.classes
            gaps += len(classes.gaps)
            if method.weighted:
                sampled_gaps = classes.gaps.sums(classes.gaps.pick(is_sampled))
                loss += sampled_gaps @ divide(method.coefficients, classes.respondents.sizes, 0)
        if _LEAST_ROWS_PER_COEFFICIENT * loss > gaps:
            notes.add(
                "thin_linearisation",
                f"impute.{imputed.name}: a typical gap's class has {gaps / loss:.1f} respondents "
                f"for each coefficient. With under {_LEAST_ROWS_PER_COEFFICIENT}, a linearised "
                "variance tends to be too small. Use fewer `classes` or `predictors`. "
                f"{_SEE_BOTH}",
                imputed.name,
            )
