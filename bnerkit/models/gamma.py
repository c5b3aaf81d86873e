"""A gamma mixed model of amounts, with a hurdle for zeros."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bnerkit as bk


def gamma(units: bk.PymcUnits) -> None:
    """Build a gamma model in which the terms and effects add up to the log of the mean.

    It models the mean itself, so nothing has to be transformed back. A response with zeros gets a
    *hurdle*: a logistic model of being positive. Two responses have correlated effects, and the
    second is also regressed on how far the first lies from its mean.

    Parameters
    ----------
    units : PymcUnits
        Of a model with ``transform="identity"``.
    """
    model, of_first = units.model, dict[str, Any]()
    for name, transform in zip(model.responses, model.transforms, strict=True):
        if transform != bk.Identity() or units.y[name].get_value().min() < 0:
            raise bk.InputError(
                f"The gamma model needs {name!r} never to be negative, and "
                'transform="identity" (--transform identity): it takes the log of the mean itself.'
            )

    shared = bk.models.effects("u", "domain", 1)[:, units.domain]
    for dim, position in units.nested.items():
        shared += bk.models.effects("v", dim, 1)[:, position]
    for k, name in enumerate(model.responses):
        y = units.y[name].get_value()
        log_mean = bk.models.regression(units, name, np.log(y[y > 0].mean()), 2.5) + shared[k]
        log_mean += sum(pm.Normal(f"slope_{label}") * x for label, x in of_first.items())
        shape = pm.LogNormal(f"shape_{name}", 1, 1.5)
        law = {"alpha": shape, "beta": shape * pt.exp(-log_mean), "observed": units.y[name]}
        if y.all():
            drawn = pm.Gamma(name, **law, dims="unit")
        else:
            chance = pm.math.sigmoid(_log_odds_of_positive(units, name, of_first))
            drawn = pm.HurdleGamma(name, chance, **law, dims="unit")
        ratio = pt.switch(drawn > 0, drawn * pt.exp(-log_mean), 1)
        of_first = {"log_ratio": pt.log(ratio)} | ({} if y.all() else {"zero": pt.eq(drawn, 0)})


def _log_odds_of_positive(units: bk.PymcUnits, name: str, of_first: dict[str, Any]) -> Any:
    log_odds = bk.models.regression(units, name, 0, 2.5, name="hurdle")
    for dim, position in ({"domain": units.domain} | units.nested).items():
        sigma = pm.Exponential(f"hurdle_sigma_{dim}_{name}", 1)
        log_odds += sigma * pm.Normal(f"hurdle_{dim}_{name}_", dims=dim)[position]
    return log_odds + sum(pm.Normal(f"hurdle_slope_{k}", 0, 2) * x for k, x in of_first.items())
