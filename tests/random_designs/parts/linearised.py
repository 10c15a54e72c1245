"""`method: linearised`, in place of `rescaled`, which rows without a derivative still take."""

from random_designs.parts.outline import LEVELS

_VARIANTS = (None, "reweighted", "naive")


def draw(draft, dice):
    keys = draft.design["variance"]
    is_covered = draft.scheme == "rescaled" and keys.get("variant") in _VARIANTS
    if dice.chance(0.35) and dice.allows(is_covered):
        keys["method"] = "linearised"


def draw_always(draft, dice):
    keys = draft.design["variance"]
    keys["method"] = "linearised"
    if keys.get("variant") not in _VARIANTS:
        del keys["variant"]
    if "estimates" in draft.design:
        draft.design["estimates"] += _requests_of_the_chain(draft, dice)


def _requests_of_the_chain(draft, dice):
    """Ask for each amount that is imputed or derived, so that no step goes untried."""
    made = {*draft.design.get("impute", ()), *draft.design.get("derive", ())}
    requests = []
    for name in dict.fromkeys(draft.amounts):
        if name in made:
            request = {"statistic": dice.pick("total", "mean", "sd"), "of": name, "by": ["coast"]}
            if name in draft.present_where:
                request["where"] = draft.present_where[name]
            requests.append(request)
    return requests


def draw_outline(draft, dice):
    """Draw an outline in which most results have a derivative."""
    draft.levels = dice.weighted(LEVELS)
    draft.imputation = dice.weighted({None: 1, "single": 4})
    rules = dice.weighted({"deterministic": 5, "plain": 3, "any": 2})
    draft.draws_nothing = rules == "deterministic"
    draft.has_plain_rules = rules == "plain"
    draft.has_implicates = draft.imputation is None and dice.chance(0.2)
    draft.has_waves = dice.chance(0.35)
