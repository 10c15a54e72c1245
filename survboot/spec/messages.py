"""Turn pydantic's validation errors into messages that name the place and a remedy."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel

from survboot.errors import quoted, shorten
from survboot.spec.offers import offer, offer_for_key

# What to say in place of pydantic's own words, for some of its kinds of error.
_EXPECTED = {
    "model_type": "expected keys with values",
    "model_attributes_type": "expected keys with values",
    "dict_type": "expected keys with values",
    "tuple_type": "expected a list",
    "string_type": "expected one name or one text",
    "float_type": "expected a number",
    "float_parsing": "expected a number",
    "int_parsing": "expected a whole number",
    "int_from_float": "expected a whole number",
    "bool_parsing": "expected true or false",
    "too_short": "expected one or more entries",
}
# The value of each key whose shape cannot be guessed from its name.
_EXAMPLES = {
    "stages": "[{strata: region, id: school}]",
    "variance": "{method: rescaled}",
    "missing": "{income: [-9, -99]}",
    "totals": "{sex: {F: 5100, M: 4900}, turnover: 1.2e6}",
    "margins": "[{by: [sex, age_group], file: sex_by_age.csv}]",
    "impute": "{income: {method: hot-deck}}",
    "fallback": "[{method: mean}]",
    "prorate": "[{parts: [wages, goods], total: costs}]",
    "estimates": "[{statistic: mean, of: income}]",
    "baseline": "{sex: M}",
    "line": "{value: 12000}",
    "standardise": "{age: {young: 0.4, old: 0.6}}",
    "publish": "{rule: nchs}",
    "waves": "{column: quarter}",
    "implicates": "{column: implicate}",
    "methods": "{ours: {method: rescaled}}",
}
_PERCENTAGE = re.compile(r"(\d{1,3}(?:\.\d+)?) ?%")
_DIGITS_AFTER_A_COMMA = re.compile(r"\d+(\.\d*)?")
_COMMA_IN_A_NUMBER = "Write numbers without commas, as in 1200000 or 0.5."


def describe_fault(
    fault: Mapping[str, Any],
    document: Any,
    model: type[BaseModel],
    known_keys: Mapping[str, list[str]],
    what: str,
) -> str:
    """Return the message for one entry of `ValidationError.errors()`.

    `model` is that of the whole document. `known_keys` gives, for each unknown key, the keys that
    are allowed where it stands. `what` names the document, for a fault that has no narrower place.
    """
    place = _place(fault["loc"], document, key_is_missing=fault["type"] == "missing")
    if _is_rest_of_a_number(fault):
        problem = f"a comma ended the number before these digits. {_COMMA_IN_A_NUMBER}"
    elif fault["type"] == "extra_forbidden":
        problem = _unknown_key(str(fault["loc"][-1]), fault["input"], model, known_keys)
    else:
        problem = _problem(fault)
    return f"{place or what}: {problem}"


def unknown_choice(typed: str, choices: list[str]) -> str:
    """Return the message for a value that is not among the choices of its key."""
    typed = shorten(typed)
    return f"`{typed}` is not a known choice. {offer(typed, choices)}"


def _is_rest_of_a_number(fault: Mapping[str, Any]) -> bool:
    """Return whether a key has no value and is all digits, as YAML reads the 500 of {x: 1,500}."""
    key = fault["loc"][-2:] if "one total" in fault["loc"][-1:] else fault["loc"][-1:]
    if fault["input"] is not None or not key or not isinstance(key[0], str):
        return False
    return bool(_DIGITS_AFTER_A_COMMA.fullmatch(key[0]))


def _problem(fault: Mapping[str, Any]) -> str:
    typed = fault["input"]
    match fault["type"]:
        case "missing":
            return "this key is required. Add it."
        case "value_error":
            return str(fault["ctx"]["error"])
        case "literal_error" | "union_tag_invalid":
            context = fault["ctx"]
            # pydantic lists the choices in one text, each in single quotes.
            choices = re.findall(r"'(.*?)'", context.get("expected") or context["expected_tags"])
            return unknown_choice(str(context.get("tag", typed)), choices)
        case "union_tag_not_found":
            return "the key `step` is required. Add it, as in {step: calibrate, …}."
        case "string_too_short":
            return "it is empty. Fill it in, or remove the key."
    expected = _EXPECTED.get(fault["type"], fault["msg"].replace("Input should be", "expected"))
    found = "nothing" if typed is None else f"`{shorten(str(typed))}`"
    return f"{expected}, found {found}. {_remedy(fault, expected)}"


def _remedy(fault: Mapping[str, Any], expected: str) -> str:
    """Return how to write a value that has the wrong type or size."""
    typed = str(fault["input"])
    if not fault["loc"]:
        return "Check that this is the YAML file, and not the data."
    percentage = _PERCENTAGE.fullmatch(typed)
    if percentage:
        # Dropping the sign would often be accepted, and mean a hundred times as much.
        return f"Write it as a share: {float(percentage[1]) / 100:g}."
    if expected == "expected less than 1":
        return "Write it as a share, such as 0.9 for 90%."
    if fault["type"] in ("float_parsing", "int_parsing") and "," in typed:
        return _COMMA_IN_A_NUMBER
    if fault["loc"][-1:] == ("where",):
        return "Write one condition, such as age >= 16 AND sex = 'F'."
    if expected == "expected keys with values" or "totals" in fault["loc"]:
        for key in reversed(fault["loc"]):
            if key in _EXAMPLES:
                return f"Write it like `{key}: {_EXAMPLES[key]}`."
    return "Correct the value."


def _unknown_key(
    key: str, value: Any, model: type[BaseModel], known_keys: Mapping[str, list[str]]
) -> str:
    homes = [home for known, home in _homes_of_keys(model, "") if known == key]
    message = f"unknown key. {offer_for_key(key, known_keys.get(key, []), _where_it_goes(homes))}"
    if value is None and ":" in key:
        message += " A colon needs a space after it."
    elif value is None and not homes:
        # YAML reads {where: a IN (1, 2)} as two keys, and the second has no value.
        message += " Inside braces, a condition with a comma needs quotes, and a list needs [ ]."
    return message


def _where_it_goes(homes: list[str]) -> str | None:
    """Say in which parts of the document a key is known, if in any."""
    if not homes:
        return None
    if "" in homes:
        return "at the top level of the file"
    # The stages come first, since a key that they share with a step most often means them.
    parts = sorted(dict.fromkeys(homes), key=lambda home: home != "stages")
    return f"under {quoted(parts)}"


def _homes_of_keys(annotation: Any, home: str) -> Iterator[tuple[str, str]]:
    """Yield each key within a type, with the path of the part that it belongs to."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        for argument in get_args(annotation):
            yield from _homes_of_keys(argument, home)
        return
    for name, field in annotation.model_fields.items():
        key = field.alias or name
        yield key, home
        yield from _homes_of_keys(field.annotation, f"{home}.{key}".removeprefix("."))


def _place(location: tuple[Any, ...], document: Any, key_is_missing: bool) -> str:
    """Return a path such as `stages[2].population`, in which lists count from 1.

    pydantic's location also holds tags of its own. They are not in the document, and are skipped.
    """
    path = ""
    node = document
    for number, step in enumerate(location, 1):
        if isinstance(step, int) and isinstance(node, list | tuple) and step < len(node):
            path += f"[{step + 1}]"
            node = node[step]
        elif isinstance(node, Mapping):
            is_the_missing_key = key_is_missing and number == len(location)
            if step in node or is_the_missing_key:
                path += f".{shorten(str(step))}"
                node = node.get(step)
    return path.removeprefix(".")
