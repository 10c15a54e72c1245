"""A synthetic business register, a sample from it, and designs that calibrate the sample."""

import numpy as np
import polars as pl
from support import weight_matrix

import survboot

WEIGHT = 5


def register(sampled_by_cell=(30, 24, 24, 17, 40, 25), seed=0):
    """Every fifth firm is sampled."""
    random = np.random.default_rng(seed)
    cell = np.repeat(np.arange(len(sampled_by_cell)), WEIGHT * np.array(sampled_by_cell))
    size = len(cell)
    vat = random.lognormal(3, 0.4, size).round(2)
    return pl.DataFrame(
        {
            "firm": np.arange(size),
            "cell": cell,
            "region": random.choice(["north", "south"], size),
            "vat": vat,
            "staff": random.integers(1, 30, size),
            "turnover": 1.2 * vat + np.sqrt(vat) * random.normal(size=size),
            "w": WEIGHT * random.uniform(0.8, 1.2, size),
        }
    )


def sample_of(frame):
    return frame.gather_every(WEIGHT)


def listed(frame, by, of=None):
    """A margin's `rows`, summed by polars."""
    total = (pl.col(of).sum() if of else pl.len()).alias("total")
    return (frame.group_by(by).agg(total).sort(by) if by else frame.select(total)).to_dicts()


def ratio_step(frame, **keys):
    margin = {"by": ["cell"], "of": "vat", "rows": listed(frame, ["cell"], "vat")}
    return {"step": "calibrate", "variance": "vat", "margins": [margin], **keys}


def design(*steps, **keys):
    return {
        "stages": [{"id": "firm", "population": 10**6}],
        "weight": "w",
        "weighting": list(steps),
        "variance": {"replicates": 12, "rho": 0.3},
        "estimates": [{"statistic": "total", "of": "turnover"}],
    } | keys


def weights(data, own):
    """(1 + replicates) × rows."""
    return weight_matrix(survboot.weights(data, own).frame)


def weights_before(data, own):
    return weights(data, own | {"weighting": own["weighting"][:-1]})


def ratio_weights(before, data, frame):
    """The closed form: each weight times its cell's true total of `vat` over the estimated one."""
    after = np.empty(before.shape)
    for (cell,), firms in frame.group_by("cell"):
        inside = (data["cell"] == cell).to_numpy()
        estimated = before[:, inside] @ data["vat"].to_numpy()[inside]
        with np.errstate(divide="ignore", invalid="ignore"):
            after[:, inside] = before[:, inside] * (firms["vat"].sum() / estimated)[:, None]
    return after
