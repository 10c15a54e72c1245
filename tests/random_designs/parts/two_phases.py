"""`subsample`: one or two later phases, anywhere among the weighting steps."""

from random_designs.draft import fill
from random_designs.parts.answers import ANSWERS, FRAME_CATEGORIES


def draw(draft, dice):
    if not dice.chance(0.2) or not dice.allows(not draft.needs_plain_sums):
        return
    steps = draft.design.setdefault("weighting", [])
    for flag in ["in_phase_two", "in_phase_three"][: dice.pick(1, 1, 2)]:
        place = dice.pick(0, 0, dice.randint(0, len(steps)))
        steps.insert(place, _phase(draft, dice, flag, steps, place))


def _phase(draft, dice, flag, steps, place):
    step = {"step": "subsample", "selected": dice.pick(flag, f"{flag} = 1")}
    needs_whole_households = any("constant_within" in other for other in steps)
    by_household = needs_whole_households or dice.chance(0.5)
    if by_household and dice.chance(0.7):
        step["per"] = "household"
    if dice.chance(0.6):
        step["strata"] = ["region"] if by_household else dice.some(FRAME_CATEGORIES, 1)
    draft.households_share_weights &= by_household

    # A calibration before the phase may need every row's answers.
    leaves_blanks = place == 0 and dice.chance(0.7)
    for rows in draft.households() if by_household else ([row] for row in draft.rows):
        selected = dice.chance(0.85)
        fill(rows, **{flag: int(selected)})
        if leaves_blanks and not selected:
            fill(rows, **dict.fromkeys(name for name in ANSWERS if name != "owner"))
    return step
