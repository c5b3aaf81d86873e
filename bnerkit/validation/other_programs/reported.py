"""Reads another program's fit: a JSON file, a statsmodels result, or values given as arguments.

Each of those first becomes a *report*: a mapping with the entries that docs/validation.md lists
under "The file". `claim_of_report` then puts its values in the model's own order and coding. Values
that have labels are matched by them, and others by position.

In the shapes, K counts responses and L levels of random effects. A *group* is a domain or cluster.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import InputError, listing, suggestion
from ...estimation.profile import from_theta
from ...files.paths import as_path
from ...survey.keys import joined
from ...survey.labels import canonical, match
from ...survey.model import Model, survey_of
from ...survey.parameters import read_covariances, read_numbers, variance_labels
from ..claims import Claim
from .naming import coding_of, order_of_responses

FORMAT = 1  # the version of the JSON file's layout
_MATRIX_ENTRIES = ("cov_u", "cov_cluster", "cov_e")
_EFFECT_ENTRIES = ("effects", "cluster_effects")
_ENTRIES = (
    "format",
    "program",
    "method",
    "theta",
    *_MATRIX_ENTRIES,
    "coefficients",
    "standard_errors",
    "loglik",
    *_EFFECT_ENTRIES,
)

# A MixedLM fit counts as singular if the domains' variance is at most this times the errors'.
_SINGULAR_VARIANCE_RATIO = 1e-9
# Ways to name a cluster besides ours: nlme's, lme4's in either order, and by its own code alone.
_CLUSTER_SPELLINGS = ("{domain}/{cluster}", "{cluster}:{domain}", "{domain}:{cluster}", "{cluster}")


class MixedLMModel(Protocol):
    """What is read from a statsmodels `MixedLM` model."""

    reml: bool
    exog_names: list[str]  # the labels of the coefficients


class MixedLMResult(Protocol):
    """What is read from the result of statsmodels' `MixedLM.fit`."""

    model: MixedLMModel
    fe_params: pd.Series | Array  # the coefficients
    bse_fe: pd.Series | Array  # their standard errors
    cov_re: pd.DataFrame | Array  # the covariance of the domains' effects
    vcomp: Array  # the variances of any further effects, such as the clusters'
    scale: float  # the errors' variance
    llf: float  # the log-likelihood
    random_effects: Mapping[Hashable, pd.Series]  # by domain; its own effect comes first


ReportedFit: TypeAlias = str | os.PathLike[str] | Mapping[str, object] | MixedLMResult


def read_report(reported: ReportedFit, model: Model) -> dict[str, object]:
    """Turn a JSON file's path, a mapping or a MixedLM result into a report with valid entries."""
    report: object = reported
    if isinstance(reported, str | os.PathLike):
        report = _read_json(reported)
    elif _is_mixedlm_result(reported):
        report = _report_of_mixedlm(reported, model)
    if not isinstance(report, Mapping):
        raise InputError(
            "reported must be a JSON object, its path, or the result of MixedLM's fit, not a "
            f"{type(report).__name__}."
        )

    for key in report:
        if key not in _ENTRIES:
            hint = suggestion(str(key), _ENTRIES)
            raise InputError(f"The reported fit has an entry {key!r}. {hint}")
    if report.get("format", FORMAT) != FORMAT:
        raise InputError(f"The reported fit is not in format {FORMAT}. Upgrade bnerkit.")
    if _method(report) not in ("REML", "ML"):
        raise InputError(f'The reported method is {report["method"]!r}. Write "REML" or "ML".')
    return dict(report)


def _method(report: Mapping[str, object]) -> str:
    """Return the report's method of estimation in capitals. The default is REML."""
    return str(report.get("method", "REML")).upper()


def _read_json(path: str | os.PathLike[str]) -> object:
    """Parse a JSON file, and raise an InputError that says what to do if that fails."""
    try:
        return json.loads(as_path(path).read_bytes(), object_pairs_hook=_dict_without_duplicates)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{str(path)!r} cannot be read as JSON ({error}). Check the path, or write the "
            "file again with the function that `bnerkit validate --r-function` prints."
        ) from error


