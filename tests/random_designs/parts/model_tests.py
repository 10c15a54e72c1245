"""A model's `tests` and `odds_ratios`, and a `covariance` in place of some correlations."""


def draw(draft, dice):
    for request in draft.design.get("estimates", ()):
        statistic = request.get("statistic")
        if statistic == "correlation" and dice.chance(0.5):
            request["statistic"] = "covariance"
        if statistic in ("regression", "logistic") and dice.chance(0.5):
            request["tests"] = dice.some([*request["predictors"], *request.get("interactions", ())])
        if statistic == "logistic" and "as" not in request and dice.chance(0.5):
            request["odds_ratios"] = True
