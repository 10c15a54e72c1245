"""The sizes beyond which a run is refused before it starts, and the memory that is free for it."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from survboot.errors import SurvbootError

DESIGN_BYTES = 1_000_000  # of a design or study file
STAGES = 12
REPLICATES = 100_000
IMPUTATIONS = 10_000
COLUMNS = 1_000  # of one model or one calibration
RESULT_ROWS = 1_000_000
CONDITION_LENGTH = 10_000  # in characters
DERIVED = 1_000  # derived variables
RULES = 20  # for one imputed variable
LOGISTIC_LEVELS = 50  # of a variable that `logistic` imputes
IMPLICATES = 1_000
WAVES = 1_000
QUANTILE_GROUPS = 1_000
LINEARISED_COLUMNS = 1_000  # of `--save-linearised`
COVARIANCE_ROWS = 5_000  # of `Estimates.covariance`

# A need of fewer bytes than this is not worth asking the system about.
_NEGLIGIBLE_BYTES = 50e6
_KILOBYTE = 1024  # the unit of the files under /proc


def check_columns(count: int, key: str) -> None:
    """Refuse a model or a calibration of too many columns. `key` is its place in the design."""
    if count > COLUMNS:
        raise SurvbootError(
            f"{key}: this needs {count:,} columns, and the limit is {COLUMNS:,}. "
            "Merge levels, or use fewer variables."
        )


def check_result_rows(count: int, key: str) -> None:
    """Refuse a request that gives too many result rows. `key` is its place in the design."""
    if count > RESULT_ROWS:
        raise SurvbootError(
            f"{key}: this makes {count:,} result rows, and the limit is {RESULT_ROWS:,}. "
            "Use fewer domains or levels, or split the estimates over several runs."
        )


def check_linearised_columns(count: int) -> None:
    """Refuse a file of linearised values for too many results."""
    if count > LINEARISED_COLUMNS:
        raise SurvbootError(
            f"--save-linearised: this needs a column for each of {count:,} results, and the limit "
            f"is {LINEARISED_COLUMNS:,}. Pick fewer requests with `--only`, or split one that has "
            "more results by `where`."
        )


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are free.

    `work` is the subject of the message, such as "Reading data.csv", and `remedy` ends it.
    """
    if needed < _NEGLIGIBLE_BYTES:
        return
    free = free_memory()
    if needed > free:
        raise SurvbootError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and the limit is the "
            f"{free / 1e9:,.1f} GB that is free. {remedy}"
        )


def free_memory() -> float:
    """Return the bytes that this process may still take.

    On Linux that is the least of what the machine, `ulimit` and any container leave.
    """
    if sys.platform != "linux":
        import psutil

        return psutil.virtual_memory().available
    import resource

    room = [_read_entry("/proc/meminfo", "MemAvailable:") * _KILOBYTE]
    for ulimit, usage_entry in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        soft_limit, _ = resource.getrlimit(ulimit)
        if soft_limit != resource.RLIM_INFINITY:
            used = _read_entry("/proc/self/status", usage_entry) * _KILOBYTE
            room.append(soft_limit - used)
    room.extend(container_room())
    return max(min(room), 0)


class _ControlGroupVersion(NamedTuple):
    """Where one version of Linux's control groups keeps a group's limit and its use of memory."""

    mount: str
    limit_file: str
    usage_entry: str  # in memory.stat. It leaves out caches, which the system can free.


_CONTROL_GROUP_VERSIONS = (
    _ControlGroupVersion("sys/fs/cgroup", "memory.max", "anon"),  # version 2
    _ControlGroupVersion("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),  # version 1
)


def container_room(root: Path = Path("/")) -> Iterator[float]:
    """Yield the bytes that each control group around this process leaves free.

    A container limits memory through such a group, and the limit of every group above it holds too.
    """
    groups = _memory_groups(root)
    for version in _CONTROL_GROUP_VERSIONS:
        for group in groups:
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # There is no such group, or it has no limit.
                    yield _room_in_group(root / version.mount / level, version)


def _memory_groups(root: Path) -> list[Path]:
    """Return the topmost control group, and those that govern the memory of this process."""
    groups = [Path()]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # Version 2 has one group for everything, and names no controllers.
            if not controllers or "memory" in controllers:
                groups.append(Path(path.lstrip("/")))
    return groups


def _room_in_group(folder: Path, version: _ControlGroupVersion) -> float:
    """Return a control group's limit less what it uses, or the whole limit if that is unknown."""
    used = _read_entry(folder / "memory.stat", version.usage_entry)
    limit = int((folder / version.limit_file).read_text())
    return limit - used if used < math.inf else limit


def _read_entry(path: str | Path, name: str) -> float:
    """Return the number on the file's line that begins with `name`, or infinity if none does."""
    with suppress(OSError):
        for line in Path(path).read_text().splitlines():
            words = line.split()
            if words and words[0] == name:
                return float(words[1])
    return math.inf
