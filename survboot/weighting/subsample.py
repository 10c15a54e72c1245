"""A later phase of sampling, which is drawn from the rows that the file holds.

Within each of the phase's strata, the selected rows take over the weight of the others:

    w* = w · Σ_stratum w / Σ_selected w

This is the reweighted expansion estimator. Its arithmetic is that of a nonresponse adjustment by
class, with the strata as the classes and the selected rows as the respondents. So the step extends
that one, and differs in its keys and its messages. Under `per`, each unit counts once in the sums.

Repeating the step in each replicate gives the phase's variance, but for the share Π that is the
first phase's sampling fraction. `variance/second_component/later_phases.py` adds that share.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.errors import Notes, SurvbootError, counted
from survboot.spec import weighting as spec
from survboot.weighting.nonresponse import AdjustmentByClass
from survboot.weighting.step import StepInput, WeightingStep
from survboot.weighting.uneven_units import WORDS_OF_SUBSAMPLE

if TYPE_CHECKING:
    from survboot.weighting.sequence import Weighting


class Subsampling(AdjustmentByClass):
    """The step `subsample`. After it, only the selected rows have a weight.

    Attributes:
        candidates: For each stratum, the number of rows, or of units under `per`, that the phase
            drew from.
        selected: For each stratum, how many of those it drew.
    """

    flag_key = "selected"
    classes_key = "strata"
    no_row_is_kept = "no row of the phase before is selected"
    words = WORDS_OF_SUBSAMPLE

    @classmethod
    def build(cls, settings: Any, context: StepInput) -> WeightingStep:
        return cls(settings, context)

    def __init__(self, settings: spec.Subsample, context: StepInput) -> None:
        as_nonresponse = spec.Nonresponse(
            step="nonresponse",
            response=settings.selected,
            classes=settings.strata,
            per=settings.per,
        )
        super().__init__(as_nonresponse, context)
        self._strata = settings.strata

        counted_rows = self.units.first_rows if self.units else self.eligible_rows
        strata = self.classes.count
        by_cell = np.bincount(self.cell_of_row[counted_rows], minlength=2 * strata)
        self.selected = by_cell[:strata]
        self.candidates = self.selected + by_cell[strata:]

    def subsampled_rows(self) -> Array:
        """Return the selected rows of the strata in which the phase did not take all."""
        is_subsampled = self.selected < self.candidates
        return self.classes.rows[is_subsampled[self.classes.cells]]

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        text = "reweighted to a further phase of sampling"
        if settings.get("per"):
            text += f" that drew each {' and '.join(settings['per'])} as a whole"
        if settings.get("strata"):
            text += f", within strata of {' and '.join(settings['strata'])}"
        return text

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        of_nonresponse = super().describe(before, after)
        return {
            "drawn_from": int(self.candidates.sum()),
            "selected": int(self.selected.sum()),
            "weighted_fraction": of_nonresponse["weighted_response_rate"],
            "strata": self.classes.count,
            "fewest_selected": int(self.selected.min()),
            "per": of_nonresponse["per"],
        }

    def add_warnings(self, context: StepInput, notes: Notes) -> None:
        super().add_warnings(context, notes)
        is_singleton = (self.selected == 1) & (self.candidates > 1)
        if is_singleton.any():
            names = self._name_classes(is_singleton, self._strata, context.columns)
            notes.add(
                "later_singletons",
                f"{self._key}: {counted(is_singleton.sum(), 'stratum', 'strata')} with one "
                f"selected {'unit' if self.units else 'row'} out of several "
                f"({names or 'the whole sample'}). One gives no variance, so the SEs lack this "
                "phase's variance there, and are too small. Merge each with a stratum that has "
                "about the same fraction.",
                all_rows=True,
            )

    def explain_failure(self, ratio: Array) -> str:
        return f"{self._key}: the selected rows of a stratum have no weight. Merge strata."

    def remedy(self, before: Array, after: Array) -> str:
        return "Merge the `strata` in which few were selected."

    def _refuse_empty_classes(self, names: Sequence[str], columns: Columns) -> None:
        empty = self.classes.sizes == 0
        if empty.any():
            raise SurvbootError(
                f"{self._key}: no row is selected in {counted(empty.sum(), 'stratum', 'strata')} "
                f"({self._name_classes(empty, names, columns)}), so nothing stands for the rows "
                "there. Merge strata. If those rows are out of scope, give them the design "
                "weight 0."
            )


class LaterPhase(NamedTuple):
    """A `subsample` step in one wave, or in a survey without waves."""

    key: str  # its name in messages
    step: Subsampling
    sample: Sample
    rows: Array  # where the rows of that sample stand among those of all waves


def later_phases(weighting: "Weighting") -> Iterator[LaterPhase]:
    """Yield each `subsample` step of a weighting, wave by wave."""
    if not any(applied.kind == "subsample" for applied in weighting.applied):
        return
    waves = weighting.sample.waves
    rows_of_wave = waves.rows if waves else [np.arange(weighting.sample.size)]
    for of_wave, rows in zip(weighting.by_wave(), rows_of_wave):
        for key, step in zip(of_wave.keys, of_wave.steps):
            if isinstance(step, Subsampling):
                yield LaterPhase(key, step, of_wave.sample, rows)
