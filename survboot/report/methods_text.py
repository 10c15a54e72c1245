"""A methods paragraph for a quality report, and the list of what the variance accounts for.

Both are made from the JSON output alone: `settings` is the design as `provenance` holds it, and
`design` is the design as it was understood, with its counts.
"""

from collections.abc import Sequence
from typing import Any

from survboot.errors import counted
from survboot.estimands.row_keys import ODDS_RATIO, TEST
from survboot.imputation import method_named
from survboot.replication import SCHEMES
from survboot.replication.scheme import SchemeTraits
from survboot.report.derived_text import (
    sentences_on_derived_variables,
    sentences_on_earlier_waves,
    variables_that_use_weights,
)
from survboot.report.linearised_text import (
    is_linearised_run,
    sentences_beside_replication,
    sentences_on_linearised_run,
)
from survboot.report.origins import estimators_explained, methods_explained
from survboot.report.prorating_text import sentences_on_prorating
from survboot.report.references import references_cited_in
from survboot.report.weighting_text import sentences_on_frames, sentences_on_phases
from survboot.statistics import STATISTICS
from survboot.variance.woodruff import WOODRUFF_RHO
from survboot.variance.wording import (
    covers_imputation,
    sentences_on_imputation,
    sentences_on_linearised_imputation,
    sentences_on_second_component,
)
from survboot.weighting import STEPS

Record = dict[str, Any]

_INTERVALS = {
    "logit": "for proportions, on the logit scale",
    "wilson": "where marked, as a score interval (Wilson 1927)",
    "korn-graubard": "where marked, through the effective sample size (Korn and Graubard 1998)",
    "woodruff": "for some quantiles, through the distribution function (Woodruff 1952)",
    "boundary": "for proportions of 0 or 1, Clopper and Pearson's interval takes its place",
}
_QUALITY_RULES = {
    "nchs": "the NCHS standards for proportions (Parker and others 2017)",
    "eurostat": "Eurostat's publication rules for EU-SILC",
    "statcan": "Statistics Canada's guidelines on sample size and CV",
}


def methods_paragraph(
    settings: Record, design: Record, version: str, rows: Sequence[Record]
) -> tuple[str, list[str]]:
    """Return the paragraph, and the works that it, the methods or the estimators cite."""
    linearises = is_linearised_run(design, rows)
    on_imputation = sentences_on_imputation(settings, design["estimators"])
    if linearises:
        on_imputation = sentences_on_linearised_imputation(settings, rows)
    sentences = [
        *_on_sampling(settings, design, rows),
        *_on_replicates(settings, design, linearises),
        *(_on_imputed_variable(item) for item in design["imputation"]),
        *sentences_on_prorating(design),
        *sentences_on_derived_variables(design, linearises),
        *on_imputation,
        *sentences_on_second_component(settings, design["estimators"], linearises),
        *_on_intervals(settings, rows, design["rho"] or 0),
        *_on_statistics(settings, rows, linearises),
        *_on_quality(settings["publish"]),
        f"The software was survboot {version}.",
    ]
    paragraph = " ".join(sentences)
    meanings = [*methods_explained(list(rows)), *estimators_explained(list(rows))]
    return paragraph, references_cited_in(" ".join([paragraph, *(each.text for each in meanings)]))


def _traits_of_scheme(settings: Record) -> SchemeTraits:
    """Linearisation covers the same features of a sample as the bootstrap that stands in for it."""
    method = settings["variance"]["method"]
    return SCHEMES["rescaled" if method == "linearised" else method].traits


def _resampled_stages(settings: Record) -> int:
    variance = settings["variance"]
    if not _traits_of_scheme(settings).later_stages:
        return 1
    return variance["stages"] or len(settings["stages"])


def _on_sampling(settings: Record, design: Record, rows: Sequence[Record]) -> list[str]:
    stages = settings["stages"]
    count = design["replicates"]
    if not stages:
        text = f"Standard errors were estimated from the file's {count:,} replicate weights"
        mean_of = settings["replicate_weights"]["mean_of"]
        if mean_of:
            text += f", each the mean of {counted(mean_of, 'bootstrap replicate')}"
        return [f"{text}."]
    kind = "stratified sample" if any(stage["strata"] for stage in stages) else "sample"
    resampled = _resampled_stages(settings)
    by_scheme = (
        f"{_traits_of_scheme(settings).phrase}, with {count:,} replicates that resample "
        f"{counted(resampled, 'stage')}"
    )
    sentences = [
        f"The {design['rows']:,} rows come from a {kind} in {counted(len(stages), 'stage')}, "
        f"with {design['stages'][0]['units']:,} first-stage units.",
    ]
    linearises = is_linearised_run(design, rows)
    if linearises:
        sentences += sentences_on_linearised_run(rows, resampled, by_scheme)
    else:
        sentences.append(f"Standard errors were estimated by {by_scheme}.")
        sentences += sentences_beside_replication(design, rows)
    if stages[-1]["sampling"]:
        size = "is random" if linearises else "varies in the replicates"
        sentences.append(f"The last stage was a Poisson sample, whose size {size}.")
    return sentences


