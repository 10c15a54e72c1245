"""`impute`: up to three variables get gaps, and rules that fill them."""

from random_designs.draft import fill
from random_designs.parts.answers import FRAME_AMOUNTS, FRAME_CATEGORIES, predictors

FOR_AMOUNTS = (
    "mean",
    "ratio",
    "regression",
    "random-regression",
    "hot-deck",
    "nearest",
    "copy",
    "cluster-mean",
)
DONOR_METHODS = ("hot-deck", "nearest")
_AMOUNTS = ("income", "bonus", "rent", "hours")
_TAKE_WEIGHT_AS_PREDICTOR = ("mean", "regression", "random-regression", "normal", "logistic", "pmm")


def draw(draft, dice):
    if draft.imputation is None:
        return
    names = ["employed", "owner", *_AMOUNTS]
    if dice.chance(0.8) or draft.imputation == "single":
        names.append("status")
    if draft.needs_plain_sums:
        names = ["income", "hours"]
    if draft.draws_nothing:
        names = _AMOUNTS
    chosen = dice.some(names, 3)
    if "income" not in chosen and dice.chance(0.6):
        chosen[0] = "income"

    entries = draft.design["impute"] = {}
    for name in chosen:
        entries[name] = _entry(draft, dice, name, chosen)
    # Requests favour what is imputed.
    draft.amounts += [name for name in chosen if name in _AMOUNTS] * 2


def _entry(draft, dice, name, chosen):
    is_single = draft.imputation == "single"
    per_household = name == "rent" and dice.allows(not draft.needs_plain_sums)
    entry = _rule(draft, dice, name, dice.choice(_methods(draft, dice, name)), per_household)
    if per_household:
        entry["per"] = "household"
    elif name == "rent":
        draft.of_households.remove("rent")

    needs_fallback = entry["method"] == "copy" or "last_income" in entry.get("predictors", ())
    if needs_fallback or (dice.chance(0.2) and dice.allows(is_single)):
        methods = [method for method in _methods(draft, dice, name) if method != "copy"]
        entry["fallback"] = [_rule(draft, dice, name, dice.choice(methods), per_household)]
        if name == "income" and dice.chance(0.3):
            entry["fallback"].insert(0, {"method": "copy", "from": "last_income"})
        if dice.chance(0.7):
            entry["fallback"].append({"method": "mean" if draft.draws_nothing else "hot-deck"})
    if not is_single and dice.chance(0.7):
        entry["iterations"] = dice.randint(1, 2)

    has_donors = all(rule["method"] in DONOR_METHODS for rule in rules_of(entry))
    if name == "income" and "bonus" not in chosen and has_donors and dice.chance(0.7):
        entry["together"] = ["bonus"]
    if name in ("income", "bonus") and dice.chance(0.25) and dice.allows(not draft.needs_totals):
        entry["bounds"] = dice.pick([0, None], [None, "ceiling"], [0, "ceiling"])
    _make_gaps(draft, dice, name, entry)
    if name in ("income", "bonus", "hours") and dice.chance(0.25):
        _ask_only_some(draft, dice, name, entry, chosen)
    return entry


def rules_of(entry):
    """Return an entry's own rule, and then its fallbacks."""
    return [entry, *entry.get("fallback", ())]


def _methods(draft, dice, name):
    if draft.imputation == "multiple":
        if name not in _AMOUNTS:
            return ["logistic"]
        return ["normal", "pmm"] if dice.allows(not draft.needs_totals) else ["normal"]
    if name not in _AMOUNTS:
        return DONOR_METHODS
    if draft.draws_nothing:
        return ["mean", "ratio", "regression", *(["copy"] if name == "income" else [])]
    if draft.has_plain_rules:
        return ["hot-deck", "random-regression"]
    methods = [*FOR_AMOUNTS, "hot-deck"]
    if name != "income":
        methods.remove("copy")
    if not dice.allows(draft.scheme != "supplied"):
        methods.remove("cluster-mean")
    return methods


