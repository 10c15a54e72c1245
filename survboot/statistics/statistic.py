"""What every statistic is given, and what it must provide.

A statistic is computed in many *cells* at once. A cell is a domain, or a domain within one
replicate where the domains differ between replicates. The rows of the cells stand one after the
other as *entries*, and a row that is in several cells has an entry in each. A statistic has one or
more *terms*, such as the levels of a proportion or the coefficients of a regression.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.partition import Partition
from survboot.design.predictors import Term
from survboot.spec.estimate import Estimate


class Subject(NamedTuple):
    """What a statistic is asked about: the request, and what the data add to it."""

    request: Estimate
    # The levels of a proportion, or the columns of a regression.
    terms: Sequence[Term] = ()
    # Whether a two-valued variable may take values between its levels, as mean imputation gives.
    fractional: bool = False
    # The number of rows that each domain has in the full sample.
    sizes: Array | None = None


class EntrySlopes(NamedTuple):
    """The derivatives of a statistic, in two steps: by k sums of each cell, and theirs by entry.

    The sums of a ratio are Σ w y and Σ w x. Those of a model are its estimating equations.
    """

    of_terms: Array  # Of each term by each sum: (cells, terms, k).
    by_weight: Sequence[Array]  # Of each sum by its entries' weights: k vectors over the entries.
    # The same by their values, for each array of `values`. None if that one does not move.
    by_values: Sequence[Sequence[Array] | None]


class Statistic(ABC):
    """A function of weights and values, which is the same in the full sample and the replicates.

    The attributes are its traits. Other packages choose estimators, intervals and warnings by
    these, and never by the name of the statistic.
    """

    # How it depends on the data.

    # It is a function of weighted totals alone.
    function_of_totals = False
    # It is Σ αy, where the α come from the weights alone.
    weighted_sum = False
    # It grows with the population, as a total does.
    grows_with_population = False
    # It rests on the order or the spread of the values, which the Rao–Shao adjustment does not
    # move.
    ranked = False
    # It rests on the scatter of imputed values about their fit, so that the Rao–Shao adjustment
    # understates its variance.
    rests_on_scatter = False
    # No quantile enters it, so that a jackknife can estimate its variance.
    smooth = True
    # The statistic of the whole population that it needs, as a poverty line needs the median.
    threshold: str | None = None

    # What its results are.

    # The label of each term. A single term needs none.
    terms: Sequence[str | None] = (None,)
    # It has a term for each level of its variable.
    of_levels = False
    # Its terms are the coefficients of a model, and get p-values.
    coefficients = False
    # Its terms are the quantiles at these probabilities, if there are any.
    probabilities: Sequence[float] = ()
    # Its values lie from 0 to 1, and get intervals that stay there.
    shares = False
    # It is the mean of a 0/1 variable, whatever its own variable holds.
    of_two_values = False
    # The word that stands between its variable and the others in a heading.
    link = "with"

    # How many arrays of the entries' size `compute` holds at once. Blocks are sized by it.
    working_arrays = 4

    def __init__(self, subject: Subject) -> None:
        self.request = subject.request
        self.subject_terms = subject.terms

    @abstractmethod
    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        """Return the statistic in each cell, as (…, cells, terms), with NaN where it is undefined.

        `weights` and each array of `values` are (…, entries). Their leading axes, such as those of
        replicates and imputations, broadcast against each other.

        `values` holds the variable under `of`, then the request's other variables in order, and
        last the threshold if there is one. That is (…, 1) where all entries share it.
        """

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """Return the derivatives of `compute` in one sample, whose arrays run over the entries.

        `moves` says which of `values` move with the weights. A statistic that jumps as they do
        raises `NoDerivative`.
        """
        raise NoDerivative(f"`{self.request.statistic}` has no derivative")

    def inner_quantiles(self) -> "Statistic | None":
        """Return the quantiles of each cell that it rests on without showing them, if any."""
        return None

    def wants_sorted(self, cells: Partition) -> bool:
        """Return whether `compute` is quicker on entries that are sorted by value in each cell."""
        return False
