"""`compare_models`: candidate models side by side, by information criteria and by prediction.

Prediction is judged by cross-validation over whole domains. With F *folds*, fold f holds the
domains f, f + F, f + 2F and so on. Each fold is left out in turn, and predicted from the others.
In the shapes, K counts responses and D domains.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..census.cell_coding import covariates_like_survey
from ..census.cells import Cells
from ..census.census import Areas, Census, CensusClusters, CensusTerms, SampledUnits, Slices
from ..core.arrays import Array
from ..core.noise import Streams
from ..errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_count,
    counted,
    held_back,
    listing,
    warn,
)
from ..fits.likelihood import fit_ml, fit_reml
from ..indicators.standard import Mean
from ..predict.inference import Inference
from ..predict.predictor import Predictor
from ..predict.routes import Effort
from ..running import check_jobs, run_tasks, stream
from ..survey.keys import name_of
from ..survey.model import Model, check_model, survey_of

# Where a left-out domain's mean has no formula, it is the average of at least this many draws.
_DRAWS = 400
_SPARE_UNITS = 5e5  # more draws are made while they cost under this many simulated units


def compare_models(
    models: Mapping[str, Model] | Sequence[Model],
    *,
    folds: int = 50,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Compare models of the same responses, on the same rows.

    Each is fitted by maximum likelihood, since restricted likelihoods of different formulas cannot
    be compared. The Jacobian of each transformation is added, so that all are likelihoods of the
    responses as observed. Then each domain is left out in turn, the model is fitted to the others
    by REML, and the mean of the domain's sampled units is predicted as for an unsampled domain.
    Design weights are not used.

    Parameters
    ----------
    models : mapping from name to Model, or list of Model
        They may differ in formulas, transformations, clusters and the options for errors.
    folds : int
        With more domains than this, they are dealt into this many sets, and each set is left out.
    n_jobs, progress
        As in `Fit.predict`.

    Returns
    -------
    pandas.DataFrame
        By model: the number of ``parameters``, ``loglik``, ``aic`` and ``bic``, and how far those
        are above the best, ``delta_aic`` and ``delta_bic``. ``holdout_<response>`` is the root
        mean squared error of the predictions of left-out domains, weighted by their sample sizes.
        It includes the sample means' own noise, which is the same for all. Lower is better.

    Examples
    --------
    >>> import bnerkit as bk
    >>> survey = bk.datasets.spain().survey
    >>> models = {
    ...     name: bk.Model("food ~ family", survey, domain="province", transform=name)
    ...     for name in ["log", "identity"]
    ... }
    >>> bk.compare_models(models, folds=3)["aic"].idxmin()
    'log'
    """
    if isinstance(models, list | tuple):
        models = {f"model {number}": model for number, model in enumerate(models, 1)}
    if not isinstance(models, Mapping) or not models:
        raise InputError(
            'Give the models as a list or a mapping, such as {"short": one, "long": other}.'
        )
    check_count("folds", folds, 2)
    check_jobs(n_jobs)
    first_name, first_model = next(iter(models.items()))
    for name, model in models.items():
        check_model(model)
        _check_comparable(first_model, model, f"{first_name!r} and {name!r}")

    table = pd.DataFrame([_information_criteria(name, model) for name, model in models.items()])
    table.index = pd.Index(list(models), name="model")
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()

    errors = _holdout_errors(list(models.values()), folds, n_jobs, progress)
    holdout_columns = [f"holdout_{response}" for response in first_model.responses]
    table[holdout_columns] = _holdout_rmse(errors, first_model.sizes)
    return table


def _check_comparable(one: Model, other: Model, names: str) -> None:
    """Refuse two models unless both describe the same data. ``names`` names them in the error."""
    if set(one.responses) != set(other.responses):
        raise InputError(
            f"{names} have different responses ({listing(one.responses)}; "
            f"{listing(other.responses)}), so their likelihoods cannot be compared. Give them the "
            "same ones."
        )
    has_same_domains = one.sizes.index.equals(other.sizes.index)
    if not has_same_domains and len(one.data) == len(other.data):
        raise InputError(
            f"{names} have different domains ({name_of(one.domain)}; {name_of(other.domain)}), so "
            "the same ones cannot be left out. Give them the same."
        )
    if not np.array_equal(_sorted_observations(one), _sorted_observations(other), equal_nan=True):
        raise InputError(
            f"{names} do not use the same rows ({len(one.data):,} and {len(other.data):,}), so "
            "their likelihoods cannot be compared. Give both the same table, without the rows in "
            "which any of their covariates is missing."
        )
    if bool(survey_of(one).zeros) != bool(survey_of(other).zeros):
        raise InputError(
            f"Only one of {names} has zeros=True. It gives a zero a probability, and the other a "
            "density, so their likelihoods cannot be compared. Use estimates.check() instead."
        )


