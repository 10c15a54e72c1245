"""`previous` with `lag` and `values: completed`, also where imputation runs from wave to wave."""

from random_designs.parts.impute import rules_of

from survboot.spec.imputation import Rule

_AMOUNTS = ("income", "bonus", "hours")
_CATEGORIES = ("status", "owner", "employed")
_RULE_KEYS = {field.alias or name for name, field in Rule.model_fields.items()}


def draw(draft, dice):
    if draft.has_plain_rules:
        return
    if not draft.has_waves or not dice.allows(not draft.needs_totals):
        return
    for add in (_plain, _running_total):
        if dice.chance(0.25):
            add(draft, dice)
    if not dice.allows(draft.imputation == "single"):
        return
    for name, entry in draft.design.get("impute", {}).items():
        if name in _AMOUNTS and dice.chance(0.7):
            _chain_amount(draft, dice, name, entry)
        elif name in _CATEGORIES and dice.chance(0.6):
            _chain_category(draft, dice, name, entry)


def _add_previous(draft, dice, name, expression):
    entry = {"previous": expression, "per": "person", "values": "completed"}
    if dice.chance(0.3):
        entry["lag"] = dice.pick(1, 2, 2, 3)
    draft.design.setdefault("derive", {})[name] = entry


def _plain(draft, dice):
    """Let a result rest on an earlier wave's completed values, which no imputation reads."""
    _add_previous(draft, dice, "earlier", dice.pick("income", "income + rent"))
    draft.design["derive"]["rise"] = "income - coalesce(earlier, income)"
    draft.money |= {"earlier", "rise"}
    draft.amounts += ["rise"] * 3


def _running_total(draft, dice):
    source = "income" if dice.allows(draft.imputation != "multiple") else "threshold"
    _add_previous(draft, dice, "carried", "to_date")
    draft.design["derive"]["to_date"] = f"coalesce(carried, 0) + {source}"
    draft.money |= {"carried", "to_date"}
    draft.amounts += ["to_date"] * 3


def _chain_amount(draft, dice, name, entry):
    earlier = f"earlier_{name}"
    source = name
    if dice.chance(0.4):
        source = f"from_{name}"
        has_value = f"{name} IS NOT NULL"
        draft.design.setdefault("derive", {})[source] = dice.pick(
            {"mean": f"coalesce({name}, 0)", "per": "household"},
            {"statistic": "mean", "of": name, "by": "grade", "where": has_value},
            {"winsorise": name, "l_value": "ceiling" if name in draft.money else 200},
        )
    _add_previous(draft, dice, earlier, source)
    if name in draft.money:
        draft.money |= {earlier, source}
    methods = ["nearest"]
    if "together" not in entry and entry.get("when_outside") != "draw":
        methods += ["ratio", "ratio", "regression", "random-regression", "copy"]
    if draft.draws_nothing:
        methods = ["ratio", "regression", "copy"]
    method = dice.choice(methods)
    if method == "copy":
        _put_first(entry, {"method": "copy", "from": earlier})
    else:
        _put_first(entry, {"method": method, "predictors": [earlier]})


def _chain_category(draft, dice, name, entry):
    earlier = f"earlier_{name}"
    _add_previous(draft, dice, earlier, name)
    if "together" not in entry and dice.chance(0.5):
        _put_first(entry, {"method": "copy", "from": earlier})
    else:
        _put_first(entry, {"method": "hot-deck", "classes": [earlier]})


def _put_first(entry, rule):
    """Give an entry a new first rule. Its own rules become the fallbacks."""
    rules = [{key: each[key] for key in each.keys() & _RULE_KEYS} for each in rules_of(entry)]
    for key in _RULE_KEYS:
        entry.pop(key, None)
    entry |= rule | {"fallback": [dict(sorted(each.items())) for each in rules]}
