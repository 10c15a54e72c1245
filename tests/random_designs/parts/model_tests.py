"""A model's `tests` and `odds_ratios`, and a `covariance` in place of a like statistic."""


def draw(draft, dice):
    derived = draft.design.get("derive", {}).get("context")
    # That variance is of a count, so the covariance too stays free of the currency.
    if isinstance(derived, dict) and derived.get("statistic") == "variance" and dice.chance(0.5):
        derived |= {"statistic": "covariance", "with": "rooms"}
    for request in draft.design.get("estimates", ()):
        statistic = request.get("statistic")
        if statistic == "correlation" and dice.chance(0.5):
            request["statistic"] = "covariance"
        if statistic in ("regression", "logistic") and dice.chance(0.5):
            interactions = [each for each in request.get("interactions", ()) if dice.chance(0.7)]
            request["tests"] = [*dice.some(request["predictors"]), *map(list, interactions)]
        if statistic == "logistic" and "as" not in request and dice.chance(0.5):
            request["odds_ratios"] = True
