"""Give each result row its standard error, interval, tests, flags and quality."""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.engine.failures import FallbackCounts
from survboot.estimands.tabulation import Tabulation
from survboot.inference.domain_facts import DomainFacts, domain_facts
from survboot.inference.flags import Flags, row_flags
from survboot.inference.flat_replicates import flat_replicates
from survboot.inference.intervals import Intervals, intervals
from survboot.inference.model_omits import Omission, find_omissions, name_omissions
from survboot.inference.odds_ratios import as_odds_ratios
from survboot.inference.quality import verdicts
from survboot.inference.significance import conclude_tests, p_values
from survboot.inference.undefined_terms import undefined_terms
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.spec.design import Variance
from survboot.variance.linearised.shortfall import rows_that_fall_short
from survboot.variance.not_linearised import LinearisedRows, whole_tests
from survboot.variance.replicates import SettingsAndNotes
from survboot.variance.row_variances import RowVariances
from survboot.variance.thin_linearisation import warn_of_thin_linearisation
from survboot.variance.variances import estimate_variances

_FIGURES_OF_VARIANCE = ("se", "variance", "se_naive", "deff", "se_error")


class Inference(NamedTuple):
    """The results of one tabulation. The last axis of each array runs over its result rows."""

    columns: dict[str, Array]  # By the key of a row: its figures, and how they were made.
    replicates: Array
    second_pass: Array | None
    takes_t_instead: Array  # The rows whose interval is Student's t, though they ask for another.
    flags: Flags
    details: dict[str, list[str]]  # For some warning codes, what their message must name.
    fallbacks: FallbackCounts
    scheme: Scheme
    linearised: LinearisedRows


def infer(
    tabulation: Tabulation, settings: SettingsAndNotes, runner: Runner, quick: bool = True
) -> list[Inference]:
    """Return the results under each of some settings, which share whatever work they can.

    Without `quick`, no quick route is taken, so that tests can hold them to the general way.
    """
    all_figures = estimate_variances(tabulation, settings, runner, quick)
    for (given, notes), figures in zip(settings, all_figures):
        if given.linearises and figures.is_linearised.any():
            warn_of_thin_linearisation(tabulation, given, notes)
    facts = domain_facts(tabulation)
    omissions = find_omissions(tabulation)
    return [
        _conclude(tabulation, given, figures, facts, omissions)
        for (given, _), figures in zip(settings, all_figures)
    ]


def _conclude(
    tabulation: Tabulation,
    settings: Variance,
    figures: RowVariances,
    facts: DomainFacts,
    omissions: list[Omission],
) -> Inference:
    publish = tabulation.survey.design.publish
    se = np.sqrt(figures.variance)
    kinds = tabulation.by_row([each.request.interval or "" for each in tabulation.estimands])
    ends = intervals(figures.estimate, se, figures.df, facts, settings.confidence, kinds)
    columns = _columns(tabulation, figures, facts, ends)
    # Under re-imputation, some replicates can define what the full sample does not.
    for key in _FIGURES_OF_VARIANCE:
        columns[key] = np.where(np.isnan(figures.estimate), np.nan, columns[key])
    columns = as_odds_ratios(tabulation, columns)

    flags = row_flags(tabulation, figures, facts, columns["cv"], ends.at_boundary)
    biasing = []
    for omission in omissions:
        biased = omission.biased_rows(figures.estimate, se)
        if biased.any():
            flags["model_omits"] |= biased
            biasing.append(omission)

    flat = flat_replicates(tabulation)
    flags["flat_replicates"] = flat.marks
    undefined = undefined_terms(tabulation, figures.estimate)
    flags["term_undefined"] = undefined.marks
    flags["thin_linearisation"] = rows_that_fall_short(tabulation, figures, settings.stages)

    is_test = conclude_tests(tabulation, columns, flags)
    judged = columns | {
        "n_judged": facts.n_judged,
        "imputed_share_judged": facts.imputed_share_judged,
        "proportion": facts.is_proportion,
        "test": is_test,
    }
    columns["quality"] = verdicts(publish, judged, flags["small_sample"] | flags["high_cv"])
    is_linearised = whole_tests(tabulation, figures.is_linearised)
    columns["method"] = np.where(is_linearised, "linearised", settings.scheme or "supplied")
    flags["not_linearised"] = settings.linearises & ~is_linearised
    columns["se_error"] = np.where(is_linearised, np.nan, columns["se_error"])
    columns["estimator"] = figures.estimator
    columns["imputed_share"] = facts.imputed_share

    # A test's replicates are those of its contrasts, and not of the F that its row shows.
    figures.replicates[:, is_test] = np.nan
    second_pass = figures.second_pass
    if second_pass is not None:
        second_pass[:, is_test] = np.nan
        second_pass = tabulation.as_shown(second_pass)
    return Inference(
        columns=columns,
        replicates=tabulation.as_shown(figures.replicates),
        second_pass=second_pass,
        takes_t_instead=_takes_t_instead(kinds, figures, facts),
        flags=flags,
        details={
            "model_omits": name_omissions(biasing),
            "flat_replicates": flat.details,
            "term_undefined": undefined.details,
        },
        fallbacks=figures.fallbacks,
        scheme=figures.scheme,
        linearised=LinearisedRows(tabulation, is_linearised, figures.obstacles),
    )


def _takes_t_instead(kinds: Array, figures: RowVariances, facts: DomainFacts) -> Array:
    """Comparisons take Student's t whatever their request asks for, and so do pooled quantiles."""
    lacks_woodruff = (kinds == "woodruff") & np.isnan(figures.interval_ends[0])
    is_no_proportion = ~np.isin(kinds, ["", "t", "woodruff"]) & ~facts.has_bounded_interval
    has_interval = ~np.isnan(figures.variance) & (figures.df > 0)
    return (lacks_woodruff | is_no_proportion) & has_interval


def _columns(
    tabulation: Tabulation, figures: RowVariances, facts: DomainFacts, ends: Intervals
) -> dict[str, Array]:
    se = np.sqrt(figures.variance)
    woodruff_lower, woodruff_upper = figures.interval_ends
    return {
        "estimate": figures.estimate.copy(),
        "se": se,
        "variance": figures.variance.copy(),
        "cv": divide(se, np.abs(figures.estimate)),
        "ci_lower": np.where(np.isnan(woodruff_lower), ends.lower, woodruff_lower),
        "ci_upper": np.where(np.isnan(woodruff_upper), ends.upper, woodruff_upper),
        "df": figures.df.copy(),
        "se_naive": np.sqrt(figures.naive_variance),
        "response_variance": figures.response_variance,
        "deff": divide(figures.variance, facts.simple_variance),
        "se_error": figures.se_error,
        "imputation_noise": figures.imputation_noise,
        "n": facts.n,
        "n_imputed": facts.n_imputed,
        "failed_replicates": figures.failed_replicates,
        "p_value": p_values(tabulation, figures.estimate, se, figures.df),
        "df_numerator": np.full(tabulation.size, np.nan),
    }
