"""The adjustment for unit nonresponse.

Each respondent's weight is divided by its estimated probability of responding: the weighted
response rate of its class, or its propensity under a logistic model. Nonrespondents get the
weight 0. So do ineligible rows, which also stay out of the estimate of that probability.

Under `per` that probability is a unit's, such as a household's: see `responding_units.py`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import RATIO, Derivative, Quantity, Sparse, sparse_matrix
from survboot.arrays.partition import Partition, first_positions
from survboot.arrays.solve import divide, residuals_on
from survboot.design.columns import Columns
from survboot.design.conditions import read_flag
from survboot.errors import Notes, Problems, SurvbootError, counted, shorten
from survboot.spec import weighting as spec
from survboot.weighting.propensity import Propensity, phrase_of_interactions
from survboot.weighting.responding_units import RespondingUnits, as_typed
from survboot.weighting.step import (
    MISSING_VALUE_REMEDY,
    CellStep,
    Covariances,
    StepInput,
    WeightingStep,
)
from survboot.weighting.uneven_units import WORDS_OF_NONRESPONSE, uneven_count_message

_CLASSES_NAMED = 5  # in a message
_LEAST_PROPENSITY = 1e-100  # keeps a fit that separates from dividing by 0
_MULTIPLIERS = Quantity("the inverses of the classes' response rates")


class NonresponseAdjustment(WeightingStep):
    """What the two response models share. After the step, only the respondents have a weight."""

    classes: Partition  # the respondents by class; a propensity model has them all in one

    # For messages: two of the step's keys, and its words for the rows that it keeps and drops.
    flag_key = "response"
    classes_key = "classes"
    no_row_is_kept = "no eligible row responded"
    words = WORDS_OF_NONRESPONSE

    @classmethod
    def build(cls, settings: spec.Nonresponse, context: StepInput) -> WeightingStep:
        """Make the step for the response model that the design file asks for."""
        if settings.predictors:
            return _AdjustmentByPropensity(settings, context)
        return AdjustmentByClass(settings, context)

    def __init__(self, settings: spec.Nonresponse, context: StepInput) -> None:
        key = context.key
        eligible = context.has_weight
        if settings.eligible:
            eligible = read_flag(settings.eligible, f"{key}.eligible", context.answers, eligible)
        flag_key = f"{key}.{self.flag_key}"
        responded = read_flag(settings.response, flag_key, context.answers, eligible)
        if not responded.any():
            raise SurvbootError(
                f"{flag_key}: {self.no_row_is_kept} by `{settings.response}`. Check the flag."
            )
        self.has_weight = responded
        self.eligible_rows = np.flatnonzero(eligible)

        # The design weights with which the rows enter the response model.
        self._fit_weights = context.sample.weights
        self.units: RespondingUnits | None = None
        if settings.per:
            self.units = RespondingUnits(settings.per, context, self.eligible_rows)
            self._fit_weights = context.sample.weights * self.units.shares()

    def _require_one_value_per_unit(self, settings: spec.Nonresponse, context: StepInput) -> None:
        """Refuse a flag, class or predictor that differs within a unit of `per`, if there is one.

        Each model asks for this once it has refused missing values.
        """
        if self.units is None:
            return
        columns = context.columns
        per = as_typed(settings.per)
        problems = Problems()
        with problems.gathering():
            self.units.require_equal(
                self.has_weight,
                f"{context.key}.{self.flag_key}: `{shorten(settings.response)}`",
                columns,
                "Give this step the unit's own flag, which `derive` can make from a 0/1 column as "
                f"{{max: …, per: {per}}}, and the rows' flag to a second step without `per`.",
            )
        for field, name in spec.uses(settings, "classes", "predictors"):
            is_amount = field == "predictors" and columns.is_numeric(name)
            key = self.classes_key if field == "classes" else field
            with problems.gathering():
                self.units.require_equal(
                    columns.numbers(name, context.key) if is_amount else columns.codes(name).codes,
                    f"{context.key}.{key}: `{name}`",
                    columns,
                    "Use a column that describes the whole unit, or make one under `derive`, such "
                    f"as {{max: …, per: {per}}}. If it is imputed, give its rule that `per` too.",
                )
        problems.stop_if_any()

    def count_respondents(self) -> int:
        if self.units is None:
            return super().count_respondents()
        return int(self.has_weight[self.units.first_rows].sum())

    def respondents_matrix(self) -> Array:
        """Return the model's columns within a class (columns × the entries of `classes`)."""
        return np.ones((1, len(self.classes)))

    def respondents_residuals(self, values: Array, weights: Array) -> Array:
        """Return the respondents' values less their class's weighted mean.

        `values` and `weights` are by row. The result is in the order of `classes.rows`.
        """
        classes = self.classes
        values = classes.pick(values)
        weights = classes.pick(weights)
        class_means = divide(classes.dot(weights, values), classes.sums(weights), 0)
        return values - classes.spread(class_means)

    def residual_variances(self, values: Array, weights: Array) -> Array:
        """Return, for each class, the variance of a variable's residuals among its respondents.

            σ̂² = r / (r − p) · Σ w e² / Σ w

        The class has r respondents with weights w and residuals e, and the response model has p
        coefficients for it. Where r ≤ p the result is 0. `values` and `weights` are by row.
        """
        classes = self.classes
        w = classes.pick(weights)
        e_squared = self.respondents_residuals(values, weights) ** 2
        mean_square = divide(classes.dot(w, e_squared), classes.sums(w), 0)
        r = classes.sums(w != 0)
        p = self.coefficients / classes.count
        return mean_square * divide(r, np.maximum(r - p, 0), 0)

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        text = "adjusted for unit nonresponse" + phrase_of_interactions(settings)
        if settings.get("per"):
            text += (
                f", with each {' and '.join(settings['per'])} counted once in the response rates"
            )
        return text

    def add_warnings(self, context: StepInput, notes: Notes) -> None:
        message = uneven_count_message(
            context, self.eligible_rows, self.has_weight, self.units, self.words
        )
        if message:
            notes.add("nonresponse_counts_rows", message, all_rows=True)

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        weights = before * self._fit_weights
        response_rate = weights[self.has_weight].sum() / weights[self.eligible_rows].sum()
        return {
            "eligible": len(self.units.first_rows if self.units else self.eligible_rows),
            "respondents": self.count_respondents(),
            "weighted_response_rate": float(response_rate),
            "per": list(self.units.per) if self.units else None,
        }


