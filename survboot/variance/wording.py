"""What a report says of the variance estimators that a run took."""

from collections.abc import Mapping, Sequence
from typing import Any

from survboot.estimands.tabulation import Tabulation
from survboot.imputation import MULTIPLE
from survboot.imputation.variants import VARIANTS
from survboot.replication.scheme import Scheme
from survboot.variance.choice import POOLINGS, choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.reimputed_twice import FURTHER_IMPUTATIONS
from survboot.variance.second_component.component import simulated_estimands

# The design as `provenance` holds it.
DesignKeys = Mapping[str, Any]

# The key of `design.estimators`, in the JSON output, under which an estimator's rows are counted.
_COUNTED_AS = {
    "adjusted": "shift",
    "donor-weights": "shift",
    "reimputed": "one_pass",
    "reimputed-twice": "two_passes",
}
_REPLICATES = "Each result is estimated again in every replicate, and their spread gives the SE."
_METHODS = {
    "rescaled": "The rescaled bootstrap (Preston 2009). A replicate is the sample under changed "
    "weights, which mimic drawing it again. Each takes a random half of the units that were drawn "
    "together, stage by stage, and rescales the weights to allow for the sampling fractions. "
    f"{_REPLICATES}",
    "rao-wu": "The Rao–Wu bootstrap (Rao, Wu and Yue 1992). A replicate is the sample under "
    "changed weights: it draws units with replacement from those that were drawn together, and "
    f"rescales their weights. {_REPLICATES}",
    "bernoulli": "The Bernoulli bootstrap (Funaoka and others 2006). A replicate keeps each "
    "sampled unit with a set probability, and otherwise puts another in its place, stage by "
    f"stage. {_REPLICATES}",
    "jackknife": "The jackknife. A replicate leaves out one first-stage unit, or one set of them, "
    f"and raises the weights of the others to make up for it. {_REPLICATES}",
    "unscaled-bootstrap": "The bootstrap without rescaling. A replicate draws first-stage units "
    f"with replacement, as many as each stratum has. {_REPLICATES} It understates the variance "
    "where strata have few units, and ignores the sampling fractions.",
    "brr": "Balanced repeated replication (McCarthy 1969). A replicate raises the weights of one "
    "half of each stratum and lowers those of the other, in a pattern that is balanced over the "
    f"replicates. {_REPLICATES}",
    "sdr": "Successive difference replication (Fay and Train 1995), for systematic samples. A "
    "replicate changes the weights so that neighbours in the order of selection are set against "
    f"each other. {_REPLICATES}",
    "supplied": "The replicate weights that came with the file. Each set of them mimics drawing "
    f"the sample again. {_REPLICATES} The SE covers what the file's producer built into them.",
    "linearised": "Linearisation, or the Taylor method (Demnati and Rao 2004). Each row has a "
    "linearised value, which says how much the result changes when that row counts a little "
    "more. The variance is that of the sum of these values under the sampling design. This "
    "approximation can be too small in small samples.",
}
_MEANINGS = {
    "plain": "All values are taken as observed. That is right for a result that rests on no "
    "imputed value. For any other, the SE leaves out the imputation, and is usually too small.",
    "adjusted": "Each replicate fits the imputation model again with its own weights, and moves "
    "each imputed value by the change in its expected value. The SE thus includes the uncertainty "
    "of the imputation. This is the Rao–Shao adjustment (Rao and Shao 1992).",
    "donor-weights": "A hot deck fills each gap with the answer of a random respondent, its "
    "donor. In each replicate the imputed values stay, and the donors' weights change to reflect "
    "how the gaps would be filled there. This is the Rao–Shao adjustment (Rao and Shao "
    "1992), applied to shares and quantiles.",
    "reimputed": "Re-imputation (Shao and Sitter 1996). Each replicate makes all imputed and "
    "derived variables again, with its own weights. The SE thus includes the uncertainty of every "
    "imputation that the result rests on.",
    "reimputed-twice": "Re-imputation (Shao and Sitter 1996) in two passes. Each replicate makes "
    "all imputed and derived variables twice, with independent random draws, because one pass "
    "would count the noise of those draws at the wrong size. The covariance of the two passes "
    "gives the sampling variance, and further imputations of the full sample add the noise. The "
    "second pass is survboot's own addition.",
    "multiple": "Multiple imputation (Rubin 1987). Each gap is filled several times, which gives "
    "several completed samples, and the estimate is the mean over them. The paragraph on the "
    "methods says how they were pooled into one variance.",
    "implicates": "The file holds several completed samples, its implicates, and the estimate is "
    "the mean over them. The variance adds the spread between them to the sampling variance "
    "within them, by Rubin's rules (Rubin 1987).",
}
_LINEARISED_MEANINGS = {
    "adjusted": "The linearised values allow for each respondent's effect on the imputation "
    "model, and so on the imputed values. The SE thus includes the uncertainty of the imputation. "
    "This is the limit of the Rao–Shao adjustment (Rao and Shao 1992).",
    "donor-weights": "A hot deck fills each gap with the answer of a random respondent, its "
    "donor. The linearised values allow for each donor's effect on how the gaps are filled. This "
    "is the limit of the Rao–Shao adjustment (Rao and Shao 1992) for shares and quantiles.",
    "reimputed": "The linearised values allow for each row's effect on all imputed and derived "
    "variables that the result rests on. This is the limit of Shao and Sitter's "
    "re-imputation.",
    "implicates": "The file holds several completed samples, its implicates, and each is "
    "linearised. The variance adds the spread between them to the sampling variance within them, "
    "by Rubin's rules (Rubin 1987).",
}


