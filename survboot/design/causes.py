"""Why a derived variable is missing in a row, so that a refusal can name the column to impute."""

from collections.abc import Iterable, Mapping

import numpy as np

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.units import Units

_NOT_MISSING = -1
_IN_ITS_UNIT = " in its unit"


def missing_causes(
    name: str,
    missing: Array,
    inputs: Iterable[tuple[str, Array]],
    known: Mapping[str, Coded],
    units: Units | None,
    otherwise: str | None = None,
) -> Coded:
    """Return each row's cause of a missing value, with a phrase for each cause as its level.

    Args:
        name: The derived variable.
        missing: The rows in which its expression has no value.
        inputs: Each input's name, and the rows in which it is missing. Where several are missing,
            the last of them is the cause. Where none is, the cause is the arithmetic.
        known: The causes of earlier derived variables, which pass them on.
        units: The units over which the variable is aggregated, if it is.
        otherwise: The cause where no input is missing, if that is not the arithmetic.
    """
    phrases = [otherwise or f"arithmetic in `{name}` that is undefined, or a CASE without a value"]
    cause = np.zeros(len(missing), np.intp)
    for input_name, input_missing in inputs:
        if input_name in known:
            inherited = known[input_name]
            cause = np.where(input_missing, len(phrases) + np.maximum(inherited.codes, 0), cause)
            phrases += inherited.labels()
        else:
            cause = np.where(input_missing, len(phrases), cause)
            phrases.append(f"a missing `{input_name}`")
    cause = np.where(missing, cause, _NOT_MISSING)
    if units is not None:
        # One missing row makes its whole unit missing, so all its rows share a cause.
        cause = units.reduce(np.maximum, cause)
        phrases = [phrase.removesuffix(_IN_ITS_UNIT) + _IN_ITS_UNIT for phrase in phrases]
    distinct, code_of_phrase = np.unique(phrases, return_inverse=True)
    # A cause of −1 finds the last entry, and so stays −1.
    return Coded(np.append(code_of_phrase, _NOT_MISSING)[cause], distinct)
