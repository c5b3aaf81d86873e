"""The density of an error that is resampled from the survey's residuals (``errors="empirical"``).

A unit of a mixture's component is its mean, plus a residual, plus a small normal term for the
spread of the locations within the component. Here the variance of that term is called the *blur*.
The density of residual plus normal is a convolution, which is tabulated by the fast Fourier
transform for a few blurs, and then interpolated.

Shapes in this file: P components, b members (draws of the effects or the parameters) and G nodes of
the grid in ``grid.py``.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.matrices import root
from .mixture import Mixture

_TABULATED_BLURS = 9
_NEGLIGIBLE_BLUR = 1e-8  # as a share of the error variance
# The tables reach past the extreme residuals by so many grid steps, for the tails of the smoothing
# filter, and by so many standard deviations of the largest blur.
_MARGIN_IN_STEPS = 16
_MARGIN_IN_SDS = 7
_ENTRIES_PER_STEP = 24  # a table has at least this many entries in each step of the grid
_CUTOFF_FREQUENCY = 2.5  # in radians per step; a grid can hold frequencies up to pi


class ResidualDensity:
    """The density of response ``k`` around the mean of each component of a ``mixture``.

    The residuals are smoothed just enough for a grid whose ``step`` is this many standard
    deviations of the error. The tables are in those units too.

    Attributes
    ----------
    error_sd : (P, b)
        The standard deviation of each component's error.
    lowest, highest : (P, b)
        The deviations from a component's mean outside which its density is zero.
    """

    def __init__(self, mixture: Mixture, k: int, step: float) -> None:
        """Tabulate the density of a residual plus a normal term, for a few variances of that term.

        The residuals of response ``k`` are scaled to a variance of 1, and binned on a fine, even
        table that starts at ``_start`` and has steps of ``_spacing``. That histogram is then
        convolved with each normal density, which gives ``_tables`` ``(blurs, entries)``.
        """
        assert mixture.density.residuals is not None
        uncorrelated_residuals, probabilities = mixture.density.residuals
        cov_e = mixture.density.cov[0]
        unscaled_sd = np.sqrt(cov_e[k, k])
        # Row k of the Cholesky factor turns uncorrelated residuals into errors of response k.
        residuals = uncorrelated_residuals @ root(cov_e)[k] / unscaled_sd

        # The units of a component differ a little in x'beta + u. That variance, over the error's,
        # is the blur by which the residuals are smoothed.
        location_variance = mixture.cov[..., k, k]
        error_sd = unscaled_sd * mixture.error_scale[..., k]
        self.error_sd = np.broadcast_to(error_sd, location_variance.shape)
        self._blur = location_variance / self.error_sd**2
        largest_blur = float(self._blur.max())
        self._tabulated_blurs = _blurs_to_tabulate(largest_blur)

        margin = _MARGIN_IN_STEPS * step + _MARGIN_IN_SDS * np.sqrt(largest_blur)
        self._start = residuals.min() - margin
        end = residuals.max() + margin
        self.lowest = self._start * self.error_sd
        self.highest = end * self.error_sd

        fewest_entries = _ENTRIES_PER_STEP * (end - self._start) / step
        entries = 2 ** int(np.ceil(np.log2(fewest_entries)))  # a power of 2 suits the transform
        self._spacing = (end - self._start) / entries
        positions = (residuals - self._start) / self._spacing
        masses = _linear_binning(positions, probabilities, entries)
        self._tables = _smoothed_densities(masses, self._spacing, self._tabulated_blurs, step)

    def at(self, deviations: Array) -> Array:
        """Return the density at ``deviations`` ``(P, b, G)`` of y from each component's mean.

        It is interpolated linearly within a table, and then between the two nearest blurs.

        A *blur* is the variance of x'beta + u among a component's units, relative to the error's.
        There is a table of the residuals' density for each of a few blurs, so that none need be
        computed for each component.
        """
        entries = self._tables.shape[1]
        error_sd = self.error_sd[..., None]
        # Standardise each deviation, and find its place in a table: an entry and a fraction. The
        # density is divided by `error_sd` at the end, to return to the units of y.
        position = np.clip((deviations / error_sd - self._start) / self._spacing, 0, entries - 2)
        index = position.astype(np.intp)
        fraction = np.subtract(position, index, out=position)

        blurs = self._tabulated_blurs
        if len(blurs) == 1:
            return self._interpolate(index, fraction) / error_sd

        lower_table = np.searchsorted(blurs, self._blur, "right") - 1
        lower_table = np.minimum(lower_table, len(blurs) - 2)
        upper_weight = (self._blur - blurs[lower_table]) / np.diff(blurs)[lower_table]
        upper_weight = upper_weight[..., None]
        # The tables lie end to end, so table t begins at t * entries.
        index += entries * lower_table[..., None]
        density = (1 - upper_weight) * self._interpolate(index, fraction)
        density += upper_weight * self._interpolate(index + entries, fraction)
        return density / error_sd

    def _interpolate(self, index: Array, fraction: Array) -> Array:
        """Read the tables, laid end to end, a ``fraction`` of the way from an entry to the next."""
        at_index = self._tables.take(index)
        return at_index + fraction * (self._tables.take(index + 1) - at_index)


def _blurs_to_tabulate(largest: float) -> Array:
    """Return variances from zero to the ``largest``, with evenly spaced standard deviations.

    A *blur* is the variance of a small normal term that is added to the residuals. Their density is
    tabulated for these few, and interpolated for any other.
    """
    count = _TABULATED_BLURS if largest > _NEGLIGIBLE_BLUR else 1
    return largest * np.linspace(0, 1, count) ** 2


def _linear_binning(positions: Array, probabilities: Array, entries: int) -> Array:
    """Divide each probability between the two table entries around its position.

    The nearer entry gets the larger part, so that the mean is kept.

    This puts the residuals on an even grid, as the fast Fourier transform needs.

    A probability of 0.2 at position 3.25 gives 0.15 to entry 3, and 0.05 to entry 4.
    """
    whole_part, fraction = np.divmod(positions, 1)
    below = whole_part.astype(int)
    masses = np.bincount(below, probabilities * (1 - fraction), entries)
    masses += np.bincount(below + 1, probabilities * fraction, entries)
    return masses


def _smoothed_densities(masses: Array, spacing: float, blurs: Array, step: float) -> Array:
    """Turn ``masses`` that lie ``spacing`` apart into a density for each blur, (blurs, entries).

    The masses are the binned residuals, and a *blur* is the variance of a normal term added to
    them.

    Convolution multiplies Fourier transforms. At the frequency w, a normal of variance v has the
    transform exp(-v w^2 / 2). A second factor, exp(-(w / cutoff)^8), removes the detail that a grid
    with this ``step`` cannot hold. Its first seven derivatives are zero at w = 0, so it leaves the
    first seven moments as they are.
    """
    entries = len(masses)
    frequencies = 2 * np.pi * np.fft.rfftfreq(entries, spacing)
    # Linear binning and linear interpolation each add a variance of about spacing^2 / 6.
    variances = blurs[:, None] - spacing**2 / 3
    log_low_pass = -((frequencies * step / _CUTOFF_FREQUENCY) ** 8)
    damping = np.exp(log_low_pass - variances * frequencies**2 / 2)
    densities = np.fft.irfft(np.fft.rfft(masses) * damping, entries) / spacing
    densities[:, [0, 1, -2, -1]] = 0  # anything outside the table is read at its ends
    return densities
