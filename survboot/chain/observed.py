"""Read the answers to a variable that is to be imputed, as numbers or as levels of text."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from survboot.chain.full_sample import FullSample
from survboot.design.coding import match_level
from survboot.design.variable import Variable, read_variable, with_spelling
from survboot.errors import SurvbootError
from survboot.imputation import method_of, text_method_like
from survboot.spec.imputation import Imputation

_LARGEST_EXACT_WHOLE_NUMBER = 2**53


def read_observed(name: str, given: Imputation, key: str, data: FullSample) -> Variable:
    """Return a variable's values before imputation, NaN where they are missing.

    Text gets, beside its own levels, all those that a `copy` rule or `otherwise` can put into it.
    """
    sources = [rule.from_ for rule in given.rules if rule.from_]
    as_levels = _is_imputed_as_levels(name, given, sources, key, data)
    remedy = f", or impute text by {text_method_like(given.method)}"
    is_scaled = any(rule.scale_by for rule in given.rules)
    if is_scaled:
        remedy = ", or impute it on its own without `scale_by`, which multiplies every variable"
    variable = read_variable(data.columns, name, key, as_levels, data.completed, remedy)
    if variable.coded is not None:
        return _with_further_levels(variable, given, sources, key, data)
    variable = replace(variable, spelling=_spelling(name, sources, key, data) or None)
    if is_scaled and variable.boolean:
        raise SurvbootError(
            f"{key}: `{name}` is true or false, which `scale_by` cannot multiply. Impute it on its "
            "own, without `scale_by`."
        )
    return variable


def value_of_otherwise(variable: Variable, given: Imputation, key: str) -> float:
    """Return the number, or the code of the level, that `otherwise` gives to rows not asked."""
    typed = str(given.otherwise)
    if variable.coded is not None:
        labels = variable.coded.labels()
        return labels.index(match_level(typed, labels))
    value_of_text = {text: value for value, text in (variable.spelling or {}).items()}
    if variable.boolean:
        value_of_text |= {"false": 0.0, "true": 1.0}
    with suppress(ValueError):
        value = float(value_of_text.get(match_level(typed, value_of_text), typed))
        if np.isfinite(value):
            return value
    raise SurvbootError(
        f"{key}.otherwise: `{given.otherwise}` is text, and `{variable.name}` holds numbers. "
        "Give a number."
    )


def _is_text(name: str, key: str, data: FullSample) -> bool:
    if name in data.completed:
        return data.completed[name].coded is not None
    return data.columns.is_text(name, key)


def _is_imputed_as_levels(
    name: str, given: Imputation, sources: list[str], key: str, data: FullSample
) -> bool:
    """Say whether the variable is held as codes of levels, which only some methods can fill."""
    if not all(method_of(rule).takes_text for rule in given.rules):
        return False
    if _is_text(name, key, data):
        return True
    numbers = read_variable(data.columns, name, key, False, data.completed)
    # A long code, such as an ID, would lose its last digits as a float.
    largest = np.fmax.reduce(np.abs(numbers.values), axis=None)
    if name not in data.completed and largest >= _LARGEST_EXACT_WHOLE_NUMBER:
        return True
    # An empty column takes the kind of the one that it copies.
    return bool(sources and numbers.missing.all() and _is_text(sources[0], key, data))


def _spelling(name: str, sources: list[str], key: str, data: FullSample) -> dict[float, str]:
    """Return how the file spells each numeric code, such as `01`. A copied code keeps its own."""
    spelling: dict[float, str] = {}
    for column in (*sources, name):
        key_of_column = key if column == name else f"{key}.from"
        variable = read_variable(data.columns, column, key_of_column, False, data.completed)
        if column not in data.completed:
            variable = with_spelling(variable, data.columns)
        spelling |= variable.spelling or {}
    return spelling


def _with_further_levels(
    variable: Variable, given: Imputation, sources: list[str], key: str, data: FullSample
) -> Variable:
    assert variable.coded is not None
    levels = variable.coded.labels()
    further = []
    for source in sources:
        copied = read_variable(data.columns, source, key, True, data.completed)
        if copied.coded is not None:
            further += copied.coded.labels()
    if given.otherwise is not None:
        further.append(match_level(str(given.otherwise), levels))
    if variable.name not in data.completed:
        return variable.with_levels(further) if further else variable
    # A derived variable's levels were fixed when it was derived.
    lacking = set(further) - set(levels)
    if lacking:
        raise SurvbootError(
            f"{key}: `{variable.name}` is derived from imputed values, and never has the level "
            f"`{min(lacking)}`. Give it that level under `derive`."
        )
    return variable
