"""The statistic of the whole population that a poverty line rests on.

A poverty line is a share of the median of the whole file, or of a `line.by` group, even when the
poverty rate is that of a domain. So the median is estimated by a request of its own.
"""

from dataclasses import replace

from survboot.chain.full_sample import FullSample
from survboot.chain.moved_by_weights import steps_as_observed
from survboot.chain.single_imputation import single_imputations
from survboot.chain.step import steps_behind
from survboot.design.variable import Variable
from survboot.errors import Notes
from survboot.spec.estimate import Estimate


def threshold_request(
    statistic: str,
    variable: Variable,
    groups: tuple[str, ...],
    key: str,
    data: FullSample,
    notes: Notes,
) -> tuple[Estimate, FullSample]:
    """Return the request for a statistic of a variable in each group, and the data to use for it.

    The variable may be missing outside the domains that were asked for. Such rows are left out of
    the threshold, with a warning. `key` names the original request in that warning.
    """
    name = variable.name
    missing = variable.missing
    left_out = missing & data.has_weight
    if left_out.any():
        notes.add(
            "partial_threshold",
            f"{key}: the poverty line rests on the whole population's {statistic}, but "
            f"`{name}` is missing outside the domain, in "
            f"{data.columns.describe(left_out)}. The {statistic} is that of the other rows. "
            "Impute those rows, or give the line a `value`.",
        )
    if left_out.any() and _rows_with_a_value_vary(name, data):
        # The rows with a value differ between replicates, so a condition must find them in each.
        quoted_name = name.replace('"', '""')
        where = f'"{quoted_name}" IS NOT NULL'
    else:
        where = None
        data = replace(data, has_weight=data.has_weight & ~missing)
    request = Estimate.model_construct(statistic=statistic, of=(name,), where=where, by=groups)
    return request, data


def _rows_with_a_value_vary(name: str, data: FullSample) -> bool:
    """Return whether imputed values or weights may decide which rows have a variable's value."""
    if name not in data.completed:
        return False
    if steps_as_observed(data, [name]):
        return True
    steps = single_imputations(steps_behind(data.chain, [name]))
    return any(step.imputed.decided_by_imputation for step in steps)
