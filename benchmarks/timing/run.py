"""Time survboot beside its peers, or beside another commit of itself, and print Markdown tables.

The costs are those of whole processes, from file to result. docs/reference/performance.md holds the
tables.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cases
from cases import CaseGroup, PeerGroup
from chained_waves import chained_waves
from file_formats import file_formats
from measure import (
    HERE,
    THIS_CHECKOUT,
    Checkout,
    Command,
    Cost,
    measure_in_turns,
    measure_once,
    reported_seconds,
)
from publications import business_by_both_methods, publications, tenfold
from ratio_cells import ratio_cells

# Runs a survboot command twice in one process, and prints the seconds of the second run.
_TIME_SECOND_RUN = """
import sys, time
import scipy.special, survboot.cli.actions, survboot.cli.commands
from survboot.cli.main import run, tune_process

tune_process()
run(sys.argv[1:])
start = time.perf_counter()
run(sys.argv[1:])
print(time.perf_counter() - start)
"""


def _print_header(*titles: str) -> None:
    print()
    _print_row(*titles)
    print("|" + "---|" * len(titles))


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _ratios(cost: Cost, reference: Cost) -> list[str]:
    return [
        f"{cost.seconds / reference.seconds:.2f}",
        f"{cost.megabytes / reference.megabytes:.2f}",
    ]


def _commands(group: CaseGroup | PeerGroup) -> list[Command]:
    return [THIS_CHECKOUT.survboot(case.arguments) for case in group.cases]


def _print_beside_svy(groups: list[PeerGroup]) -> None:
    _print_header("Work", "survboot", "svy", "Times faster", "Share of its memory")
    for group in groups:
        peer = THIS_CHECKOUT.python(HERE / group.peer, *group.peer_arguments)
        peer_cost, *costs = measure_in_turns([peer, *_commands(group)], group.repeats)
        for case, cost in zip(group.cases, costs):
            times_faster = f"{peer_cost.seconds / cost.seconds:.1f}"
            share_of_memory = f"{cost.megabytes / peer_cost.megabytes:.0%}"
            _print_row(case.title, cost, peer_cost, times_faster, share_of_memory)


def _print_beside_first_case(groups: list[CaseGroup]) -> None:
    for group in groups:
        costs = measure_in_turns(_commands(group), group.repeats)
        _print_header("Work", "survboot", "Time over the first's", "Memory over the first's")
        for case, cost in zip(group.cases, costs):
            _print_row(case.title, cost, *_ratios(cost, costs[0]))


def _print_many_domains() -> None:
    medians, without_peer = cases.domains()
    _print_beside_svy([medians])
    costs = measure_in_turns(_commands(without_peer), without_peer.repeats)
    for case, cost in zip(without_peer.cases, costs):
        _print_row(case.title, cost, "", "", "")


def _linearised() -> list[CaseGroup]:
    return [business_by_both_methods(), cases.linearised_domains()]


def _print_second_core() -> None:
    data = cases.sample_file("medium")
    THIS_CHECKOUT.python(HERE / "cores.py", data, cases.cores_design_file()).run()


def _print_beside_mice() -> None:
    """Print the cost of each process, and the time of its work once its packages are loaded."""
    (group,) = cases.multiple()
    _print_header("1,000 rows", "Whole process", "The work alone")
    for case in group.cases:
        self_timing = THIS_CHECKOUT.python("-c", _TIME_SECOND_RUN, *case.arguments)
        work_seconds = [reported_seconds(self_timing) for _ in range(group.repeats)]
        (cost,) = measure_in_turns([THIS_CHECKOUT.survboot(case.arguments)], group.repeats)
        _print_row(case.title, cost, f"{statistics.median(work_seconds):.3f} s")

    data = cases.sample_file("thousand", "csv")
    for iterations in (5, 1):
        start = time.perf_counter()
        work = reported_seconds(Command(["Rscript", HERE / "peer_mice.R", data, iterations]))
        whole_process = time.perf_counter() - start
        title = f"the `nested` loop over `mice`, `maxit = {iterations}` (one run)"
        _print_row(title, f"{whole_process:.2f} s", f"{work:.2f} s")


def _print_r_survey() -> None:
    command = Command(["Rscript", HERE / "peer_survey.R", cases.sample_file("small", "csv")])
    _print_header("Work (one run)", "Cost")
    _print_row("small, 125 replicates, R `survey`'s `mrbbootstrap`", measure_once(command))


def _print_study() -> None:
    (group,) = cases.study()
    _print_header("Work (one run)", "Time")
    for case, command in zip(group.cases, _commands(group)):
        _print_row(case.title, f"{measure_once(command).seconds:.0f} s")


@dataclass(frozen=True)
class _Part:
    """How to print a part's usual tables, and how to list its survboot commands."""

    print_tables: Callable[[], None]
    groups: Callable[[], Sequence[CaseGroup | PeerGroup]]


