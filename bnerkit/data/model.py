"""`Model`: a survey and its formulas, checked and reduced to arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..core.statistics import build_regressors, summarise
from ..display import Printable, Summary
from ..errors import DataWarning, InputError, counted, in_rows, listing, warn
from ..running import one_blas_thread
from . import frames, identifiability, limits
from .formula_text import check_left_side, split_formula
from .formulas import Coding
from .keys import Columns, as_key, columns_of, factorise_key, name_of
from .labels import check_spellings
from .survey import Survey, find_clusters, likelihood_of
from .transforms import Transform, resolve_transforms, to_model_scale


class Model(Printable):
    """A nested error regression for one or two responses, with its survey.

    Unit j of domain d follows ``g(z_dj) = X_dj beta + u_d + e_dj``, with independent
    ``u_d ~ N(0, Vu)`` and ``e_dj ~ N(0, Ve)``. Each response has its own covariates.

    Parameters
    ----------
    formulas : str or list of str
        One formula per response, such as ``"food ~ family + rural"``. The left side is a column
        on its original scale. The right side is run as Python code by formulaic, so do not take
        formulas from people whom you do not trust. Nothing in the data is ever evaluated.
    data : pandas, polars or Arrow table
        The survey, one row per unit. It is copied and never modified. Rows with a missing value
        in a column that the model uses are left out, with a warning.
    domain : str or list of str
        The column that names each unit's domain, or several that do so together. Their codes then
        make one label, such as ``"North | 3"``.
    transform : str, Transform or list of them
        ``"log"``, ``"identity"``, ``"shifted-log"``, ``"box-cox"`` or an object such as
        ``bk.Log(shift=1)``; a list gives one per response.
    weights : str, optional
        The column of design weights. Direct estimates use them, and so does a fit with
        ``weighted=True``.
    cluster : str or list of str, optional
        The sampling clusters, within domains: a code in two domains names two clusters. Each gets
        an effect ``v_dc ~ N(0, Vc)`` beside its domain's, and direct errors allow for them.
    strata : str or list of str, optional
        The strata of the design, for direct errors. By default they are the domains.
    context : mapping, optional
        Your own functions and constants, for use in the formulas.

    Attributes
    ----------
    formulas, responses : tuple of str
    transforms : tuple of Transform
        With any ``"auto"`` parameter replaced by the chosen value.
    data : pandas.DataFrame
        The rows that are used, in their original order.
    sizes : pandas.Series
        The sample size of each domain.
    terms : pandas.MultiIndex
        The coefficients, by response and term.
    notes : list of str
        The warnings that were raised.

    Examples
    --------
    >>> import bnerkit as bk
    >>> survey = bk.datasets.spain().survey
    >>> bk.Model(["food ~ family", "nonfood ~ family"], survey, domain="province").responses
    ('food', 'nonfood')
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: Any,
        *,
        domain: Columns,
        transform: str | Transform | Sequence[str | Transform] = "log",
        weights: str | None = None,
        cluster: Columns | None = None,
        strata: Columns | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formulas = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
        self.domain, self.weights = as_key(domain, "domain"), weights
        self.cluster = None if cluster is None else as_key(cluster, "cluster")
        self.strata = None if strata is None else as_key(strata, "strata")
        self.notes: list[str] = []
        frame = frames.as_frame(data, "survey")
        limits.check_limit("survey rows", len(frame), limits.SURVEY_ROWS, "Fit regions apart.")
        sides = [split_formula(formula) for formula in self.formulas]
        self.responses = tuple(response for response, _ in sides)
        self._codings = [Coding(right, frame.columns, context or {}) for _, right in sides]
        self._requested = resolve_transforms(transform, len(sides))
        covariates = list(dict.fromkeys(c for coding in self._codings for c in coding.columns))
        self._check_responses(frame, covariates)

        used = [*self.responses, *covariates, *columns_of(self.domain, weights)]
        used += columns_of(self.cluster, self.strata)
        frames.require_columns(frame, used, "survey")
        self.data = self._complete_rows(frame, list(dict.fromkeys(used)))
        self._covariates = pd.DataFrame(
            {
                name: frames.to_covariate(
                    self.data[name],
                    declared_factor=any(coding.declares_factor(name) for coding in self._codings),
                )
                for name in covariates
            },
            index=self.data.index,
        )
        for name, column in self._covariates.select_dtypes("category").items():
            check_spellings(column.cat.categories, f"{name!r} in the survey", self.notes)
        with one_blas_thread():
            self._survey = self._reduce()

    def _check_responses(self, frame: pd.DataFrame, covariates: list[str]) -> None:
        if len(self.responses) not in (1, 2):
            raise InputError(
                f"The model takes one or two formulas, not {len(self.responses)}. "
                "Fit further responses in models of their own."
            )
        if len(set(self.responses)) < len(self.responses):
            raise InputError(
                f"Both formulas have the response {self.responses[0]!r}. Give each its own."
            )
        for name in self.responses:
            check_left_side(name, frame.columns)
            if name in covariates:
                raise InputError(
                    f"{name!r} is both a response and a covariate. Remove it from the right side: "
                    "the model already links the responses through their correlations."
                )

    def _complete_rows(self, frame: pd.DataFrame, used: list[str]) -> pd.DataFrame:
        missing = {name: frames.is_missing(frame[name]) for name in used}
        incomplete = np.any(list(missing.values()), axis=0)
        if not incomplete.any():
            return frame
        by_column = ", ".join(f"{name!r}: {m.sum():,}" for name, m in missing.items() if m.any())
        if incomplete.all():
            raise InputError(
                f"Every survey row has a missing value ({by_column}). "
                "Fill them in, or leave those columns out of the model."
            )
        warn(
            f"Dropped {counted(incomplete.sum(), 'survey row')} of {len(frame):,} with missing "
            f"values ({by_column}): rows {listing(frame.index[incomplete])}.",
            DataWarning,
            self.notes,
        )
        return frame[~incomplete]

    def _reduce(self) -> Survey:
        z = np.column_stack([frames.to_numbers(self.data[r], "survey") for r in self.responses])
        self._check_range(z)
        self._requested = tuple(g._for_survey(z[:, k]) for k, g in enumerate(self._requested))
        weights = np.ones(len(z))
        if self.weights is not None:
            weights = frames.to_amounts(self.data[self.weights], "survey")
        domain = name_of(self.domain)
        codes, labels = factorise_key(self.data, self.domain, "survey", self.notes)
        limits.check_limit("domains", len(labels), limits.DOMAINS, "Check the domain column.")
        self.sizes = pd.Series(np.bincount(codes), index=labels.rename(domain), name="n")
        identifiability.check_domains(self.sizes.to_numpy(), domain)
        identifiability.check_varies(z, self.responses)
        cluster, strata = (
            None if key is None else factorise_key(self.data, key, "survey", self.notes)
            for key in (self.cluster, self.strata)
        )

        matrices = self._model_matrices()
        rows = np.lexsort((weights, *z.T, *([] if cluster is None else [cluster[0]]), codes))
        z, matrices = z[rows], [matrix[rows] for matrix in matrices]
        regressors = build_regressors(matrices, codes[rows])
        clusters = cluster and find_clusters(regressors, cluster[0][rows], cluster[1])

        def check_variation(values: Array) -> None:
            identifiability.check_variation(regressors, values, self.responses, domain)
            if clusters is not None and self.cluster is not None:
                names = (self.responses, domain, name_of(self.cluster))
                identifiability.check_clusters(regressors, clusters.regressors, values, *names)

        self.transforms = self._requested
        if any(transform._is_free for transform in self._requested):
            from .transform_choice import choose_transforms

            check_variation(z)
            untransformed = likelihood_of(summarise(regressors, z[None]), clusters, z)
            self.transforms = choose_transforms(self._requested, untransformed, z[None])[0]
        y = to_model_scale(self.transforms, z)
        if not np.isfinite(y).all():
            faulty = in_rows(self.data.index[np.sort(rows[~np.isfinite(y).all(1)])])
            raise InputError(f"The transformation is not finite {faulty}. Choose another.")
        check_variation(y)
        return Survey(
            rows=rows,
            z=z,
            y=y,
            x=np.hstack(matrices),
            weights=weights[rows],
            stats=summarise(regressors, y[None]),
            covariates=self._covariates,
            codings=self._codings,
            requested=self._requested,
            clusters=clusters,
            strata=None if strata is None else strata[0][rows],
        )

    def _model_matrices(self) -> list[Array]:
        learnt: dict[str, tuple[Coding, Array]] = {}
        for name, coding in zip(self.responses, self._codings, strict=True):
            if coding.text not in learnt:
                matrix = coding.learn(self._covariates)
                remedy = "Use fewer terms, or fit regions apart."
                limits.check_limit("rows x terms", matrix.size, limits.MATRIX_ENTRIES // 10, remedy)
                identifiability.check_terms(matrix, coding.terms, name)
                learnt[coding.text] = coding, matrix
        self._codings = [learnt[coding.text][0] for coding in self._codings]
        pairs = zip(self.responses, self._codings, strict=True)
        self.terms = pd.MultiIndex.from_tuples(
            [(name, term) for name, coding in pairs for term in coding.terms],
            names=["response", "term"],
        )
        return [learnt[coding.text][1] for coding in self._codings]

    def _check_range(self, z: Array) -> None:
        for name, transform, values in zip(self.responses, self._requested, z.T, strict=True):
            faulty = values <= transform.lower
            if faulty.any():
                fault = "zero or negative" if transform.lower == 0 else f"{transform.lower} or less"
                raise InputError(
                    f"{name!r} is {fault} {in_rows(self.data.index[faulty])}, where its "
                    f"transformation ({transform}) is undefined. Drop those rows, add a shift, as "
                    'in transform=bk.Log(shift=...) or "shifted-log", or use "identity".'
                )

    def _describe(self) -> Summary:
        kind = "Bivariate nested" if len(self.responses) == 2 else "Nested"
        return Summary.of(f"{kind} error regression model", facts_of(self), notes=self.notes)


def check_model(model: Any) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a bk.Model, not {type(model).__name__}. "
            "Build one with bk.Model(formulas, survey, domain=...)."
        )


