"""The likelihood when some rows show one response of two, or domains differ in error scale.

A row's errors have the precision P of its pattern, divided by its domain's scales. Summed over a
group, that gives the T and s of `tree`, which integrates out one or two levels of effects.

The gradient is the EM algorithm's. Second derivatives come from it by the complex step: for a tiny
h, the imaginary part of f(x + ih) is h f'(x), with no cancellation. That is slow, so the first
steps of a search use the average information in their place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from ..core.arrays import Array, quotient
from ..core.laws import NestedErrorLaw
from ..core.levels import Grouping
from ..core.matrices import (
    correlation,
    covariance,
    diagonal,
    inner,
    invert,
    invert_scaled,
    symmetric_basis,
    transpose,
)
from ..core.parameters import Parameters
from ..core.statistics import Regressors
from ..core.tree import Tree
from . import starts
from .likelihood import Evaluated, Likelihood
from .patterns import Patterns, summarise_patterns
from .scales import estimate_scales

_STEP = 1e-40


@dataclass(frozen=True)
class Evaluation(Evaluated):
    """The likelihood at b sets of covariances."""

    stats: Patterns
    covs: Array
    deviance: Array
    delta: Array
    delta_cov: Array


class Precisions:
    """The precision of each row, and the `Tree` that the rows make, at some covariances.

    Attributes
    ----------
    of_patterns, determinants : (b, M, K, K), (b, M) P, and the determinant of what it inverts.
    of_rows : (b, G, M, K, K) the precision of one row.
    """

    def __init__(self, stats: Patterns, covs: Array) -> None:
        both = stats.shown[:, :, None] & stats.shown[:, None]
        inverse, self.determinants = invert(np.where(both, covs[:, -1:], np.eye(both.shape[-1])))
        self.of_patterns, self._count = inverse * both, stats.count[..., None, None]
        self.squares = (stats.scales[..., :, None] * stats.scales[..., None, :])[:, :, None]
        self.of_rows = self.of_patterns[:, None] / self.squares
        # Raising a normal density to a power divides its covariance.
        effects = [
            covs[:, k, None] / power[..., None, None] for k, power in enumerate(stats.powers)
        ]
        self.tree = Tree.of((self._count * self.of_rows).sum(2), effects, stats.grouping.domain)

    def pulls(self, means: Array) -> Array:
        """Return precision x count x ``means`` (b, G, M, K, q): each pattern's part of a score."""
        return (self._count * self.of_rows) @ means


class Solution:
    """The form ``[X | y]' V^-1 [X | y]``, ``(b, p + 1, p + 1)``, with what it is made from."""

    def __init__(self, stats: Patterns, covs: Array) -> None:
        self.stats, self.precisions = stats, Precisions(stats, covs)
        columns, tree, owner = stats.columns(), self.precisions.tree, stats.owner
        self.solved, self.effects = tree.solve(self.precisions.pulls(columns).sum(2))
        self.errors = columns - self.effects[:, :, None]
        self._pulls = self.precisions.pulls(self.errors)
        # Adds the residuals of all the responses into one column.
        terms = columns.shape[-1] - 1
        self._fold = np.eye(terms + 1)[np.minimum(np.arange(len(owner)), terms)]
        within = (stats.within * self.precisions.of_patterns[..., owner[:, None], owner]).sum(1)
        # Every term is a sum of squares, so that nothing cancels.
        self.form = self._fold.T @ within @ self._fold
        self.form = self.form + inner(self.errors, self._pulls)
        for level, solved in zip(tree.levels, self.solved, strict=True):
            self.form += inner(solved, level.cov @ solved)

    def by_covariance(self, *, reml: bool, data: bool = True) -> Array:
        """Differentiate the deviance by each covariance; without ``data``, only log|V|."""
        stats, precisions, count = self.stats, self.precisions, self.stats.count[..., None, None]
        usable = np.isfinite(self.form).all((1, 2))[:, None, None]
        form = np.where(usable, self.form, np.eye(self.form.shape[-1]))
        delta_cov = _inverse(form[:, :-1, :-1])
        to_residual = np.concatenate(
            [-delta_cov @ form[:, :-1, -1:], np.ones_like(form[:, :1, :1])], 1
        )
        # The second moments of [-delta, 1], over which REML averages.
        moments = data * to_residual * transpose(to_residual)
        moments[:, :-1, :-1] += reml * delta_cov

        def scatter(columns: Array) -> Array:
            flat = columns.reshape(len(columns), -1, columns.shape[-1])
            return (flat @ moments).reshape(columns.shape) @ transpose(columns)

        pairs = zip(precisions.tree.precisions(), self.solved, strict=True)
        derivatives = [(precision - scatter(solved)).sum(1) for precision, solved in pairs]
        of_means = scatter(self.errors) + precisions.tree.total_cov()[:, :, None]
        membership = np.eye(stats.shown.shape[1])[stats.owner]
        within = stats.within * (self._fold @ moments @ self._fold.T)[:, None]
        expected = (count * of_means / precisions.squares).sum(
            1
        ) + membership.T @ within @ membership
        inverse = precisions.of_patterns
        return np.stack(
            [*derivatives, (count.sum(1) * inverse - inverse @ expected @ inverse).sum(1)], axis=1
        )

    def average_information(self, at: Evaluation, along: Array) -> Array:
        """Return ``w_i' P w_j`` for the vectors ``w_i = V_i P y``, one for each direction V_i.

        It is the mean of the deviance's Hessian and its expectation, which cancels the traces.
        """
        stats, precisions = self.stats, self.precisions
        entries, membership = along.shape[2], np.eye(stats.shown.shape[1])[stats.owner]
        to_residual = np.concatenate([-at.delta, np.ones_like(at.delta[:, :1])], 1)

        def residual(columns: Array) -> Array:
            flat = columns.reshape(len(columns), -1, columns.shape[-1])
            return (flat @ to_residual[..., None]).reshape(columns.shape[:-1])

        def moved(level: int, vectors: Array) -> Array:
            flat = vectors.reshape(len(vectors), -1, vectors.shape[-1])
            maps = along[:, level].transpose(0, 3, 2, 1).reshape(len(flat), flat.shape[-1], -1)
            return (flat @ maps).reshape(*vectors.shape, entries)

        # An effect's vector is constant in its group. The errors' has a mean and deviations too.
        of_effects = [moved(level, residual(columns)) for level, columns in enumerate(self.solved)]
        of_effects[0] = of_effects[0][:, stats.grouping.domain]
        scales = stats.scales[:, :, None]
        standard = (
            precisions.of_patterns[:, None] * (residual(self.errors) / scales)[..., None, :]
        ).sum(-1)
        of_errors = moved(-1, standard) * scales[..., None]
        means = np.concatenate(
            [
                *(np.broadcast_to(vectors[:, :, None], of_errors.shape) for vectors in of_effects),
                of_errors,
            ],
            -1,
        )
        solved, effects = precisions.tree.solve(precisions.pulls(means).sum(2))
        errors = means - effects[:, :, None]
        form, crossed = inner(errors, precisions.pulls(errors)), inner(self._pulls, errors)
        for level, ours, others in zip(precisions.tree.levels, solved, self.solved, strict=True):
            form += inner(ours, level.cov @ ours)
            crossed += inner(others, level.cov @ ours)

        to_errors = (to_residual @ self._fold.T)[:, None, :, None] * membership
        deviations = moved(-1, to_errors @ precisions.of_patterns)
        pulled = precisions.of_patterns[:, :, None] @ deviations
        scattered = np.einsum("bmij,bmjke->bmike", stats.within, pulled)
        form[:, -entries:, -entries:] += inner(deviations, scattered)
        crossed[..., -entries:] += self._fold.T @ np.einsum("bmike,ik->bie", scattered, membership)
        return form - transpose(crossed[:, :-1]) @ at.delta_cov @ crossed[:, :-1]


