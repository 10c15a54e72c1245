"""Damping, Fay's idea for any scheme: a ← 1 + (1 − ρ)(a − 1), and c ← c/(1 − ρ)².

Totals keep their variance exactly, and no row drops out of a replicate.
"""

from dataclasses import replace

from survboot.arrays.block import Block
from survboot.replication.scheme import Scheme


class Damped(Scheme):
    def __init__(self, scheme: Scheme, rho: float) -> None:
        self._scheme, self.rho, self.traits = scheme, rho, scheme.traits
        self.resamples, self.any_count = scheme.resamples, scheme.any_count
        self.by_group, self.bytes_per_replicate = scheme.by_group, scheme.bytes_per_replicate
        scale, formula = (1 - rho) ** -2, scheme.formula
        self.formula = replace(formula, coefficients=formula.coefficients * scale, scale=scale)

    def block(self, span: range) -> Block:
        return self._scheme.block(span).mapped(lambda a: self.rho + (1 - self.rho) * a)
