"""Set up the chained equations on the full sample, and draw its multiple imputations."""

from dataclasses import replace

import numpy as np

from survboot import limits
from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.chain.chained_equations import ChainedEquations, start_values
from survboot.chain.clipping import Clipping, warn_of_piling
from survboot.chain.equation import Equation
from survboot.chain.full_sample import FullSample
from survboot.chain.imputed_variable import ImputedVariable
from survboot.errors import Notes, Problems
from survboot.fit.completion import (
    Completion,
    make_entries,
    warn_of_negative_values,
    with_fixed_values,
    with_imputed_rows,
)
from survboot.fit.order import Entry
from survboot.imputation.classes import ImputationClasses


def complete_multiply(
    completion: Completion, whole_sample: Block, notes: Notes, problems: Problems
) -> Completion:
    """Make all the entries that still wait, giving each gap several values.

    `whole_sample` is the weighted full sample, as a block of one replicate. The variables are
    fitted together, so if one fails they all count as failed.
    """
    with problems.gathering():
        sample = completion.full_sample.sample
        stream_places = sample.stream_places(np.arange(sample.size))
        fitted = with_chained_equations(completion, stream_places, notes)
        if fitted.chained_equations is None:
            return fitted
        return replace(fitted, full_sample=_imputed_full_sample(fitted, whole_sample, notes))
    return completion.after_failure_of(*completion.waiting)


def with_chained_equations(
    completion: Completion, stream_places: Array, notes: Notes
) -> Completion:
    """Return the completion with its equations, if any variable has a gap.

    The completed variables then hold start values. `stream_places` gives each row its place in the
    random streams.
    """
    completion = _with_responses(completion, notes)
    seed = completion.design.variance.seed
    data = completion.full_sample
    classes = {}
    for name, imputed in data.imputed.items():
        if imputed.has_gaps:
            classes[name] = _classes_of(imputed, notes)
            keys = streams.variable_key(seed, name)[None]
            start = start_values(imputed, classes[name], keys, stream_places)[0]
            data = data.with_completed({name: replace(classes[name].observed, values=start)})

    # The derived variables can be made now that every gap has a value, and may then predict.
    problems = Problems()
    completion = replace(completion, full_sample=data)
    completion = make_entries(completion, completion.waiting, notes, problems)
    problems.stop_if_any()
    if not classes:
        return completion

    data = completion.full_sample
    equations = []
    for name, its_classes in classes.items():
        with problems.gathering():
            imputed = data.imputed[name].with_inputs(data, bounds_are_final=False)
            equations.append(Equation.of(imputed, its_classes))
    problems.stop_if_any()
    iterations = None
    if data.sample.wave_draws:
        iterations = max(given.iterations for given in completion.design.impute.values())
    chained = ChainedEquations(equations, data.chain, seed, stream_places, iterations)
    return replace(completion, chained_equations=chained)


def _with_responses(completion: Completion, notes: Notes) -> Completion:
    """Read who answered each imputed variable, and make the variables that need no imputation."""
    problems = Problems()
    imputed_names = completion.design.impute
    for entry in completion.waiting:
        if entry.imputes:
            with problems.gathering():
                completion = _with_response(completion, entry)
        elif entry.prorates:
            continue  # It waits for the start values.
        elif entry.name in imputed_names or not completion.order.imputations_behind([entry.name]):
            completion = make_entries(completion, [entry], notes, problems)
    problems.stop_if_any()
    return completion


def _with_response(completion: Completion, entry: Entry) -> Completion:
    data = completion.full_sample
    imputed = ImputedVariable.read(entry.name, completion.design.impute[entry.name], data)
    if imputed.has_gaps:
        return completion.after(entry, with_imputed_rows(data, imputed))
    # There is nothing to draw, but `per` and `otherwise` may still give rows a value.
    response = imputed.response
    response.require_agreement(data.columns, [])
    values = response.before_rules(entry.name, imputed.status, {})
    variable = replace(response.observed[entry.name], values=values)
    imputed = replace(imputed, method_of_rule=(None,), completed={entry.name: variable})
    return completion.after(entry, with_fixed_values(with_imputed_rows(data, imputed), imputed))


def _classes_of(imputed: ImputedVariable, notes: Notes) -> ImputationClasses:
    classes = imputed.rules[0].form_classes(imputed.status.cases, {}, notes)
    classes.refuse(classes.respondents.sizes == 0, "has gaps but no respondents")
    classes.refuse_negative(classes.fit_weights, "the full sample")
    return classes


def _imputed_full_sample(completion: Completion, whole_sample: Block, notes: Notes) -> FullSample:
    """Return the full sample with its variables as (imputations × rows)."""
    data = completion.full_sample
    chained = completion.chained_equations
    assert chained is not None
    count = completion.design.variance.imputations
    _check_memory(data, count, chained.working_bytes)
    clippings: dict[str, Clipping] = {}
    drawn = chained.impute(whole_sample, np.zeros(1, int), np.arange(count), None, clippings).values
    values = {name: drawn[name][0] for name in data.completed}
    completed = {name: replace(data.completed[name], values=values[name]) for name in values}
    data = replace(data, completed=completed, columns=data.columns.copy())
    for step in chained.derived:
        step.note_causes(data.columns, values)

    for name, equation in chained.equations.items():
        bounds = equation.imputed.bounds
        imputed = replace(
            equation.imputed,
            bounds=bounds.in_samples(values) if bounds else None,
            method_of_rule=(equation.method,),
            completed={name: completed[name]},
        )
        imputed.refuse_crossing_bounds(data.columns)
        warn_of_negative_values(imputed, notes)
        if name in clippings:
            warn_of_piling(equation.imputed, clippings[name], notes)
        data = data.with_imputed(imputed)
    return data


def _check_memory(data: FullSample, imputations: int, working_bytes: float) -> None:
    predictors = max(
        len(imputed.given.predictors) for imputed in data.imputed.values() if imputed.has_gaps
    )
    arrays = len(data.completed) + 6 + 4 * predictors
    needed = imputations * (8.0 * data.sample.size * arrays + working_bytes)
    limits.check_memory(needed, "variance.imputations", "Use fewer imputations.")
