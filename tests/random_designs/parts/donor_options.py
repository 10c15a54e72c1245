"""`scale_by` and `when_outside`, for the amounts that `impute` has given random rules."""

from random_designs.parts.answers import FRAME_AMOUNTS
from random_designs.parts.impute import DONOR_METHODS, rules_of

_AMOUNTS = ("income", "bonus", "rent", "hours")
_DRAWING = (*DONOR_METHODS, "random-regression", "pmm", "normal")


def draw(draft, dice):
    if draft.has_plain_rules:
        return
    entries = draft.design.get("impute", {})
    for place, (name, entry) in enumerate(entries.items()):
        if name in _AMOUNTS:
            _scale_donors(dice, entry, list(entries)[:place])
        if name in ("income", "bonus") and not draft.needs_totals:
            _keep_within_bounds(draft, dice, name, entry)


def _scale_donors(dice, entry, imputed_before):
    """The size may be imputed, and `bonus` is often 0. `last_income` has gaps."""
    rules = rules_of(entry)
    for rule in rules:
        if not (dice.chance(0.35) and dice.allows(rule["method"] in DONOR_METHODS)):
            continue
        sizes = [*FRAME_AMOUNTS, *(name for name in imputed_before if name in _AMOUNTS)]
        if rule is not rules[-1]:
            sizes.append("last_income")
        rule["scale_by"] = "rooms" if "per" in entry else dice.choice(sizes)


def _keep_within_bounds(draft, dice, name, entry):
    can_draw = any(rule["method"] in _DRAWING for rule in rules_of(entry))
    if can_draw and "bounds" not in entry and dice.chance(0.3):
        entry["bounds"] = _brackets(draft, dice, name)
    if "bounds" in entry and dice.chance(0.8):
        entry["when_outside"] = "draw" if dice.chance(0.85) and dice.allows(can_draw) else "clip"


def _brackets(draft, dice, name):
    """Give each row a bracket. Its edges lie between the values, which have two decimals."""
    width = dice.pick(1, 5, 20) * (1 if name == "income" else 0.2)
    columns = [f"{name}_low", f"{name}_high"]
    for row in draft.rows:
        value = row[name]
        if value is None:
            value = (10 + 2 * row["size"]) * (1 if name == "income" else 0.15)
        low = value // width * width - 0.001
        row.update(zip(columns, (low, low + width)))
    draft.money.update(columns)
    return columns