def _on_replicates(settings: Record, design: Record, linearises: bool) -> list[str]:
    sentences = []
    if design["waves"]:
        link = "A unit kept its replicate factor in all its waves"
        if linearises:
            link = "A unit counted as one in all its waves"
        sentences.append(
            f"Each of the {len(design['waves']):,} waves was weighted and imputed on its own. "
            f"{link}, so changes and averages reflect the overlap."
        )
        sentences += sentences_on_earlier_waves(design)
    if design["implicates"]:
        only_first = settings["implicates"]["sampling_variance"] == "first"
        which = "of the first" if only_first else "averaged over them"
        sentences.append(
            f"The file's {design['implicates']:,} implicates were pooled (Rubin 1987), with the "
            f"sampling variance {which}."
        )
    if design["rho"]:
        sentences.append(
            f"The replicate factors were damped by Fay's method, with ρ = {design['rho']:g}."
        )
    if settings["weighting"]:
        steps = ", then ".join(STEPS[step["step"]].phrase(step) for step in settings["weighting"])
        if linearises:
            sentences.append(f"The weights were {steps}. The standard errors allow for that.")
        else:
            sentences.append(
                f"In the full sample and in every replicate, the weights were {steps}."
            )
        sentences += [*sentences_on_phases(design), *sentences_on_frames(design)]
    return sentences


def _on_imputed_variable(item: Record) -> str:
    rules = item["rules"]
    text = f"For {item['variable']}, {item['imputed']:,} of {item['asked']:,} values were imputed"
    if len(rules) == 1:
        text += f" by {_name_rule(rules[0])}"
    else:
        text += ": " + ", then ".join(f"{r['filled']:,} by {_name_rule(r)}" for r in rules)
    if item["per"]:
        text += f", one for each {', '.join(item['per'])}"
    if item["donor_of"]:
        text += f", from the donors of {item['donor_of']}"
    if item["at_bounds"] is not None:
        how = "drawn" if item["when_outside"] == "draw" else "kept"
        text += f", and {how} within bounds, on which {item['at_bounds']:,} lie"
    if item["before_weighting"]:
        text += ", once, before the weighting"
    return text + "."


def _name_rule(rule: Record) -> str:
    if rule["from"]:
        text = f"copying {rule['from']}"
    else:
        text = f"the {method_named(rule['method']).phrase or rule['method']} method"
    if rule["predictors"]:
        interactions = [":".join(parts) for parts in rule.get("interactions", ())]
        text += f" on {', '.join([*rule['predictors'], *interactions])}"
    if rule["classes"]:
        text += f" within classes of {', '.join(rule['classes'])}"
    if rule["scale_by"]:
        text += f", with each donor's value scaled by {rule['scale_by']}"
    return text


def _on_intervals(settings: Record, rows: Sequence[Record], rho: float) -> list[str]:
    with_interval = (row for row in rows if row["ci_lower"] is not None and not row["baseline"])
    kinds = dict.fromkeys(_kind_of_interval(row, rho) for row in with_interval)
    if not kinds:
        return []
    others = "".join(f"; {_INTERVALS[kind]}" for kind in kinds if kind in _INTERVALS)
    level = f"{100 * settings['variance']['confidence']:g}%"
    return [f"The {level} confidence intervals use Student's t{others}."]


def _kind_of_interval(row: Record, rho: float) -> str:
    if "boundary_proportion" in row["flags"] and row["interval"] != "korn-graubard":
        return "boundary"
    if row["interval"]:
        return row["interval"]
    if STATISTICS[row["statistic"]].shares:
        return "logit"
    is_coarse = rho >= WOODRUFF_RHO or "heaped_quantile" in row["flags"]
    is_coarse |= row["method"] == "linearised"
    if row["statistic"] in ("median", "quantile") and is_coarse:
        return "woodruff"
    return "t"


