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
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import InputError, listing, suggestion
from ...estimation.profile import from_theta
from ...files.paths import as_path
from ...survey.keys import joined
from ...survey.labels import JOIN, canonical, match
from ...survey.model import Model, survey_of
from ...survey.parameters import read_covariances, read_numbers, variance_labels
from ..claims import Claim
from .differences import DIFFERENT_DESIGN, find_difference
from .fingerprints import Fingerprint, match_design, read_fingerprint
from .mixedlm import MixedLMResult, is_mixedlm_result, report_of_mixedlm
from .naming import coding_of, order_of_responses

_FORMATS = (1, 2)  # the versions of the JSON file's layout; the second added the last three entries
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
    "rows",
    "response",
    "fingerprint",
)

# An estimated coding may be off by a few times its `DesignMatch.gap`. This many times is allowed.
_CODING_ERROR_PER_GAP = 10

# Ways to name a cluster besides ours: nlme's, lme4's in either order, those of R's interaction and
# paste, and by its own code alone.
_CLUSTER_SPELLINGS = (
    "{domain}/{cluster}",
    "{cluster}:{domain}",
    "{domain}:{cluster}",
    "{domain}.{cluster}",
    "{domain} {cluster}",
    "{domain}_{cluster}",
    "{cluster}",
)
_CODE = re.compile(r"[^/:]+")  # one of the codes in a name such as 7/2
_SCIENTIFIC = re.compile(r"-?\d(\.\d+)?e\+\d\d")  # R writes the code 100000 as 1e+05

ReportedFit: TypeAlias = str | os.PathLike[str] | Mapping[str, object] | MixedLMResult


def read_report(reported: ReportedFit, model: Model) -> dict[str, object]:
    """Turn a JSON file's path, a mapping or a MixedLM result into a report with valid entries."""
    report: object = reported
    if isinstance(reported, str | os.PathLike):
        report = _read_json(reported)
    elif is_mixedlm_result(reported):
        report = report_of_mixedlm(reported, model)
    if not isinstance(report, Mapping):
        raise InputError(
            "reported must be a JSON object, its path, or the result of MixedLM's fit, not a "
            f"{type(report).__name__}."
        )

    for key in report:
        if key not in _ENTRIES:
            hint = suggestion(str(key), _ENTRIES)
            raise InputError(f"The reported fit has an entry {key!r}. {hint}")
    if report.get("format", 1) not in _FORMATS:
        raise InputError("The reported fit is not in format 1 or 2. Upgrade bnerkit.")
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


def claim_of_report(
    model: Model, report: Mapping[str, object], reml: bool, correlated: bool
) -> Claim:
    """Put the figures of another program's report into the model's order and coding.

    ``reml`` and ``correlated`` are the arguments of `validate`. The fit counts as ML if either
    ``reml`` or the report says so. If it is clearly a fit of other data or terms, the claim says
    how they differ, and has no coefficients or effects.
    """
    covs = _read_covariances(model, report)
    has_two_responses = len(model.responses) == 2
    if not correlated and has_two_responses and covs[:, 0, 1].any():
        raise InputError(
            "correlated=False is for a fit whose correlations are all zero, and this one's are "
            "not. Leave it out."
        )
    claim = Claim(
        model=model,
        reml=reml and _method(report) == "REML",
        correlated=correlated and has_two_responses,
        covs=covs,
        beta=None,
        loglik=_read_number(report, "loglik"),
        is_ours=False,
    )

    fingerprint = read_fingerprint(report.get("fingerprint"))
    if fingerprint is not None and len(fingerprint.responses) != len(model.responses):
        raise InputError("The reported fit has another number of responses. Give its own model.")
    expression = str(report.get("response") or "")
    difference = find_difference(model, _read_number(report, "rows"), expression, fingerprint)
    if difference is not None:
        return replace(claim, difference=difference)

    claim = replace(claim, effects=_read_effects(model, report))
    beta = report.get("coefficients")
    return _with_coefficients(claim, beta, report.get("standard_errors"), fingerprint)


def _read_number(report: Mapping[str, object], name: str) -> float | None:
    """Return the entry ``name`` as one finite number, or None if the report lacks it."""
    if report.get(name) is None:
        return None
    return float(read_numbers(name, report[name], pd.Index([name]))[0])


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


