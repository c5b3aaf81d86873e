"""One response's distribution in each area, as masses on an even grid of y.

The density is smooth, so a few dozen nodes hold it and polynomials fill in between them. What is
averaged need not be smooth: it is evaluated on a finer grid, which does not depend on the area.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial

from ...core.arrays import Array
from ...core.matrices import root
from .mixture import Mixture

_NEIGHBOURS = 6  # on each side of a point, through which its polynomial goes
_STEP = 0.4  # of the grid, in standard deviations of a normal error
_BELOW, _ABOVE = 6.0, 8.5  # its reach, likewise; exp(y) makes the upper tail count for more
_BLURS = 9


class Marginal:
    """Response ``k`` of a mixture, leaving out its zeros, on a grid that also spans ``cover``.

    ``detail`` is the step under errors from the residuals, whose density is less smooth.

    Attributes
    ----------
    masses : (b, A, G) shares of each area's weight, at ``start + step * arange(G)``.
    """

    def __init__(self, mixture: Mixture, k: int, cover: Array, detail: float) -> None:
        residuals, cov_e = mixture.density.residuals, mixture.density.cov
        whole = mixture.with_errors(cov_e)
        mean, spread = whole.mean[..., k], np.sqrt(whole.cov[..., k, k])
        low, high, self.step = -_BELOW * spread, _ABOVE * spread, _STEP * spread.min()
        if residuals is not None:
            scale, blur = mixture.scale[..., k], mixture.cov[..., k, k]
            shape = _Shape(residuals, cov_e[0], k, scale, blur, detail)
            (low, high), self.step = shape.reach, detail * shape.unit.min()
        self.start = min((mean + low).min(), cover.min(initial=np.inf) - self.step)
        end = max((mean + high).max(), cover.max(initial=-np.inf) + self.step)
        y = self.start + self.step * np.arange(int((end - self.start) / self.step) + 2)

        apart = y - mean[..., None]
        if residuals is not None:
            density = shape.density(apart)
        else:
            density = np.square(apart)
            density *= (-0.5 / spread**2)[..., None]
            density -= np.log(np.sqrt(2 * np.pi) * spread)[..., None]
            np.exp(np.maximum(density, -700, out=density), out=density)
        if k in mixture.density.zeros:
            loadings = whole.cov[..., k] / spread[..., None]
            patterns = whole.patterns([loadings], [apart / spread[..., None]])
            density *= sum(chance for zeros, chance in patterns.items() if k not in zeros)
        self.masses = mixture.average(density) * self.step

    def points(self, parts: int, beyond: int = 0) -> Array:
        """Cut each step into ``parts``, and go some points ``beyond`` each end."""
        last = (self.masses.shape[-1] - 1) * parts
        return self.start + self.step / parts * np.arange(-beyond, last + beyond + 1)

    def mean(self, function: Callable[[Array], Array], parts: int) -> Array:
        """Integrate a function of y, which is evaluated at ``parts`` points in each step."""
        values, kernel = function(self.points(parts, _NEIGHBOURS * parts)), _kernels(parts)[0]
        return self.masses @ (sliding_window_view(values, len(kernel))[::parts] @ kernel / parts)

    def above(self, parts: int) -> Array:
        """Return the share above each of the `points`, ``(b, A, points)``."""
        count = self.masses.shape[-1]
        flat = self.masses.reshape(-1, count) @ _shares_above(count, parts)
        return flat.reshape(*self.masses.shape[:2], -1)


@cache
def _kernels(parts: int) -> tuple[Array, Array]:
    """Return how a unit of mass at a node is spread over the points around it, and its integral."""
    offsets, density, so_far, total = np.arange(parts) / parts, [], [], 0.0
    nodes = np.arange(1 - _NEIGHBOURS, _NEIGHBOURS + 1)
    for node in nodes[::-1]:
        lagrange = Polynomial.fromroots(nodes[nodes != node])
        lagrange /= lagrange(node)
        density.append(lagrange(offsets))
        so_far.append(total + lagrange.integ()(offsets))
        total += lagrange.integ()(1)
    return np.r_[(*density, 0)], np.r_[(*so_far, 1)]


@lru_cache(maxsize=16)
def _shares_above(count: int, parts: int) -> Array:
    distance = np.arange((count - 1) * parts + 1) - parts * np.arange(count)[:, None]
    return 1 - _kernels(parts)[1].take(distance + _NEIGHBOURS * parts, mode="clip")


class _Shape:
    """The density of a residual times its scale, plus a normal of variance ``blur``.

    The residuals are smoothed to what the grid can hold, by a filter that keeps their first seven
    moments. One table is made for each of a few blurs, and the others lie between.
    """

    def __init__(
        self,
        residuals: tuple[Array, Array],
        cov: Array,
        k: int,
        scale: Array,
        blur: Array,
        step: float,
    ) -> None:
        (pool, chances), spread = residuals, np.sqrt(cov[k, k])
        values = pool @ root(cov)[k] / spread
        self.unit = np.broadcast_to(spread * scale, blur.shape)
        self._blur = blur / self.unit**2
        most = float(self._blur.max())
        self._blurs = most * np.linspace(0, 1, _BLURS if most > 1e-8 else 1) ** 2
        margin = 16 * step + 7 * np.sqrt(most)
        self._low, high = values.min() - margin, values.max() + margin
        self.reach = self._low * self.unit, high * self.unit

        size = 2 ** int(np.ceil(np.log2(24 * (high - self._low) / step)))
        self._spacing = (high - self._low) / size
        index, part = np.divmod((values - self._low) / self._spacing, 1)
        masses = np.bincount(index.astype(int), chances * (1 - part), size)
        masses += np.bincount(index.astype(int) + 1, chances * part, size)
        waves = 2 * np.pi * np.fft.rfftfreq(size, self._spacing)
        # Sharing a value between two points, and reading between two, each add a little variance.
        blurs = self._blurs[:, None] - self._spacing**2 / 3
        kept = np.exp(-((waves * step / 2.5) ** 8) - blurs * waves**2 / 2)
        self._tables = np.fft.irfft(np.fft.rfft(masses) * kept, size) / self._spacing
        self._tables[:, [0, 1, -2, -1]] = 0

    def density(self, apart: Array) -> Array:
        """Return it at ``(P, b, G)`` distances from each component's mean."""
        size, blurs = self._tables.shape[1], self._blurs
        place = np.clip((apart / self.unit[..., None] - self._low) / self._spacing, 0, size - 2)
        index = place.astype(np.intp)
        place -= index

        def read(index: Array) -> Array:
            left = self._tables.take(index)
            return left + place * (self._tables.take(index + 1) - left)

        if len(blurs) == 1:
            return read(index) / self.unit[..., None]
        table = np.minimum(np.searchsorted(blurs, self._blur, "right") - 1, len(blurs) - 2)
        part = ((self._blur - blurs[table]) / np.diff(blurs)[table])[..., None]
        index += size * table[..., None]
        return ((1 - part) * read(index) + part * read(index + size)) / self.unit[..., None]
