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


_LINEARISED_MEANINGS = {
    "adjusted": "The derivative passes through the fit of the imputation model, and so through "
    "each imputed value's expectation. This is the limit of the Rao–Shao adjustment.",
    "donor-weights": "Imputed values stay, and the derivative passes through the weights of the "
    "hot deck's donors.",
    "reimputed": "The derivative passes through the whole chain of imputations and derived "
    "variables.",
    "implicates": "Each of the file's implicates is linearised, and they are pooled by Rubin's "
    "rules.",
}


def meaning_of_estimator(name: str, is_linearised: bool = False) -> str:
    """Return one sentence on a value of `estimator`, for a reader who has no manual."""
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
            "Where it draws donors it was run twice, with independent draws: the variance is the "
            f"covariance of the two runs, plus the variance over {FURTHER_IMPUTATIONS} further "
            "imputations of the full sample."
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
