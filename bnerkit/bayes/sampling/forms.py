"""The model's forms in ordinary PyMC: `pymc_model`, and one that is compiled once and reused."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...errors import InputError, SamplingWarning, check_choice, warn
from ...survey.model import Model, refuse_options, survey_of
from ..draws import domain_labels, locate_survey_domains, model_coordinates, storable
from ..libraries import pm, pt, runs_as_python, shape_of
from ..priors import PriorArrays, Priors, resolve_priors
from ..target import Quadratic, Target, bayes_estimator, build_target, tree_data
from .likelihoods import add_zeros, size_class_likelihood, tree_likelihood, zero_data
from .variables import Spread, add_coefficients, add_scales, add_spread, times, whitening


def pymc_model(
    model: Model,
    *,
    priors: Priors | None = None,
    form: str = "collapsed",
    weighted: bool = False,
    standard_effects: Callable[[], Any] | None = None,
    domains: Iterable[Any] | None = None,
) -> pm.Model:
    """Return a new PyMC model of the survey, to inspect, extend or sample yourself.

    All three forms have the same posterior. `BayesFit.from_idata` turns draws from either of the
    first two into a fit that can predict.

    Parameters
    ----------
    model : Model
    priors : Priors, optional
    form : {"collapsed", "textbook", "marginal"}
        ``"collapsed"`` has ``beta``, ``sigma_u``, ``rho_u``, ``sigma_e`` and ``rho_e``, with the
        domain effects integrated out of its potential ``likelihood``. ``"textbook"`` adds the
        effects ``u`` and observes every unit, as ``y``. ``"marginal"`` wraps the compiled density
        that `fit_bayes` samples: six unconstrained numbers, with ``beta`` integrated out too.
        A model with clusters adds ``sigma_cluster``, ``rho_cluster`` and, in the textbook form,
        their effects ``v``. It has no marginal form. One with zeros, scales by domain or missing
        halves has only the collapsed form.
    weighted : bool
        The pseudo-posterior of `fit_bayes`. It rests on weighted means, so it has no textbook form.
    standard_effects : callable, optional
        Another prior for the textbook form's effects. It is called inside the model, without
        arguments, and returns a variable by domain and response to take the place of independent
        standard normals. ``sigma_u`` and ``rho_u`` then scale and correlate it to make ``u``.
        Predict from such a model with ``from_idata(..., effects="sampled")``.
    domains : list, optional
        The domains that have an effect in the textbook form, in order. The default is the
        survey's; add those without a sample if the prior says something about them.

    Returns
    -------
    pymc.Model

    Notes
    -----
    Some priors need a helper variable, from which ``beta`` or a correlation is computed:
    ``rho_u_unit`` or ``rho_e_unit`` for an LKJ prior that is not uniform, ``beta_whitened`` if a
    coefficient is flat, and ``beta_standard`` if terms are nearly collinear. With a flat prior
    there are no prior predictive draws.

    Examples
    --------
    >>> import bnerkit as bk
    >>> "u" in bk.pymc_model(bk.datasets.spain().model(), form="textbook")
    True
    """
    check_choice("form", form, ["collapsed", "textbook", "marginal"])
    if form != "textbook" and not (standard_effects is None and domains is None):
        raise InputError(
            f"The {form} form integrates normal effects out, so it takes neither standard_effects "
            'nor domains. Add form="textbook".'
        )
    if not (standard_effects is None or callable(standard_effects)):
        raise InputError(
            "standard_effects must be a function that makes the variable, such as "
            'lambda: pm.StudentT("t", nu=4, dims=("domain", "response")).'
        )
    arrays, estimator = resolve_priors(priors, model), bayes_estimator(model, weighted)
    if (form == "textbook" and weighted) or (form == "marginal" and model.cluster is not None):
        option = "weighted=True" if form == "textbook" else "a model with cluster="
        raise InputError(f'The {form} form is not built for {option}. Use form="collapsed".')
    if form != "collapsed":
        refuse_options(model, f"The {form} form", 'Use form="collapsed".')
    if runs_as_python():
        warn(
            "PyTensor finds no C++ compiler, so pm.sample would run this model as plain Python, "
            'which is tens of times slower. Use pm.sample(nuts_sampler="nutpie"), which needs '
            "none; or install g++, or Python 3.12 or later. bk.fit_bayes is not affected.",
            SamplingWarning,
        )
    target = build_target(estimator, arrays)
    quadratic = target.quadratic
    if form == "textbook":
        return textbook_model(model, arrays, quadratic, standard_effects, domains)
    if form == "collapsed":
        return collapsed_model(target, model_coordinates(model))
    # Only this form needs numba.
    from .density import choose_coordinates, marginal_data
    from .marginal import marginal_model

    return marginal_model(marginal_data(quadratic, choose_coordinates(quadratic, arrays)))


def collapsed_model(target: Target, coords: dict[str, Array]) -> pm.Model:
    """Build the collapsed form: named priors, and a likelihood with the effects integrated out."""
    survey, priors, quadratic = target.survey, target.priors, target.quadratic
    with pm.Model(coords=coords, model=None) as built:
        beta = add_coefficients(survey.stats, priors, quadratic)
        spreads = [add_spread(name, priors, level) for level, name in enumerate(priors.levels)]
        if "beta_whitened" not in built:
            pm.Deterministic("beta_whitened", whitening(survey.stats, quadratic).forward(beta))
        if target.in_size_classes:
            likelihood = size_class_likelihood(quadratic, built["beta_whitened"], *spreads)
        else:
            scale = add_scales(survey.regressors.responses) if survey.has_scales else None
            likelihood = tree_likelihood(
                _as_data(tree_data(target)), built["beta_whitened"], spreads, scale
            )
        if survey.zeros:
            arrays = zero_data(survey)
            add_zeros(_as_data(arrays), arrays["zero_terms"].shape[-1])
        pm.Potential("likelihood", likelihood)
    return built


def _as_data(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {name: pm.Data(name, values) for name, values in arrays.items()}


def textbook_model(
    model: Model,
    priors: PriorArrays,
    quadratic: Quadratic,
    standard_effects: Callable[[], Any] | None,
    domains: Iterable[Any] | None,
) -> pm.Model:
    """Build y_dj = X_dj beta + u_d [+ v_dc] + e_dj, with the units as ``model.data`` has them."""
    survey, labels = survey_of(model), domain_labels(model, domains)
    rows, regressors = survey.data_order, survey.regressors
    position = locate_survey_domains(model, labels, "domains")
    index = model.data.index
    coords = model_coordinates(model) | {
        "domain": storable(labels),
        "unit": storable(index) if index.is_unique else np.arange(len(index)),
    }

    with pm.Model(coords=coords, model=None) as built:
        x = pm.Data("x", survey.x[rows], dims=("unit", "coefficient"))
        d = pm.Data("domain_of_unit", position[regressors.domain[rows]], dims="unit")

        beta = add_coefficients(survey.stats, priors, quadratic)
        effects, errors = add_spread("u", priors, 0), add_spread("e", priors, -1)
        # u_d ~ N(0, Vu), written as a multiple of standard normals so that Vu may be small.
        standard = _checked(standard_effects or _independent_normals, len(labels), model)
        u = pm.Deterministic("u", effects.correlate(standard), dims=("domain", "response"))

        mean = x @ regressors.by_response(beta) + u[d]
        for level in survey.levels[1:]:
            c = pm.Data("cluster_of_unit", level.of_row[rows], dims="unit")
            standard = pm.Normal("v_standard", 0.0, 1.0, dims=("response", "cluster")).T
            v = add_spread("cluster", priors, 1).correlate(standard)
            mean += pm.Deterministic("v", v, dims=("cluster", "response"))[c]
        observed = {"observed": survey.y[rows], "dims": ("unit", "response")}
        if len(model.responses) == 2:
            pm.MvNormal("y", mean, errors.cov, **observed)
        else:
            pm.Normal("y", mean, errors.sigma, **observed)
    return built


def _independent_normals() -> Any:
    return pm.Normal("u_standard", 0.0, 1.0, dims=("response", "domain")).T


def _checked(standard_effects: Callable[[], Any], domains: int, model: Model) -> Any:
    """Call the user's function. PyTensor would broadcast some wrong shapes without a word."""
    standard, wanted = standard_effects(), (domains, len(model.responses))
    if standard_effects is _independent_normals:
        return standard
    found = shape_of(standard) if isinstance(standard, pt.TensorVariable) else None
    if found == (domains,) and len(model.responses) == 1:
        standard, found = standard[:, None], wanted
    if found != wanted:
        given = type(standard).__name__ if found is None else f"the shape {found}"
        raise InputError(
            f"standard_effects must return a PyMC variable of shape {wanted}, not {given}. Give "
            'it dims=("domain", "response").'
        )
    if "u_standard" not in pm.modelcontext(None).named_vars:
        pm.Deterministic("u_standard", standard.T, dims=("response", "domain"))
    return standard


