"""`boosted`: a machine-learning regressor's predictions, as covariates of the paper's model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import bnerkit as bk

_FOLDS = 5


def boosted(
    model: bk.Model,
    population: bk.Population,
    *,
    indicators: Any = None,
    level: float | None = 0.95,
    regressor: Any = None,
    columns: str | Sequence[str] = (),
    weighted: bool = False,
    bootstrap: int = 400,
    rng: Any = None,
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
    """
    try:
        from sklearn.base import clone
        from sklearn.ensemble import HistGradientBoostingRegressor
    except ImportError as error:
        raise bk.InputError(
            "bk.boosted needs scikit-learn (the boosting extra). Run: pip install scikit-learn"
        ) from error
    if regressor is None:
        regressor = HistGradientBoostingRegressor(max_depth=3, max_iter=60, early_stopping=False)
    if isinstance(regressor, type) or not hasattr(regressor, "get_params"):
        raise bk.InputError(
            "regressor must be one of scikit-learn's, as RandomForestRegressor() is."
        )

    further = "".join(f" + `{x}`" for x in ([columns] if isinstance(columns, str) else columns))
    wide = model.replace(formulas=[x + further for x in model.formulas]) if further else model
    data, random = bk.DomainData(wide, population), np.random.default_rng(rng)
    features, domain = _features(data)
    fold = _folds(domain, len(wide.data), random)
    # Each distinct row is predicted once, so that a unit gets the same figure in both tables.
    _, first, distinct = np.unique(np.c_[fold, features], True, True, axis=0)

    predictions = {}
    for name, transform in zip(wide.responses, wide.transforms, strict=True):
        z = pd.to_numeric(wide.data[name], errors="coerce").to_numpy(float, na_value=np.nan)
        rows = np.lexsort([z, distinct[: len(z)]])  # so that the order of the rows cannot matter
        rows = rows[~np.isnan(z[rows]) & ~(wide.zeros & (z[rows] == 0))]
        predicted = np.empty(len(first))
        for k in np.unique(fold):
            learner, others = clone(regressor), rows[fold[rows] != k]
            unseeded = (x for x, v in learner.get_params().items() if v is None)
            seeds = {x: random.integers(2**31) for x in unseeded if x.endswith("random_state")}
            learner.set_params(**seeds).fit(features[others], transform.forward(z[others]))
            predicted[fold[first] == k] = learner.predict(features[first[fold[first] == k]])
        predictions[f"boosted_{name}"] = predicted[distinct]

    if taken := [x for x in predictions if x in wide.data or x in population.data]:
        raise bk.InputError(f"bk.boosted adds a column {taken[0]!r}. Rename the one that you have.")
    both = pd.DataFrame(predictions)
    survey, census = (
        table.assign(**{name: part[name].to_numpy() for name in both})
        for table, part in [(wide.data, both[: len(z)]), (population.data, both[len(z) :])]
    )
    formulas = [f"{formula} + `{x}`" for formula, x in zip(model.formulas, both, strict=True)]
    fit = bk.fit_reml(model.replace(formulas=formulas, data=survey), weighted=weighted)
    options |= {"indicators": indicators, "level": level, "bootstrap": bootstrap}
    estimates = fit.predict(population.replace(census), rng=random, **options)
    estimates.table["method"] = "weighted-" * bool(weighted) + "boosted"
    return estimates


def _features(data: bk.DomainData) -> tuple[Any, Any]:
    """Return the terms and their domain means, and the domains: the survey's, then the census's."""
    terms, domain = data.population_rows()
    domain, distinct = pd.concat([data.domain, domain]), ~terms.columns.droplevel(0).duplicated()
    x = np.r_[data.terms, terms][:, distinct]
    # A surveyed domain that the population lacks has only its sample to go by.
    sampled = data.terms.groupby(data.domain.to_numpy()).mean()
    means = pd.concat([data.term_means, sampled.drop(data.domains, errors="ignore")])
    features = np.c_[x, means.reindex(domain).fillna(0).to_numpy()[:, distinct]]
    return features[:, np.ptp(features, axis=0) > 0], domain


def _folds(domain: pd.Series, surveyed: int, random: np.random.Generator) -> Any:
    """Deal the domains out at random, the sampled ones first so that each fold has its share."""
    codes, labels = pd.factorize(domain.astype(str), sort=True)
    order = np.lexsort([random.random(len(labels)), ~np.isin(range(len(labels)), codes[:surveyed])])
    return (np.argsort(order) % _FOLDS)[codes]
