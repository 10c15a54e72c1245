"""`prorate`: `income` and `bonus` become parts of `pay`, which may be a part of `receipts`."""


def draw(draft, dice):
    if draft.has_plain_rules:
        return
    entries = draft.design.get("impute", {})
    imputed = {
        name for first, entry in entries.items() for name in (first, *entry.get("together", ()))
    }
    if "income" not in imputed or not dice.chance(0.3) or not dice.allows(not draft.needs_totals):
        return
    share_of_faults = dice.pick(0, 0, 0.03)
    keeps_losses = dice.chance(0.1)  # A negative part is refused.
    for row in draft.rows:
        if row["income"] is not None and not keeps_losses:
            row["income"] = abs(row["income"])
        # The gaps have been made already, so the total has other values in their place.
        income = dice.uniform(5, 60) if row["income"] is None else row["income"]
        bonus = dice.uniform(0, 9) if row["bonus"] is None else row["bonus"]
        row["pay"] = round((income + bonus) * (0.7 if dice.chance(share_of_faults) else 1), 2)
        row["grants"] = round(dice.uniform(0, 20), 2)
        row["receipts"] = round(row["pay"] + row["grants"], 2)
    draft.design["prorate"] = [{"parts": ["income", "bonus"], "total": "pay"}]
    draft.money |= {"pay", "grants", "receipts"}
    draft.amounts += ["income", "bonus", "pay"] * 2

    if "bonus" not in imputed and dice.chance(0.7):
        _impute(draft, dice, "bonus", "pay")
    elif dice.chance(0.4):
        _impute(draft, dice, "pay", "size")
        if dice.chance(0.6):
            _impute(draft, dice, "grants", "receipts")
            draft.design["prorate"].append({"parts": ["pay", "grants"], "total": "receipts"})
    for name in ("income", "bonus"):
        entry = entries.get(name, {})
        if entry.get("method") == "ratio" and "pay" not in entries and dice.chance(0.7):
            entry["predictors"] = ["pay"]


def _impute(draft, dice, name, predictor):
    """Give a further variable gaps, and a rule with one predictor."""
    methods = ("normal", "pmm")
    if draft.imputation == "single":
        methods = ("ratio", "ratio", "regression", "mean" if draft.draws_nothing else "nearest")
    draft.design["impute"][name] = {"method": dice.choice(methods), "predictors": [predictor]}
    for row in draft.rows:
        if dice.chance(0.25):
            row[name] = None
