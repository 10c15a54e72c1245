"""The order of a long array, for which `np.argsort` jumps about in memory."""

import numpy as np

from survboot.arrays import Array

_LONG = 20_000


def sort_order(values: Array) -> Array:
    """As `np.argsort`, for finite values. Sorting numbers is far quicker than sorting places."""
    if len(values) < _LONG or not (spread := np.ptp(values)) > 1e-200:
        return np.argsort(values)
    bits = len(values).bit_length()
    keys = ((values - values.min()) * (2.0 ** (62 - bits) / spread)).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(values))
    keys.sort()
    keys &= (1 << bits) - 1
    # Values that were rounded to one key may still stand in the wrong order.
    nearly = values.take(keys)
    in_order = (nearly[1:] >= nearly[:-1]).all()
    return keys if in_order else keys.take(np.argsort(nearly, kind="stable"))
