"""The `estimates` and `publish` entries of a design file."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from survboot.errors import quoted, suggestion
from survboot.spec.fields import (
    Count,
    Model,
    Name,
    Names,
    Number,
    OneOf,
    Positive,
    Shares,
    Text,
    listed,
)
from survboot.spec.formula import as_in_formula, check_formula, names_in
from survboot.spec.model_tests import Tested, tested_terms
from survboot.spec.weighting import Restricted

STATISTIC_NAMES = [
    "total",
    "mean",
    "proportion",
    "ratio",
    "quantile",
    "median",
    "correlation",
    "regression",
    "gini",
    "poverty-rate",
    "quintile-share",
    "count",
    "sd",
    "variance",
    "poverty-line",
    "poverty-gap",
    "logistic",
    "independence",
    "formula",
    "covariance",
]
_DEFAULT_SHARE_OF_MEDIAN = 0.6
_MOST_COLUMNS_WITH_MARGINS = 8  # each one doubles the number of tables

# The keys that only some statistics take. Those statistics need them, unless they are optional.
_STATISTICS_OF_KEY = {
    "over": ("ratio",),
    "with": ("correlation", "covariance", "independence"),
    "at": ("quantile",),
    "predictors": ("regression", "logistic"),
    "formula": ("formula",),
    "line": ("poverty-rate", "poverty-line", "poverty-gap"),
    "standardise": ("mean", "proportion"),
    "tests": ("regression", "logistic"),
    "odds_ratios": ("logistic",),
}
_OPTIONAL_KEYS = ("line", "standardise", "tests", "odds_ratios")
_KEYS_OF_FORMULA = {"name", "formula", "change", "average", "as", "title"}

_SHARES = ("proportion", "mean", "poverty-rate")
_QUANTILES = ("quantile", "median")
_STATISTICS_OF_INTERVAL = {
    "logit": _SHARES,
    "wilson": _SHARES,
    "korn-graubard": _SHARES,
    "t": _QUANTILES,
    "woodruff": _QUANTILES,
}
_SURELY_PERCENT = 10  # No line is this many times the median.


class Publish(Model):
    # The thresholds by which the quality of each row of results is judged.
    min_n: Count | None = None
    max_cv: Positive | None = None
    rule: Literal["nchs", "eurostat", "statcan"] | None = None
    suppress: bool = False  # whether to blank the figures of the rows that fail

    @property
    def judges(self) -> bool:
        """Whether any threshold is given, so that rows get a verdict."""
        return bool(self.rule or self.min_n or self.max_cv)

    @model_validator(mode="after")
    def _has_a_reason(self) -> Self:
        if self.suppress and not self.judges:
            raise ValueError("`suppress` has nothing to go by. Add `rule`, `min_n` or `max_cv`.")
        return self


class Line(Model):
    # A poverty line: a `share` of the median within each group of `by`, or a fixed `value`.
    share: Positive | None = None
    by: Names = ()
    value: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.value and (self.share or self.by):
            raise ValueError(
                "a line is a `value`, or a `share` of the median in each group of `by`. Keep "
                "`value` alone, or remove it."
            )
        if self.share and self.share >= _SURELY_PERCENT:
            raise ValueError(
                f"`share` is a fraction of the median. For {self.share:g}%, write "
                f"{self.share / 100:g}."
            )
        return self

    @property
    def factor(self) -> float:
        """The share of the median: the one that is given, or else the default."""
        return self.share or _DEFAULT_SHARE_OF_MEDIAN

    def __str__(self) -> str:
        if self.value:
            return f"{self.value:.15g}"
        text = f"{self.factor:.15g} of the median"
        if self.by:
            text += f" by {', '.join(self.by)}"
        return text


class Estimate(Restricted):
    # One entry under `estimates`, which the code calls a request: a statistic or a formula.
    statistic: Annotated[str, OneOf(STATISTIC_NAMES)] = "formula"
    of: Names = ()
    over: Name | None = None  # a ratio's denominator
    with_: Name | None = Field(default=None, alias="with")  # the second variable of a pair
    at: Shares = ()  # a quantile's probabilities
    by: Names = ()
    baseline: dict[Name, Text] | None = None  # levels of `by` that other domains are compared with
    reference: dict[Name, Text] | None = None  # the level of a predictor that gets no coefficient
    stage: Count | None = None  # estimate over that stage's units, with their own weights
    name: Name | None = None
    formula: Annotated[Name, AfterValidator(check_formula)] | None = None
    margins: bool = False  # whether to add a table for every subset of `by`
    per: Names = ()  # count each such unit once
    line: Line | None = None
    as_: Literal["difference", "ratio", "percent"] | None = Field(default=None, alias="as")
    standardise: dict[Name, dict[Text, Annotated[Number, Field(ge=0)]]] | None = None
    interval: Literal["logit", "wilson", "korn-graubard", "t", "woodruff"] | None = None
    change: Count | None = None  # compare with this many waves before
    average: Annotated[Count, Field(ge=2)] | None = None  # over this many waves
    # The predictors and interactions whose coefficients are tested together.
    tests: Annotated[tuple[Tested, ...], BeforeValidator(listed)] = ()
    odds_ratios: bool = False  # whether a logistic model's rows show exp β
    title: Name | None = None  # the heading of its table in the report

    @model_validator(mode="after")
    def _keys_suit_statistic(self) -> Self:
        if self.statistic == "formula" and not self.formula:
            raise ValueError("it needs a `statistic`, or a `formula`. Add one.")
        given_keys = set(self.model_dump(by_alias=True, exclude_defaults=True))
        check_keys_of_statistic(self.statistic, given_keys)
        if self.formula:
            _check_keys_of_formula(given_keys)
        elif not self.of and self.statistic != "count":
            raise ValueError(f"`statistic: {self.statistic}` needs `of`. Name its variable.")
        return self

    @model_validator(mode="after")
    def _values_suit_statistic(self) -> Self:
        if self.interval and self.statistic not in _STATISTICS_OF_INTERVAL[self.interval]:
            served = quoted(_STATISTICS_OF_INTERVAL[self.interval])
            raise ValueError(f"`interval: {self.interval}` serves {served}. Remove it.")
        if self.statistic == "poverty-line" and self.line and self.line.value:
            raise ValueError(
                "a line with a `value` is known, and is no estimate. Give a `share` in its place, "
                "or ask for the `poverty-rate`."
            )
        return self

    @model_validator(mode="after")
    def _comparisons_are_possible(self) -> Self:
        if self.baseline == {} or not set(self.baseline or ()) <= set(self.by):
            raise ValueError(
                "`baseline` picks a level of a `by` column. Name the column in both, as in "
                "`by: sex, baseline: {sex: M}`."
            )
        if self.as_ and not (self.baseline or self.change):
            raise ValueError("`as` says how to compare with a `baseline` or `change`. Add one.")
        if self.statistic == "independence" and (self.change or self.average):
            raise ValueError("a test has no `change` or `average`. Remove it.")
        return self

    @model_validator(mode="after")
    def _references_are_of_predictors(self) -> Self:
        if others := [name for name in self.reference or () if name not in self.predictors]:
            raise ValueError(
                f"`reference` picks a level of a model's predictor, and `predictors` lacks "
                f"{quoted(others)}. Add it there. To compare the domains of `by`, use `baseline`."
            )
        return self

    @model_validator(mode="after")
    def _domains_are_possible(self) -> Self:
        if self.margins and len(self.by) > _MOST_COLUMNS_WITH_MARGINS:
            raise ValueError(
                f"`margins` takes up to {_MOST_COLUMNS_WITH_MARGINS} `by` columns. Use fewer."
            )
        if self.per and self.stage:
            raise ValueError(
                "`per` and `stage` both name the units. Keep one: `stage` if the rows were "
                "sampled within those units, or `per` if all of a unit's rows were taken."
            )
        for name, shares in (self.standardise or {}).items():
            if name in self.by:
                raise ValueError(
                    f"`standardise` averages over `{name}`, which so cannot be in `by`. Remove it "
                    "from one of them."
                )
            if sum(shares.values()) == 0:
                raise ValueError(
                    f"`standardise` needs shares of `{name}`. Give each level's share in the "
                    "standard population."
                )
        return self

    @model_validator(mode="after")
    def _test_has_a_table(self) -> Self:
        columns = [self.with_, *self.of, *self.by]
        repeats_a_column = len(set(columns)) < len(columns)
        if self.statistic == "independence" and (self.baseline or repeats_a_column):
            raise ValueError(
                "a test takes two variables that are not in `by`, and no `baseline`. Name each "
                "column once among `of`, `with` and `by`, and leave `baseline` out."
            )
        return self

    @model_validator(mode="after")
    def _model_has_what_is_asked(self) -> Self:
        tested_terms(self.tests, self.predictors, self.interactions)
        if self.odds_ratios and self.as_:
            raise ValueError(
                "with `odds_ratios`, a `baseline` or `change` always gives the ratio of two odds "
                "ratios. Remove `as`."
            )
        return self

    @property
    def tested(self) -> list[tuple[str, ...]]:
        """The predictors of each entry under `tests`, in the order that the model gives them."""
        return tested_terms(self.tests, self.predictors, self.interactions)

    @property
    def companions(self) -> list[str]:
        """The variables that the statistic needs beside `of`."""
        return [name for name in (self.over, self.with_, *self.predictors) if name]

    @property
    def line_by(self) -> tuple[str, ...]:
        """The columns whose groups each have a poverty line of their own."""
        return self.line.by if self.line else ()

    def domain_columns(self) -> list[str]:
        """Return the columns that decide a row's domain. A column may occur more than once."""
        return [*self.by, *self.where_columns(), *(self.standardise or ())]

    def with_margins(self, wave: str | None = None) -> list["Estimate"]:
        """Return a request for the full table, and under `margins` one for each subset of `by`.

        No margin sums over the column `wave`, or over the groups of a poverty line.
        """
        by = self.by
        if self.statistic != "poverty-rate":
            # A poverty line or a poverty gap needs one line in each domain.
            by = (*(name for name in self.line_by if name not in by), *by)
        summable = []
        if self.margins:
            summable = [name for name in by if name != wave and name not in self.line_by]
        requests = []
        for count in range(len(summable) + 1):
            for summed in combinations(summable, count):
                requests.append(self._summed_over(summed, by))
        return requests

    def _summed_over(self, summed: tuple[str, ...], by: tuple[str, ...]) -> "Estimate":
        changes: dict[str, Any] = {"by": tuple(name for name in by if name not in summed)}
        if self.baseline and any(name in self.baseline for name in summed):
            changes["baseline"] = None
        return self.model_copy(update=changes)

    def inputs(self, named: Mapping[str, "Estimate"]) -> list["Estimate"]:
        """Return the requests for statistics that a formula rests on, each once.

        A request that is no formula returns itself. `named` holds the requests by their names.
        """
        if not self.formula:
            return [self]
        # A request may hold a dict, so it cannot be hashed and goes by its identity.
        found = {}
        for name in names_in(self.formula):
            for request in named[name].inputs(named):
                found[id(request)] = request
        return list(found.values())


