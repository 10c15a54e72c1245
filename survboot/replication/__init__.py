"""Replication schemes: one file for each, and the table that names them.

Begin with `scheme.py`, which says what every scheme gives, and then read `rescaled.py`, the
default. A scheme's file begins with its formula, and the class below that draws the random numbers.
"""

from survboot.replication.balanced import BalancedHalves
from survboot.replication.bernoulli import Bernoulli
from survboot.replication.jackknife import Jackknife
from survboot.replication.rao_wu import RaoWu
from survboot.replication.rescaled import Rescaled
from survboot.replication.scheme import ResamplingScheme, SchemeTraits
from survboot.replication.successive_differences import SuccessiveDifferences
from survboot.replication.supplied import supplied_traits
from survboot.replication.unscaled import Unscaled
from survboot.spec.design import Design

SCHEMES: dict[str, type[ResamplingScheme]] = {
    "rescaled": Rescaled,
    "rao-wu": RaoWu,
    "bernoulli": Bernoulli,
    "jackknife": Jackknife,
    "unscaled-bootstrap": Unscaled,
    "brr": BalancedHalves,
    "sdr": SuccessiveDifferences,
}


def scheme_traits(design: Design) -> SchemeTraits:
    """Return the traits of the scheme that a design asks for, without reading any data."""
    if design.replicate_weights:
        return supplied_traits(design.replicate_weights)
    if design.variance.scheme:
        return SCHEMES[design.variance.scheme].traits
    return SchemeTraits()
