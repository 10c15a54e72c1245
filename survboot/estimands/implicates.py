"""Tabulate a file's implicates alike, so that their results can be pooled row by row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.chain.derivation import deriving_steps
from survboot.chain.step import steps_behind
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.errors import Notes, Problems, SurvbootError
from survboot.estimands.derived_estimates import derived_estimates_of
from survboot.estimands.estimand import Estimand
from survboot.estimands.independence import Independence
from survboot.estimands.requests import estimands_of
from survboot.estimands.shared_levels import sharing_levels
from survboot.estimands.tabulation import Tabulation, tabulate
from survboot.estimands.wald import WaldTests
from survboot.fit.survey import FittedSurvey, fit_survey
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate


class Implicate(NamedTuple):
    """One implicate before it is fitted, with its own warnings. A plain file counts as one."""

    label: str
    sample: Sample
    columns: Columns
    notes: Notes


def tabulate_implicates(
    design: Design,
    implicates: Sequence[Implicate],
    requests: Mapping[int, Estimate],
    stage: int | None,
) -> Tabulation:
    """Return the first implicate's tabulation, with the others as its `other_implicates`.

    Each has a row for every domain and level that any of them has. `requests` and `stage` are as
    for `tabulate`.
    """
    if len(implicates) == 1:
        (only,) = implicates
        return tabulate(design, only.sample, only.columns, requests, only.notes, stage)

    surveys = [_fit(design, implicate, requests, stage) for implicate in implicates]
    samples = sharing_levels([survey.full_sample for survey in surveys])
    by_label = {}
    for implicate, survey, data in zip(implicates, surveys, samples):
        problems = Problems()
        require = survey.completion.require
        estimands = estimands_of(requests, data, require, implicate.notes, problems)
        derived = derived_estimates_of(data, implicate.notes, problems)
        problems.stop_if_any()
        by_label[implicate.label] = Tabulation(survey, tuple(estimands), derived_estimates=derived)
    return _join(by_label)


def _fit(
    design: Design, implicate: Implicate, requests: Mapping[int, Estimate], stage: int | None
) -> FittedSurvey:
    """Fit one implicate. If that fails, raise its faults together with those of the requests."""
    problems = Problems()
    notes = implicate.notes
    survey = fit_survey(design, implicate.sample, implicate.columns, notes, problems, stage)
    if problems.messages:
        estimands_of(requests, survey.full_sample, survey.completion.require, notes, problems)
    problems.stop_if_any()
    return survey


def _join(by_label: Mapping[str, Tabulation]) -> Tabulation:
    labels = list(by_label)
    tabulations = list(by_label.values())
    first = tabulations[0]
    for label, other in zip(labels[1:], tabulations[1:]):
        for estimand, counterpart in zip(first.estimands, other.estimands):
            _require_same_rows(estimand, counterpart, f"{labels[0]} and {label}")
    for same_estimand in zip(*(tabulation.estimands for tabulation in tabulations)):
        _share_contrasts(same_estimand)
        _share_tested_coefficients(same_estimand)
        # A mean is a share only if its values are 0 and 1 in every implicate.
        same_estimand[0].is_share = all(estimand.is_share for estimand in same_estimand)
    survey = with_differing_rows_as_imputed(tabulations)
    return replace(first, survey=survey, other_implicates=tuple(tabulations[1:]))


def _require_same_rows(estimand: Estimand, counterpart: Estimand, implicates: str) -> None:
    for one, other in zip((estimand, *estimand.parts), (counterpart, *counterpart.parts)):
        keys = one.row_keys()
        other_keys = other.row_keys()
        if keys == other_keys:
            continue
        unmatched = (key for key in keys + other_keys if (key in keys) != (key in other_keys))
        example = next(unmatched, keys[0])
        levels = [f"{name}={level}" for name, level in example["domain"].items()]
        if example["term"]:
            levels.append(example["term"])
        raise SurvbootError(
            f"{estimand.key}: implicates {implicates} differ in their domains or levels "
            f"({', '.join(levels)}), so these cannot be pooled. Check that each variable holds "
            "numbers in all implicates, or text in all. Or merge rare levels under `derive`."
        )


def _share_contrasts(same_estimand: Sequence[Estimand]) -> None:
    """A test of independence must take the same contrasts in all implicates: the mean table's."""
    tests = [estimand for estimand in same_estimand if isinstance(estimand, Independence)]
    if tests:
        mean_table = np.mean([test.table for test in tests], axis=0)
        for test in tests:
            test.take_contrasts_at(mean_table, tests[0].domains.sizes())


def _share_tested_coefficients(same_estimand: Sequence[Estimand]) -> None:
    """A model's tests must cover the same coefficients in all implicates: those that all define."""
    tests = [estimand for estimand in same_estimand if isinstance(estimand, WaldTests)]
    in_all = np.asarray(np.all([test.is_defined for test in tests], axis=0))
    for test in tests:
        test.is_defined = in_all


def with_differing_rows_as_imputed(tabulations: Sequence[Tabulation]) -> FittedSurvey:
    """Return the first survey, where a value counts as imputed if the implicates differ in it."""
    survey = tabulations[0].survey
    data = survey.full_sample
    names = [name for estimand in tabulations[0].estimands for name in estimand.variables()]
    # What uses the weights differs in nearly every row, so there a row goes by its own inputs.
    steps = steps_behind(deriving_steps(data.chain), names)
    names += [name for step in steps for name in step.inputs]
    for name in dict.fromkeys(names):
        if name in data.completed:
            continue
        first = _comparable_values(data.columns, name)
        differs = np.zeros(len(first), bool)
        for other in tabulations[1:]:
            differs |= _comparable_values(other.survey.full_sample.columns, name) != first
        data = data.with_rows_resting_on_imputed(name, differs)
    for step in steps:
        inputs_differ = data.rows_resting_on_imputed(step.inputs)
        if inputs_differ is not None:
            data = data.with_rows_resting_on_imputed(step.name, step.rows_that_read(inputs_differ))
    return replace(survey, completion=replace(survey.completion, full_sample=data))


def _comparable_values(columns: Columns, name: str) -> Array:
    """Return a column in a form where two missing values are equal."""
    if columns.is_numeric(name):
        return np.nan_to_num(columns.numbers(name, name), nan=np.inf)
    return columns.codes(name).text().fill_null("").to_numpy()