def check_keys_of_statistic(statistic: str, given_keys: set[str]) -> None:
    """Require the keys that a statistic needs, and refuse those of other statistics."""
    if "formula" in given_keys and statistic != "formula":
        raise ValueError("an estimate has a `statistic` or a `formula`. Keep one.")
    for key, statistics in _STATISTICS_OF_KEY.items():
        if statistic in statistics and key not in given_keys and key not in _OPTIONAL_KEYS:
            raise ValueError(f"`statistic: {statistic}` needs `{key}`. Add it.")
        if statistic not in statistics and key in given_keys:
            choices = " or ".join(f"`statistic: {name}`" for name in statistics)
            raise ValueError(f"`{key}` belongs to {choices}. Ask for that, or remove it.")


def _check_keys_of_formula(given_keys: set[str]) -> None:
    if "baseline" in given_keys:
        raise ValueError(
            "a formula takes no `baseline`. Give each domain named estimates of its own, with "
            "`where` in place of `by`, and compare them in the formula."
        )
    unused = sorted(given_keys & {"of", "interval"})
    if unused:
        raise ValueError(f"a formula has no use for {quoted(unused)}. Remove it.")
    misplaced = sorted(given_keys - _KEYS_OF_FORMULA)
    if misplaced:
        raise ValueError(
            f"a formula has the domains of its estimates. Move {quoted(misplaced)} there."
        )
    if "name" not in given_keys:
        raise ValueError("a formula needs a `name`. Add one.")


