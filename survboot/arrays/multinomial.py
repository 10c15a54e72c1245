"""The weighted baseline-category logit model, by Newton's method, for many sets of weights at once.

Of K levels, level k has the chance πₖ = exp(xᵀβₖ) / Σₗ exp(xᵀβₗ). The sum runs over the levels that
are *possible* in a cell, and the others have the chance 0. The first possible level is the
baseline, whose β is 0. So level 0 never has coefficients, and a cell's are those of the levels 1 to
K − 1, one level after the other: (K − 1) p numbers for p columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised, divide

# Newton's method needs about ten steps when a maximum exists; under separation it never settles.
_MOST_STEPS = 25
_SETTLED = 1e-7  # a fit has settled once no coefficient changes by more than this
_ROUNDING = 1e-9  # the share by which the log-likelihood may fall without counting as worse
_SAFE_STEP = 3  # in log-odds, for columns whose range is 1
_SMALLEST_CHANCE = 1e-300


class Observations(NamedTuple):
    """Weighted observations in cells. Each array has a first axis for the fits."""

    cells: Partition
    weights: Array  # (fits, entries)
    columns: Array  # (fits, p, entries)
    outcomes: Array  # (fits, K, entries): each level's share of an entry, which is usually 0 or 1

    def of_fits(self, fits: Array) -> "Observations":
        """Return the observations of only some fits."""
        return Observations(self.cells, self.weights[fits], self.columns[fits], self.outcomes[fits])

    def weights_of_levels(self) -> Array:
        """Return the weight that each level has in each cell, as (fits, cells, K)."""
        return self.cells.dot(self.weights[:, None], self.outcomes).swapaxes(-1, -2)


class MultinomialFit(NamedTuple):
    """A baseline-category model in each cell."""

    coefficients: Array  # (fits, cells, (K − 1) p)
    information: Array  # (fits, cells, (K − 1) p, (K − 1) p)
    unidentified: Array  # (fits, cells, p): the columns that the weights cannot identify
    separated: Array  # (fits, cells): where no maximum was found


def level_chances(cells: Partition, coefficients: Array, possible: Array, columns: Array) -> Array:
    """Return each entry's chance of each level, as (…, K, entries).

    `coefficients` is (…, cells, (K − 1) p), `possible` is (…, cells, K), and `columns` is
    (…, p, entries).
    """
    by_level = coefficients.reshape(*coefficients.shape[:-1], -1, columns.shape[-2])
    log_odds = cells.predict(by_level.swapaxes(-2, -3), columns[..., None, :, :])
    log_odds = np.concatenate([np.zeros_like(log_odds[..., :1, :]), log_odds], axis=-2)
    log_odds += cells.spread(np.where(possible, 0, -np.inf).swapaxes(-1, -2))
    # Taking off the largest keeps exp from overflowing, and changes no chance.
    odds = np.exp(log_odds - log_odds.max(axis=-2, keepdims=True))
    return odds / odds.sum(axis=-2, keepdims=True)


def fit_multinomial(
    parts: Sequence[Observations], possible: Array, most_steps: int = _MOST_STEPS
) -> MultinomialFit:
    """Fit the model in each cell to the observations of all `parts` together.

    `possible` (fits, cells, K) must mark at least one level of each cell, and all that have weight
    there. A step that lowers the likelihood is halved until it does not. Each cell stops on its
    own, so that its result does not depend on the other cells or fits.
    """
    p = parts[0].columns.shape[-2]
    is_free = (possible & (np.cumsum(possible, axis=-1) > 1))[..., 1:]
    coefficients = _start(parts, possible, is_free)
    information = np.zeros((*coefficients.shape, coefficients.shape[-1]))
    change = np.zeros(coefficients.shape)
    best = np.full(possible.shape[:-1], -np.inf)
    unsettled = np.ones(best.shape, bool)
    lost_rank = np.zeros(best.shape, bool)

    for step in range(most_steps):
        fits = np.flatnonzero(unsettled.any(axis=-1))
        if not len(fits):
            break
        of_parts = [
            _sums(part.of_fits(fits), coefficients[fits], possible[fits], is_free[fits])
            for part in parts
        ]
        likelihood, score, curvature = (np.sum(terms, axis=0) for terms in zip(*of_parts))
        system = Factorised(curvature)
        if step == 0:
            dropped = system.dropped
        overshot = unsettled[fits] & (likelihood < best[fits] * (1 + _ROUNDING) - _ROUNDING)
        advances = unsettled[fits] & ~overshot
        best[fits] = np.where(advances, likelihood, best[fits])
        information[fits] = np.where(advances[..., None, None], curvature, information[fits])
        # A column that drops out only later has chances of 0 or 1, which means separation.
        lost_rank[fits] |= advances & (system.dropped & ~dropped[fits]).any(axis=-1)

        halved = change[fits] / 2 * overshot[..., None]
        newton = _shortened(system.solve(score), coefficients[fits]) * advances[..., None]
        coefficients[fits] += newton - halved
        change[fits] = newton + halved
        unsettled &= ~lost_rank & (np.abs(change).max(axis=-1) > _SETTLED)

    unidentified = np.any(dropped.reshape(*is_free.shape, p) & is_free[..., None], axis=-2)
    return MultinomialFit(coefficients, information, unidentified, unsettled | lost_rank)


def _shortened(change: Array, coefficients: Array) -> Array:
    """Shorten a long step, so that it at most doubles the size of a cell's coefficients.

    A full step can land where a rare level's chances are 0 or 1, which looks like separation.
    """
    longest = np.maximum(np.abs(coefficients).max(axis=-1, keepdims=True), _SAFE_STEP)
    return change * longest / np.maximum(np.abs(change).max(axis=-1, keepdims=True), longest)


def _start(parts: Sequence[Observations], possible: Array, is_free: Array) -> Array:
    """Return the fit of the first column alone, which must be 1: the log-odds of the shares."""
    by_level = np.sum([part.weights_of_levels() for part in parts], axis=0)
    of_baseline = np.take_along_axis(by_level, possible.argmax(axis=-1)[..., None], axis=-1)
    odds = divide(by_level[..., 1:], of_baseline, 1)
    start = np.zeros((*is_free.shape, parts[0].columns.shape[-2]))
    start[..., 0] = np.log(np.where(is_free & (odds > 0), odds, 1))
    return start.reshape(*is_free.shape[:-1], -1)


def _sums(
    part: Observations, coefficients: Array, possible: Array, is_free: Array
) -> tuple[Array, Array, Array]:
    """Return each cell's log-likelihood, score and information.

    Level k has the score Σ w (yₖ − πₖ) x. The information has the block Σ w πₖ (1 − πₖ) x xᵀ for a
    level with itself, and −Σ w πₖ πₗ x xᵀ for two levels. Both are 0 for a level that is not free.
    """
    cells, w, x, y = part
    fits, p, entries = x.shape
    chances = level_chances(cells, coefficients, possible, x)
    likelihood = cells.dot(w, (y * np.log(np.maximum(chances, _SMALLEST_CHANCE))).sum(axis=1))

    has_coefficients = cells.spread(is_free.swapaxes(-1, -2))
    pi = chances[:, 1:] * has_coefficients
    residuals = w[:, None] * (y[:, 1:] * has_coefficients - pi)
    score = cells.dot(residuals[:, :, None], x[:, None]).reshape(fits, -1, cells.count)

    information = -cells.cross_products(w, (pi[:, :, None] * x[:, None]).reshape(fits, -1, entries))
    own_blocks = cells.cross_products(w[:, None] * pi * (1 - pi), x[:, None])
    for level in range(pi.shape[1]):
        own = slice(level * p, (level + 1) * p)
        information[..., own, own] = own_blocks[:, level]
    return likelihood, score.swapaxes(-1, -2), information
