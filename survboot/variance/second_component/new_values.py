"""New values down a fitted chain, as another population might have given them.

A row gets its fitted value, plus the residual of one of the 10 respondents nearest in fitted value.
So the errors keep their spread and shape, even where the model has them wrong. The two samples of a
round take different ones of the 10: with replacement, their difference would be a tenth too small.
The parts of a prorated total take the residuals of one respondent: see `new_parts.py`.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.chain.full_sample import FullSample
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.prorating import Prorating
from survboot.chain.single_imputation import single_imputations
from survboot.chain.step import ChainState, ChainStep, RandomKeys
from survboot.errors import Notes
from survboot.imputation.method import DonorMethod, SingleMethod, Values
from survboot.imputation.pmm import draw_near_donors
from survboot.variance.second_component.new_draws import (
    residuals_that_fit,
    scaled_from_rows,
    values_of_lookalikes,
)
from survboot.variance.second_component.new_parts import NEAREST, NewParts, other_neighbour

_MOST_TRIES = 5


class NewValues:
    """It makes complete samples, in which the chosen rows have new values, respondents too."""

    def __init__(self, steps: Sequence[ChainStep], data: FullSample) -> None:
        self._steps = steps
        self._completed = data.completed
        self._generators: dict[ChainStep, _Generator] = {
            step: _Generator(step.imputed) for step in single_imputations(steps)
        }
        self._new_parts: dict[ChainStep, NewParts] = {
            step: NewParts(step, data.sample) for step in steps if isinstance(step, Prorating)
        }

    def sample(self, block: Block, chosen: Array, keys: RandomKeys, side: int) -> dict[str, Array]:
        """Return the chain's variables (rounds × rows) in sample A (`side` 0) or sample B (1).

        New values may leave a derived variable undefined, as a negative one leaves its logarithm.
        Such a row keeps its old values, which the real sample shows to be possible.
        """
        for _ in range(_MOST_TRIES):
            values = self._sample(block, chosen, keys, side)
            spoilt = np.zeros(chosen.shape, bool)
            for name, new in values.items():
                spoilt |= np.isnan(new) & ~self._completed[name].missing
            if not (spoilt & chosen).any():
                break
            chosen = chosen & ~spoilt
        return values

    def _sample(self, block: Block, chosen: Array, keys: RandomKeys, side: int) -> dict[str, Array]:
        values: dict[str, Array] = {}
        # For each prorated part, the rows (rounds × rows) whose residuals it takes.
        respondents: dict[str, Array] = {}
        for step in self._steps:
            if step in self._generators:
                inputs = {
                    name: self._defined(name, values)
                    for name in step.varying_inputs
                    if name in values
                }
                if respondents.keys().isdisjoint(step.outputs):
                    respondents |= self._respondents_of_parts(step, values, keys, side)
                given = next((respondents[n] for n in step.outputs if n in respondents), None)
                values |= self._generators[step].draw(chosen, inputs, keys(step.name), side, given)
            elif step in self._new_parts:
                values |= self._new_parts[step].prorated(ChainState(block, values), chosen)
            else:
                values |= step.apply(ChainState(block, values)).values
        return values

    def _respondents_of_parts(
        self, step: ChainStep, values: Values, keys: RandomKeys, side: int
    ) -> dict[str, Array]:
        """If an imputation fills a prorated part, return the respondents for all those parts."""
        for prorating, new_parts in self._new_parts.items():
            if set(prorating.outputs).intersection(step.outputs):
                rows = new_parts.respondents(values, keys(prorating.name), side)
                return dict.fromkeys(prorating.outputs, rows)
        return {}

    def _defined(self, name: str, values: Values) -> Array:
        """Return a variable's new values, with its old ones where those are undefined."""
        new = values[name]
        return np.where(np.isnan(new), self._completed[name].values, new)


class _Generator:
    """New values of one entry under `impute`, each row's from the first rule that can serve it."""

    def __init__(self, imputed: ImputedVariable) -> None:
        self._imputed = imputed
        cases = imputed.status.cases
        everyone = cases._replace(gaps=cases.gaps | cases.respondents)
        waiting = everyone.gaps.copy()
        self._models = []
        for rule in imputed.rules:
            method = rule.fit_where_possible(everyone, {}, Notes()).method
            if isinstance(method, SingleMethod):
                model = _Model(method, waiting)
                waiting[model.rows] = False
                self._models.append(model)

    def draw(
        self, chosen: Array, values: Values, keys: Array, side: int, respondents: Array | None
    ) -> dict[str, Array]:
        """Return its variables. A row keeps its value unless it is chosen and has a rule.

        `respondents` (rounds × rows) may say whose residual each row takes.
        """
        completed = self._imputed.completed
        new = {name: np.tile(completed[name].values, (len(chosen), 1)) for name in completed}
        for model in self._models:
            if respondents is None:
                of_model = model.draw(self._imputed, values, keys, side)
            else:
                of_model = model.like(self._imputed, values, respondents[:, model.rows])
            for name, drawn in of_model.items():
                taken = chosen[:, model.rows] & np.isfinite(drawn)
                if name == self._imputed.name:
                    drawn = self._within_bounds(drawn, model.rows, values)
                new[name][:, model.rows] = np.where(taken, drawn, new[name][:, model.rows])
        status = self._imputed.status
        if status.standing_row is None:
            return new
        source = np.where(status.asked, status.standing_row, np.arange(len(status.asked)))
        return {name: column.take(source, axis=1) for name, column in new.items()}

    def _within_bounds(self, drawn: Array, rows: Array, values: Values) -> Array:
        """Clip new values to the entry's bounds. A respondent may lack them, and is then free."""
        if self._imputed.bounds is None:
            return drawn
        clipped = self._imputed.within_bounds(drawn, rows, values)
        return np.where(np.isnan(clipped), drawn, clipped)