class AdjustmentByClass(NonresponseAdjustment, CellStep):
    """Divide each respondent's weight by the weighted response rate of its class.

    With K classes there are 2K + 1 cells. The first K hold each class's respondents, the next K
    each class's nonrespondents, and the last one all ineligible rows.
    """

    def __init__(self, settings: spec.Nonresponse, context: StepInput) -> None:
        super().__init__(settings, context)
        self._key = f"{context.key}.{self.classes_key}"
        columns = context.columns
        eligible_rows = self.eligible_rows

        # These two arrays have an entry for each eligible row.
        class_codes, class_count = columns.classes(
            settings.classes, self._key, eligible_rows, MISSING_VALUE_REMEDY
        )
        responded = self.has_weight[eligible_rows]
        self._require_one_value_per_unit(settings, context)

        self.classes = Partition(eligible_rows[responded], class_codes[responded], class_count)
        self.coefficients = class_count
        self._row_of_class = eligible_rows[first_positions(class_codes, class_count)]
        self._refuse_empty_classes(settings.classes, columns)

        ineligible_cell = 2 * class_count
        self.cell_count = ineligible_cell + 1
        self.summed_weights = self._fit_weights
        self.cell_of_row = np.full(columns.size, ineligible_cell)
        self.cell_of_row[eligible_rows] = class_codes
        self.cell_of_row[eligible_rows[~responded]] += class_count
        self._cells = Partition(np.arange(columns.size), self.cell_of_row, self.cell_count)

    def multipliers(self, cell_weights: Array) -> tuple[Array, Array]:
        """Give respondents the inverse of their class's response rate, and all other cells 0.

        A replicate fails if a class's nonrespondents have weight and its respondents have none.
        """
        class_count = self.classes.count
        respondents = cell_weights[:, :class_count]
        nonrespondents = cell_weights[:, class_count : 2 * class_count]

        multipliers = np.zeros(cell_weights.shape)
        multipliers[:, :class_count] = divide(respondents + nonrespondents, respondents, 0)
        unrepresented = (respondents == 0) & (nonrespondents != 0)
        return multipliers, unrepresented.any(axis=1)

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        cell_weights = self._cells.sums(self._cells.pick(ratio * self._fit_weights))
        multipliers, failed = self.multipliers(cell_weights)
        return ratio * multipliers.take(self.cell_of_row, axis=1), failed

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return the derivatives of each class's multiplier m, and of its respondents' ratios r m.

        The respondents' weights add up to R and the nonrespondents' to N, and m = (R + N) / R.

            dm = (dN + (1 − m) dR) / R,    d(r m) = m dr + r dm
        """
        class_count = self.classes.count
        cell_weights = self._cells.sums(self._cells.pick(before * self._fit_weights))
        (multipliers,), _ = self.multipliers(cell_weights[None])
        m = multipliers.take(self.cell_of_row)  # by row, and 0 for all but the respondents

        rows = self.eligible_rows
        classes = self.cell_of_row[rows] % class_count
        by_weight = divide(1 - m[rows], cell_weights[classes], 0)
        shape = (class_count, len(before))
        by_ratio = sparse_matrix(by_weight * self._fit_weights[rows], classes, rows, shape)

        respondents_ratios = before[rows] * self.has_weight[rows]
        by_multiplier = sparse_matrix(respondents_ratios, rows, classes, shape[::-1])
        return [
            Derivative(_MULTIPLIERS, {RATIO: by_ratio}),
            Derivative(RATIO, {RATIO: m, _MULTIPLIERS: by_multiplier}),
        ]

    def adjustment_variances(self, before: Array, covariances: Covariances) -> Array:
        of_multipliers, of_ratios = self.derivatives(before)
        by_ratio: Sparse = of_multipliers.by[RATIO]
        class_count = self.classes.count
        variances = covariances(
            by_ratio.multiply(before).tocsr(), np.arange(class_count)
        ).diagonal()
        return divide(variances[self.cell_of_row % class_count], of_ratios.by[RATIO] ** 2, 0)

    def explain_failure(self, ratio: Array) -> str:
        return f"{self._key}: the respondents of a class have no weight. Merge classes."

    def _refuse_empty_classes(self, names: Sequence[str], columns: Columns) -> None:
        empty = self.classes.sizes == 0
        if empty.any():
            raise SurvbootError(
                f"{self._key}: {counted(empty.sum(), 'class', 'classes')} without respondents "
                f"({self._name_classes(empty, names, columns)}). Merge classes, or use "
                "`predictors`."
            )

    def _name_classes(self, chosen: Array, names: Sequence[str], columns: Columns) -> str:
        """Name the first few chosen classes by their levels of the columns `names`."""
        examples = self._row_of_class[chosen][:_CLASSES_NAMED]
        return "; ".join(columns.name_row(names, row) for row in examples)


class _AdjustmentByPropensity(NonresponseAdjustment):
    """Divide each respondent's weight by its propensity under a weighted logistic model."""

    def __init__(self, settings: spec.Nonresponse, context: StepInput) -> None:
        super().__init__(settings, context)
        self._model = Propensity(settings, context, self.eligible_rows, flag=self.has_weight)
        self._require_one_value_per_unit(settings, context)
        self.classes = Partition.whole(np.flatnonzero(self.has_weight))
        self.coefficients = len(self._model.matrix)
        self.bytes_per_replicate = self._model.matrix.nbytes

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        return super().describe(before, after) | self._model.description

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        propensity, failed = self._model.probabilities(ratio * self._fit_weights, of_flag=True)
        np.maximum(propensity, _LEAST_PROPENSITY, out=propensity)  # in place, to save memory

        eligible = self.eligible_rows
        responded = self._model.flag
        new_ratio = np.zeros(ratio.shape)
        new_ratio[:, eligible] = ratio[:, eligible] * responded / propensity
        return new_ratio, failed

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return those of the model's coefficients β, and of a respondent's new ratio r / π.

        d(r / π) = dr / π − r (1 − π) / π · xᵀdβ
        """
        model = self._model.derivatives(before * self._fit_weights, {RATIO: self._fit_weights})
        multipliers = self._model.flag / np.maximum(model.probability, _LEAST_PROPENSITY)
        return model.through_multipliers(
            before, multipliers, -multipliers * (1 - model.probability)
        )

    def respondents_matrix(self) -> Array:
        return self._model.matrix[:, self._model.flag]

    def adjustment_variances(self, before: Array, covariances: Covariances) -> Array:
        """Return (1 − π)² xᵀ Var(β) x."""
        return self._model.variances_of_log_probability(before * self._fit_weights, covariances)

    def respondents_residuals(self, values: Array, weights: Array) -> Array:
        """Return the respondents' residuals from a weighted regression on the predictors."""
        responded = self.has_weight
        return residuals_on(self.respondents_matrix(), values[responded], weights[responded])

    def explain_failure(self, ratio: Array) -> str:
        return self._model.separation_message
