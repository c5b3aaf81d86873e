"""Turns the result of statsmodels' `MixedLM` into a report, or refuses a model that is not ours.

MixedLM splits the rows into *groups*. Within each it has the effects of ``re_formula``, and any
number of *variance components*, which it sorts by name. Either kind can hold the domains' effects,
so the levels are recognised by the rows that share an effect, and never by their order.

In the shapes, n counts rows and p coefficients. statsmodels itself is not imported.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np
import pandas as pd
import scipy

from ...core.arrays import Array
from ...errors import InputError
from ...survey.model import Model, survey_of
from .fingerprints import fingerprint_entry

# A fit counts as singular if the variance of an effect is at most this times the errors'.
_SINGULAR_VARIANCE_RATIO = 1e-9


class VarianceComponents(Protocol):
    """What is read from statsmodels' `VCSpec`."""

    mats: Sequence[Sequence[Array]]  # for each component, its design matrix in each group


class MixedLMModel(Protocol):
    """What is read from a statsmodels `MixedLM` model."""

    reml: bool  # the method of its latest fit
    cov_pen: object  # any penalties of its latest fit
    fe_pen: object
    endog: Array  # (n,) the response
    endog_names: str
    exog: Array  # (n, p) the design matrix
    exog_names: list[str]  # the labels of the coefficients
    group_labels: list[Hashable]
    row_indices: Mapping[Hashable, list[int]]  # the rows of each group
    exog_re_li: Sequence[Array]  # the design matrix of re_formula in each group
    exog_vc: VarianceComponents

    def loglike(self, params: object, profile_fe: bool) -> float:
        """Return the log-likelihood at these parameters."""


class MixedLMResult(Protocol):
    """What is read from the result of statsmodels' `MixedLM.fit`."""

    model: MixedLMModel
    method: str  # "REML" or "ML"
    params_object: object  # all the estimates, as `loglike` takes them
    cov_pen: object  # a penalty on the variances, or None
    freepat: object  # which parameters were estimated, or None for all
    fe_params: pd.Series | Array  # the coefficients
    bse_fe: pd.Series | Array  # their standard errors
    cov_re: pd.DataFrame | Array  # the covariance of the effects of re_formula
    vcomp: Array  # the variances of the components
    scale: float  # the errors' variance
    random_effects: Mapping[Hashable, pd.Series]  # by group: re_formula's, then each component's


class _RandomIntercepts(NamedTuple):
    """One level of a MixedLM fit: a set of random intercepts with a common variance."""

    variance: float
    effect_of_row: Array  # (n,) a code for the intercept that each row has
    positions: list[int]  # where its effects start among each group's `random_effects`

    @property
    def effect_count(self) -> int:
        """The number of intercepts."""
        return len(np.unique(self.effect_of_row))


def is_mixedlm_result(reported: object) -> TypeGuard[MixedLMResult]:
    """Recognise a MixedLM result by one of its attributes."""
    return hasattr(reported, "fe_params")


def report_of_mixedlm(result: MixedLMResult, model: Model) -> dict[str, object]:
    """Copy the figures of a statsmodels MixedLM result into a report.

    A report is the dictionary in which `validate` takes any other program's fit. Its ``theta``
    lists the variances, and its ``fingerprint`` has sums that show which data were fitted.
    """
    if result.cov_pen is not None or result.freepat is not None:
        raise _not_our_model("penalised or fixed parameters", "Refit it without cov_pen and free.")
    levels = _nested_levels(result)
    if len(model.responses) > 1 or len(levels) != len(survey_of(model).levels):
        raise InputError(
            "A MixedLM result is checked against a model of one response, and needs one variance "
            "for the domains and one for any clusters. Give the model that it fitted."
        )
    theirs = result.model
    labels = _coefficient_labels(theirs, model)
    domains = levels[0]
    report: dict[str, object] = {
        "method": result.method,
        "theta": [*(level.variance for level in levels), result.scale],
        "coefficients": pd.Series(np.asarray(result.fe_params), labels),
        "rows": len(theirs.endog),
        "response": theirs.endog_names,
        "fingerprint": fingerprint_entry(theirs.endog, domains.effect_of_row, theirs.exog, labels),
    }

    # At a singular fit, statsmodels may have no likelihood, standard errors or predicted effects.
    with np.errstate(all="ignore"):
        loglik = _loglik(result)
        standard_errors = np.asarray(result.bse_fe)
    if np.isfinite(loglik):
        report["loglik"] = loglik
    if np.isfinite(standard_errors).all():
        report["standard_errors"] = standard_errors
    least_variance = min(level.variance for level in levels)
    is_singular = least_variance <= _SINGULAR_VARIANCE_RATIO * result.scale
    groups_are_domains = domains.effect_count == len(theirs.group_labels)
    if groups_are_domains and not is_singular:
        report["effects"] = {
            group: result.random_effects[group].iloc[position]
            for group, position in zip(theirs.group_labels, domains.positions, strict=True)
        }
    return report


