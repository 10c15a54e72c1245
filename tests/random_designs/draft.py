"""A survey and its design while they are being drawn. Each part adds to them."""

from collections import defaultdict
from dataclasses import dataclass, field


@dataclass
class Draft:
    """The rows and the design so far, with what later parts must know of earlier ones."""

    rows: list[dict] = field(default_factory=list)
    design: dict = field(default_factory=dict)
    margin_files: dict[str, list[dict]] = field(default_factory=dict)
    file_format: str = "csv"

    # The outline, which is drawn first.
    scheme: str = "rescaled"  # or "supplied"
    levels: tuple[str, ...] = ()  # the ID column of each stage
    has_waves: bool = False
    has_implicates: bool = False
    imputation: str | None = None  # "single" or "multiple"
    pooling: str | None = None
    # These two leave out most of what linearisation cannot serve.
    draws_nothing: bool = False  # No imputation is random.
    has_plain_rules: bool = False  # Random ones are such as the Rao–Shao adjustment covers.

    # The variables that a request may use, by their kind.
    amounts: list[str] = field(default_factory=list)
    indicators: list[str] = field(default_factory=list)  # of 0 and 1
    categories: list[str] = field(default_factory=list)
    of_households: list[str] = field(default_factory=list)  # amounts that a household's rows share
    conditions: list[str] = field(default_factory=list)

    money: set[str] = field(default_factory=set)  # the variables that are in units of a currency
    present_where: dict[str, str] = field(default_factory=dict)  # for variables that keep gaps
    households_share_weights: bool = True

    @property
    def is_poisson(self):
        """Whether the last stage is a Poisson sample."""
        return any("sampling" in stage for stage in self.design.get("stages", ()))

    @property
    def needs_totals(self):
        """Whether the pooling covers only functions of totals, of variables imputed directly."""
        return self.pooling in ("expected-value", "yu-zhao", "kim")

    @property
    def needs_plain_sums(self):
        """Whether the pooling also excludes weighting steps, waves and units."""
        return self.pooling in ("yu-zhao", "kim")

    @property
    def has_first_stage_weights(self):
        """Whether `stage: 1` may be used."""
        if self.has_waves or self.scheme == "supplied" or self.levels[0] != "psu":
            return False
        return bool({"population", "fraction", "probability"} & set(self.design["stages"][0]))

    def groups(self, *columns):
        """Return the rows of each combination of some columns' values."""
        return grouped(self.rows, *columns)

    def households(self):
        """Return the rows of each household in each wave."""
        return list(self.groups("wave", "household").values())


def grouped(rows, *columns):
    """Return the rows of each combination of some columns' values, in the order of appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in columns)].append(row)
    return groups


def fill(rows, **values):
    """Give all these rows the same values."""
    for row in rows:
        row.update(values)
