"""Which columns of a file a design uses, and whether the file has them.

A *use* is a pair of a place in the design and the column that it names, such as
`("stages[1].id", "school")`. Throughout, `names` holds the names of the columns that there are.
"""

import re
from collections.abc import Iterable

from survboot.design.conditions import is_condition
from survboot.design.implicates import USUAL_NAMES, matching_columns, side_by_side
from survboot.errors import Problems, SurvbootError, counted, quoted, shorten, suggestion
from survboot.spec.condition import check_condition, columns_in
from survboot.spec.derive import inputs_of, unit_of
from survboot.spec.design import Analysis, Design, ReplicateWeights
from survboot.spec.estimate import Estimate
from survboot.spec.weighting import Calibrate, Uses, uses

_MOST_REPORTED = 50  # absent columns in one message
_OPERATOR_OR_BRACKET = re.compile(r"\s*[-+*/^()<>=,]\s*")
_USUAL_SEPARATORS = re.compile(r"[\s,;:|~]+")


def needed_columns(design: Design, names: list[str], problems: Problems) -> list[str]:
    """Return the columns that must be read from the file, in the file's order.

    Columns that are absent are reported to `problems`, so that the other checks can still run.
    """
    implicate_columns = side_by_side(design.implicates, names) if design.implicates else {}
    known = [*names, *implicate_columns, *design.derive]
    wanted = [*stage_columns(design), *analysis_columns(design, known)]
    if design.implicates and design.implicates.column:
        stacking = ("implicates.column", design.implicates.column)
        require_columns([stacking], names)
        wanted.append(stacking)
    refuse_taken(design.derive, "derive", [*names, *implicate_columns])
    with problems.gathering():
        require_columns(wanted, known)
    with problems.gathering():
        require_columns([("input.missing", name) for name in design.input.missing], names)

    used = {name for _, name in wanted}
    for columns in implicate_columns.values():
        used.update(columns)
    # These are read even if the design does not name them, for the warning of stacked implicates.
    used.update(name for name in names if name.lower() in USUAL_NAMES)
    if design.replicate_weights:
        used.update(replicate_columns(design.replicate_weights, names, design.weight))
    return [name for name in names if name in used]


def stage_columns(design: Design) -> Uses:
    """Yield the uses of columns by the waves, the stages and the weight."""
    if design.waves:
        yield from _under("waves", uses(design.waves, "column", "panel"))
    for number, stage in enumerate(design.stages, 1):
        fields = ("strata", "id", "population", "fraction", "probability", "order")
        yield from _under(f"stages[{number}]", uses(stage, *fields))
    yield from uses(design, "weight")


def analysis_columns(analysis: Analysis, names: list[str]) -> Uses:
    """Yield the uses of columns by the weighting, imputation, derived variables and estimates."""
    for number, step in enumerate(analysis.weighting, 1):
        key = f"weighting[{number}]"
        yield from _under(key, step.columns())
        yield from flag_columns(_under(key, step.flags()), names)
    for name, rule in analysis.impute.items():
        key = f"impute.{name}"
        yield "impute", name
        yield from _under(key, uses(rule, "together"))
        yield from _under(key, rule.columns())
        yield from flag_columns(_under(key, uses(rule, "response")), names)
    for name, derivation in analysis.derive.items():
        for column in inputs_of(derivation):
            yield f"derive.{name}", column
    for number, prorate in enumerate(analysis.prorate, 1):
        yield from _under(f"prorate[{number}]", uses(prorate, "parts", "total"))
    for number, request in enumerate(analysis.estimates, 1):
        yield from _under(f"estimates[{number}]", _estimate_columns(request))


def _estimate_columns(request: Estimate) -> Uses:
    yield from uses(request, "of", "over", "with_", "predictors", "by", "per")
    for column in request.standardise or ():
        yield "standardise", column
    for column in request.line_by:
        yield "line.by", column
    for column in request.where_columns():
        yield "where", column


