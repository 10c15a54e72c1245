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
_STRETCH = 16
_RUNS_WRITTEN_AT_ONCE = 20_000

# A cursor holds two counts, so that one addition moves both. Its high bits count the bytes of a
# row that are filled, and its low bits are the place of the row's next run among the stored bytes.
_PLACE_BITS = 32
_PLACE = (1 << _PLACE_BITS) - 1


class _Runs(NamedTuple):
    """Tables of runs, by their first two bytes as a little-endian integer."""

    # What the run adds to a cursor.
    move: Array
    copies: Array
    # The place in the stored run of the bytes to copy, or of the byte to repeat.
    operand: Array
    # The byte to repeat, if the command names it, and otherwise -1.
    named_byte: Array


@cache
def _tables() -> _Runs:
    second_byte, first_byte = np.divmod(np.arange(1 << 16), 256)
    move = np.full(1 << 16, 1 << 62)  # An unknown command overruns any row, and so is found out.
    copies = np.zeros(1 << 16, bool)
    operand = np.ones(1 << 16, np.int8)
    named_byte = np.full(1 << 16, -1, np.int16)
    for number, command in _COMMANDS.items():
        runs = np.flatnonzero(first_byte >> 4 == number)
        extra = first_byte[runs] & 15
        if command.has_length_byte:
            extra = 256 * extra + second_byte[runs]
        length = command.shortest + extra
        command_bytes = 1 + command.has_length_byte
        operand_bytes = length if command.copies else int(not command.repeats)
        move[runs] = (length << _PLACE_BITS) + command_bytes + operand_bytes
        copies[runs] = command.copies
        operand[runs] = command_bytes
        if command.repeats:
            named_byte[runs] = ord(command.repeats)
    return _Runs(move, copies, operand, named_byte)


def expand_rows(
    data: Array, starts: Array, lengths: Array, row_bytes: int, fields: list[Field]
) -> Array:
    """Return a matrix of rows × bytes, in which only the bytes of the fields need be right.

    The compressed rows have these starts and lengths in `data`.
    """
    moves = _tables().move
    writer = _RunWriter(data, len(starts), row_bytes)
    # The cursor of a whole row is at the end of both its bytes and its runs.
    final_cursors = (row_bytes << _PLACE_BITS) + starts + lengths
    next_stop = _next_stops(fields, row_bytes)

    # These describe the rows that are not yet whole.
    row = np.arange(len(starts))
    cursor = starts
    stop = np.full(len(starts), next_stop[0])
    while len(row):
        moved = cursor + moves.take(writer.two_bytes.take(cursor & _PLACE, mode="clip"))
        (stopped,) = (moved >= stop).nonzero()
        if not len(stopped):
            cursor = moved
            continue
        filled = moved.take(stopped) >> _PLACE_BITS
        whole = stopped[filled >= row_bytes]
        if len(whole) and (moved[whole] != final_cursors[row[whole]]).any():
            raise UnusualFile
        writer.add(row.take(stopped), cursor.take(stopped))
        stop[stopped] = next_stop.take(filled, mode="clip")
        cursor = moved
        if len(whole):
            goes_on = cursor < row_bytes << _PLACE_BITS
            row, cursor, stop = row[goes_on], cursor[goes_on], stop[goes_on]
    return writer.finish()


def _next_stops(fields: list[Field], row_bytes: int) -> Array:
    """Return for each number of filled bytes the least cursor that has passed a further wanted one.

    The row's last byte counts as wanted.
    """
    wanted = np.full(row_bytes, row_bytes - 1)
    for start, width, _ in fields:
        wanted[start : start + width] = np.arange(start, start + width)
    next_wanted = np.minimum.accumulate(wanted[::-1])[::-1]
    return (next_wanted + 1) << _PLACE_BITS


class _RunWriter:
    """Writes runs into a matrix of rows × bytes. Each row's runs must come in their order."""

    def __init__(self, data: Array, n_rows: int, row_bytes: int) -> None:
        # To repeat a byte is to copy a stretch of it, and those stretches follow the data.
        self._first_repeat = len(data)
        self._source = np.concatenate([data, np.arange(256, dtype=np.uint8).repeat(_STRETCH)])
        self.two_bytes = at_every_byte(self._source, "<u2").copy()
        self._rows = np.empty((n_rows, row_bytes + _STRETCH), np.uint8)
        self._waiting: list[tuple[Array, Array]] = []
        self._n_waiting = 0

    def add(self, row: Array, cursor: Array) -> None:
        """Note the runs at these cursors of these rows, and write them once there are many."""
        self._waiting.append((row, cursor))
        self._n_waiting += len(row)
        if self._n_waiting >= _RUNS_WRITTEN_AT_ONCE:
            self._write()

    def finish(self) -> Array:
        """Write the last runs, and return the rows."""
        if self._waiting:
            self._write()
        return self._rows[:, :-_STRETCH]

    def _write(self) -> None:
        row, cursor = map(np.concatenate, zip(*self._waiting))
        self._waiting = []
        self._n_waiting = 0
        place = cursor & _PLACE
        tables = _tables()
        run = self.two_bytes.take(place, mode="clip").astype(np.intp)
        move = tables.move.take(run)
        if (place + (move & _PLACE)).max() > self._first_repeat:
            raise UnusualFile
        operand = place + tables.operand.take(run)
        named_byte = tables.named_byte.take(run)
        repeated = np.where(named_byte < 0, self._source.take(operand), named_byte)
        copies = tables.copies.take(run)
        origin = np.where(copies, operand, self._first_repeat + _STRETCH * repeated.astype(int))
        target = row * self._rows.shape[1] + (cursor >> _PLACE_BITS)

        length = move >> _PLACE_BITS
        if length.max() > _STRETCH:
            n_stretches = (length + _STRETCH - 1) // _STRETCH
            of_run = np.repeat(np.arange(len(run)), n_stretches)
            stretches_before = np.cumsum(n_stretches) - n_stretches
            done = _STRETCH * (np.arange(len(of_run)) - stretches_before.take(of_run))
            origin = origin.take(of_run) + done * copies.take(of_run)
            target = target.take(of_run) + done
        stretches = at_every_byte(self._source, f"V{_STRETCH}")[origin]
        at_every_byte(self._rows.ravel(), f"V{_STRETCH}")[target] = stretches
