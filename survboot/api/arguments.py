"""Check the arguments of the Python functions, so that a wrong one is refused by its name."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from survboot.errors import SurvbootError, quoted
from survboot.files.in_memory import is_frame
from survboot.loading.design import DesignSource, LoadedDesign, load_design
from survboot.parallel.runner import Runner

Names = str | Iterable[str]


def check_data(data: object) -> None:
    """Refuse anything but a path or a frame."""
    if _is_path(data) or is_frame(data):
        return
    remedy = "Make a frame of it with `polars.DataFrame(…)`, or give the file's path."
    if isinstance(data, Mapping):
        remedy = f"The data comes first, and the design second. If this is the data: {remedy}"
    expected = "a path, a pandas or polars frame, or a table with an Arrow stream"
    raise wrong_type("data", expected, data, remedy)


def check_document(argument: str, given: object) -> None:
    """Refuse a design or a study that is neither a path nor a mapping."""
    if isinstance(given, str) and "\n" in given and not os.path.exists(given):
        raise SurvbootError(
            f"{argument}: expected the path of a YAML file, and found several lines of text. Save "
            "them as a file and give its path, or give the keys as a dict."
        )
    if _is_path(given) or isinstance(given, Mapping):
        return
    remedy = "Give the file's path, or its keys as a dict."
    if argument == "design" and is_frame(given):
        remedy = "The data comes first, and the design second."
    raise wrong_type(argument, "the path of a YAML file, or a mapping", given, remedy)


def design_of(design: DesignSource, **overrides: Any) -> LoadedDesign:
    """Return the checked design. `overrides` replace keys under `variance`, unless None."""
    check_document("design", design)
    check_overrides(overrides)
    return load_design(design, **overrides)


def check_overrides(overrides: Mapping[str, object]) -> None:
    """Refuse an override of the wrong type. Its value is checked with the key that it replaces."""
    for argument, given in overrides.items():
        # Text may spell a number, as it does in a design file.
        if given is None or isinstance(given, str):
            continue
        if argument == "variant":
            raise wrong_type(argument, "a name", given, 'Write, say, `variant="reweighted"`.')
        if not _is_whole_number(given):
            raise wrong_type(argument, "a whole number", given, f"Write, say, `{argument}=200`.")


def runner_of(jobs: Any, scheduler: object = None) -> Runner:
    """Return what does a run's work, on `jobs` cores or on the cluster at `scheduler`."""
    if jobs is not None and not _is_whole_number(jobs):
        raise wrong_type("jobs", "a whole number", jobs, "Write `jobs=2`, or leave it out.")
    if scheduler is not None and not isinstance(scheduler, str):
        remedy = "For a Dask client, give `client.scheduler.address`."
        raise wrong_type("scheduler", "an address as text", scheduler, remedy)
    return Runner(None if jobs is None else int(jobs), scheduler)


def list_of_names(argument: str, given: object) -> list[str] | None:
    """Return one name, or several, as a list. None stays None."""
    if given is None:
        return None
    if isinstance(given, str):
        return [given]
    expected = "a name, or a list of names"
    remedy = f'Write each name in quotes, such as `{argument}=["income"]`.'
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise wrong_type(argument, expected, given, remedy)
    names = list(given)
    for name in names:
        if not isinstance(name, str):
            raise wrong_type(argument, expected, name, remedy)
    return [str(name) for name in names]


def carried_name(carry: object) -> str | None:
    """Return the variable that `carry` names, alone or in a list, or None if it names none."""
    names = list(dict.fromkeys(list_of_names("carry", carry) or []))
    if len(names) > 1:
        raise SurvbootError(
            "carry: one set of weights can carry the imputation of one variable, and "
            f"{len(names)} are named: {quoted(names)}. Call `weights` once for each."
        )
    return names[0] if names else None


def check_flag(argument: str, given: object) -> None:
    """Refuse anything but True or False, since Python would take any text as true."""
    if not isinstance(given, bool | np.bool_):
        raise wrong_type(argument, "True or False", given, f"Write `{argument}=True`, or omit it.")


def wrong_type(argument: str, expected: str, given: object, remedy: str) -> SurvbootError:
    """Return the error for an argument of the wrong type. It shows none of the user's data."""
    found = "None" if given is None else f"a value of the type `{type(given).__name__}`"
    return SurvbootError(f"{argument}: expected {expected}, and found {found}. {remedy}")


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and isinstance(os.fspath(given), str)


def _is_whole_number(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and given % 1 == 0
