"""The `weighting` steps of a design file, and the keys that they share with other entries."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from survboot.errors import quoted
from survboot.spec.condition import columns_in
from survboot.spec.fields import (
    Bounds,
    Condition,
    Count,
    Model,
    Name,
    Names,
    Number,
    Positive,
    Text,
    listed,
)
from survboot.spec.input import Input

# Pairs of a key and a column that it names. A message about the column can then name the key.
Uses = Iterator[tuple[str, str]]


def uses(model: Model, *keys: str) -> Uses:
    """Yield a pair of key and column for each column that a model names under some keys.

    Numbers are skipped, and so are keys that are empty or that the model does not have.
    """
    for key in keys:
        value = getattr(model, key, None)
        entries = value if isinstance(value, tuple) else (value,)
        key_in_file = key.rstrip("_")  # `from` is a keyword, so its field is `from_`
        for entry in entries:
            if isinstance(entry, str):
                yield key_in_file, entry


class Predicting(Model):
    """An entry that may fit a model. `categorical` lists the predictors that are numeric codes."""

    predictors: Names = ()
    categorical: Names = ()
    # Each lists two or more predictors, whose product enters the model too.
    interactions: Annotated[tuple[Names, ...], BeforeValidator(listed)] = ()

    @property
    def interaction_names(self) -> list[str]:
        """The name of each interaction, such as `age:sex`."""
        return [":".join(parts) for parts in self.interactions]

    def _require_room_for_interactions(self) -> None:
        if not self.predictors:
            raise ValueError(
                "`interactions` are products of a model's `predictors`, and there are none. Add "
                "them, or remove the key: `classes` and `by` are crossed anyway."
            )

    @model_validator(mode="after")
    def _interactions_are_of_predictors(self) -> Self:
        if self.interactions:
            self._require_room_for_interactions()
        for parts in self.interactions:
            if len(parts) < 2:
                raise ValueError(
                    "an entry under `interactions` lists two or more predictors, and one has "
                    f"{quoted(parts) or 'none'}. Give a list of lists, as in [[age, sex]]."
                )
            if others := [name for name in parts if name not in self.predictors]:
                raise ValueError(
                    f"`interactions` names {quoted(others)}, which `predictors` lacks. Add each "
                    "part of an interaction to `predictors`."
                )
            if sum(set(parts) == set(other) for other in self.interactions) > 1:
                raise ValueError(f"`interactions` repeats `{':'.join(parts)}`. List it once.")
        return self

    @model_validator(mode="after")
    def _categorical_are_predictors(self) -> Self:
        for name in self.categorical:
            if name not in self.predictors:
                raise ValueError(
                    f"`{name}` is under `categorical` only. Add it to `predictors`, or remove it: "
                    "`classes` and `by` are categories anyway."
                )
        return self


class Restricted(Predicting):
    """An imputation or an estimate, which `where` may restrict to some rows."""

    where: Condition | None = None

    def where_columns(self) -> list[str]:
        """Return the columns that `where` names."""
        return columns_in(self.where) if self.where else []


class StepModel(Model):
    """The base of the entries under `weighting`."""

    def columns(self) -> Uses:
        """Yield the columns that the step reads, other than its flags."""
        return uses(self, "classes", "strata", "predictors", "per")

    def flags(self) -> Uses:
        """Yield the step's flags, each of which is a column or a condition."""
        return uses(self, "response", "eligible", "selected", "convenience")


class Nonresponse(Predicting, StepModel):
    # Divides the respondents' weights by their class's response rate, or by a logistic propensity.
    step: Literal["nonresponse"]
    response: Name
    eligible: Name | None = None
    classes: Names = ()
    per: Names = ()  # the unit that responds or refuses as a whole

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.classes and self.predictors:
            raise ValueError("`classes` and `predictors` are two different models. Keep one.")
        return self


class Subsample(StepModel):
    # The second phase of a two-phase sample, which is drawn from the rows of the file.
    step: Literal["subsample"]
    selected: Name  # a flag of the rows that were drawn
    strata: Names = ()
    per: Names = ()  # the unit that is drawn as a whole


class Blend(Predicting, StepModel):
    # Joins a probability sample and a convenience sample, whose rows `convenience` flags.
    step: Literal["blend"]
    convenience: Name


class Frame(Input):
    # A file with a row for each member of the population, and how to read it.
    file: Name


def _kind_of_frame(value: Any) -> str:
    """Tell pydantic how a frame is given, so that it reports the faults of that form alone."""
    return "with its keys" if isinstance(value, dict | Frame) else "by its name"


FrameOrName = Annotated[
    Annotated[Name, Tag("by its name")] | Annotated[Frame, Tag("with its keys")],
    Discriminator(_kind_of_frame),
]


