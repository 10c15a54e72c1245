"""Write a synthetic three-stage sample, after the model that Bruch (2022, section 3.1) timed.

Usage: samples.py NAME OUTPUT.parquet|OUTPUT.csv
"""

import math
import sys

import numpy as np
import polars as pl

_ID_COLUMNS = ("psu", "ssu", "person")
_MEDIUM_SIZES = (125, 20, 63)  # the units sampled in each group, at each stage
_LARGE_SIZES = (300, 40, 125)
_MEDIUM_PSUS = _MEDIUM_SIZES[0]

# Of y, x1 and x2, which are jointly normal.
_MEANS = [[200], [50], [80]]
_COVARIANCE = [[1000, 170, 35], [170, 100, 5], [35, 5, 75]]


def _with_variables(frame: pl.DataFrame) -> pl.DataFrame:
    """Add the variables and domains. y is missing at random in about 43% of the rows."""
    random = np.random.default_rng(1)
    rows = frame.height
    y, x1, x2 = np.linalg.cholesky(_COVARIANCE) @ random.standard_normal((3, rows)) + _MEANS
    responded = random.logistic(size=rows) < 0.3 * x1 + 0.07 * x2 - 20
    return frame.with_columns(
        region=pl.col("psu") % 10 + 1,
        age_group=random.integers(1, 11, rows),
        trade=random.integers(1, 11, rows),
        x1=x1,
        x2=x2,
        responded=responded.astype(np.int8),
        y=pl.Series(y).set(pl.Series(~responded), None),
    )


def _balanced(sample_sizes: tuple[int, int, int], population_psus: int = 500) -> pl.DataFrame:
    """Return a sample with the same size in every group of a stage, and IDs from 1."""
    ids = np.indices(sample_sizes).reshape(3, -1) + 1
    frame = pl.DataFrame(dict(zip(_ID_COLUMNS, ids))).with_columns(
        N1=pl.lit(population_psus, pl.Int64),
        N2=pl.lit(80, pl.Int64),
        N3=pl.lit(250, pl.Int64),
    )
    return _with_variables(frame)


def _from_group_sizes(sizes: np.ndarray) -> pl.DataFrame:
    """Return a sample whose last-stage groups have these sizes, and are dealt evenly to the PSUs.

    About a quarter of the units are sampled at each stage.
    """
    group = np.repeat(np.arange(len(sizes)), sizes)
    rows = len(group)
    frame = pl.DataFrame(
        {
            "psu": group * _MEDIUM_PSUS // len(sizes),
            "ssu": group,
            "person": np.arange(rows),
            "N1": np.full(rows, 4 * _MEDIUM_PSUS),
            "N2": np.full(rows, 4 * len(sizes) // _MEDIUM_PSUS + 4),
            "N3": 4 * sizes[group],
        }
    )
    return _with_variables(frame)


def _unequal_groups() -> pl.DataFrame:
    """Give each group two rows, and share out the medium sample's other rows very unevenly."""
    random = np.random.default_rng(2)
    group_count = 2500
    shares = random.lognormal(0, 2, group_count)
    other_rows = math.prod(_MEDIUM_SIZES) - 2 * group_count
    return _from_group_sizes(2 + random.multinomial(other_rows, shares / shares.sum()))


def _tiny_groups() -> pl.DataFrame:
    random = np.random.default_rng(2)
    return _from_group_sizes(random.integers(2, 4, 50_000))


def _shuffled_with_text_ids() -> pl.DataFrame:
    text_ids = [pl.format(f"{name}-{{}}", name).alias(name) for name in _ID_COLUMNS]
    frame = _balanced(_MEDIUM_SIZES).with_columns(text_ids)
    return frame.sample(fraction=1, shuffle=True, seed=2)


def _many_classes_and_domains() -> pl.DataFrame:
    random = np.random.default_rng(2)
    frame = _balanced(_MEDIUM_SIZES)
    return frame.with_columns(
        kind=random.integers(0, 200, frame.height),
        area=random.integers(0, 10_000, frame.height),
        district=random.integers(0, 1000, frame.height),
    )


def _small() -> pl.DataFrame:
    return _balanced((50, 8, 10))


def _large_with_text_key() -> pl.DataFrame:
    return _balanced(_LARGE_SIZES).with_columns(code=pl.format("P{}-{}-{}", *_ID_COLUMNS))


def _large_with_many_domains() -> pl.DataFrame:
    frame = _balanced(_LARGE_SIZES)
    return frame.with_columns(area=np.random.default_rng(2).integers(0, 10_000, frame.height))


def _register() -> pl.DataFrame:
    """Return a row for each person of the large sample, in another order."""
    frame = _large_with_text_key().select(*_ID_COLUMNS, "code", registered="x1")
    return frame.sample(fraction=1, shuffle=True, seed=2)


_SAMPLES = {
    "thousand": lambda: _small().head(1000).select("x1", "x2", "y"),
    "small": _small,
    "medium": lambda: _balanced(_MEDIUM_SIZES),
    "tenfold": lambda: _balanced((250, 40, 158)),
    "large": lambda: _balanced(_LARGE_SIZES),
    "areas": _large_with_many_domains,
    "keyed": _large_with_text_key,
    "register": _register,
    "huge": lambda: _balanced((3000, 40, 125), population_psus=5000),
    # These are of about the medium size.
    "unequal": _unequal_groups,
    "tiny": _tiny_groups,
    "text": _shuffled_with_text_ids,
    "many": _many_classes_and_domains,
}


def main(name: str, path: str) -> None:
    frame = _SAMPLES[name]()
    if path.endswith(".csv"):
        frame.write_csv(path)
    else:
        frame.write_parquet(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
