"""Multiple imputation of a variable with more than two levels, by the baseline-category model.

A gap takes level k with the chance πₖ = exp(xᵀβₖ) / Σₗ exp(xᵀβₗ). The β of all levels are drawn
together from N(β̂, I⁻¹), where β̂ is the weighted maximum likelihood fit to the respondents and I its
information. The distribution of the drawn chances is the same whichever level is the baseline.

A level that no respondent of a class has, or none with weight in a replicate, has the chance 0
there. Pseudo-observations could give it a coefficient, but one so uncertain that some draws would
put most gaps into a level that nobody gave.
"""

import numpy as np
import polars as pl

from survboot import limits
from survboot.arrays import Array, streams
from survboot.arrays.multinomial import MultinomialFit, Observations, fit_multinomial, level_chances
from survboot.arrays.partition import Partition, spans_of
from survboot.arrays.solve import Factorised, divide
from survboot.design.coding import ordered_levels
from survboot.design.predictors import Predictors
from survboot.errors import SurvbootError
from survboot.imputation.classes import ImputationClasses, entries_of_class
from survboot.imputation.draws import VALUES, ImputationDraw, ModelFit, MultipleMethod
from survboot.imputation.logistic import pseudo_points, pseudo_weights

_MOST_STEPS_WITH_PSEUDO = 100  # pseudo-observations give a maximum, but it may lie far out
_VALUES_AT_ONCE = 2**18  # in the largest array of the fits that are made together
_BYTES_PER_FLOAT = 8.0


