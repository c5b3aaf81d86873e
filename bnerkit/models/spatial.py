"""The paper's model, with effects that are alike in neighbouring domains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse.csgraph import connected_components, laplacian

import bnerkit as bk


def spatial(
    neighbours: Any, *, key: str | Sequence[str] | None = None
) -> Callable[[bk.PymcUnits], None]:
    """Return a build function with normal errors and BYM2 effects (Riebler and others 2016).

    A share ``phi`` of the effects' variance is smooth over the map, and the rest is independent.
    An island's effect is wholly independent. Fit it with ``domains=population``, so that a domain
    without a sample borrows from its neighbours. `moran_test` says whether it is worth trying.

    Parameters
    ----------
    neighbours : table, list of pairs, or shapes
        As in `adjacency`.
    key : str or list of str, optional
        The shapes' property that holds the domain codes. The default is the model's domain column.
    """

    def spatial(units: bk.PymcUnits) -> None:
        model, domains = units.model, pm.modelcontext(None).coords["domain"]
        borders = bk.adjacency(neighbours, domains, key=key or model.domain).to_numpy()
        variances, patterns = np.linalg.eigh(_smooth_covariance(borders))
        variances, patterns = pm.Data("variances", variances), pm.Data("patterns", patterns)
        ys = [units.y[name].get_value() for name in model.responses]
        sd = pm.Data("sd", np.std(ys, axis=1))

        # The covariance is (1 - phi) I + phi C, whose square root has the eigenvectors of C.
        phi = pm.Beta("phi", 1, 1, dims="response")[:, None]
        independent = bk.models.effects("u", "domain", sd)
        u = (independent @ patterns * pt.sqrt(1 - phi + phi * variances)) @ patterns.T
        shared = pm.Deterministic("effect", u, dims=("response", "domain"))[:, units.domain]
        for dim, position in units.nested.items():
            shared += bk.models.effects("v", dim, sd)[:, position]

        sigma = pm.Exponential("sigma_e", scale=sd, dims="response")
        shift, left = 0, 1  # of a standardised error, given the first response's
        for k, (name, y) in enumerate(zip(model.responses, ys, strict=True)):
            mean = bk.models.regression(units, name, y.mean(), 2.5 * y.std()) + shared[k]
            law = mean + sigma[k] * shift, sigma[k] * left
            drawn = pm.Normal(name, *law, observed=units.y[name], dims="unit")
            if k + 1 < len(ys):
                rho = pm.Uniform("rho_e", -1, 1)
                shift, left = rho * (drawn - mean) / sigma[k], pt.sqrt(1 - rho**2)

    return spatial


def _smooth_covariance(borders: Any) -> Any:
    """Return that of an intrinsic CAR, which sums to zero on each connected part of the map.

    Each part is scaled to a geometric mean variance of 1, and an island has a variance of 1
    (Freni-Sterrantino, Ventrucci and Rue 2018).
    """
    covariance, (_, part) = np.eye(len(borders)), connected_components(borders)
    for label in np.flatnonzero(np.bincount(part) > 1):
        block = np.ix_(part == label, part == label)
        level = 1 / np.sum(part == label)  # adding it makes the Laplacian invertible
        inverse = np.linalg.inv(laplacian(borders[block]) + level) - level
        covariance[block] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance
