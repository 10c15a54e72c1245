"""Imputation by the empirical best linear unbiased predictor (EBLUP) of a PSU's mean.

The model is Haziza and Rao's eq. 6: a value is a general mean, plus an effect of its PSU, plus an
error. Each imputation class has its own general mean, so a *cluster* here is the part of one PSU
that lies in one class.
"""

from collections.abc import Hashable

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.arrays.partition import Partition, renumber_pairs
from survboot.arrays.solve import divide
from survboot.design.predictors import Predictors
from survboot.design.sample import SamplingStage
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.linear import LinearImputation
from survboot.imputation.method import MovingInputs, Values


def _eblup(
    means: Array, r: Array, between: Array, within: Array, factor: Array, by_class: Partition
) -> Array:
    """Return the EBLUP of each cluster's mean (Haziza and Rao, eq. 8).

        β + γᵢ (ȳᵢ − β),   γᵢ = rᵢσα² / (rᵢσα² + σε²)
        β = Σ uᵢȳᵢ / Σ uᵢ,   uᵢ = rᵢ / (rᵢσα² + σε²)

    `means` is ȳᵢ (…, clusters), the weighted mean of a cluster's rᵢ respondents. `between` is σα²,
    the variance of the PSUs' effects, and `within` is σε², that of the errors. The sums run over
    the clusters of one class, which `by_class` gathers. A replicate multiplies uᵢ by `factor`, the
    replicate factor of the cluster's PSU. A class whose uᵢ add up to 0 gets NaN.
    """
    denominator = r * between + within
    gamma = divide(r * between, denominator, 0)
    # If the answers do not vary at all, any weights give the same β.
    u = np.where(denominator > 0, divide(r, denominator), r) * factor
    beta = divide(by_class.dot(u, means), by_class.sums(u))
    beta = beta.take(by_class.cells, axis=-1)
    return beta + gamma * (means - beta)


class ClusterMean(LinearImputation):
    """A gap takes the EBLUP of its cluster's mean.

    The linear fit that it inherits serves only to estimate the two variances. A replicate keeps
    those, and the clusters' numbers of respondents.
    """

    linear = False
    needs_psus = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        first_stage = classes.sample.stages[0]
        self._find_clusters(first_stage)

        total_variance = np.nan_to_num(self.fit.residual_variance(classes.weights)[0])
        self._between = self._between_psus(first_stage)
        self._within = np.maximum(total_variance[self._by_class.cells] - self._between, 0)
        self._full_sample_means = self._cluster_means(classes.fit_weights, self.answers, 0)

    def _between_psus(self, first_stage: SamplingStage) -> Array:
        """Return σ̂α²: one for all clusters, or with the waves apart that of each cluster's wave."""
        classes = self.classes
        waves = classes.sample.waves
        if not (waves and classes.waves_apart):
            return self.fit.between_psus(first_stage)
        of_wave = self.fit.between_psus_by_wave(first_stage, waves)[:, 0]
        wave_of_class = waves.of_row[classes.gaps.rows[classes.gaps.starts]]
        return of_wave[wave_of_class[self._by_class.cells]]

    def _find_clusters(self, first_stage: SamplingStage) -> None:
        """Number the pairs of class and PSU that have a respondent or a gap."""
        respondents = self.classes.respondents
        gaps = self.classes.gaps
        psu = first_stage.unit_of_row[np.append(respondents.rows, gaps.rows)]
        imputation_class = np.append(respondents.cells, gaps.cells)
        cluster, keys = renumber_pairs(imputation_class, self.classes.count, psu, first_stage.units)
        cluster_of_respondent, self._cluster_of_gap = np.split(cluster, [len(respondents)])
        class_of_cluster, self._psu_of_cluster = np.divmod(keys, first_stage.units)

        # The respondents of each cluster, and the clusters of each class.
        self._clusters = Partition(np.arange(len(respondents)), cluster_of_respondent, len(keys))
        self._by_class = Partition(np.arange(len(keys)), class_of_cluster, self.classes.count)

    def _cluster_means(self, weights: Array, answers: Array, otherwise: Array | float) -> Array:
        """Return ȳᵢ (…, clusters), or `otherwise` where a cluster's respondents have no weight."""
        clusters = self._clusters
        total_weight = clusters.sums(clusters.pick(weights))
        means = divide(clusters.sums(clusters.pick(weights * answers)), total_weight)
        return np.where(total_weight != 0, means, otherwise)

    def _predict(self, means: Array, psu_factors: Array | None) -> Array:
        """Return the EBLUP at each gap. `psu_factors` is replicates × PSUs, if there are any."""
        factor = np.ones(1)
        if psu_factors is not None:
            factor = psu_factors.take(self._psu_of_cluster, axis=-1)
        by_cluster = _eblup(
            means, self._clusters.sizes, self._between, self._within, factor, self._by_class
        )
        return by_cluster.take(self._cluster_of_gap, axis=-1)

    def expected(self, block: Block | None, values: Values) -> tuple[Array, Array]:
        """Return the EBLUPs (replicates × gaps), and the classes that keep the full sample's."""
        weights = self.classes.replicate_weights(block)
        means = self._cluster_means(weights, self.answers_in(values), self._full_sample_means)
        psu_factors = None if block is None else block.first_stage()
        predicted = self._predict(means, psu_factors)

        is_undefined = np.isnan(predicted)
        in_full_sample = self._predict(self._full_sample_means, None)
        failed = self.classes.gaps.sums(is_undefined) > 0
        return np.where(is_undefined, in_full_sample, predicted), failed

    def derivatives(self, inputs: MovingInputs, of: Hashable) -> list[Derivative]:
        """Refuse, since a replicate's β rests on the PSUs' factors, and not on the rows' alone."""
        raise NoDerivative(
            f"{self.classes.key}: `cluster-mean` weights whole first-stage units in each "
            "replicate, which the rows' linearised values cannot express"
        )

    def residuals(self, responses: Array) -> Array:
        """Return the responses (responses × respondents) less their clusters' means.

        The whole mean is taken off, since the method uses as much of it as the data support.
        """
        weights = self.classes.fit_weights
        means = np.array([self._cluster_means(weights, response, 0) for response in responses])
        residuals = responses.copy()
        residuals[:, self._clusters.rows] -= self._clusters.spread(means)
        return residuals