_PARTS = {
    "peers": _Part(lambda: _print_beside_svy(cases.peers()), cases.peers),
    "publications": _Part(lambda: _print_beside_svy(publications()), publications),
    "tenfold": _Part(lambda: _print_beside_first_case(tenfold()), tenfold),
    "domains": _Part(_print_many_domains, cases.domains),
    "scale": _Part(lambda: _print_beside_first_case(cases.scale()), cases.scale),
    "growth": _Part(lambda: _print_beside_first_case(cases.growth()), cases.growth),
    "cores": _Part(_print_second_core, cases.cores),
    "shapes": _Part(lambda: _print_beside_first_case(cases.shapes()), cases.shapes),
    "joins": _Part(lambda: _print_beside_first_case(cases.joins()), cases.joins),
    "waves": _Part(lambda: _print_beside_first_case(chained_waves()), chained_waves),
    "cells": _Part(lambda: _print_beside_first_case(ratio_cells()), ratio_cells),
    "formats": _Part(lambda: _print_beside_first_case(file_formats()), file_formats),
    "linearised": _Part(lambda: _print_beside_first_case(_linearised()), _linearised),
    "taylor": _Part(lambda: _print_beside_svy(cases.taylor()), cases.taylor),
    "multiple": _Part(_print_beside_mice, cases.multiple),
    "r": _Part(_print_r_survey, groups=list),  # it has no survboot command
    "study": _Part(_print_study, cases.study),
}


def _print_beside_checkout(part_name: str, other: Checkout) -> None:
    """Time each survboot command of a part under both checkouts, on the same files."""
    groups = _PARTS[part_name].groups()
    if not groups:
        print(f"\n`{part_name}` has no survboot command to compare.")
        return

    _print_header(
        f"`{part_name}`",
        "This checkout",
        "The other",
        "Time over the other's",
        "Memory over the other's",
    )
    for group in groups:
        for case in group.cases:
            commands = [THIS_CHECKOUT.survboot(case.arguments), other.survboot(case.arguments)]
            cost, other_cost = measure_in_turns(commands, group.repeats)
            _print_row(case.title, cost, other_cost, *_ratios(cost, other_cost))


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run benchmark", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(_PARTS)} (default: all)"
    )
    parser.add_argument(
        "--against",
        type=Path,
        metavar="FOLDER",
        help="a checkout of another commit, to be timed in place of the peers",
    )
    arguments = parser.parse_intermixed_args()
    for name in arguments.parts:
        if name not in _PARTS:
            parser.error(f"there is no part `{name}`. Choose from {', '.join(_PARTS)}.")
    return arguments


def main() -> None:
    arguments = _parse_arguments()
    part_names = [name for name in _PARTS if name in arguments.parts or not arguments.parts]
    cases.WORK_FOLDER.mkdir(parents=True, exist_ok=True)
    THIS_CHECKOUT.prepare()

    if arguments.against is None:
        for name in part_names:
            _PARTS[name].print_tables()
        return

    other = Checkout(arguments.against.resolve())
    other.prepare()
    print(f"This checkout is {THIS_CHECKOUT.folder}, and the other is {other.folder}.")
    for name in part_names:
        _print_beside_checkout(name, other)


if __name__ == "__main__":
    main()
