"""The derivatives of one step in all waves, joined into those of the whole sample.

No wave's weights rest on another's. So each joined matrix has a block for each wave, and a backward
pass goes through all waves at once. Going through them in turn would take time in their square.
"""

from collections.abc import Hashable, Sequence
from graphlib import TopologicalSorter

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import FACTOR, RATIO, Derivative, Sparse, sparse_matrix
from survboot.design.sample import LinkedWaves

_BY_ROW = (RATIO, FACTOR)

_Blocks = dict[
    int, Sparse
]  # one partial derivative, a matrix or a vector, by the number of the wave


def joined_over_waves(
    by_wave: Sequence[Sequence[Derivative]], waves: LinkedWaves
) -> list[Derivative]:
    """Join the derivatives that each wave's step gave.

    A quantity that goes by the same name in several waves, such as a calibration's λ, becomes one
    vector, in which the waves' elements stand one after the other.
    """
    partials: dict[Hashable, dict[Hashable, _Blocks]] = {}
    sizes: dict[Hashable, Array] = {}  # of each quantity, by wave
    for wave, derivatives in enumerate(by_wave):
        for of, by in derivatives:
            for name, partial in by.items():
                partials.setdefault(of, {}).setdefault(name, {})[wave] = partial
                sizes.setdefault(of, np.zeros(len(by_wave), int))[wave] = partial.shape[0]

    # Where each wave's elements of a quantity stand in the joined one.
    places: dict[Hashable, Sequence[Array]] = {
        name: np.split(np.arange(by_wave.sum()), np.cumsum(by_wave)[:-1])
        for name, by_wave in sizes.items()
        if name not in _BY_ROW
    }
    places |= dict.fromkeys(_BY_ROW, waves.rows)

    made_from = {of: [name for name in by if name not in _BY_ROW] for of, by in partials.items()}
    return [
        Derivative(
            of,
            {name: _joined(each, places[of], places[name]) for name, each in partials[of].items()},
        )
        for of in TopologicalSorter(made_from).static_order()
    ]


def _joined(blocks: _Blocks, rows: Sequence[Array], columns: Sequence[Array]) -> Sparse | Array:
    """Return the matrix that has each wave's block in that wave's `rows` and `columns`."""
    shape = (sum(map(len, rows)), sum(map(len, columns)))
    if rows is columns and all(block.ndim == 1 for block in blocks.values()):
        diagonal = np.zeros(shape[0])
        for wave, block in blocks.items():
            diagonal[rows[wave]] = block
        return diagonal

    pieces = []
    for wave, block in blocks.items():
        if block.ndim == 1:
            pieces.append((block, rows[wave], columns[wave]))
        else:
            entries = block.tocoo()
            pieces.append((entries.data, rows[wave][entries.row], columns[wave][entries.col]))
    values, in_rows, in_columns = map(np.concatenate, zip(*pieces))
    return sparse_matrix(values, in_rows, in_columns, shape)
