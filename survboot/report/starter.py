"""Write the commented design file that `init` gives the user to start from."""

import json
import re
from dataclasses import dataclass

import numpy as np

from survboot import limits
from survboot.design.columns import Columns
from survboot.errors import SurvbootError, list_first
from survboot.files.table import Table
from survboot.replication.supplied_scale import FULL_WEIGHT, multiplied_weight
from survboot.report.guesses import GuessedDesign, GuessedZones, guess_design
from survboot.spec.input import Input

_MOST_LISTED_COLUMNS = 200
_MOST_SUGGESTED_IMPUTATIONS = 10
# A complete column of numbers with no more distinct values than this is taken to hold codes.
_MOST_CODES = 10
_USUAL_JACKKNIFE_REPLICATES = 150  # two for each of 75 zones
# Letters, digits and underscores, with no digit first.
_PLAIN_NAME = re.compile(r"[^\W\d]\w*")

_WEIGHTING_EXAMPLE = [
    "# weighting:  # repeated in every replicate",
    "#   - {step: nonresponse, response: COLUMN, classes: [COLUMN]}",
    "#   - {step: calibrate, method: raking, totals: {COLUMN: {LEVEL: 5100, OTHER: 4900}}}",
]
_DERIVE_EXAMPLE = [
    "# derive:  # computed from the completed values, in every replicate",
    "#   NAME: COLUMN + COLUMN",
]


@dataclass(frozen=True)
class _ColumnSummary:
    """What the design file says about one column of the data."""

    name: str
    description: str
    gaps: int = 0
    is_measurement: bool = False  # its values look like amounts, and not like codes
    is_readable: bool = True


def starter_design(table: Table, options: Input) -> str:
    """Return the text of a design file for a table that was read with the given options.

    The file lists the table's columns, marks each guess, and shows further keys as comments.
    """
    columns = Columns(table)
    names = table.frame.columns
    summaries = [_summarise(columns, name) for name in names[:_MOST_LISTED_COLUMNS]]
    guess = guess_design(columns)
    design_columns = guess.columns()
    variables = [column for column in summaries if column.name not in design_columns]

    if guess.implicates and "column" in guess.implicates.settings:
        imputed = _last_implicate(columns, guess.implicates.settings["column"])
        variables = [_summarise(imputed, column.name) for column in variables]

    blocks = [_opening_lines(summaries, len(names)), _sampling_lines(guess)]
    given_options = options.model_dump(exclude_defaults=True)
    if given_options:
        blocks.append([f"input: {json.dumps(given_options)}"])
    blocks += [_WEIGHTING_EXAMPLE, _derive_lines(guess)]
    if not guess.implicates:
        blocks.append(_impute_lines(variables))
    blocks.append([_variance_line(guess)])
    blocks.append(_estimates_lines(variables, guess))

    paragraphs = ["\n".join(lines) for lines in blocks]
    return "\n\n".join(paragraphs) + "\n"


def _last_implicate(columns: Columns, name: str) -> Columns:
    """Return the rows of the last stacked implicate. The first may be the data with its gaps."""
    codes = columns.codes(name).codes
    return columns.take(np.flatnonzero(codes == codes.max()))


def _summarise(columns: Columns, name: str) -> _ColumnSummary:
    try:
        if columns.is_numeric(name):
            return _summarise_numbers(columns, name)
        return _summarise_text(columns, name)
    except SurvbootError:
        description = "needs a key under `input`, or has an unusual type"
        return _ColumnSummary(name, description, is_readable=False)


def _summarise_numbers(columns: Columns, name: str) -> _ColumnSummary:
    values = columns.numbers(name, name)
    distinct = len(np.unique(values[~np.isnan(values)]))
    gaps = int(np.isnan(values).sum())
    # Numbers that vary and have gaps are worth imputing, however few values they take.
    is_measurement = distinct > _MOST_CODES or (gaps > 0 and distinct > 1)
    return _ColumnSummary(name, f"numbers, {distinct:,} distinct", gaps, is_measurement)


def _summarise_text(columns: Columns, name: str) -> _ColumnSummary:
    coded = columns.codes(name)
    gaps = int((coded.codes < 0).sum())
    return _ColumnSummary(name, f"text, {coded.size:,} distinct", gaps)


def _yaml(name: str) -> str:
    """Write a column's name for a design file, in quotes if it would otherwise be misread."""
    if _PLAIN_NAME.fullmatch(name) and name != "null":
        return name
    return json.dumps(name, ensure_ascii=not name.isprintable())


def _opening_lines(summaries: list[_ColumnSummary], column_count: int) -> list[str]:
    lines = [
        "# A design to start from. Check every line marked GUESS, then run `survboot check`.",
        "#",
    ]
    for column in summaries:
        line = f"#   {_yaml(column.name)}: {column.description}"
        if column.gaps:
            line += f", {column.gaps:,} missing"
        lines.append(line)
    unlisted = column_count - len(summaries)
    if unlisted:
        lines.append(f"#   and {unlisted:,} more columns")
    return lines


