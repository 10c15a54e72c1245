"""A synthetic survey of incomes, and the design of its whole publication.

About 14,000 persons in 6,000 households, sampled in two stages. Their income has 12 personal
components and 7 of the household, each imputed by a hot deck. The publication has means, quantiles
and measures of poverty and inequality: about 480 results.
"""

import numpy as np
import polars as pl

_REGIONS = 10
_SAMPLED_AREAS = 30  # in each region
_AREAS = 900
_SAMPLED_HOUSEHOLDS = 20  # in each area
_HOUSEHOLDS = 400
_ADULT_AGE = 16
_OF_PERSONS = [f"personal_{number}" for number in range(1, 13)]
_OF_HOUSEHOLDS = [f"shared_{number}" for number in range(1, 8)]
_BREAKDOWNS = (["sex", "age_group"], ["region"], ["size"], ["tenure"], ["education"])
_OECD_SCALE = "CASE WHEN person = 1 THEN 1 WHEN age >= 14 THEN 0.5 ELSE 0.3 END"


def _component(
    amounts: np.ndarray, share_receiving: float, share_missing: float, random: np.random.Generator
) -> pl.Series:
    """Return a component of income, which is 0 for those who do not receive it."""
    receives = random.random(len(amounts)) < share_receiving
    is_missing = random.random(len(amounts)) < share_missing
    return pl.Series(np.where(receives, amounts.round(1), 0)).set(pl.Series(is_missing), None)


def _households(times: int, random: np.random.Generator) -> pl.DataFrame:
    shape = (_REGIONS * _SAMPLED_AREAS * times, _SAMPLED_HOUSEHOLDS)
    area, _ = np.indices(shape).reshape(2, -1)
    count = len(area)
    members = 1 + random.poisson(1.35, count)
    prosperity = random.lognormal(0, 0.15, shape[0])[area] * random.lognormal(0, 0.5, count)
    columns = {
        "region": area // (_SAMPLED_AREAS * times) + 1,
        "area": area,
        "household": np.arange(count),
        "members": members,
        "size": members.clip(max=5),
        "tenure": random.choice(["own", "rent", "other"], count, p=[0.6, 0.3, 0.1]),
        "prosperity": prosperity,
    }
    for number, name in enumerate(_OF_HOUSEHOLDS, 1):
        amounts = 4000 / number * prosperity * random.lognormal(0, 0.8, count)
        columns[name] = _component(amounts, 0.6 / np.sqrt(number), 0.08, random)
    return pl.DataFrame(columns)


def household_sample(times: int) -> pl.DataFrame:
    """Return the sampled persons, from so many `times` the usual number of areas."""
    random = np.random.default_rng(1)
    households = _households(times, random)
    persons = households[np.repeat(np.arange(households.height), households["members"])]
    persons = persons.with_columns(person=pl.int_range(1, pl.len() + 1).over("household"))
    count = persons.height
    # The first two members are adults, and any others are young.
    age = np.where(
        persons["person"] <= 2, random.integers(20, 90, count), random.integers(0, 30, count)
    )
    columns = {
        "age": age,
        "age_group": np.digitize(age, [_ADULT_AGE, 25, 45, 65]) + 1,
        "sex": random.choice(["F", "M"], count),
        "education": random.integers(1, 4, count),
    }
    prosperity = persons["prosperity"].to_numpy()
    for number, name in enumerate(_OF_PERSONS, 1):
        amounts = 22_000 / number * prosperity * random.lognormal(0, 0.5, count)
        component = _component(amounts, 0.7 / number**0.7, 0.06, random)
        columns[name] = component.set(pl.Series(age < _ADULT_AGE), None)
    return persons.drop("members", "prosperity").with_columns(**columns)


def _requests() -> list[dict]:
    of_income = []
    for statistic in ("mean", "median", "poverty-rate", "poverty-gap"):
        of_income += [{"statistic": statistic, "by": by} for by in _BREAKDOWNS]
    for share in (0.4, 0.5, 0.6, 0.7):
        of_income.append({"statistic": "poverty-rate", "line": {"share": share}})
    for statistic in ("gini", "quintile-share"):
        of_income.append({"statistic": statistic, "by": "region", "margins": True})
    of_income.append({"statistic": "quantile", "at": [tenth / 10 for tenth in range(1, 10)]})

    requests = [request | {"of": "income"} for request in of_income]
    of_adults = {"statistic": "mean", "of": _OF_PERSONS, "where": f"age >= {_ADULT_AGE}"}
    requests += [of_adults | {"by": by} for by in ("sex", "age_group", "region")]
    of_households = {"statistic": "mean", "of": _OF_HOUSEHOLDS, "per": "household"}
    requests += [of_households | {"by": by} for by in ("size", "tenure", "region")]
    return requests


def household_design(sample: pl.DataFrame) -> dict:
    """Return the design, which rakes whole households to the sexes and to the total of ages."""
    times = sample["area"].n_unique() // (_REGIONS * _SAMPLED_AREAS)
    persons = 8_400_000 * times
    totals = {"sex": {"F": persons / 2, "M": persons / 2}, "age": persons * sample["age"].mean()}
    raking = {"step": "calibrate", "method": "raking", "constant_within": "household"}
    among_adults = {
        "method": "hot-deck",
        "classes": ["sex", "age_group"],
        "where": f"age >= {_ADULT_AGE}",
        "otherwise": 0,
    }
    among_households = {"method": "hot-deck", "classes": ["size", "tenure"], "per": "household"}
    return {
        "stages": [
            {"strata": "region", "id": "area", "population": _AREAS * times},
            {"id": "household", "population": _HOUSEHOLDS},
        ],
        "weighting": [raking | {"totals": totals}],
        "impute": dict.fromkeys(_OF_PERSONS, among_adults)
        | dict.fromkeys(_OF_HOUSEHOLDS, among_households),
        "derive": {
            "of_members": {"sum": " + ".join(_OF_PERSONS), "per": "household"},
            "scale": {"sum": _OECD_SCALE, "per": "household"},
            "income": f"(of_members + {' + '.join(_OF_HOUSEHOLDS)}) / scale",
        },
        "estimates": _requests(),
    }
