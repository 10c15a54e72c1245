"""An estimate as a variable: each row gets the estimate of its domain.

The statistic is the one that a request would give, from `statistics/`. A replicate computes it
again with its own weights and completed values, so whatever rests on it has its sampling error too.
"""

from collections.abc import Hashable, Mapping

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative, Quantity
from survboot.chain.estimating_step import EstimatingStep
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.chain.step_domains import StepDomains
from survboot.spec.derive import Derivation, EstimateAsVariable
from survboot.spec.estimate import Estimate
from survboot.statistics import STATISTICS


class EstimateStep(EstimatingStep):
    """An entry with `statistic`."""

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, EstimateAsVariable)

    def prepare(self, data: FullSample) -> None:
        """Find the groups of a poverty line, whose median takes all rows whatever the `where`."""
        request = self.request
        self._threshold: tuple[Estimate, StepDomains] | None = None
        statistic = STATISTICS[request.statistic].threshold
        if statistic and not (request.line and request.line.value):
            threshold = Estimate.model_construct(statistic=statistic, by=request.line_by)
            key = f"{self.key}.line"
            standing = self.domains.standing_rows
            groups = StepDomains(threshold, key, data, self.variables, standing_rows=standing)
            self._threshold = (threshold, groups)

    def by_row(self, weights: Array, values: Mapping[str, Array]) -> Array:
        variables = [variable.in_samples(values).values for variable in self.variables]
        if self._threshold:
            variables.append(_estimate_by_row(*self._threshold, weights, variables, values))
        return _estimate_by_row(self.request, self.domains, weights, variables, values)

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A row's value moves as its domain's estimate does, by the statistic's own derivatives.

        A poverty line's median moves too, and enters as one more variable.
        """
        try:
            return self._derivatives(point)
        except NoDerivative as obstacle:
            raise NoDerivative(f"{self.key}: {obstacle}") from None

    def _derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        self.domains.refuse_if_moving(point.moving)
        weights = point.block.weights[0]
        variables = [variable.values for variable in self.variables]
        moving: list[Hashable | None] = [
            variable.name if variable.name in point.moving else None for variable in self.variables
        ]
        of_threshold = []
        if self._threshold:
            request, groups = self._threshold
            groups.refuse_if_moving(point.moving)
            threshold = Quantity(f"each row's threshold under {self.key}")
            of_threshold = groups.in_full_sample.derivatives(
                threshold, request, weights, variables, moving
            )
            variables.append(_estimate_by_row(request, groups, weights, variables, {}))
            moving.append(threshold)
        rows = self.domains.in_full_sample
        return of_threshold + rows.derivatives(self.name, self.request, weights, variables, moving)


def _estimate_by_row(
    request: Estimate,
    domains: StepDomains,
    weights: Array,
    variables: list[Array],
    values: Mapping[str, Array],
) -> Array:
    rows = domains.in_samples(weights, values)
    estimates = rows.estimates(request, weights, variables)[..., 0]
    return rows.to_rows(estimates)
