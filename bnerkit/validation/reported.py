"""Reading another program's fit: a JSON file, a statsmodels result, or values in arguments."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..errors import InputError, listing, suggestion
from ..estimation.profile import from_theta
from ..files.paths import as_path
from ..survey.keys import joined
from ..survey.labels import canonical, match
from ..survey.model import Model, survey_of
from ..survey.parameters import read_covariances, read_numbers, variance_labels
from .claims import Claim
from .naming import coding_of, order_of_responses

FORMAT = 1
MATRICES = ("cov_u", "cov_cluster", "cov_e")
_EFFECTS = ("effects", "cluster_effects")
_KEYS = ("format", "program", "method", "theta", *MATRICES, "coefficients", "standard_errors")
_KEYS += ("loglik", *_EFFECTS)  # type: ignore[assignment]


def read_report(reported: Any, model: Model) -> dict[str, Any]:
    """Return the entries of the documented file, from a path, a mapping or a MixedLM result."""
    if isinstance(reported, str | os.PathLike):
        try:
            reported = json.loads(as_path(reported).read_bytes(), object_pairs_hook=_once_each)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{str(reported)!r} cannot be read as JSON ({error}). Check the path, or write the "
                "file again with the function that `bnerkit validate --r-function` prints."
            ) from error
    elif hasattr(reported, "fe_params"):
        reported = _of_mixedlm(reported, model)
    if not isinstance(reported, Mapping):
        raise InputError(
            "reported must be a JSON object, its path, or the result of MixedLM's fit, not a "
            f"{type(reported).__name__}."
        )
    for key in reported.keys() - set(_KEYS):
        raise InputError(f"The reported fit has an entry {key!r}. {suggestion(str(key), _KEYS)}")
    if reported.get("format", FORMAT) != FORMAT:
        raise InputError(f"The reported fit is not in format {FORMAT}. Upgrade bnerkit.")
    if str(reported.get("method", "REML")).upper() not in ("REML", "ML"):
        raise InputError(f'The reported method is {reported["method"]!r}. Write "REML" or "ML".')
    return dict(reported)


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise ValueError(f"it has {listing(names[names.duplicated()])} twice")
    return dict(pairs)


def _of_mixedlm(result: Any, model: Model) -> dict[str, Any]:
    variances = [*np.diag(np.atleast_2d(result.cov_re)), *result.vcomp]
    if len(model.responses) > 1 or len(variances) != len(survey_of(model).levels):
        raise InputError(
            "A MixedLM result is checked against a model of one response, and needs one variance "
            "for the domains and one for any clusters. Give the model that it fitted."
        )
    report = {
        "method": "REML" if result.model.reml else "ML",
        "theta": [*variances, result.scale],
        "coefficients": pd.Series(result.fe_params),
        "loglik": result.llf,
    }
    if all(re.fullmatch(r"const|x\d+", name) for name in result.model.exog_names) and not any(
        re.fullmatch(r"x\d+", term) for _, term in model.terms
    ):
        report["coefficients"] = np.asarray(result.fe_params)  # those names are positions
    # At a singular fit statsmodels has neither.
    if np.isfinite(np.asarray(result.bse_fe)).all():
        report["standard_errors"] = np.asarray(result.bse_fe)
    if variances[0] > 1e-9 * result.scale:
        report["effects"] = {k: np.asarray(v)[0] for k, v in result.random_effects.items()}
    return report


def claim_of_report(model: Model, report: Mapping[str, Any], reml: bool, correlated: bool) -> Claim:
    """Put another program's values into the model's order and coding."""
    covs, loglik = _covariances(model, report), report.get("loglik")
    if not correlated and covs.shape[-1] == 2 and covs[:, 0, 1].any():
        raise InputError(
            "correlated=False is for a fit whose correlations are all zero, and this one's are "
            "not. Leave it out."
        )
    claim = Claim(
        model=model,
        reml=reml and str(report.get("method", "REML")).upper() == "REML",
        correlated=correlated and len(model.responses) == 2,
        covs=covs,
        beta=None,
        loglik=None if loglik is None else read_numbers("loglik", loglik, pd.Index(["loglik"]))[0],
        effects=_effects(model, report),
        is_ours=False,
    )
    return _with_coefficients(claim, report.get("coefficients"), report.get("standard_errors"))


def _covariances(model: Model, report: Mapping[str, Any]) -> Array:
    labels, theta = variance_labels(model).index, report.get("theta")
    matrices = {name: _by_response(model, name, report.get(name)) for name in MATRICES}
    other_way = f"either theta=({', '.join(labels)}), or "
    if theta is None:
        return read_covariances(model, matrices, other_way)
    if any(cov is not None for cov in matrices.values()):
        raise InputError(f"To validate another program's values, give {other_way}the matrices.")
    if _is_labelled(theta := pd.Series(theta) if isinstance(theta, Mapping) else theta) and (
        set(theta.index) != set(labels)
    ):
        raise InputError(f"theta's labels must be {listing(labels, 9)}. Rename them.")
    theta = read_numbers("theta", theta, labels)
    if (theta[labels.str.startswith("var_")] < 0).any():
        raise InputError(f"theta holds a negative variance. Its order is {listing(labels)}.")
    return from_theta(theta, len(model.responses))


def _is_labelled(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame) and values.index.dtype.kind not in "iu"


def _by_response(model: Model, name: str, matrix: Any) -> Any:
    """Put a labelled matrix in the responses' order. Half of it will do, as programs print it."""
    if isinstance(matrix, Mapping):
        matrix = pd.DataFrame({k: _as_mapping(k, row) for k, row in matrix.items()})
        matrix = matrix.combine_first(matrix.T)
    if not isinstance(matrix, pd.DataFrame) or not (_is_labelled(matrix) or _is_labelled(matrix.T)):
        return matrix
    sides = [x for x in matrix.axes if x.dtype.kind not in "iu"]
    rows, columns = (order_of_responses(x, model.responses) for x in (sides[0], sides[-1]))
    if rows is None or columns is None:
        raise InputError(
            f"{name} has the labels {listing(sides[0])}, which do not name the responses "
            f"({listing(model.responses)}). Rename them."
        )
    return matrix.to_numpy()[np.ix_(rows, columns)]


