"""The message of each warning that is about single result rows. A list of those rows follows it."""

MESSAGES = {
    "term_undefined": "The data do not identify some coefficients, so these are undefined. Any "
    "others of the model keep their meaning. {}. Merge rare levels under `derive`, drop a "
    "predictor, or use larger domains",
    "undefined_estimate": "The statistic is not defined in the sample, as with a divisor of 0, "
    "a level that the domain lacks, a coefficient that the data do not identify, or a domain that "
    "some implicate lacks",
    "no_degrees_of_freedom": "No interval: the domain has no degrees of freedom, since it lies in "
    "one sampled unit or is take-all. A small SE there may be false",
    "zero_variance": "The replicates do not vary, so the SE of 0 may be false: the values are tied "
    "or constant, or the domain lies in one unit",
    "boundary_proportion": "The proportion is 0 or 1, so its SE says little. The interval is "
    "Clopper and Pearson's, on the effective sample size",
    "failed_replicates": "Some replicates failed and are left out; where over half did, there is "
    "no SE. Larger domains or classes would keep them",
    "response_variance_omitted": "The variance of who responds (the second component) would add "
    "over 5% here, and is left out. Set `variance.response_variance: independent`, or `clustered` "
    "where whole PSUs tend to answer alike",
    "response_variance_undefined": "Sampling fractions exceed 5%, and the variance of who responds "
    "(the second component) is not defined here, so the SE may be too small. For single "
    "imputation, `variance.response_variance: independent` finds it by simulation where it can",
    "imputation_noise": "Over 10% of the variance is imputation noise, and with few imputations "
    "it is mostly noise. Raise `imputations` (for a jackknife, well above the number of "
    "replicates), or use a bootstrap with `pooling: corrected`",
    "deterministic_imputation": "Imputed values lack the variable's scatter, so the estimate "
    "itself is biased. Use `hot-deck` or multiple imputation",
    "random_regression_ranks": "Under `random-regression`, the variance of a quantile or "
    "inequality measure tends to be too small. Use `hot-deck` or multiple imputation",
    "not_linearised": "These results have no derivative, and so take the `rescaled` bootstrap: {}",
    "thin_linearisation": "The linearised variance tends to be too small here, by 10% or more: the "
    "domain, or the cells or classes in which its rows are adjusted, rest on few sampled units or "
    "on a few large weights. Use `method: rescaled` with `rho: 0.3`, or larger domains and cells",
    "jackknife_quantile": "The jackknife is unreliable for statistics that rest on quantiles. "
    "Use a bootstrap",
    "damped_ranks": "The result rests on a quantile, on quantile groups, or on a cut-off that is "
    "derived from the weights, and is not linearised. These replicates move the weights so little "
    "that its jumps are magnified, and the SE tends to be too large. Use `method: rescaled` with "
    "`rho` below 0.5, or undamped replicate weights",
    "comparison_only": "This pooling is biased for survey estimates, and is there for comparison. "
    "Publish from `corrected`",
    "model_omits": "The estimate itself is biased by over half its SE: it relates an imputed "
    "variable to a column that explains it, but that the imputation model leaves out ({}). Such a "
    "relation comes out too weak. Add the column to `classes` or `predictors`",
    "heaped_quantile": "The result rests on a quantile at which the values are heaped, so that the "
    "weights hardly move it. A quantile or a poverty line then takes its SE from Woodruff's "
    "interval, unless it asks for `interval: t`. The SE of anything else may be far too small, as "
    "for a poverty rate, formula or change. Use unrounded values, or a fixed poverty line",
    "per_subsampled": "`per` gives each unit the weight of its rows, but a later stage draws only "
    "some of a unit's rows, and their weight includes that draw. Counts and totals of the units "
    "are then too large, and their means biased. Use `stage` in place of `per`, or a file of the "
    "units with their own weights",
    "flat_replicates": "The SE is wrong, since the result rests on rows whose replicate weights do "
    "not vary: they {}. Such rows add no variance, and zeros distort every replicate. Get those "
    "rows' replicate weights, or leave the rows out with `where`",
    "skewed": "The variable is so skewed, for a domain of this size, that the interval tends to "
    "lie too near 0 and to cover less often than it says. Consider a median, or larger domains",
    "weights_not_population": "The weights add up to about the number of rows, so this is no total "
    "of the population. Use weights that add up to the population, or a mean",
    "change_at_large_fractions": "Units enter or leave at sampling fractions over 10%, where the "
    "variance of a change tends to be too small: by 7% at a fraction of 0.1, and by 23% at 0.3. "
    "Take it as a lower bound. For a cautious SE, give `weight`, and leave the counts out of "
    "`stages`; with take-all strata, that one is far too large",
    "small_sample": "Fewer rows than `publish.min_n`; for a count, fewer at its own level",
    "high_cv": "The coefficient of variation is above `publish.max_cv`, or not defined",
}
