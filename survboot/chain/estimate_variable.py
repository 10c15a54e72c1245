"""An estimate as a variable: each row gets the estimate of its domain."""

from survboot.chain.deriving_step import DerivingStep
from survboot.spec.derive import Derivation, EstimateAsVariable


class EstimateStep(DerivingStep):
    """An estimate as a variable: each row gets the estimate of its domain."""

    uses_weights = True

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, EstimateAsVariable)
