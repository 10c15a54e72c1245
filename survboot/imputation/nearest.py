"""Nearest-neighbour imputation: a gap takes the value of the closest respondent of its class.

The distance is Euclidean, on predictors that are each divided by their spread. Ties are drawn at
random.

Matching again in each replicate would overstate the variance, and keeping the donors would
understate it. So in re-imputation a gap draws among its 3 nearest donors whose replicate factor is
above 0, in proportion to that factor.

Under `when_outside: draw`, the nearest are sought among the donors that give a value within the
gap's bounds.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.eligible_neighbours import EligibleNeighbours
from survboot.arrays.neighbours import Neighbours
from survboot.arrays.partition import Partition
from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_bounds import GapBounds, in_sample
from survboot.imputation.method import DonorMethod, Values

# Among how many of the nearest respondents a gap draws.
_NEIGHBOURS_IN_FULL_SAMPLE = 1
_NEIGHBOURS_IN_REPLICATE = 3
_NEIGHBOURS_AS_LOOKALIKES = 10
_STEPS_OF_A_UNIFORM = 2.0**26


class _NeighbourDraw(NamedTuple):
    """How the gaps draw among their nearest respondents."""

    neighbours: int  # among how many
    weights: Array  # (replicates × respondents), or one row for all
    uniforms: Array  # (replicates × gaps)


class Nearest(DonorMethod):
    """A gap's donor is the respondent of its class whose predictors are closest to its own."""

    phrase = "nearest-neighbour"
    adjustable = False
    weighted = False
    numeric_predictors = True
    measures_distance = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        self._eligible_in_full_sample: EligibleNeighbours | None = None

    @cached
    def _in_full_sample(self) -> Neighbours:
        return self._neighbours(self.predictors.values, self.classes.gaps)

    def donors(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return each gap's donor (replicates × gaps), and the classes without a positive factor.

        In such a class, all respondents count as having the factor 1.
        """
        draw, is_empty = self._draw_in(block, uniforms)
        return self._draw(draw, values), is_empty

    def donors_within(
        self, bounds: GapBounds, block: Block | None, values: Values, uniforms: Array
    ) -> tuple[Array, Array]:
        """Return the nearest donors that give values within the bounds, and the empty classes.

        If none of a gap's eligible donors has a positive factor, all count as having the factor 1.
        """
        draw, is_empty = self._draw_in(block, uniforms)
        return self._draw_within(bounds, self.keys(values), draw, values), is_empty

    def _draw_in(self, block: Block | None, uniforms: Array) -> tuple[_NeighbourDraw, Array]:
        """Return how the full sample or a block draws, and the classes without a factor above 0."""
        respondents = self.classes.respondents
        if block is None:
            count = _NEIGHBOURS_IN_FULL_SAMPLE
            factors = np.ones((1, len(respondents)))
            if self.classes.waves_apart:
                # A draw among tied donors is added to the count of all donors before them, of any
                # wave. With fewer digits, that sum is exact.
                uniforms = (np.floor(uniforms * _STEPS_OF_A_UNIFORM) + 0.5) / _STEPS_OF_A_UNIFORM
        else:
            count = _NEIGHBOURS_IN_REPLICATE
            factors = np.maximum(respondents.pick(block.factor), 0)
        is_empty = respondents.sums(factors) == 0
        factors = np.where(respondents.spread(is_empty), 1.0, factors)
        return _NeighbourDraw(count, factors, uniforms), is_empty

    def lookalikes(self, values: Values, uniforms: Array) -> Array:
        """Draw for each gap one of its 10 nearest respondents, with equal chances."""
        return self._draw(self._draw_of_lookalikes(uniforms), values)

    def lookalikes_within(self, bounds: GapBounds, values: Values, uniforms: Array) -> Array:
        """Draw for each gap one of its 10 nearest eligible respondents, with equal chances."""
        return self._draw_within(bounds, self.keys({}), self._draw_of_lookalikes(uniforms), values)

    def _draw_of_lookalikes(self, uniforms: Array) -> _NeighbourDraw:
        equal_weights = np.ones((1, len(self.classes.respondents)))
        return _NeighbourDraw(_NEIGHBOURS_AS_LOOKALIKES, equal_weights, uniforms)

    def residuals(self, responses: Array) -> Array:
        """Return each response (responses × respondents) less that of a near respondent.

        A respondent would be its own nearest neighbour. So the respondents are dealt into two
        halves, and each is matched in the other half, unless it is alone in its class.
        """
        respondents = self.classes.respondents
        neighbours = self._neighbours(self.predictors.values, respondents)
        is_odd = np.arange(len(respondents)) % 2 == 1
        is_alone = (respondents.sizes == 1)[respondents.cells]
        tie_breakers = np.full(len(respondents), 0.5)
        nearest_even = neighbours.draw(1, (~is_odd | is_alone).astype(float), tie_breakers)
        nearest_odd = neighbours.draw(1, (is_odd | is_alone).astype(float), tie_breakers)
        return responses - responses[:, np.where(is_odd, nearest_even, nearest_odd)]

    def _neighbours(self, predictors: Values, recipients: Partition) -> Neighbours:
        """Prepare the search for the respondents near each recipient. `predictors` are by row."""
        respondents = self.classes.respondents
        return Neighbours(
            self._coordinates(predictors, respondents),
            respondents.cells,
            self._coordinates(predictors, recipients),
            recipients.cells,
        )

    def _coordinates(self, predictors: Values, members: Partition) -> Array:
        """Return the scaled predictors (predictors × entries) of the respondents or of the gaps."""
        respondents = self.classes.respondents
        # Measuring from one respondent keeps large values from swamping small distances.
        origin = respondents.rows[0]
        if self.classes.waves_apart:
            origin = members.spread(respondents.rows[respondents.starts])
        coordinates = []
        for name, x in predictors.items():
            spread = self.predictors.distance_scale[name]
            if isinstance(spread, np.ndarray):
                spread = members.pick(spread)
            coordinates.append((members.pick(x) - x[origin]) / spread)
        return np.array(coordinates)

    def _predictors_move(self, values: Values) -> bool:
        return any(name in values for name in self.predictors.varying)

    def _predictors_in(self, replicate: int, values: Values) -> Values:
        """Return the predictors' values by row, in one replicate."""
        moved = [name for name in self.predictors.varying if name in values]
        return self.predictors.values | {name: values[name][replicate] for name in moved}

    def _neighbours_in(self, replicate: int, values: Values) -> Neighbours:
        """Return the search for one replicate, which is new if any predictor has moved."""
        if not self._predictors_move(values):
            return self._in_full_sample
        return self._neighbours(self._predictors_in(replicate, values), self.classes.gaps)

    def _draw(self, draw: _NeighbourDraw, values: Values) -> Array:
        """Draw among the nearest respondents that have a weight, in proportion to it."""
        donors = np.empty(draw.uniforms.shape, np.intp)
        for replicate, uniforms in enumerate(draw.uniforms):
            donors[replicate] = self._neighbours_in(replicate, values).draw(
                draw.neighbours, in_sample(draw.weights, replicate), uniforms
            )
        return donors

    def _eligible_neighbours_in(
        self, replicate: int, keys: Array, on_keys: GapBounds, values: Values
    ) -> EligibleNeighbours:
        """Return the search for one replicate, which is new if anything in it has moved."""
        is_fixed = keys.ndim == 1 and not on_keys.vary and not self._predictors_move(values)
        if is_fixed and self._eligible_in_full_sample is not None:
            return self._eligible_in_full_sample
        predictors = self._predictors_in(replicate, values)
        neighbours = EligibleNeighbours(
            self._coordinates(predictors, self.classes.respondents),
            self._coordinates(predictors, self.classes.gaps),
            self.eligible.in_sample(keys, on_keys, replicate),
        )
        if is_fixed:
            self._eligible_in_full_sample = neighbours
        return neighbours

    def _draw_within(
        self, bounds: GapBounds, keys: Array, draw: _NeighbourDraw, values: Values
    ) -> Array:
        """Draw as `_draw` does, among the respondents whose `keys` make them eligible."""
        on_keys = self.bounds_on_keys(bounds, values)
        equal_weights = np.ones(len(self.classes.respondents))
        donors = np.empty(draw.uniforms.shape, np.intp)
        for replicate, uniforms in enumerate(draw.uniforms):
            neighbours = self._eligible_neighbours_in(replicate, keys, on_keys, values)
            donors[replicate] = neighbours.draw_eligible(
                draw.neighbours, in_sample(draw.weights, replicate), equal_weights, uniforms
            )
        return donors
