"""The estimates that entries under `derive` make, as estimands.

No row of results shows them. But what is doubtful about one of them, such as a heaped quantile, is
doubtful about every result that rests on it, so the same checks are made.
"""

from survboot.chain.derivation import deriving_steps
from survboot.chain.estimating_step import EstimatingStep
from survboot.chain.full_sample import FullSample
from survboot.errors import Notes, Problems
from survboot.estimands.estimand import Estimand


def derived_estimates_of(data: FullSample, notes: Notes, problems: Problems) -> dict[str, Estimand]:
    """Return the estimand of each entry with `statistic` or `groups`, by the entry's name."""
    estimands = {}
    for step in deriving_steps(data.chain):
        if not isinstance(step, EstimatingStep):
            continue
        request = step.request_to_check()
        if request.statistic in ("median", "quantile"):
            # Only its replicates are looked at, so the work of Woodruff's interval is saved.
            request = request.model_copy(update={"interval": "t"})
        name = request.of[0] if request.of else ""
        with problems.gathering():
            estimands[step.name] = Estimand(request, name, 0, data, notes, step.key)
    return estimands
