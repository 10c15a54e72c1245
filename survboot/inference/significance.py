"""The p-values of comparisons and coefficients, and the rows of F tests."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.estimands.estimand import Estimand
from survboot.estimands.independence import Independence
from survboot.estimands.tabulation import Tabulation
from survboot.estimands.wald import WaldTests, adjusted_f, covariance_matrix
from survboot.inference.flags import Flags

_COLUMNS_KEPT_BY_TESTS = ("n", "n_imputed", "failed_replicates")
# These would be about a test's contrasts, which users never see.
_FLAGS_DROPPED_BY_TESTS = ("zero_variance", "high_cv", "weights_not_population")

# What the messages of two warnings add, in a design with `tests`.
SENTENCES_ON_TESTS = {
    "term_undefined": "A test leaves out an undefined coefficient, and says nothing of its level: "
    "`df_numerator` counts the others",
    "undefined_estimate": "A test is undefined if it has more coefficients than degrees of "
    "freedom, or if their covariance matrix is not positive definite: merge levels under `derive`, "
    "or use larger domains",
}


def p_values(tabulation: Tabulation, estimate: Array, se: Array, df: Array) -> Array:
    """Return two-sided p-values from Student's t, NaN in the rows that test nothing."""
    null = np.concatenate([_null_values(estimand) for estimand in tabulation.estimands])
    if np.isnan(null).all():
        return null
    from scipy.special import stdtr

    se = np.where(se > 1e-11 * np.abs(estimate), se, 0)  # An SE that is only rounding gives none.
    t = divide(estimate - null, se)
    return 2 * stdtr(np.where(df > 0, df, np.nan), -np.abs(t))


def _null_values(estimand: Estimand) -> Array:
    """Return what each row is tested against: 0 for a coefficient, and else no difference."""
    null = np.full(estimand.size, 0.0 if estimand.statistic.coefficients else np.nan)
    first_comparison = estimand.domains.count * len(estimand.statistic.terms)
    if estimand.is_change:
        first_comparison = 0
    null[first_comparison:] = 1 if estimand.request.as_ == "ratio" else 0
    return null


def conclude_tests(tabulation: Tabulation, columns: dict[str, Array], flags: Flags) -> Array:
    """Put each test's figures and flags in the row that is shown of it. Mark the tests' rows."""
    for estimand, rows in tabulation.rows.items():
        if isinstance(estimand, Independence):
            _conclude_test(estimand, rows, columns, flags)
        elif isinstance(estimand, WaldTests):
            _conclude_wald_tests(estimand, rows, columns, flags)
    return tabulation.by_row([estimand.is_test for estimand in tabulation.estimands])


def _conclude_test(
    test: Independence, rows: slice, columns: dict[str, Array], flags: Flags
) -> None:
    from scipy.special import fdtrc

    shown = rows.start + test.shown_rows
    domains = test.domains.count
    f, numerator_df = test.test(columns["variance"][rows])
    design_df = columns["df"][rows].reshape(domains, -1).min(axis=1)
    denominator_df = numerator_df * design_df
    for name in columns.keys() - _COLUMNS_KEPT_BY_TESTS:
        columns[name][rows] = np.nan
    columns["estimate"][shown] = f
    columns["df_numerator"][shown] = numerator_df
    columns["df"][shown] = denominator_df
    usable_df = np.where(denominator_df > 0, denominator_df, np.nan)
    columns["p_value"][shown] = fdtrc(numerator_df, usable_df, f)

    for code, marks in flags.items():
        in_any_contrast = marks[rows].reshape(domains, -1).any(axis=1)
        marks[shown] = False if code in _FLAGS_DROPPED_BY_TESTS else in_any_contrast
    flags["undefined_estimate"][shown] = np.isnan(f)


def _conclude_wald_tests(
    tests: WaldTests, rows: slice, columns: dict[str, Array], flags: Flags
) -> None:
    """Each test takes the least degrees of freedom of its coefficients, and all their flags."""
    from scipy.special import fdtrc

    hidden = {name: column[rows].copy() for name, column in columns.items()}
    for name in columns.keys() - _COLUMNS_KEPT_BY_TESTS:
        columns[name][rows] = np.nan

    for test in tests.tests_in_domains():
        shown = rows.start + test.shown_row
        covered = test.coefficients
        k = len(covered)
        df = hidden["df"][covered].min() if k else np.nan
        covariance = covariance_matrix(hidden["variance"][covered], hidden["variance"][test.pairs])
        f = adjusted_f(hidden["estimate"][covered], covariance, df)

        columns["estimate"][shown] = f
        columns["df_numerator"][shown] = k
        columns["failed_replicates"][shown] = hidden["failed_replicates"][covered].max(initial=0)
        if df >= k:
            columns["df"][shown] = df - k + 1
            columns["p_value"][shown] = fdtrc(k, df - k + 1, f)
        for code, marks in flags.items():
            marks[shown] = code not in _FLAGS_DROPPED_BY_TESTS and marks[rows][covered].any()
        flags["term_undefined"][shown] = not test.is_complete
        flags["undefined_estimate"][shown] = np.isnan(f)
