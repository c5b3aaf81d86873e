"""The checks of a model's scales and zeros, and its plain draws of a domain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy

from ..core.logistic import PRIOR_SD, most_variance
from ..core.matrices import Array, diagonal
from ..data.model import survey_of
from .claims import Claim
from .dense import DenseSurvey
from .dense_uneven import DenseUneven
from .plain_likelihood import Domain, blup
from .plain_refined_ebp import ZeroPart, plain_refined_ebp
from .plain_uneven import masses, shown_part
from .plain_zeros import laplace
from .verdicts import Row, judged, skipped


def check_scales(claim: Claim, dense: DenseSurvey) -> Iterator[Row]:
    """Hold the reported error scales to the plain ones."""
    if claim.error_scales is not None and isinstance(dense, DenseUneven):
        mean, cov, _ = dense.scales
        difference = np.abs(claim.error_scales / np.exp(mean + diagonal(cov) / 2)[:-1] - 1).max()
        yield judged("error scales", difference, 1e-4, "relative to the plain ones")


def check_zeros(claim: Claim, dense: DenseSurvey, tolerance: float) -> Iterator[Row]:
    """Say how far each logistic part is from the maximum of the plain Laplace likelihood."""
    for k, values in (claim.zeros or {}).items():
        name = f"zeros of {claim.model.responses[k]}"
        if dense.obstacle:
            yield skipped(name, dense.obstacle)
            continue
        distance = PlainZeros(claim, dense, k, bool(claim.weighted)).distance_to_maximum(values)
        yield judged(
            name, distance, tolerance, "standard errors to the maximum of the logistic part"
        )


class PlainZeros:
    """The logistic part of response ``k``. Its ``values`` are coefficients, then variances."""

    def __init__(self, claim: Claim, dense: DenseSurvey, k: int, weighted: bool) -> None:
        other, both = dense.y[:, -1 - k], len(survey_of(claim.model).zeros) == 2
        linked = claim.correlated and not (both and k == 0)
        self.links = np.array([linked and both, linked])
        extra = np.c_[np.isnan(other), np.nan_to_num(other)][:, self.links]
        self.x, self.dense, self.k = np.c_[dense.x[:, dense.owner == k], extra], dense, k
        self.weights = dense.weights if weighted else np.ones(len(other))

    def domain(
        self, domain: int, values: Array, Z: Array | None = None
    ) -> tuple[float, Array, Array]:
        """Return `laplace` for a domain. ``Z`` may add effects that have no sampled unit."""
        rows, terms = self.dense.rows_of(domain), self.x.shape[1]
        Z = np.hstack(self.dense._members(rows)) if Z is None else Z
        mass, power = masses(self.weights[rows], self.dense.levels[-1, rows])
        power = np.r_[1, power, np.ones(Z.shape[1])][: Z.shape[1]]
        sd = np.sqrt(np.r_[values[terms], np.full(Z.shape[1] - 1, values[-1])])
        is_zero = np.isnan(self.dense.y[rows, self.k])
        return laplace(self.x[rows] @ values[:terms], Z, sd, is_zero, mass, power)

    def distance_to_maximum(self, values: Array) -> float:
        """Return the longest Newton step along orthogonal directions, in standard errors."""
        n, terms = self.x.shape
        steps = np.linalg.pinv(np.linalg.qr(self.x, mode="r")).T * np.sqrt(n)
        steps = 1e-3 * scipy.linalg.block_diag(steps, np.diag(values[terms:] + 0.1))

        def loglik(at: Array) -> float:
            total = sum(self.domain(d, at)[0] for d in range(self.dense.levels[0, -1] + 1))
            return total - np.mean((self.x @ at[:terms]) ** 2) / PRIOR_SD**2 / 2

        here, longest = loglik(values), 0.0
        most = most_variance(np.isnan(self.dense.y[:, self.k]))
        for step in steps:
            one, two = loglik(values + step), loglik(values + 2 * step)
            slope, curvature = (4 * one - two - 3 * here) / 2, abs(two - 2 * one + here)
            # A variance may rest against an end of its range.
            own = values[terms:][step[terms:] > 0]
            if not ((own == 0) & (slope < 0) | (own > 0.999 * most) & (slope > 0)).any():
                longest = max(longest, abs(slope) / np.sqrt(curvature + 1e-14))
        return longest


class PlainDomains:
    """Draws whole domains under a model's refinements, with the plain twins alone."""

    def __init__(
        self, claim: Claim, beta: Array, dense: DenseSurvey, zeros: dict[int, Array]
    ) -> None:
        self.claim, self.beta, self.dense, self.zeros = claim, beta, dense, zeros
        self.survey = survey_of(claim.model)
        own = dense if isinstance(dense, DenseUneven) else DenseUneven.of(self.survey, dense.covs)
        assert isinstance(own, DenseUneven)
        self.log_mean, self.log_cov, self.working = own.scales

    def _fixed(self, x: Array) -> Array:
        return (x * self.beta) @ np.eye(self.dense.y.shape[1])[self.dense.owner]

    @cached_property
    def pool(self) -> Array | None:
        """The whole pairs of residuals, centred and whitened, if errors are drawn from them."""
        if not self.survey.empirical:
            return None
        dense = self.dense
        effects = sum(
            own[level] for own, level in zip(dense.effects(self.beta), dense.levels, strict=True)
        )
        residuals = (dense.y - self._fixed(dense.x) - effects) / self.working[dense.levels[0]]
        residuals = residuals[~np.isnan(residuals).any(1)]
        residuals -= residuals.mean(0)
        return (
            residuals
            @ np.linalg.inv(np.linalg.cholesky(residuals.T @ residuals / len(residuals))).T
        )

    def draw(
        self,
        domain: int,
        x: Array,
        cluster: Array | None,
        linked: bool,
        g_inverse: Callable[[Array], Array],
        count: int,
        random: np.random.Generator,
    ) -> Array:
        """Draw a domain of units with terms ``x``, and its sample too if that is ``linked``."""
        dense, rows, size = self.dense, self.dense.rows_of(domain), self.dense.y.shape[1]
        n, x = rows.stop - rows.start, np.vstack([dense.x[rows], x])
        Z = np.ones((len(x), 1))
        if cluster is not None:
            codes = np.r_[dense.levels[1, rows], cluster]
            Z = np.c_[Z, codes[:, None] == np.unique(codes)]
        covs = [dense.covs[0], *[dense.covs[1]] * (Z.shape[1] - 1)]
        terms = [x[:n, dense.owner == k] for k in range(size)]
        sample = Domain.of(terms, scipy.linalg.block_diag(*covs), dense.covs[-1])
        sample = sample._replace(Z=np.kron(Z[:n], np.eye(size)))
        effects = blup(*shown_part(sample, dense.y[rows].ravel(), self.working[domain]), self.beta)

        kept, parts = slice(0 if linked else n, None), []
        for k, values in self.zeros.items():
            part, own = PlainZeros(self.claim, dense, k, weighted=False), (dense.owner == k).sum()
            on_other = np.zeros(2)
            on_other[part.links] = values[own : part.x.shape[1]]
            fixed = x[kept, dense.owner == k] @ values[:own]
            parts.append(ZeroPart(k, fixed, part.domain(domain, values, Z[:n])[1:], *on_other))
        y_s, z_s = np.full((2, len(x), size), np.nan)
        y_s[:n], z_s[:n] = dense.y[rows], self.survey.z[rows]
        return plain_refined_ebp(
            g_inverse,
            self._fixed(x[kept]),
            Z[kept],
            effects,
            dense.covs[-1],
            (self.log_mean[domain], self.log_cov[domain]),
            self.pool,
            parts,
            y_s[kept],
            z_s[kept],
            count,
            random,
        )
