"""The entry point: exit statuses, signals, and errors without tracebacks."""

import gc
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import NoReturn

from survboot.errors import SurvbootError

_ANYWHERE = ("--debug", "--quiet", "-q", "--strict")
_MALLOC = (
    (-1, "MALLOC_TRIM_THRESHOLD_", 1 << 28),
    (-3, "MALLOC_MMAP_THRESHOLD_", 1 << 25),
    (-8, "MALLOC_ARENA_MAX", 1),
)


def run(arguments: list[str]) -> int:
    """Run one call, and give its exit status."""
    import typer

    from survboot.cli.commands import app

    leading = 0
    while leading < len(arguments) and arguments[leading] in _ANYWHERE:
        leading += 1
    arguments = arguments[leading:] + arguments[:leading]
    try:
        typer.main.get_command(app).main(arguments, prog_name="survboot")
    except SystemExit as end:
        return 1 if end.code == 130 else int(end.code or 0)
    except BaseException as error:
        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        return _report(error)
    return 0


def _report(error: BaseException) -> int:
    from survboot.cli.console import say

    if isinstance(error, SurvbootError):
        for problem in error.problems:
            say("error", problem)
        return 2
    if isinstance(error, MemoryError):
        say("error", "The run needs more memory than the limit of what is free. Lower `--jobs`.")
        return 2
    if isinstance(error, KeyboardInterrupt):
        say("error", "Interrupted. No file was changed.")
    elif isinstance(error, OSError):
        say("error", f"{error}. No file was changed.")
    else:
        say("error", f"{type(error).__name__}: {error}. Run again with --debug to see where.")
    return 1


def tune_process() -> None:
    """Settings that only a program, and never a library, may make. They come before numpy loads."""
    # Blocks of replicates fill the cores, and BLAS threads would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # polars shall give back a file's columns soon after they are coded, yet reuse a block's.
    options = "dirty_decay_ms:100,muzzy_decay_ms:0,oversize_threshold:0"
    os.environ.setdefault("_RJEM_MALLOC_CONF", options)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or it searches all packages
    gc.set_threshold(1_000_000)  # imports make many objects and little garbage
    if sys.platform == "linux":
        import ctypes

        # glibc shall reuse each block's arrays: fresh pages cost more than the sums do.
        for number, name, value in _MALLOC:
            os.environ.setdefault(name, str(value))  # for the worker processes of a study
            with suppress(OSError, AttributeError):
                ctypes.CDLL(None).mallopt(number, value)


def _stand_in_for_closed_streams() -> None:
    """Or else the next file to be opened would become one of them."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    if sys.stderr is None:
        sys.stderr = os.fdopen(descriptor, "w")
    else:
        os.close(descriptor)


def main() -> NoReturn:
    _stand_in_for_closed_streams()
    tune_process()
    if "--debug" not in sys.argv:  # what matters in a library's warning has a message of ours
        os.environ["PYTHONWARNINGS"] = "ignore"  # for the worker processes of a study
        warnings.simplefilter("ignore")
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        # A signal that the caller ignores, as `nohup` does, stays ignored.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    status = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    if "multiprocessing.resource_tracker" in sys.modules:
        sys.exit(status)  # the work was in other processes, whose locks must be released
    # A normal exit would wait for threads that are still inside a block.
    os._exit(status)
