"""`derive`: variables of a row, of a household and of the wave before."""

from random_designs.parts.impute import rules_of


def draw(draft, dice):
    if dice.chance(0.35) or not dice.allows(not draft.needs_totals):
        return
    draft.design["derive"] = {}
    kinds = [_sum, _logarithm, _indicator, _band, _of_household, _count, _predictor, _imputed]
    chosen = dice.some(kinds, 4)
    if draft.has_waves and dice.chance(0.6):
        chosen.append(_previous)
    for add in chosen:
        add(draft, dice)


def _add(draft, name, entry, *kinds):
    """Enter a variable in the design, and in the lists of some kinds, where requests favour it."""
    draft.design["derive"][name] = entry
    for kind in kinds:
        kind += [name] * 3


def _money(draft, dice):
    """Return an amount of money that has no gaps once it is imputed."""
    names = [name for name in draft.amounts if name in draft.money]
    return dice.choice([name for name in names if name not in draft.present_where])


def _sum(draft, dice):
    first = _money(draft, dice)
    expression = dice.pick(
        f"{first} + {_money(draft, dice)}",
        f"{first} - 2 * rent",
        f"{first} * employed",
        f"greatest({first}, threshold)",
        f"coalesce(last_income, {first}) / rooms",
    )
    _add(draft, "resources", expression, draft.amounts)
    draft.money.add("resources")


def _logarithm(draft, dice):
    expression = dice.pick("ln(1 + abs(income) / threshold)", "sqrt(abs(income / threshold))")
    _add(draft, "level", expression, draft.amounts)


def _indicator(draft, dice):
    expression = f"CASE WHEN {_money(draft, dice)} < threshold THEN 1 ELSE 0 END"
    _add(draft, "low", expression, draft.indicators)


def _band(draft, dice):
    expression = dice.pick(
        f"CASE WHEN {_money(draft, dice)} < threshold THEN 'low' ELSE 'high' END",
        "CASE WHEN age < 45 THEN 'young' ELSE 'old' END",
        "owner || '-' || sex",
    )
    _add(draft, "band", expression, draft.categories)


def _of_household(draft, dice):
    aggregate = dice.pick("sum", "mean", "min", "max")
    amount = _money(draft, dice)
    # A member who does not respond has no answers.
    if "outcome" in draft.rows[0] or dice.chance(0.2):
        amount = f"coalesce({amount}, 0)"
    entry = {aggregate: amount, "per": "household"}
    _add(draft, "pooled", entry, draft.amounts, draft.of_households)
    draft.money.add("pooled")


def _count(draft, dice):
    condition = dice.pick("age >= 30", "coalesce(employed, 0) = 1")
    entry = {"count": condition, "per": dice.pick("household", ["stratum", "household"])}
    _add(draft, "members", entry, draft.amounts, draft.of_households)


def _predictor(draft, dice):
    """Let a derived variable predict an imputed one. It may rest on one that is imputed earlier."""
    source = "size"
    for name, entry in draft.design.get("impute", {}).items():
        for rule in rules_of(entry):
            if "size" in rule.get("predictors", ()):
                rule["predictors"][rule["predictors"].index("size")] = "root"
                _add(draft, "root", f"sqrt(1 + abs({source}))")
                return
        if name in ("income", "rent") and name not in draft.present_where:
            source = f"{name} / threshold"
    _add(draft, "root", "sqrt(size)", draft.amounts)


def _imputed(draft, dice):
    """Derive a variable that has gaps, and impute it."""
    if draft.imputation is None:
        _add(draft, "gain", "coalesce(income - last_income, 0)", draft.amounts)
    else:
        source = "income" if dice.allows(draft.imputation == "single") else "threshold"
        _add(draft, "gain", f"{source} - last_income", draft.amounts)
        methods = ("mean", "hot-deck") if draft.imputation == "single" else ("normal", "pmm")
        draft.design["impute"]["gain"] = {"method": dice.choice(methods)}
    draft.money.add("gain")


def _previous(draft, dice):
    values = dice.pick({}, {"values": "observed"})
    _add(draft, "before", {"previous": "income", "per": "person"} | values)
    draft.money.add("before")
    entry = draft.design.get("impute", {}).get("income", {})
    if entry.get("method") == "copy":
        entry["from"] = "before"
    elif entry.get("predictors") == ["last_income"]:
        entry["predictors"] = ["before"]
    _add(draft, "growth", "income - coalesce(before, income)", draft.amounts)
    draft.money.add("growth")
