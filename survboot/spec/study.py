"""The study file of `survboot simulate`.

A `Study` draws many samples from a population, lets some answers go missing, and compares each
method's variance estimates with the variance over the samples.
"""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from survboot import limits
from survboot.errors import quoted
from survboot.spec.derive import Derivation
from survboot.spec.design import Analysis, Variance
from survboot.spec.fields import (
    Condition,
    Count,
    Model,
    Name,
    Names,
    Number,
    Numbers,
    Seed,
    Share,
    listed,
)
from survboot.spec.input import Input

NonNegative = Annotated[Number, Field(ge=0)]
Linear = dict[Name, Number]  # coefficients by variable, and `intercept`
_PROBABILITY_TOLERANCE = 1e-6  # how far from 1 the sum of `probabilities` may be
_KEYS_OF_MECHANISM = {
    "uniform": {"rate"},
    "logistic": {"logit"},
    "beta-binomial": {"rate", "correlation", "cluster"},
}


class Level(Model):
    """`units` is their number within each unit of the level above."""

    # One level of a generated population, such as districts or households.
    name: Name  # of its ID column
    units: Count


class Generated(Model):
    """One variable, or several that are jointly normal. Each may build on the earlier ones."""

    names: Annotated[Names, Field(min_length=1)]
    distribution: Literal["normal", "lognormal", "exponential", "bernoulli", "categorical"] = (
        "normal"
    )
    level: Name | None = None  # draw one value for each unit of this level, and not each row
    mean: Numbers = (0.0,)
    on: Linear = Field(default_factory=dict)  # terms in earlier columns, which add to `mean`
    variance: NonNegative = 1.0
    covariance: tuple[Numbers, ...] | None = None
    probabilities: Numbers = ()

    @model_validator(mode="after")
    def _moments_suit_names(self) -> Self:
        size = len(self.names)
        if len(self.mean) not in (1, size):
            raise ValueError("`mean` needs one number, or one for each of the `names`. Correct it.")
        if self.covariance is None:
            return self
        if len(self.covariance) != size or any(len(row) != size for row in self.covariance):
            raise ValueError(f"`covariance` needs {size} rows of {size} numbers. Correct it.")
        return self

    @model_validator(mode="after")
    def _probabilities_suit_distribution(self) -> Self:
        if (self.distribution == "categorical") != bool(self.probabilities):
            raise ValueError(
                "`probabilities` and `distribution: categorical` go together, and give the levels "
                "1, 2 and so on. For a 0/1 variable, give `bernoulli` the logit as its `mean`."
            )
        if not self.probabilities:
            return self
        add_up_to_one = abs(sum(self.probabilities) - 1) <= _PROBABILITY_TOLERANCE
        if min(self.probabilities) < 0 or not add_up_to_one:
            raise ValueError(
                "`probabilities` must be 0 or more, and add up to 1. Give one for every level, "
                f"and correct their sum, which is {sum(self.probabilities):.7g}."
            )
        return self


class Population(Model):
    # A population that is read from a `file`, or generated from `levels` and `variables`.
    file: Name | None = None
    input: Input = Field(default_factory=Input)
    levels: Annotated[tuple[Level, ...], BeforeValidator(listed)] = ()  # the outermost first
    variables: Annotated[tuple[Generated, ...], BeforeValidator(listed)] = ()
    redraw: bool = False  # generate it anew in each run
    infinite: bool = False  # draw with replacement, and give the design no counts
    known_totals: bool = False  # calibrate to the population's own totals
    derive: dict[Name, Derivation] = Field(default_factory=dict)
    where: Condition | None = None  # the rows to keep

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.file) == bool(self.levels):
            raise ValueError("give either a `file`, or the `levels` of a generated population.")
        if self.file and (self.variables or self.redraw):
            raise ValueError(
                "a `file` takes no `variables` or `redraw`. Remove them. `derive` can add columns."
            )
        if self.redraw and self.infinite:
            raise ValueError("keep only one of `redraw` and `infinite`.")
        return self


