"""Turn a large array between (replicates × rows) and (rows × replicates). It serves speed alone."""

import numpy as np

from survboot.arrays import Array

_VALUES_AT_ONCE = 1 << 15  # few enough for the processor's cache


def transposed(values: Array) -> Array:
    """Return the transpose of a matrix, with each of its rows in one piece. It need not copy."""
    if values.T.flags.c_contiguous or values.size <= _VALUES_AT_ONCE:
        return np.ascontiguousarray(values.T)
    result = np.empty(values.shape[::-1], values.dtype)
    source, target = (values, result.T) if len(values) > len(result) else (values.T, result)
    step = max(_VALUES_AT_ONCE // source.shape[1], 1)
    for start in range(0, len(source), step):
        target[start : start + step] = source[start : start + step]
    return result
