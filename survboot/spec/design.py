"""The design file: how a sample was drawn, and what is to be done with it.

`Design` is the whole file. Its `input`, `weighting`, `impute`, `derive` and `estimates` each have a
module of their own.
"""

import re
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from survboot import limits
from survboot.errors import quoted
from survboot.spec.derive import Derivation
from survboot.spec.estimate import Estimate, Publish, with_formulas_checked
from survboot.spec.fields import (
    ColumnOrNumber,
    Count,
    Model,
    Name,
    Names,
    Number,
    Numbers,
    OneOf,
    Positive,
    Seed,
    Share,
    Texts,
    Whole,
    listed,
)
from survboot.spec.imputation import Imputation
from survboot.spec.input import InputWithJoins
from survboot.spec.messages import unknown_choice
from survboot.spec.prorate import Prorate
from survboot.spec.weighting import Step

SCHEME_NAMES = ["rescaled", "rao-wu", "bernoulli", "jackknife", "unscaled-bootstrap", "brr", "sdr"]
POOLING_NAMES = ["corrected", "nested", "expected-value", "yu-zhao", "rubin", "kim", "fixed"]
VARIANT_NAMES = ["reweighted", "mod1", "mod2", "only-sub", "whole", "naive"]
_VARIANT_OF_A_STAGE = re.compile(r"stage[1-9][0-9]?")


class Stage(Model):
    # One stage of sampling. Without `population`, `fraction` or `probability`, its units count as
    # drawn with replacement.
    strata: Names = ()
    id: Names = ()  # if the last stage has none, each row is a unit
    population: ColumnOrNumber | None = None  # the number of units that the stratum has
    fraction: ColumnOrNumber | None = None
    probability: ColumnOrNumber | None = None  # each unit's own inclusion probability
    sampling: Literal["poisson"] | None = None
    order: Name | None = None  # each unit's place in the frame of a systematic sample

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        if self.sampling and self.fraction is None and self.probability is None:
            raise ValueError(
                "a Poisson sample needs each unit's chance. Give `probability`, and no "
                "`population`."
            )
        if len(self._given_counts()) > 1:
            raise ValueError("keep only one of `population`, `fraction` and `probability`.")
        return self

    def _given_counts(self) -> list[str | float]:
        counts = (self.population, self.fraction, self.probability)
        return [count for count in counts if count is not None]

    @property
    def counted(self) -> bool:
        """Whether the stage says what share of its population was drawn."""
        return bool(self._given_counts())


class ReplicateWeights(Model):
    # Replicate weights that the file supplies, in place of `stages`.
    columns: Annotated[Names, Field(min_length=1)]  # names, or patterns
    type: Literal["bootstrap", "jackknife", "brr", "fay", "sdr", "jk2", "jkn"] | None = None
    coefficients: Numbers | None = None  # they override those of `type`
    rho: Number | None = None  # Fay's coefficient
    centre: Literal["mean", "estimate"] = "mean"
    df: Positive | None = None
    factors: bool = False  # whether the columns multiply `weight`
    mean_of: Count | None = None  # how many bootstrap replicates each column is the mean of

    @model_validator(mode="after")
    def _has_coefficients(self) -> Self:
        if self.type is None and not self.coefficients:
            raise ValueError("say how the weights were made: add `type` or `coefficients`.")
        if self.coefficients and (min(self.coefficients) < 0 or max(self.coefficients) == 0):
            raise ValueError("`coefficients` cannot be negative or all 0. Correct them.")
        return self

    @model_validator(mode="after")
    def _rho_goes_with_fay(self) -> Self:
        if self.type == "fay" and not self.coefficients and self.rho is None:
            raise ValueError("`fay` needs `rho`, Fay's coefficient. Add it, such as rho: 0.5.")
        if self.rho is not None and not (self.type == "fay" and 0 <= self.rho < 1):
            raise ValueError("`rho` goes with `type: fay`, and lies from 0 to below 1. Correct it.")
        return self

    @model_validator(mode="after")
    def _mean_of_goes_with_bootstrap(self) -> Self:
        if self.mean_of is not None and (self.type != "bootstrap" or self.coefficients):
            raise ValueError(
                "`mean_of` goes with `type: bootstrap`, and sets the `coefficients` itself. Give "
                "that type and no `coefficients`, or remove it."
            )
        return self


class Implicates(Model):
    # A file that arrives multiply imputed. Its implicates are stacked and numbered by `column`, or
    # else stand side by side in the columns that `variables` lists.
    column: Name | None = None
    variables: dict[Name, Annotated[Names, Field(min_length=1)]] = Field(default_factory=dict)
    sampling_variance: Literal["all", "first"] = "all"

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if bool(self.column) == bool(self.variables):
            raise ValueError("give `column` if they are stacked, or else `variables`. Keep one.")
        return self