class MultinomialImputation(MultipleMethod):
    """What `logistic` is for a variable of more than two levels.

    Each class numbers its own levels, in K *slots*. `levels` (classes × K) holds their values, and
    NaN in the slots that a class does not need.
    """

    copies = True
    takes_text = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        self.levels, self._is_binary = _levels_of_classes(classes)
        slots = self.levels.shape[1]
        columns = len(self.regressors.at_respondents)
        _check_coefficients(classes, slots, columns)
        level_counts = np.isfinite(self.levels).sum(axis=1)
        self.coefficients = self.coefficients * np.maximum(level_counts - 1, 1)
        self._outcomes = self.answers == classes.respondents.spread(self.levels.T)

        # The second slot has the places of a model of two levels, and the later ones their own.
        places = self._coefficient_places.astype(np.uint64)
        later = [streams.derive(places, slot) for slot in range(2, slots)]
        self._coefficient_places = np.concatenate([places, *later], axis=1)

        self._information_size = classes.count * ((slots - 1) * columns) ** 2
        by_row = 5 * slots * len(classes.is_gap)
        self.working_bytes = _BYTES_PER_FLOAT * (3 * self._information_size + by_row)
        one_fit = 3 * slots * columns * len(classes.respondents) + 6 * self._information_size
        remedy = "Merge levels under `derive`, or use fewer `predictors` or `classes`."
        limits.check_memory(_BYTES_PER_FLOAT * one_fit, classes.key, remedy)

    def fit(self, weights: Array, matrix: Array) -> ModelFit:
        """Fit by weighted maximum likelihood, with pseudo-observations where a class separates."""
        respondents = self.classes.respondents
        shape = np.broadcast_shapes(weights.shape[:-1], matrix.shape[:-2])
        # The fits are laid along one axis, and made a few at a time to save memory.
        weights = np.broadcast_to(weights, (*shape, len(respondents))).reshape(-1, len(respondents))
        matrix = np.broadcast_to(matrix, shape + matrix.shape[-2:]).reshape(-1, *matrix.shape[-2:])
        outcomes = np.broadcast_to(self._outcomes, (len(weights), *self._outcomes.shape))
        observed = Observations(respondents, weights, matrix, outcomes)

        largest_array = max(self._outcomes.size * matrix.shape[1], self._information_size)
        spans = spans_of(len(weights), max(_VALUES_AT_ONCE // largest_array, 1))
        pieces = [self._fit_some(observed.of_fits(np.array(span))) for span in spans]
        coefficients, information, possible, failed = (
            np.concatenate(arrays).reshape(*shape, *arrays[0].shape[1:]) for arrays in zip(*pieces)
        )
        return ModelFit(coefficients, Factorised(information), np.zeros(1), failed, possible)

    def _fit_some(self, observed: Observations) -> tuple[Array, Array, Array, Array]:
        """Return the coefficients, the information, the possible levels and the failed classes."""
        possible = observed.weights_of_levels() > 0
        has_no_weight = ~possible.any(axis=-1)
        possible[..., 0] |= has_no_weight  # Such a fit has failed, but needs a baseline.
        possible[:, self._is_binary, :2] = True

        model = fit_multinomial([observed], possible)
        singular = has_no_weight | np.any(model.unidentified & self.regressors.active, axis=-1)
        separated = model.separated & ~singular
        fits = np.flatnonzero(separated.any(axis=-1))
        if len(fits):
            again = self._fit_with_pseudo(observed.of_fits(fits), possible[fits], separated[fits])
            model.coefficients[fits] = again.coefficients
            model.information[fits] = again.information
            model.separated[fits] = again.separated
        return model.coefficients, model.information, possible, model.separated | singular

    def _fit_with_pseudo(
        self, observed: Observations, possible: Array, separated: Array
    ) -> MultinomialFit:
        """Fit again, with pseudo-observations in the `separated` classes (fits × classes).

        Each point has all the class's levels in equal parts (White, Daniel and Royston 2010).
        Together they weigh as many respondents as there are coefficients.
        """
        points = pseudo_points(observed.cells, observed.columns)
        fits, classes, per_class, columns = points.shape
        entries = np.arange(classes * per_class)
        cells = Partition(entries, entries // per_class, classes)
        level_counts = possible.sum(axis=-1, keepdims=True)
        weights = pseudo_weights(self.regressors) * (level_counts - 1) * separated[..., None]
        equal_parts = cells.spread((possible / level_counts).swapaxes(-1, -2))
        pseudo = Observations(
            cells,
            weights.reshape(fits, -1),
            points.reshape(fits, -1, columns).swapaxes(-1, -2),
            np.broadcast_to(equal_parts, (fits, possible.shape[-1], len(entries))),
        )
        model = fit_multinomial([observed, pseudo], possible, _MOST_STEPS_WITH_PSEUDO)
        has_shift = separated & ~self._is_binary
        shifts = _shifts_of_intercepts(observed, pseudo, possible) * has_shift[..., None]
        model.coefficients[..., ::columns] += shifts
        return model

    def _chances(self, members: Partition, fit: ModelFit, matrix: Array) -> Array:
        """Return the chance of each slot (…, K, entries) at the gaps or at the respondents."""
        assert fit.possible is not None
        return level_chances(members, fit.coefficients, fit.possible, matrix)

    def expected(self, fit: ModelFit, matrix: Array) -> Array:
        """Return the gaps' expected values (…, gaps), which have a meaning only for numbers."""
        gaps = self.classes.gaps
        values = gaps.spread(np.nan_to_num(self.levels).T)
        return (self._chances(gaps, fit, matrix) * values).sum(axis=-2)

    def chances_of_levels(self, fit: ModelFit, matrix: Array) -> dict[float, Array]:
        """Return the gaps' chances (…, gaps) of each level, by its value."""
        gaps = self.classes.gaps
        chances = self._chances(gaps, fit, matrix)
        entries = np.arange(len(gaps))
        of_levels = {}
        for level in np.unique(self.levels[np.isfinite(self.levels)]).tolist():
            is_level = self.levels[gaps.cells] == level
            in_its_slot = chances[..., is_level.argmax(axis=1), entries]
            of_levels[level] = in_its_slot * is_level.any(axis=1)
        return of_levels

    def draw(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the gaps' values (replicates, imputations, gaps)."""
        gaps = self.classes.gaps
        drawn = fit._replace(coefficients=fit.coefficients + self.coefficient_noise(fit, inputs))
        chances = self._chances(gaps, drawn, inputs.at_gaps)
        # The chance of each slot or a later one. A gap takes the last in which that exceeds its
        # random number. The whole may miss 1 by rounding, so the number is scaled to it.
        from_slot_on = np.cumsum(chances[..., ::-1, :], axis=-2)[..., ::-1, :]
        uniforms = streams.uniform(inputs.words(VALUES, inputs.ids)) * from_slot_on[..., 0, :]
        slots = (uniforms[..., None, :] < from_slot_on[..., 1:, :]).sum(axis=-2)
        return self.levels[gaps.cells, slots]

    def residuals(self, responses: Array) -> Array:
        """Return the responses (responses × respondents) less their expected values.

        A response has one value for each level, and its expected value weighs those by the chances.
        """
        respondents = self.classes.respondents
        matrix = self.regressors.at_respondents
        weights = self.classes.fit_weights
        scaled_weights = weights * respondents.spread(respondents.sizes / respondents.sums(weights))
        chances = self._chances(respondents, self.fit(scaled_weights, matrix), matrix)

        answers, first_with_answer = np.unique(self.answers, return_index=True)
        # An unused slot finds any answer, and has the chance 0.
        answer_of_slot = np.minimum(np.searchsorted(answers, self.levels), len(answers) - 1)
        residuals = responses.astype(float)
        for examples, chance in zip(first_with_answer[answer_of_slot].T, chances):
            residuals -= respondents.spread(responses[:, examples]) * chance
        return residuals


def _shifts_of_intercepts(observed: Observations, pseudo: Observations, possible: Array) -> Array:
    """Return what takes the pseudo-observations out of the levels' shares (fits, classes, K − 1).

    They give every level the same weight a, and so favour the rare ones. A level of weight n is
    then overrepresented by (n + a)/n, which log n/(n + a) on its intercept undoes, as in a sample
    that was drawn by its outcome.
    """
    n = observed.weights_of_levels()
    a = pseudo.weights_of_levels()
    shifts = np.log(np.where(n > 0, divide(n, n + a), 1))
    of_baseline = np.take_along_axis(shifts, possible.argmax(axis=-1)[..., None], axis=-1)
    return shifts[..., 1:] - of_baseline


def _check_coefficients(classes: ImputationClasses, levels: int, columns: int) -> None:
    coefficients = (levels - 1) * columns
    if coefficients > limits.COLUMNS:
        raise SurvbootError(
            f"{classes.key}: {levels} levels and {columns:,} columns need {coefficients:,} "
            f"coefficients, and the limit is {limits.COLUMNS:,}. Merge levels under `derive`, or "
            "use fewer `predictors`."
        )


def _levels_of_classes(classes: ImputationClasses) -> tuple[Array, Array]:
    """Return each class's levels (classes × K), and a mask of the classes that are binary.

    Where the waves are kept apart, a wave of just two levels must be imputed as it would be alone,
    by `LogisticImputation`. Its classes are binary: they keep both levels, even if they lack one.
    """
    respondents = classes.respondents
    wave_of_row = np.zeros(len(classes.is_gap), np.intp)
    waves = classes.sample.waves
    if waves is not None and classes.waves_apart:
        wave_of_row = waves.of_row
    wave_of_class = wave_of_row[respondents.rows[respondents.starts]]
    levels_of_wave = {
        wave: _ordered_levels(classes, np.flatnonzero(classes.responded & (wave_of_row == wave)))
        for wave in np.unique(wave_of_class)
    }

    answers = respondents.pick(classes.observed.values)
    is_binary = np.array([len(levels_of_wave[wave]) == 2 for wave in wave_of_class])
    own_levels = []
    for number, wave in enumerate(wave_of_class):
        levels = levels_of_wave[wave]
        is_given = np.isin(levels, answers[entries_of_class(respondents, number)])
        own_levels.append(levels[is_given | is_binary[number]])

    table = np.full((classes.count, max(2, *map(len, own_levels))), np.nan)
    for row, levels in zip(table, own_levels):
        row[: len(levels)] = levels
    return table, is_binary


def _ordered_levels(classes: ImputationClasses, rows: Array) -> Array:
    """Return the levels that some rows have, in an order that no other row's level affects."""
    levels, labels = classes.observed.levels(rows)
    if classes.observed.coded is None:
        return levels
    return levels[[labels.index(label) for label in ordered_levels(pl.Series(labels))]]
