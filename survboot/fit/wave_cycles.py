"""Find the entries that rest on their own values in an earlier wave.

The functions work on a graph, which gives for each entry those that it needs. A *wave cycle* is a
largest set of entries that all need each other, with a `previous` among them.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def wave_cycles(
    needs: Mapping[Node, Sequence[Node]],
    looking_back: Sequence[Node],
    companions: Mapping[Node, Sequence[Node]],
) -> list[set[Node]]:
    """Return the cycles through the entries `looking_back`.

    An entry in a cycle brings its `companions` in, which must be among those that it needs.
    """
    graph = {entry: list(its_needs) for entry, its_needs in needs.items()}
    waiting = dict(companions)
    while True:
        cycles = _cycles_through(looking_back, graph)
        bringing = [entry for entry in waiting if any(entry in cycle for cycle in cycles)]
        if not bringing:
            return cycles
        for entry in bringing:
            for companion in waiting.pop(entry):
                graph[companion].append(entry)


def _cycles_through(starts: Sequence[Node], needs: Mapping[Node, list[Node]]) -> list[set[Node]]:
    readers: dict[Node, list[Node]] = {entry: [] for entry in needs}
    for entry, its_needs in needs.items():
        for need in its_needs:
            readers[need].append(entry)
    cycles: list[set[Node]] = []
    for start in starts:
        if not any(start in cycle for cycle in cycles):
            both_ways = reached(needs[start], needs) & reached(readers[start], readers)
            if both_ways:
                cycles.append(both_ways)
    return cycles


def reached(starts: Iterable[Node], graph: Mapping[Node, Sequence[Node]]) -> set[Node]:
    """Return some entries, and all to which the graph leads from them."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(graph[waiting.pop()]) - found
        found |= new
        waiting += new
    return found


def with_cycles_in_line(
    needs: Mapping[Node, Sequence[Node]], cycles: Iterable[Sequence[Node]]
) -> dict[Node, list[Node]]:
    """Return a graph without the cycles, in which each cycle's entries can only follow in a row.

    The first of a cycle needs all that any of them needs from outside, and each further one needs
    the one before it. An entry outside that needs any of them needs the last.
    """
    cycles = list(cycles)
    last_of = {entry: cycle[-1] for cycle in cycles for entry in cycle}
    graph = {entry: [last_of.get(need, need) for need in needs[entry]] for entry in needs}
    for cycle in cycles:
        from_outside = [need for entry in cycle for need in graph[entry] if need != cycle[-1]]
        graph[cycle[0]] = from_outside
        for before, entry in pairwise(cycle):
            graph[entry] = [before]
    return graph