def with_formulas_checked(requests: Sequence[Estimate]) -> tuple[Estimate, ...]:
    """Return the requests, if their names are distinct and each formula uses only those above it.

    Otherwise raise a `ValueError`.
    """
    all_names = [request.name for request in requests if request.name]
    named: dict[str, Estimate] = {}
    for request in requests:
        if request.formula:
            _check_inputs_of_formula(request, named, all_names)
        if request.name in named:
            raise ValueError(f"two estimates are named `{request.name}`. Rename one.")
        if request.name:
            named[request.name] = request
    return tuple(requests)


def _check_inputs_of_formula(
    request: Estimate, named: Mapping[str, Estimate], all_names: list[str]
) -> None:
    for name in names_in(str(request.formula)):
        if name not in named:
            if name in all_names and name != request.name:
                hint = "Move the formula below that estimate."
            elif named:
                hint = suggestion(name, [as_in_formula(known) for known in named])
            else:
                hint = "Give one that `name`."
            raise ValueError(f"`{request.name}`: no estimate above it is `{name}`. {hint}")
    if any(estimate.stage for estimate in request.inputs(named)):
        raise ValueError(
            f"`{request.name}`: a formula does not cover `stage`. If all of a unit's rows were "
            "taken, use `per`. Otherwise run it on a file with one row for each unit, and with the "
            "`stages` down to theirs."
        )
