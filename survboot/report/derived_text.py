"""The sentences of the methods paragraph on the derived variables.

They are made from the JSON output alone, as those of `methods_text.py` are.
"""

from typing import Any

from survboot.report.numbers import count_or_mean, number, percent

Record = dict[str, Any]


def sentences_on_derived_variables(design: Record) -> list[str]:
    """Return how the variables were derived that differ between replicates."""
    return [*_on_expressions(design), *_on_winsorising(design)]


def sentences_on_chained_waves(design: Record) -> list[str]:
    """Return a sentence on the variables that rest on their own earlier values, if any do."""
    links = [link for link in design["chain"] if link["wave_by_wave"]]
    names = dict.fromkeys(link["variable"] for link in links if link["step"] != "prorate")
    if not names:
        return []
    return [
        f"For {', '.join(names)}, the waves were completed in order, each from the completed "
        "values of earlier ones."
    ]


def _on_expressions(design: Record) -> list[str]:
    winsorised = {cuts["variable"] for cuts in design["winsorising"] or ()}
    definitions = [
        f"{link['variable']} as {link['definition']}"
        for link in design["chain"]
        if link["definition"] and link["rests_on_imputed"] and link["variable"] not in winsorised
    ]
    if not definitions:
        return []
    return [f"From the completed values were derived: {'; '.join(definitions)}."]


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
