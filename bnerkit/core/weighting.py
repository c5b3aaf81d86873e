"""Design weights in the model (You and Rao 2002; Guadarrama, Molina and Rao 2018).

A weighted mean undoes the selection, but is noisier than a plain one. If its weights have shares
p_j, it is as precise as the plain mean of 1 / sum(p_j^2) units: Kish's *effective size*. So each
domain's means become weighted means and its size the effective one, and the weights are scaled to
sum to that size. With clusters, whose shares are p_c, the weighted mean of a domain's residuals is
u_d plus noise of covariance sum(p_c^2) Vc + sum(p_j^2) Ve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .laws import Errors, Law
from .likelihood import Evaluation, evaluate_classes
from .matrices import Array, transpose
from .parameters import Parameters
from .statistics import Regressors, Statistics, domain_means, least_squares
from .two_level import cluster_effects, domain_effects


@dataclass(frozen=True)
class Level:
    """Rows gathered into consecutive groups: units into clusters, or those into domains.

    Attributes
    ----------
    group, share : (rows,) each row's group, and its share of that group's weight.
    """

    group: Array
    share: Array

    @classmethod
    def of(cls, group: Array, weights: Array) -> Level:
        """Gather rows with these weights."""
        return cls(group, weights / np.bincount(group, weights)[group])

    def total(self, values: Array) -> Array:
        """Sum ``(..., rows, q)`` by group."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.group, prepend=-1)), axis=-2)

    def mean(self, values: Array) -> Array:
        """Return the weighted means of ``(..., rows, q)``."""
        return self.total(values * self.share[:, None])

    def squares(self, noise: Array | float = 1.0) -> Array:
        """Return the variance of each weighted mean of independent rows with that variance."""
        return np.bincount(self.group, self.share**2 * noise)


