"""How far to either side of a quantile its density is measured (Hall and Sheather 1988)."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide

_NORMAL_975 = 1.96
_MOST_OF_TAIL = 0.9  # The band takes no more than this share of the smaller tail.


def bandwidth(p: Array, n: Array) -> Array:
    """Return h, a share of the weight, for the quantile at p of a sample of the effective size n.

        h = min((1.5 · 1.96² φ(z)² / ((2 z² + 1) n))^⅓, 0.9 p, 0.9 (1 − p))

    z is the standard normal quantile at p, and φ the normal density. h is NaN unless 0 < p < 1.
    """
    from scipy.special import ndtri

    p = np.where((p > 0) & (p < 1), p, np.nan)
    z = ndtri(p)
    normal_density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    cube = divide(1.5 * _NORMAL_975**2 * normal_density**2, (2 * z**2 + 1) * n)
    return np.minimum(np.cbrt(cube), _MOST_OF_TAIL * np.minimum(p, 1 - p))
