"""The imputation methods, and the tables that give each its name in a design file.

A method fills the *gaps* of a variable, which are its missing values, from the respondents of the
same imputation class. `method.py` says what every method declares, and `classes.py` holds the
classes. For the variance, `refit.py` fits a method again in each replicate.
"""

from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.cluster_mean import ClusterMean
from survboot.imputation.copy import Copy
from survboot.imputation.draws import MultipleMethod
from survboot.imputation.hot_deck import HotDeck
from survboot.imputation.logistic import LogisticImputation, answered_levels
from survboot.imputation.method import ImputationMethod, SingleMethod
from survboot.imputation.multinomial import MultinomialImputation
from survboot.imputation.nearest import Nearest
from survboot.imputation.normal import Normal
from survboot.imputation.pmm import PredictiveMeanMatching
from survboot.imputation.regression import (
    MeanImputation,
    RandomRegression,
    RatioImputation,
    RegressionImputation,
)
from survboot.imputation.scaled import ScaledHotDeck, ScaledNearest
from survboot.spec.imputation import Rule

SINGLE: dict[str, type[SingleMethod]] = {
    "mean": MeanImputation,
    "ratio": RatioImputation,
    "regression": RegressionImputation,
    "random-regression": RandomRegression,
    "hot-deck": HotDeck,
    "cluster-mean": ClusterMean,
    "copy": Copy,
    "nearest": Nearest,
}
MULTIPLE: dict[str, type[MultipleMethod]] = {
    "normal": Normal,
    "logistic": LogisticImputation,
    "pmm": PredictiveMeanMatching,
}
# What takes a method's place under `scale_by`.
SCALED: dict[str, type[SingleMethod]] = {
    "hot-deck": ScaledHotDeck,
    "nearest": ScaledNearest,
}


def method_named(name: str) -> type[ImputationMethod]:
    """Return the single or multiple method that a design file calls `name`."""
    if name in MULTIPLE:
        return MULTIPLE[name]
    return SINGLE[name]


def method_of(rule: Rule) -> type[ImputationMethod]:
    """Return a rule's method. Unlike `method_named`, it knows that scaled donors do not copy."""
    if rule.scale_by:
        return SCALED[rule.method]
    return method_named(rule.method)


def multiple_method(classes: ImputationClasses, predictors: Predictors) -> MultipleMethod:
    """Set up the multiple method of the classes' rule. `logistic` goes by the number of levels."""
    method = MULTIPLE[classes.rule.method]
    if method is LogisticImputation and len(answered_levels(classes)) > 2:
        method = MultinomialImputation
    return method(classes, predictors)


def copying_methods_like(name: str) -> str:
    """Return, for a remedy, the methods that give observed values and can replace this one."""
    if name in MULTIPLE:
        return "`pmm` or `logistic`"
    return "`hot-deck` or `nearest`"


def text_method_like(name: str) -> str:
    """Return, for a remedy, a method that takes text and can stand in a design with this one."""
    return "`logistic`" if name in MULTIPLE else "`hot-deck`"
