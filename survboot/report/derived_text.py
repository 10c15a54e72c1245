"""What `check` and the methods paragraph say of the derived variables.

It is made from the JSON output alone. A `link` is an entry of `design.chain` there.
"""

from typing import Any

from survboot.report.numbers import count_or_mean, number, percent

Record = dict[str, Any]

# The kinds of derived variable that use the final weights.
_WEIGHTED_KINDS = ("statistic", "groups", "winsorise")


def sentences_on_derived_variables(design: Record, linearises: bool) -> list[str]:
    """Return how the variables were derived that rest on the weights or on imputed values."""
    return [
        *_on_estimates(design, linearises),
        *_on_winsorising(design),
        *_on_expressions(design, linearises),
    ]


def sentences_on_earlier_waves(design: Record) -> list[str]:
    """Return what the variables under `previous` hold, and whether the waves form a chain."""
    definitions = _definitions([link for link in design["chain"] if link["kind"] == "previous"])
    if not definitions:
        return []
    return [f"From earlier waves were taken: {definitions}.", *_on_chained_waves(design)]


def note_on_chain(design: Record) -> str:
    """Return what the table of the chain cannot show in its rows."""
    sentences = _on_chained_waves(design)
    names = variables_that_use_weights(design)
    if names:
        within = ", within each wave" if design["waves"] else ""
        how = "each replicate does that again with its own"
        if design["scheme"] == "linearised":
            how = "the variances allow for that"
        sentences.append(
            f"The final weights serve to derive {', '.join(names)}{within}, and {how}."
        )
    if any(link["kind"] == "groups" for link in design["chain"]):
        sentences.append(
            "Quantile groups are numbered from 1, the lowest. Equal values share a group."
        )
    return " ".join(sentences)


def variables_that_use_weights(design: Record) -> list[str]:
    """Return the estimates, the quantile groups and the winsorised variables under `derive`."""
    links = (link for link in design["chain"] if link["kind"] in _WEIGHTED_KINDS)
    return list(dict.fromkeys(link["variable"] for link in links))


def _on_chained_waves(design: Record) -> list[str]:
    links = [link for link in design["chain"] if link["wave_by_wave"]]
    names = dict.fromkeys(link["variable"] for link in links if link["step"] != "prorate")
    if not names:
        return []
    return [
        f"For {', '.join(names)}, the waves were completed in order, each from the completed "
        "values of earlier ones."
    ]


def _on_estimates(design: Record, linearises: bool) -> list[str]:
    links = [link for link in design["chain"] if link["kind"] in ("statistic", "groups")]
    if not links:
        return []
    definitions = _definitions(links, article="the ")
    within = " within each wave" if design["waves"] else ""
    again = "which the standard errors allow for" if linearises else "and again in every replicate"
    return [f"These were estimated with the final weights{within}, {again}: {definitions}."]


def _on_expressions(design: Record, linearises: bool) -> list[str]:
    """The other kinds of derived variable have sentences of their own."""
    links = [
        link
        for link in design["chain"]
        if link["kind"] not in (None, "previous", *_WEIGHTED_KINDS)
        and (link["rests_on_imputed"] or link["rests_on_weights"])
    ]
    if not links:
        return []
    if not any(link["rests_on_weights"] for link in links):
        return [f"From the completed values were derived: {_definitions(links)}."]
    if linearises:
        return [f"These were derived in turn: {_definitions(links)}."]
    return [f"In the full sample and in the replicates were derived: {_definitions(links)}."]


def _definitions(links: list[Record], article: str = "") -> str:
    """List each variable once, though a prorating may have had it derived twice."""
    definitions = (f"{link['variable']} as {article}{link['definition']}" for link in links)
    return "; ".join(dict.fromkeys(definitions))


def _on_winsorising(design: Record) -> list[str]:
    if not design["winsorising"]:
        return []
    waves_of_variable: dict[str, list[Record]] = {}
    for cuts in design["winsorising"]:
        waves_of_variable.setdefault(cuts["variable"], []).append(cuts)
    sentences = []
    for waves in waves_of_variable.values():
        sentences += [_on_cut_offs(waves[0]), _on_cuts(waves, design)]
    return [*sentences, design["winsorising"][0]["message"]]


def _on_cut_offs(cuts: Record) -> str:
    l_value = cuts["l_value"]
    l_text = f"L from {l_value}" if isinstance(l_value, str) else f"L = {l_value:,.15g}"
    fit = f"its ratio to {cuts['predictor']}" if cuts["predictor"] else "its mean"
    if cuts["classes"]:
        fit += f" within classes of {', '.join(cuts['classes'])}"
    if cuts["wave"]:
        fit += " in each wave"
    return (
        f"The variable {cuts['variable']} is {cuts['of']} after one-sided winsorising (Kokic and "
        f"Bell 1994), with {l_text} and with cut-offs that rest on {fit}."
    )


def _on_cuts(waves: list[Record], design: Record) -> str:
    values = sum(cuts["values"] for cuts in waves)
    values_cut = sum(cuts["values_cut"] for cuts in waves)
    amount = sum(cuts["amount_cut"] for cuts in waves)
    total = sum(cuts["total_before"] for cuts in waves)
    scope = " over all waves" if len(waves) > 1 else ""
    if design["implicates"]:
        scope += " in the first implicate"
    text = f"That cut {count_or_mean(values_cut)} of {count_or_mean(values)} values{scope}"
    if values_cut:
        text += f", by a weighted amount of {number(amount)}"
    if values_cut and total > 0:
        text += f", or {percent(amount / total)} of their total"
    return text + "."
