"""Explain the columns of a report's tables to a reader who has no manual."""

from collections.abc import Sequence

from survboot.results.rows import Row


def columns_explained(rows: Sequence[Row], level: str, is_page: bool) -> list[tuple[str, str]]:
    """Return the header and the meaning of each column that the tables of these rows have.

    `level` is the confidence level, such as `95%`. The page and the workbook differ in a few.
    """
    columns = [
        ("Estimate", "The value in the full sample, under the final weights."),
        (
            "SE",
            "The standard error: how far the estimate would typically fall from its average if "
            "the survey were repeated. It does not measure bias.",
        ),
    ]
    if is_page:
        columns.append(("Naive SE", "The SE with imputed values taken as observed."))
    columns += [
        ("CV", "The coefficient of variation: the SE as a percentage of the estimate."),
        (
            f"{level} from, to" if is_page else "From, To",
            f"The ends of the {level} confidence interval. Such intervals are meant to cover the "
            f"population's value in {level} of samples.",
        ),
    ]
    if any(row["p_value"] is not None for row in rows):
        columns.append(
            (
                "p",
                "The p-value: the chance of a result at least this far from no difference, or no "
                "association, if the population had none.",
            )
        )
    columns.append(("n", "The number of sampled rows in the domain that the result describes."))
    if not is_page:
        columns.append(("Imputed", "The number of those rows that rest on an imputed value."))
    degrees = "The degrees of freedom of the SE. The fewer they are, the less certain the SE is."
    if any(row["df_numerator"] for row in rows):
        degrees += " A test gives F as its estimate, and has those of numerator and denominator."
    return [*columns, ("df", degrees)]
