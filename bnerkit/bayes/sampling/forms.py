"""The model's forms in ordinary PyMC. All have the same posterior.

`pymc_model` hands a user the *textbook* form, which has every effect and observes every unit; the
*collapsed* form, with the effects integrated out; or the *marginal* form of `marginal`, with the
coefficients integrated out too. `sampler_model` is the collapsed form as `fit_bayes` samples it.

A `Target` holds the survey and the priors as arrays. The *whitened* coefficients are beta, centred
and rescaled so that their posterior is about standard normal; a `Quadratic` holds that map. A
*spread* is the standard deviations and the correlation of one *level*: the domain effects, any
cluster effects, or the errors. A domain's *scale* multiplies its errors' standard deviations.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np

from ...census.joining import domains_of
from ...census.population import Population
from ...core.arrays import Array
from ...errors import InputError, SamplingWarning, check_choice, warn
from ...survey.model import Model, refuse_options, survey_of
from ..any_model.building import Build
from ..any_model.preparing import prepare_model
from ..draws import domain_labels, locate_survey_domains, model_coordinates, storable
from ..libraries import Tensor, pm, pt, runs_as_python, shape_of
from ..priors import PriorArrays, Priors, resolve_priors
from ..target import Quadratic, Target, bayes_estimator, build_target, tree_data
from .likelihoods import size_class_likelihood, tree_likelihood
from .logistic_part import add_zeros, zero_data
from .variables import (
    Spread,
    add_coefficient_prior,
    add_coefficients,
    add_scales,
    add_spread,
    as_data,
    whitening,
)


def pymc_model(
    model: Model,
    *,
    build: Build | None = None,
    priors: Priors | None = None,
    form: str = "collapsed",
    weighted: bool = False,
    standard_effects: Callable[[], Tensor] | None = None,
    domains: Iterable[Hashable] | Population | None = None,
) -> pm.Model:
    """Return a new PyMC model of the survey, to inspect, extend or sample yourself.

    All three forms have the same posterior. `BayesFit.from_idata` turns draws from either of the
    first two into a fit that can predict.

    Parameters
    ----------
    model : Model
    build : callable, optional
        A build function. The result is then the model that `fit_pymc` would sample, with the same
        ``domains`` and ``weighted``, in place of the paper's. `PymcFit.from_idata` takes its draws.
    priors : Priors, optional
    form : {"collapsed", "textbook", "marginal"}
        ``"collapsed"`` has ``beta``, ``sigma_u``, ``rho_u``, ``sigma_e`` and ``rho_e``, with the
        domain effects integrated out of its potential ``likelihood``. ``"textbook"`` adds the
        effects ``u`` and observes every unit, as ``y``. ``"marginal"`` wraps the compiled density
        that `fit_bayes` samples: six unconstrained numbers, with ``beta`` integrated out too.
        A model with clusters adds ``sigma_cluster``, ``rho_cluster`` and, in the textbook form,
        their effects ``v``. It has no marginal form. One with zeros, domain-specific error
        variances or partly observed responses has only the collapsed form.
    weighted : bool
        The pseudo-posterior of `fit_bayes`. It rests on weighted means, so it has no textbook form.
    standard_effects : callable, optional
        Another prior for the textbook form's effects. It is called inside the model, without
        arguments, and returns a variable by domain and response to take the place of independent
        standard normals. ``sigma_u`` and ``rho_u`` then scale and correlate it to make ``u``.
        Predict from such a model with ``from_idata(..., effects="sampled")``.
    domains : list or Population, optional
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
    if build is not None:
        if priors is not None or standard_effects is not None or form != "collapsed":
            raise InputError(
                "priors, form and standard_effects describe the paper's model, and build replaces "
                "that. Leave them out, and write the priors in build."
            )
        return _users_model(model, build, domains, weighted)
    if isinstance(domains, Population):
        domains = domains_of(model, domains)
    _check_effect_arguments(form, standard_effects, domains)
    prior_arrays = resolve_priors(priors, model)
    estimator = bayes_estimator(model, weighted)
    _check_form_suits_model(form, model, weighted)
    if runs_as_python():
        warn(
            "PyTensor finds no C++ compiler, so pm.sample would run this model as plain Python, "
            'which is tens of times slower. Use pm.sample(nuts_sampler="nutpie"), which needs '
            "none; or install g++, or Python 3.12 or later. bk.fit_bayes is not affected.",
            SamplingWarning,
        )

    target = build_target(estimator, prior_arrays)
    quadratic = target.quadratic
    if form == "textbook":
        return textbook_model(model, prior_arrays, quadratic, standard_effects, domains)
    if form == "collapsed":
        return collapsed_model(target, model_coordinates(model))
    # Only this form needs numba.
    from .density_data import choose_coordinates, marginal_data
    from .marginal import marginal_model

    coordinates = choose_coordinates(quadratic, prior_arrays)
    return marginal_model(marginal_data(quadratic, coordinates))


