"""The whole publications of a household survey and of a business survey.

Usage: publications.py household|business TIMES

Run as a script, it writes a sample of so many times the usual rows, and its design. Its other
functions give the cases to `run.py`, and so keep to the standard library.
"""

import json
import sys
from pathlib import Path

from cases import WORK_FOLDER, Case, CaseGroup, PeerGroup
from measure import HERE, THIS_CHECKOUT

_NAMES = ("household", "business")
_REPLICATES = 500


def _paths(name: str, times: int) -> tuple[Path, Path]:
    """Return where a publication's sample and its design are kept."""
    data = WORK_FOLDER / f"{name}-{times}.parquet"
    return data, data.with_suffix(".yaml")


def write_files(name: str, times: int) -> None:
    """Write a publication's sample and its design."""
    from business import business_design, business_sample
    from household import household_design, household_sample

    if name == "household":
        sample = household_sample(times)
        design = household_design(sample)
    else:
        sample = business_sample(times)
        design = business_design(sample)
    data_path, design_path = _paths(name, times)
    sample.write_parquet(data_path)
    design_path.write_text(json.dumps(design))


def _files(name: str, times: int = 1) -> tuple[Path, Path]:
    """Return the files of a publication's sample and design, and write them first if need be."""
    data, design = _paths(name, times)
    if not design.exists():
        # In a process of its own, or its memory would count in that of every later command.
        THIS_CHECKOUT.python(HERE / "publications.py", name, times).run()
    return data, design


def _case(title: str, data: Path, design: Path) -> Case:
    return Case(title, ["estimate", data, "-q", "--design", design, "--replicates", _REPLICATES])


def _usual_case(name: str) -> Case:
    return _case(f"the {name} publication, {_REPLICATES} replicates", *_files(name))


def publications() -> list[PeerGroup]:
    """Return each publication, beside as much of it as `svy` can do."""
    groups = []
    for name in _NAMES:
        peer_arguments = [name, *_files(name), _REPLICATES]
        groups.append(PeerGroup([_usual_case(name)], peer_arguments, peer="peer_publications.py"))
    return groups


def tenfold() -> list[CaseGroup]:
    """Return each publication, and then the same from ten times the rows."""
    groups = []
    for name in _NAMES:
        larger = _case(f"the {name} publication, ten times the rows", *_files(name, times=10))
        groups.append(CaseGroup([_usual_case(name), larger]))
    return groups


def business_by_both_methods() -> CaseGroup:
    """Return the business publication by linearisation, and then by the bootstrap."""
    data, design = _files("business")
    keys = json.loads(design.read_text())
    keys["variance"]["method"] = "linearised"
    linearised = WORK_FOLDER / "business-linearised.yaml"
    linearised.write_text(json.dumps(keys))
    cases = [
        _case("the business publication, `linearised`", data, linearised),
        _case(f"the same, {_REPLICATES} replicates", data, design),
    ]
    return CaseGroup(cases)


if __name__ == "__main__":
    write_files(sys.argv[1], int(sys.argv[2]))