def _as_mapping(label: Any, value: Any) -> Any:
    return value if isinstance(value, Mapping) else {label: value}


def _flat(values: Any) -> Any:
    """Join nested labels, of a response and a term, as an interaction's are."""
    if isinstance(values, Mapping):
        pairs = values.items()
        values = pd.Series(
            {
                f"{outer}:{inner}".rstrip(":"): x
                for outer, value in pairs
                for inner, x in _as_mapping("", value).items()
            },
            dtype=object,
        )
    if isinstance(values, pd.Series) and isinstance(values.index, pd.MultiIndex):
        values = values.set_axis([":".join(map(str, parts)) for parts in values.index])
    return values


def _with_coefficients(claim: Claim, beta: Any, errors: Any) -> Claim:
    beta, errors, terms = _flat(beta), _flat(errors), claim.model.terms
    if beta is None:
        if errors is not None:
            raise InputError("The reported fit has standard errors alone. Add its coefficients.")
        return claim
    labels, coding = terms, np.eye(len(terms))
    if _is_labelled(beta):
        if len(beta) > len(terms):  # SAS and Stata print a zero for each reference level
            beta = beta[beta != 0]
        labels = beta.index
        found, unknown = coding_of(claim.model, list(map(str, labels)))
        if found is None:
            return replace(claim, unmatched=unknown or list(labels))
        coding = found
        if _is_labelled(errors):
            errors = errors.reindex(labels)
    return replace(
        claim,
        beta=coding @ read_numbers("beta", beta, labels),
        beta_se=None if errors is None else read_numbers("standard_errors", errors, labels),
        coding=coding,
    )


def _effects(model: Model, report: Mapping[str, Any]) -> list[Array] | None:
    """Return the effects at each level, with NaN for those that were not reported."""
    levels, found = survey_of(model).labels, []
    if report.get(_EFFECTS[1]) is not None and len(levels) == 1:
        raise InputError("The reported fit has clusters. Name them in cluster= (--cluster).")
    for name, labels in zip(_EFFECTS, levels, strict=False):
        values = np.full((len(labels), len(model.responses)), np.nan)
        given = report.get(name)
        if isinstance(given, pd.Series | pd.DataFrame):
            names = _spellings(given.index)[0]
            given = pd.DataFrame(given).set_axis(names).to_dict("index")
        if given is not None and (not isinstance(given, Mapping) or given):
            rows = (
                {k: _as_mapping("", row) for k, row in given.items()}
                if isinstance(given, Mapping)
                else {}
            )
            table = pd.DataFrame.from_dict(rows, "index").apply(pd.to_numeric, errors="coerce")
            order, place = order_of_responses(table, model.responses), _locate(table.index, labels)
            if order is None or (place < 0).any() or table.isna().any(axis=None):
                others = f", and not {listing(table.index[place < 0], 3)}" * bool((place < 0).any())
                raise InputError(
                    f"The reported {name} need a number for each response, under the model's codes "
                    f"({listing(_spellings(labels)[0], 3)}){others}. Correct or remove them."
                )
            values[place] = table.to_numpy()[:, order]
        found.append(values)
    return found


def _spellings(labels: pd.Index) -> list[list[Any]]:
    """List ways to name the groups: for clusters, ours, nlme's, lme4's and by their own codes."""
    if not isinstance(labels, pd.MultiIndex):
        return [list(labels)]
    pairs = [tuple(map(canonical, pair)) for pair in labels]
    forms = ("{0}/{1}", "{1}:{0}", "{0}:{1}", "{1}")
    return [list(map(joined, labels)), *([form.format(*x) for x in pairs] for form in forms)]


def _locate(given: pd.Index, labels: pd.Index) -> Array:
    known = (pd.Index(names) for names in _spellings(labels))
    found = [match(given, names, "the reported effects") for names in known if names.is_unique]
    return max(found, key=lambda place: int((place >= 0).sum()))
