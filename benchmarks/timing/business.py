"""A synthetic business survey, and the design of its whole publication.

10,000 firms in 50 industries and 4 size classes, of which the largest is taken whole. Turnover is
imputed by ratio with a fallback, and 19 further variables by ratio to it. The publication has the
totals of 21 variables in three tables with their margins: about 5,000 results.
"""

import numpy as np
import polars as pl

_INDUSTRIES = 50
_SAMPLED_IN_A_STRATUM = 50
_FIRMS_BY_SIZE = np.array([3000, 600, 100, 50])
_EMPLOYEES_BY_SIZE = np.array([3, 20, 90, 400])
_REGIONS = 12
_ITEMS = [f"item_{number}" for number in range(1, 20)]
_TABLES = (["industry"], ["section", "size"], ["section", "region"])


def _with_gaps(values: np.ndarray, share: float, random: np.random.Generator) -> pl.Series:
    return pl.Series(values.round(1)).set(pl.Series(random.random(len(values)) < share), None)


def business_sample(times: int) -> pl.DataFrame:
    """Return so many `times` the usual number of firms, with a fifth of each variable missing."""
    random = np.random.default_rng(1)
    shape = (_INDUSTRIES, len(_FIRMS_BY_SIZE), _SAMPLED_IN_A_STRATUM * times)
    industry, size, _ = np.indices(shape).reshape(3, -1)
    firms = len(industry)
    employees = np.ceil(_EMPLOYEES_BY_SIZE[size] * random.lognormal(0, 0.4, firms))
    per_employee = random.lognormal(5, 0.3, _INDUSTRIES)[industry]
    vat = employees * per_employee * random.lognormal(0, 0.3, firms)
    turnover = vat * random.gamma(40, 1 / 40, firms)
    columns = {
        "firm": np.arange(firms),
        "industry": industry + 1,
        "section": industry // 5 + 1,
        "size": size + 1,
        "firms": _FIRMS_BY_SIZE[size] * times,
        "region": random.integers(1, _REGIONS + 1, firms),
        "employees": employees,
        "vat": _with_gaps(vat, 0.05, random),
        "turnover": _with_gaps(turnover, 0.2, random),
    }
    for number, name in enumerate(_ITEMS, 1):
        amount = 0.4 / number * turnover * random.gamma(8, 1 / 8, firms)
        columns[name] = _with_gaps(amount, 0.2, random)
    return pl.DataFrame(columns)


def _by_ratio_to(predictor: str) -> dict:
    return {"method": "ratio", "predictors": [predictor], "classes": ["industry"]}


def business_design(sample: pl.DataFrame) -> dict:
    """Return the design, which calibrates to the firms of each region and to all employees."""
    weights = sample.select(pl.col("firms") / pl.len().over("industry", "size")).to_series()
    totals = {
        "region": dict.fromkeys(range(1, _REGIONS + 1), weights.sum() / _REGIONS),
        "employees": weights.dot(sample["employees"]),
    }
    turnover = _by_ratio_to("vat") | {"fallback": [_by_ratio_to("employees")]}
    published = ["turnover", *_ITEMS, "value_added"]
    tables = [{"statistic": "total", "of": published, "by": by, "margins": True} for by in _TABLES]
    ratios = {"statistic": "ratio", "of": "value_added", "over": "employees", "by": "industry"}
    return {
        "stages": [{"strata": ["industry", "size"], "id": "firm", "population": "firms"}],
        "weighting": [{"step": "calibrate", "totals": totals}],
        "impute": {"turnover": turnover} | dict.fromkeys(_ITEMS, _by_ratio_to("turnover")),
        "derive": {"value_added": "turnover - item_1 - item_2"},
        "variance": {"response_variance": "independent"},
        "estimates": [*tables, ratios],
    }
