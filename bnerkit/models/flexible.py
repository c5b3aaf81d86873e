"""The paper's model, with slopes, a spread and a shape of its own for each domain."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bnerkit as bk


def flexible(units: bk.PymcUnits) -> None:
    """Build a model with slopes and an error scale by domain, and errors that need not be normal.

    The errors are a mixture of a narrow normal and a wide one. The wide one gives heavy tails, and
    its ``gap`` from the narrow one gives skewness. Every prior is centred on the paper's model, so
    a departure from that has to be shown by the survey.

    Parameters
    ----------
    units : PymcUnits
    """
    model, domain = units.model, units.domain
    xs, ys = ([data[name].get_value() for name in model.responses] for data in (units.x, units.y))
    residuals = [y - x @ np.linalg.lstsq(x, y)[0] for x, y in zip(xs, ys, strict=True)]
    sd = pm.Data("residual_sd", np.std(residuals, axis=1))  # the unit of the priors

    shared = bk.models.effects("u", "domain", sd)[:, domain]
    for dim, position in units.nested.items():
        stretch = pt.exp(bk.models.effects("cluster_scale", "domain", 0.3))
        shared += stretch[:, domain] * bk.models.effects("v", dim, sd)[:, position]
    sigma = pm.LogNormal("sigma_e", pt.log(sd), 0.5, dims="response")
    scales = sigma[:, None] * pt.exp(bk.models.effects("scale", "domain", 0.15))

    first_error = None
    for k, (name, x, y) in enumerate(zip(model.responses, xs, ys, strict=True)):
        share, gap, ratio = _shape(name, y)
        variance = 1 + share * (ratio**2 - 1) + share * (1 - share) * gap**2
        scale = (scales[k] / pt.sqrt(variance))[domain]  # of the narrow normal
        mean = bk.models.regression(units, name, y.mean(), 2.5 * y.std()) + shared[k]
        if (z := _standardised(units, name, x)) is not None:
            terms = f"{name}_slope"
            spread = pm.Exponential(f"sigma_slopes_{name}", scale=0.1 * sd[k], dims=terms)
            slopes = spread * pm.Normal(f"slopes_{name}_", dims=("domain", terms))
            mean += (z * slopes[domain]).sum(1)
        if first_error is not None:
            mean += pm.Normal("dependence") * scale * first_error

        law = mean, scale, share, gap[domain], ratio, _ceiling(name, y, model.transforms[k])
        drawn = pm.CustomDist(
            name, *law, logp=_log_density, dist=_draw, observed=units.y[name], dims="unit"
        )
        first_error = (drawn - mean) / scale


def _shape(name: str, y: Any) -> tuple[Any, Any, Any]:
    """Declare the wide normal's share, its gap by domain, and its sd, in sds of the narrow one."""
    # On grades and the like a narrow normal would settle on one value, so their errors stay normal.
    is_smooth = pm.Data(f"smooth_{name}", 1.0 * (np.unique_counts(y).counts.max() < len(y) / 10))
    by_domain = pm.Normal(f"gaps_{name}_", dims="domain")
    gap = pm.Normal(f"gap_{name}", 0, 0.5) + pm.Exponential(f"sigma_gap_{name}", 5) * by_domain
    ratio = 1 + is_smooth * pm.HalfNormal(f"widening_{name}", 0.5)
    return pm.Beta(f"share_{name}", 2, 4), is_smooth * gap, ratio


def _standardised(units: bk.PymcUnits, name: str, x: Any) -> Any:
    """Return the terms in the survey's sds from its means, or None for an intercept alone."""
    terms = units.model.terms.to_frame().loc[name, "term"].tolist()
    first = int(terms[0] == "Intercept")
    if first == len(terms):
        return None
    pm.modelcontext(None).add_coord(f"{name}_slope", terms[first:])
    centre, sd = x.mean(0)[first:], x.std(0)[first:]
    z = units.x[name][:, first:] - pm.Data(f"centres_{name}", centre)
    z *= pm.Data(f"per_sd_{name}", np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0))
    # A domain's few units cannot vouch for its slope far from the centre.
    return pt.clip(z, -2, 2)


def _ceiling(name: str, y: Any, transform: bk.Transform) -> Any:
    """Return ten times the survey's largest value: under a log, one wild unit can make a mean."""
    least, top = transform.lower, np.array(np.inf)
    if np.isfinite(least):
        top = transform.forward(least + 10 * (transform.inverse(y).max() - least))
    return pm.Data(f"ceiling_{name}", top)


def _log_density(y: Any, mean: Any, scale: Any, share: Any, gap: Any, ratio: Any, _: Any) -> Any:
    error = (y - mean) / scale + share * gap
    narrow = pt.log1p(-share) - error**2 / 2
    wide = pt.log(share / ratio) - ((error - gap) / ratio) ** 2 / 2
    return wide + pt.softplus(narrow - wide) - pt.log(np.sqrt(2 * np.pi) * scale)


def _draw(mean: Any, scale: Any, share: Any, gap: Any, ratio: Any, ceiling: Any, size: Any) -> Any:
    z, is_wide = pm.Normal.dist(size=size), pm.Uniform.dist(size=size) < share
    error = pt.switch(is_wide, gap + ratio * z, z) - share * gap
    return pt.minimum(mean + scale * error, ceiling)