def _users_model(
    model: Model, build: Build, domains: Iterable[Hashable] | Population | None, weighted: bool
) -> pm.Model:
    """Build, inspect and weight a user's model, as `fit_pymc` does before it samples."""
    prepared = prepare_model(model, build, domains, weighted, name="pymc")
    # These are what a linked population takes off the weights, for the sampled units themselves.
    if prepared.own_weights.any():
        raise InputError(
            "With weighted=True, a linked population changes the weights, and draws that you "
            "sample yourself would not record that. Give domains as a list of labels, or use "
            "bk.fit_pymc."
        )
    return prepared.built.pymc


def _check_effect_arguments(form: str, standard_effects: object, domains: object) -> None:
    """Check the two arguments of `pymc_model` that describe the textbook form's effects."""
    describes_effects = standard_effects is not None or domains is not None
    if describes_effects and form != "textbook":
        raise InputError(
            f"The {form} form integrates normal effects out, so it takes neither standard_effects "
            'nor domains. Add form="textbook".'
        )
    if standard_effects is not None and not callable(standard_effects):
        raise InputError(
            "standard_effects must be a function that makes the variable, such as "
            'lambda: pm.StudentT("t", nu=4, dims=("domain", "response")).'
        )


def _check_form_suits_model(form: str, model: Model, weighted: bool) -> None:
    """Refuse the options that the textbook or the marginal form cannot express."""
    if form == "collapsed":
        return
    remedy = 'Use form="collapsed".'
    if form == "textbook" and weighted:
        raise InputError(f"The {form} form is not built for weighted=True. {remedy}")
    if form == "marginal" and model.cluster is not None:
        raise InputError(f"The {form} form is not built for a model with cluster=. {remedy}")
    refuse_options(model, f"The {form} form", remedy)


def collapsed_model(target: Target, coords: dict[str, Array]) -> pm.Model:
    """Build the collapsed form: named priors, and a likelihood with the effects integrated out.

    Without an effect for each domain, the sampler has far fewer variables to explore. The
    likelihood is a formula in sums over the units, so it enters as a ``pm.Potential``, a term added
    to the log density.
    """
    survey = target.survey
    priors = target.priors
    quadratic = target.quadratic
    with pm.Model(coords=coords, model=None) as built:
        beta = add_coefficients(survey.stats, priors, quadratic)
        spreads = [add_spread(name, priors, level) for level, name in enumerate(priors.levels)]
        # The likelihoods take the whitened coefficients, which a flat prior has added already.
        if "beta_whitened" not in built:
            pm.Deterministic("beta_whitened", whitening(survey.stats, quadratic).forward(beta))
        whitened = built["beta_whitened"]

        # True for the paper's own model, which has a simpler likelihood.
        if target.in_size_classes:
            effects, errors = spreads
            likelihood = size_class_likelihood(quadratic, whitened, effects, errors)
        else:
            scale = add_scales(survey.regressors.responses) if survey.has_scales else None
            likelihood = tree_likelihood(as_data(tree_data(target)), whitened, spreads, scale)
        if survey.zeros:
            arrays = zero_data(survey)
            add_zeros(as_data(arrays), terms=arrays["zero_terms"].shape[-1])
        pm.Potential("likelihood", likelihood)
    return built


def textbook_model(
    model: Model,
    priors: PriorArrays,
    quadratic: Quadratic,
    standard_effects: Callable[[], Tensor] | None,
    domains: Iterable[Hashable] | None,
) -> pm.Model:
    """Build y_dj = X_dj beta + u_d [+ v_dc] + e_dj, with the units as ``model.data`` has them."""
    survey = survey_of(model)
    rows = survey.data_order
    labels = domain_labels(model, domains)
    domain_of_unit = locate_survey_domains(model, labels, "domains")[survey.regressors.domain[rows]]
    index = model.data.index
    coords = model_coordinates(model) | {
        "domain": storable(labels),
        "unit": storable(index) if index.is_unique else np.arange(len(index)),
    }

    with pm.Model(coords=coords, model=None) as built:
        x = pm.Data("x", survey.x[rows], dims=("unit", "coefficient"))
        domain = pm.Data("domain_of_unit", domain_of_unit, dims="unit")
        beta = add_coefficients(survey.stats, priors, quadratic)
        effects = add_spread("u", priors, 0)
        errors = add_spread("e", priors, -1)

        # u_d ~ N(0, Vu), written as a multiple of standard normals so that Vu may be small.
        if standard_effects is None:
            standard = pm.Normal("u_standard", 0.0, 1.0, dims=("response", "domain")).T
        else:
            standard = _add_users_effects(standard_effects, len(labels), len(model.responses))
        u = pm.Deterministic("u", effects.correlate(standard), dims=("domain", "response"))

        # A column of coefficients for each response, with zeros for the other's terms.
        coefficients = beta[:, None] * survey.regressors.membership
        mean = x @ coefficients + u[domain]
        if model.cluster is not None:
            mean += _add_cluster_effects(survey.levels[1].of_row[rows], priors)
        y = survey.y[rows]
        if len(model.responses) == 2:
            pm.MvNormal("y", mean, errors.cov, observed=y, dims=("unit", "response"))
        else:
            pm.Normal("y", mean, errors.sigma, observed=y, dims=("unit", "response"))
    return built