def sizes_of(target: Target) -> dict[str, int]:
    """Return what the shapes of `sampler_model`'s variables depend on."""
    regressors = target.survey.regressors
    sizes = {"terms": len(regressors.owner), "levels": len(target.priors.levels)}
    return sizes | {
        "response": regressors.responses,
        "domain": target.survey.has_scales * len(regressors.sizes),
    }


def sampler_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    """Build the collapsed form with every number as ``pm.Data``, from those of `sampler_data`.

    So one compiled model serves all surveys and priors that give its variables the same shapes.
    """
    levels, responses = shape = sizes["levels"], sizes["response"]
    coords = {name: range(sizes[name]) for name in ("domain", "response") if sizes["domain"]}
    with pm.Model(coords=coords, model=None) as built:
        data = _as_data(arrays)
        whitened = pm.Flat("whitened", shape=sizes["terms"])
        augmented = pt.concatenate([whitened, [1.0]])
        pm.Potential("beta_prior", -(augmented * times(data["prior"], augmented)).sum() / 2)
        sigma = data["unit"] * pm.HalfStudentT(
            "relative_sigma",
            nu=data["df"],
            sigma=data["width"],
            shape=shape,
            initval=np.ones(shape),
        )
        rho = [None] * levels
        if responses == 2:
            # A correlation that is fixed keeps its variable, which then moves nothing.
            start = np.full(levels, 0.5)
            unit = pm.Beta("rho_unit", data["eta"], data["eta"], shape=levels, initval=start)
            rho = data["free"] * (2 * unit - 1)
        spreads = [Spread(sigma[level], rho[level]) for level in range(levels)]
        scale = add_scales(responses) if sizes["domain"] else None
        pm.Potential("likelihood", tree_likelihood(data, whitened, spreads, scale))
    return built


ZERO_DIMS = ("domain", "cluster", "zero_response", "zero_term")


def zero_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    """Build the logistic part alone, around the arrays of `zero_data`."""
    coords = {name: range(sizes[name]) for name in ZERO_DIMS if name in sizes}
    with pm.Model(coords=coords, model=None) as built:
        add_zeros(_as_data(arrays), sizes["terms"])
    return built