def named_units(analysis: Analysis) -> tuple[tuple[str, ...], ...]:
    """Return the columns of each unit that a `per` or `constant_within` names, each unit once."""
    units = [request.per for request in analysis.estimates]
    units += [rule.per for rule in analysis.impute.values()]
    units += [unit_of(entry) for entry in analysis.derive.values()]
    for step in analysis.weighting:
        if isinstance(step, Calibrate):
            names = [step.constant_within, *(margin.per for margin in step.margins)]
            units += [(name,) for name in names if name]
    return tuple(dict.fromkeys(unit for unit in units if unit))


def flag_columns(flags: Uses, names: list[str]) -> Uses:
    """Yield the uses of columns by some flags, each of which is a column's name or a condition."""
    for key, flag in flags:
        if not is_condition(flag, names):
            yield key, flag
            continue
        try:
            check_condition(flag)
        except ValueError as error:
            raise SurvbootError(f"{key}: `{shorten(flag)}` is no column, and {error}") from None
        for column in columns_in(flag):
            yield key, column


def _under(prefix: str, inner: Uses) -> Uses:
    """Put the place of the enclosing entry before each use's own."""
    for key, name in inner:
        yield f"{prefix}.{key}", name


def replicate_columns(spec: ReplicateWeights, names: list[str], weight: object) -> list[str]:
    """Return the columns of supplied replicate weights.

    The patterns go in the order given, and the matches of each in the file's order. `weight` is the
    design's full-sample weight, which is never among them.
    """
    key = "replicate_weights.columns"
    # A design may list thousands of columns by name, and a dict finds each of them at once.
    in_file_order = dict.fromkeys(names)
    columns: list[str] = []
    for pattern in spec.columns:
        # PWGTP* is meant to find PWGTP1 to PWGTP80, not the full-sample weight PWGTP.
        matched = [name for name in matching_columns(pattern, in_file_order) if name != weight]
        if not matched:
            raise SurvbootError(
                f"{key}: `{shorten(pattern)}` matches no column beside the weight. In a pattern, * "
                f"stands for any text, as in rep_*. {suggestion(pattern, names)}"
            )
        columns += matched
    distinct = len(set(columns))
    if distinct < 2 or distinct < len(columns):
        raise SurvbootError(
            f"{key}: there must be two or more columns, each matched once, but "
            f"{counted(len(columns), 'match', 'matches')} gave {distinct}. Correct the list."
        )
    return columns


def refuse_taken(derived: Iterable[str], key: str, names: list[str]) -> None:
    """Refuse derived variables that have the name of a column."""
    taken = [name for name in derived if name in names]
    if taken:
        raise SurvbootError(
            f"{key}.{taken[0]}: the data already has a column {quoted(taken)}. Give the derived "
            "variable another name."
        )


def require_columns(wanted: list[tuple[str, str]], names: list[str]) -> None:
    """Refuse the uses whose column is absent, all in one message and each with a hint."""
    known = set(names)
    absent = [(key, name) for key, name in wanted if name not in known]
    problems = Problems()
    for key, name in absent[:_MOST_REPORTED]:
        hint = _hint_for_absent(key, name, names)
        problems.add(f"{key}: the data has no column `{shorten(name)}`. {hint}")
    problems.stop_if_any()


def _hint_for_absent(key: str, name: str, names: list[str]) -> str:
    """Guess why a design names a column that the data lacks, and say what to do."""
    known = set(names)
    listed = [part.strip() for part in name.split(",")]
    if len(listed) > 1 and known.issuperset(listed):
        return f"For several columns, write a list without quotes: [{', '.join(listed)}]."
    if not key.startswith("derive") and _is_formula(name, known):
        return f"To compute it, name it under `derive`: {{new_name: {shorten(name)}}}."
    if len(names) == 1 and name in _USUAL_SEPARATORS.split(names[0]):
        return f"Its only column is `{shorten(names[0])}`. Set `input.separator`."
    if key.startswith("derive") or key.endswith("where"):
        # In SQL, the name net-pay reads as net minus pay.
        for whole in names:
            if name in _OPERATOR_OR_BRACKET.split(whole):
                return f'If you mean `{whole}`, put double quotes around it: "{whole}".'
    return suggestion(name, names)


def _is_formula(text: str, names: set[str]) -> bool:
    """Say whether a text has operators or brackets, and a column among the words between them."""
    words = _OPERATOR_OR_BRACKET.split(text)
    return len(words) > 1 and any(word in names for word in words)
