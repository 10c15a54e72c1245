"""Two operations on matrices, which the derivatives of calibrations and propensities share."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse
from survboot.arrays.solve import divide

# With 1 on the diagonal, an eigenvalue below this is the rounding of a 0.
_LEAST_EIGENVALUE = 1e-12


def generalised_inverse(matrices: Array) -> Array:
    """Return a generalised inverse of each symmetric matrix in a stack (…, p, p).

    Any such inverse gives the same fitted values. This one is Moore and Penrose's, of the matrix
    scaled to 1 on its diagonal. Dropping columns in their order, as `Factorised` does, can miss
    that a very small last level is redundant, and an inverse would then hold nothing but rounding.
    """
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    scale = divide(1, np.sqrt(diagonal), 1)
    eigenvalues, vectors = np.linalg.eigh(matrices * scale[..., :, None] * scale[..., None, :])
    eigenvalues[np.abs(eigenvalues) < _LEAST_EIGENVALUE] = 0
    vectors *= scale[..., :, None]
    return (vectors * divide(1, eigenvalues, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


def rows_times(matrix: Sparse, multipliers: Array) -> Sparse:
    """Return a sparse matrix with each of its rows multiplied by a number."""
    product = matrix.copy()
    product.data *= np.repeat(multipliers, np.diff(matrix.indptr))
    product.eliminate_zeros()
    return product
