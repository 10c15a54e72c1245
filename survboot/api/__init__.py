"""The Python functions, which check their arguments and then do what the commands do."""

from survboot.api.checking import CheckedDesign, check
from survboot.api.datasets import Dataset, impute, weights
from survboot.api.estimation import compare, estimate, explain
from survboot.api.studies import simulate
from survboot.api.user_function import replicate
from survboot.results.estimates import Estimates
from survboot.results.explanation import Explanation
from survboot.simulation.study import StudyResults

__all__ = [
    "CheckedDesign",
    "Dataset",
    "Estimates",
    "Explanation",
    "StudyResults",
    "check",
    "compare",
    "estimate",
    "explain",
    "impute",
    "replicate",
    "simulate",
    "weights",
]
