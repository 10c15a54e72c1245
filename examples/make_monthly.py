"""Write the synthetic monthly business panel, and the register from which it was drawn.

No record describes a real firm. The files depend on the order of the random draws, so moving a draw
changes them.
"""

from pathlib import Path

import numpy as np
import polars as pl
from make_synthetic import with_gaps

HERE = Path(__file__).parent

FIRMS = 4_000
FIRMS_PER_CELL = {"small": 45, "medium": 35, "large": FIRMS}  # all large firms are taken
CELL = ["industry", "size_class"]
# Each month's turnover, as a multiple of a twelfth of last year's.
SEASON = {"2025-01": 0.94, "2025-02": 0.97, "2025-03": 1.08, "2025-04": 1.04}
# The usual shares of a firm's costs.
COST_SHARES = {"wages": 0.35, "goods": 0.5, "other_costs": 0.15}


def make_register(random: np.random.Generator) -> pl.DataFrame:
    """Return all firms, with last year's turnover from their VAT returns."""
    employees = np.ceil(random.lognormal(2.2, 1.2, FIRMS))
    vat_turnover = employees * 180 * random.lognormal(0, 0.3, FIRMS)
    return pl.DataFrame(
        {
            "firm": np.arange(1, FIRMS + 1),
            "industry": random.choice(["manufacturing", "services", "trade"], FIRMS),
            "size_class": np.select(
                [employees < 20, employees < 100], ["small", "medium"], "large"
            ),
            "vat_turnover": np.rint(vat_turnover).astype(int),
        }
    )


def draw_panel(register: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    """Return a simple random sample of each cell: the firms with the lowest random numbers."""
    firms = register.with_columns(firms=pl.len().over(CELL), random_number=random.random(FIRMS))
    sample_size = pl.col("size_class").replace_strict(FIRMS_PER_CELL)
    is_sampled = pl.col("random_number").rank().over(CELL) <= sample_size
    return firms.filter(is_sampled).drop("random_number")


def answers_on_costs(
    turnover: np.ndarray, is_nonrespondent: np.ndarray, random: np.random.Generator
) -> dict[str, pl.Series]:
    """Return the costs and their parts. Some firms give the total, and not all of its parts."""
    size = len(turnover)
    shares = random.dirichlet(20 * np.array(list(COST_SHARES.values())), size)
    parts = np.ceil(shares * (turnover * random.uniform(0.75, 0.98, size))[:, None])
    gives_no_details = is_nonrespondent | (random.random(size) < 0.12)

    answers = {"costs": with_gaps(parts.sum(axis=1), is_nonrespondent)}
    for name, values in zip(COST_SHARES, parts.T):
        is_missing = gives_no_details
        if name == "wages":  # Half of those firms still know their wages.
            is_missing = is_nonrespondent | (gives_no_details & (random.random(size) < 0.5))
        answers[name] = with_gaps(values, is_missing)
    return answers


def monthly_answers(panel: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    """Return a row for each firm and month. A firm that missed a month often misses the next."""
    size = panel.height
    level = panel["vat_turnover"].to_numpy() / 12 * random.lognormal(0, 0.2, size)
    # A few small firms have grown far beyond their entry in the register.
    has_grown = (panel["size_class"] == "small").to_numpy() & (random.random(size) < 0.02)
    level = np.where(has_grown, 12 * level, level)

    months = []
    is_nonrespondent = np.zeros(size, bool)
    for month, season in SEASON.items():
        level = level * random.lognormal(0, 0.06, size)
        turnover = level * season
        is_nonrespondent = random.random(size) < np.where(is_nonrespondent, 0.6, 0.12)
        months.append(
            panel.select(
                pl.lit(month).alias("month"),
                "firm",
                "firms",
                turnover=with_gaps(turnover, is_nonrespondent),
                **answers_on_costs(turnover, is_nonrespondent, random),
            )
        )
    return pl.concat(months)


if __name__ == "__main__":
    generator = np.random.default_rng(3)
    all_firms = make_register(generator)
    all_firms.write_csv(HERE / "monthly-register.csv")
    monthly_answers(draw_panel(all_firms, generator), generator).write_csv(HERE / "monthly.csv")
