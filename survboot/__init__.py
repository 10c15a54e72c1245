"""Standard errors and replicate weights for imputed multistage surveys."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from survboot.errors import SurvbootError
from survboot.version import VERSION

if TYPE_CHECKING:
    from survboot.api import (
        CheckedDesign,
        Dataset,
        Estimates,
        Explanation,
        StudyResults,
        check,
        compare,
        estimate,
        explain,
        impute,
        replicate,
        simulate,
        weights,
    )

__version__ = VERSION

__all__ = [
    "CheckedDesign",
    "Dataset",
    "Estimates",
    "Explanation",
    "StudyResults",
    "SurvbootError",
    "check",
    "compare",
    "estimate",
    "explain",
    "impute",
    "replicate",
    "simulate",
    "weights",
]


def __getattr__(name: str) -> Any:
    # numpy and polars load on first use, so that `survboot --help` answers at once.
    if name in __all__:
        return getattr(import_module("survboot.api"), name)
    raise AttributeError(f"module 'survboot' has no attribute {name!r}")


def __dir__() -> list[str]:
    # A notebook completes names from this list.
    return sorted({*globals(), *__all__})
