"""What each derived or imputed variable rests on, and so the order in which they are made."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Literal, NamedTuple

from survboot.chain.derivation import kind_of_derivation
from survboot.design.needs import flag_columns, stage_columns
from survboot.errors import quoted
from survboot.fit.prorating_order import places_of_proratings
from survboot.fit.wave_cycles import reached, wave_cycles, with_cycles_in_line
from survboot.spec.derive import Aggregate, Derivation, inputs_of, looks_back
from survboot.spec.design import Design
from survboot.spec.imputation import Imputation
from survboot.spec.weighting import uses

_MOST_NAMES_SHOWN = 20


class Entry(NamedTuple):
    """An entry under `derive`, `impute` or `prorate`.

    One name may be under the first two: it is derived, then imputed. A prorating is named by its
    place, as `prorate[1]`.
    """

    section: Literal["derive", "impute", "prorate"]
    name: str

    @property
    def imputes(self) -> bool:
        """Say whether the entry is under `impute`."""
        return self.section == "impute"

    @property
    def derives(self) -> bool:
        """Say whether the entry is under `derive`."""
        return self.section == "derive"

    @property
    def prorates(self) -> bool:
        """Say whether the entry is under `prorate`."""
        return self.section == "prorate"

    @property
    def key(self) -> str:
        """Return its place in the design file, for messages."""
        return self.name if self.prorates else f"{self.section}.{self.name}"


class ChainOrder:
    """The graph of a design's entries. `needs` gives, for each, those that it reads directly.

    Whatever reads a variable that is derived and then imputed reads the imputed one. Whatever
    reads a prorated part needs its prorating too, but see `prorating_order.py`.

    Attributes:
        looking_back: The entries of `previous` that have `values: completed`.
        needs_in_wave: The same graph, without what those read from an earlier wave.
        wave_cycles: Each group of entries that rest on their own values in an earlier wave, in the
            order in which one wave makes them.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self._entry_that_imputes = design.imputed
        # The answers of `imputations_behind`, which each estimand asks for many times.
        self._imputations_behind: dict[tuple[tuple[str, ...], bool], list[str]] = {}
        self.proratings = places_of_proratings(design)
        self.needs: dict[Entry, list[Entry]] = {}
        for name, derivation in design.derive.items():
            self.needs[Entry("derive", name)] = self._needs_of_derivation(derivation)
        for name, imputation in design.impute.items():
            self.needs[Entry("impute", name)] = self._needs_of_imputation(name, imputation)
        self._add_proratings()

        self.looking_back: dict[Entry, Aggregate] = {}
        self.needs_in_wave = dict(self.needs)
        for name, derivation in design.derive.items():
            if isinstance(derivation, Aggregate) and derivation.values == "completed":
                self.looking_back[Entry("derive", name)] = derivation
                self.needs_in_wave[Entry("derive", name)] = self.entries_making(derivation.per)
        self.wave_cycles = self._find_wave_cycles() if self.looking_back else []

    def _find_wave_cycles(self) -> list[list[Entry]]:
        # A wave that prorates must also know which of its parts it imputed.
        companions = {}
        for key, place in self.proratings.items():
            imputations = [Entry("impute", name) for name in place.imputations]
            companions[Entry("prorate", key)] = imputations + self._deriving(place.derived_twice)
        cycles = wave_cycles(self.needs, list(self.looking_back), companions)
        as_written = [*self.looking_back, *self._in_turns(self.needs_in_wave)]
        ordered = _after_inputs(as_written, self.needs_in_wave)
        return [[entry for entry in ordered if entry in cycle] for cycle in cycles]

    def wave_cycle_of(self, entry: Entry) -> list[Entry] | None:
        """Return the wave cycle that an entry is in, if it is in one."""
        return next((cycle for cycle in self.wave_cycles if entry in cycle), None)

    def wave_cycles_behind(self, names: Iterable[str]) -> list[str]:
        """Return the `previous` variables of the wave cycles that some variables rest on."""
        if not self.wave_cycles:
            return []
        behind = (e for e in self.behind(self.entries_making(names)) if e in self.looking_back)
        return [entry.name for entry in behind if self.wave_cycle_of(entry)]

    def derives_from_itself(self, cycle: list[Entry]) -> bool:
        """Say whether a cycle stays one with its imputed values given, as a running total does."""
        needs = self._needs_once_imputed(cycle)
        return any(entry in reached(needs[entry], needs) for entry in cycle)

    def order_of_deriving_again(self, cycle: list[Entry]) -> list[Entry]:
        """Return a cycle's entries as they follow each other with its imputed values given."""
        if self.derives_from_itself(cycle):
            return cycle
        imputations_first = sorted(cycle, key=lambda entry: entry.derives)
        return _after_inputs(imputations_first, self._needs_once_imputed(cycle))

    def _needs_once_imputed(self, cycle: list[Entry]) -> dict[Entry, list[Entry]]:
        needs = {}
        for entry in cycle:
            its_needs = self.needs[entry] if entry.derives else []
            if entry.imputes:  # Its answers may be derived.
                its_needs = self._deriving([entry.name, *self.design.impute[entry.name].together])
            needs[entry] = [need for need in its_needs if need in cycle]
        return needs

    def names_read(self, entry: Entry) -> list[str]:
        """Return the variables that an entry reads, with those that it fills or changes."""
        if entry.derives:
            return inputs_of(self.design.derive[entry.name])
        if entry.prorates:
            prorate = self.proratings[entry.name].given
            return [*prorate.parts, prorate.total]
        given = self.design.impute[entry.name]
        return [entry.name, *given.together, *(column for _, column in given.columns())]

    def _add_proratings(self) -> None:
        """Enter each prorating, and let the entries that it waits for do without it."""
        for key, place in self.proratings.items():
            prorating = Entry("prorate", key)
            self.needs[prorating] = self.entries_making([*place.given.parts, place.given.total])
            earlier = [Entry("impute", name) for name in place.imputations]
            earlier += self._deriving(place.derived_twice)
            for entry in [*earlier, prorating]:
                self.needs[entry] = [need for need in self.needs[entry] if need != prorating]

    def _needs_of_derivation(self, given: Derivation) -> list[Entry]:
        if isinstance(given, Aggregate) and looks_back(given) and given.values == "observed":
            return self._deriving(inputs_of(given))
        return self.entries_making(inputs_of(given))

    def _needs_of_imputation(self, name: str, given: Imputation) -> list[Entry]:
        # Its own variables and its response flag are read as they stand before any imputation.
        flags = flag_columns(uses(given, "response"), list(self.design.derive))
        before_imputation = [name, *given.together, *(column for _, column in flags)]
        inputs = [column for _, column in given.columns()]
        return self._deriving(before_imputation) + self.entries_making(inputs)

    def _deriving(self, names: Iterable[str]) -> list[Entry]:
        return [Entry("derive", name) for name in names if name in self.design.derive]

    def entries_making(self, names: Iterable[str]) -> list[Entry]:
        """Return the last entry that makes each of some variables, and any that prorates it.

        Plain columns have none.
        """
        entries = []
        for name in names:
            if name in self._entry_that_imputes:
                entries.append(Entry("impute", self._entry_that_imputes[name]))
            elif name in self.design.derive:
                entries.append(Entry("derive", name))
            for key, place in self.proratings.items():
                if name in place.imputed_parts or name in place.derived_twice:
                    entries.append(Entry("prorate", key))
        return entries

    def behind(self, entries: Iterable[Entry], through_imputations: bool = True) -> list[Entry]:
        """Return some entries and all that they need, each after its inputs.

        Without `through_imputations`, the search stops at each imputation that it meets. A
        prorating only finishes its parts' imputations, and is then left out.
        """
        if through_imputations:
            return _after_inputs(entries, self.needs)
        found = _after_inputs(entries, self.needs, lambda entry: entry.derives)
        return [entry for entry in found if not entry.prorates]

    def imputations_behind(self, names: Iterable[str], directly: bool = False) -> list[str]:
        """Return the names of the entries under `impute` that some variables rest on.

        `directly` leaves out those that serve only to impute another variable.
        """
        question = (tuple(names), directly)
        if question not in self._imputations_behind:
            making = self.entries_making(question[0])
            entries = self.behind(making, through_imputations=not directly)
            self._imputations_behind[question] = [entry.name for entry in entries if entry.imputes]
        return list(self._imputations_behind[question])

    def weights_users_behind(self, names: Iterable[str]) -> list[str]:
        """Return the derived variables behind some variables that need the final weights."""
        behind = self.behind(self.entries_making(names))
        return [entry.name for entry in behind if self.uses_weights(entry)]

    def uses_weights(self, entry: Entry) -> bool:
        """Say whether an entry derives its variable with the final weights."""
        return entry.derives and kind_of_derivation(self.design.derive[entry.name]).uses_weights

    def entries(self) -> list[Entry]:
        """Return the imputations as written, with each other entry as early as it can be.

        The entries of a wave cycle follow each other.
        """
        needs = with_cycles_in_line(self.needs, self.wave_cycles)
        ordered = self._in_turns(needs)
        # The last entry of a cycle brings the others with it.
        brought = {entry for cycle in self.wave_cycles for entry in cycle[:-1]}
        # An imputation waits for all the parts of a prorated one that it reads, and for a variable
        # whose previous value it reads. Chained equations that go round cannot wait.
        has_to_wait = self.proratings or self.looking_back
        if has_to_wait and not self.any_cycle():
            return _after_inputs([entry for entry in ordered if entry not in brought], needs)
        return ordered

    def _in_turns(self, needs: Mapping[Entry, list[Entry]]) -> list[Entry]:
        """Return the imputations as written, and each other entry after the last that it needs."""
        turn = {Entry("impute", name): number for number, name in enumerate(self.design.impute, 1)}
        # The variables that the stages need come first.
        derived = self._deriving(name for _, name in stage_columns(self.design))
        derived += self._deriving(self.design.derive)
        proratings = [Entry("prorate", key) for key in self.proratings]
        for entry in _after_inputs([*derived, *proratings], needs, lambda each: not each.imputes):
            if not entry.imputes:
                turn[entry] = max((turn.get(need, 0) for need in needs[entry]), default=0)
        return sorted(turn, key=lambda entry: (turn[entry], not entry.imputes))

    def any_cycle(self) -> list[Entry] | None:
        """Return some entries that need each other in turn, as only chained equations may."""
        try:
            TopologicalSorter(self.needs_in_wave).prepare()
        except CycleError as error:
            return list(error.args[1][::-1])
        return None

    def cycle(self) -> str | None:
        """Return the message on a variable that rests on itself, if one does."""
        for name, given in self.design.impute.items():
            if name in given.predictors:
                return f"impute.{name}.predictors: a variable cannot predict itself. Remove it."
        # Imputations may need each other, as chained equations do. So each is tried on its own.
        for imputation in [None, *self.design.impute]:
            graph = {
                entry: needs
                for entry, needs in self.needs_in_wave.items()
                if not entry.imputes or entry.name == imputation
            }
            try:
                TopologicalSorter(graph).prepare()
            except CycleError as error:
                path = error.args[1][::-1]
                return (
                    f"{path[0].key}: it rests on itself, in the cycle {_arrows(path)}. Break "
                    "the cycle, by deriving or predicting one of them from other variables."
                    f"{self._advice_on_previous(path)}"
                )
        return None

    def _advice_on_previous(self, path: list[Entry]) -> str:
        for entry in path:
            looks = entry.derives and looks_back(self.design.derive[entry.name])
            if looks and entry not in self.looking_back:
                return f" To go from wave to wave, give `{entry.name}` the key `values: completed`."
        return ""

    def needs_of_later_imputations(self) -> Iterator[str]:
        """Yield a message on each single imputation that needs one written after it."""
        names = list(self.design.impute)
        for place, name in enumerate(names):
            later = names[place + 1 :]
            predictors = [each for each in self.design.impute[name].predictors if each in later]
            if predictors:
                yield (
                    f"impute.{name}.predictors: {quoted(predictors)} is imputed later. Move it up, "
                    "or use multiple imputation, where variables may predict each other."
                )
                continue
            path = self._path(Entry("impute", name), {Entry("impute", each) for each in later})
            if path:
                needed = path[-1].name
                yield (
                    f"impute.{name}: it needs `{needed}`, which is imputed later: "
                    f"{_arrows(path)}. Move `{needed}` up, or use multiple imputation, where "
                    "variables may predict each other."
                )

    def _path(self, start: Entry, ends: set[Entry]) -> list[Entry] | None:
        """Return the shortest way from an entry to one of the ends, through derived variables."""
        paths = [[start]]
        seen = {start}
        for path in paths:  # The list grows as it is read: a search by breadth.
            for need in self.needs_in_wave[path[-1]]:
                if need in seen:
                    continue
                if need in ends:
                    return [*path, need]
                seen.add(need)
                if need.derives:
                    paths.append([*path, need])
        return None


def _after_inputs(
    entries: Iterable[Entry],
    needs: Mapping[Entry, list[Entry]],
    is_followed: Callable[[Entry], bool] = lambda entry: True,
) -> list[Entry]:
    """Return some entries, each after its inputs if it is one whose inputs are followed."""
    ordered = []
    seen = set()
    # A stack in place of recursion, since a chain may be a thousand entries long.
    stack = [(entry, False) for entry in reversed(list(entries))]
    while stack:
        entry, inputs_are_done = stack.pop()
        if inputs_are_done:
            ordered.append(entry)
        elif entry not in seen:
            seen.add(entry)
            stack.append((entry, True))
            if is_followed(entry):
                stack += [(need, False) for need in reversed(needs[entry])]
    return ordered


def _arrows(path: list[Entry]) -> str:
    names = [entry.name for entry in path]
    if len(names) > _MOST_NAMES_SHOWN:
        names = [*names[:10], "…", *names[-9:]]
    return " → ".join(names)
