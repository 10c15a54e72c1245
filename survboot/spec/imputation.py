"""The `impute` entries of a design file."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from survboot import limits
from survboot.spec.fields import Bounds, Constant, Count, Name, Names, OneOf, listed
from survboot.spec.weighting import Predicting, Restricted, Uses, uses

SINGLE_METHODS = [
    "mean",
    "ratio",
    "regression",
    "random-regression",
    "hot-deck",
    "cluster-mean",
    "copy",
    "nearest",
]
MULTIPLE_METHODS = ["normal", "logistic", "pmm"]
_DONOR_METHODS = ("hot-deck", "nearest")
_DRAWING_WITHIN_BOUNDS = (*_DONOR_METHODS, "random-regression", "pmm", "normal")
_WITHOUT_PREDICTORS = ("mean", "hot-deck", "cluster-mean")
_WITHOUT_INTERACTIONS = (*_WITHOUT_PREDICTORS, "ratio", "nearest", "copy")
_WITHOUT_WEIGHT_AS_PREDICTOR = ("ratio", "cluster-mean", "copy", *_DONOR_METHODS)


class Rule(Predicting):
    # One way to fill gaps: a method, with its predictors and its imputation classes.
    method: Annotated[str, OneOf(SINGLE_METHODS, MULTIPLE_METHODS)]
    classes: Names = ()
    min_respondents: Count | None = None  # a smaller class borrows from the class above it
    fit_weights: Literal["survey", "none", "predictor"] = "survey"
    from_: Name | None = Field(default=None, alias="from")  # the column that `copy` takes
    scale_by: Name | None = None  # a size, by which a donor's values are scaled to the gap

    def _require_room_for_interactions(self) -> None:
        if self.method in _WITHOUT_INTERACTIONS:
            regression = "random-regression" if self.method in _DONOR_METHODS else "regression"
            raise ValueError(
                f"`{self.method}` takes no `interactions`. Put categories under `classes`, which "
                f"are crossed and each get their own fit or donors; or use `{regression}`."
            )
        super()._require_room_for_interactions()

    @model_validator(mode="after")
    def _predictors_suit_method(self) -> Self:
        method = self.method
        if method in _WITHOUT_PREDICTORS and self.predictors:
            by_predictors = "nearest" if method == "hot-deck" else "regression"
            raise ValueError(
                f"`{method}` takes no `predictors`. Put categories under `classes`; for numeric "
                f"predictors, use `{by_predictors}`."
            )
        if method == "ratio" and (len(self.predictors) != 1 or self.categorical):
            raise ValueError(
                "`ratio` takes one numeric predictor. Name it under `predictors`, and categories "
                "under `classes`. For more, use `regression`."
            )
        if method == "nearest" and (not self.predictors or self.categorical):
            raise ValueError(
                "`nearest` takes one or more numeric `predictors`. Put categories under `classes`."
            )
        return self

    @model_validator(mode="after")
    def _from_goes_with_copy(self) -> Self:
        copies = self.method == "copy"
        if copies != bool(self.from_) or (copies and self.predictors):
            raise ValueError(
                "`method: copy` and `from` go together, without `predictors`. Name the column to "
                "copy, as in {method: copy, from: last_turnover}."
            )
        return self

    @model_validator(mode="after")
    def _fit_weights_suit_method(self) -> Self:
        if self.fit_weights == "predictor" and self.method in _WITHOUT_WEIGHT_AS_PREDICTOR:
            raise ValueError(
                f"`{self.method}` cannot take the weight as a predictor. Use `fit_weights: survey`."
            )
        return self

    @model_validator(mode="after")
    def _scale_by_has_donors(self) -> Self:
        if self.scale_by and self.method not in _DONOR_METHODS:
            raise ValueError(
                f"`scale_by` is for the donors of `hot-deck` and `nearest`, not for "
                f"`{self.method}`. Use one of those; or remove it, and name `{self.scale_by}` "
                "under the `predictors` of `ratio` or of another model."
            )
        return self

    @property
    def can_draw_within_bounds(self) -> bool:
        """Whether `when_outside: draw` applies to the method."""
        return self.method in _DRAWING_WITHIN_BOUNDS

    @property
    def multiple(self) -> bool:
        """Whether the method is one of multiple imputation."""
        return self.method in MULTIPLE_METHODS

    @property
    def takes_fallback(self) -> bool:
        """Whether the method is a single one. Only those may have `fallback` rules."""
        return self.method in SINGLE_METHODS


class Imputation(Rule, Restricted):
    """Its own method is the first rule."""

    # One entry under `impute`. The rules under `fallback` take, in order, the gaps that the entry's
    # own method cannot fill. The keys below apply to all the rules.
    response: Name | None = None  # a flag of the observed values
    existing: Literal["replace", "keep"] = "replace"  # for values that the file has imputed
    iterations: Annotated[Count, Field(le=1000)] = 5  # rounds of chained equations
    fallback: Annotated[tuple[Rule, ...], BeforeValidator(listed)] = ()
    together: Names = ()  # further variables that come from the same donor
    per: Names = ()  # a unit whose rows all get one value
    otherwise: Constant | None = None  # the value of the rows that were not asked
    bounds: Bounds | None = None
    when_outside: Literal["clip", "draw"] = "clip"  # how the random rules keep to the bounds

    @model_validator(mode="after")
    def _existing_values_can_be_kept(self) -> Self:
        if self.existing == "keep" and self.response is None:
            raise ValueError(
                "`existing: keep` needs `response`, to tell observed from imputed values. Add it: "
                "a flag that is 1 where the value was observed, or a condition such as imputed = 0."
            )
        if self.existing == "keep" and self.multiple:
            raise ValueError(
                "`existing: keep` holds one imputed value a row, so it cannot go with multiple "
                "imputation. Use `existing: replace`, or a single method."
            )
        return self

    @model_validator(mode="after")
    def _fallback_is_allowed(self) -> Self:
        if len(self.rules) > limits.RULES:
            raise ValueError(
                f"there are {len(self.rules):,} rules, and the limit is {limits.RULES}. Use fewer."
            )
        if self.fallback and not all(rule.takes_fallback for rule in self.rules):
            raise ValueError(
                "`fallback` is for the single methods. Use one in every rule. Or, under multiple "
                "imputation, remove `fallback`, impute the predictors too, and let small classes "
                "borrow with `min_respondents`."
            )
        return self

    @model_validator(mode="after")
    def _together_has_donors(self) -> Self:
        for rule in self.rules:
            if self.together and rule.method not in _DONOR_METHODS:
                raise ValueError(
                    f"`together` needs a donor, and `{rule.method}` has none. Use `hot-deck` or "
                    "`nearest` in every rule, or impute each variable on its own."
                )
        return self

    @model_validator(mode="after")
    def _otherwise_has_where(self) -> Self:
        if self.otherwise is not None and not self.where:
            raise ValueError(
                "`otherwise` is for the rows that were not asked. Add `where`, a condition that "
                "the rows that were asked meet."
            )
        return self

    @model_validator(mode="after")
    def _draws_have_bounds_and_chance(self) -> Self:
        if self.when_outside == "clip":
            return self
        if not any(rule.can_draw_within_bounds for rule in self.rules):
            raise ValueError(
                "`when_outside: draw` is for `hot-deck`, `nearest`, `random-regression`, `pmm` and "
                f"`normal`, not for `{self.method}`. Use one of those, or remove the key."
            )
        if not self.bounds:
            raise ValueError(
                "`when_outside: draw` needs `bounds` to draw within. Add them, as in "
                "bounds: [bracket_low, bracket_high], or remove the key."
            )
        return self

    @property
    def rules(self) -> tuple[Rule, ...]:
        """All the rules in the order in which they are tried: this entry, then its fallbacks."""
        return self, *self.fallback

    def columns(self) -> Uses:
        """Yield the columns that it reads, other than its own variables and the `response` flag."""
        for number, rule in enumerate(self.rules):
            prefix = f"fallback[{number}]." if number else ""
            for key, name in uses(rule, "predictors", "classes", "from_", "scale_by"):
                yield prefix + key, name
        for name in self.where_columns():
            yield "where", name
        yield from uses(self, "per", "bounds")
