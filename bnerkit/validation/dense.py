"""Hands a survey of any size and scaling to the plain twins, by exact changes of coordinates.

Responses are put in units of their error's standard deviation, and covariates are made
orthonormal. A domain too large for full matrices has its units rotated: for an orthogonal Q, the
rows of Q'[Z | X | y] follow the same model, because errors are independent and alike. With the Q of
a QR decomposition, one row for each effect still involves the effects, a few more hold errors
alone, and all the others are zero. Rows that differ in what they show or in scale are not rotated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..core.arrays import Array
from ..plain import likelihood as plain
from ..plain.ebp import plain_ebp
from ..plain.extended_ebp import ZeroPart, plain_extended_ebp
from ..plain.halves_and_scales import plain_scales, shown_part
from ..plain.likelihood import Domain
from ..plain.weighted import (
    WeightedDomain,
    plain_weighted_ebp,
    scaled_weights,
    weighted_effects,
    weighted_fit,
)
from ..plain.zeros import laplace
from ..survey.survey import Survey
from ..survey.transforms import Transform, to_responses
from ..uncertainty.weights import Weighted

_WHOLE = 1_000_000  # a domain is not rotated if its size times the survey's is within this
_MOST_EFFECTS, _MOST_ENTRIES = 1000, 50_000_000  # of one domain; its units times its effects
_MOST_IN_ONE_MATRIX = 500  # units to draw; the extended twin draws their errors one by one
_MOST_WORK = 2e10  # the sum of the cubes of the sample sizes of domains that cannot be rotated
# The largest variance over the least. Full matrices lose about that many times the rounding error.
_WELL_CONDITIONED, _HOPELESS = 1e5, 1e13


@dataclass(frozen=True)
class DenseFit:
    """The plain likelihood's results at some covariances, in the user's units."""

    loglik: float
    beta: Array
    beta_cov: Array

    @property
    def beta_se(self) -> Array:
        """The coefficients' standard errors."""
        return np.sqrt(np.diag(self.beta_cov))


class DenseLogistic(NamedTuple):
    """The regression of response ``k``'s zeros: terms, which of `links` they end with, weights."""

    k: int
    x: Array
    links: Array
    weights: Array


