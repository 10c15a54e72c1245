"""Expand the rows of a SAS file that was saved with `COMPRESS=YES`.

A row is a series of runs. Each begins with a command, which says to copy the bytes that follow, or
to repeat one byte. Where a run begins is known only from the run before it. So the first runs of
all rows are expanded at once, then their second runs, and so on.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from survboot.files.fast.layout import Array, Field, UnusualFile, at_every_byte


class _Command(NamedTuple):
    """What the first four bits of a run say. Its next four bits add to its length."""

    shortest: int
    has_length_byte: bool = False  # Then those four bits count 256 each.
    copies: bool = False
    repeats: bytes = b""  # If it neither copies nor names a byte, the byte follows.


_COMMANDS = {
    0: _Command(64, has_length_byte=True, copies=True),
    1: _Command(4160, has_length_byte=True, copies=True),
    2: _Command(96, copies=True),
    4: _Command(18, has_length_byte=True),
    5: _Command(17, has_length_byte=True, repeats=b"@"),
    6: _Command(17, has_length_byte=True, repeats=b" "),
    7: _Command(17, has_length_byte=True, repeats=b"\0"),
    8: _Command(1, copies=True),
    9: _Command(17, copies=True),
    10: _Command(33, copies=True),
    11: _Command(49, copies=True),
    12: _Command(3),
    13: _Command(2, repeats=b"@"),
    14: _Command(2, repeats=b" "),
    15: _Command(2, repeats=b"\0"),
}
# So many bytes are written at once. What goes past the end of a run, the next run overwrites.
_STRETCH = 32
# To repeat a byte is to copy a stretch of it. Those stretches are put after the stored bytes.
_REPEATS = np.arange(256, dtype=np.uint8).repeat(_STRETCH)
_RUNS_WRITTEN_AT_ONCE = 8000

# A cursor holds two places, so that one addition moves both. Its high bits are the place of a
# row's next run among the expanded bytes, and its low bits the place among the stored bytes.
_STORED_BITS = 32
_STORED = (1 << _STORED_BITS) - 1
_OVERRUN = 1 << 62  # This move takes a cursor past the end of any row.


class _Runs(NamedTuple):
    """Tables of runs, by their first two bytes as a little-endian integer."""

    # What the run adds to a cursor.
    move: Array
    # The byte to repeat, or one of the three codes below.
    repeated: Array


_COPIES_FROM_SECOND_BYTE = -1
_COPIES_FROM_THIRD_BYTE = -2
_REPEATS_THIRD_BYTE = -3


@cache
def _tables() -> _Runs:
    second_byte, first_byte = np.divmod(np.arange(1 << 16), 256)
    move = np.full(1 << 16, _OVERRUN)  # An unknown command is thus found out.
    repeated = np.zeros(1 << 16, np.int16)
    for number, command in _COMMANDS.items():
        runs = np.flatnonzero(first_byte >> 4 == number)
        extra = first_byte[runs] & 15
        if command.has_length_byte:
            extra = 256 * extra + second_byte[runs]
        length = command.shortest + extra
        operand_bytes = length if command.copies else int(not command.repeats)
        move[runs] = (length << _STORED_BITS) + 1 + command.has_length_byte + operand_bytes
        if command.repeats:
            repeated[runs] = ord(command.repeats)
        elif command.has_length_byte:
            repeated[runs] = _COPIES_FROM_THIRD_BYTE if command.copies else _REPEATS_THIRD_BYTE
        else:
            repeated[runs] = _COPIES_FROM_SECOND_BYTE if command.copies else second_byte[runs]
    return _Runs(move, repeated)


def expand_rows(
    data: Array, starts: Array, lengths: Array, row_bytes: int, fields: list[Field]
) -> Array:
    """Return a matrix of rows × bytes, in which only the bytes of the fields need be right.

    The compressed rows have these starts and lengths in `data`.
    """
    rows = np.empty((len(starts), row_bytes + _STRETCH), np.uint8)
    if len(rows):
        writer = _RunWriter(data, rows.ravel())
        row_starts = np.arange(len(rows)) * rows.shape[1]
        first_cursors = (row_starts << _STORED_BITS) + starts
        last_cursors = first_cursors + (row_bytes << _STORED_BITS) + lengths
        if 4 * sum(field.width for field in fields) > row_bytes:
            _write_all_runs(writer, first_cursors, last_cursors)
        else:
            _write_wanted_runs(writer, first_cursors, last_cursors, _next_stops(fields, row_bytes))
    return rows[:, :row_bytes]


class _RunWriter:
    """Writes runs among the expanded bytes. Each row's runs must come in their order."""

    def __init__(self, data: Array, expanded: Array) -> None:
        self._first_repeat = len(data)
        self.stored = np.concatenate([data, _REPEATS])
        self._from = at_every_byte(self.stored, f"V{_STRETCH}")
        self._to = at_every_byte(expanded, f"V{_STRETCH}")

    def runs_at(self, cursor: Array) -> Array:
        """Return the first two bytes of the runs at some cursors."""
        place = cursor & _STORED
        first_byte = self.stored.take(place, mode="clip")
        second_byte = self.stored[1:].take(place, mode="clip")
        return (second_byte.astype(np.uint16) << 8 | first_byte).astype(np.intp)

    def write(self, cursor: Array, run: Array, moved: Array) -> None:
        """Write the runs that take some cursors to `moved`."""
        if (moved & _STORED).max() > self._first_repeat:
            raise UnusualFile
        repeated = _tables().repeated.take(run)
        origin = (cursor & _STORED) + 1
        # The stretches of repeated bytes come last, so the greater origin is the right one.
        np.maximum(origin, (repeated >= 0) * self._origin_of_repeat(repeated), out=origin)
        target = cursor >> _STORED_BITS
        is_long = moved - cursor >= (_STRETCH + 1) << _STORED_BITS
        if repeated.min() < _COPIES_FROM_SECOND_BYTE:
            origin[repeated < _COPIES_FROM_SECOND_BYTE] += 1
            by_third = repeated == _REPEATS_THIRD_BYTE
            origin[by_third] = self._origin_of_repeat(self.stored[origin[by_third]])
        self._to[target] = self._from[origin]
        if is_long.any():
            self._write_rest(origin[is_long], target[is_long], moved[is_long] >> _STORED_BITS)

    def _origin_of_repeat(self, byte: Array) -> Array:
        return self._first_repeat + _STRETCH * byte.astype(np.int32)

    def _write_rest(self, origin: Array, target: Array, end: Array) -> None:
        """Write long runs after their first stretch. The last stretch ends just with its run."""
        copies = origin < self._first_repeat
        while len(target):
            step = np.minimum(end - target - _STRETCH, _STRETCH)
            origin = origin + step * copies
            target = target + step
            self._to[target] = self._from[origin]
            goes_on = target + _STRETCH < end
            origin, target, end, copies = (part[goes_on] for part in (origin, target, end, copies))


