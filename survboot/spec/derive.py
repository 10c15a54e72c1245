"""The `derive` entries of a design file.

An entry is a `Derivation`. It is SQL about one row, an `Aggregate` of such SQL over a unit, or one
of the kinds that need the final weights: `EstimateAsVariable`, `QuantileGroups` and `Winsorise`.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)

from survboot import limits
from survboot.errors import quoted
from survboot.spec.condition import columns_in
from survboot.spec.estimate import STATISTIC_NAMES, Estimate, Line, check_keys_of_statistic
from survboot.spec.expression import check_expression
from survboot.spec.fields import ColumnOrNumber, Condition, Count, Model, Name, Names, OneOf, Share

Expression = Annotated[Name, AfterValidator(check_expression)]
_AGGREGATES = ("sum", "mean", "min", "max", "count", "previous")

_FOR_EACH_LEVEL = (
    "Derive a variable that is 1 at one level and else 0, such as `CASE WHEN status = 'poor' THEN "
    "1 ELSE 0 END`, and take its `mean` for the share or its `total` for the number."
)
_FOR_A_MODEL = (
    "Ask for it under `estimates`. A slope on one predictor is the `correlation` times the ratio "
    "of two `sd`s, each of which can be derived."
)
# The statistics that do not give one number for each domain, each with what to do instead.
_REMEDY_OF_STATISTIC = {
    "proportion": _FOR_EACH_LEVEL,
    "regression": _FOR_A_MODEL,
    "logistic": "Ask for it under `estimates`, or derive the `mean` of its variable with `by`.",
    "independence": "Ask for the test under `estimates`.",
    "formula": "Derive each of its estimates, and then the formula as an expression of those.",
}


def _the_only_one(value: Any) -> Any:
    """Take a list of one for its entry, as a request may write it, and refuse a longer one."""
    if not isinstance(value, list | tuple):
        return value
    if len(value) != 1:
        raise ValueError(
            f"a derived variable takes one, found {len(value)}. Derive a variable for each."
        )
    return value[0]


# The others are read too, so that their refusal can give a remedy.
_OF_ONE_NUMBER = [name for name in STATISTIC_NAMES if name not in _REMEDY_OF_STATISTIC]
StatisticName = Annotated[
    str, OneOf(STATISTIC_NAMES), WithJsonSchema({"enum": _OF_ONE_NUMBER, "type": "string"})
]
OneName = Annotated[Name, BeforeValidator(_the_only_one)]
OneShare = Annotated[Share, BeforeValidator(_the_only_one)]


class Aggregate(Model):
    # One value for each unit that `per` names, such as {sum: income, per: household}.
    sum: Expression | None = None
    mean: Expression | None = None
    min: Expression | None = None
    max: Expression | None = None
    count: Expression | None = None  # of the rows that meet a condition
    previous: Expression | None = None  # the unit's value in an earlier wave
    per: Annotated[Names, Field(min_length=1)]
    lag: Count = 1  # how many of the file's waves `previous` looks back
    values: Literal["observed", "completed"] = "observed"  # the values that `previous` takes

    @model_validator(mode="after")
    def _one_aggregate(self) -> Self:
        if len(self._given_keys()) != 1:
            choices = quoted(_AGGREGATES, len(_AGGREGATES))
            raise ValueError(f"give exactly one of {choices}, beside `per`.")
        if not self.previous and (self.lag != 1 or self.values != "observed"):
            raise ValueError("`lag` and `values` go with `previous`. Remove them.")
        return self

    def _given_keys(self) -> list[str]:
        return [key for key in _AGGREGATES if getattr(self, key)]

    @property
    def kind(self) -> str:
        """The key that holds the expression, such as "sum"."""
        return self._given_keys()[0]

    def inputs(self) -> list[str]:
        """Return the columns that it reads."""
        return [*columns_in(expression_of(self)), *self.per]

    def __str__(self) -> str:
        text = f"{self.kind} of {expression_of(self)} per {', '.join(self.per)}"
        if self.lag != 1:
            text += f", {self.lag} waves before"
        if self.values == "completed":
            text += ", as completed"
        return text


class InDomains(Model):
    """An entry that is estimated in each domain of `by`, from the rows that meet `where`."""

    by: Names = ()
    where: Condition | None = None
    per: Names = ()  # count each such unit once

    def as_request(self) -> Estimate:
        """Return the entry under `estimates` that would show what it estimates."""
        raise NotImplementedError

    def _request(self, **keys: Any) -> Estimate:
        return Estimate.model_construct(by=self.by, where=self.where, per=self.per, **keys)

    def _domain_columns(self) -> list[str]:
        in_condition = columns_in(self.where) if self.where else []
        return [*self.by, *in_condition, *self.per]

    def _domains_in_words(self) -> str:
        text = ""
        if self.by:
            text += f" by {', '.join(self.by)}"
        if self.where:
            text += f" where {self.where}"
        if self.per:
            text += f" per {', '.join(self.per)}"
        return text


class EstimateAsVariable(InDomains):
    # Each row gets the estimate of its domain, such as {statistic: median, of: income, by: year}.
    statistic: StatisticName
    of: OneName | None = None
    over: Name | None = None  # a ratio's denominator
    with_: Name | None = Field(default=None, alias="with")  # of a correlation
    at: OneShare | None = None  # a quantile's probability
    line: Line | None = None

    @model_validator(mode="after")
    def _gives_one_number(self) -> Self:
        if self.statistic in _REMEDY_OF_STATISTIC:
            raise ValueError(
                f"a variable needs one number for each domain, which `statistic: {self.statistic}` "
                f"does not give. {_REMEDY_OF_STATISTIC[self.statistic]}"
            )
        if self.statistic == "count" and self.of:
            raise ValueError(
                f"a variable needs one number for each domain, and a count of `{self.of}` has one "
                f"for each level. Move `{self.of}` to `by`, so that each row gets the count of its "
                "own level, or pick one level with `where`."
            )
        if self.statistic != "count" and not self.of:
            raise ValueError(f"`statistic: {self.statistic}` needs `of`. Name its variable.")
        given_keys = set(self.model_dump(by_alias=True, exclude_defaults=True))
        check_keys_of_statistic(self.statistic, given_keys)
        if self.statistic == "poverty-line" and self.line and self.line.value:
            raise ValueError(
                "a line with a `value` is known, and is no estimate. Give a `share` in its place, "
                "or derive the number itself."
            )
        return self

    def as_request(self) -> Estimate:
        return self._request(
            statistic=self.statistic,
            of=(self.of,) if self.of else (),
            over=self.over,
            with_=self.with_,
            at=(self.at,) if self.at else (),
            line=self.line,
        )

    def inputs(self) -> list[str]:
        """Return the columns that it reads."""
        line_by = self.line.by if self.line else ()
        names = (self.of, self.over, self.with_, *line_by, *self._domain_columns())
        return [name for name in names if name]

    def __str__(self) -> str:
        text = self.statistic
        if self.at:
            text += f" at {self.at:g}"
        if self.of:
            text += f" of {self.of}"
        if self.over:
            text += f" over {self.over}"
        if self.with_:
            text += f" with {self.with_}"
        if self.line:
            text += f" (line: {self.line})"
        return text + self._domains_in_words()


class QuantileGroups(InDomains):
    # The number of the row's group, from 1, by the weighted quantiles of a variable.
    groups: Annotated[Count, Field(ge=2, le=limits.QUANTILE_GROUPS)]
    of: OneName

    def as_request(self) -> Estimate:
        at = tuple(number / self.groups for number in range(1, self.groups))
        return self._request(statistic="quantile", of=(self.of,), at=at)

    def inputs(self) -> list[str]:
        """Return the columns that it reads."""
        return [self.of, *self._domain_columns()]

    def __str__(self) -> str:
        return f"{self.groups} quantile groups of {self.of}{self._domains_in_words()}"


class Winsorise(Model):
    # A variable with its largest values cut back, after Kokic and Bell.
    winsorise: Name
    predictor: Name | None = None  # without one, a value is compared with its class's mean
    classes: Names = ()
    l_value: ColumnOrNumber

    def inputs(self) -> list[str]:
        """Return the columns that it reads."""
        names = (self.winsorise, self.predictor, *self.classes, self.l_value)
        return [name for name in names if isinstance(name, str)]

    def __str__(self) -> str:
        l_value = self.l_value if isinstance(self.l_value, str) else f"{self.l_value:.15g}"
        text = f"{self.winsorise} winsorised with L = {l_value}"
        if self.predictor:
            text += f" about its ratio to {self.predictor}"
        if self.classes:
            text += f" by {', '.join(self.classes)}"
        return text


def _kind_of_derivation(value: Any) -> str:
    """Tell pydantic which kind an entry is, so that it reports the faults of that kind alone."""
    if isinstance(value, Model):
        value = type(value).model_fields
    if not isinstance(value, dict):
        return "of a row"
    if "statistic" in value:
        return "an estimate"
    if "groups" in value:
        return "quantile groups"
    if "winsorise" in value:
        return "winsorised"
    return "of a unit"


Derivation = Annotated[
    Annotated[Expression, Tag("of a row")]
    | Annotated[Aggregate, Tag("of a unit")]
    | Annotated[EstimateAsVariable, Tag("an estimate")]
    | Annotated[QuantileGroups, Tag("quantile groups")]
    | Annotated[Winsorise, Tag("winsorised")],
    Discriminator(_kind_of_derivation),
]


def looks_back(derivation: Derivation) -> bool:
    """Return whether a derivation takes its value from an earlier wave."""
    return isinstance(derivation, Aggregate) and bool(derivation.previous)


def expression_of(derivation: str | Aggregate) -> str:
    """Return the SQL about one row that a derivation holds."""
    if isinstance(derivation, str):
        return derivation
    return getattr(derivation, derivation.kind)


def unit_of(derivation: Derivation) -> tuple[str, ...]:
    """Return the columns under a derivation's `per`, if it has any."""
    if isinstance(derivation, Aggregate | InDomains):
        return derivation.per
    return ()


def inputs_of(derivation: Derivation) -> list[str]:
    """Return the columns that a derivation reads, each once, with those of `per` last."""
    if isinstance(derivation, str):
        return list(dict.fromkeys(columns_in(derivation)))
    return list(dict.fromkeys(derivation.inputs()))
