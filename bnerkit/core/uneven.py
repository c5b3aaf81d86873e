"""The likelihood when rows are uneven: some show one response of two, or domains differ in scale.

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

from . import starts
from .grouping import Grouping
from .laws import Errors, Law
from .matrices import Array, invert, invert_scaled, symmetric_basis, transpose
from .objective import Evaluated, Likelihood
from .parameters import Parameters
from .patterns import Patterns, summarise
from .scales import estimate_scales
from .statistics import Regressors
from .tree import Tree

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
    """What the rows tell, at some covariances. ``powers`` divide those of each level, as weights.

    Attributes
    ----------
    of_patterns, determinants : (b, M, K, K), (b, M) P, and the determinant of what it inverts.
    of_rows : (b, G, M, K, K) the precision of one row.
    """

    def __init__(self, stats: Patterns, covs: Array, powers: list[Array] | None = None) -> None:
        both = stats.shown[:, :, None] & stats.shown[:, None]
        inverse, self.determinants = invert(np.where(both, covs[:, -1:], np.eye(both.shape[-1])))
        self.of_patterns, self._count = inverse * both, stats.count[..., None, None]
        self.squares = (stats.scales[..., :, None] * stats.scales[..., None, :])[:, :, None]
        self.of_rows = self.of_patterns[:, None] / self.squares
        effects = [covs[:, level, None] for level in range(covs.shape[1] - 1)]
        if powers is not None:
            effects = [cov / own[..., None, None] for cov, own in zip(effects, powers, strict=True)]
        self.tree = Tree.of((self._count * self.of_rows).sum(2), effects, stats.grouping.domain)

    def pulls(self, means: Array) -> Array:
        """Return what means ``(b, G, M, K, q)`` add to their groups' scores."""
        return (self._count * self.of_rows) @ means


class Solution:
    """The form ``[X | y]' V^-1 [X | y]``, ``(b, p + 1, p + 1)``, with what it is made from."""

    def __init__(self, stats: Patterns, covs: Array, powers: list[Array] | None = None) -> None:
        self.stats, self.precisions = stats, Precisions(stats, covs, powers)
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
        self.form = self.form + _inner(self.errors, self._pulls)
        for level, solved in zip(tree.levels, self.solved, strict=True):
            self.form += _inner(solved, level.cov @ solved)

    def slopes(self, *, reml: bool, data: bool = True) -> Array:
        """Return the deviance's slope by each covariance; without ``data``, its determinants'."""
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
        slopes = [(own - scatter(solved)).sum(1) for own, solved in pairs]
        of_means = scatter(self.errors) + precisions.tree.total_cov()[:, :, None]
        membership = np.eye(stats.shown.shape[1])[stats.owner]
        within = stats.within * (self._fold @ moments @ self._fold.T)[:, None]
        expected = (count * of_means / precisions.squares).sum(
            1
        ) + membership.T @ within @ membership
        own = precisions.of_patterns
        return np.stack([*slopes, (count.sum(1) * own - own @ expected @ own).sum(1)], axis=1)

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
        of_effects = [moved(level, residual(own)) for level, own in enumerate(self.solved)]
        of_effects[0] = of_effects[0][:, stats.grouping.domain]
        scales = stats.scales[:, :, None]
        standard = (
            precisions.of_patterns[:, None] * (residual(self.errors) / scales)[..., None, :]
        ).sum(-1)
        of_errors = moved(-1, standard) * scales[..., None]
        means = np.concatenate(
            [*(np.broadcast_to(own[:, :, None], of_errors.shape) for own in of_effects), of_errors],
            -1,
        )
        solved, effects = precisions.tree.solve(precisions.pulls(means).sum(2))
        errors = means - effects[:, :, None]
        form, crossed = _inner(errors, precisions.pulls(errors)), _inner(self._pulls, errors)
        for level, own, others in zip(precisions.tree.levels, solved, self.solved, strict=True):
            form += _inner(own, level.cov @ own)
            crossed += _inner(others, level.cov @ own)

        to_errors = (to_residual @ self._fold.T)[:, None, :, None] * membership
        deviations = moved(-1, to_errors @ precisions.of_patterns)
        pulled = precisions.of_patterns[:, :, None] @ deviations
        scattered = np.einsum("bmij,bmjke->bmike", stats.within, pulled)
        form[:, -entries:, -entries:] += _inner(deviations, scattered)
        crossed[..., -entries:] += self._fold.T @ np.einsum("bmike,ik->bie", scattered, membership)
        return form - transpose(crossed[:, :-1]) @ at.delta_cov @ crossed[:, :-1]


def evaluate(
    stats: Patterns, covs: Array, *, reml: bool, powers: list[Array] | None = None
) -> Evaluation:
    """Evaluate the deviance, and solve for beta. With ``powers``, only the latter has meaning."""
    with np.errstate(all="ignore"):
        solution = Solution(stats, covs, powers)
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