def _rule(draft, dice, name, method, per_household):
    amounts, categories = _auxiliaries(draft, dice, name, per_household)
    rule = {"method": method}
    if method == "copy":
        rule["from"] = "last_income"
    elif method == "ratio":
        rule["predictors"] = [dice.choice(amounts)]
    elif method == "nearest":
        rule["predictors"] = dice.some(amounts)
    elif method not in ("mean", "hot-deck", "cluster-mean") and dice.chance(0.9):
        rule |= predictors(dice, amounts, categories)

    if draft.imputation == "multiple" and not per_household:
        categories = FRAME_CATEGORIES
    if dice.chance(0.45):
        rule["classes"] = dice.some(categories, dice.pick(1, 1, 2))
        if dice.chance(0.3 * len(rule["classes"]) + 0.2):
            rule["min_respondents"] = dice.pick(5, 12)
    if dice.chance(0.35):
        rule["fit_weights"] = dice.pick("survey", "none")
        if method in _TAKE_WEIGHT_AS_PREDICTOR and dice.chance(0.4):
            rule["fit_weights"] = "predictor"
    if draft.pooling == "kim":
        rule["fit_weights"] = "none"
    return rule


def _auxiliaries(draft, dice, name, per_household):
    """Return the amounts and the categories that a rule may use. Some may be imputed."""
    if per_household:
        return ["rooms"], ["region"]
    amounts = list(FRAME_AMOUNTS)
    categories = list(FRAME_CATEGORIES)
    if name == "income" and draft.imputation == "single":
        amounts.append("last_income")
    if dice.allows(not draft.needs_totals):
        earlier = list(draft.design["impute"])
        if draft.imputation == "multiple":  # The variables may predict each other.
            earlier += [other for other in ("income", "hours") if other != name]
        amounts += [other for other in earlier if other in _AMOUNTS] * 2
        categories += [other for other in earlier if other not in _AMOUNTS] * 2
    return amounts, categories


def _make_gaps(draft, dice, name, entry):
    """Blank some values; or, for a `response` flag, keep them as the office's own imputations."""
    rate = dice.pick(0, 0.03, 0.2, 0.2, 0.2, 0.4, 0.6)
    has_flag = "together" not in entry and dice.chance(0.2)
    if has_flag:
        entry["response"] = f"{name}_seen"
        entry["existing"] = "replace"
        if dice.chance(0.6) and dice.allows(draft.imputation == "single"):
            entry["existing"] = "keep"
    for rows in draft.households() if "per" in entry else ([row] for row in draft.rows):
        is_gap = dice.chance(rate)
        if has_flag:
            fill(rows, **{entry["response"]: int(not is_gap and rows[0][name] is not None)})
        elif is_gap:
            fill(rows, **{name: None})
        for other in entry.get("together", ()):
            if dice.chance(0.7 if is_gap else 0.05):
                fill(rows, **{other: None})


def _ask_only_some(draft, dice, name, entry, chosen):
    """Add `where`. Who is asked may rest on an imputed answer."""
    is_settled = "employed" not in chosen
    is_imputed_before = draft.imputation == "single" and "employed" in draft.design["impute"]
    by_employment = dice.chance(0.7) and dice.allows(is_settled or is_imputed_before)
    entry["where"] = "employed = 1" if by_employment else "age >= 25"
    filled = [name, *entry.get("together", ())]
    for row in draft.rows:
        is_asked = row["employed"] == 1 if by_employment else row["age"] >= 25
        if not is_asked:
            row.update(dict.fromkeys(filled))
            if "response" in entry:
                row[entry["response"]] = 0
    is_last = name == chosen[-1] and draft.imputation == "single"
    if is_last and name != "income" and dice.chance(0.6):
        draft.present_where[name] = entry["where"]
    else:
        entry["otherwise"] = 0
