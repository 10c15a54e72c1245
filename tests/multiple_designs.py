"""The data and designs that the tests of multiple imputation share."""

from support import THREE_STAGES, synthetic

DATA = synthetic()
MEAN = {"statistic": "mean", "of": "y"}
NORMAL = {"y": {"method": "normal", "predictors": "x"}}
SIMPLE = {"stages": [{}], "weight": 1, "impute": NORMAL, "estimates": MEAN}


def design(impute=NORMAL, estimates=MEAN, **variance):
    return {
        "stages": THREE_STAGES,
        "impute": impute,
        "estimates": estimates,
        "variance": {"replicates": 40, **variance},
    }
