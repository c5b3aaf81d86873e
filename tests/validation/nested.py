"""A likelihood with any number of levels of effects, from the whole survey's covariance matrix.

It has as much of `Likelihood` as the checks use, so they can be tried on more than one level.
"""

from types import SimpleNamespace

import numpy as np

from bnerkit.core.matrices import symmetric_basis


class Nested:
    def __init__(self, x, y, levels, reml=True):
        self.x, self.y, self.reml = x, y, reml
        self.shared = [1.0 * (codes[:, None] == codes) for codes in [*levels, np.arange(len(y))]]
        self.mean_sizes = np.array([len(y) / len(np.unique(codes)) for codes in levels])

    def take(self, index):
        return self

    def moment_start(self):
        return np.tile(np.diag(self.y.var(0)), (1, len(self.shared), 1, 1))

    def evaluate(self, covs):
        x, y = self.x, self.y.ravel()
        v = np.array([sum(map(np.kron, self.shared, member)) for member in covs])
        inverse = np.linalg.inv(v)
        beta_cov = np.linalg.inv(x.T @ inverse @ x)
        to_beta = beta_cov @ x.T @ inverse
        p = inverse - inverse @ x @ to_beta
        deviance = np.linalg.slogdet(2 * np.pi * v)[1] + p @ y @ y
        deviance -= self.reml * np.linalg.slogdet(2 * np.pi * beta_cov)[1]
        return SimpleNamespace(
            deviance=deviance, beta=to_beta @ y, beta_cov=beta_cov, inverse=inverse, p=p
        )

    def information(self, at):
        size = self.y.shape[1]
        frames = np.tile(np.eye(size), (len(at.p), len(self.shared), 1, 1))
        return self._traces(at, self._slopes(frames))[1] / 2

    def derivatives(self, at, frames):
        slopes, py = self._slopes(frames), at.p @ self.y.ravel()
        first, second = self._traces(at, slopes)
        pulled = np.einsum("bmij,bj->bmi", slopes, py)
        return first - np.einsum("bmi,bi->bm", pulled, py), 2 * pulled @ at.p @ pulled.mT - second

    quick_derivatives = derivatives

    def _slopes(self, frames):
        basis = symmetric_basis(self.y.shape[1])
        by_member = [zip(self.shared, member, strict=True) for member in frames]
        return np.array(
            [
                [np.kron(same, f @ a @ f.T) for same, f in pairs for a in basis]
                for pairs in by_member
            ]
        )

    def _traces(self, at, slopes):
        products = (at.p if self.reml else at.inverse)[:, None] @ slopes
        return np.einsum("bmii->bm", products), np.einsum("bmij,bnji->bmn", products, products)