def _add_cluster_effects(cluster_of_unit: Array, priors: PriorArrays) -> Tensor:
    """Add the clusters' normal effects ``v`` to the open model, and return each unit's.

    They are written as standard normals, scaled and correlated afterwards. That *non-centred* form
    samples well even if their variance is near zero.
    """
    cluster = pm.Data("cluster_of_unit", cluster_of_unit, dims="unit")
    standard = pm.Normal("v_standard", 0.0, 1.0, dims=("response", "cluster")).T
    spread = add_spread("cluster", priors, 1)
    v = pm.Deterministic("v", spread.correlate(standard), dims=("cluster", "response"))
    return v[cluster]


def _add_users_effects(
    standard_effects: Callable[[], Tensor], domains: int, responses: int
) -> Tensor:
    """Call the user's function for the standardised effects, and check the shape that it returns.

    PyTensor would broadcast some wrong shapes without a word.
    """
    standard = standard_effects()
    wanted = (domains, responses)
    shape = shape_of(standard) if isinstance(standard, pt.TensorVariable) else None
    if shape == (domains,) and responses == 1:
        standard = standard[:, None]
    elif shape != wanted:
        given = type(standard).__name__ if shape is None else f"the shape {shape}"
        raise InputError(
            f"standard_effects must return a PyMC variable of shape {wanted}, not {given}. Give "
            'it dims=("domain", "response").'
        )
    # `BayesFit.from_idata` knows the textbook form by this variable.
    if "u_standard" not in pm.modelcontext(None).named_vars:
        pm.Deterministic("u_standard", standard.T, dims=("response", "domain"))
    return standard


def sizes_of(target: Target) -> dict[str, int]:
    """Return the numbers that fix the shapes of `sampler_model`'s variables.

    The number of domains matters only if each has its own error scale. Otherwise it is given as
    zero, so that surveys with any number of domains share one compiled model.
    """
    regressors = target.survey.regressors
    return {
        "terms": len(regressors.owner),
        "levels": len(target.priors.levels),
        "response": regressors.responses,
        "domain": len(regressors.sizes) if target.survey.has_scales else 0,
    }


def sampler_model(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> pm.Model:
    """Build the collapsed form with every number as ``pm.Data``, from those of `sampler_data`.

    So one compiled model serves all surveys and priors with the same `sizes_of`.
    """
    has_scales = sizes["domain"] > 0
    coords = {}
    if has_scales:
        coords = {"domain": range(sizes["domain"]), "response": range(sizes["response"])}
    with pm.Model(coords=coords, model=None) as built:
        data = as_data(arrays)
        whitened = pm.Flat("whitened", shape=sizes["terms"])
        add_coefficient_prior(data["prior"], whitened)
        spreads = _add_rescaled_spreads(data, sizes["levels"], sizes["response"])
        scale = add_scales(sizes["response"]) if has_scales else None
        pm.Potential("likelihood", tree_likelihood(data, whitened, spreads, scale))
    return built


def _add_rescaled_spreads(data: Mapping[str, Tensor], levels: int, responses: int) -> list[Spread]:
    """Add the standard deviations and correlations of all the levels, the errors included.

    The variable ``relative_sigma`` is sigma over ``data["unit"]``, a reference value near its
    estimate, so that it is about 1 in any survey. ``rho_unit`` is (rho + 1) / 2, which lies in the
    unit interval. A Beta(eta, eta) prior on it is the LKJ(eta) prior on rho.
    """
    shape = (levels, responses)
    relative_sigma = pm.HalfStudentT(
        "relative_sigma", nu=data["df"], sigma=data["width"], shape=shape, initval=np.ones(shape)
    )
    sigma = data["unit"] * relative_sigma
    if responses == 1:
        return [Spread(sigma[level], None) for level in range(levels)]

    eta = data["eta"]
    rho_unit = pm.Beta("rho_unit", eta, eta, shape=levels, initval=np.full(levels, 0.5))
    # A correlation that is fixed at zero keeps its variable, which then moves nothing.
    rho = data["free"] * (2 * rho_unit - 1)
    return [Spread(sigma[level], rho[level]) for level in range(levels)]
