"""`check`, which gives the design as it was understood."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import polars as pl

from survboot.api.arguments import check_data, design_of, runner_of
from survboot.files.read import DataSource
from survboot.loading.design import DesignSource
from survboot.loading.survey import load_for_estimates
from survboot.results import estimates
from survboot.results.notebook import notebook_table
from survboot.version import FORMAT_VERSION

_TEXT_WIDTH = 100


@dataclass
class CheckedDesign:
    """The design as `check` understood it. Printing it gives the text of the command.

    Attributes:
        design: The counts and summaries of the sample, its weighting and its imputation.
        warnings: The `code` and `message` of each warning.
        provenance: The version, the data's hash, and the design with its defaults filled in.

    Examples:
        >>> import survboot
        >>> checked = survboot.check("examples/schools.csv", "examples/schools.yaml")
        >>> print(checked)  # doctest: +ELLIPSIS
        Input: ...126 rows, of which 126 have a weight...
    """

    design: dict[str, Any]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]

    @property
    def frame(self) -> pl.DataFrame:
        """Return a row for each fact in `design`: its `key`, and its `number` or its `text`.

        Examples:
            >>> import survboot
            >>> facts = survboot.check("examples/schools.csv", "examples/schools.yaml").frame
            >>> facts.filter(key="stages[1].units")["number"].item()
            40.0
        """
        rows = [fact for key, value in self.design.items() for fact in _facts(key, value)]
        schema = {"key": pl.String, "number": pl.Float64, "text": pl.String}
        return pl.DataFrame(rows, schema, orient="row")

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON output of the command.

        Examples:
            >>> import survboot
            >>> list(survboot.check("examples/schools.csv", "examples/schools.yaml").to_dict())
            ['format_version', 'design', 'warnings', 'provenance']
        """
        return {
            "format_version": FORMAT_VERSION,
            "design": self.design,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }

    def __str__(self) -> str:
        from survboot.report.summary import check_text

        return check_text(self.design, _TEXT_WIDTH)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>{notebook_table(self.frame, self.warnings)}"


def _facts(key: str, value: Any) -> Iterator[tuple[str, float | None, str | None]]:
    """Yield the key, number and text of each value within a part of the description."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _facts(f"{key}.{name}", inner)
    elif isinstance(value, list | tuple):
        for number, inner in enumerate(value, start=1):
            yield from _facts(f"{key}[{number}]", inner)
    elif isinstance(value, bool):
        yield key, None, str(value).lower()
    elif isinstance(value, int | float):
        yield key, float(value), None
    elif value is not None:
        yield key, None, str(value)


def check(
    data: DataSource,
    design: DesignSource,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
) -> CheckedDesign:
    """Do everything short of drawing the replicates, and return the design as it was understood.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: As for `estimate`. It has no effect, since no replicate is drawn.

    Returns:
        A `CheckedDesign`, with the warnings that can be given before a run.

    Raises:
        SurvbootError: The arguments, the design or the data must change. Its `problems` holds all
            the faults that could be found at once.

    Examples:
        >>> import survboot
        >>> checked = survboot.check("examples/schools.csv", "examples/schools.yaml")
        >>> [stage["units"] for stage in checked.design["stages"]]
        [40, 126]
    """
    check_data(data)
    runner_of(jobs)
    loaded = design_of(design, replicates=replicates, seed=seed, variant=variant)
    checked = estimates.check(load_for_estimates(loaded, data))
    return CheckedDesign(checked["design"], checked["warnings"], checked["provenance"])
