"""Quantiles of Student's t. The usual ones come from a finite sum, as scipy is slow to load."""

import math
from functools import lru_cache

import numpy as np

from survboot.arrays import Array

_MOST_DF = 2000
_MOST_CONFIDENCE = 0.999  # beyond these, rounding in the sum would show


def t_quantile(df: Array, confidence: float) -> Array:
    """The t such that P(|T| < t) is `confidence`; NaN without degrees of freedom."""
    distinct, place = np.unique(np.where(df > 0, df, np.nan), return_inverse=True)
    usual = (np.rint(distinct) == distinct) & (distinct <= _MOST_DF)
    usual &= confidence <= _MOST_CONFIDENCE
    out = np.full(len(distinct), np.nan)
    out[usual] = [_for_whole(int(whole), confidence) for whole in distinct[usual]]
    if (others := ~usual & ~np.isnan(distinct)).any():
        from scipy.special import stdtrit

        out[others] = stdtrit(distinct[others], (1 + confidence) / 2)
    return out[place]


@lru_cache(maxsize=4096)
def _for_whole(df: int, confidence: float) -> float:
    """Newton's method on Abramowitz and Stegun's 26.7.3 and 26.7.4, in θ = arctan(t/√df).

    The probability is concave in θ, so the steps from 0 rise to the root.
    """
    odd, powers = df % 2, np.arange(df % 2, df + 1, 2)
    terms = np.cumprod(np.append(1, (powers[1:] - 1) / powers[1:]))
    scale, angle = 2 / math.pi if odd else 1, 0.0
    while True:
        cosines = terms * np.exp(powers * math.log1p(-(math.sin(angle) ** 2)) / 2)
        reached = scale * (odd * angle + math.sin(angle) * cosines[:-1].sum())
        step = (confidence - reached) * math.cos(angle) / (scale * df * cosines[-1])
        angle += step
        if step <= 1e-10 * angle:
            return math.sqrt(df) * math.tan(angle)
