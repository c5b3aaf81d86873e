"""A logistic mixed model for responses that are yes or no."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bnerkit as bk


def logistic(units: bk.PymcUnits) -> None:
    """Build a logistic model with normal effects, for one or two responses of 0 and 1.

    A response's mean is then a proportion. Two responses have correlated effects, and within a
    unit they share an odds ratio (Dale 1986), which leaves each its own logistic model.

    Parameters
    ----------
    units : PymcUnits
        Of a model with ``transform="identity"``.
    """
    model = units.model
    for name, transform in zip(model.responses, model.transforms, strict=True):
        if transform != bk.Identity() or not np.isin(units.y[name].get_value(), [0, 1]).all():
            raise bk.InputError(
                f'The logistic model needs {name!r} coded as 0 and 1, and transform="identity" '
                "(--transform identity)."
            )

    shared = bk.models.effects("u", "domain", 1)[:, units.domain]
    for dim, position in units.nested.items():
        shared += bk.models.effects("v", dim, 1)[:, position]
    log_odds = [
        bk.models.regression(units, name, 0, 2.5) + shared[k]
        for k, name in enumerate(model.responses)
    ]
    name, *others = model.responses
    first = pm.Bernoulli(name, logit_p=log_odds[0], observed=units.y[name], dims="unit")

    for name in others:
        log_ratio = pm.Normal("log_odds_ratio", 0, 2.5)
        # The log odds after a first response of 0 must average out to this response's own chance.
        # That is a quadratic in the odds, and this is its positive root.
        p, q = map(pm.math.sigmoid, log_odds)
        b = (1 - p - q) * pt.exp(-log_ratio / 2) + (p - q) * pt.exp(log_ratio / 2)
        after_no = (log_odds[1] - log_ratio) / 2 - pt.arcsinh(b * pt.cosh(log_odds[1] / 2))
        given = after_no + log_ratio * first
        pm.Bernoulli(name, logit_p=given, observed=units.y[name], dims="unit")
