"""Predictive mean matching: a gap takes the value of one of the 5 donors nearest in prediction."""

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.eligible_donors import EligibleDonors
from survboot.arrays.eligible_neighbours import NearPredictions
from survboot.imputation.classes import entries_of_class
from survboot.imputation.draws import TIES, VALUES, ImputationDraw, ModelFit
from survboot.imputation.gap_bounds import GapBounds, in_sample
from survboot.imputation.normal import Normal

_NEAREST_DONORS = 5
_STEPS_IN_RANGE = 2.0**32  # how finely predictions are told apart, within the range of the answers


class PredictiveMeanMatching(Normal):
    """The donors' predictions use the fitted coefficients, and the gaps' use drawn ones."""

    copies = True
    matches = True

    def draw(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw a donor's value for each gap (replicates, imputations, gaps)."""
        respondents = self.classes.respondents
        gaps = self.classes.gaps
        gap_predictions, donor_predictions = self._predictions(fit, inputs)
        uniforms = streams.uniform(inputs.words(VALUES, inputs.ids))
        tie_breakers = streams.uniform(inputs.words(TIES, inputs.ids))

        # Without imputed predictors, all imputations of a replicate share one fit. They are then
        # matched at once, so that the donors are sorted only once.
        replicates, fits = donor_predictions.shape[:2]
        values = np.empty(gap_predictions.shape)
        for replicate, fit_number, imputation_class in np.ndindex(replicates, fits, gaps.count):
            donors = entries_of_class(respondents, imputation_class)
            imputations = slice(None) if fits == 1 else fit_number
            recipients = (replicate, imputations, entries_of_class(gaps, imputation_class))
            chosen = draw_near_donors(
                donor_predictions[replicate, fit_number, donors],
                self._donor_weights(inputs, replicate, donors),
                gap_predictions[recipients],
                uniforms[recipients],
                tie_breakers[recipients],
            )
            values[recipients] = self.answers[donors][chosen]
        return values

    def draw_within(self, bounds: GapBounds, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw for each gap one of the nearest donors among those with a value within its bounds.

        If none of those has a weight in the replicate, they take the full sample's.
        """
        gap_predictions, donor_predictions = self._predictions(fit, inputs)
        uniforms = streams.uniform(inputs.words(VALUES, inputs.ids))
        tie_breakers = streams.uniform(inputs.words(TIES, inputs.ids))

        # Imputations that share their fit and their bounds are matched at once.
        replicates, imputations = gap_predictions.shape[:2]
        are_alike = donor_predictions.shape[1] == 1 and not bounds.vary
        values = np.empty(gap_predictions.shape)
        for replicate, number in np.ndindex(replicates, 1 if are_alike else imputations):
            recipients = (replicate, slice(None) if are_alike else number)
            chosen = draw_near_eligible_donors(
                self.eligible.in_sample(self.answers, bounds, replicate, number),
                in_sample(donor_predictions, replicate, number),
                (inputs.weights[replicate, 0], self.classes.fit_weights),
                gap_predictions[recipients],
                uniforms[recipients],
                tie_breakers[recipients],
            )
            values[recipients] = self.answers[chosen]
        return values

    def _predictions(self, fit: ModelFit, inputs: ImputationDraw) -> tuple[Array, Array]:
        """Return the gaps' predictions from drawn coefficients, and the donors' from the fit's."""
        respondents = self.classes.respondents
        gaps = self.classes.gaps
        drawn_coefficients = self.draw_parameters(fit, inputs)[0]
        gap_predictions = gaps.predict(drawn_coefficients, inputs.at_gaps)
        donor_predictions = respondents.predict(fit.coefficients, inputs.at_respondents)
        if self.classes.waves_apart:
            # Predictions that are equal but for rounding must tie, or rounding would pick donors.
            step = self._smallest_steps()
            gap_predictions = np.rint(gap_predictions / gaps.spread(step))
            donor_predictions = np.rint(donor_predictions / respondents.spread(step))
        return gap_predictions, donor_predictions

    def _smallest_steps(self) -> Array:
        """Return, for each class, the least difference between predictions that counts."""
        starts = self.classes.respondents.starts
        highest = np.maximum.reduceat(self.answers, starts)
        lowest = np.minimum.reduceat(self.answers, starts)
        return np.where(highest > lowest, (highest - lowest) / _STEPS_IN_RANGE, 1)

    def _donor_weights(self, inputs: ImputationDraw, replicate: int, donors: slice) -> Array:
        """Return the weights of one class's donors: the replicate's, unless they are all 0."""
        weights = inputs.weights[replicate, 0, donors]
        if weights.max() > 0:
            return weights
        return self.classes.fit_weights[donors]


def draw_near_donors(
    donor_predictions: Array,
    weights: Array,
    gap_predictions: Array,
    uniforms: Array,
    tie_breakers: Array,
    count: int = _NEAREST_DONORS,
) -> Array:
    """Draw for each gap one of the `count` nearest donors with a weight, in proportion to it.

    The first two arrays run over the donors. The next three have one shape (…, gaps), as does the
    result, which holds places among the donors.

    Donors with equal predictions are equally near. So the first draw, by `uniforms`, picks only a
    prediction, and a second, by `tie_breakers`, picks among all the donors that have it. Otherwise
    a model of categorical predictors would use the same few donors for every gap.
    """
    with_weight = np.flatnonzero(weights > 0)
    order = with_weight[np.argsort(donor_predictions[with_weight], kind="stable")]
    predictions = donor_predictions[order]
    cumulative_weights = np.append(0, np.cumsum(weights[order]))

    # A tie is a run of equal predictions, perhaps of one. Tie t runs from bounds[t] to bounds[t+1].
    begins_tie = np.append(True, predictions[1:] != predictions[:-1])
    bounds = np.append(np.flatnonzero(begins_tie), len(order))
    tie_of_donor = np.cumsum(begins_tie) - 1
    # In the first draw each donor has its tie's mean weight, so the order in a tie does not matter.
    mean_weights = np.diff(cumulative_weights[bounds]) / np.diff(bounds)
    cumulative_means = np.append(0, np.cumsum(mean_weights[tie_of_donor]))

    # A gap's nearest donors are consecutive. They move on by one each time its prediction passes
    # the midpoint between the first of them and the donor after the last.
    count = min(count, len(order))
    midpoints = (predictions[:-count] + predictions[count:]) / 2
    start = np.searchsorted(midpoints, gap_predictions)
    drawn = _draw_between(cumulative_means, start, start + count, uniforms)

    if not begins_tie.all():
        tie = tie_of_donor[drawn]
        drawn = _draw_between(cumulative_weights, bounds[tie], bounds[tie + 1], tie_breakers)
    return order[drawn]


def draw_near_eligible_donors(
    eligible: EligibleDonors,
    donor_predictions: Array,
    weights: tuple[Array, Array],
    gap_predictions: Array,
    uniforms: Array,
    tie_breakers: Array,
    count: int = _NEAREST_DONORS,
) -> Array:
    """Draw as `draw_near_donors` does, among each gap's eligible donors, and in all classes.

    `weights` holds the donors' weights, and the spare ones of `EligibleDonors.weights_for`.
    """
    chosen = np.empty(gap_predictions.shape, np.intp)
    for gaps, their_weights in eligible.weights_for(*weights):
        chosen[..., gaps] = NearPredictions(eligible, donor_predictions, their_weights).draw(
            count, gaps, gap_predictions[..., gaps], uniforms[..., gaps], tie_breakers[..., gaps]
        )
    return chosen


def _draw_between(cumulative: Array, start: Array, stop: Array, uniforms: Array) -> Array:
    """Draw a place from `start` up to `stop`, by weights whose running sums from 0 are given."""
    target = cumulative[start] + uniforms * (cumulative[stop] - cumulative[start])
    return np.clip(np.searchsorted(cumulative, target) - 1, start, stop - 1)
