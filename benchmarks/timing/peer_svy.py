"""Do the benchmark's work in `svy`: impute once with numpy, resample the first stage, and estimate.

Usage: peer_svy.py WORK DATA.parquet REPLICATES [OUTPUT]
WORK is one of total, domains, median, calibrated, weights, production, districts and taylor.
"""

import sys

import numpy as np
import polars as pl
import svy

_POPULATION_COUNT_OF = {"psu": "N1", "ssu": "N2", "person": "N3"}


def _design_weight() -> pl.Expr:
    weight = 1.0
    for unit, population_count in _POPULATION_COUNT_OF.items():
        sample_size = pl.col(unit).max()  # the samples are balanced, and numbered from 1
        weight = weight * pl.col(population_count) / sample_size
    return weight


def _imputed_by_regression(frame: pl.DataFrame) -> np.ndarray:
    predictors = np.column_stack([np.ones(frame.height), frame["x1"], frame["x2"]])
    y = frame["y"].to_numpy()
    responded = frame["responded"].to_numpy() == 1
    coefficients = np.linalg.lstsq(predictors[responded], y[responded])[0]
    return np.where(responded, y, predictors @ coefficients)


def main(work: str, path: str, replicates: str, output: str | None = None) -> None:
    frame = pl.read_parquet(path)
    frame = frame.with_columns(w=_design_weight(), y=_imputed_by_regression(frame))
    sample = svy.Sample(frame, svy.Design(wgt="w", psu="psu"))
    if work == "taylor":  # It draws no replicates.
        print(sample.estimation.mean("y", by=["region", "age_group"], method="taylor"))
        return
    sample = sample.weighting.create_bs_wgts(int(replicates), rstate=1)

    totals = dict.fromkeys(range(1, 11), 1e6)
    if work in ("production", "districts"):
        sample = sample.weighting.rake(controls={"region": totals, "age_group": totals})
    elif work == "calibrated":
        sample = sample.weighting.calibrate(controls={svy.Cat("region"): totals, "x1": 5e8})

    if work == "production":
        print(sample.estimation.median("y", by="region", method="replication"))
        print(sample.estimation.mean("y", by=["region", "age_group"], method="replication"))
    elif work == "districts":
        medians = sample.estimation.median("y", by="district", method="replication")
        print(medians.to_polars().write_csv())
    elif work == "domains":
        print(sample.estimation.mean("y", by=["region", "age_group"], method="replication"))
    elif work == "median":
        print(sample.estimation.median("y", method="replication"))
    elif work == "weights":
        sample.data.write_parquet(output)
    else:
        print(sample.estimation.total("y", method="replication"))


if __name__ == "__main__":
    main(*sys.argv[1:])
