"""Gather the blocks of a file's rows into columns of numbers and of undecoded text."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from survboot.files.code_pages import RAW_BYTES
from survboot.files.fast.layout import Array, Field, Numbers, RowLayout, UnusualFile, at_every_byte

_NUMBERS_AT_ONCE = 1 << 14  # so few that they stay in the processor's cache


class StoredNumbers:
    """A column of numbers, in the bytes of its file."""

    def __init__(self, to_numbers: Callable[[Array], Numbers], width: int) -> None:
        self._to_numbers = to_numbers
        self._width = width
        self._blocks: list[Array] = []

    def add(self, cells: Array) -> None:
        """Append a matrix of rows × bytes."""
        # Whole cells are copied far more quickly than their bytes one by one.
        self._blocks.append(cells.view(f"V{self._width}").copy().view(np.uint8))

    def numbers(self) -> Numbers:
        """Return all the numbers."""
        cells = np.concatenate(self._blocks)
        starts = range(0, len(cells), _NUMBERS_AT_ONCE)
        parts = [self._to_numbers(cells[start : start + _NUMBERS_AT_ONCE]) for start in starts]
        values, letters = zip(*parts)
        has_letters = letters[0] is not None
        return Numbers(np.concatenate(values), np.concatenate(letters) if has_letters else None)

    def begins_with(self, cells: list[Any]) -> bool:
        """Say whether the column begins with these cells from the library."""
        values, letters = self._to_numbers(self._blocks[0][: len(cells)].copy())
        for row, (value, cell) in enumerate(zip(values.tolist(), cells)):
            if letters is not None and letters[row]:
                agrees = cell == chr(letters[row])
            elif math.isnan(value):
                agrees = cell is None or (isinstance(cell, float) and math.isnan(cell))
            else:
                agrees = cell == value
            if not agrees:
                return False
        return True


class StoredText:
    """A column of text. Each of its `blocks` holds some cells, with a zero byte between two."""

    def __init__(self, is_padded_with_spaces: bool) -> None:
        self._is_padded_with_spaces = is_padded_with_spaces
        self.blocks: list[bytes] = []

    def add(self, cells: Array) -> None:
        """Append a matrix of rows × bytes, less what fills each cell after its text."""
        n_rows, width = cells.shape
        # One more byte leaves room for a zero after even a full cell.
        padded = np.zeros((n_rows, width + 1), np.uint8)
        padded[:, :width].view(f"V{width}")[:] = cells.view(f"V{width}")
        visible = padded * (padded != ord(" ")) if self._is_padded_with_spaces else padded
        lengths = np.strings.str_len(visible.view(f"S{width + 1}").ravel())
        joined = _join(padded, lengths)
        # A text ends at its first zero. Stata leaves after it whatever was in memory.
        if np.count_nonzero(joined) != lengths.sum():
            joined = _join(padded, lengths=(padded == 0).argmax(axis=1))
        self.blocks.append(joined[:-1].tobytes())

    def begins_with(self, cells: list[Any]) -> bool:
        """Say whether the column begins with these cells from the library."""
        texts = self.blocks[0].split(b"\0", len(cells))
        return all(text.decode(RAW_BYTES) == cell for text, cell in zip(texts, cells))


def _join(padded: Array, lengths: Array) -> Array:
    """Return the first `lengths` bytes of each row of a matrix, with a zero after each row's."""
    n_rows, width = padded.shape
    data = padded.ravel()
    if lengths.min() == width - 1:
        return data
    data[np.arange(0, n_rows * width, width) + lengths] = 0
    # Each row's mask is a stretch of one series of `width` ones and as many zeros.
    masks = at_every_byte(np.arange(2 * width) < width, f"V{width}")
    return data[masks[width - 1 - lengths].view(bool)]


def collect(layout: RowLayout, fields: list[Field]) -> list[StoredNumbers | StoredText]:
    """Read some fields of all rows, in one pass through the file."""
    columns = [
        StoredNumbers(field.to_numbers, field.width)
        if field.to_numbers
        else StoredText(layout.pads_with_spaces)
        for field in fields
    ]
    has_rows = False
    for block in layout.blocks(fields):
        if len(block[0]):
            has_rows = True
            for column, cells in zip(columns, block):
                column.add(cells)
    if not has_rows:
        raise UnusualFile
    return columns
