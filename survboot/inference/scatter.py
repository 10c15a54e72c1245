"""Find the estimates that are biased because imputed values lack their variable's scatter.

A fitted value is right on average, so it serves a total. It does not serve a quantile or a
correlation, nor the total of anything that is curved in it, such as a threshold or a logarithm.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.chain.derivation import deriving_steps
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.step import ChainState, ChainStep, StepOutput, run_chain, steps_behind
from survboot.chain.winsorising import WinsorisingStep
from survboot.design.variable import Variable
from survboot.errors import SurvbootError
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey

_HARMLESS_SHARE = 0.1  # A fallback that gives so few gaps their fitted values does little harm.
_ROUNDING = 0.01  # A bend of this share of the differences between rows counts as none.


class ScatterCheck:
    """It remembers, for each derived variable, whether it is curved in fitted values."""

    def __init__(self, survey: FittedSurvey) -> None:
        self._survey = survey
        self._is_curved: dict[str, bool] = {}

    def is_biased(self, estimand: Estimand) -> bool:
        """Say whether an estimand that is made from rows needs scatter that its values lack."""
        statistic = estimand.statistic
        # A domain or a derived level is a step in the variable behind it, and so not linear in it.
        not_linear_in = list(estimand.domains.varying_columns)
        is_imputed = estimand.name in self._survey.full_sample.imputed
        if not statistic.function_of_totals or (statistic.of_levels and not is_imputed):
            not_linear_in += estimand.imputed
        if any(map(_lacks_scatter, self._survey.imputed_behind(not_linear_in))):
            return True
        return any(map(self._is_curved_in_fitted_values, estimand.imputed))

    def _is_curved_in_fitted_values(self, name: str) -> bool:
        data = self._survey.full_sample
        if name in data.imputed:
            return False
        if name not in self._is_curved:
            behind = self._survey.imputed_behind([name])
            fitted = [each.name for each in behind if _lacks_scatter(each)]
            fitted = [source for source in fitted if source in data.completed]
            self._is_curved[name] = bool(fitted) and _is_curved(self._survey, name, fitted)
        return self._is_curved[name]


class _NothingCut(ChainStep):
    """What stands for winsorising in the trial of curves: a step that passes its variable on.

    Winsorising is curved, but it aims at the total of the uncut values. Fitted values escape its
    cuts, which brings that total no further from its aim.
    """

    def __init__(self, step: WinsorisingStep, completed: Mapping[str, Variable]) -> None:
        self.name = step.name
        self._source = step.given.winsorise
        self._in_full_sample = completed[step.name].values

    def apply(self, state: ChainState) -> StepOutput:
        return StepOutput({self.name: state.values.get(self._source, self._in_full_sample)})


def _lacks_scatter(imputed: ImputedVariable) -> bool:
    gaps = 0
    at_fitted_values = 0
    for method in imputed.methods:
        gaps += len(method.classes.gaps)
        if not (method.random or method.copies):
            at_fitted_values += len(method.classes.gaps)
    return at_fitted_values > _HARMLESS_SHARE * gaps


def _is_curved(survey: FittedSurvey, name: str, sources: Sequence[str]) -> bool:
    """Give each row another row's values. Halfway there, a linear function has gone half the way.

    Trying it, and not reading the expression, lets a CASE on observed columns count as linear.
    """
    data = survey.full_sample
    trials = {source: _own_other_and_halfway(data.completed[source].values) for source in sources}
    # A variable that is derived and then imputed is read as imputed, so it is not derived again.
    derived = [step for step in deriving_steps(data.chain) if step.name not in data.imputed]
    steps = [
        _NothingCut(step, data.completed) if isinstance(step, WinsorisingStep) else step
        for step in steps_behind(derived, [name])
    ]
    try:
        output = run_chain(steps, ChainState(data.as_block(), trials))
    except SurvbootError:  # A truth value has no halfway.
        return True
    if output.values[name].ndim == 1:
        return False
    own, other, halfway = output.values[name][:, data.has_weight]
    bend = np.nansum(np.abs(own + other - 2 * halfway))
    return bool(bend > _ROUNDING * np.nansum(np.abs(own - other)))


def _own_other_and_halfway(own: Array) -> Array:
    rows = np.flatnonzero(~np.isnan(own))
    other = own.copy()
    other[rows] = own[rows[::-1]]
    return np.array([own, other, (own + other) / 2])
