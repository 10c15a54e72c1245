"""A small panel of firms that enter, leave and skip waves, and its imputation as slow loops."""

import numpy as np
import polars as pl
from polars import col
from support import column, weight_matrix

import survboot

WAVES = 4
LAST_Y = {"previous": "y", "per": "firm", "values": "completed"}
BY_REGISTER = {"method": "ratio", "predictors": ["x"]}


def ratio_to(predictor, *fallback, **keys):
    return {"method": "ratio", "predictors": [predictor], "fallback": list(fallback), **keys}


def panel(firms=60, seed=0):
    """Firms in groups of three. y, z and status have gaps, and the rows are in no order."""
    rng = np.random.default_rng(seed)
    wave, firm = np.indices((WAVES, firms)).reshape(2, -1)
    x = rng.gamma(4, 5, firms)[firm] + 1
    growth = np.exp(rng.normal(0.03, 0.15, (WAVES, firms)).cumsum(axis=0)).ravel()
    y = x * growth * rng.uniform(1, 3, firms)[firm]

    def with_gaps(values, rate):
        return pl.Series(values).set(pl.Series(rng.random(len(firm)) < rate), None)

    frame = pl.DataFrame(
        {
            "wave": wave + 1,
            "group": firm // 3,
            "firm": firm,
            "trade": np.array(["A", "B"])[firm % 2],
            "w": rng.uniform(5, 15, firms)[firm],
            "x": x,
            "y": with_gaps(y, 0.3),
            "z": with_gaps(0.4 * y * rng.uniform(0.7, 1.3, len(y)), 0.25),
            "status": with_gaps(rng.choice(["new", "old", "sold"], len(y)), 0.3),
        }
    )
    enters_late = (firm >= firms - 12) & (wave < 2)
    leaves = (firm < 12) & (wave == WAVES - 1)
    skips = (firm >= 18) & (firm < 27) & (wave == 1)
    return frame.filter(~(enters_late | leaves | skips)).sample(fraction=1, shuffle=True, seed=1)


DATA = panel()
DESIGN = {
    "waves": {"column": "wave"},
    "stages": [{"id": "group"}, {"id": "firm"}],
    "weight": "w",
    "weighting": [{"step": "calibrate", "totals": {"trade": {"A": 280, "B": 300}}}],
    "derive": {"last_y": LAST_Y},
    "impute": {"y": ratio_to("last_y", BY_REGISTER)},
    "variance": {"replicates": 12, "rho": 0.3},
    "estimates": [{"statistic": "total", "of": "y"}],
}


def totals_of(*names):
    return {"estimates": [{"statistic": "total", "of": name} for name in names]}


def weights_of(design=DESIGN, data=DATA):
    """The product's own weights, as (1 + replicates) × rows."""
    kept = ("waves", "stages", "weight", "weighting", "variance", "replicate_weights")
    return weight_matrix(survboot.weights(data, {k: design[k] for k in kept if k in design}).frame)


class Wave(dict):
    """One wave's variables under one set of weights `w`, as the slow loops complete them."""

    def previous(self, earlier, name, lag=1):
        if len(earlier) < lag:
            return np.full(len(self["w"]), np.nan)
        of_firm = dict(zip(earlier[-lag]["firm"], earlier[-lag][name]))
        return np.array([of_firm.get(firm, np.nan) for firm in self["firm"]])

    def by_ratios(self, name, *predictors):
        """Fill each gap by its ratio to the first predictor that it has."""
        observed = self[name]
        filled = observed.copy()
        for x in predictors:
            usable = ~np.isnan(observed + x)
            if usable.any():
                ratio = self["w"][usable] @ observed[usable] / (self["w"][usable] @ x[usable])
                filled = np.where(np.isnan(filled), ratio * x, filled)
        return filled


def replay(complete, names, design=DESIGN, data=DATA):
    """The totals (1 + replicates) × (names, waves), where `complete` makes one wave's variables."""
    totals = []
    all_weights = weights_of(design, data)
    for weights in all_weights:
        earlier = []
        for number in sorted(data["wave"].unique()):
            rows = (data["wave"] == number).to_numpy()
            wave = Wave({name: data[name].to_numpy()[rows] for name in data.columns})
            wave["full_w"] = all_weights[0, rows]
            wave["w"] = weights[rows]
            complete(wave, earlier)
            earlier.append(wave)
        totals.append([wave["w"] @ wave[name] for name in names for wave in earlier])
    return np.array(totals)


def previous(expression, **keys):
    return LAST_Y | {"previous": expression} | keys


def assert_replayed(design, complete, *names, data=DATA):
    result = survboot.estimate(data, design | totals_of(*names))
    expected = replay(complete, names, design, data)
    np.testing.assert_allclose(column(result, "estimate"), expected[0], rtol=1e-8)
    np.testing.assert_allclose(result.replicates, expected[1:], rtol=1e-8)
    return result


def shifted(file, name, lag=1):
    """Each row's value of a column of the completed file, `lag` waves before."""
    earlier = file.select("firm", col("wave") + lag, earlier=name)
    return file.join(earlier, on=["firm", "wave"], how="left", maintain_order="left")["earlier"]