def evaluate(stats: Patterns, covs: Array, *, reml: bool) -> Evaluation:
    """Evaluate the deviance, and solve for beta. With weights, only beta has meaning."""
    with np.errstate(all="ignore"):
        solution = Solution(stats, covs)
        form, precisions = solution.form, solution.precisions
        delta_cov, log_information = invert_scaled(form[:, :-1, :-1])
        delta = (delta_cov @ form[:, :-1, -1:])[..., 0]
        shown = stats.count @ stats.shown
        deviance = (
            (shown * np.log(2 * np.pi * stats.scales**2)).sum((1, 2))
            + (stats.count.sum(1) * np.log(precisions.determinants)).sum(1)
            + sum(np.log(level.determinant).sum(1) for level in precisions.tree.levels)
            + form[:, -1, -1]
            - (delta * form[:, -1, :-1]).sum(1)
        )
    if reml:
        deviance = deviance + log_information + stats.regressors.reml_constant
    return Evaluation(stats, covs, deviance, delta, delta_cov)


def law_given(stats: Patterns, parameters: Parameters, sampled: Array | None) -> NestedErrorLaw:
    """Return the law of unobserved units. Their errors have the common scale; see `scales`."""
    precisions, power = Precisions(stats, parameters.covs), stats.powers[-1][..., None, None]
    scores = precisions.pulls(stats.residual_means(parameters.beta)[..., None]).sum(2)
    effects = precisions.tree.law(scores, parameters.covs[:, :-1], power)
    domains = stats.grouping.levels[0].domain if sampled is None else sampled
    return NestedErrorLaw.of(parameters, stats.regressors.owner, effects.in_domains(domains))


