"""A quantile in the form in which Woodruff's interval linearises it, which needs no density.

Let F be the share of the weight at or below the quantile. As F rises, the quantile falls:

    z of the quantile = −slope × z of F

The slope is the quantile's SE over that of F, and `variance/woodruff.py` finds it. With it the sum
of z has the variance that the row shows. Any slope will do to tell which rows have a derivative.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.estimands.estimand import Estimand
from survboot.statistics.bands import Band, bands_between
from survboot.statistics.quantiles import DistributionFunction, Quantile, cuts_at
from survboot.statistics.statistic import Subject


def takes_woodruff(estimand: Estimand) -> bool:
    """Say whether an estimand's linearised rows take Woodruff's interval."""
    return bool(estimand.statistic.probabilities) and estimand.request.interval != "t"


def by_its_share(estimand: Estimand, slopes: Array | float = 1) -> Estimand:
    """Return an estimand in this form if it `takes_woodruff`, and else as it is.

    `slopes` runs over its domains and terms.
    """
    if not takes_woodruff(estimand):
        return estimand
    shape = (estimand.domains.count, len(estimand.statistic.terms))
    slopes = np.broadcast_to(slopes, shape[0] * shape[1]).reshape(shape)
    return estimand.with_statistic(QuantileByShare(Subject(estimand.statistic.request), slopes))


class QuantileByShare(Quantile):
    """Quantiles whose derivatives are those of the shares up to them, times given slopes."""

    def __init__(self, subject: Subject, slopes: Array) -> None:
        """Take a slope for each domain and each term (domains × terms)."""
        super().__init__(subject)
        self._slopes = slopes

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The derivative by an entry's weight is slope × (F − 1[y ≤ q]) / Σw.

        It is NaN at the largest of a domain's values, unless all are equal. F is 1 there whatever
        the weights are, and would show no variance.
        """
        y = values[0]
        cuts = cuts_at(self.compute(cells, weights, values))
        shares = DistributionFunction(self, cuts).compute(cells, weights, values)
        extremes = np.full((2, cells.count), np.nan)
        has_entries = cells.sizes > 0
        for extreme, function in zip(extremes, (np.minimum, np.maximum)):
            extreme[has_entries] = function.reduceat(y, cells.starts[has_entries])
        least, largest = extremes[..., None]
        is_at_top = (cuts >= largest) & (cuts_at(least) < largest)
        slopes = np.where(is_at_top, np.nan, self._slopes)
        return bands_between(cuts, shares, divide(-slopes, cells.sums(weights)[:, None]))