def meaning_of_method(name: str) -> str:
    """Return a few sentences on a value of `method`, for a reader who has no manual."""
    return _METHODS.get(name, "")


def meaning_of_estimator(name: str, is_linearised: bool = False) -> str:
    """Return a few sentences on a value of `estimator`, for a reader who has no manual."""
    if is_linearised and name in _LINEARISED_MEANINGS:
        return _LINEARISED_MEANINGS[name]
    return _MEANINGS.get(name, "")


def count_rows_by_estimator(tabulation: Tabulation, scheme: Scheme) -> dict[str, int]:
    """Return how many result rows take each way of repeating a single imputation."""
    counts = dict.fromkeys([*_COUNTED_AS.values(), "simulated_second_component"], 0)
    if tabulation.survey.design.multiple:
        return counts
    settings = tabulation.survey.design.variance.model_copy(update={"rho": scheme.rho})
    task = VarianceTask(tabulation, settings, scheme)
    estimators = choose_estimators(task)
    for estimator in estimators:
        if estimator.name in _COUNTED_AS:
            rows = sum(len(estimand.shown_rows) for estimand in estimator.estimands)
            counts[_COUNTED_AS[estimator.name]] += rows
    for estimand in simulated_estimands(task, estimators):
        counts["simulated_second_component"] += len(estimand.shown_rows)
    return counts


def sentences_on_imputation(design: DesignKeys, counts: Mapping[str, int]) -> list[str]:
    """Return how the replicates treated the imputed values, given `count_rows_by_estimator`."""
    sentences = []
    if design["impute"]:
        sentences.append(_sentence_on_models(design))
    if design["impute"] and (counts["one_pass"] or counts["two_passes"]):
        sentences.append(
            "For results that are not linear in the imputed values, the whole chain of imputations "
            "and derived variables was run again in every replicate (Shao and Sitter 1996)."
        )
    if counts["two_passes"]:
        sentences.append(
            "Where it draws donors it was run in two passes, with independent draws: the variance "
            f"is the covariance of the two passes, plus the variance over {FURTHER_IMPUTATIONS} "
            "further imputations of the full sample."
        )
    return sentences


def sentences_on_linearised_imputation(
    design: DesignKeys, rows: Sequence[Mapping[str, Any]]
) -> list[str]:
    """Return how the imputed values were treated under `linearised`, given the result rows."""
    if not design["impute"]:
        return []
    if not VARIANTS[design["variance"]["variant"]].refits:
        return ["Imputed values were taken as observed, which understates the variance."]
    linearised = {row["estimator"] for row in rows if row["method"] == "linearised"}
    replicated = {row["estimator"] for row in rows if row["method"] != "linearised"}
    sentences = []
    if linearised - {"plain"} and not _imputes_multiply(design):
        sentences.append(
            "The derivatives pass through the fits of the imputation models, so the linearised "
            "standard errors include the variance of the imputation."
        )
    if replicated - {"plain"}:
        counts = {
            "one_pass": "reimputed" in replicated,
            "two_passes": "reimputed-twice" in replicated,
        }
        sentences.append("The bootstrap treated the imputation as follows.")
        sentences += sentences_on_imputation(design, counts)
    return sentences


def _imputes_multiply(design: DesignKeys) -> bool:
    return any(entry["method"] in MULTIPLE for entry in design["impute"].values())


def _sentence_on_models(design: DesignKeys) -> str:
    settings = design["variance"]
    if _imputes_multiply(design):
        sentence = POOLINGS[settings["pooling"]].sentence
        return f"There were {settings['imputations']} imputations. {sentence}"
    variant = VARIANTS[settings["variant"]]
    if not variant.refits:
        return "The replicates took imputed values as observed, which understates the variance."
    how = "with the replicate's weights"
    if variant.category:
        how = f"within categories of drawn units (variant {settings['variant']}; Bruch 2022)"
    return f"The imputation model was fitted again in every replicate, {how}."


def sentences_on_second_component(
    design: DesignKeys, counts: Mapping[str, int], linearises: bool
) -> list[str]:
    """Return whether and how the variance of later phases, and of who responds, was added."""
    sentences = []
    if design["stages"] and any(step["step"] == "subsample" for step in design["weighting"]):
        source = "linearised values" if linearises else "replicates"
        sentences.append(
            f"The part of the later phases' sampling variance that the {source} lack, at the "
            "first phase's sampling fractions, was added by formula where that is defined."
        )
    model = design["variance"]["response_variance"]
    if model != "omit":
        errors = "independent errors" if model == "independent" else "errors correlated within PSUs"
        sentences.append(
            "Where it is defined, the second component (the variance of who responds) was added, "
            f"under a model of {errors} (Haziza and Rao)."
        )
    if counts["simulated_second_component"]:
        sentences.append(
            "Where it has no formula, it was found by simulation from the fitted chain."
        )
    return sentences


def covers_imputation(design: DesignKeys) -> bool:
    """Say whether the standard errors include the variance that the imputation adds."""
    settings = design["variance"]
    pooling = POOLINGS.get(settings["pooling"])
    if pooling and not pooling.covers_imputation:
        return False
    return VARIANTS[settings["variant"]].refits
