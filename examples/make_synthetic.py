"""Write the synthetic example files beside this script. No record describes anyone real.

The files depend on the order of the random draws, so moving a draw changes them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Region:
    """A stratum of the income survey. `income_level` multiplies its wages and pensions."""

    name: str
    areas: int
    sampled_areas: int
    income_level: float


REGIONS = [
    Region("Centre", areas=520, sampled_areas=36, income_level=1.15),
    Region("East", areas=300, sampled_areas=24, income_level=0.88),
    Region("North", areas=260, sampled_areas=22, income_level=0.95),
    Region("South", areas=340, sampled_areas=26, income_level=0.82),
    Region("West", areas=380, sampled_areas=28, income_level=1.05),
]
HOUSEHOLDS_PER_AREA = 12
DESIGN_COLUMNS = ["region", "area", "areas", "household", "households"]
PENSION_AGE = 65

FIRMS = 12_000
FIRMS_PER_STRATUM = {"small": 110, "medium": 90, "large": FIRMS}  # all large firms are taken


def with_gaps(values: np.ndarray, missing: np.ndarray) -> pl.Series:
    """Round the values to whole numbers, and blank those that are missing."""
    return pl.Series(np.rint(values).astype(int)).set(pl.Series(missing), None)


def sample_households(random: np.random.Generator) -> pl.DataFrame:
    """Return a two-stage sample of areas and households, with a row for each household."""
    rows = []
    for region in REGIONS:
        for area in range(1, region.sampled_areas + 1):
            households = random.integers(280, 420)
            income_level = region.income_level * random.lognormal(0, 0.1)
            for household in range(1, HOUSEHOLDS_PER_AREA + 1):
                rows.append((region.name, area, region.areas, household, households, income_level))
    frame = pl.DataFrame(rows, [*DESIGN_COLUMNS, "income_level"], orient="row")

    size = frame.height
    members = random.choice([1, 2, 3, 4, 5], size, p=[0.32, 0.33, 0.16, 0.14, 0.05])
    head_age = random.integers(22, 88, size)
    capital_income = random.lognormal(7.6, 0.9, size)
    refuses_capital_income = random.random(size) < 0.3
    return frame.with_columns(
        members=members,
        head_age=head_age,
        capital_income=with_gaps(capital_income, refuses_capital_income),
    )


def list_members(households: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each person. The children of an older head have left home."""
    has_older_head = pl.col("head_age") > 58
    members = pl.when(has_older_head).then(pl.col("members").clip(1, 2)).otherwise("members")
    return households.with_columns(person=pl.int_ranges(1, members + 1)).explode("person")


def draw_ages(people: pl.DataFrame, random: np.random.Generator) -> np.ndarray:
    """Return each person's age. Person 1 is the head, 2 a partner, and the others are children."""
    person = people["person"].to_numpy()
    head_age = people["head_age"].to_numpy()
    partner_age = head_age + random.integers(-4, 5, people.height)
    child_age = random.integers(0, 20, people.height)
    return np.select([person == 1, person == 2], [head_age, partner_age], child_age)


def income_survey(random: np.random.Generator) -> pl.DataFrame:
    """Return the people of the sampled households, with gaps in their employment and incomes."""
    people = list_members(sample_households(random))
    size = people.height
    age = draw_ages(people, random)
    sex = random.choice(["F", "M"], size)

    of_working_age = (age >= 16) & (age < PENSION_AGE)
    employment_rate = np.where(age < 25, 0.45, 0.8)
    employed = of_working_age & (random.random(size) < employment_rate)
    employment_unknown = random.random(size) < 0.06

    income_level = people["income_level"].to_numpy()
    wages = income_level * np.where(sex == "F", 0.88, 1) * random.lognormal(10.2, 0.5, size)
    pension = income_level * random.lognormal(9.7, 0.35, size)
    refuses_wages = random.random(size) < 0.25
    refuses_pension = random.random(size) < 0.2

    return people.select(
        *DESIGN_COLUMNS,
        "person",
        age=age,
        sex=sex,
        employed=with_gaps(employed.astype(float), ~of_working_age | employment_unknown),
        wages=with_gaps(wages, ~employed | employment_unknown | refuses_wages),
        pension=with_gaps(pension, (age < PENSION_AGE) | refuses_pension),
        capital_income="capital_income",
    )


def write_income_files(people: pl.DataFrame) -> None:
    """Write what is known of each household in one file, and of each person in another."""
    household_columns = ["areas", "households", "capital_income"]
    households = people.select("region", "area", "household", *household_columns)
    households.unique(maintain_order=True).write_csv(HERE / "income-households.csv")
    people.drop(household_columns).write_csv(HERE / "income.csv")


def business_register(random: np.random.Generator) -> pl.DataFrame:
    """Return all firms, each with the answers that it would give if it were sampled."""
    industry = random.choice(["construction", "manufacturing", "services", "trade"], FIRMS)
    employees = np.ceil(random.lognormal(2.2, 1.2, FIRMS))
    size_class = np.select([employees < 20, employees < 100], ["small", "medium"], "large")

    turnover_per_employee = np.where(industry == "trade", 260, 140)
    vat_turnover = employees * turnover_per_employee * random.lognormal(0, 0.3, FIRMS)
    turnover_noise = 5 * np.sqrt(vat_turnover) * random.normal(size=FIRMS)
    turnover = np.maximum(1.06 * vat_turnover + turnover_noise, 10)
    purchase_share = np.where(industry == "services", 0.42, 0.66)
    purchase_noise = 3 * np.sqrt(turnover) * random.normal(size=FIRMS)
    purchases = np.maximum(purchase_share * turnover + purchase_noise, 0)

    is_new = random.random(FIRMS) < 0.08
    is_nonrespondent = random.random(FIRMS) < 0.22
    last_turnover = turnover * random.lognormal(0, 0.08, FIRMS)
    lacks_last_turnover = is_new & (random.random(FIRMS) < 0.5)
    refuses_purchases = random.random(FIRMS) < 0.12

    return pl.DataFrame(
        {
            "firm": np.arange(1, FIRMS + 1),
            "industry": industry,
            "size_class": size_class,
            "employees": employees.astype(int),
            "vat_turnover": with_gaps(vat_turnover, is_new),
            "last_turnover": with_gaps(last_turnover, lacks_last_turnover),
            "turnover": with_gaps(turnover, is_nonrespondent),
            "purchases": with_gaps(purchases, is_nonrespondent | refuses_purchases),
        }
    )


def business_survey(random: np.random.Generator) -> pl.DataFrame:
    """Return a stratified simple random sample: the firms with the lowest random numbers."""
    stratum = ["industry", "size_class"]
    register = business_register(random).with_columns(
        firms=pl.len().over(stratum),
        random_number=random.random(FIRMS),
    )
    sample_size = pl.col("size_class").replace_strict(FIRMS_PER_STRATUM)
    is_sampled = pl.col("random_number").rank().over(stratum) <= sample_size
    return register.filter(is_sampled).drop("random_number")


if __name__ == "__main__":
    write_income_files(income_survey(np.random.default_rng(1)))
    business_survey(np.random.default_rng(2)).write_csv(HERE / "business.csv")
