"""`pymc_model`: the model in ordinary PyMC, to read, change or sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ...data.model import Model
from ...errors import InputError, SamplingWarning, check_choice, warn
from .collapsed import collapsed_model
from .draws import model_coordinates
from .libraries import pm, runs_as_python
from .priors import Priors, resolve_priors
from .target import build_target, check_pseudo_posterior, refuse_beyond_the_paper
from .textbook import textbook_model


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
        effects ``u`` and observes every unit, as ``y``. ``"marginal"`` is what `fit_bayes` samples:
        six unconstrained numbers under one compiled density, with ``beta`` integrated out too.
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
    resolved, weighted = resolve_priors(priors, model), check_pseudo_posterior(model, weighted)
    if (form == "textbook" and weighted) or (form == "marginal" and model.cluster is not None):
        option = "weighted=True" if form == "textbook" else "a model with cluster="
        raise InputError(f'The {form} form is not built for {option}. Use form="collapsed".')
    if form != "collapsed":
        refuse_beyond_the_paper(model, f"The {form} form", 'Use form="collapsed".')
    if runs_as_python():
        warn(
            "PyTensor finds no C++ compiler, so pm.sample would run this model as plain Python, "
            'which is tens of times slower. Use pm.sample(nuts_sampler="nutpie"), which needs '
            "none; or install g++, or Python 3.12 or later. bk.fit_bayes is not affected.",
            SamplingWarning,
        )
    target = build_target(model, resolved, weighted)
    quadratic = target.quadratic
    if form == "textbook":
        return textbook_model(model, resolved, quadratic, standard_effects, domains)
    if form == "collapsed":
        return collapsed_model(target, model_coordinates(model))
    # Only this form needs numba.
    from .coordinates import choose_coordinates, marginal_data
    from .marginal import marginal_model

    return marginal_model(marginal_data(quadratic, choose_coordinates(quadratic, resolved)))
