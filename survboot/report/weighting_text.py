"""What `check` and the report say of later phases, of calibration in parts, and of frames.

It is made from the JSON output alone. A `step` is an entry of `design.weighting` there.
"""

from typing import Any

from survboot.errors import counted

Record = dict[str, Any]


def sentences_on_phases(design: Record) -> list[str]:
    """Return what each later phase of sampling selected, and how it is estimated from."""
    phases_of_wave: dict[str | None, list[Record]] = {}
    for step in design["weighting"]:
        if step["step"] == "subsample":
            phases_of_wave.setdefault(step["wave"], []).append(step)
    if not phases_of_wave:
        return []

    sentences = []
    scope = ", over all waves" if len(phases_of_wave) > 1 else ""
    for phase, in_waves in enumerate(zip(*phases_of_wave.values()), start=2):
        selected = sum(step["selected"] for step in in_waves)
        drawn_from = sum(step["drawn_from"] for step in in_waves)
        per = in_waves[0]["per"]
        units = f"units of {', '.join(per)}" if per else "rows"
        sentences.append(
            f"Phase {phase} of the sampling selected {selected:,} of {drawn_from:,} {units}{scope}."
        )
    estimator = (
        "Within each stratum of a phase, those selected took over the weight of the others: this "
        "is the reweighted expansion estimator (Kim, Navarro and Fuller 2006)."
    )
    return [*sentences, estimator]


def sentences_on_calibration(step: Record) -> list[str]:
    """Return which rows a calibration took, and into how many parts it falls."""
    sentences = []
    if step["where"]:
        sentences.append(
            f"It covers the {counted(step['calibrated_rows'], 'row')} where {step['where']}. The "
            "others keep their weights, and count toward no total."
        )
    # A plain post-stratification has parts too, but they are no news.
    if step["parts"] > 1 and (step["where"] or step["variance"]):
        sentences.append(f"It falls into {step['parts']:,} parts, which share no rows.")
    return sentences


def sentences_on_frames(design: Record) -> list[str]:
    """Return a sentence on the frames from which known totals were summed, if there are any."""
    if not design["frames"]:
        return []
    noun = "frame" if len(design["frames"]) == 1 else "frames"
    return [f"Known totals were summed from the population {noun} {', '.join(design['frames'])}."]
