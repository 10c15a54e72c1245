"""The design as it was understood, for `check`, the JSON output and the report.

It holds counts and summaries only, and never a record's values.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from survboot.chain.imputed_variable import ImputedVariable
from survboot.design.sample import LinkedWaves, SamplingStage
from survboot.engine.failures import FallbackCounts
from survboot.errors import counted
from survboot.fit.order import ChainOrder, Entry
from survboot.fit.survey import FittedSurvey
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.linear import LinearImputation
from survboot.loading.joins import JoinRecord
from survboot.loading.survey import LoadedSurvey
from survboot.replication.scheme import Scheme
from survboot.results.described_models import describe_models
from survboot.results.prorated import describe_prorating
from survboot.results.winsorised import describe_winsorising
from survboot.spec import design as spec
from survboot.spec.derive import (
    Aggregate,
    Derivation,
    EstimateAsVariable,
    QuantileGroups,
    Winsorise,
    inputs_of,
)
from survboot.variance.degrees_of_freedom import whole_sample_df
from survboot.variance.wording import count_rows_by_estimator
from survboot.weighting.sequence import describe_weights

Description = dict[str, Any]

_MOST_CLASSES = 50
_KINDS = {EstimateAsVariable: "statistic", QuantileGroups: "groups", Winsorise: "winsorise"}


def describe(
    survey: LoadedSurvey,
    scheme: Scheme,
    fallbacks: FallbackCounts,
    not_linearised: list[Description] | None = None,
) -> Description:
    """Return the key `design` of the JSON output. docs/reference/results.md explains its parts.

    Under `linearised`, `not_linearised` describes the requests for which the scheme is run.
    """
    draws_replicates = not survey.design.variance.linearises or bool(not_linearised)
    design = survey.design
    fitted = survey.fitted
    sample = fitted.sample
    of_rows = survey.tabulations[0]
    return {
        "input": survey.table.detected,
        "joins": [_join(join) for join in survey.joins],
        "rows": sample.size,
        "rows_with_weight": int(fitted.full_sample.has_weight.sum()),
        "stages": [_stage(given, stage) for given, stage in zip(design.stages, sample.stages)],
        "df": whole_sample_df(fitted) if design.stages else None,
        "scheme": _name_of_scheme(design),
        "replicates": scheme.count if draws_replicates else 0,
        "weights": describe_weights(fitted.full_sample.weights),
        "weighting": _weighting_steps(survey),
        "imputation": [_imputation(fitted, name, fallbacks) for name in design.imputed],
        "chain": _chain(fitted),
        "estimators": count_rows_by_estimator(of_rows, scheme),
        "rho": scheme.rho if scheme.rho and draws_replicates else None,
        "waves": _waves(sample.waves) if sample.waves else None,
        "implicates": len(of_rows.other_implicates) + 1 if of_rows.other_implicates else None,
        "winsorising": describe_winsorising(fitted) or None,
        "prorating": describe_prorating(fitted) or None,
        "frames": list(survey.frames) or None,
        "not_linearised": not_linearised,
        "models": describe_models(survey.tabulations) or None,
    }


def _join(join: JoinRecord) -> Description:
    return {
        "file": join.given.file,
        "by": list(join.given.by),
        "input": join.detected,
        "columns": join.columns,
        "matched": join.matched,
        "unmatched": join.unmatched,
        "rows": join.rows,
        "unused": join.unused,
    }


def _name_of_scheme(design: spec.Design) -> str | None:
    if design.replicate_weights and design.replicate_weights.mean_of:
        return f"supplied bootstrap, in means of {design.replicate_weights.mean_of}"
    if design.replicate_weights:
        return f"supplied {design.replicate_weights.type or 'weights'}"
    return design.variance.method


def _stage(given: spec.Stage, stage: SamplingStage) -> Description:
    fractions = stage.inclusion if stage.probability is None else stage.probability
    return {
        "id": list(given.id),
        "strata": list(given.strata),
        "sampling": _kind_of_sampling(given, stage),
        "units": stage.units,
        "groups": len(stage.sizes),
        "take_all_groups": int(stage.take_all.sum()),
        "smallest_group": int(stage.sizes.min()),
        "largest_group": int(stage.sizes.max()),
        "smallest_fraction": float(fractions.min()),
        "largest_fraction": float(fractions.max()),
    }


def _kind_of_sampling(given: spec.Stage, stage: SamplingStage) -> str:
    if not given.counted:
        return "with replacement"
    if stage.poisson:
        return "Poisson"
    return "unequal probabilities" if given.probability else "without replacement"


def _waves(waves: LinkedWaves) -> list[Description]:
    """The overlap is the share of a wave's innermost identified units that the one before has."""
    overlaps: list[float | None] = [None] * len(waves.labels)
    if waves.linked_unit is not None:
        units = [np.unique(waves.linked_unit[rows]) for rows in waves.rows]
        overlaps[1:] = [float(np.isin(later, earlier).mean()) for earlier, later in pairwise(units)]
    return [
        {"wave": label, "rows": len(rows), "overlap": overlap}
        for label, rows, overlap in zip(waves.labels, waves.rows, overlaps)
    ]


def _weighting_steps(survey: LoadedSurvey) -> list[Description]:
    steps = []
    for tabulation in survey.tabulations:
        for weighting in tabulation.survey.weighting.by_wave():
            steps += [{"stage": tabulation.survey.stage, **step} for step in weighting.describe()]
    return steps


