"""Synthetic three-stage samples of the sizes and model that Bruch (2022, section 3.1) timed.

Usage: samples.py NAME OUTPUT.parquet|OUTPUT.csv
"""

import sys

import numpy as np
import polars as pl

# Units sampled at each stage, and PSUs in the population.
SIZES = {
    "small": ((50, 8, 10), 500),
    "medium": ((125, 20, 63), 500),
    "tenfold": ((250, 40, 158), 500),
    "large": ((300, 40, 125), 500),
    "huge": ((3000, 40, 125), 5000),
}
MEDIUM_ROWS = 125 * 20 * 63


def with_variables(frame: pl.DataFrame) -> pl.DataFrame:
    """y, x1 and x2 are jointly normal, and y is missing at random in about 43% of the rows."""
    rng, size = np.random.default_rng(1), frame.height
    root = np.linalg.cholesky([[1000, 170, 35], [170, 100, 5], [35, 5, 75]])
    y, x1, x2 = root @ rng.standard_normal((3, size)) + [[200], [50], [80]]
    responded = rng.logistic(size=size) < 0.3 * x1 + 0.07 * x2 - 20
    return frame.with_columns(
        region=pl.col("psu") % 10 + 1,
        age_group=rng.integers(1, 11, size),
        trade=rng.integers(1, 11, size),
        x1=x1,
        x2=x2,
        responded=responded.astype(np.int8),
        y=pl.Series(y).set(pl.Series(~responded), None),
    )


def balanced(size: str) -> pl.DataFrame:
    shape, psus = SIZES[size]
    ids = dict(zip(("psu", "ssu", "person"), np.indices(shape).reshape(3, -1) + 1))
    counts = {"N1": psus, "N2": 80, "N3": 250}
    frame = pl.DataFrame(ids).with_columns(**{n: pl.lit(v, pl.Int64) for n, v in counts.items()})
    return with_variables(frame)


def from_group_sizes(sizes: np.ndarray, psus: int) -> pl.DataFrame:
    """Last-stage groups of the given sizes, dealt evenly to the PSUs."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    frame = pl.DataFrame(
        {
            "psu": group * psus // len(sizes),
            "ssu": group,
            "person": np.arange(len(group)),
            "N1": np.full(len(group), 4 * psus),
            "N2": np.full(len(group), 4 * len(sizes) // psus + 4),
            "N3": 4 * sizes[group],
        }
    )
    return with_variables(frame)


def awkward(kind: str) -> pl.DataFrame:
    """Samples that leave the balanced path. All but `thousand` are of about the medium size."""
    rng = np.random.default_rng(2)
    if kind == "unequal":
        shares = rng.lognormal(0, 2, 2500)
        return from_group_sizes(2 + rng.multinomial(MEDIUM_ROWS - 5000, shares / shares.sum()), 125)
    if kind == "tiny":
        return from_group_sizes(rng.integers(2, 4, 50_000), 125)
    if kind == "thousand":
        return balanced("small").head(1000).select("x1", "x2", "y")
    frame = balanced("medium")
    if kind == "text":
        ids = [pl.format(f"{name}-{{}}", name).alias(name) for name in ("psu", "ssu", "person")]
        return frame.with_columns(ids).sample(fraction=1, shuffle=True, seed=2)
    return frame.with_columns(
        kind=rng.integers(0, 200, frame.height),
        area=rng.integers(0, 10_000, frame.height),
        district=rng.integers(0, 1000, frame.height),
    )


if __name__ == "__main__":
    name, path = sys.argv[1:]
    made = balanced(name) if name in SIZES else awkward(name)
    made.write_csv(path) if path.endswith(".csv") else made.write_parquet(path)
