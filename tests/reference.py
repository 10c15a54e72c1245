"""Single imputation in replicates, written as slow loops straight from docs/methods/."""

import numpy as np


def category(variant, deltas):
    """Each row's category from its δ at every stage: (stages × rows)."""
    if variant == "mod1":
        return np.array([int("".join(map(str, own)), 2) for own in deltas.T])
    if variant in ("mod2", "only-sub"):
        return np.cumprod(deltas, axis=0).sum(0)
    return deltas[int(variant[5:]) - 1]


def fit(method, x, y, d):
    """Coefficients of the columns of x, or None where they are not identified."""
    if method == "ratio":
        return np.array([0, d @ y / (d @ x[:, 1])]) if d @ x[:, 1] else None
    if np.linalg.matrix_rank(x[d != 0]) < x.shape[1] if (d != 0).any() else True:
        return None
    return np.linalg.solve(x.T * d @ x, x.T * d @ y)


def replicate_fits(rule, variant, x, y, gap, classes, w, w_star, a, deltas):
    """For each set of gaps that shares a fit: those gaps, the class's d, and the fit's d*."""
    survey = rule.get("fit_weights", "survey") == "survey"
    for own in np.unique(classes):
        gaps, donors = gap & (classes == own), ~gap & (classes == own) & (w != 0)
        d, reweighted = (w if survey else 1) * donors, (w_star if survey else a) * donors
        fits = [(gaps, reweighted)]
        if variant in ("naive", "whole"):
            fits = []
        elif variant != "reweighted":
            label, fits, thin = category(variant, deltas), [], False
            inside = (w if variant.startswith("stage") else w_star) if survey else 1
            for value in np.unique(label[gaps]):
                if variant == "only-sub" and value == 0:
                    continue
                members, needed = (
                    donors & (label == value),
                    10 * (1 if rule["method"] == "ratio" else x.shape[1]),
                )
                if (
                    members.sum() >= needed
                    and fit(rule["method"], x, y, inside * members) is not None
                ):
                    fits.append((gaps & (label == value), inside * members))
                elif w_star[gaps & (label == value)].any():
                    thin = True
            fits = [(gaps, reweighted)] if thin else fits
        for chosen, d_star in fits:
            if fit(rule["method"], x, y, d_star) is not None:
                yield chosen, d * 1.0, d_star * 1.0


def shifted(rule, variant, x, x_star, y, gap, *rest):
    """ỹ + μ* − μ. `y` is the completed variable, and `x_star` the replicate's predictors."""
    out = y.copy()
    for gaps, d, d_star in replicate_fits(rule, variant, x_star, y, gap, *rest):
        full, own = fit(rule["method"], x, y, d), fit(rule["method"], x_star, y, d_star)
        out[gaps] += x_star[gaps] @ own - x[gaps] @ full
    return out


def donor_weights(rule, variant, y, gap, domain, classes, w, w_star, a, deltas):
    """A domain's weights, with what each donor gains for the gaps that lie in the domain."""
    out, ones = w_star * domain, np.ones((len(y), 1))
    for gaps, d, d_star in replicate_fits(
        rule, variant, ones, y, gap, classes, w, w_star, a, deltas
    ):
        out = out + w_star[gaps & domain].sum() * (d_star / d_star.sum() - d / d.sum())
    return out


def quantile(y, w, p):
    return next(v for v in np.unique(y) if w[y <= v].sum() / w.sum() >= p - 1e-10)


def gini(y, w):
    return np.abs(y[:, None] - y) @ w @ w / (2 * w.sum() * (w @ y))
