"""Set out the design as it was understood, as sentences and tables for `check` and the report.

The functions here take the `design` part of the JSON output, and compute nothing from the data.
"""

from dataclasses import dataclass
from typing import Any

from survboot.errors import counted
from survboot.report.derived_text import note_on_chain
from survboot.report.numbers import NOTHING, count_or_mean, number, percent, span
from survboot.report.prorating_text import rows_of_prorating
from survboot.report.text_layout import layout, paragraph
from survboot.report.weighting_text import sentences_on_calibration, sentences_on_frames

# The `design` part of the JSON output, or one of the entries within it.
_Description = dict[str, Any]

_MOST_CLASSES = 12
# The details of an imputation stand this far to the right of its name.
_INDENT = "     "


@dataclass(frozen=True)
class Section:
    """A table of text, with a title."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""  # It stands below the table.


def check_text(design: _Description, width: int) -> str:
    """Return the text that `check` prints, for a terminal that has `width` columns."""
    text = "".join(paragraph(sentence, width) for sentence in overview(design))
    sections = [
        *not_linearised_sections(design),
        *stage_sections(design),
        *weighting_sections(design),
        *chain_sections(design),
        *imputation_sections(design),
        *winsorising_sections(design),
        *model_sections(design),
    ]
    for section in sections:
        text += "\n"
        text += paragraph(section.title, width)
        text += layout(section.header, section.rows, width)
        if section.note:
            text += paragraph(section.note, width)
    return text


def model_sections(design: _Description) -> list[Section]:
    """Return the table of the models under `estimates` that have tests or odds ratios."""
    rows = []
    for model in design.get("models") or ():
        if not (model["tests"] or model["odds_ratios"]):
            continue
        name = f"estimates[{model['request']}]: {model['statistic']} of {model['variable']}"
        if model["odds_ratios"]:
            name += ", as odds ratios"
        rows.append([name, f"{len(model['terms']):,}"])
        if model["tests"]:
            rows.append([f"{_INDENT}tests of {', '.join(model['tests'])}", ""])
    return [Section("Models", ["model", "coefficients"], rows)] if rows else []


def overview(design: _Description) -> list[str]:
    """Return short paragraphs on the input file, the sample and the replicates."""
    paragraphs = [f"Input: {_how_read(design['input'])}."]
    paragraphs += [_on_join(join) for join in design["joins"]]
    paragraphs += sentences_on_frames(design)
    paragraphs += [_on_sample(design), _on_replication(design)]
    if design["implicates"]:
        count = design["implicates"]
        paragraphs.append(f"All {count:,} implicates are used. The counts here are those of one.")
    return paragraphs


def _on_join(join: _Description) -> str:
    return (
        f"Joined by {', '.join(join['by'])}: {join['file']} ({_how_read(join['input'])}). "
        f"Rows of the data with a match: {join['matched']:,}; without: {join['unmatched']:,}. "
        f"Rows of that file: {join['rows']:,}; not used: {join['unused']:,}."
    )


def _how_read(detected: _Description) -> str:
    details = []
    for key, value in detected.items():
        if not value:
            continue
        # A punctuation mark or a tab would be lost in the sentence without quotes.
        shown = repr(value) if key in ("separator", "decimal") else value
        details.append(f"{key.replace('_', ' ')} {shown}")
    return ", ".join(details)


def _on_sample(design: _Description) -> str:
    weights = design["weights"]
    extent = span(weights["min"], weights["max"])
    are_equal = extent == number(weights["min"])
    text = (
        f"{counted(design['rows'], 'row')}, of which {design['rows_with_weight']:,} have a weight. "
        f"The weights {'are all' if are_equal else 'run from'} {extent}, and add up to "
        f"{number(weights['sum'])}."
    )
    if design["df"] is not None:
        text += f" The design has {number(design['df'])} degrees of freedom."
    return text


def _on_replication(design: _Description) -> str:
    replicates = f"{design['replicates']:,} replicates"
    if design["rho"]:
        replicates += f", damped with ρ = {design['rho']:g}"
    if design["scheme"] != "linearised":
        return f"Replication: {design['scheme']}, {replicates}."
    if not design["not_linearised"]:
        return "Variances: linearised. No replicate is drawn."
    return (
        f"Variances: linearised, except in {counted(len(design['not_linearised']), 'request')} "
        f"whose results without a derivative take the rescaled bootstrap, with {replicates}."
    )


def not_linearised_sections(design: _Description) -> list[Section]:
    """Return the table of the requests that have results without a derivative, by their reasons."""
    if not design["not_linearised"]:
        return []
    by_reasons: dict[tuple[str, ...], list[list[str]]] = {}
    for request in design["not_linearised"]:
        subject = request["name"] or request["statistic"]
        if request["variables"] and not request["name"]:
            subject += f" of {', '.join(request['variables'])}"
        name = f"{_INDENT}estimates[{request['request']}]: {subject}"
        counts = f"{request['results']:,} of {request['of_results']:,}"
        by_reasons.setdefault(tuple(request["reasons"]), []).append([name, counts])
    rows = []
    for reasons, of_requests in by_reasons.items():
        rows += [[reason] for reason in reasons] + of_requests
    header = ["reason, and request", "results"]
    return [Section("Requests without a derivative", header, rows)]


def stage_sections(design: _Description) -> list[Section]:
    """Return the table of sampling stages and that of waves, each if the design has any."""
    sections = []
    if design["stages"]:
        header = ["stage", "units", "groups", "take-all", "per group", "fraction"]
        rows = [_stage_row(position, stage) for position, stage in enumerate(design["stages"], 1)]
        sections.append(Section("Stages", header, rows))
    if design["waves"]:
        header = ["wave", "rows", "overlap with the one before"]
        rows = [_wave_row(wave) for wave in design["waves"]]
        sections.append(Section("Waves", header, rows))
    return sections


def _stage_row(position: int, stage: _Description) -> list[str]:
    units = ", ".join(stage["id"]) or "rows"
    if stage["strata"]:
        units += f" by {', '.join(stage['strata'])}"
    return [
        f"{position}. {units}, {stage['sampling']}",
        f"{stage['units']:,}",
        f"{stage['groups']:,}",
        f"{stage['take_all_groups']:,}",
        span(stage["smallest_group"], stage["largest_group"]),
        _sampling_fractions(stage),
    ]


def _sampling_fractions(stage: _Description) -> str:
    """Write the range of a stage's sampling fractions, to three significant digits."""
    if not stage["largest_fraction"]:
        return NOTHING
    smallest = float(f"{stage['smallest_fraction']:.3g}")
    largest = float(f"{stage['largest_fraction']:.3g}")
    return span(smallest, largest)


