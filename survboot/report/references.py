"""The works that a report's methods paragraph may cite, by the words that cite them."""

_REFERENCES = {
    "Bruch 2022": "Bruch, C. (2022). Applying the rescaling bootstrap under imputation for a "
    "multistage sampling design. Computational Statistics 37, 1461–1494.",
    "Demnati and Rao 2004": "Demnati, A. and Rao, J. N. K. (2004). Linearization variance "
    "estimators for survey data. Survey Methodology 30, 17–26.",
    "Deville and Särndal 1992": "Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators "
    "in survey sampling. Journal of the American Statistical Association 87, 376–382.",
    "Fay and Train 1995": "Fay, R. E. and Train, G. F. (1995). Aspects of survey and model-based "
    "postcensal estimation of income and poverty characteristics for states and counties. "
    "Proceedings of the ASA Section on Government Statistics, 154–159.",
    "Funaoka and others 2006": "Funaoka, F., Saigo, H., Sitter, R. R. and Toida, T. (2006). "
    "Bernoulli bootstrap for stratified multistage sampling. Survey Methodology 32, 151–156.",
    "Haziza and Rao": "Haziza, D. and Rao, J. N. K. Model-assisted approach to inference for "
    "totals in cluster sampling under imputation for missing data.",
    "Kim, Navarro and Fuller 2006": "Kim, J. K., Navarro, A. and Fuller, W. A. (2006). Replication "
    "variance estimation for two-phase stratified sampling. Journal of the American Statistical "
    "Association 101, 312–320.",
    "Kokic and Bell 1994": "Kokic, P. and Bell, P. (1994). Optimal winsorizing cutoffs for a "
    "stratified finite population estimator. Journal of Official Statistics 10, 419–435.",
    "Korn and Graubard 1998": "Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for "
    "proportions with small expected number of positive counts estimated from survey data. Survey"
    " Methodology 24, 193–201.",
    "McCarthy 1969": "McCarthy, P. J. (1969). Pseudo-replication: half samples. Review of the "
    "International Statistical Institute 37, 239–264.",
    "Parker and others 2017": "Parker, J. D. and others (2017). National Center for Health "
    "Statistics data presentation standards for proportions. Vital and Health Statistics 2(175).",
    "Preston 2009": "Preston, J. (2009). Rescaled bootstrap for stratified multistage sampling. "
    "Survey Methodology 35, 227–234.",
    "Rao and Scott 1984": "Rao, J. N. K. and Scott, A. J. (1984). On chi-squared tests for "
    "multiway contingency tables with cell proportions estimated from survey data. Annals of "
    "Statistics 12, 46–60.",
    "Rao and Shao 1992": "Rao, J. N. K. and Shao, J. (1992). Jackknife variance estimation with "
    "survey data under hot deck imputation. Biometrika 79, 811–822.",
    "Rao, Wu and Yue 1992": "Rao, J. N. K., Wu, C. F. J. and Yue, K. (1992). Some recent work on "
    "resampling methods for complex surveys. Survey Methodology 18, 209–217.",
    "Rubin 1987": "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Shao and Sitter 1996": "Shao, J. and Sitter, R. R. (1996). Bootstrap for imputed survey data. "
    "Journal of the American Statistical Association 91, 1278–1288.",
    "Wilson 1927": "Wilson, E. B. (1927). Probable inference, the law of succession, and "
    "statistical inference. Journal of the American Statistical Association 22, 209–212.",
    "Woodruff 1952": "Woodruff, R. S. (1952). Confidence intervals for medians and other position"
    " measures. Journal of the American Statistical Association 47, 635–646.",
    "Yu and Zhao 2022": "Yu, L. and Zhao, Y. (2022). A bootstrap method for a multiple-imputation "
    "variance estimator in survey sampling. Stats 5, 1231–1241.",
}


def references_cited_in(text: str) -> list[str]:
    """Return the full entry of each work that a text cites in brackets."""
    return [entry for citation, entry in _REFERENCES.items() if f"{citation})" in text]