def _sampling_lines(guess: GuessedDesign) -> list[str]:
    """Return the stages or the replicate weights, any waves and implicates, and the weight."""
    if guess.replicates:
        settings = json.dumps(guess.replicates.settings)
        lines = [f"replicate_weights: {settings}  # GUESS: the type fits the factors"]
    elif guess.zones:
        lines = _zones_lines(guess.zones)
    else:
        lines = _stages_lines(guess)
    if guess.waves:
        settings = ", ".join(f"{key}: {_yaml(name)}" for key, name in guess.waves.items())
        lines.append(f"# waves: {{{settings}}}  # GUESS: use it if the file stacks several waves")
    if guess.implicates:
        lines.append(f"implicates: {json.dumps(guess.implicates.settings)}  # GUESS")
    return [*lines, *_weight_lines(guess)]


def _weight_lines(guess: GuessedDesign) -> list[str]:
    """Return the weight. Without a guess the key is left out, so the design cannot run as it is."""
    if guess.replicates and guess.replicates.weight_factor > 1:
        lines = [f"weight: {FULL_WEIGHT}  # GUESS: see `derive`"]
    elif guess.weight:
        lines = [
            f"weight: {_yaml(guess.weight)}  # GUESS: the design weight; "
            "leave it out if every stage has a population"
        ]
    else:
        lines = [
            "# weight: COLUMN  # None was recognised. Name it, or give every stage a population.",
            "#                 # Write the number 1 only if the sample is unweighted.",
        ]
    if guess.other_weights:
        lines.append(f"# These may be weights too: {list_first(map(_yaml, guess.other_weights))}")
    return lines


def _derive_lines(guess: GuessedDesign) -> list[str]:
    replicates = guess.replicates
    if replicates is None or replicates.weight_factor == 1:
        return _DERIVE_EXAMPLE
    product = multiplied_weight(replicates.weight, replicates.weight_factor)
    return [
        "derive:",
        f"  {FULL_WEIGHT}: {product}  # GUESS: each implicate has only its share of the weight",
    ]


def _variance_line(guess: GuessedDesign) -> str:
    if guess.replicates:
        return "variance: {draws_version: 2}"
    if guess.zones:
        replicates = min(max(guess.zones.units, _USUAL_JACKKNIFE_REPLICATES), limits.REPLICATES)
        return (
            f"variance: {{method: jackknife, replicates: {replicates}, draws_version: 2}}"
            "  # GUESS: at least two replicates for each zone"
        )
    return (
        "variance: {method: rescaled, replicates: 500, seed: 1, draws_version: 2}"
        "  # or method: linearised"
    )


def _zones_lines(zones: GuessedZones) -> list[str]:
    strata = ", ".join(map(_yaml, zones.strata))
    return [
        "stages:",
        f"  - {{strata: [{strata}], id: {_yaml(zones.half)}}}  # GUESS: jackknife zones",
    ]


def _stages_lines(guess: GuessedDesign) -> list[str]:
    lines = ["stages:  # one entry for each stage of sampling, outermost first"]
    if guess.clusters:
        lines.append(f"  - id: {_yaml(guess.clusters)}  # GUESS: the first-stage units")
    else:
        lines.append(
            "  - id: []  # GUESS: each row was drawn on its own. If not, name the clusters' ID"
        )
    if guess.strata:
        lines.append(f"    strata: {_yaml(guess.strata)}  # GUESS")
    else:
        lines.append("    # strata: COLUMN")
    lines += [
        "    # population: COLUMN  # units in the stratum; without it, drawn with replacement",
        "  # - {id: COLUMN, population: COLUMN}  # the next stage",
    ]
    return lines


def _variables_to_impute(variables: list[_ColumnSummary]) -> list[str]:
    """Return the names of the first few measurements that have gaps."""
    names = [column.name for column in variables if column.is_measurement and column.gaps]
    return names[:_MOST_SUGGESTED_IMPUTATIONS]


def _impute_lines(variables: list[_ColumnSummary]) -> list[str]:
    lines = [
        "# impute:  # methods: mean, ratio, regression, random-regression, hot-deck, nearest, "
        "copy,",
        "#          # cluster-mean; multiple: normal, logistic, pmm",
    ]
    names = _variables_to_impute(variables) or ["COLUMN"]
    for name in names:
        lines.append(f"#   {_yaml(name)}: {{method: hot-deck, classes: []}}")
    return lines


def _estimates_lines(variables: list[_ColumnSummary], guess: GuessedDesign) -> list[str]:
    """Request one estimate of a complete variable, so that the design runs as it stands."""
    complete = [column for column in variables if column.is_readable and not column.gaps]
    measurements = [column.name for column in complete if column.is_measurement]
    if guess.implicates:
        plausible_values = guess.implicates.settings.get("variables", {})
        measurements += list(plausible_values)[:1]  # The overall score comes before its parts.

    lines = [
        "estimates:  # also total, proportion, ratio, median, quantile, regression, gini; add `by`"
    ]
    # The last column is taken, since the first ones of a file are often identifiers.
    if measurements:
        lines.append(f"  - {{statistic: mean, of: {_yaml(measurements[-1])}}}  # GUESS")
    elif complete:
        lines.append(f"  - {{statistic: proportion, of: {_yaml(complete[-1].name)}}}  # GUESS")
    for name in [] if guess.implicates else _variables_to_impute(variables):
        lines.append(f"  # - {{statistic: mean, of: {_yaml(name)}}}  # once it is imputed")
    return lines