def _sorted_observations(model: Model) -> Array:
    """Return each unit's domain and responses, sorted so that equal data give equal arrays.

    Without the sorting, the order of the rows and columns would depend on the model's options.
    """
    survey = survey_of(model)
    alphabetical = np.argsort(model.responses)
    rows = np.column_stack([survey.regressors.domain, survey.z[:, alphabetical]])
    return rows[np.lexsort(rows.T)]


def _information_criteria(name: str, model: Model) -> dict[str, float]:
    """Fit a model by ML, and return its count of parameters, log-likelihood, AIC and BIC.

    The likelihood is that of the responses as observed, z, including any exact zeros. That makes
    models with different transformations y = g(z) comparable.
    """
    survey = survey_of(model)
    with held_back():  # silences the fit's own warnings
        fit = fit_ml(model)
    if not fit.converged:
        warn(f"The fit of {name!r} did not converge. Try a simpler model.", ConvergenceWarning)
    loglik = fit.loglik
    parameter_count = round(fit.aic / 2 + fit.loglik, 6)  # as AIC = 2 parameters - 2 loglik

    # The density of z is that of y times the Jacobian g'(z).
    for k, transform in enumerate(model.transforms):
        was_transformed = ~np.isnan(survey.y[:, k])
        loglik += transform.log_jacobian(survey.z[was_transformed, k]).sum()
        if survey.requested[k]._is_free:  # the transformation's parameter was estimated too
            parameter_count += 1

    # Exact zeros have a logistic regression of their own.
    equal_weights = np.ones(len(survey.y))
    for k in survey.zeros:
        logistic = survey.hurdle(equal_weights).fit(k, survey.y)
        loglik += logistic.loglik
        # Its coefficients, and the variances of its random effects.
        parameter_count += len(logistic.beta) + len(logistic.variances)

    observation_count = np.isfinite(survey.z).sum()
    return {
        "parameters": parameter_count,
        "loglik": loglik,
        "aic": 2 * parameter_count - 2 * loglik,
        "bic": np.log(observation_count) * parameter_count - 2 * loglik,
    }


def _holdout_errors(models: list[Model], folds: int, n_jobs: int, progress: bool | None) -> Array:
    """Return each model's error for each domain's mean when that is left out: ``(models, D, K)``.

    An error is NaN if it could not be computed.

    Each pair of a model and a fold is one task: refit without the fold's domains, and predict them.
    Fold f of F holds the domains f, f + F, f + 2F and so on.
    """
    responses = models[0].responses
    domain_count = len(models[0].sizes)
    fold_count = min(folds, domain_count)
    tasks = [(model, fold) for model in models for fold in range(fold_count)]
    work = partial(_errors_in_fold, fold_count, responses)
    results = run_tasks(work, tasks, n_jobs=n_jobs, progress=progress, label="Leaving domains out")

    errors = np.full((len(models), domain_count, len(responses)), np.nan)
    for task_number, fold_errors in enumerate(results):
        model_number, fold = divmod(task_number, fold_count)
        errors[model_number, fold::fold_count] = fold_errors
    return errors


def _holdout_rmse(errors: Array, sample_sizes: pd.Series) -> Array:
    """Turn errors ``(models, D, K)`` into root mean squares over domains, weighted by sample size.

    For fairness, a domain counts only if every model could predict it. A warning names any others.
    """
    is_usable = np.count_nonzero(np.isnan(errors), axis=0) == 0
    omitted = sample_sizes.index[~is_usable.any(axis=1)]
    if len(omitted) > 0:
        warn(
            f"The holdout errors leave out {counted(len(omitted), 'domain')} ({listing(omitted)}), "
            "without which some model cannot be fitted, as when a level of a factor occurs only "
            "there. Merge such levels to use them.",
            DataWarning,
        )
    weights = np.where(is_usable, sample_sizes.to_numpy()[:, None], 0)
    weighted_squares = np.nan_to_num(errors) ** 2 * weights
    with np.errstate(invalid="ignore"):  # a response without any usable domain gets NaN
        return np.sqrt(weighted_squares.sum(axis=1) / weights.sum(axis=0))


