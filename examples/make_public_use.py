"""Write the synthetic files in public-use/, on which the manual's recipes run.

Each has the column names of one public-use file. All values are made up, and there are far fewer
rows and replicate weights than in the real file.
"""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.linalg import hadamard

FOLDER = Path(__file__).parent / "public-use"
ROWS = 120
REPLICATES = 16
IMPLICATES = 5

# Each stratum has two PSUs, and a column of signs that is orthogonal to those of the others.
STRATA = REPLICATES - 1
STRATUM = np.arange(ROWS) % STRATA
PSU = np.arange(ROWS) // STRATA % 2
SIGNS = hadamard(REPLICATES)[:, 1:].T


def numbered(pattern: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of a matrix as whole numbers, under names that count from 1."""
    whole = values.round().astype(int)
    return {pattern.format(number): column for number, column in enumerate(whole.T, start=1)}


def fay_factors(rho: float) -> np.ndarray:
    """Return the factors of Fay's method, as rows × replicates."""
    return 1 + (1 - rho) * SIGNS[STRATUM] * (2 * PSU - 1)[:, None]


def successive_difference_factors() -> np.ndarray:
    """Return the factors of successive difference replication, as rows × replicates."""
    return 1 + 2**-1.5 * (SIGNS[STRATUM] - SIGNS[(STRATUM + 1) % STRATA])


def bootstrap_factors(random: np.random.Generator, mean_of: int = 1) -> np.ndarray:
    """Return bootstrap factors, of which each column is the mean of so many replicates."""
    counts = random.multinomial(ROWS * mean_of, np.full(ROWS, 1 / ROWS), size=REPLICATES)
    return counts.T / mean_of


def stacked(columns: dict, implicate: str, variable: str, values: np.ndarray) -> pl.DataFrame:
    """Return a copy of the rows for each implicate, with its values of one variable."""
    copies = [
        pl.DataFrame({implicate: int(number), variable: column} | columns)
        for number, column in numbered("{}", values).items()
    ]
    return pl.concat(copies)


def main() -> None:
    """Write the files."""
    random = np.random.default_rng(1)
    weight = random.integers(40, 80, ROWS)
    income = random.lognormal(10.4, 0.6, ROWS).round(-2).astype(int)
    scores = random.normal(500, 85, (ROWS, 1)) + random.normal(0, 35, (ROWS, IMPLICATES))
    is_imputed = random.random((ROWS, 1)) < 0.3
    wealth = income[:, None] * random.lognormal(1, 0.5 * is_imputed, (ROWS, IMPLICATES))
    body_mass = random.normal(27, 4, ROWS).round(1)

    differences = weight[:, None] * successive_difference_factors()
    fay = weight[:, None] * fay_factors(0.5)
    bootstrap = weight[:, None] * bootstrap_factors(random)
    means = weight[:, None] * bootstrap_factors(random, mean_of=25)

    files = {
        "acs": {"PINCP": income, "PWGTP": weight} | numbered("PWGTP{}", differences),
        "cps": {"PTOTVAL": income, "PWWGT0": weight} | numbered("PWWGT{}", differences),
        "nhanes": {
            "SDMVSTRA": STRATUM + 1,
            "SDMVPSU": PSU + 1,
            "WTMEC2YR": weight,
            "BMXBMI": body_mass,
        },
        "pisa": {"CNT": "XXX", "W_FSTUWT": weight}
        | numbered("PV{}MATH", scores)
        | numbered("W_FSTURWT{}", fay),
        "timss": {"IDCNTRY": 999, "JKZONE": STRATUM + 1, "JKREP": PSU, "TOTWGT": weight}
        | numbered("BSMMAT0{}", scores),
        "scf": stacked(
            {"X42001": weight} | numbered("rep{}", bootstrap), "implicate", "networth", wealth
        ),
        "hfcs": stacked(
            {"HW0010": weight} | numbered("WR{:04}", bootstrap), "IM0100", "DN3001", wealth
        ),
        "mean-bootstrap": {"income": income, "w": weight} | numbered("bsw{}", means),
    }
    FOLDER.mkdir(exist_ok=True)
    for name, columns in files.items():
        pl.DataFrame(columns).write_csv(FOLDER / f"{name}.csv")


if __name__ == "__main__":
    main()
