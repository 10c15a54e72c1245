"""What a report says of the variance estimators that a run took."""

from collections.abc import Mapping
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
_MEANINGS = {
    "plain": "Imputed values, if there are any, are taken as observed.",
    "adjusted": "Each replicate fits the imputation model again, and moves each imputed value by "
    "the change in its expectation (the Rao–Shao adjustment).",
    "donor-weights": "Imputed values stay, and each replicate reweights the hot deck's donors.",
    "reimputed": "Each replicate imputes and derives all variables again.",
    "reimputed-twice": "Each replicate imputes and derives all variables twice, with independent "
    "draws of donors.",
    "multiple": "Each gap has several imputed values, and the variance is pooled over them.",
    "implicates": "The file's implicates are pooled by Rubin's rules.",
}


def meaning_of_estimator(name: str) -> str:
    """Return one sentence on a value of `estimator`, for a reader who has no manual."""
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
            "Where it draws donors it was run twice, with independent draws: the variance is the "
            f"covariance of the two runs, plus the variance over {FURTHER_IMPUTATIONS} further "
            "imputations of the full sample."
        )
    return sentences


def _sentence_on_models(design: DesignKeys) -> str:
    settings = design["variance"]
    if any(entry["method"] in MULTIPLE for entry in design["impute"].values()):
        sentence = POOLINGS[settings["pooling"]].sentence
        return f"There were {settings['imputations']} imputations. {sentence}"
    variant = VARIANTS[settings["variant"]]
    if not variant.refits:
        return "The replicates took imputed values as observed, which understates the variance."
    how = "with the replicate's weights"
    if variant.category:
        how = f"within categories of drawn units (variant {settings['variant']}; Bruch 2022)"
    return f"The imputation model was fitted again in every replicate, {how}."


def sentences_on_second_component(design: DesignKeys, counts: Mapping[str, int]) -> list[str]:
    """Return whether and how the variance of later phases, and of who responds, was added."""
    sentences = []
    if design["stages"] and any(step["step"] == "subsample" for step in design["weighting"]):
        sentences.append(
            "The part of the later phases' sampling variance that the replicates lack, at the "
            "first phase's sampling fractions, was added by formula where that is defined."
        )
    model = design["variance"]["response_variance"]
    if model != "omit":
        errors = "independent errors" if model == "independent" else "errors correlated within PSUs"
        sentences.append(
            "Where it is defined, the variance due to who responds was added, under a model of "
            f"{errors} (Haziza and Rao)."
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