def _errors_in_fold(fold_count: int, responses: tuple[str, ...], task: tuple[Model, int]) -> Array:
    """Refit a model without one fold's domains, and predict the means of their sampled units.

    ``task`` is the model and the fold's number. The result ``(the fold's domains, K)`` has the
    predicted less the observed means, in the order of ``responses``. All are NaN if the other
    domains cannot be fitted, or if they lack a level of a factor that the fold needs.
    """
    model, fold = task
    survey = survey_of(model)
    domain_of_row = survey.regressors.domain
    is_left_out = domain_of_row % fold_count == fold
    domains_in_fold = range(fold, len(model.sizes), fold_count)
    errors = np.full((len(domains_in_fold), len(responses)), np.nan)
    try:
        with held_back():  # silences the refit's warnings
            training_data = model.data.iloc[np.sort(survey.rows[~is_left_out])]
            training_model = model.replace(data=training_data, transform=model.transforms)
            x = _design_matrix(training_model, model.data.iloc[survey.rows[is_left_out]])
            inference = fit_reml(training_model)._inference
    except InputError:
        return errors

    place_in_fold = domain_of_row[is_left_out] // fold_count
    for column, response in enumerate(responses):
        k = model.responses.index(response)
        z = survey.z[is_left_out, k]
        observed = ~np.isnan(z)
        if not observed.any():
            continue
        # Each domain that has an observed value becomes one area of a small census.
        places, area_of_unit = np.unique(place_in_fold[observed], return_inverse=True)
        census = _as_unsampled_domains(training_model, x[observed], area_of_unit)
        predicted_means = _predict_means(inference, census, k, stream(0, fold))
        observed_means = np.bincount(area_of_unit, z[observed]) / np.bincount(area_of_unit)
        errors[places, column] = predicted_means - observed_means
    return errors


def _design_matrix(model: Model, left_out_rows: pd.DataFrame) -> Array:
    """Code the covariates of rows that a model has not seen, with a column for each term.

    Each response's *coding* remembers how the model's own survey was turned into columns, such as
    its factors' levels. Using it again makes the new rows fit the estimated coefficients.
    """
    blocks = []
    for coding in survey_of(model).codings:  # one for each response
        covariates = covariates_like_survey(model, left_out_rows)
        blocks.append(coding.encode(covariates, "left-out domain"))
    return np.hstack(blocks)


def _predict_means(
    inference: Inference, census: Census, k: int, random: np.random.Generator
) -> Array:
    """Predict the mean of response ``k`` in each area of a census, from a fit's ``inference``.

    The census holds the left-out units, so these predictions can be compared with their observed
    means. A formula is used where there is one, and otherwise a simulation from ``random``.
    """
    batch = inference.batch(census)  # the distribution of the census's units
    predictor = Predictor(census, [Mean("mean", k)], batch, "auto")
    effort = Effort(_DRAWS, spare_units=_SPARE_UNITS, exact_variance=False)
    means, _ = predictor.moments(batch, Streams([random]), effort)
    return means[0, :, 0]  # of the one set of parameters, and the one indicator


def _as_unsampled_domains(model: Model, x: Array, area_of_unit: Array) -> Census:
    """Make a census of units with covariates ``x``, whose areas are domains without a sample.

    ``area_of_unit`` is sorted, and counts from 0. If the model has clusters, each unit gets a new
    cluster of its own, since the prediction of a mean does not depend on which units share one.

    Cross-validation predicts left-out units as if their domain had never been surveyed, and the
    predictor takes its units as a `Census`. Here each unit is a cell (a set of like units) of its
    own, and no sampled unit belongs to any area.
    """
    survey = survey_of(model)
    sampled_cluster_count = 0
    clusters = np.array(0)
    # The survey's levels of random effects are the domains, and then any clusters.
    if len(survey.levels) > 1:
        sampled_cluster_count = len(survey.levels[1].domain)
        clusters = sampled_cluster_count + np.arange(len(x))
    areas = np.arange(area_of_unit[-1] + 1)
    return Census(
        areas=Areas(pd.Index(areas)),
        slices=Slices.of_whole_domains(areas),
        cells=Cells(x, area_of_unit, np.ones(len(x)), cluster=clusters),
        sample=SampledUnits.none(),
        terms=CensusTerms(survey.regressors.owner),
        clusters=CensusClusters(sampled_cluster_count),
    )
