"""`compare_models`: candidate models side by side, by information criteria and by prediction."""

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
from ..predict.predictor import Predictor
from ..predict.routes import Effort
from ..running import check_jobs, run_tasks, stream
from ..survey.keys import name_of
from ..survey.model import Model, check_model, survey_of

_DRAWS = 400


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
    first_name, first = next(iter(models.items()))
    for name, model in models.items():
        check_model(model)
        _check_comparable(first, model, f"{first_name!r} and {name!r}")
    table = pd.DataFrame([_criteria(name, model) for name, model in models.items()])
    table.index = pd.Index(list(models), name="model")
    for name in ("aic", "bic"):
        table[f"delta_{name}"] = table[name] - table[name].min()

    sizes, sets = first.sizes, min(folds, len(first.sizes))
    tasks = [(model, fold) for model in models.values() for fold in range(sets)]
    work = partial(_held_out, sets, first.responses)
    found = run_tasks(work, tasks, n_jobs=n_jobs, progress=progress, label="Leaving domains out")
    errors = np.full((len(models), len(sizes), len(first.responses)), np.nan)
    for number, of_task in enumerate(found):
        errors[number // sets, number % sets :: sets] = of_task
    usable = ~np.isnan(errors).any(0)
    if len(lost := sizes.index[~usable.any(1)]):
        warn(
            f"The holdout errors leave out {counted(len(lost), 'domain')} ({listing(lost)}), "
            "without which some model cannot be fitted, as when a level of a factor occurs only "
            "there. Merge such levels to use them.",
            DataWarning,
        )
    weight = usable * sizes.to_numpy()[:, None]
    with np.errstate(invalid="ignore"):
        holdout = np.sqrt((np.nan_to_num(errors) ** 2 * weight).sum(1) / weight.sum(0))
    table[[f"holdout_{name}" for name in first.responses]] = holdout
    return table


def _check_comparable(one: Model, other: Model, both: str) -> None:
    if set(one.responses) != set(other.responses):
        raise InputError(
            f"{both} have different responses ({listing(one.responses)}; "
            f"{listing(other.responses)}), "
            "so their likelihoods cannot be compared. Give them the same ones."
        )
    if not one.sizes.index.equals(other.sizes.index) and len(one.data) == len(other.data):
        raise InputError(
            f"{both} have different domains ({name_of(one.domain)}; {name_of(other.domain)}), so "
            "the same ones cannot be left out. Give them the same."
        )
    if not np.array_equal(_content(one), _content(other), equal_nan=True):
        raise InputError(
            f"{both} do not use the same rows ({len(one.data):,} and {len(other.data):,}), so "
            "their "
            "likelihoods cannot be compared. Give both the same table, without the rows in which "
            "any of their covariates is missing."
        )
    if bool(survey_of(one).zeros) != bool(survey_of(other).zeros):
        raise InputError(
            f"Only one of {both} has zeros=True. It gives a zero a probability, and the other a "
            "density, so their likelihoods cannot be compared. Use estimates.check() instead."
        )


def _content(model: Model) -> Array:
    """Return the domains and responses, in an order that no option changes."""
    survey = survey_of(model)
    rows = np.c_[survey.regressors.domain, survey.z[:, np.argsort(model.responses)]]
    return rows[np.lexsort(rows.T)]


def _criteria(name: str, model: Model) -> dict[str, float]:
    survey = survey_of(model)
    with held_back():
        fit = fit_ml(model)
    if not fit.converged:
        warn(f"The fit of {name!r} did not converge. Try a simpler model.", ConvergenceWarning)
    loglik, count = fit.loglik, round(fit.aic / 2 + fit.loglik, 6)
    for k, (used, asked) in enumerate(zip(model.transforms, survey.requested, strict=True)):
        loglik += used.log_jacobian(survey.z[~np.isnan(survey.y[:, k]), k]).sum()
        count += asked._is_free
    for part in (survey.hurdle(np.ones(len(survey.y))).fit(k, survey.y) for k in survey.zeros):
        loglik, count = loglik + part.loglik, count + len(part.beta) + len(part.variances)
    return {
        "parameters": count,
        "loglik": loglik,
        "aic": 2 * count - 2 * loglik,
        "bic": np.log(np.isfinite(survey.z).sum()) * count - 2 * loglik,
    }


def _held_out(sets: int, responses: tuple[str, ...], task: tuple[Model, int]) -> Array | float:
    """Return the errors ``(left-out domains, responses)``; NaN if the rest cannot be fitted."""
    (model, fold), survey = task, survey_of(task[0])
    domain = survey.regressors.domain
    out = domain % sets == fold
    try:
        with held_back():
            data = model.data.iloc[np.sort(survey.rows[~out])]
            rest = model.replace(data=data, transform=model.transforms)
            x = np.hstack(
                [
                    coding.encode(_like(rest, model, out), "left-out domain")
                    for coding in survey_of(rest).codings
                ]
            )
            inference = fit_reml(rest)._inference
    except InputError:
        return np.nan
    errors = np.full((len(model.sizes.iloc[fold::sets]), len(responses)), np.nan)
    for column, k in enumerate(map(model.responses.index, responses)):
        shown = ~np.isnan(survey.z[out, k])
        present, held_out = np.unique(domain[out][shown] // sets, return_inverse=True)
        if len(present):
            census = _as_unsampled(rest, x[shown], held_out)
            batch = inference.batch(census)
            predictor = Predictor(census, [Mean("mean", k)], batch, "auto")
            effort = Effort(_DRAWS, spare_units=5e5, exact_variance=False)
            predicted = predictor.moments(batch, Streams([stream(0, fold)]), effort)[0]
            errors[present, column] = predicted[0, :, 0] - np.bincount(
                held_out, survey.z[out, k][shown]
            ) / np.bincount(held_out)
    return errors


def _like(rest: Model, model: Model, out: Array) -> pd.DataFrame:
    return covariates_like_survey(rest, model.data.iloc[survey_of(model).rows[out]])


def _as_unsampled(model: Model, x: Array, domain: Array) -> Census:
    """Return a census of some units, in new domains. A mean does not depend on their clusters."""
    survey, every = survey_of(model), np.arange(domain[-1] + 1)
    sampled, cluster = 0, np.array(0)
    for level in survey.levels[1:]:
        sampled, cluster = len(level.domain), len(level.domain) + np.arange(len(x))
    cells, labels = Cells(x, domain, np.ones(len(x)), cluster=cluster), pd.Index(every)
    return Census(
        areas=Areas(labels),
        slices=Slices.of_whole_domains(every),
        cells=cells,
        sample=SampledUnits.none(),
        terms=CensusTerms(survey.regressors.owner),
        clusters=CensusClusters(sampled),
    )
