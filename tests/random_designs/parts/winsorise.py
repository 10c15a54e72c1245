"""`winsorise`: of an observed, imputed or derived amount, and as the predictor of another."""

from random_designs.parts.impute import rules_of


def draw(draft, dice):
    if not dice.chance(0.2) or not dice.allows(not draft.needs_totals):
        return
    amounts = [name for name in draft.amounts if name in draft.money]
    source = dice.choice(amounts)
    # L is a column, so that it is scaled with the amounts. Only `size` may take a number.
    entry = {"winsorise": source, "l_value": dice.pick("threshold", "ceiling")}
    if dice.chance(0.25):
        source = "size"
        entry = {"winsorise": source, "l_value": dice.pick(20, 300.5)}
    if dice.chance(0.6):
        entry["predictor"] = dice.pick("age", "age", "size", "rent")
    if dice.chance(0.6):
        entry["classes"] = dice.some(["sex", "region", "grade", "status"])
    draft.design.setdefault("derive", {})["treated"] = entry
    draft.amounts += ["treated"] * 6
    if source in draft.money:
        draft.money.add("treated")
    if source in draft.present_where:
        draft.present_where["treated"] = draft.present_where[source]

    rests_on_answers = entry.get("predictor") == "rent" or "status" in entry.get("classes", ())
    if source == "size" and not rests_on_answers:
        _let_it_predict(draft)


def _let_it_predict(draft):
    for entry in draft.design.get("impute", {}).values():
        for rule in rules_of(entry):
            if "size" in rule.get("predictors", ()):
                rule["predictors"][rule["predictors"].index("size")] = "treated"
                return