def _chain(fitted: FittedSurvey) -> list[Description]:
    """Return the derived and imputed variables, in the order in which they are made."""
    links = []
    resting_on_weights = _entries_resting_on_weights(fitted.order)
    for entry in fitted.completion.done:
        names = [entry.name]
        definition = None
        kind = None
        if entry.imputes:
            names += fitted.design.impute[entry.name].together
        elif entry.derives:
            definition = _definition(fitted.design.derive[entry.name])
            kind = _kind_of_entry(fitted.design.derive[entry.name])
        for name in names:
            links.append(
                {
                    "variable": name,
                    "step": entry.section,
                    "definition": definition,
                    "rests_on_imputed": _count_resting_on_imputed(fitted, entry, name),
                    "wave_by_wave": fitted.order.wave_cycle_of(entry) is not None,
                    "kind": kind,
                    "rests_on_weights": entry in resting_on_weights,
                }
            )
    return links


def _definition(given: Derivation) -> str:
    """Return a derived variable's definition, with `lag` and `values` spelled out."""
    if not isinstance(given, Aggregate) or (given.lag == 1 and given.values == "observed"):
        return str(given)
    unit = " and ".join(given.per)
    when = f"{counted(given.lag, 'wave')} before"
    return f"the {given.values} value of {given.previous} for the same {unit}, {when}"


def _kind_of_entry(given: Derivation) -> str:
    """Return the key that makes an entry under `derive` what it is, or else "expression"."""
    if isinstance(given, str):
        return "expression"
    if isinstance(given, Aggregate):
        return given.kind
    return _KINDS[type(given)]


def _entries_resting_on_weights(order: ChainOrder) -> set[Entry]:
    """Return the entries that derive with the final weights, or from a variable that was."""
    found: set[Entry] = set()
    new = {entry for entry in order.needs if order.uses_weights(entry)}
    while new:
        found |= new
        readers = (entry for entry, needs in order.needs.items() if new.intersection(needs))
        new = {entry for entry in readers if entry.derives} - found
    return found


def _count_resting_on_imputed(fitted: FittedSurvey, entry: Entry, name: str) -> int:
    data = fitted.full_sample
    if name not in data.rests_on_imputed:
        return 0
    if not entry.imputes:
        # A variable that is derived from observed values may be imputed later, by another entry.
        inputs = inputs_of(fitted.design.derive[name])
        if not fitted.order.imputations_behind(inputs):
            return 0
    return int((data.rests_on_imputed[name] & data.has_weight).sum())


def _imputation(fitted: FittedSurvey, name: str, fallbacks: FallbackCounts) -> Description:
    imputed = fitted.full_sample.imputed[name]
    weights = fitted.full_sample.weights
    status = imputed.status
    is_first = name == imputed.name  # The others of its entry are those under `together`.
    asked = int(status.asked.sum())
    gaps = int(status.gaps[name].sum())
    weight_asked = weights @ status.asked
    weighted_rate = float(1 - weights @ status.gaps[name] / weight_asked) if weight_asked else None
    first_method = imputed.method_of_rule[0]
    set_otherwise = None
    if imputed.response.otherwise:
        set_otherwise = int((status.not_asked & imputed.response.observed[name].missing).sum())
    return {
        "variable": name,
        "method": imputed.given.method,
        "asked": asked,
        "imputed": gaps,
        "response_rate": 1 - gaps / asked if asked else None,
        "weighted_response_rate": weighted_rate,
        "classes": imputed.rules[0].count_classes(status.asked),
        "r_squared": _r_squared(imputed) if is_first else None,
        "thin_category_fits": fallbacks.get(("thin_categories", imputed.name), 0),
        "singular_fits": fallbacks.get(("singular_refit", imputed.name), 0),
        "smallest_classes": _smallest_classes(first_method.classes) if first_method else [],
        "rules": _rules(imputed, name),
        "donor_of": None if is_first else imputed.name,
        "per": list(imputed.given.per) or None,
        "set_otherwise": set_otherwise,
        "at_bounds": imputed.count_at_bounds() if imputed.bounds and is_first else None,
        "before_weighting": name in fitted.completion.held_fixed,
        "when_outside": imputed.given.when_outside if imputed.bounds and is_first else None,
    }


def _r_squared(imputed: ImputedVariable) -> float | None:
    """Return the share of a numeric variable's variance that its first rule's fit explains."""
    method = imputed.method_of_rule[0]
    if not isinstance(method, LinearImputation) or method.classes.observed.coded is not None:
        return None
    variance = method.answers.var()
    if not variance > 0:
        return None
    return float(1 - method.fit.residuals()[0].var() / variance)


def _rules(imputed: ImputedVariable, name: str) -> list[Description]:
    filled = np.bincount(imputed.rule_numbers(name), minlength=len(imputed.rules) + 1)[1:]
    return [
        {
            "method": rule.method,
            "predictors": list(rule.predictors),
            "interactions": [list(parts) for parts in rule.interactions],
            "classes": list(rule.classes),
            "from": rule.from_,
            "filled": count,
            "scale_by": rule.scale_by,
        }
        for rule, count in zip(imputed.given.rules, filled.tolist())
    ]


def _smallest_classes(classes: ImputationClasses) -> list[Description]:
    smallest = np.argsort(classes.respondents.sizes, kind="stable")[:_MOST_CLASSES]
    return [
        {
            "class": classes.label(number),
            "respondents": int(classes.respondents.sizes[number]),
            "imputed": int(classes.gaps.sizes[number]),
        }
        for number in smallest
    ]
