"""The statistics, with one file for each family, and the table that names them.

`statistic.py` says what a statistic must provide.
"""

from survboot.statistics.combined import Combined
from survboot.statistics.inequality import Gini, QuintileShare
from survboot.statistics.moments import (
    Correlation,
    Covariance,
    PopulationVariance,
    StandardDeviation,
)
from survboot.statistics.poverty import PovertyGap, PovertyLine, PovertyRate
from survboot.statistics.quantiles import Quantile
from survboot.statistics.regression import LinearRegression, LogisticRegression
from survboot.statistics.statistic import Statistic
from survboot.statistics.totals import Count, Mean, Proportion, Ratio, Total

# The keys are the values of `statistic` in a design file.
STATISTICS: dict[str, type[Statistic]] = {
    "total": Total,
    "mean": Mean,
    "proportion": Proportion,
    "ratio": Ratio,
    "quantile": Quantile,
    "median": Quantile,
    "correlation": Correlation,
    "regression": LinearRegression,
    "gini": Gini,
    "poverty-rate": PovertyRate,
    "quintile-share": QuintileShare,
    "count": Count,
    "sd": StandardDeviation,
    "variance": PopulationVariance,
    "poverty-line": PovertyLine,
    "poverty-gap": PovertyGap,
    "logistic": LogisticRegression,
    "independence": Combined,
    "formula": Combined,
    "covariance": Covariance,
}
