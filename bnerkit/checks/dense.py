"""Hands a survey of any size and scaling to the plain likelihood, by exact changes of coordinates.

Responses are put in units of their error's standard deviation, and covariates are made
orthonormal. A domain too large for full matrices has its units rotated: for an orthogonal Q, the
rows of Q'[Z | X | y] follow the same model, because errors are independent and alike. With the Q of
a QR decomposition, one row for each effect still involves the effects, a few more hold errors
alone, and all the others are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..core.matrices import Array
from ..data.survey import Survey
from ..engines.weights import Weighted
from . import plain_likelihood as plain
from .plain_likelihood import Domain
from .plain_weighted import WeightedDomain, weighted_effects, weighted_fit

_WHOLE = 1_000_000  # a domain is not rotated if its size times the survey's is within this
_MOST_EFFECTS, _MOST_ENTRIES = 1000, 50_000_000  # of one domain; its units times its effects
# The largest variance over the least. Full matrices lose about that many times the rounding error.
_WELL_CONDITIONED, _HOPELESS = 1e5, 1e13


@dataclass(frozen=True)
class DenseFit:
    """What the plain likelihood makes of some covariances, in the user's units."""

    loglik: float
    beta: Array
    beta_se: Array


@dataclass(frozen=True)
class DenseSurvey:
    """A survey's rows, sorted by domain, with covariances ``(L + 1, K, K)``.

    Attributes
    ----------
    x, owner : (n, p), (p,) the terms, and the response that each belongs to.
    y : (n, K)
    levels : (L, n) which effect each row has at each level; the first are the domains, from 0.
    weights : (n,)
    """

    x: Array
    owner: Array
    y: Array
    levels: Array
    covs: Array
    weights: Array

    @classmethod
    def of(cls, survey: Survey, covs: Array) -> DenseSurvey:
        """Take the rows themselves, and none of the statistics made from them."""
        owner, levels = survey.regressors.owner, np.array(survey.groups)
        return cls(survey.x, owner, survey.y, levels, covs, survey.weights)

    @cached_property
    def scale(self) -> Array:
        """The unit in which the plain code sees each response."""
        return np.sqrt(np.diag(self.covs[-1]))

    @cached_property
    def obstacle(self) -> str:
        """Say why the plain likelihood cannot be computed; nothing if it can."""
        if self._condition > _HOPELESS:
            return "the covariances are too near singular for full matrices"
        effects = 1 + sum(
            np.bincount(np.unique([self.levels[0], codes], axis=1)[0]) for codes in self.levels[1:]
        )
        if np.max(effects) > _MOST_EFFECTS or max(np.diff(self._edges) * effects) > _MOST_ENTRIES:
            return "a domain has too many effects for full matrices"
        return ""

    def fit(self, *, reml: bool, weighted: Weighted = False) -> DenseFit:
        """Return the log-likelihood, and the coefficients with their standard errors."""
        domains, y, zero_rows = self._all_domains
        delta, cov = plain.gls(domains, y)
        _, to_basis, least_squares = self._orthonormal
        # Undo each change of coordinates: the rows of zeros, the units, and the basis.
        loglik = (
            plain.loglik(domains, y, delta, cov, reml=reml)
            - zero_rows * np.linalg.slogdet(2 * np.pi * self._scaled_covs[-1])[1] / 2
            - np.isfinite(self.y).sum(0) @ np.log(self.scale)
            - reml * np.log(np.abs(np.diag(to_basis))).sum()
        )
        if weighted:
            delta, cov = self._weighted_fit(weighted)
        to_user = scipy.linalg.solve_triangular(to_basis, np.eye(len(delta)))
        beta_se = np.sqrt(np.diag(to_user @ cov @ to_user.T))
        return DenseFit(float(loglik), to_user @ (least_squares + delta), beta_se)

    def effects(self, beta: Array, weighted: Weighted = False) -> list[Array]:
        """Return the predicted effects of the domains, then of any clusters, at this beta."""
        _, to_basis, least_squares = self._orthonormal
        delta, count = to_basis @ beta - least_squares, len(self._edges) - 1
        if weighted:
            found = self._weighted_effects(delta)
        else:
            domains, y, _ = self._all_domains
            found = [plain.blup(domains[d], y[d], delta)[0] for d in range(count)]
        found = [own.reshape(-1, len(self.scale)) * self.scale for own in found]
        levels = [np.array([own[0] for own in found]), np.concatenate([own[1:] for own in found])]
        return levels[: len(self.levels)]

    def rows_of(self, domain: int) -> slice:
        """Return a domain's rows; -1 stands for a domain that has none."""
        return slice(0, 0) if domain < 0 else slice(*self._edges[domain : domain + 2])

    def sample_and_rest(
        self, domain: int, x: Array, cluster: Array | None = None
    ) -> tuple[Domain, Array, Domain]:
        """Return a domain's sample, its responses, and further units with terms ``x``.

        They take the user's beta, and give responses in units of `scale`. The further units' codes
        of ``cluster`` are the survey's, or higher ones for clusters without a sample.
        """
        rows, by_term = self.rows_of(domain), self.scale[self.owner]
        table = np.hstack([self.x[rows] / by_term, self.y[rows] / self.scale])
        sample, y, _ = self._domain(table, self._members(rows))
        members = [np.ones((len(x), 1))]
        if cluster is not None:
            members.append(1.0 * (cluster[:, None] == np.union1d(self.levels[1, rows], cluster)))
        rest = self._stack(x / by_term, members)
        # Both need the same u_d: the domain's effect, the sample's clusters', then the others'.
        z_sample = np.pad(sample.Z, [(0, 0), (0, len(rest.Vu) - len(sample.Vu))])
        return sample._replace(Z=z_sample, Vu=rest.Vu), y, rest

    def _weighted_fit(self, weighted: Weighted) -> tuple[Array, Array]:
        return weighted_fit(self._weighted_domains, *self._three_covs, scaled=weighted is True)

    def _weighted_effects(self, delta: Array) -> list[Array]:
        return [weighted_effects(d, delta, *self._three_covs) for d in self._weighted_domains]

    @property
    def _three_covs(self) -> tuple[Array, Array, Array]:
        covs = self._scaled_covs
        return covs[0], covs[1:-1].sum(0), covs[-1]

    @cached_property
    def _weighted_domains(self) -> list[WeightedDomain]:
        table, terms, domains = self._orthonormal[0], len(self.owner), []
        for rows in map(self.rows_of, range(len(self._edges) - 1)):
            x = table[rows, None, :terms] * (self.owner == np.arange(len(self.scale))[:, None])
            cluster = self.levels[-1, rows] - self.levels[-1, rows.start]
            domains.append(WeightedDomain(x, table[rows, terms:], self.weights[rows], cluster))
        return domains

    @cached_property
    def _edges(self) -> Array:
        return np.r_[0, np.bincount(self.levels[0]).cumsum()]

    @cached_property
    def _scaled_covs(self) -> Array:
        return self.covs / np.outer(self.scale, self.scale)

    @cached_property
    def _condition(self) -> float:
        largest = np.diff(self._edges).max() * self._scaled_covs[:-1].sum(0).trace() + 1
        return float(largest / max(np.linalg.eigvalsh(self._scaled_covs[-1])[0], 1e-100))

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array, Array]:
        """Return [basis | residuals], the map from beta to that basis, and least squares on it."""
        table, triangles = np.empty((len(self.y), len(self.owner) + len(self.scale))), []
        least_squares = np.empty(len(self.owner))
        for k, scale in enumerate(self.scale):
            own, y = np.flatnonzero(self.owner == k), self.y[:, k] / scale
            basis, triangle = np.linalg.qr(self.x[:, own])
            table[:, own], least_squares[own] = basis, np.nan_to_num(y, nan=np.nanmean(y)) @ basis
            table[:, len(self.owner) + k] = y - basis @ least_squares[own]
            triangles.append(triangle / scale)
        return table, scipy.linalg.block_diag(*triangles), least_squares

    @cached_property
    def _all_domains(self) -> tuple[list[Domain], list[Array], int]:
        """Return the domains, then the rows of errors alone as one more, and the rows left out."""
        table, terms = self._orthonormal[0], len(self.owner)
        domains, y, pooled = [], [], table[:0]
        for rows in map(self.rows_of, range(len(self._edges) - 1)):
            domain, y_d, errors = self._domain(table[rows], self._members(rows))
            domains.append(domain)
            y.append(y_d)
            pooled = np.concatenate([pooled, errors])
            # Rows of errors alone are alike in every domain, so they can be rotated together.
            if len(pooled) > 2 * table.shape[1] + 50:
                pooled = _rotate(pooled)
        if len(pooled):
            domains.append(self._stack(pooled[:, :terms], [np.zeros((len(pooled), 1))]))
            y.append(pooled[:, terms:].ravel())
        return domains, y, len(table) - sum(map(len, y)) // len(self.scale)

    def _members(self, rows: slice) -> list[Array]:
        """Return, for each level, a column for each effect that marks the units which share it."""
        nested = [1.0 * (codes[:, None] == np.unique(codes)) for codes in self.levels[1:, rows]]
        return [np.ones((rows.stop - rows.start, 1)), *nested]

    def _domain(self, table: Array, members: list[Array]) -> tuple[Domain, Array, Array]:
        """Return the model and the responses for rows [x | y], and any rows of errors alone."""
        errors, terms = table[:0], len(self.owner)
        if len(table) * len(self.y) > _WHOLE or self._condition > _WELL_CONDITIONED:
            ends = np.cumsum([level.shape[1] for level in members])
            rotated = _rotate(np.hstack([*members, table]))
            *members, table = np.split(rotated[: ends[-1]], ends, axis=1)
            errors = rotated[ends[-1] :, ends[-1] :]
        return self._stack(table[:, :terms], members), table[:, terms:].flatten(), errors

    def _stack(self, x: Array, members: Sequence[Array]) -> Domain:
        """Build the paper's model, with these columns of effects in place of its column of ones."""
        covs, size = self._scaled_covs, len(self.scale)
        blocks = [cov for cov, own in zip(covs, members, strict=False) for _ in own.T]
        cov_u = blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
        domain = Domain.of([x[:, self.owner == k] for k in range(size)], cov_u, covs[-1])
        return domain._replace(Z=np.kron(np.hstack(members), np.eye(size)))


def _rotate(rows: Array) -> Array:
    """Return Q' times the rows, for the Q of their QR decomposition, less the rows of zeros."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
