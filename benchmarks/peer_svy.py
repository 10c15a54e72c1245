"""The same work in `svy`: impute once with numpy, resample the first stage, and estimate.

Usage: peer_svy.py WORK DATA.parquet REPLICATES [OUTPUT]
WORK is one of total, domains, median, weights and production.
"""

import sys

import numpy as np
import polars as pl
import svy

work, path, replicates = sys.argv[1:4]
frame = pl.read_parquet(path)
weight = 1.0
for count, unit in (("N1", "psu"), ("N2", "ssu"), ("N3", "person")):
    sampled = pl.col(unit).max()  # the samples are balanced, and numbered from 1
    weight = weight * pl.col(count) / sampled
x = np.column_stack([np.ones(frame.height), frame["x1"], frame["x2"]])
y, responded = frame["y"].to_numpy(), frame["responded"].to_numpy() == 1
fit = np.linalg.lstsq(x[responded], y[responded])[0]
frame = frame.with_columns(w=weight, y=np.where(responded, y, x @ fit))

sample = svy.Sample(frame, svy.Design(wgt="w", psu="psu"))
sample = sample.weighting.create_bs_wgts(int(replicates), rstate=1)
if work == "production":
    tenths = dict.fromkeys(range(1, 11), 1e6)
    sample = sample.weighting.rake(controls={"region": tenths, "age_group": tenths})
    print(sample.estimation.median("y", by="region", method="replication"))
if work == "weights":
    sample.data.write_parquet(sys.argv[4])
elif work in ("domains", "production"):
    print(sample.estimation.mean("y", by=["region", "age_group"], method="replication"))
elif work == "median":
    print(sample.estimation.median("y", method="replication"))
else:
    print(sample.estimation.total("y", method="replication"))
