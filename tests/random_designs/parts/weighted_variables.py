"""`statistic` and `groups` under `derive`: as variables, as domains, and in an imputation."""

from random_designs.parts.impute import rules_of

_IN_UNITS_OF_VARIABLE = ("total", "mean", "median", "quantile", "sd", "poverty-line")
_WITHOUT_UNIT = ("count", "ratio", "correlation", "gini", "quintile-share", "poverty-rate")


def draw(draft, dice):
    if not dice.chance(0.3) or not dice.allows(not draft.needs_totals):
        return
    draft.design.setdefault("derive", {})
    for add in dice.some([_estimate, _relative, _groups, _in_imputation], 3):
        add(draft, dice)


def _complete_money(draft, dice):
    names = [name for name in draft.amounts if name in draft.money]
    return dice.choice([name for name in names if name not in draft.present_where])


def _with_domains(entry, draft, dice):
    if dice.chance(0.15) and dice.allows(draft.households_share_weights):
        of = {"of": "rent"} if entry.get("of") in draft.money else {}
        others = dict.fromkeys({"over", "with"} & entry.keys(), "rent")
        return entry | of | others | {"per": "household"} | dice.pick({}, {"by": "region"})
    if dice.chance(0.5):
        entry["by"] = dice.some(draft.categories, dice.pick(1, 1, 2))
    if dice.chance(0.25):
        entry["where"] = dice.choice(draft.conditions)
    return entry


def _estimate(draft, dice):
    statistic = dice.pick(*_IN_UNITS_OF_VARIABLE, *_WITHOUT_UNIT, "poverty-gap", "variance")
    entry = {"statistic": statistic}
    if statistic != "count":
        entry["of"] = _complete_money(draft, dice)
    if statistic == "variance":  # It would be in the square of the currency.
        entry["of"] = "rooms"
    if statistic == "quantile":
        entry["at"] = dice.pick(0.25, 0.9)
    if statistic in ("ratio", "correlation"):
        entry["over" if statistic == "ratio" else "with"] = "threshold"
    if statistic.startswith("poverty") and dice.chance(0.6):
        entry["line"] = dice.pick({"share": 0.8}, {"share": 0.7, "by": "region"})
    draft.design["derive"]["context"] = _with_domains(entry, draft, dice)
    # The estimate alone is often the same in all rows, and so has little to test.
    draft.design["derive"]["scaled"] = "context * age"
    draft.amounts += ["scaled"] * 4
    if statistic in _IN_UNITS_OF_VARIABLE:
        draft.money |= {"context", "scaled"}


def _relative(draft, dice):
    entry = {"statistic": dice.pick("median", "mean"), "of": _complete_money(draft, dice)}
    entry = _with_domains(entry, draft, dice)
    draft.design["derive"] |= {
        "typical": entry,
        "excess": f"{entry['of']} - typical / 3",
        "below": f"CASE WHEN {entry['of']} < 0.7 * typical THEN 1 ELSE 0 END",
    }
    draft.amounts += ["excess"] * 4
    draft.indicators += ["below"] * 3
    draft.money |= {"typical", "excess"}


def _groups(draft, dice):
    entry = {"groups": dice.pick(2, 3, 5, 12), "of": _complete_money(draft, dice)}
    draft.design["derive"]["tier"] = _with_domains(entry, draft, dice)
    draft.categories += ["tier"] * 4
    draft.conditions += ["tier > 1"] * 2


def _in_imputation(draft, dice):
    """Let groups of an observed amount be a class, and its share of the mean a predictor."""
    derive = draft.design["derive"]
    for entry in draft.design.get("impute", {}).values():
        for rule in rules_of(entry):
            if "per" in entry:
                continue
            if "size" in rule.get("predictors", ()):
                derive["usual_size"] = {"statistic": "mean", "of": "size", "by": "sex"}
                derive["relative_size"] = "size / usual_size"
                rule["predictors"][rule["predictors"].index("size")] = "relative_size"
            if rule.get("classes") and dice.chance(0.6):
                derive["age_half"] = {"groups": 2, "of": "age"}
                rule["classes"] = [*rule["classes"][:-1], "age_half"]