@dataclass(frozen=True)
class DenseSurvey:
    """A survey's rows, sorted by domain, with covariances ``(L + 1, K, K)``.

    Attributes
    ----------
    x, owner : (n, p), (p,) the terms, and the response that each belongs to.
    y : (n, K)
    levels : (L, n) which effect each row has at each level; the first are the domains, from 0.
    weights : (n,)
    z : (n, K) the responses as observed.
    has_scales, empirical : the model's options for its errors.
    """

    x: Array
    owner: Array
    y: Array
    levels: Array
    covs: Array
    weights: Array
    z: Array
    has_scales: bool
    empirical: bool

    @classmethod
    def of(cls, survey: Survey, covs: Array) -> DenseSurvey:
        """Take the rows themselves, and none of the statistics made from them."""
        owner, levels = survey.regressors.owner, np.array([x.of_row for x in survey.levels])
        options = survey.has_scales, survey.empirical
        return cls(survey.x, owner, survey.y, levels, covs, survey.weights, survey.z, *options)

    @cached_property
    def scale(self) -> Array:
        """The unit in which the plain code sees each response."""
        return np.sqrt(np.diag(self.covs[-1]))

    @cached_property
    def obstacle(self) -> str:
        """Say why the plain likelihood cannot be computed; nothing if it can."""
        if not self._rows_are_alike and (np.diff(self._edges) ** 3.0).sum() > _MOST_WORK:
            return "the domains are too large for full matrices"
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
            delta, cov = weighted_fit(self._weighted_domains, rescale=weighted is True)
        to_user = scipy.linalg.solve_triangular(to_basis, np.eye(len(delta)))
        return DenseFit(float(loglik), to_user @ (least_squares + delta), to_user @ cov @ to_user.T)

    def effects(self, beta: Array, weighted: Weighted = False) -> list[Array]:
        """Return the predicted effects of the domains, then of any clusters, at this beta."""
        _, to_basis, least_squares = self._orthonormal
        delta, count = to_basis @ beta - least_squares, len(self._edges) - 1
        if weighted:
            found = [weighted_effects(domain, delta) for domain in self._weighted_domains]
        else:
            domains, y, _ = self._all_domains
            found = [plain.blup(domains[d], y[d], delta)[0] for d in range(count)]
        found = [effects.reshape(-1, len(self.scale)) * self.scale for effects in found]
        levels = [
            np.array([effects[0] for effects in found]),
            np.concatenate([effects[1:] for effects in found]),
        ]
        return levels[: len(self.levels)]

    def rows_of(self, domain: int) -> slice:
        """Return a domain's rows; -1 stands for a domain that has none."""
        return slice(0, 0) if domain < 0 else slice(*self._edges[domain : domain + 2])

    @cached_property
    def scales(self) -> tuple[Array, Array, Array]:
        """The result of `plain_scales`; every scale is 1 unless the model has them."""
        domains, size = len(self._edges) - 1, self.y.shape[1]
        if not self.has_scales:
            logs = np.zeros((domains + 1, size)), np.zeros((domains + 1, size, size))
            return *logs, np.ones((domains, size))
        x = [self.x[:, self.owner == k] for k in range(size)]
        return plain_scales(x, self.y, self.levels[0], self.levels[-1])

    def logistic(self, k: int, *, correlated: bool, weighted: bool = False) -> DenseLogistic:
        """Return the regression of response ``k``'s zeros."""
        other, both = self.y[:, -1 - k], np.isnan(self.y).any(0).sum() == 2
        linked = correlated and not (both and k == 0)
        links = np.array([linked and both, linked])
        x = np.c_[
            self.x[:, self.owner == k], np.c_[np.isnan(other), np.nan_to_num(other)][:, links]
        ]
        return DenseLogistic(k, x, links, self.weights if weighted else np.ones(len(x)))

    def laplace(
        self, part: DenseLogistic, values: Array, domain: int, Z: Array | None = None
    ) -> tuple[float, Array, Array]:
        """Return the plain `laplace` of a domain, at coefficients and then variances.

        ``Z`` may add effects that have no sampled unit.
        """
        rows, terms = self.rows_of(domain), part.x.shape[1]
        Z = np.hstack(self._members(rows)) if Z is None else Z
        sd = np.sqrt(np.r_[values[terms], np.full(Z.shape[1] - 1, values[-1])])
        is_zero, weights = np.isnan(self.y[rows, part.k]), scaled_weights(part.weights[rows], Z)
        return laplace(part.x[rows] @ values[:terms], Z, sd, is_zero, *weights)

    def draw_domain(
        self,
        domain: int,
        x: Array,
        clusters: Sequence[Array],
        linked: bool,
        beta: Array,
        zeros: Sequence[tuple[DenseLogistic, Array]],
        g_inverse: Callable[[Array], Array],
        count: int,
        random: np.random.Generator,
    ) -> Array:
        """Draw ``(count, N, K)`` units with terms ``x``, and the sample too if that is ``linked``.

        ``clusters`` has the units' codes at any level below the domains: the survey's, or higher
        ones for clusters without a sample. ``zeros`` pairs each regression with its values.
        """
        rows, size = self.rows_of(domain), self.y.shape[1]
        if self._rows_are_alike and not self.empirical and len(x) <= _MOST_IN_ONE_MATRIX:
            sample, y_s, rest = self._sample_and_rest(domain, x, clusters)
            z_s = self.z[self.rows_of(domain if linked else -1)]

            def back(y: Array) -> Array:
                return g_inverse(y * self.scale)

            return plain_ebp(np.asarray, back, beta, sample, y_s, rest, z_s, count, random)

        n, x = rows.stop - rows.start, np.vstack([self.x[rows], x])
        codes = [
            np.r_[level[rows], new] for level, new in zip(self.levels[1:], clusters, strict=True)
        ]
        members = [np.ones((len(x), 1)), *(code[:, None] == np.unique(code) for code in codes)]
        Z, covs = np.hstack(members), np.repeat(self.covs[:-1], [m.shape[1] for m in members], 0)
        terms = [x[:n, self.owner == k] for k in range(size)]
        sample = Domain.of(terms, scipy.linalg.block_diag(*covs), self.covs[-1])
        sample = sample._replace(Z=np.kron(Z[:n], np.eye(size)))
        log_mean, log_cov, working = (values[domain] for values in self.scales)
        effects = plain.blup(*shown_part(sample, self.y[rows].ravel(), working), beta)

        kept, parts = slice(0 if linked else n, None), []
        for part, values in zeros:
            columns, on_other = self.owner == part.k, np.zeros(2)
            on_other[part.links] = values[columns.sum() : part.x.shape[1]]
            fixed, law = (
                x[kept, columns] @ values[: columns.sum()],
                self.laplace(part, values, domain, Z[:n]),
            )
            parts.append(ZeroPart(part.k, fixed, law[1:], *on_other))
        y_s, z_s = np.full((2, len(x), size), np.nan)
        y_s[:n], z_s[:n] = self.y[rows], self.z[rows]
        return plain_extended_ebp(
            g_inverse,
            self._fixed(x[kept], beta),
            Z[kept],
            effects,
            self.covs[-1],
            (log_mean, log_cov),
            self._residual_pool(beta) if self.empirical else None,
            parts,
            y_s[kept],
            z_s[kept],
            count,
            random,
        )

    def draw_weighted_domain(
        self,
        domain: int,
        x: Array,
        linked: bool,
        beta: Array,
        transforms: tuple[Transform, ...],
        count: int,
        random: np.random.Generator,
    ) -> Array:
        """Do as `draw_domain` for a weighted fit of the paper's model."""
        rows, size = self.rows_of(domain), self.y.shape[1]
        terms = self.x[rows, None] * (self.owner == np.arange(size)[:, None])
        sample = self.y[rows], self.weights[rows], np.ones((len(terms), 1))
        given = WeightedDomain(terms, *sample, self.covs[:1], self.covs[-1])
        y = plain_weighted_ebp(given, beta, self._fixed(x, beta), linked, count, random)
        return to_responses(transforms, y)

    def _fixed(self, x: Array, beta: Array) -> Array:
        return (x * beta) @ np.eye(self.y.shape[1])[self.owner]

    def _residual_pool(self, beta: Array) -> Array:
        """Return the residuals of whole rows, centred and whitened."""
        pairs = zip(self.effects(beta), self.levels, strict=True)
        residuals = (
            self.y - self._fixed(self.x, beta) - sum(values[level] for values, level in pairs)
        )
        residuals = (residuals / self.scales[2][self.levels[0]])[~np.isnan(residuals).any(1)]
        residuals -= residuals.mean(0)
        factor = np.linalg.cholesky(residuals.T @ residuals / len(residuals))
        return residuals @ np.linalg.inv(factor).T

    def _sample_and_rest(
        self, domain: int, x: Array, clusters: Sequence[Array]
    ) -> tuple[Domain, Array, Domain]:
        """Return a domain's sample, its responses, and further units with terms ``x``.

        They take the user's beta, and give responses in units of `scale`.
        """
        rows, by_term = self.rows_of(domain), self.scale[self.owner]
        table = np.hstack([self.x[rows] / by_term, self.y[rows] / self.scale])
        sample, y, _ = self._domain(table, self._members(rows))
        members = [np.ones((len(x), 1))]
        for level, codes in zip(self.levels[1:], clusters, strict=True):
            members.append(1.0 * (codes[:, None] == np.union1d(level[rows], codes)))
        rest = self._stack(x / by_term, members)
        # Both need the same u_d: the domain's effect, the sample's clusters', then the others'.
        z_sample = np.pad(sample.Z, [(0, 0), (0, len(rest.Vu) - len(sample.Vu))])
        return sample._replace(Z=z_sample, Vu=rest.Vu), y, rest

    @cached_property
    def _weighted_domains(self) -> list[WeightedDomain]:
        table, terms, domains = self._orthonormal[0], len(self.owner), []
        for d, scales in enumerate(self.scales[2]):
            rows, covs = self.rows_of(d), self._scaled_covs
            x = table[rows, None, :terms] * (self.owner == np.arange(len(self.scale))[:, None])
            members, cov_e = self._members(rows), covs[-1] * np.outer(scales, scales)
            effects = (
                np.hstack(members),
                np.repeat(covs[:-1], [x.shape[1] for x in members], axis=0),
            )
            domains.append(
                WeightedDomain(x, table[rows, terms:], self.weights[rows], *effects, cov_e)
            )
        return domains

    @cached_property
    def _rows_are_alike(self) -> bool:
        return not self.has_scales and not np.isnan(self.y).any()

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
            of_response, y = np.flatnonzero(self.owner == k), self.y[:, k] / scale
            basis, triangle = np.linalg.qr(self.x[:, of_response])
            table[:, of_response], least_squares[of_response] = (
                basis,
                np.nan_to_num(y, nan=np.nanmean(y)) @ basis,
            )
            table[:, len(self.owner) + k] = y - basis @ least_squares[of_response]
            triangles.append(triangle / scale)
        return table, scipy.linalg.block_diag(*triangles), least_squares

    @cached_property
    def _all_domains(self) -> tuple[list[Domain], list[Array], int]:
        """Return the domains, then the rows of errors alone as one more, and the rows left out."""
        table, terms = self._orthonormal[0], len(self.owner)
        domains, y, pooled, kept = [], [], table[:0], 0
        for d, scales in enumerate(self.scales[2]):
            rows = self.rows_of(d)
            domain, y_d, errors = self._domain(table[rows], self._members(rows))
            kept += len(y_d) // len(self.scale)
            domain, y_d = shown_part(domain, y_d, scales)
            domains.append(domain)
            y.append(y_d)
            pooled = np.concatenate([pooled, errors])
            # Rows of errors alone are alike in every domain, so they can be rotated together.
            if len(pooled) > 2 * table.shape[1] + 50:
                pooled = _rotate(pooled)
        if len(pooled):
            domains.append(self._stack(pooled[:, :terms], [np.zeros((len(pooled), 1))]))
            y.append(pooled[:, terms:].ravel())
        return domains, y, len(table) - kept - len(pooled)

    def _members(self, rows: slice) -> list[Array]:
        """Return, for each level, a column for each effect that marks the units which share it."""
        nested = [1.0 * (codes[:, None] == np.unique(codes)) for codes in self.levels[1:, rows]]
        return [np.ones((rows.stop - rows.start, 1)), *nested]

    def _domain(self, table: Array, members: list[Array]) -> tuple[Domain, Array, Array]:
        """Return the model and the responses for rows [x | y], and any rows of errors alone."""
        errors, terms = table[:0], len(self.owner)
        is_awkward = len(table) * len(self.y) > _WHOLE or self._condition > _WELL_CONDITIONED
        if is_awkward and self._rows_are_alike:
            ends = np.cumsum([level.shape[1] for level in members])
            rotated = _rotate(np.hstack([*members, table]))
            *members, table = np.split(rotated[: ends[-1]], ends, axis=1)
            errors = rotated[ends[-1] :, ends[-1] :]
        return self._stack(table[:, :terms], members), table[:, terms:].flatten(), errors

    def _stack(self, x: Array, members: Sequence[Array]) -> Domain:
        """Build the paper's model, with these columns of effects in place of its column of ones."""
        covs, size = self._scaled_covs, len(self.scale)
        blocks = [cov for cov, incidence in zip(covs, members, strict=False) for _ in incidence.T]
        cov_u = blocks[0] if len(blocks) == 1 else scipy.linalg.block_diag(*blocks)
        domain = Domain.of([x[:, self.owner == k] for k in range(size)], cov_u, covs[-1])
        return domain._replace(Z=np.kron(np.hstack(members), np.eye(size)))


def _rotate(rows: Array) -> Array:
    """Return Q' times the rows, for the Q of their QR decomposition, less the rows of zeros."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