class _Model:
    """A rule that is fitted as if every row were a gap. It gives values to `rows`."""

    def __init__(self, method: SingleMethod, waiting: Array) -> None:
        self._method = method
        respondents = method.classes.respondents
        everyone = method.classes.gaps
        has_respondents = (respondents.sizes > 0)[everyone.cells]
        self._served = np.flatnonzero(waiting[everyone.rows] & has_respondents)
        self.rows = everyone.rows[self._served]
        if not isinstance(method, DonorMethod):
            fitted = np.full(len(waiting), np.nan)
            fitted[everyone.rows] = method.expected(None, {})[0][0]
            self._fitted_by_row = fitted
            self._fitted = respondents.pick(fitted)
            scale = self._scale(respondents.rows, {})
            self._residuals = divide(method.answers - self._fitted, scale, 0)

    def _scale(self, rows: Array, values: Values) -> Array | float:
        """Return what the errors' spread is proportional to: √x under `ratio`, and else 1."""
        if not self._method.proportional:
            return 1.0
        (predictor,) = self._method.predictors.variables.values()
        return np.sqrt(np.abs(predictor.in_samples(values).values.take(rows, axis=-1)))

    def draw(
        self, imputed: ImputedVariable, values: Values, keys: Array, side: int
    ) -> dict[str, Array]:
        """Return new values (rounds × `rows`), given the new values of the earlier variables."""
        method = self._method
        which_neighbour = self._uniforms(keys, 0)
        if side == 1:
            which_neighbour = other_neighbour(which_neighbour, self._uniforms(keys, 1))
        own_uniforms = self._uniforms(keys, 2 + side)
        if isinstance(method, DonorMethod):
            donated = values_of_lookalikes(imputed, method, values, which_neighbour, own_uniforms)
            return {name: each[:, self._served] for name, each in donated.items()}
        fitted = np.broadcast_to(method.expected(None, values)[0], which_neighbour.shape)
        bounds = imputed.bounds_to_draw_within(method.classes.gaps.rows, values)
        if bounds is not None and method.random:
            of_respondents = (self._fitted, self._residuals)
            uniforms = (which_neighbour, own_uniforms)
            errors = residuals_that_fit(method, bounds, fitted, of_respondents, uniforms, NEAREST)
        else:
            errors = self._errors(fitted, which_neighbour, own_uniforms)
        new = fitted + errors * self._scale(method.classes.gaps.rows, values)
        return {imputed.name: new[:, self._served]}

    def like(
        self, imputed: ImputedVariable, values: Values, respondents: Array
    ) -> dict[str, Array]:
        """Return new values (rounds × `rows`) that take the residuals of the given rows."""
        answers = {name: imputed.completed[name].values[respondents] for name in imputed.names}
        if isinstance(self._method, DonorMethod):
            return {
                name: scaled_from_rows(self._method, donated, respondents, self.rows, values)
                for name, donated in answers.items()
            }
        residuals = answers[imputed.name] - self._fitted_by_row[respondents]
        errors = divide(residuals, self._scale(respondents, {}), 0)
        fitted = self._method.expected(None, values)[0][:, self._served]
        return {imputed.name: fitted + errors * self._scale(self.rows, values)}

    def _uniforms(self, keys: Array, part: int) -> Array:
        rows = self._method.classes.gaps.rows
        return streams.uniform(streams.derive(streams.derive(keys, part), rows))

    def _errors(self, fitted: Array, which_neighbour: Array, which_of_tied: Array) -> Array:
        """Return, for each row, the residual of a respondent of its class that is near in fit."""
        classes = self._method.classes
        errors = np.zeros(fitted.shape)
        for number in np.unique(classes.gaps.cells[self._served]):
            offering = _entries(classes.respondents, number)
            wanting = _entries(classes.gaps, number)
            has_fit = ~np.isnan(self._fitted[offering])
            if not has_fit.any():
                continue
            donors = draw_near_donors(
                self._fitted[offering],
                has_fit.astype(float),
                fitted[:, wanting],
                which_neighbour[:, wanting],
                which_of_tied[:, wanting],
                NEAREST,
            )
            if classes.observed.coded is None:
                errors[:, wanting] = self._residuals[offering][donors]
            else:  # Text takes that respondent's own answer.
                errors[:, wanting] = self._method.answers[offering][donors] - fitted[:, wanting]
        return errors


def _entries(cells: Partition, number: int) -> slice:
    return slice(cells.starts[number], cells.starts[number] + cells.sizes[number])
