"""What the steps share that estimate something in domains, and give each row a value from it."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.full_sample import FullSample
from survboot.chain.step import ChainState, StepOutput
from survboot.chain.step_domains import StepDomains
from survboot.design.causes import missing_causes
from survboot.design.columns import Columns
from survboot.design.variable import Variable, in_any_sample, read_variable
from survboot.errors import SurvbootError
from survboot.spec.derive import InDomains
from survboot.spec.estimate import Estimate
from survboot.statistics.within_waves import estimating_within


class EstimatingStep(DerivingStep):
    """A step whose values come from an estimate. A kind needs `applies` and `by_row`.

    Attributes:
        key: Its place in the design, for messages.
        request: The estimate, as an entry under `estimates` would ask for it within each wave.
        variables: The statistic's variables in the full sample, the one under `of` first.
        domains: The domains of the estimate.
    """

    uses_weights = True

    def __init__(self, entry: DerivationInput) -> None:
        super().__init__(entry)
        assert isinstance(entry.given, InDomains)
        assert entry.full_sample is not None
        data = replace(entry.full_sample, columns=entry.columns, completed=entry.completed)
        self.key = f"derive.{entry.name}"
        request = entry.given.as_request()
        if data.columns.wave:
            request = estimating_within(request, data.columns.wave)
        (self.request,) = request.with_margins()

        names = [*request.of, *request.companions]
        self.variables = [self._read(name, entry) for name in names]
        if not names:  # A count of rows is the total of a variable that is 1 in every row.
            self.variables = [Variable("", np.ones(data.sample.size))]
        self.domains = StepDomains(self.request, self.key, data, self.variables)
        self.prepare(data)
        self._in_full_sample = self.by_row(data.weights, {})
        if np.isnan(self._in_full_sample).any():
            self.note_causes(entry.columns, {})

    def _read(self, name: str, entry: DerivationInput) -> Variable:
        if name in entry.completed:
            holds_text = entry.completed[name].coded is not None
        else:
            holds_text = entry.columns.is_words(name)
        if holds_text:
            raise SurvbootError(
                f"{self.key}: `{name}` holds text, and this needs numbers. Derive a number first, "
                f"such as `CASE WHEN {name} = … THEN 1 ELSE 0 END`."
            )
        return read_variable(entry.columns, name, self.key, False, entry.completed)

    @abstractmethod
    def prepare(self, data: FullSample) -> None:
        """Work out from the full sample whatever else `by_row` needs."""

    @abstractmethod
    def by_row(self, weights: Array, values: Mapping[str, Array]) -> Array:
        """Return each row's value (…, rows), or NaN where its domain's estimate is undefined.

        `weights` and `values` are (…, rows). A variable that `values` lacks is the full sample's.
        """

    def request_to_check(self) -> Estimate:
        """Return the estimate whose warnings also concern the results that rest on this step."""
        return self.request

    def apply(self, state: ChainState) -> StepOutput:
        inputs = {name: state.values[name] for name in self.varying_inputs if name in state.values}
        by_row = self.by_row(state.weights, inputs)
        if np.isnan(by_row.sum()):
            # A replicate may leave out a whole domain, such as a PSU. Its rows have no weight, so
            # their values do not matter, but missing ones would fail the replicate.
            is_left_out = np.isnan(by_row) & (state.weights == 0)
            by_row = np.where(is_left_out, self._in_full_sample, by_row)
        return StepOutput({self.name: by_row})

    def in_full_sample(self, full_sample: ChainState) -> Variable:
        return Variable(self.name, self._in_full_sample)

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        missing = in_any_sample(np.isnan(values.get(self.name, self._in_full_sample)))
        lacking = self.domains.rows_lacking_levels(values) + self.rows_lacking_inputs(values)
        otherwise = (
            f"a {self.request.statistic} that is undefined in its domain, as where no row meets "
            "the `where`"
        )
        columns.causes[self.name] = missing_causes(
            self.name, missing, lacking, columns.causes, None, otherwise
        )

    def rows_lacking_inputs(self, values: Mapping[str, Array]) -> list[tuple[str, Array]]:
        """Return each variable that a row itself needs for its value, with the rows without it."""
        return []