def survey_of(model: Model) -> Survey:
    """Return the model's arrays. No other module reads a model's private attributes."""
    return model._survey


def facts_of(model: Model) -> dict[str, str]:
    """Describe the model in labelled lines, for summaries and the report."""
    facts = {}
    for k, formula in enumerate(model.formulas):
        chosen = ", chosen by REML" if model._requested[k]._is_free else ""
        facts[f"Response {k + 1}"] = f"{formula}  ({model.transforms[k]}{chosen})"
    least, most = model.sizes.min(), model.sizes.max()
    each = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    facts["Survey"] = (
        f"{len(model.data):,} units in {len(model.sizes):,} domains of {name_of(model.domain)}, "
        f"{each} each"
    )
    survey = model._survey
    if model.cluster is not None and survey.clusters is not None:
        count = len(survey.clusters.domain)
        facts["Clusters"] = f"{count:,} of {name_of(model.cluster)}, each with an effect of its own"
    if model.strata is not None and survey.strata is not None:
        count = survey.strata.max() + 1
        facts["Strata"] = (
            f"{count:,} of {name_of(model.strata)}, for the errors of direct estimates"
        )
    if model.weights is not None:
        facts["Weights"] = f"{model.weights}: for direct estimates, and fits with weighted=True"
    return facts
