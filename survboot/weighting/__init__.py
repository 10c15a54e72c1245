"""The weighting steps, each in a file of its own, and the table that names them.

`step.py` says what a step must provide, and `sequence.py` runs the steps in order.
"""

from survboot.weighting.blend import Blending
from survboot.weighting.calibrate import Calibration
from survboot.weighting.nonresponse import NonresponseAdjustment
from survboot.weighting.step import WeightingStep
from survboot.weighting.subsample import Subsampling
from survboot.weighting.trim import Trimming

# The keys are the values of `step` in a design file.
STEPS: dict[str, type[WeightingStep]] = {
    "nonresponse": NonresponseAdjustment,  # type: ignore[type-abstract]  # `build` picks a model
    "subsample": Subsampling,
    "blend": Blending,
    "calibrate": Calibration,
    "trim": Trimming,
}
