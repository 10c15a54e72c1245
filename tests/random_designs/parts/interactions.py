"""`interactions` in the models that earlier parts have drawn, and `reference` in estimates."""

from random_designs.parts.answers import LEVELS
from random_designs.parts.impute import rules_of

_WITHOUT_INTERACTIONS = ("ratio", "nearest")


def draw(draft, dice):
    design = draft.design
    requests = design.get("estimates", [])
    rules = [rule for entry in design.get("impute", {}).values() for rule in rules_of(entry)]
    for model in (*design.get("weighting", []), *rules, *requests):
        predictors = _predictors_of(model)
        takes_them = model.get("method") not in _WITHOUT_INTERACTIONS
        if len(predictors) > 1 and dice.chance(0.4) and dice.allows(takes_them):
            model["interactions"] = [dice.sample(predictors, 2)]
    for request in requests:
        if "grade" in request.get("categorical", ()) and dice.chance(0.6):
            request["reference"] = {"grade": dice.choice(LEVELS["grade"])}


def _predictors_of(model):
    given = model.get("predictors", [])
    return [given] if isinstance(given, str) else list(given)
