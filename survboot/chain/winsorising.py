"""A variable with its largest values cut back, after Kokic and Bell (1994)."""

from survboot.chain.deriving_step import DerivingStep
from survboot.spec.derive import Derivation, Winsorise


class WinsorisingStep(DerivingStep):
    """A variable with its largest values cut back, after Kokic and Bell (1994)."""

    uses_weights = True

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, Winsorise)
