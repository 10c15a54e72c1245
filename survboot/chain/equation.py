"""One variable of the chained equations: its model, and that model's fit in any replicate."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.chain.imputed_variable import ImputedVariable
from survboot.errors import Notes, SurvbootError
from survboot.imputation import multiple_method
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.draws import ModelFit, MultipleMethod
from survboot.imputation.method import Fallbacks, Values


@dataclass(frozen=True, eq=False)
class Equation:
    """One variable of the chained equations, with its model."""

    imputed: ImputedVariable
    method: MultipleMethod

    @classmethod
    def of(cls, imputed: ImputedVariable, classes: ImputationClasses) -> "Equation":
        """Set up a variable's model, and refuse one that the full sample cannot fit."""
        method = multiple_method(classes, imputed.rules[0].predictors)
        fit = method.fit(_scaled(classes, classes.fit_weights), method.regressors.at_respondents)
        classes.refuse(fit.failed, "cannot be fitted: its weighted predictors coincide")
        return cls(imputed, method)

    def fit_in(self, block: Block, predictors: Array, fallbacks: Fallbacks) -> ModelFit:
        """Fit the model with each replicate's weights, on the respondents' `predictors`.

        A class that those weights cannot fit takes the full sample's, and is marked in `fallbacks`.
        """
        classes = self.method.classes
        weights = classes.replicate_weights(block)[:, None]
        classes.refuse_negative(weights, "some replicates")
        fit = self.method.fit(_scaled(classes, weights), predictors)
        if not fit.failed.any():
            return fit
        key = ("singular_refit", self.imputed.name)
        failed = classes.failures_that_matter(np.any(fit.failed, axis=1), block)
        fallbacks[key] = fallbacks.get(key, False) | failed
        weights = np.where(classes.respondents.spread(fit.failed), classes.fit_weights, weights)
        fit = self.method.fit(_scaled(classes, weights), predictors)
        classes.refuse(
            np.any(fit.failed, axis=(0, 1)), "cannot be fitted on some completed samples"
        )
        return fit

    def with_classes_of(self, sample: Values) -> "Equation | None":
        """Return the equation with one replicate's classes, and with the rows that it asks.

        `sample` holds the variables that the replicate's weights have moved, such as a decile. The
        result is None if one of those classes cannot be fitted.
        """
        response = copy(self.imputed.response)
        response.status = response.status_in(sample)
        (rule,) = self.imputed.rules
        cases = response.status.cases
        # A row that only this replicate asks may lack a predictor, and then stays as it is.
        complete = np.ones(len(cases.gaps), bool)
        for values in rule.inputs(sample).values():
            complete &= ~np.isnan(values)
        cases = cases._replace(gaps=cases.gaps & complete, respondents=cases.respondents & complete)
        if not cases.gaps.any():
            return self
        try:
            classes = rule.form_classes(cases, sample, Notes())
            classes.refuse(classes.respondents.sizes == 0, "has gaps but no respondents")
            rule = replace(rule, predictors=rule.predictors.over(classes.rows, sample))
            return Equation.of(replace(self.imputed, response=response, rules=(rule,)), classes)
        except SurvbootError:
            return None


def _scaled(classes: ImputationClasses, weights: Array) -> Array:
    """Scale the respondents' weights so that in each class they add up to their number."""
    respondents = classes.respondents
    return weights * respondents.spread(divide(respondents.sizes, respondents.sums(weights), 0))
