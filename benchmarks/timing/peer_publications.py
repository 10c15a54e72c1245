"""Make as much of a publication as `svy` can, and write its results as CSV.

Usage: peer_publications.py household|business DATA.parquet DESIGN REPLICATES

`svy` calibrates every replicate. It leaves out:

- In both: the imputation, which is done once with polars and then taken as observed, the sampling
  fractions, and the naive standard errors.
- For the households: the second stage, the Gini coefficients and the quintile shares. The poverty
  lines are fixed at their full-sample values. It cannot rake to a continuous variable or give a
  household one weight, so it calibrates linearly, person by person.
- For the firms: the second component. It also resamples the strata that are taken whole.
"""

import json
import sys
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import polars as pl
import svy

_BY_REPLICATES = {"method": "replication"}
_IS_ADULT = pl.col("age") >= 16
_IS_FIRST_MEMBER = pl.col("person") == 1


def _calibrated(sample: svy.Sample, design: dict, replicates: int) -> svy.Sample:
    """Draw the replicates, and calibrate them all to the design's totals."""
    controls = {}
    for name, total in design["weighting"][0]["totals"].items():
        if isinstance(total, dict):
            levels = sample.data[name].unique()
            controls[svy.Cat(name)] = {level: total[str(level)] for level in levels}
        else:
            controls[name] = total
    sample = sample.weighting.create_bs_wgts(replicates, rstate=1)
    return sample.weighting.calibrate(controls=controls)


def _by_hot_deck(name: str, classes: list[str]) -> pl.Expr:
    column = pl.col(name)
    donated = column.drop_nulls().sample(pl.len(), with_replacement=True, seed=1)
    return column.fill_null(donated).over(classes)


def _with_incomes(persons: pl.DataFrame, design: dict) -> pl.DataFrame:
    """Impute the components, and add up the equivalised income."""
    personal = [name for name, rule in design["impute"].items() if "per" not in rule]
    shared = [name for name, rule in design["impute"].items() if "per" in rule]
    households = persons.filter(_IS_FIRST_MEMBER).select(
        "household", *(_by_hot_deck(name, ["size", "tenure"]) for name in shared)
    )
    persons = persons.drop(shared).join(households, on="household", maintain_order="left")
    persons = persons.with_columns(pl.when(_IS_ADULT).then(name).otherwise(0) for name in personal)
    persons = persons.with_columns(_by_hot_deck(name, ["sex", "age_group"]) for name in personal)
    of_members = pl.sum_horizontal(personal).sum().over("household")
    scale = pl.sql_expr(design["derive"]["scale"]["sum"]).sum().over("household")
    return persons.with_columns(income=(of_members + pl.sum_horizontal(shared)) / scale)


def _household_results(persons: pl.DataFrame, design: dict, replicates: int) -> Iterator[object]:
    persons = _with_incomes(persons, design)
    income = pl.col("income")
    median = persons["income"].median()  # The design weights are all equal.
    below = {f"below_{share}": income < share * median for share in (0.4, 0.5, 0.6, 0.7)}
    households = design["stages"][0]["population"] * design["stages"][1]["population"]
    persons = persons.with_columns(
        *(is_below.cast(float).alias(name) for name, is_below in below.items()),
        shortfall=1 - income / (0.6 * median),
        w=households / pl.col("household").n_unique().over("region"),
    )
    sample = svy.Sample(persons, svy.Design(wgt="w", stratum="region", psu="area"))
    estimation = _calibrated(sample, design, replicates).estimation

    for request in design["estimates"]:
        options = _BY_REPLICATES | {"by": request.get("by")}
        match request["statistic"]:
            case "mean" if "per" in request:
                yield estimation.mean(request["of"], where=_IS_FIRST_MEMBER, **options)
            case "mean" if "where" in request:
                yield estimation.mean(request["of"], where=_IS_ADULT, **options)
            case "mean":
                yield estimation.mean("income", **options)
            case "median":
                yield estimation.median("income", **options)
            case "quantile":
                yield estimation.quantile("income", p=request["at"], **options)
            case "poverty-rate":
                share = request["line"]["share"] if "line" in request else 0.6
                yield estimation.mean(f"below_{share}", **options)
            case "poverty-gap":
                yield estimation.median("shortfall", where=pl.col("shortfall") > 0, **options)


def _by_ratio(name: str, predictor: str) -> pl.Expr:
    has_both = pl.col(name).is_not_null() & pl.col(predictor).is_not_null()
    total = (pl.col("w") * pl.col(name)).filter(has_both).sum()
    total_of_predictor = (pl.col("w") * pl.col(predictor)).filter(has_both).sum()
    ratio = (total / total_of_predictor).over("industry")
    return pl.col(name).fill_null(ratio * pl.col(predictor))


def _business_results(firms: pl.DataFrame, design: dict, replicates: int) -> Iterator[object]:
    *tables, ratios = design["estimates"]
    items = [name for name in design["impute"] if name != "turnover"]
    firms = firms.with_columns(w=pl.col("firms") / pl.len().over("industry", "size"))
    firms = firms.with_columns(
        pl.coalesce(_by_ratio("turnover", "vat"), _by_ratio("turnover", "employees"))
    )
    firms = firms.with_columns(_by_ratio(name, "turnover") for name in items)
    firms = firms.with_columns(value_added=pl.sql_expr(design["derive"]["value_added"]))
    sample = svy.Sample(firms, svy.Design(wgt="w", stratum=["industry", "size"], psu="firm"))
    estimation = _calibrated(sample, design, replicates).estimation

    # A margin that two tables share is estimated once.
    breakdowns = set()
    for table in tables:
        for count in range(len(table["by"]) + 1):
            breakdowns.update(combinations(table["by"], count))
    for by in sorted(breakdowns):
        yield estimation.total(tables[0]["of"], by=list(by) or None, **_BY_REPLICATES)
    yield estimation.ratio(ratios["of"], ratios["over"], by=ratios["by"], **_BY_REPLICATES)


def main(name: str, data_path: str, design_path: str, replicates: str) -> None:
    results_of = {"household": _household_results, "business": _business_results}[name]
    design = json.loads(Path(design_path).read_text())
    for result in results_of(pl.read_parquet(data_path), design, int(replicates)):
        for table in result if isinstance(result, list) else [result]:
            print(table.to_polars().write_csv())


if __name__ == "__main__":
    main(*sys.argv[1:])