class Margin(Model):
    # The population totals of the crossed columns under `by`, for a calibration.
    by: Names = ()  # without any, there is one total
    file: Name | None = None
    rows: tuple[dict[Name, Text], ...] | None = None
    per: Name | None = None  # the unit that the totals count, if it is not the row
    of: Name | None = None  # the numeric column that the totals sum, if they are no counts
    where: Condition | None = None  # the rows that count toward the totals
    frame: FrameOrName | None = None  # the population, from which the totals are summed

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.rows, self.frame)) != 1:
            raise ValueError(
                "give the totals either in a `file` or as `rows`, or a `frame` to sum them from."
            )
        if "total" in self.by:
            raise ValueError(
                "`total` is the name of a margin's totals, so it cannot be under `by`. Copy that "
                "column to another name under `derive`."
            )
        return self

    @property
    def frame_keys(self) -> Frame | None:
        """The frame with its keys, even where it is given by its name alone."""
        return Frame(file=self.frame) if isinstance(self.frame, str) else self.frame

    def columns(self) -> Uses:
        """Yield the columns that the margin reads."""
        yield from uses(self, "by", "per", "of")
        yield from _uses_in_where(self.where)


class SummedMargin(Margin):
    """A margin whose `rows` were summed from a frame. It is written out as a plain margin."""

    summed_from: str  # what messages call the frame


def _uses_in_where(condition: str | None) -> Uses:
    for name in columns_in(condition) if condition else ():
        yield "where", name


def _kind_of_total(value: Any) -> str:
    """Tell pydantic which kind a total is, so that it reports the faults of that kind alone."""
    return "by level" if isinstance(value, dict) else "one total"


# The total of a numeric column, or a total for each level of a column.
Total = Annotated[
    Annotated[Number, Tag("one total")] | Annotated[dict[Text, Number], Tag("by level")],
    Discriminator(_kind_of_total),
]


def _require_two_ratios(bounds: Any) -> Any:
    if len(listed(bounds)) != 2 or None in bounds:
        raise ValueError(
            "expected a lower and an upper bound, such as [0.5, 2]. For no upper bound, give a "
            "large one, such as 1000."
        )
    return bounds


class Calibrate(StepModel):
    # Adjusts the weights so that they reproduce known totals.
    step: Literal["calibrate"]
    method: Literal["linear", "raking", "logit"] = "linear"
    totals: dict[Name, Total] = Field(default_factory=dict)
    margins: Annotated[tuple[Margin, ...], BeforeValidator(listed)] = ()
    # On the ratio of new to old weight.
    bounds: Annotated[tuple[Number, Number], BeforeValidator(_require_two_ratios)] | None = None
    constant_within: Name | None = None  # a unit whose rows all get one weight
    stage: Count | None = None  # it then serves only the estimates with the same `stage`
    weight_bounds: Bounds | None = None  # on the new weights themselves
    where: Condition | None = None  # the other rows keep their weights, and count toward no total
    variance: Name | None = None  # a column v, by which the distance function divides x

    @model_validator(mode="after")
    def _has_totals(self) -> Self:
        if not self.totals and not self.margins:
            raise ValueError("there is nothing to calibrate to. Add `totals` or `margins`.")
        return self

    @model_validator(mode="after")
    def _bounds_suit_method(self) -> Self:
        if self.method == "logit" and not self.bounds:
            raise ValueError("`logit` needs `bounds`. Add them, such as [0.5, 2].")
        if self.bounds and not self.bounds[0] < 1 < self.bounds[1]:
            raise ValueError(
                "`bounds` limit the ratio of new to old weight. Give one below 1 and one above, "
                "such as [0.5, 2]. For limits on the weights themselves, use `weight_bounds`."
            )
        return self

    def columns(self) -> Uses:
        """Yield the columns that the totals, the margins and the step's own keys name."""
        for name in self.totals:
            yield "totals", name
        for number, margin in enumerate(self.margins, 1):
            for key, name in margin.columns():
                yield f"margins[{number}].{key}", name
        yield from uses(self, "constant_within", "weight_bounds", "variance")
        yield from _uses_in_where(self.where)

    def calibrated_columns(self) -> set[str]:
        """Return the columns that it reads under other keys than `where` and `variance`."""
        return {name for key, name in self.columns() if not key.endswith(("where", "variance"))}

    @property
    def has_where_variance_or_of(self) -> bool:
        """Whether it has a `where`, a `variance` or a margin's `of`, as a ratio estimator does."""
        in_margins = any(margin.of or margin.where for margin in self.margins)
        return bool(self.where or self.variance or in_margins)


class Trim(StepModel):
    # Limits the weights, and spreads the difference over the other rows.
    step: Literal["trim"]
    max: Positive | None = None
    min: Positive | None = None

    @model_validator(mode="after")
    def _has_limits(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("there is nothing to trim to. Add `max`, `min` or both.")
        if self.min and self.max and self.min >= self.max:
            raise ValueError("`min` is not below `max`. Correct them.")
        return self


Step = Annotated[Nonresponse | Subsample | Blend | Calibrate | Trim, Field(discriminator="step")]
