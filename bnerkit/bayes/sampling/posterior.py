"""Drawing from the posterior: with the compiled sampler, or without it if it does not work."""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import cache

import numpy as np

from ...core.arrays import Array
from ...core.matrices import covariance, diagonal
from ...errors import SamplingWarning, warn
from ...running import entropy, one_blas_thread, stream
from ...survey.model import Model, survey_of
from ..draws import Draws, RunLength, extra_names, model_coordinates
from ..environment import interruptible
from ..reading import read_draws
from ..target import Target, sampler_data
from . import compiled_sampler, tree_density
from .compiled_sampler import nutpie_seed
from .density import choose_coordinates, marginal_data

_LONG_WORK = 2e8  # data entries times iterations: about a second of sampling


@cache
def known_fault() -> str | None:
    """Try the compiled sampler once in each process, since even a failure takes seconds."""
    return compiled_sampler.find_fault()


def _fault(talk: bool) -> str | None:
    if talk and not known_fault.cache_info().currsize:
        print("Compiling the sampler, or loading it from disk...", file=sys.stderr, flush=True)
    return known_fault()


def sample_posterior(
    model: Model, target: Target, length: RunLength, seed: int, talk: bool, notes: list[str]
) -> Draws:
    """Sample by the fastest route that the installed libraries allow. Only the others need PyMC."""
    if not target.in_size_classes:
        return _sample_jointly(model, target, length, seed, talk, notes)
    with one_blas_thread():
        if not (fault := _fault(talk)):
            try:
                return _sample_marginal(target, length, seed, talk)
            except Exception:
                # If the trial still passes, this survey is the cause, and another sampler no cure.
                if not (fault := compiled_sampler.find_fault()):
                    raise
        warn(
            f"The compiled sampler does not work with the installed PyTensor, nutpie and numba "
            f"({fault}), so PyMC's own NUTS samples the collapsed model. The posterior is the "
            "same, but sampling is slower. Upgrade bnerkit, or install earlier versions of those.",
            SamplingWarning,
            notes,
        )
        return _sample_collapsed(model, target, length, seed, talk)


def _sample_marginal(target: Target, length: RunLength, seed: int, talk: bool) -> Draws:
    """Sample the variance parameters by NUTS, then the coefficients exactly."""
    (draws, tune, chains), stats, form = length, target.survey.stats, target.quadratic
    coordinates = choose_coordinates(form, target.priors)
    data = marginal_data(form, coordinates)
    progress = talk and data["classes"].size * (draws + tune) * chains > _LONG_WORK
    points, sample_stats = compiled_sampler.run(data, length, nutpie_seed(seed), progress)
    sigma, rho = coordinates.parameters(points)
    cov = covariance(sigma, rho).reshape(-1, 2, *form.cov_e.shape)
    beta = stats.to_beta(form.draw_delta(cov[:, 0], cov[:, 1], stream(seed, 11)))
    return Draws(beta.reshape(chains, draws, -1), sigma, rho, sample_stats)


def _sample_collapsed(
    model: Model, target: Target, length: RunLength, seed: int, talk: bool
) -> Draws:
    """Sample the coefficients and the variance parameters together, from near the REML fit."""
    from .forms import collapsed_model
    from .samplers import sample_ordinary
    from .variables import whitening

    stats, form = target.survey.stats, target.quadratic
    built = collapsed_model(target, model_coordinates(model))
    start = {"sigma_e": np.sqrt(diagonal(form.cov_e))}
    if built["beta"] in built.free_RVs:
        start["beta"] = whitening(stats, form).centre
    draws = read_draws(sample_ordinary(built, start, length, seed, talk), model)
    kept = {name: draws.sample_stats[name] for name in compiled_sampler.STATISTICS.values()}
    return replace(draws, sample_stats=kept)


def _sample_jointly(
    model: Model, target: Target, length: RunLength, seed: int, talk: bool, notes: list[str]
) -> Draws:
    """Sample the normal part and then any logistic part, with the coefficients among the rest."""
    data, survey = sampler_data(target), survey_of(model)
    found, statistics = _sample_sizes(target, data, length, seed, talk, notes)
    if survey.zeros:
        from . import forms
        from .likelihoods import zero_data
        from .samplers import sample_reusing

        arrays, labels = zero_data(survey), model_coordinates(model)
        sizes = {name: len(labels[name]) for name in forms.ZERO_DIMS if name in labels}
        sizes["terms"], part_seed = arrays["zero_terms"].shape[-1], entropy(stream(seed, 16))
        of_zeros, theirs = sample_reusing(
            forms.zero_model, arrays, sizes, length, part_seed, talk, notes
        )
        found |= of_zeros
        statistics["diverging"] = statistics["diverging"] | theirs["diverging"]

    delta = target.quadratic.centre + found["whitened"] @ target.quadratic.whitener.T
    sigma = found["relative_sigma"] * data["unit"]
    rho = np.zeros(sigma.shape[:-1])
    if "free" in data:
        rho = np.where(data["free"], 2 * found["rho_unit"] - 1, 0)
    beta = survey.stats.to_beta(np.concatenate(delta)).reshape(delta.shape)
    extras = {name: found[name] for name in extra_names(model)}
    return Draws(beta, sigma, rho, statistics, extras=extras)


def _sample_sizes(
    target: Target,
    data: dict[str, Array],
    length: RunLength,
    seed: int,
    talk: bool,
    notes: list[str],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Sample the normal part. PyMC must build it if it has scales, or the fast sampler fails."""
    if not target.survey.has_scales and not _fault(talk):
        with one_blas_thread(), interruptible():
            size, block = tree_density.dimension(data), tree_density.packed(data)
            model = compiled_sampler.compiled_model(tree_density.log_density, size)
            points, statistics = compiled_sampler.run_on(
                model, block, length, nutpie_seed(seed), talk
            )
        return tree_density.variables(points, data), statistics
    from . import forms
    from .samplers import sample_reusing

    sizes = forms.sizes_of(target)
    return sample_reusing(forms.sampler_model, data, sizes, length, seed, talk, notes)