def _dict_without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build one JSON object, but refuse a repeated name, where `json` would keep the last value."""
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise ValueError(f"it has {listing(names[names.duplicated()])} twice")
    return dict(pairs)


def _is_mixedlm_result(reported: object) -> TypeGuard[MixedLMResult]:
    """Recognise a MixedLM result by one of its attributes, without importing statsmodels."""
    return hasattr(reported, "fe_params")


def _report_of_mixedlm(result: MixedLMResult, model: Model) -> dict[str, object]:
    """Copy the figures of a statsmodels MixedLM result into a report."""
    effect_variances = [*np.diag(np.atleast_2d(result.cov_re)), *result.vcomp]
    if len(model.responses) > 1 or len(effect_variances) != len(survey_of(model).levels):
        raise InputError(
            "A MixedLM result is checked against a model of one response, and needs one variance "
            "for the domains and one for any clusters. Give the model that it fitted."
        )
    report: dict[str, object] = {
        "method": "REML" if result.model.reml else "ML",
        "theta": [*effect_variances, result.scale],
        "coefficients": pd.Series(result.fe_params),
        "loglik": result.llf,
    }
    if _labels_are_only_positions(result, model):
        report["coefficients"] = np.asarray(result.fe_params)

    # At a singular fit, statsmodels has neither standard errors nor predicted effects.
    standard_errors = np.asarray(result.bse_fe)
    if np.isfinite(standard_errors).all():
        report["standard_errors"] = standard_errors
    if effect_variances[0] > _SINGULAR_VARIANCE_RATIO * result.scale:
        report["effects"] = {
            domain: np.asarray(effects)[0] for domain, effects in result.random_effects.items()
        }
    return report


def _labels_are_only_positions(result: MixedLMResult, model: Model) -> bool:
    """Say whether statsmodels made up its labels (const, x1, x2...), as it does for plain arrays.

    If the model really has a term with such a name, the labels are taken at their word.
    """
    look_made_up = all(re.fullmatch(r"const|x\d+", name) for name in result.model.exog_names)
    model_has_such_term = any(re.fullmatch(r"x\d+", term) for _, term in model.terms)
    return look_made_up and not model_has_such_term


def claim_of_report(
    model: Model, report: Mapping[str, object], reml: bool, correlated: bool
) -> Claim:
    """Put the figures of another program's report into the model's order and coding.

    ``reml`` and ``correlated`` are the arguments of `validate`. The fit counts as ML if either
    ``reml`` or the report says so.
    """
    covs = _read_covariances(model, report)
    has_two_responses = len(model.responses) == 2
    if not correlated and has_two_responses and covs[:, 0, 1].any():
        raise InputError(
            "correlated=False is for a fit whose correlations are all zero, and this one's are "
            "not. Leave it out."
        )
    loglik = None
    if report.get("loglik") is not None:
        loglik = read_numbers("loglik", report["loglik"], pd.Index(["loglik"]))[0]
    claim = Claim(
        model=model,
        reml=reml and _method(report) == "REML",
        correlated=correlated and has_two_responses,
        covs=covs,
        beta=None,
        loglik=loglik,
        effects=_read_effects(model, report),
        is_ours=False,
    )
    return _with_coefficients(claim, report.get("coefficients"), report.get("standard_errors"))


def _read_covariances(model: Model, report: Mapping[str, object]) -> Array:
    """Return the covariances ``(L + 1, K, K)`` of the random effects and of the errors.

    A report gives them either as matrices, or as ``theta``: a list of variances and correlations.
    """
    labels = variance_labels(model).index
    matrices = {name: _in_response_order(model, name, report.get(name)) for name in _MATRIX_ENTRIES}
    theta = report.get("theta")
    other_way = f"either theta=({', '.join(labels)}), or "
    if theta is None:
        return read_covariances(model, matrices, other_way)
    if any(matrix is not None for matrix in matrices.values()):
        raise InputError(f"To validate another program's values, give {other_way}the matrices.")

    if isinstance(theta, Mapping):
        theta = pd.Series(theta)
    if _is_labelled(theta) and set(theta.index) != set(labels):
        raise InputError(f"theta's labels must be {listing(labels, 9)}. Rename them.")
    values = read_numbers("theta", theta, labels)
    variances = values[labels.str.startswith("var_")]
    if (variances < 0).any():
        raise InputError(f"theta holds a negative variance. Its order is {listing(labels)}.")
    return from_theta(values, len(model.responses))


def _is_labelled(values: object) -> TypeGuard[pd.Series | pd.DataFrame]:
    """Say whether ``values`` is a pandas object whose rows have labels, and not just positions."""
    return isinstance(values, pd.Series | pd.DataFrame) and _holds_labels(values.index)


def _holds_labels(index: pd.Index) -> bool:
    """Say whether an index holds labels. One of integers is taken to hold positions."""
    return index.dtype.kind not in "iu"


def _in_response_order(model: Model, name: str, matrix: object) -> object:
    """Put the rows and columns of the labelled matrix ``name`` in the order of the responses.

    Anything without labels is returned as it is. Nested mappings need give only one triangle of the
    matrix, as programs print it.
    """
    if isinstance(matrix, Mapping):
        triangle = pd.DataFrame({label: _as_mapping(row, label) for label, row in matrix.items()})
        matrix = triangle.combine_first(triangle.T)
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    labelled_axes = [axis for axis in matrix.axes if _holds_labels(axis)]
    if not labelled_axes:
        return matrix

    # If only the rows or only the columns have labels, those serve for both.
    row_labels = labelled_axes[0]
    column_labels = labelled_axes[-1]
    row_order = order_of_responses(row_labels, model.responses)
    column_order = order_of_responses(column_labels, model.responses)
    if row_order is None or column_order is None:
        raise InputError(
            f"{name} has the labels {listing(row_labels)}, which do not name the responses "
            f"({listing(model.responses)}). Rename them."
        )
    return matrix.to_numpy()[np.ix_(row_order, column_order)]


def _as_mapping(value: object, label: Hashable = "") -> Mapping[Hashable, object]:
    """Return a mapping as it is, and wrap a single value as ``{label: value}``."""
    if isinstance(value, Mapping):
        return value
    return {label: value}


def _with_flat_labels(values: object) -> object:
    """Turn coefficients that are nested by response and term into a series with one label each.

    The labels are joined as an interaction's are, so ``{"food": {"age": 0.1}}`` gets the label
    ``food:age``. Anything that is neither a mapping nor has a MultiIndex is returned as it is.
    """
    if isinstance(values, Mapping):
        flat = {}
        for outer_label, entry in values.items():
            for inner_label, value in _as_mapping(entry).items():
                label = f"{outer_label}:{inner_label}".rstrip(":")  # there may be no inner label
                flat[label] = value
        return pd.Series(flat, dtype=object)
    if isinstance(values, pd.Series) and isinstance(values.index, pd.MultiIndex):
        return values.set_axis([":".join(map(str, parts)) for parts in values.index])
    return values


def _with_coefficients(claim: Claim, beta: object, standard_errors: object) -> Claim:
    """Add any reported coefficients, turned into our coding of factors, and their standard errors.

    If their labels do not describe the model's terms, the claim records those labels in their
    place, and the check of the coefficients will fail.
    """
    beta = _with_flat_labels(beta)
    standard_errors = _with_flat_labels(standard_errors)
    if beta is None:
        if standard_errors is not None:
            raise InputError("The reported fit has standard errors alone. Add its coefficients.")
        return claim

    # Coefficients without labels must be in our own order and coding.
    labels = claim.model.terms
    coding = np.eye(len(labels))
    if _is_labelled(beta):
        labelled = beta
        if len(labelled) > len(claim.model.terms):
            labelled = labelled[labelled != 0]  # SAS and Stata print a zero for a reference level
        beta = labelled
        labels = labelled.index
        their_coding, unknown_labels = coding_of(claim.model, [str(label) for label in labels])
        if their_coding is None:
            return replace(claim, unmatched=unknown_labels or list(labels))
        coding = their_coding
        if _is_labelled(standard_errors):
            standard_errors = standard_errors.reindex(labels)

    our_beta = coding @ read_numbers("beta", beta, labels)
    beta_se = None
    if standard_errors is not None:
        beta_se = read_numbers("standard_errors", standard_errors, labels)
    return replace(claim, beta=our_beta, beta_se=beta_se, coding=coding)


def _read_effects(model: Model, report: Mapping[str, object]) -> list[Array]:
    """Return the predicted effects ``(groups, K)`` of the domains, and then of any clusters."""
    labels_by_level = survey_of(model).labels
    if report.get("cluster_effects") is not None and len(labels_by_level) == 1:
        raise InputError("The reported fit has clusters. Name them in cluster= (--cluster).")
    return [
        _read_effects_of_level(model, name, report.get(name), labels)
        for name, labels in zip(_EFFECT_ENTRIES, labels_by_level, strict=False)
    ]


def _read_effects_of_level(model: Model, name: str, entry: object, labels: pd.Index) -> Array:
    """Read the report's entry ``name`` as effects ``(groups, K)``, in the order of ``labels``.

    The entry gives effects by group and then by response. Groups that it leaves out get NaN.
    """
    effects = np.full((len(labels), len(model.responses)), np.nan)
    if isinstance(entry, pd.Series | pd.DataFrame):
        entry = pd.DataFrame(entry).set_axis(_our_group_names(entry.index)).to_dict("index")
    is_empty = isinstance(entry, Mapping) and not entry
    if entry is None or is_empty:
        return effects

    table = _table_of_effects(entry)
    response_order = order_of_responses(table.columns, model.responses)
    positions = _locate_groups(table.index, labels)
    unknown_groups = table.index[positions < 0]
    if response_order is None or len(unknown_groups) > 0 or table.isna().any(axis=None):
        and_not = f", and not {listing(unknown_groups, 3)}" if len(unknown_groups) > 0 else ""
        raise InputError(
            f"The reported {name} need a number for each response, under the model's codes "
            f"({listing(_our_group_names(labels), 3)}){and_not}. Correct or remove them."
        )
    effects[positions] = table.to_numpy()[:, response_order]
    return effects


def _table_of_effects(entry: object) -> pd.DataFrame:
    """Turn reported effects into a table with a row for each group and a column for each response.

    A value that is no number becomes NaN, and an entry that is no mapping gives an empty table.
    The caller refuses both.
    """
    rows = {}
    if isinstance(entry, Mapping):
        rows = {group: _as_mapping(effects) for group, effects in entry.items()}
    return pd.DataFrame.from_dict(rows, "index").apply(pd.to_numeric, errors="coerce")


def _our_group_names(labels: pd.Index) -> list[Hashable]:
    """Return one name for each group. A cluster's is its domain's code joined to its own."""
    if isinstance(labels, pd.MultiIndex):
        return [joined(codes) for codes in labels]
    return list(labels)


def _group_spellings(labels: pd.Index) -> list[pd.Index]:
    """Return all the groups' names in each spelling that a program might use, ours first."""
    spellings = [pd.Index(_our_group_names(labels))]
    if isinstance(labels, pd.MultiIndex):  # clusters, each labelled (domain, cluster)
        codes = [(canonical(domain), canonical(cluster)) for domain, cluster in labels]
        for template in _CLUSTER_SPELLINGS:
            names = [template.format(domain=domain, cluster=cluster) for domain, cluster in codes]
            spellings.append(pd.Index(names))
    return spellings


def _locate_groups(reported_names: pd.Index, labels: pd.Index) -> Array:
    """Return each reported group's position among the model's ``labels``, or -1 if it has none.

    Every spelling that tells the groups apart is tried, and the one that matches most is used.
    """
    candidates = [
        match(reported_names, names, "the reported effects")
        for names in _group_spellings(labels)
        if names.is_unique
    ]
    return max(candidates, key=lambda positions: int((positions >= 0).sum()))
