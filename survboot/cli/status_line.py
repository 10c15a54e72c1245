"""Draw one line of progress on a terminal. This is a program, which `progress.py` starts.

Usage: status_line.py SECONDS_SO_FAR DELAY

Each line of standard input is a text to show, and standard output is the terminal. When the input
ends, the line is erased. It needs no control code but the carriage return, so any terminal serves.
"""

import os
import signal
import sys
import time
from itertools import cycle
from queue import Empty, SimpleQueue
from threading import Thread

_SECONDS_PER_FRAME = 0.125
_SPINNER = "|/-\\"
_DEFAULT_COLUMNS = 80


def _pass_on_input(texts: SimpleQueue[str | None]) -> None:
    """Put each line of standard input in the queue, and None after the last."""
    for line in sys.stdin.buffer:
        texts.put(line.decode().rstrip())
    texts.put(None)


def _draw(line: str) -> None:
    """Replace the terminal's current line, and leave the cursor at its start."""
    # A terminal that does not know its size says 0. Filling the last column might wrap the line.
    width = (os.get_terminal_size().columns or _DEFAULT_COLUMNS) - 1
    sys.stdout.write(f"\r{line[:width]:<{width}}\r")
    sys.stdout.flush()


def _show_until_input_ends(start: float, delay: float) -> None:
    texts: SimpleQueue[str | None] = SimpleQueue()
    Thread(target=_pass_on_input, args=(texts,), daemon=True).start()
    spinner = cycle(_SPINNER)
    has_drawn = False
    text = texts.get()
    while text is not None:
        seconds = time.monotonic() - start
        if seconds >= delay:
            minutes, rest = divmod(int(seconds), 60)
            _draw(f"{next(spinner)} {minutes}:{rest:02}  {text}")
            has_drawn = True
        try:
            text = texts.get(timeout=_SECONDS_PER_FRAME)
        except Empty:
            continue
    if has_drawn:
        _draw("")


if __name__ == "__main__":
    # A signal may reach both processes. This one must live on, to erase its line.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    seconds_so_far, delay = map(float, sys.argv[1:])
    _show_until_input_ends(time.monotonic() - seconds_so_far, delay)
