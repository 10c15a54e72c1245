"""The world of a study: a population, how it is sampled, who responds, and the true values."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from survboot.design.columns import Columns
from survboot.design.conditions import select_rows
from survboot.errors import SurvbootError
from survboot.files.read import read_table
from survboot.files.table import Table
from survboot.simulation.checks import check_names
from survboot.simulation.estimation import census_values, complete_population, with_derivations
from survboot.simulation.known_totals import with_population_totals
from survboot.simulation.population import generate_population
from survboot.simulation.remedies import about_the_population
from survboot.simulation.response import ResponseMechanism
from survboot.simulation.sampling import BlendedSampler, MultistageSampler
from survboot.spec.design import Design
from survboot.spec.study import Population, Study


class World:
    """One population, ready to be sampled.

    A study that generates its population anew in each run passes its first world as `like`. The
    names are then not checked again, and the sampling frame is reused where it is the same.
    """

    def __init__(
        self, study: Study, folder: Path, random: np.random.Generator, like: "World | None" = None
    ) -> None:
        self.population = _read_or_generate(study.population, folder, random)
        if like is None:
            check_names(study, self.population.table.frame.columns)
        try:
            self.population = _filtered_and_derived(study.population, self.population)
        except SurvbootError as error:
            raise SurvbootError(*map(about_the_population, error.problems)) from None

        self.sampler: BlendedSampler | MultistageSampler
        if like is not None and _frame_never_changes(study):
            self.sampler = like.sampler
        else:
            self.sampler = _new_sampler(study, self.population)

        self.mechanisms = [
            ResponseMechanism(response, f"response[{number}]", self.population, random)
            for number, response in enumerate(study.response, 1)
        ]

        _refuse_tests(study)
        try:
            self._complete_population = complete_population(study.design, self.population)
            self.true_values = census_values(study.design, self._complete_population)
        except SurvbootError as error:
            problems = [f"The population's true values: {text}" for text in error.problems]
            raise SurvbootError(*map(about_the_population, problems)) from None
        self._weighting = with_population_totals(study, self._complete_population)

    def sample(self, random: np.random.Generator) -> Columns:
        """Draw a sample, with the columns of its design and with its nonrespondents' gaps."""
        drawn = self.sampler.draw(random)
        if len(drawn.rows) == 0:
            raise SurvbootError("sample: it has no rows. Raise `sample.blended.probability`.")
        sample = self.population.take(drawn.rows)
        for name, values in drawn.design_columns.items():
            sample.add(name, values)
        for mechanism in self.mechanisms:
            mechanism.apply(sample, drawn.rows, random)
        return sample

    def with_known_totals(self, design: Design) -> Design:
        """Return the design with the totals that its calibrations take from the population."""
        return design.model_copy(update={"weighting": self._weighting})


def _read_or_generate(population: Population, folder: Path, random: np.random.Generator) -> Columns:
    if population.file:
        return Columns(read_table(folder / population.file, population.input))
    return Columns(Table(generate_population(population, random)))


def _filtered_and_derived(population: Population, columns: Columns) -> Columns:
    """Keep the rows that meet `where`, and add the columns under `derive`.

    The condition may use derived columns. They are derived again afterwards, so that a sum over a
    unit counts only the rows that are kept.
    """
    if not population.derive and not population.where:
        return columns
    if population.where:
        is_kept = select_rows(
            population.where,
            "population.where",
            with_derivations(population.derive, columns),
            np.ones(columns.size, bool),
        )
        if not is_kept.any():
            raise SurvbootError("population.where: no row meets it. Correct the condition.")
        columns = _with_frame(columns, columns.table.frame.filter(is_kept))
    derived = with_derivations(population.derive, columns)
    new_columns = [derived.added(name) for name in population.derive]
    return _with_frame(columns, columns.table.frame.hstack(new_columns))


def _with_frame(columns: Columns, frame: pl.DataFrame) -> Columns:
    return Columns(replace(columns.table, frame=frame))


def _new_sampler(study: Study, population: Columns) -> BlendedSampler | MultistageSampler:
    if study.sample.blended:
        return BlendedSampler(study.sample.blended, population)
    return MultistageSampler(study.sample.stages, population, study.population.infinite)


def _frame_never_changes(study: Study) -> bool:
    """Say whether the sampling depends on the population's levels alone, which are not random."""
    if study.sample.blended or study.population.where:
        return False
    level_names = {level.name for level in study.population.levels}
    return all({*stage.strata, *stage.id} <= level_names for stage in study.sample.stages)


def _refuse_tests(study: Study) -> None:
    if any(request.tests for request in study.design.estimates):
        raise SurvbootError(
            "design.estimates: a test has no true value for a study to hold it to. Remove "
            "`tests`, and the study judges each coefficient."
        )
    if any(request.statistic == "independence" for request in study.design.estimates):
        raise SurvbootError(
            "design.estimates: a test has no true value for a study to hold it to. Ask for "
            "`proportion` with `by` and `baseline`."
        )
