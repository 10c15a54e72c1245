"""A small synthetic survey with a design, from its number.

To add a key of the design file, draw it in its file under `parts/`. Each part has dice of its own,
so a change to one leaves the earlier parts of every survey as they were.
"""

from typing import NamedTuple

import polars as pl
from random_designs.dice import Dice
from random_designs.draft import Draft
from random_designs.parts import (
    answers,
    calibration_cells,
    chained_waves,
    derive,
    donor_options,
    implicates,
    impute,
    interactions,
    linearised,
    model_tests,
    oddities,
    outline,
    presentation,
    prorate,
    requests,
    stages,
    supplied,
    two_phases,
    units,
    variance,
    waves,
    weighted_variables,
    weighting,
    winsorise,
)

PARTS = {
    "outline": outline.draw,
    "units": units.draw,
    "waves": waves.draw,
    "stages": stages.draw,
    "supplied": supplied.draw,
    "answers": answers.draw,
    "oddities": oddities.draw,
    "weighting": weighting.draw,
    "two_phases": two_phases.draw,
    "calibration_cells": calibration_cells.draw,
    "impute": impute.draw,
    "derive": derive.draw,
    "donor_options": donor_options.draw,
    "prorate": prorate.draw,
    "chained_waves": chained_waves.draw,
    "weighted_variables": weighted_variables.draw,
    "winsorise": winsorise.draw,
    "implicates": implicates.draw,
    "requests": requests.draw,
    "interactions": interactions.draw,
    "variance": variance.draw,
    "model_tests": model_tests.draw,
    "linearised": linearised.draw,
    "presentation": presentation.draw,
}


class Survey(NamedTuple):
    """The data and the design, with what it takes to write them and to judge their results."""

    frame: pl.DataFrame
    design: dict
    margin_files: dict[str, list[dict]]
    file_format: str
    money: set[str]  # the columns and variables that are in units of a currency

    def with_keys(self, **keys):
        """Return the survey with some keys of its design replaced."""
        return self._replace(design=self.design | keys)


def survey_numbered(number):
    """Return the survey of this number, which is always the same."""
    return _survey_of(PARTS, number)


def linearised_survey_numbered(number):
    """Return a survey of a second series, in which all have `method: linearised`."""
    own_parts = {"outline": linearised.draw_outline, "linearised": linearised.draw_always}
    return _survey_of(PARTS | own_parts, number)


def _survey_of(parts, number):
    draft = Draft()
    for name, draw in parts.items():
        draw(draft, Dice(f"{name} {number}"))
    frame = pl.DataFrame(draft.rows, infer_schema_length=None)
    return Survey(frame, draft.design, draft.margin_files, draft.file_format, draft.money)