@dataclass(frozen=True)
class PatternLikelihood(Likelihood):
    """The formulas above, as a `Likelihood`. ``has_scales`` estimates each data set's."""

    stats: Patterns
    has_scales: bool
    reml: bool = True

    @classmethod
    def of(
        cls, grouping: Grouping, y: Array, has_scales: bool, reml: bool = True
    ) -> PatternLikelihood:
        """Return the likelihoods of ``y`` ``(b, n, K)``."""
        scales = np.ones((1, len(grouping.domain), y.shape[-1]))
        if has_scales:
            scales = estimate_scales(grouping, y).working[:, grouping.domain]
        return cls(summarise_patterns(grouping, y, scales), has_scales, reml)

    def __len__(self) -> int:
        return len(self.stats.offset)

    @property
    @override
    def regressors(self) -> Regressors:
        return self.stats.regressors

    @property
    @override
    def counts(self) -> Array:
        grouping, rows = self.stats.grouping, self.stats.count.sum(2).mean(0)
        clusters = [np.count_nonzero(rows)] * (len(grouping.levels) - 1)
        return np.array([len(np.unique(grouping.domain[rows > 0])), *clusters, round(rows.sum())])

    @override
    def for_transforms(self) -> PatternLikelihood:
        # Scales fitted afresh would reward a transformation for making domains differ.
        return replace(self, has_scales=False, reml=True)

    @property
    @override
    def scales(self) -> Array:
        return self.stats.scales

    @property
    @override
    def vectors(self) -> int:
        return 2 * self.stats.count[0].size

    @override
    def response(self, k: int) -> PatternLikelihood:
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> PatternLikelihood:
        return PatternLikelihood.of(self.stats.grouping, y, self.has_scales, self.reml)

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return evaluate(self.stats, covs, reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return _along(_directions(at), Solution(at.stats, at.covs).by_covariance(reml=self.reml))

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        return self._differentiate(at, _directions(at, frames), data=True)

    @override
    def quick_derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along, solution = _directions(at, frames), Solution(at.stats, at.covs)
        gradient = _along(along, solution.by_covariance(reml=self.reml))
        usable = np.isfinite(at.deviance)[:, None]
        return np.where(usable, gradient, np.nan), solution.average_information(at, along)

    @override
    def information(self, at: Evaluation) -> Array:
        # V is linear in the parameters, so the determinants' curvature is -tr(P V_i P V_j).
        return -self._differentiate(at, _directions(at), data=False)[1] / 2

    def _differentiate(self, at: Evaluation, along: Array, *, data: bool) -> tuple[Array, Array]:
        rows = []
        for level, entry in np.ndindex(along.shape[1:3]):
            moved = at.covs.astype(complex)
            moved[:, level] += 1j * _STEP * along[:, level, entry]
            rows.append(
                _along(along, Solution(at.stats, moved).by_covariance(reml=self.reml, data=data))
            )
        hessian = np.stack(rows, axis=1).imag / _STEP
        gradient = np.where(np.isfinite(at.deviance)[:, None], rows[0].real, np.nan)
        return gradient, (hessian + transpose(hessian)) / 2

    @override
    def moment_start(self) -> Array:
        stats, size = self.stats, self.regressors.responses
        means, rows = stats.by_response(stats.means[..., -size:])
        apart = (stats.means[..., -size:] - means[:, :, None]) * stats.shown
        weighted = apart * stats.count[..., None]
        scatter = stats.within[..., -size:, -size:].sum(1) + inner(apart, weighted)
        groups, depth = (rows > 0).sum(1), len(stats.powers)
        var_e = quotient(diagonal(scatter), rows.sum(1) - groups)
        var_u = quotient((means**2).sum(1) + 0.02 * var_e, groups) / depth
        rho = np.zeros((len(var_e), depth + 1))
        if size == 2:
            # Only the first pattern can show both responses.
            pairs = correlation(stats.within[:, 0, -2:, -2:])
            rho[:, -1] = np.clip(np.nan_to_num(pairs), -0.99, 0.99)
        return covariance(np.sqrt(np.stack([*[var_u] * depth, var_e], axis=1)), rho)

    @override
    def wide_starts(self) -> Array:
        start = self.moment_start()
        if start.shape[1] == 3:
            return starts.for_two_levels(start[0, -1])
        pairs = starts.spread_out(start[:, 0], start[:, 1])
        return np.concatenate([np.stack(pair, axis=1) for pair in pairs])

    @override
    def levels_disagree(self, covs: Array) -> bool:
        # The whole rows are examined as in the other likelihoods. If they are few, assume so.
        stats = self.stats
        count, present = stats.count[0, :, 0], stats.count[0, :, 0] > 0
        if not stats.shown[0].all() or count.sum() < stats.count.sum() / 2:
            return True
        if starts.exceeds_residual_cov(
            covs[-1], stats.within[0, 0], count.sum() - present.sum(), 0.05
        ):
            return True
        means, domain = stats.means[0, present, 0], stats.grouping.domain[present]
        noise = covs[-1] * np.mean(1 / count[present])
        return any(starts.clusters_disagree(means, domain, cov + noise) for cov in covs[1:-1])

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> NestedErrorLaw:
        return law_given(self.stats, parameters, sampled)


def _directions(at: Evaluation, frames: Array | None = None) -> Array:
    """Return the derivatives of ``F A F'`` by the entries of A, ``(b, L + 1, entries, K, K)``."""
    size = at.covs.shape[-1]
    frames = np.broadcast_to(np.eye(size), at.covs.shape) if frames is None else frames
    return frames[:, :, None] @ symmetric_basis(size) @ transpose(frames)[:, :, None]


def _along(directions: Array, derivatives: Array) -> Array:
    return (directions * derivatives[:, :, None]).sum((-2, -1)).reshape(len(derivatives), -1)


def _inverse(stack: Array) -> Array:
    """Invert complex matrices; a singular one must not make LAPACK raise for all."""
    singular = np.isnan(invert_scaled(stack.real)[1])
    return np.linalg.inv(np.where(singular[:, None, None], np.eye(stack.shape[-1]), stack))
