"""A hot deck's donors for two passes at once. This file serves speed and memory alone.

The passes of a replicate share its weights, and so the table from which donors are drawn. The first
pass therefore draws for the next one too, and the block keeps those donors in place of the tables,
which are much larger. Each pass gets the donors that it would have drawn itself.
"""

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.imputation.method import DonorMethod


def donors_drawn_ahead(
    method: DonorMethod, block: Block | None, keys: Array, next_keys: Array | None
) -> tuple[Array, Array] | None:
    """Return what `method.donors` gives for the pass with `keys`, or None if it must draw alone.

    `keys` and `next_keys` (replicates × 1) are the roots of the random numbers of this pass, and of
    the next one if there is any.
    """
    if block is None or block.is_full_sample or not method.draws_by_weight_alone:
        return None
    waiting: dict[bytes, tuple[Array, Array]] = block.once((method, "drawn ahead"), dict)
    if next_keys is None:
        return waiting.pop(keys.tobytes(), None)
    (donors, next_donors), is_empty = method.classes.draw_for_passes(block, [keys, next_keys])
    waiting[next_keys.tobytes()] = (next_donors, is_empty)
    return donors, is_empty
