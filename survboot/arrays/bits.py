"""Flags of units in replicates, packed eight to a byte until they are used."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached

# Three exchanges turn a word's 8 × 8 bits about their diagonal: how far, and which bits.
_EXCHANGES = ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0))
_STRETCH = 1 << 17  # bytes at a time, few enough for the processor's cache


class Bits:
    """`packed` is (replicates × bytes), and `places` gives the number of each unit's bit."""

    def __init__(self, packed: Array, places: Array) -> None:
        self.packed, self.places, self.size = packed, places, len(packed)

    def only(self, groups: Array) -> "Bits":
        """Flags that are wanted in some groups alone (replicates × groups). See `Halves.packed`."""
        return self

    def part(self, some: slice) -> "Bits":
        """Those of some replicates."""
        return Bits(self.packed[some], self.places)

    @cached
    def by_replicate(self) -> Array:
        """(replicates × units), 0 or 1."""
        return np.unpackbits(self.packed, axis=1, bitorder="little").take(self.places, axis=1)

    def by_replicate_at(self, units: Array) -> Array:
        """As `by_replicate`, for some units."""
        byte, bit = np.divmod(self.places.take(units), 8)
        return (self.packed.take(byte, axis=1) >> bit.astype(np.uint8)) & 1

    def of_units(self, units: Array) -> Array:
        """(…, replicates), 0 or 1."""
        packed = self._by_bit.take(self.places.take(units), axis=0)
        flags = np.unpackbits(packed, bitorder="little")
        return flags.reshape(*units.shape, 8 * packed.shape[-1])[..., : self.size]

    @cached
    def _by_bit(self) -> Array:
        """(bits × bytes), with eight replicates to a byte."""
        width, length = -(-self.size // 8), self.packed.shape[1]
        by_bit, step = np.empty((8 * length, width), np.uint8), max(_STRETCH // (8 * width), 1)
        for start in range(0, length, step):
            part = self.packed[:, start : start + step]
            turned = np.zeros((width, part.shape[1], 8), np.uint8)
            for replicate, row in enumerate(part):
                turned[replicate // 8, :, replicate % 8] = row
            words = turned.view("<u8")
            for distance, mask in _EXCHANGES:
                differing = (words ^ (words >> np.uint64(distance))) & np.uint64(mask)
                words ^= differing ^ (differing << np.uint64(distance))
            for byte, column in enumerate(turned):
                by_bit[8 * start : 8 * (start + step), byte] = column.ravel()
        return by_bit