class Waves(Model):
    # A file that stacks the waves of a repeated survey.
    column: Name
    panel: Name | None = None  # the rotation group
    order: Texts = ()  # the waves' labels, from the earliest to the latest

    @field_validator("order")
    @classmethod
    def _each_wave_once(cls, order: tuple[str, ...]) -> tuple[str, ...]:
        repeated = [label for label, count in Counter(order).items() if count > 1]
        if repeated:
            raise ValueError(f"it lists {quoted(repeated)} more than once. List each wave once.")
        return order


class Variance(Model):
    # How variances are estimated. Where a key is None, its default depends on the rest of the run.
    # The replication scheme, or `linearised`.
    method: Annotated[str, OneOf([*SCHEME_NAMES, "linearised"])] | None = None
    variant: Name = "reweighted"  # of the Rao–Shao adjustment
    replicates: Whole | None = None  # variance/settings.py has the defaults that rest on other keys
    seed: Seed = 1
    stages: Count | None = None  # resample only this many
    response_variance: Literal["omit", "independent", "clustered"] = "omit"
    imputations: Annotated[Count, Field(le=limits.IMPUTATIONS)] = 5
    pooling: Annotated[str, OneOf(POOLING_NAMES)] | None = None
    confidence: Share = 0.95
    rho: Annotated[Number, Field(ge=0, lt=1)] | None = None  # damps the replicate factors
    draws_version: Annotated[Count, Field(le=2)] = 1  # 2 keeps the waves' imputations apart

    @property
    def linearises(self) -> bool:
        """Whether results that have a derivative take their variance from it."""
        return self.method == "linearised"

    @property
    def scheme(self) -> str | None:
        """The scheme that draws any replicates. Under `linearised` it is `rescaled`."""
        return "rescaled" if self.linearises else self.method

    @field_validator("variant")
    @classmethod
    def _known_variant(cls, value: str) -> str:
        if value not in VARIANT_NAMES and not _VARIANT_OF_A_STAGE.fullmatch(value):
            raise ValueError(unknown_choice(value, [*VARIANT_NAMES, "stage1", "stage2"]))
        return value

    @field_validator("replicates")
    @classmethod
    def _within_limit(cls, value: int) -> int:
        if not 2 <= value <= limits.REPLICATES:
            raise ValueError(
                f"found {value:,}. Use from 2 up to the limit of {limits.REPLICATES:,} replicates."
            )
        return value


class Analysis(Model):
    """What is done with a sample: the part that design and study files share."""

    weighting: Annotated[tuple[Step, ...], BeforeValidator(listed)] = ()
    impute: dict[Name, Imputation] = Field(default_factory=dict)
    estimates: Annotated[
        tuple[Estimate, ...], BeforeValidator(listed), AfterValidator(with_formulas_checked)
    ] = ()
    derive: dict[Name, Derivation] = Field(default_factory=dict)
    prorate: Annotated[tuple[Prorate, ...], BeforeValidator(listed)] = ()

    @field_validator("derive")
    @classmethod
    def _few_derived(cls, derive: dict[str, Derivation]) -> dict[str, Derivation]:
        if len(derive) > limits.DERIVED:
            raise ValueError(
                f"there are {len(derive):,} variables, and the limit is {limits.DERIVED:,}. "
                "Put those that rest on no imputed value in the file."
            )
        return derive

    @property
    def imputed(self) -> dict[str, str]:
        """For each imputed variable, the name of the entry under `impute` that fills it."""
        entry_of_variable = {}
        for entry, imputation in self.impute.items():
            for variable in (entry, *imputation.together):
                entry_of_variable[variable] = entry
        return entry_of_variable

    @property
    def multiple(self) -> bool:
        """Whether any variable is multiply imputed."""
        return any(imputation.multiple for imputation in self.impute.values())


class Design(Analysis):
    # A whole design file.
    stages: Annotated[tuple[Stage, ...], BeforeValidator(listed)] = ()  # the outermost first
    weight: ColumnOrNumber | None = None  # by default, the product of the inverse fractions
    singletons: Literal["fail", "certainty", "collapse"] = "fail"  # for strata of one sampled unit
    replicate_weights: ReplicateWeights | None = None
    input: InputWithJoins = Field(default_factory=InputWithJoins)
    variance: Variance = Field(default_factory=Variance)
    publish: Publish = Field(default_factory=Publish)
    title: Name | None = None
    implicates: Implicates | None = None
    waves: Waves | None = None

    @field_validator("stages")
    @classmethod
    def _few_stages(cls, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        if len(stages) > limits.STAGES:
            raise ValueError(
                f"there are {len(stages):,} stages, and the limit is {limits.STAGES}. "
                "Leave out the innermost ones, and give `weight`, so that it still counts them."
            )
        return stages

    @property
    def depth(self) -> int:
        """The number of stages that are resampled."""
        if self.variance.stages is None:
            return len(self.stages)
        return min(self.variance.stages, len(self.stages))
