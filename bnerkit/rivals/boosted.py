"""`boosted`: a machine-learning regressor's predictions, as covariates of the paper's model.

The survey and the census are handled as one *stacked* table: the survey's n rows, and then the
census's. The regressor's inputs are called *features*, as in scikit-learn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import bnerkit as bk
from bnerkit.rivals.aliases import Floats, Indicators, Integers

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_FOLDS = 5  # the domains are dealt into this many, and each is predicted by a fit to the others
_SEED_LIMIT = 2**31  # seeds for scikit-learn are drawn below this


class _StackedRows(NamedTuple):
    """The features and the fold of each stacked row, and which rows are alike in both."""

    features: Floats  # (rows, features)
    fold: Integers  # (rows,)
    distinct_number: Integers  # (rows,) the same number for rows that are alike
    first_rows: Integers  # the first row that has each of those numbers


def boosted(
    model: bk.Model,
    population: bk.Population,
    *,
    indicators: Indicators = None,
    level: float | None = 0.95,
    regressor: BaseEstimator | None = None,
    columns: str | Sequence[str] = (),
    weighted: bool = False,
    bootstrap: int = 400,
    rng: int | np.random.Generator | np.random.SeedSequence | None = None,
    **options: Any,
) -> bk.Estimates:
    """Return the EBP of a model that also has a regressor's prediction of each response.

    The regressor learns the transformed response from the terms and their domain means. It is
    *cross-fitted*: a domain's predictions come from a fit without that domain, or they would hold
    part of its errors. The bootstrap takes those predictions as fixed, so it leaves out how they
    would change with another survey. This needs scikit-learn, which is the ``boosting`` extra.

    Parameters
    ----------
    model : Model
    population : Population
        Units or cells, in memory.
    indicators, level, bootstrap, rng, **options
        As in `Fit.predict`.
    regressor : scikit-learn regressor, optional
        It is copied for each fit. The default is a shallow histogram gradient booster.
    columns : list of str, optional
        Further columns of both tables, for the regressor alone.
    weighted : bool
        As in `fit_reml`.

    Returns
    -------
    Estimates
        Its ``fit`` has the coefficient of each prediction, ``boosted_<response>``.

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, _ = bk.ModelScenario(domains=20).draw(1)
    >>> estimates = bk.boosted(model, population, bootstrap=0, rng=1)
    >>> estimates.table["method"].iloc[0]
    'boosted'
    """
    regressor = _checked_regressor(regressor)
    wide_model = _with_further_columns(model, columns)
    data = bk.DomainData(wide_model, population)
    random = np.random.default_rng(rng)
    predictions = _predict_responses(data, regressor, random)

    for name in predictions:
        if name in wide_model.data or name in population.data:
            raise bk.InputError(f"bk.boosted adds a column {name!r}. Rename the one that you have.")
    n = len(wide_model.data)
    survey = wide_model.data.assign(**{name: values[:n] for name, values in predictions.items()})
    census = population.data.assign(**{name: values[n:] for name, values in predictions.items()})
    formulas = [
        f"{formula} + `{name}`" for formula, name in zip(model.formulas, predictions, strict=True)
    ]

    fit = bk.fit_reml(model.replace(formulas=formulas, data=survey), weighted=weighted)
    options |= {"indicators": indicators, "level": level, "bootstrap": bootstrap}
    estimates = fit.predict(population.replace(census), rng=random, **options)
    estimates.table["method"] = "weighted-boosted" if weighted else "boosted"
    return estimates


def _checked_regressor(regressor: BaseEstimator | None) -> BaseEstimator:
    """Return the user's regressor if it is one of scikit-learn's, or the default for None."""
    try:
        from sklearn.ensemble import HistGradientBoostingRegressor
    except ImportError as error:
        raise bk.InputError(
            "bk.boosted needs scikit-learn (the boosting extra). Run: pip install scikit-learn"
        ) from error
    if regressor is None:
        return HistGradientBoostingRegressor(max_depth=3, max_iter=60, early_stopping=False)
    if isinstance(regressor, type) or not hasattr(regressor, "get_params"):
        raise bk.InputError(
            "regressor must be one of scikit-learn's, as RandomForestRegressor() is."
        )
    return regressor


def _with_further_columns(model: bk.Model, columns: str | Sequence[str]) -> bk.Model:
    """Add the columns to every formula, so that they are checked and coded as covariates are."""
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        return model
    further_terms = "".join(f" + `{name}`" for name in names)
    return model.replace(formulas=[formula + further_terms for formula in model.formulas])


def _predict_responses(
    data: bk.DomainData, regressor: BaseEstimator, random: np.random.Generator
) -> dict[str, Floats]:
    """Return the prediction of each transformed response in every stacked row, by column name."""
    model = data.model
    features, domains = _stacked_features(data)
    fold = _deal_domains(domains, len(model.data), random)
    _, first_rows, distinct_number = np.unique(
        np.column_stack([fold, features]), return_index=True, return_inverse=True, axis=0
    )
    stacked = _StackedRows(features, fold, distinct_number, first_rows)

    predictions = {}
    for name, transform in zip(model.responses, model.transforms, strict=True):
        z = pd.to_numeric(model.data[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if model.zeros:
            z = np.where(z == 0, np.nan, z)  # zeros have a model of their own
        predictions[f"boosted_{name}"] = _cross_fit(regressor, stacked, z, transform, random)
    return predictions


def _cross_fit(
    regressor: BaseEstimator,
    stacked: _StackedRows,
    z: Floats,
    transform: bk.Transform,
    random: np.random.Generator,
) -> Floats:
    """Predict the transformed response in each fold's rows, from a fit to the other folds.

    ``z`` ``(n,)`` is the survey's response, with NaN where it is not to be learnt from. Rows that
    are alike are predicted once, so that a unit gets the same figure in the survey and the census.
    """
    # The survey's rows are sorted by their content, so that their given order cannot matter.
    survey_rows = np.lexsort([z, stacked.distinct_number[: len(z)]])
    observed_rows = survey_rows[~np.isnan(z[survey_rows])]

    distinct_predictions = np.empty(len(stacked.first_rows))
    for fold in np.unique(stacked.fold):
        training_rows = observed_rows[stacked.fold[observed_rows] != fold]
        learner = _seeded_copy(regressor, random)
        learner.fit(stacked.features[training_rows], transform.forward(z[training_rows]))

        is_in_fold = stacked.fold[stacked.first_rows] == fold
        held_out_rows = stacked.first_rows[is_in_fold]
        distinct_predictions[is_in_fold] = learner.predict(stacked.features[held_out_rows])
    return distinct_predictions[stacked.distinct_number]


def _seeded_copy(regressor: BaseEstimator, random: np.random.Generator) -> BaseEstimator:
    """Return an unfitted copy, in which every ``random_state`` that was unset has a seed."""
    from sklearn.base import clone

    learner = clone(regressor)
    seeds = {}
    for name, value in learner.get_params().items():
        if name.endswith("random_state") and value is None:
            seeds[name] = random.integers(_SEED_LIMIT)
    return learner.set_params(**seeds)


def _stacked_features(data: bk.DomainData) -> tuple[Floats, pd.Series]:
    """Return the features of each stacked row, and its domain.

    The features are the model's terms, and the means of those in the row's domain. A term that both
    formulas have is taken once, and one that is constant is left out.
    """
    census_terms, census_domains = data.population_rows()
    domains = pd.concat([data.domain, census_domains])
    is_first_use = ~census_terms.columns.droplevel(0).duplicated()
    terms = np.vstack([data.terms, census_terms])[:, is_first_use]

    # A surveyed domain that the population lacks has only its sample's means to go by.
    sample_means = data.terms.groupby(data.domain.to_numpy()).mean()
    means_outside_population = sample_means.drop(data.domains, errors="ignore")
    means_by_domain = pd.concat([data.term_means, means_outside_population])
    means_by_row = means_by_domain.reindex(domains).fillna(0).to_numpy()[:, is_first_use]

    features = np.hstack([terms, means_by_row])
    varies = np.ptp(features, axis=0) > 0
    return features[:, varies], domains


def _deal_domains(domains: pd.Series, survey_size: int, random: np.random.Generator) -> Integers:
    """Deal the domains into folds like cards, and return the fold of each stacked row.

    They are shuffled, but the sampled ones are dealt first, so that each fold has its share.
    """
    codes, labels = pd.factorize(domains.astype(str), sort=True)
    is_unsampled = ~np.isin(np.arange(len(labels)), codes[:survey_size])
    dealing_order = np.lexsort([random.random(len(labels)), is_unsampled])
    fold_of_domain = np.argsort(dealing_order) % _FOLDS
    return fold_of_domain[codes]