def _write_all_runs(writer: _RunWriter, cursor: Array, last_cursor: Array) -> None:
    """Write every run from each row's first cursor to its last."""
    while len(cursor):
        run = writer.runs_at(cursor)
        moved = cursor + _tables().move.take(run)
        goes_on = _goes_on(moved, last_cursor)
        writer.write(cursor, run, moved)
        cursor = moved
        if not goes_on.all():
            cursor = cursor[goes_on]
            last_cursor = last_cursor[goes_on]


def _write_wanted_runs(
    writer: _RunWriter, cursor: Array, last_cursor: Array, next_stops: Array
) -> None:
    """Pass over the runs of each row, and stop to write only those that hold a wanted byte."""
    # The first byte alone gives the move of a short run. A run with a length byte forces a stop.
    moves = _tables().move
    short_moves = np.where(moves[:256] == moves[256:512], moves[:256], _OVERRUN)
    row_start = cursor & ~_STORED
    stop = row_start + next_stops[0]
    waiting = []
    n_waiting = 0
    while len(cursor):
        moved = cursor + short_moves.take(writer.stored.take(cursor & _STORED, mode="clip"))
        (stopped,) = (moved >= stop).nonzero()
        if len(stopped):
            before = cursor.take(stopped)
            run = writer.runs_at(before)
            moved[stopped] = after = before + moves.take(run)
            is_whole = ~_goes_on(after, last_cursor.take(stopped))
            start = row_start.take(stopped)
            stop[stopped] = start + next_stops.take((after - start) >> _STORED_BITS, mode="clip")
            waiting.append((before, run, after))
            n_waiting += len(stopped)
            if is_whole.any():
                goes_on = moved != last_cursor
                states = (moved, last_cursor, row_start, stop)
                moved, last_cursor, row_start, stop = (part[goes_on] for part in states)
        cursor = moved
        if n_waiting >= _RUNS_WRITTEN_AT_ONCE or not len(cursor):
            writer.write(*map(np.concatenate, zip(*waiting)))
            waiting = []
            n_waiting = 0


def _goes_on(cursor: Array, last_cursor: Array) -> Array:
    """Say which rows are not yet whole. None may have gone past its end."""
    if (cursor > last_cursor).any():
        raise UnusualFile
    return cursor != last_cursor


def _next_stops(fields: list[Field], row_bytes: int) -> Array:
    """Return for each byte of a row the least cursor that is past the next wanted byte.

    The row's last byte counts as wanted.
    """
    wanted = np.full(row_bytes, row_bytes - 1)
    for start, width, _ in fields:
        wanted[start : start + width] = np.arange(start, start + width)
    next_wanted = np.minimum.accumulate(wanted[::-1])[::-1]
    return (next_wanted + 1) << _STORED_BITS
