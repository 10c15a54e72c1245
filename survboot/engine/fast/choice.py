"""Which quick route serves an estimand, if any does."""

from collections.abc import Sequence

from survboot.arrays.cell_sums import SharedSums
from survboot.engine.evaluators import FromRows, evaluator_of
from survboot.engine.fast.moving_totals import FromMovingTotals
from survboot.engine.fast.near_values import FromNearValues
from survboot.engine.fast.refitting import Refitting
from survboot.engine.fast.reimputed_totals import ReimputedTotals
from survboot.engine.fast.shared_sort import sharing_sorts
from survboot.engine.fast.totals import FromTotals, share_tables
from survboot.engine.fast.window import FromWindow
from survboot.engine.pipeline import Evaluator
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.replication.scheme import Scheme
from survboot.spec.design import Variance


def shared_sums(survey: FittedSurvey, settings: Variance, scheme: Scheme) -> SharedSums:
    """Return the store of sums by cell that all quick routes of one run share."""
    # Where a weighting step gives each row a ratio of its own, sums by group do not serve.
    if not scheme.by_group or survey.weighting.needs_row_weights:
        return SharedSums(None)
    last_resampled = survey.sample.stages[: settings.stages][-1]
    return SharedSums(survey.weighting.with_cells(last_resampled.layout))


def quick_evaluator(
    estimand: Estimand,
    shared: SharedSums | None,
    refitting: Refitting | None = None,
    reweights_donors: bool = False,
) -> Evaluator | None:
    """Return the quick route of an estimand that is made from rows, or None if it has none.

    Without `shared`, no route is quick. Without `refitting`, imputed values count as observed. With
    it, they move with the refitted model, or else the hot deck's donors are reweighted.
    """
    if shared is None:
        return None
    if estimand.moves_with_weights:  # The Rao–Shao adjustment never serves these.
        return FromMovingTotals(estimand, shared) if FromMovingTotals.applies(estimand) else None
    if FromTotals.applies(estimand, refitting):
        return FromTotals(estimand, refitting, shared)
    if FromWindow.applies(estimand, refitting):
        return FromWindow(estimand, refitting, shared, reweights_donors)
    return None


def as_observed(estimand: Estimand, shared: SharedSums | None) -> Evaluator:
    """Return the quickest evaluator that takes an estimand's imputed values as observed."""
    return quick_evaluator(estimand, shared) or FromRows(estimand)


def evaluators_as_observed(
    estimands: Sequence[Estimand], shared: SharedSums | None
) -> list[Evaluator]:
    """Return the evaluators of the pass that takes imputed values as observed."""
    sharing = {}
    if shared:
        share_tables(estimands, shared)
        sharing = sharing_sorts(estimands, lambda leaf: FromWindow.applies(leaf, None))

    def of_leaf(leaf: Estimand) -> Evaluator:
        return sharing.get(leaf) or as_observed(leaf, shared)

    return [evaluator_of(estimand, of_leaf) for estimand in estimands]


def sorts_of_adjusted(
    estimands: Sequence[Estimand], shared: SharedSums | None, refitting: Refitting
) -> dict[Estimand, Evaluator]:
    """Return the evaluators that share a sort of the Rao–Shao adjustment's values."""
    if shared is None:
        return {}
    return sharing_sorts(estimands, lambda leaf: FromWindow.applies(leaf, refitting))


def evaluators_of_leaves(
    estimands: Sequence[Estimand], totals: ReimputedTotals | None = None
) -> dict[Estimand, Evaluator]:
    """Return the evaluator of each leaf in a pass that fills the gaps of every row.

    `totals` is given if the pass runs its steps.
    """
    evaluators = sharing_sorts(estimands, has_own_route=lambda leaf: False)
    evaluators |= totals.evaluators if totals else {}
    for leaf in (leaf for estimand in estimands for leaf in estimand.leaves()):
        if leaf in evaluators:
            continue
        if FromNearValues.applies(leaf):
            units = totals.per_unit.units.get(leaf.name) if totals else None
            evaluators[leaf] = FromNearValues(leaf, units)
        else:
            evaluators[leaf] = FromRows(leaf)
    return evaluators