def _wave_row(wave: _Description) -> list[str]:
    return [wave["wave"], f"{wave['rows']:,}", percent(wave["overlap"])]


def weighting_sections(design: _Description) -> list[Section]:
    """Return the table of the weights after each step, and one of each calibration's margins."""
    if not design["weighting"]:
        return []
    rows = []
    margin_sections = []
    previous_scope = None
    for step in design["weighting"]:
        scope = _scope_of(step)
        if scope != previous_scope:
            # Each stage and wave that is weighted starts from design weights of its own.
            rows.append(_weights_row(f"design weights{scope}", step["before"]))
            previous_scope = scope
        name = f"after {step['step']}{scope}{_effect_of(step)}"
        rows.append(_weights_row(name, step["after"]))
        if "margins" in step:
            margin_sections.append(_margins_section(step))
    header = ["weights", "rows", "least", "greatest", "sum", "Kish's effect", "effective size"]
    return [Section("Weighting", header, rows), *margin_sections]


def _scope_of(step: _Description) -> str:
    """Return the words that say which stage and wave a step weights, if there is a choice."""
    scope = ""
    if step["stage"]:
        scope += f" of stage {step['stage']}"
    if step["wave"]:
        scope += f" in wave {step['wave']}"
    return scope


def _effect_of(step: _Description) -> str:
    """Return, in brackets, a step's response rate or fraction, or the rows that it trimmed."""
    text = ""
    if "respondents" in step:
        units = f" per {', '.join(step['per'])}" if step["per"] else ""
        text += f" (response {percent(step['weighted_response_rate'])}{units})"
    if step.get("interactions"):
        text += f" (model with {', '.join(':'.join(parts) for parts in step['interactions'])})"
    if "selected" in step:
        units = f" per {', '.join(step['per'])}" if step["per"] else ""
        text += f" ({step['selected']:,} of {step['drawn_from']:,} selected{units})"
    if "calibrated_rows" in step and step["where"]:
        text += f" ({step['calibrated_rows']:,} rows where {step['where']})"
    if "rows_capped" in step:
        trimmed = f"{step['rows_capped']:,} capped"
        if step["rows_raised"]:
            trimmed += f", {step['rows_raised']:,} raised"
        text += f" ({trimmed})"
    return text


def _weights_row(name: str, weights: _Description) -> list[str]:
    kish_effect = weights["kish_effect"]
    effective_size = f"{weights['rows'] / kish_effect:,.0f}" if kish_effect else NOTHING
    return [
        name,
        f"{weights['rows']:,}",
        number(weights["min"]),
        number(weights["max"]),
        number(weights["sum"]),
        number(kish_effect, scale=0.1),  # three decimals
        effective_size,
    ]


def _margins_section(step: _Description) -> Section:
    rows = []
    for margin in step["margins"]:
        # A margin's three totals share one scale, which shows five digits of them.
        scale = max(abs(margin["target"]), abs(margin["before"])) / 100
        totals = [number(margin[key], scale) for key in ("before", "after", "target")]
        rows.append([f"{margin['margin']}: {margin['level']}", *totals, f"{margin['rows']:,}"])
    title = f"Margins of the {step['method']} calibration{_scope_of(step)}"
    if step["variance"]:
        title += f", with a variance proportional to {step['variance']}"
    note = " ".join(sentences_on_calibration(step))
    return Section(title, ["margin", "before", "after", "target", "rows"], rows, note)


