"""The number of each row's group, by the weighted quantiles of a variable."""

from survboot.chain.deriving_step import DerivingStep
from survboot.spec.derive import Derivation, QuantileGroups


class QuantileGroupsStep(DerivingStep):
    """The number of each row's group, by the weighted quantiles of a variable."""

    uses_weights = True

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, QuantileGroups)