@dataclass(frozen=True)
class Weighting:
    """All that follows from the weights and the terms alone. Without clusters, a domain is one.

    The weighted likelihood has the size classes of `statistics`: deviations within clusters, then
    with clusters each domain's deviations between them, then each domain's mean.

    Attributes
    ----------
    units, clusters : units into clusters, and clusters into domains.
    regressors : with weighted means and scatter, and effective sizes in ``class_size``.
    loadings : (L + 1, G) how much of each covariance each class holds.
    mass : (D,) what each domain's weights sum to, once scaled.
    cluster_x : (S, p) weighted means of the terms.
    """

    units: Level
    clusters: Level
    regressors: Regressors
    loadings: Array
    mass: Array
    cluster_x: Array

    @property
    def has_clusters(self) -> bool:
        """Whether the model has cluster effects."""
        return len(self.loadings) == 3

    @property
    def cluster_mass(self) -> Array:
        """What each cluster's weights sum to, once scaled, ``(S,)``."""
        return self.mass[self.clusters.group] * self.clusters.share

    @property
    def unit_mass(self) -> Array:
        """The scaled weights, ``(n,)``."""
        return self.cluster_mass[self.units.group] * self.units.share

    def scatter(self, left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
        """Return the weighted scatter in each class, from two results of `deviations`."""
        within = transpose(left[0]) @ (right[0] * self.unit_mass[:, None])
        parts = [within[..., None, :, :]]
        if self.has_clusters:
            weighted = right[1] * self.cluster_mass[:, None]
            products = left[1][..., :, None] * weighted[..., None, :]
            summed = self.clusters.total(products.reshape(*products.shape[:-2], -1))
            parts.append(summed.reshape(*summed.shape[:-1], *products.shape[-2:]))
        parts.append(left[2][..., :, None] * (right[2] * self.mass[:, None])[..., None, :])
        return np.concatenate(parts, axis=-3)

    def deviations(self, values: Array) -> tuple[Array, Array, Array]:
        """Split ``(..., n, q)`` into units less clusters, clusters less domains, and domains."""
        of_clusters = self.units.mean(values)
        of_domains = self.clusters.mean(of_clusters)
        return (
            values - of_clusters.take(self.units.group, axis=-2),
            of_clusters - of_domains.take(self.clusters.group, axis=-2),
            of_domains,
        )

    def summarise(self, y: Array) -> WeightedStatistics:
        """Reduce transformed responses ``(b, n, K)`` to their weighted statistics."""
        regressors = self.regressors
        offset, residuals = least_squares(regressors, y)
        terms = self.cluster_x - regressors.x_mean[self.clusters.group]
        x, own = (regressors.x_within, terms, regressors.x_mean), self.deviations(residuals)
        stats = Statistics(regressors, offset, own[2], self.scatter(x, own), self.scatter(own, own))
        return WeightedStatistics(self, stats, own[1] + own[2][:, self.clusters.group])


def weigh(regressors: Regressors, cluster: Array | None, weights: Array, scaled: bool) -> Weighting:
    """Prepare positive ``weights``; if not ``scaled``, each domain's keep their own sum."""
    domain = regressors.domain
    units = Level.of(domain if cluster is None else cluster, weights)
    starts = np.flatnonzero(np.diff(units.group, prepend=-1))
    clusters = Level.of(domain[starts], np.bincount(units.group, weights))
    effective = 1 / clusters.squares(units.squares())
    totals = np.bincount(domain, weights)
    mass = effective if scaled else totals * effective.sum() / totals.sum()

    # A class counts for as many vectors as make its scatter's expectation right.
    spanned = effective * np.bincount(clusters.group, clusters.share * units.squares())
    of_clusters, ones = effective * clusters.squares(), np.ones(len(mass))
    count, size = np.r_[(effective - spanned).sum(), ones], np.r_[0, effective]
    loadings = np.array([size, np.ones(len(size))])
    if cluster is not None:
        between = np.maximum(spanned - 1, 0)
        load = np.divide(effective - of_clusters, between, out=0 * ones, where=between > 1e-12)
        count, size = np.r_[count[0], between, ones], np.r_[0, 0 * ones, effective]
        loadings = np.array([size, np.r_[0, load, of_clusters], np.ones(len(size))])

    weighting = Weighting(units, clusters, regressors, loadings, mass, units.mean(regressors.x))
    x = weighting.deviations(regressors.x)
    weighted = replace(
        regressors,
        x_mean=x[2],
        x_within=x[0],
        size_class=np.arange(len(size) - len(mass), len(size)),
        class_size=size,
        class_count=count,
        xx=weighting.scatter(x, x),
    )
    return replace(weighting, regressors=weighted)


class GroupMeans(NamedTuple):
    """The mean residuals ``(b, G, K)`` of the clusters, or of domains that have none.

    Attributes
    ----------
    group, domain : (n,) each row's group; (G,) each group's domain.
    mass : the weight behind each mean, zero where there is none.
    """

    group: Array
    domain: Array
    mass: Array
    weighted: Array
    plain: Array


@dataclass(frozen=True)
class WeightedStatistics:
    """Weighted ``stats`` of b data sets, with the clusters' mean residuals ``(b, S, K)``."""

    weighting: Weighting
    stats: Statistics
    cluster_y: Array

    def evaluate(self, covs: Array) -> Evaluation:
        """Solve the weighted estimating equation for beta, at the given covariances."""
        by_class = np.einsum("lg,blij->bgij", self.weighting.loadings, covs)
        return evaluate_classes(self.stats, by_class, reml=True)

    def cluster_means(self, beta: Array) -> Array:
        """Return each cluster's weighted mean of y - X beta, ``(b, S, K)``."""
        coefficients = self.stats.regressors.by_response(self.stats.to_delta(beta))
        return self.cluster_y - self.weighting.cluster_x @ coefficients

    def group_means(self, beta: Array, y: Array) -> GroupMeans:
        """Return each cluster's mean residuals, with and without the weights."""
        weighting, regressors = self.weighting, self.stats.regressors
        group, domain = weighting.units.group, weighting.clusters.group
        sizes, coefficients = (
            np.bincount(group),
            regressors.by_response(beta @ regressors.to_basis.T),
        )
        plain = domain_means(y, sizes) - domain_means(regressors.x, sizes) @ coefficients
        mass = weighting.cluster_mass[None, :, None]
        return GroupMeans(group, domain, mass, self.cluster_means(beta), plain)

    def law(self, parameters: Parameters, sampled: Array | None = None) -> Law:
        """Return the law given the weighted means."""
        weighting, means = self.weighting, self.stats.residual_means(parameters.beta)
        own = weighting.loadings[:, -len(weighting.mass) :]
        noise = np.einsum("ld,blij->bdij", own[1:] / own[0], parameters.covs[:, 1:])
        clusters = None
        if weighting.has_clusters:
            means_of_clusters = self.cluster_means(parameters.beta)
            clusters = cluster_effects(parameters, 1 / weighting.units.squares(), means_of_clusters)
        effects = domain_effects(parameters.cov_u, noise, means, sampled)
        return Law(parameters.beta, effects, Errors(parameters.cov_e), clusters)

    def beta_cov(self, covs: Array) -> Array:
        """Return the covariance of the weighted beta under the model, for one data set.

        The estimate is linear in y, with a pull from each unit. Weighted least squares is not
        efficient, so the inverse of its matrix alone would be wrong.
        """
        weighting, regressors, at = self.weighting, self.stats.regressors, self.evaluate(covs)
        precision, domains = at.precision[0][:, regressors.owner], len(weighting.mass)
        within, between, means = weighting.deviations(regressors.x)
        of_clusters = (means[..., None] * precision[-domains:])[weighting.clusters.group]
        if weighting.has_clusters:
            of_clusters += between[..., None] * precision[1 + weighting.clusters.group]
        pull = within[..., None] * precision[0] + of_clusters[weighting.units.group]
        pulls = [(pull * weighting.unit_mass[:, None, None]).reshape(len(pull), -1)]
        for level in (weighting.units, weighting.clusters)[: len(covs[0]) - 1]:
            pulls.insert(0, level.total(pulls[0]))
        by_level = [own.reshape(-1, *pull.shape[1:]) for own in pulls]
        middle = sum(
            np.tensordot(own @ cov, own, ([0, 2], [0, 2]))
            for own, cov in zip(by_level, covs[0], strict=True)
        )
        bread = regressors.to_user @ at.delta_cov[0]
        return bread @ middle @ bread.T
