"""Expand the rows of a compressed SPSS file.

Each slot of 8 bytes is stored as a code of one byte, which stands for a small whole number, for
spaces or for a missing value. Any other slot has the code 253, and is stored in full. The file is
a series of words of 8 bytes: a word of eight codes, the slots that it leaves in full, and so on.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survboot.files.fast.layout import Array, Field, UnusualFile, cut

SLOT_BYTES = 8

_NO_SLOT = 0
_END_OF_FILE = 252
_IN_FULL = 253
_SPACES = 254
_MISSING = 255

# For each place in a word, the bits of the bytes up to and including that place.
_UP_TO_PLACE = np.array([(1 << 8 * (place + 1)) - 1 for place in range(8)], np.uint64)


def slots_of_codes(bias: float, missing_bits: int, byte_order: str) -> Array:
    """Return the slot for which each code stands, as a word with the bytes of the file."""
    slots = (np.arange(256) - bias).astype(f"{byte_order}f8")
    slots.view(f"{byte_order}u8")[_MISSING] = missing_bits
    slots.view("S8")[_SPACES] = b" " * SLOT_BYTES
    return slots.view("<u8")


class CodedRows(NamedTuple):
    """The compressed rows of a file."""

    pieces: Iterator[bytes]  # These may end anywhere in a row.
    slots_of_codes: Array
    slots_per_row: int
    n_rows: int | None  # None if the file does not say

    def blocks(self, fields: list[Field]) -> Iterator[list[Array]]:
        """Yield the fields' bytes for each block of rows. No other slot is expanded."""
        slots, packed_fields = _slots_of_fields(fields)
        rows_read = 0
        left_over = b""
        for piece in self.pieces:
            data = left_over + piece
            words = np.frombuffer(data, "<u8", len(data) // SLOT_BYTES)
            code_words, n_whole_words = _find_code_words(words)
            codes = words[code_words].view(np.uint8)
            ends = np.flatnonzero(codes == _END_OF_FILE)
            places = np.flatnonzero(codes[: ends[0] if len(ends) else None] != _NO_SLOT)

            n_rows = len(places) // self.slots_per_row
            n_used = n_rows * self.slots_per_row
            wanted = places[:n_used].reshape(n_rows, self.slots_per_row).take(slots, axis=1)
            rows = self._expand(words, code_words, codes, wanted)
            yield cut(rows.view(np.uint8), packed_fields)
            rows_read += n_rows

            if n_used == len(places):
                left_over = b"" if len(ends) else data[n_whole_words * SLOT_BYTES :]
            else:
                left_over = _from_code_on(data, code_words, int(places[n_used]))
            if len(ends):
                break
        if left_over or self.n_rows not in (None, rows_read):
            raise UnusualFile

    def _expand(self, words: Array, code_words: Array, codes: Array, places: Array) -> Array:
        """Return the slots whose codes are at these places in `codes`."""
        wanted_codes = codes.take(places)
        slots = self.slots_of_codes.take(wanted_codes)
        in_full = np.flatnonzero(wanted_codes == _IN_FULL)
        # The k-th code 253 of a word stands for the k-th word after it.
        places_in_full = places.take(in_full)
        word = places_in_full >> 3
        marks = (codes == _IN_FULL).view("<u8")
        k = np.bitwise_count(marks.take(word) & _UP_TO_PLACE.take(places_in_full & 7))
        slots.ravel()[in_full] = words.take(code_words.take(word) + k)
        return slots


def _slots_of_fields(fields: list[Field]) -> tuple[Array, list[Field]]:
    """Return the slots that the fields take, and the fields in a row of those slots alone."""
    slots: list[int] = []
    packed_fields = []
    for field in fields:
        packed_fields.append(field._replace(start=len(slots) * SLOT_BYTES))
        first = field.start // SLOT_BYTES
        slots.extend(range(first, first + math.ceil(field.width / SLOT_BYTES)))
    return np.array(slots), packed_fields


def _find_code_words(words: Array) -> tuple[Array, int]:
    """Return the positions of the words of codes, and how many words they and their slots take.

    The first word holds codes, and each such word says where the next is. A last one whose slots
    are not all there is left out.
    """
    n_words = len(words)
    n_in_full = np.bitwise_count((words.view(np.uint8) == _IN_FULL).view(np.uint64))
    # To follow the chain word by word would be slow. But a word surely holds codes if no word
    # before it, read as codes, would claim it as a slot. That finds nearly all of them.
    holds_codes = np.ones(n_words, bool)
    for distance in range(1, SLOT_BYTES + 1):
        holds_codes[distance:] &= n_in_full[:-distance] < distance

    # The others follow a slot that happens to have the byte 253. The chain leads to them.
    is_next_to_sure = np.zeros(n_words, bool)
    for count in range(SLOT_BYTES + 1):
        is_next_to_sure[count + 1 :] |= (holds_codes & (n_in_full == count))[: -count - 1]
    is_found = holds_codes.data  # Python indexes these views far more quickly than arrays.
    counts = n_in_full.data
    for word in np.flatnonzero(is_next_to_sure & ~holds_codes).tolist():
        while word < n_words and not is_found[word]:
            is_found[word] = True
            word += 1 + counts[word]

    code_words = np.flatnonzero(holds_codes)
    if n_words and code_words[-1] + n_in_full[code_words[-1]] >= n_words:
        return code_words[:-1], int(code_words[-1])
    return code_words, n_words


def _from_code_on(data: bytes, code_words: Array, place: int) -> bytes:
    """Return the data from one code on, without its word's earlier codes and their slots."""
    word, n_earlier = divmod(place, SLOT_BYTES)
    start = int(code_words[word]) * SLOT_BYTES
    codes = data[start : start + SLOT_BYTES]
    first_slot = start + SLOT_BYTES * (1 + codes[:n_earlier].count(_IN_FULL))
    return bytes(n_earlier) + codes[n_earlier:] + data[first_slot:]
