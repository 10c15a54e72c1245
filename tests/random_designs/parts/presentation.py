"""`publish`, `title` and `input`, and the format of the data file."""

JOINED_COLUMNS = ["region", "age", "last_income"]


def draw(draft, dice):
    if dice.chance(0.25):
        draft.design["title"] = "Income & <living> conditions"
    if dice.chance(0.35):
        draft.design["publish"] = _publish(dice)
    draft.file_format = dice.weighted({"csv": 14, "parquet": 5, "xlsx": 1})
    keys = _input(draft, dice)
    if dice.chance(0.2):
        keys["join"] = [_join(dice)]
    if keys:
        draft.design["input"] = keys
    for request in draft.design.get("estimates", ()):
        if dice.chance(0.2):
            request["title"] = dice.pick("=1+1", "Pay & <b>hours</b>: [a/b]", "Größe", 2024)


def _publish(dice):
    limits = {"min_n": 15, "max_cv": 0.25, "rule": dice.pick("nchs", "eurostat", "statcan")}
    keys = {key: limits[key] for key in dice.some(limits, 3)}
    if dice.chance(0.3):
        keys["suppress"] = True
    return keys


def _join(dice):
    """Return the keys by which some columns are then written to a file of their own."""
    file_format = dice.weighted({"csv": 3, "parquet": 2, "xlsx": 1})
    keys = {"file": f"register.{file_format}", "by": ["record"]}
    if dice.chance(0.5):
        keys["columns"] = JOINED_COLUMNS
    if dice.chance(0.5):
        keys["unmatched"] = dice.pick("error", "missing")
    if dice.chance(0.4):
        keys["missing"] = {"last_income": [-7]}
    if file_format == "xlsx":
        keys["sheet"] = "Register"
    if file_format == "csv" and dice.chance(0.6):
        keys |= {"separator": ";", "decimal": dice.pick(".", ","), "encoding": "cp1252"}
    return keys


def _input(draft, dice):
    """Return the keys by which the file is then written."""
    keys = {}
    if dice.chance(0.15):
        keys["missing"] = {"hours": [-9], "last_income": [-9, -99]}
    if draft.file_format == "xlsx":
        keys["sheet"] = "Answers"
    if draft.file_format == "csv" and dice.chance(0.2):
        keys["separator"] = dice.pick(";", "tab")
        keys["decimal"] = dice.pick(".", ",")
        keys["encoding"] = dice.pick("utf-8", "cp1252")
    return keys
