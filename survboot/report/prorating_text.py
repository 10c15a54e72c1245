"""What `check` and the report say of prorating. It is made from the JSON output alone."""

from typing import Any

from survboot.errors import counted

Record = dict[str, Any]

_INDENT = "     "


def sentences_on_prorating(design: Record) -> list[str]:
    """Return a sentence of the methods paragraph for each entry under `prorate`."""
    sentences = []
    for entry in design["prorating"] or ():
        text = (
            f"In {counted(entry['rows_prorated'], 'row')}, the imputed values of "
            f"{', '.join(entry['parts'])} were prorated, so that these parts add up to "
            f"{entry['total']}"
        )
        failing = entry["rows_exceeding"] + entry["rows_missing_total"]
        if failing:
            text += f"; observed values, which were never changed, keep {counted(failing, 'row')}"
            text += " from adding up"
        sentences.append(f"{text}.")
    return sentences


def rows_of_prorating(position: int, key: str, design: Record) -> list[list[str]]:
    """Return one entry's rows in the table of the chain: its own, and one for each fault."""
    (entry,) = (each for each in design["prorating"] if each["entry"] == key)
    name = f"{position}. {' + '.join(entry['parts'])}, prorated to {entry['total']}"
    rows = [[name, f"{entry['rows_prorated']:,}"]]
    faults = {
        "set to 0, since the observed parts exceed the total": entry["rows_exceeding"],
        "all parts observed, and missing the total": entry["rows_missing_total"],
        "moved outside their bounds": entry["values_past_bounds"],
    }
    return rows + [[_INDENT + fault, f"{count:,}"] for fault, count in faults.items() if count]