def imputation_sections(design: _Description) -> list[Section]:
    """Return the table of imputed variables, and one of each one's smallest imputation classes."""
    imputations = design["imputation"]
    if not imputations:
        return []
    header = ["variable", "asked", "imputed", "response", "weighted", "classes", "R²"]
    rows = [_imputation_row(imputation) for imputation in imputations]
    sections = [Section("Imputation", header, rows)]
    for imputation in imputations:
        if imputation["classes"] > 1 and imputation["smallest_classes"]:
            sections.append(_classes_section(imputation))
    return sections


def _imputation_row(imputation: _Description) -> list[str]:
    return [
        f"{imputation['variable']} ({imputation['method']})",
        f"{imputation['asked']:,}",
        f"{imputation['imputed']:,}",
        percent(imputation["response_rate"]),
        percent(imputation["weighted_response_rate"]),
        f"{imputation['classes']:,}",
        number(imputation["r_squared"], scale=1),  # two decimals
    ]


def _classes_section(imputation: _Description) -> Section:
    rows = []
    for counts in imputation["smallest_classes"][:_MOST_CLASSES]:
        rows.append([counts["class"], f"{counts['respondents']:,}", f"{counts['imputed']:,}"])
    title = f"Classes with gaps in {imputation['variable']}, smallest first"
    if len(imputation["rules"]) > 1:
        title += ", under its first rule"
    if imputation["per"]:
        title += f", counting each {' and '.join(imputation['per'])} once"
    return Section(title, ["class", "respondents", "imputed"], rows)


def winsorising_sections(design: _Description) -> list[Section]:
    """Return the table of what winsorising cut from each variable, in each wave."""
    if not design["winsorising"]:
        return []
    rows = []
    for cuts in design["winsorising"]:
        name = f"{cuts['variable']}, from {cuts['of']}"
        if cuts["wave"]:
            name += f", in wave {cuts['wave']}"
        counts = [count_or_mean(cuts["values"]), count_or_mean(cuts["values_cut"])]
        amounts = [number(cuts["amount_cut"]), number(cuts["total_before"])]
        rows.append([name, *counts, *amounts, percent(cuts["share_cut"])])
    header = ["variable", "values", "cut", "weighted amount", "of a total of", "share"]
    note = design["winsorising"][0]["message"]
    return [Section("Values cut by winsorising", header, rows, note)]


def chain_sections(design: _Description) -> list[Section]:
    """Return the table of imputed and derived variables, in the order in which they are made.

    It is left out if it would tell no more than the table of imputed variables does.
    """
    imputations = {imputation["variable"]: imputation for imputation in design["imputation"]}
    rows = []
    for position, step in enumerate(design["chain"], 1):
        name = f"{position}. {step['variable']}"
        if step["step"] == "derive":
            rows.append([f"{name} = {step['definition']}", f"{step['rests_on_imputed']:,}"])
        elif step["step"] == "prorate":
            rows += rows_of_prorating(position, step["variable"], design)
        else:
            rows += _imputation_step_rows(name, imputations[step["variable"]])
    # One variable that one rule imputes takes two rows.
    is_one_plain_imputation = bool(imputations) and len(rows) <= 2
    rules = [rule for each in imputations.values() for rule in each["rules"]]
    tells_more = any(rule["scale_by"] or rule.get("interactions") for rule in rules)
    if not rows or (is_one_plain_imputation and not tells_more):
        return []
    return [Section("The chain, in order", ["step", "imputed rows"], rows, note_on_chain(design))]


def _imputation_step_rows(name: str, imputation: _Description) -> list[list[str]]:
    """Return a row for the imputed variable, and below it one for each way that it was filled."""
    if imputation["per"]:
        name += f", one value for each {', '.join(imputation['per'])}"
    if imputation["donor_of"]:
        name += f", from the donors of {imputation['donor_of']}"
    if imputation["when_outside"] == "draw":
        name += ", drawn within bounds"
    if imputation["before_weighting"]:
        name += ", before the weighting"
    rows = [[name, f"{imputation['imputed']:,}"]]
    for position, rule in enumerate(imputation["rules"], 1):
        rows.append([f"{_INDENT}rule {position}: {_rule_text(rule)}", f"{rule['filled']:,}"])
    if imputation["at_bounds"] is not None:
        rows.append([f"{_INDENT}on a bound", f"{imputation['at_bounds']:,}"])
    if imputation["set_otherwise"] is not None:
        not_asked = f"{_INDENT}not asked, and set by `otherwise`"
        rows.append([not_asked, f"{imputation['set_otherwise']:,}"])
    return rows


def _rule_text(rule: _Description) -> str:
    """Describe an imputation rule in words such as `ratio on vat_turnover within industry`."""
    text = f"copy of {rule['from']}" if rule["from"] else rule["method"]
    if rule["predictors"]:
        interactions = [":".join(parts) for parts in rule.get("interactions", ())]
        text += f" on {', '.join([*rule['predictors'], *interactions])}"
    if rule["classes"]:
        text += f" within {', '.join(rule['classes'])}"
    if rule["scale_by"]:
        text += f", scaled by {rule['scale_by']}"
    return text