def _not_our_model(feature: str, remedy: str) -> InputError:
    """Return the error for a fit with a feature that the nested error model lacks."""
    return InputError(f"This fit has {feature}, which bnerkit's model does not have. {remedy}")


def _loglik(result: MixedLMResult) -> float:
    """Return the log-likelihood by the result's own method.

    ``result.llf`` is computed when first read, by the method of the model's latest fit. That may be
    another fit than this one, so a copy of the model is set back to this fit's method.
    """
    as_fitted = copy.copy(result.model)
    as_fitted.reml = result.method == "REML"
    as_fitted.cov_pen = None
    as_fitted.fe_pen = None
    return as_fitted.loglike(result.params_object, profile_fe=False)


def _nested_levels(result: MixedLMResult) -> list[_RandomIntercepts]:
    """Return the fit's levels of random intercepts, from the domains inwards.

    MixedLM keeps one level in ``cov_re``, and any others in its variance components ``vcomp``, in
    no useful order. So they are sorted by their number of intercepts, of which the domains have
    fewest. Random slopes, and clusters that span domains, are refused.
    """
    theirs = result.model
    variances = list(result.vcomp)
    designs = list(theirs.exog_vc.mats)
    cov_re = np.asarray(result.cov_re)
    if cov_re.size > 1:
        raise _slopes_error()
    if cov_re.size == 1:
        variances.insert(0, cov_re.item())
        designs.insert(0, theirs.exog_re_li)

    levels = []
    # In each MixedLM group's list of predicted effects, where the next level's will start.
    positions = np.zeros(len(theirs.group_labels), dtype=int)
    for variance, matrices in zip(variances, designs, strict=True):
        effect_of_row = _intercept_of_each_row(theirs, matrices)
        levels.append(_RandomIntercepts(variance, effect_of_row, positions.tolist()))
        positions += [matrix.shape[1] for matrix in matrices]
    levels.sort(key=lambda level: level.effect_count)

    domain_of_row = pd.Series(levels[0].effect_of_row)
    domains_per_cluster = domain_of_row.groupby(levels[-1].effect_of_row).nunique()
    if domains_per_cluster.max() > 1:
        raise _not_our_model("crossed effects", "Nest the clusters in the domains.")
    return levels


def _intercept_of_each_row(theirs: MixedLMModel, matrices: Sequence[Array]) -> Array:
    """Return a code for each row's intercept at one level. No two groups share a code.

    ``matrices`` has the level's design matrix in each group. For random intercepts, each of its
    rows has a single 1 among zeros.
    """
    effect_of_row = np.zeros(len(theirs.endog), dtype=int)
    earlier_effects = 0
    for group, matrix in zip(theirs.group_labels, matrices, strict=True):
        # In this sparse form, `indptr` delimits each row's entries, and `indices` are their
        # columns.
        entries = scipy.sparse.csr_array(matrix)
        entries.eliminate_zeros()
        entries_per_row = np.diff(entries.indptr)
        if (entries_per_row != 1).any() or (entries.data != 1).any():
            raise _slopes_error()
        effect_of_row[theirs.row_indices[group]] = earlier_effects + entries.indices
        earlier_effects += matrix.shape[1]
    return effect_of_row


def _slopes_error() -> InputError:
    """Return the error for random effects that are not intercepts."""
    remedy = 'Use re_formula="1", and for any clusters vc_formula={"cluster": "0 + C(cluster)"}.'
    return _not_our_model("random slopes", remedy)


def _coefficient_labels(theirs: MixedLMModel, model: Model) -> list[str]:
    """Return the coefficients' labels, which serve where the fingerprint cannot.

    For plain arrays statsmodels makes up labels (const, x1, x2...), and the columns are then taken
    to be the model's terms in order. If the model really has such a term, the labels stand.
    """
    terms = [term for _, term in model.terms]
    look_made_up = all(re.fullmatch(r"const|x\d+", name) for name in theirs.exog_names)
    model_has_such_term = any(re.fullmatch(r"x\d+", term) for term in terms)
    if look_made_up and not model_has_such_term and len(terms) == len(theirs.exog_names):
        return terms
    return theirs.exog_names
