"""A last calibration with `where`, `variance`, and margins with `of`, `where` or a `frame`."""

from random_designs.draft import grouped


def draw(draft, dice):
    if dice.chance(0.8) or not dice.allows(not draft.needs_plain_sums):
        return
    step = {"step": "calibrate"}
    method = dice.pick("linear", "linear", "raking", "logit")
    step |= {"method": method, "bounds": [0.05, 20]} if method == "logit" else {"method": method}
    for row in draft.rows:
        row["register_value"] = round(dice.uniform(5, 15), 1)
        row["in_register"] = int(dice.chance(0.85))
        row["years_listed"] = dice.randint(1, 9)
    if dice.chance(0.6):
        step["variance"] = "register_value"
    if dice.chance(0.4):
        step["where"] = "in_register = 1"

    by = dice.pick(["sex"], ["region"], ["region", "sex"], [])
    margin = {"by": by}
    if dice.chance(0.8):
        margin["of"] = "register_value"
    if dice.chance(0.3):
        margin["where"] = "years_listed > 1"

    # To keep the frame small, one row of it holds the value of all that a sampled row stands for.
    frame = []
    for row in draft.rows:
        kept = {
            name: row[name] for name in ("wave", "sex", "region", "in_register", "years_listed")
        }
        frame.append(kept | {"register_value": row["w"] * row["register_value"], "w": row["w"]})
    if "of" in margin and dice.chance(0.8):
        margin["frame"] = _frame_file(draft, dice, frame)
    else:
        margin["by"] = ["wave", *by] if draft.has_waves else by
        margin["rows"] = _sums(frame, step, margin)

    draft.design.setdefault("weighting", []).append(step | {"margins": [margin]})
    draft.households_share_weights = False


def _frame_file(draft, dice, frame):
    """Have the frame written, and return the margin's `frame`."""
    name = dice.pick("frame.csv", "frame.csv", "frame.parquet", "frame.xlsx")
    draft.margin_files[name] = frame
    if dice.chance(0.5):
        return name
    keys = {"file": name, "missing": {"register_value": [-9]}}
    if name == "frame.xlsx":
        return keys | {"sheet": "Sheet1"}
    if name == "frame.csv":
        return keys | {"separator": ",", "decimal": dice.pick(".", ".", ","), "encoding": "utf-8"}
    return keys


def _sums(frame, step, margin):
    if "where" in step:
        frame = [row for row in frame if row["in_register"]]
    if "where" in margin:
        frame = [row for row in frame if row["years_listed"] > 1]
    sums = []
    for levels, rows in grouped(frame, *margin["by"]).items():
        total = sum(row["register_value" if "of" in margin else "w"] for row in rows)
        sums.append(dict(zip(margin["by"], levels)) | {"total": total})
    return sums
