"""The variance estimators. A result row's `estimator` names the file that made its variance.

    plain             plain.py             Imputed values, if any, are taken as observed.
    adjusted          adjusted.py          The Rao–Shao adjustment.
    donor-weights     donor_weights.py     A hot deck's donors are reweighted.
    reimputed         reimputed.py         The chain is run again in each replicate.
    reimputed-twice   reimputed_twice.py   A random chain is run twice in each replicate.
    multiple          multiple.py          Multiple imputation in each replicate.
    implicates        implicates.py        Rubin's rules, for a file that arrives imputed.

`estimator.py` says what an estimator is, `choice.py` chooses one for each estimand, and
`variances.py` runs them. Two things may then change a row's variance, whatever its estimator: the
variance of who responds (`second_component/`), and for a quantile Woodruff's interval
(`woodruff.py`). Under strong damping, the rows that jump are linearised first (`jumps.py`).
"""