def _on_statistics(settings: Record, rows: Sequence[Record], linearises: bool) -> list[str]:
    sentences = []
    if any(row["p_value"] is not None and not row["df_numerator"] for row in rows):
        sentences.append(
            "The p-values of comparisons and coefficients are two-sided, from Student's t."
        )
    if any(row["statistic"] == "independence" for row in rows):
        sentences.append("Independence was tested by the second-order F (Rao and Scott 1984).")
    kinds = _distinct(rows, "as")
    if TEST in kinds:
        sentences.append(
            "The k coefficients of a predictor or an interaction were tested together by the "
            "adjusted Wald F, on k and d − k + 1 degrees of freedom, where the coefficients have d."
        )
    if ODDS_RATIO in kinds:
        sentences.append(
            "Odds ratios and the ends of their intervals are those of the coefficients, "
            "exponentiated. Their SE is the odds ratio times that of the coefficient."
        )
    lines = _distinct(rows, "line")
    if lines:
        sentences.append(f"The poverty line was at {', or '.join(lines)}.")
    standards = _distinct(rows, "standardised")
    if standards:
        columns = ", or ".join(standards)
        sentences.append(f"Standardisation by {columns} was direct, to fixed shares.")
    formulas = [f"{e['name']} = {e['formula']}" for e in settings["estimates"] if e["formula"]]
    if formulas:
        how = "from other results" if linearises else "anew in every replicate"
        sentences.append(f"These were computed {how}: {'; '.join(formulas)}.")
    return sentences


def _distinct(rows: Sequence[Record], key: str) -> list[str]:
    return list(dict.fromkeys(row[key] for row in rows if row[key]))


def _on_quality(publish: Record) -> list[str]:
    criteria = []
    if publish["rule"]:
        criteria.append(_QUALITY_RULES[publish["rule"]])
    if publish["min_n"]:
        criteria.append(f"a least sample size of {publish['min_n']}")
    if publish["max_cv"]:
        criteria.append(f"a greatest CV of {publish['max_cv']}")
    if not criteria:
        return []
    return [f"Quality was judged by {' and '.join(criteria)}."]


def accounted_for(settings: Record, design: Record) -> list[tuple[str, str]]:
    """Return each feature of a survey, and whether the standard errors cover it."""
    weighting = "None declared: the weights are taken as fixed"
    if settings["weighting"]:
        weighting = "Yes: " + ", ".join(step["step"] for step in settings["weighting"])

    imputation = "None declared"
    if design["imputation"] or design["implicates"]:
        is_covered = covers_imputation(settings)
        imputation = "Yes" if is_covered else "No: imputed values are taken as observed"

    response = "Does not arise"
    if design["imputation"] or any("respondents" in step for step in design["weighting"]):
        is_omitted = settings["variance"]["response_variance"] == "omit"
        response = "No: omitted" if is_omitted else "Yes, where it is defined"
    features = [
        *_features_of_sampling(settings, design["stages"]),
        ("Weighting", weighting),
        ("Imputation", imputation),
        ("Who responds (the second component)", response),
    ]
    if any(step["step"] == "subsample" for step in settings["weighting"]):
        features.append(("Later phases of sampling", "Yes, unless a warning says otherwise"))
    if derived := variables_that_use_weights(design):
        features.append(("Variables derived with the weights", f"Yes: {', '.join(derived)}"))
    if design["winsorising"]:
        features.append(("The bias of winsorising", "No: it is deliberate, and downward"))
    return features


def _features_of_sampling(settings: Record, stages: list[Record]) -> list[tuple[str, str]]:
    if not stages:
        return [("The sampling design", "As far as the supplied weights reflect it")]
    scheme = _traits_of_scheme(settings)
    uses_fractions = stages[0]["largest_fraction"] > 0 and scheme.fractions
    resampled = _resampled_stages(settings)
    later_stages = "Through the first-stage totals"
    if uses_fractions and len(stages) > 1:
        later_stages = "Yes" if resampled == len(stages) else f"Only down to stage {resampled}"
    return [
        ("Strata", "Yes" if any(stage["strata"] for stage in stages) else "None declared"),
        ("First-stage sampling", "Yes"),
        ("Sampling fractions", "Yes" if uses_fractions else "No: taken as drawn with replacement"),
        ("Later stages", later_stages),
    ]