def law_given(
    stats: Patterns,
    parameters: Parameters,
    sampled: Array | None,
    powers: list[Array] | None = None,
) -> Law:
    """Return the law of unobserved units. Their errors have the common scale, for now."""
    precisions = Precisions(stats, parameters.covs, powers)
    scores = precisions.pulls(stats.residual_means(parameters.beta)[..., None]).sum(2)
    power = 1.0 if powers is None else powers[-1][..., None, None]
    effects, clusters = precisions.tree.law(scores, parameters.covs[:, :-1], power)
    law = Law(parameters.beta, effects, Errors(parameters.cov_e), clusters)
    return law.in_domains(np.arange(effects.mean.shape[1] - 1) if sampled is None else sampled)


@dataclass(frozen=True)
class Uneven(Likelihood):
    """The formulas above, as a `Likelihood`. If ``scaled``, each data set gets its own scales."""

    stats: Patterns
    scaled: bool
    reml: bool = True

    @classmethod
    def of(cls, grouping: Grouping, y: Array, scaled: bool, reml: bool = True) -> Uneven:
        """Return the likelihoods of ``y`` ``(b, n, K)``."""
        scales = estimate_scales(grouping, y).working if scaled else None
        return cls(summarise(grouping, y, scales), scaled, reml)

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
        clusters = [np.count_nonzero(rows)] * (grouping.levels - 1)
        return np.array([len(np.unique(grouping.domain[rows > 0])), *clusters, round(rows.sum())])

    @override
    def for_transforms(self) -> Uneven:
        # Scales fitted afresh would reward a transformation for making domains differ.
        return replace(self, scaled=False, reml=True)

    @override
    def take(self, index: Array) -> Uneven:
        return replace(self, stats=self.stats.take(index))

    @override
    def response(self, k: int) -> Uneven:
        return replace(self, stats=self.stats.response(k))

    @override
    def of_responses(self, y: Array) -> Uneven:
        return Uneven.of(self.stats.grouping, y, self.scaled, self.reml)

    @override
    def evaluate(self, covs: Array) -> Evaluation:
        return evaluate(self.stats, covs, reml=self.reml)

    @override
    def gradient(self, at: Evaluation) -> Array:
        return _along(_directions(at), Solution(at.stats, at.covs).slopes(reml=self.reml))

    @override
    def derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        return self._differentiate(at, _directions(at, frames), data=True)

    @override
    def quick_derivatives(self, at: Evaluation, frames: Array) -> tuple[Array, Array]:
        along, solution = _directions(at, frames), Solution(at.stats, at.covs)
        gradient = _along(along, solution.slopes(reml=self.reml))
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
            rows.append(_along(along, Solution(at.stats, moved).slopes(reml=self.reml, data=data)))
        hessian = np.stack(rows, axis=1).imag / _STEP
        gradient = np.where(np.isfinite(at.deviance)[:, None], rows[0].real, np.nan)
        return gradient, (hessian + transpose(hessian)) / 2

    @override
    def moment_start(self) -> Array:
        return self.stats.start.copy()

    @override
    def wide_starts(self) -> Array:
        start = self.stats.start
        if start.shape[1] == 3:
            return starts.for_two_levels(start[0, -1])
        pairs = starts.spread_out(start[:, 0], start[:, 1])
        return np.concatenate([np.stack(pair, axis=1) for pair in pairs])

    @override
    def levels_disagree(self, covs: Array) -> bool:
        # Patterns split the groups, which leaves no simple measure. So always search widely.
        return True

    @override
    def law(self, parameters: Parameters, sampled: Array | None = None) -> Law:
        return law_given(self.stats, parameters, sampled)


def _directions(at: Evaluation, frames: Array | None = None) -> Array:
    """Return the slopes of ``F A F'`` by the entries of A, ``(b, L + 1, entries, K, K)``."""
    size = at.covs.shape[-1]
    frames = np.broadcast_to(np.eye(size), at.covs.shape) if frames is None else frames
    return frames[:, :, None] @ symmetric_basis(size) @ transpose(frames)[:, :, None]


def _along(directions: Array, slopes: Array) -> Array:
    return (directions * slopes[:, :, None]).sum((-2, -1)).reshape(len(slopes), -1)


def _inner(left: Array, right: Array) -> Array:
    flat = [side.reshape(len(side), -1, side.shape[-1]) for side in (left, right)]
    return transpose(flat[0]) @ flat[1]


def _inverse(stack: Array) -> Array:
    """Invert complex matrices; a singular one must not make LAPACK raise for all."""
    singular = np.isnan(invert_scaled(stack.real)[1])
    return np.linalg.inv(np.where(singular[:, None, None], np.eye(stack.shape[-1]), stack))