def _with_coefficients(
    claim: Claim, beta: object, standard_errors: object, fingerprint: Fingerprint | None
) -> Claim:
    """Add any reported coefficients, turned into our coding of factors, and their standard errors.

    If they cannot be matched to the model's terms, the claim records their labels in their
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
        their_coding, unknown_labels = _find_coding(claim.model, labels, fingerprint)
        if their_coding is None:
            unmatched = unknown_labels or list(labels)
            return replace(claim, unmatched=unmatched, unmatched_count=len(labels))
        coding = their_coding
        if _is_labelled(standard_errors):
            standard_errors = standard_errors.reindex(labels)

    our_beta = coding @ read_numbers("beta", beta, labels)
    beta_se = None
    if standard_errors is not None:
        beta_se = read_numbers("standard_errors", standard_errors, labels)
    return replace(claim, beta=our_beta, beta_se=beta_se, coding=coding)


def _find_coding(
    model: Model, labels: pd.Index, fingerprint: Fingerprint | None
) -> tuple[Array | None, list[str]]:
    """Do as `coding_of`, but trust a fingerprint of the design matrix before the labels.

    If the two programs' data differ by rounding, the fingerprint gives only an approximate coding.
    So the labels' exact coding is kept wherever the fingerprint confirms it.

    The *coding* is the matrix A that turns the other program's coefficients into ours, as is needed
    when a factor has another reference level. It can be worked out from the labels, or from the
    *fingerprint*: sums of the program's actual columns, which cannot be mislabelled. Return A, or
    None if there is none, and any labels that were not understood.
    """
    by_labels, unknown_labels = coding_of(model, [str(label) for label in labels])
    design = None
    if fingerprint is not None and labels.isin(fingerprint.sums.columns).all():
        design = match_design(model, fingerprint.sums[labels].to_numpy())
    # `gap` is 0 if the fingerprint's columns span the same space as ours, and 1 at worst.
    if design is None or design.gap > DIFFERENT_DESIGN:
        return by_labels, unknown_labels

    if by_labels is not None:
        # On an orthogonal basis, these norms are proportional to those of the columns themselves.
        to_basis = survey_of(model).regressors.to_basis
        distances = np.linalg.norm(to_basis @ (by_labels - design.coding), axis=0)
        lengths = np.linalg.norm(to_basis @ by_labels, axis=0)
        if (distances <= _CODING_ERROR_PER_GAP * design.gap * lengths).all():
            return by_labels, []
    return design.coding, []


def _read_effects(model: Model, report: Mapping[str, object]) -> list[Array]:
    """Return the predicted effects ``(groups, K)`` of the domains, and then of any clusters.

    The report's entries ``effects`` and ``cluster_effects`` are matched to the model's groups by
    name. A group that the report leaves out gets NaN, and goes unchecked.
    """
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
    """Return all the groups' names in each spelling that a program might use, ours first.

    Cluster 2 of domain 7 is ``7/2`` in nlme, and ``2:7`` or ``7:2`` in lme4. The caller tries each
    spelling, to match another program's predicted effects to our groups.
    """
    our_names = pd.Index(_our_group_names(labels))
    spellings = [our_names]
    if isinstance(labels, pd.MultiIndex):  # clusters, each labelled (domain, cluster)
        codes = [(canonical(domain), canonical(cluster)) for domain, cluster in labels]
        for template in _CLUSTER_SPELLINGS:
            names = [template.format(domain=domain, cluster=cluster) for domain, cluster in codes]
            spellings.append(pd.Index(names))
    # R joins the columns of a key with a colon, as in (1 | region:district).
    spellings.append(our_names.map(lambda name: canonical(name).replace(JOIN, ":")))
    return spellings


def _with_plain_codes(name: Hashable) -> str:
    """Spell each code in a group's name as we do, so that ``1e+05/02`` becomes ``100000/2``."""

    def plain_code(code: re.Match[str]) -> str:
        is_scientific = _SCIENTIFIC.fullmatch(code[0])
        return canonical(float(code[0]) if is_scientific else code[0])

    return _CODE.sub(plain_code, str(name))


def _locate_groups(reported_names: pd.Index, labels: pd.Index) -> Array:
    """Return each reported group's position among the model's ``labels``, or -1 if it has none.

    Every spelling that tells the groups apart is tried, and the one that matches most is used.
    """
    candidates = []
    for wanted in (reported_names, reported_names.map(_with_plain_codes)):
        for names in _group_spellings(labels):
            if not (wanted.is_unique and names.is_unique):
                continue
            positions = match(wanted, names, "the reported effects")
            if (positions >= 0).all():
                return positions
            candidates.append(positions)
    return max(candidates, key=lambda positions: int((positions >= 0).sum()))