class SampledStage(Model):
    # One stage of sampling, which draws a `size` or a `fraction` of the units in each group.
    strata: Names = ()
    id: Names = ()
    size: Count | None = None
    fraction: Annotated[Number, Field(gt=0, le=1)] | None = None
    take_all_smaller: bool = False  # otherwise a group with fewer units than `size` is an error

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.size is None) == (self.fraction is None):
            raise ValueError("give either a `size` or a `fraction`.")
        return self


class Blended(Model):
    """Each row joins the probability sample by chance, or else perhaps the convenience sample."""

    probability: Share
    convenience: Linear  # the logit of joining the convenience sample


class Sampling(Model):
    # How each sample is drawn: in `stages`, or as a blend with a convenience sample.
    stages: Annotated[
        tuple[SampledStage, ...], Field(max_length=limits.STAGES), BeforeValidator(listed)
    ] = ()
    blended: Blended | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.blended) == bool(self.stages):
            raise ValueError("give either `stages` or `blended`.")
        if any(not stage.id for stage in self.stages[:-1]):
            raise ValueError("only the last of the `stages` may leave out its `id`. Name it.")
        return self


class Response(Model):
    # Who responds. The nonrespondents lose their `variable`, or are marked in a `flag` column.
    variable: Name | None = None
    flag: Name | None = None
    mechanism: Literal["uniform", "logistic", "beta-binomial"] = "uniform"
    rate: Share | None = None
    logit: Linear = Field(default_factory=dict)
    correlation: Share | None = None  # of responding, within a `cluster`
    cluster: Names = ()
    redraw: bool = True  # draw the response anew in each run, or else fix it in the population
    together: Names = ()  # further variables that go missing with `variable`
    per: Names = ()  # a unit whose rows all respond, or none

    @model_validator(mode="after")
    def _keys_suit_mechanism(self) -> Self:
        needed = _KEYS_OF_MECHANISM[self.mechanism]
        if self.mechanism == "logistic" and self.rate:
            # A rate is optional here, and shifts the logit until it gives that mean.
            needed = needed | {"rate"}
        given = {key for key in ("rate", "logit", "correlation", "cluster") if getattr(self, key)}
        if given != needed:
            remedy = f"Add {quoted(sorted(needed - given))}."
            if given - needed:
                remedy = (
                    f"Remove {quoted(sorted(given - needed))}, or set `mechanism`: `logistic` has "
                    "a `logit`, and `beta-binomial` a `correlation` within a `cluster`."
                )
            keys = ", ".join(sorted(needed))
            raise ValueError(f"`{self.mechanism}` takes exactly: {keys}. {remedy}")
        return self

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if self.variable is None and self.flag is None:
            raise ValueError("name the `variable` that goes missing, or a `flag` column to make.")
        return self


class Method(Variance):
    # One of the methods that a study compares: the keys of `variance`, and two more.
    point: Literal["full-sample", "replicate-mean"] = "full-sample"
    interval: Literal["t", "normal"] = "t"

    @model_validator(mode="after")
    def _suits_a_random_sample(self) -> Self:
        if self.method == "sdr":
            raise ValueError(
                "`sdr` is for systematic samples, and a study draws none. Use another `method`, "
                "such as `rescaled`."
            )
        return self

    @model_validator(mode="after")
    def _has_replicates_to_average(self) -> Self:
        if self.linearises and self.point == "replicate-mean":
            raise ValueError(
                "`point: replicate-mean` needs replicates, and `linearised` draws none. Remove "
                "`point`, or use `method: rescaled`."
            )
        return self


class Study(Model):
    # A whole study file.
    population: Population
    sample: Sampling
    response: Annotated[tuple[Response, ...], BeforeValidator(listed)] = ()
    design: Analysis
    methods: Annotated[dict[Name, Method], Field(min_length=1)]
    runs: Annotated[Count, Field(ge=2, le=10**7)] = 1000  # samples with variance estimates
    # Further samples, with point estimates only, which give the true variance.
    truth_runs: Annotated[Count, Field(ge=2, le=10**8)] | None = None
    seed: Seed = 1
