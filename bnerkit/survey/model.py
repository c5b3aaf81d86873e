"""`Model`: a survey and its formulas, checked and reduced to arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.levels import Grouping
from ..core.statistics import build_regressors
from ..display import Printable, Summary
from ..errors import (
    DataWarning,
    InputError,
    check_choice,
    counted,
    in_rows,
    listing,
    suggestion,
    warn,
)
from ..running import one_blas_thread
from . import frames, identifiability, limits, responses
from .design import DesignColumns, read_design
from .formula_text import check_left_side, split_formula
from .formulas import Coding
from .keys import (
    Columns,
    columns_of,
    factorise_key,
    name_of,
    number_distinct,
)
from .labels import check_spellings
from .survey import Survey, likelihood_of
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
        in a column that the model uses are left out, with a warning; see ``missing``.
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
        The sampling clusters. Each one's part of a domain gets an effect ``v_dc ~ N(0, Vc)`` beside
        the domain's, and direct errors allow for them.
    strata : str or list of str, optional
        The strata of the design, for direct errors. By default they are the domains or, if clusters
        are kept whole across domains, there are none.
    nest : bool, optional
        For direct errors: True if the clusters' codes restart in each domain, and False if a code
        names one cluster wherever it is found. By default they restart, unless the strata make it
        plain that they do not; `direct` warns where the doubt changes an error.
    certainty : str, optional
        A column that is 1 for the clusters, or without clusters the units, that were taken with
        certainty. They add nothing to a direct variance.
    replicate_weights : list of str, optional
        Columns of replicate weights, on the scale of ``weights``. Direct errors then come from
        them alone.
    replicate_factor : float or list of float, optional
        A direct variance is the sum, over the replicates, of this factor times the squared
        difference from the estimate. Give one, or one for each replicate.
    zeros : bool
        Give each response that has zeros two parts: a logistic model of whether it is zero, with
        effects of its own, and the model above for its size if it is not.
    variance : {"common", "domain"}
        With ``"domain"``, each domain's errors have a scale of their own, shrunk to the common one.
    errors : {"normal", "empirical"}
        With ``"empirical"``, prediction and the bootstrap draw errors from the fit's residuals.
    missing : {"drop", "keep"}
        With ``"keep"``, a row that lacks one of two responses stays in. If the population is
        linked, its missing half is predicted given the other.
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
        nest: bool | None = None,
        certainty: str | None = None,
        replicate_weights: Sequence[str] | None = None,
        replicate_factor: float | Sequence[float] | None = None,
        zeros: bool = False,
        variance: str = "common",
        errors: str = "normal",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(zeros, bool | np.bool_):
            raise InputError(
                f"zeros must be True or False, not {zeros!r}. True serves every response that has "
                "zeros."
            )
        check_choice("variance", variance, ["common", "domain"])
        check_choice("errors", errors, ["normal", "empirical"])
        check_choice("missing", missing, ["drop", "keep"])
        self.zeros, self.variance, self.errors, self.missing = (
            bool(zeros),
            variance,
            errors,
            missing,
        )
        self.formulas = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
        named = DesignColumns.checked(
            domain, weights, cluster, strata, nest, certainty, replicate_weights, replicate_factor
        )
        self.domain, self.weights, self.cluster, self.strata = named[:4]
        self.nest, self.certainty, self.replicate_weights, self.replicate_factor = named[4:]
        self.notes: list[str] = []
        frame = frames.as_frame(data, "survey")
        limits.check_limit("survey rows", len(frame), limits.SURVEY_ROWS, "Fit regions apart.")
        sides = [split_formula(formula) for formula in self.formulas]
        self.responses = tuple(response for response, _ in sides)
        self._context = dict(context or {})
        self._codings = [Coding(right, frame.columns, self._context) for _, right in sides]
        self._asked = self._requested = resolve_transforms(transform, len(sides))
        covariates = list(dict.fromkeys(c for coding in self._codings for c in coding.columns))
        self._check_responses(frame, covariates)

        used = [*self.responses, *covariates, *columns_of(self.domain, weights)]
        used += columns_of(self.cluster, self.strata)
        frames.require_columns(frame, used, "survey")
        complete = self._complete_rows(frame, list(dict.fromkeys(used)))
        self.data = frame if complete.all() else frame[complete]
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
            self._survey = self._reduce(named, frame, np.flatnonzero(complete))

    def replace(self, **changes: Any) -> Model:
        """Return a model that differs from this one only in some arguments.

        Parameters
        ----------
        **changes
            Any arguments of `Model`, such as ``data=``, ``formulas=`` or ``cluster=None``. An
            ``"auto"`` transformation is chosen anew, unless given ``transform=model.transforms``.

        Returns
        -------
        Model
        """
        kept = (
            "formulas",
            "data",
            *DesignColumns._fields,
            "zeros",
            "variance",
            "errors",
            "missing",
        )
        arguments = {name: getattr(self, name) for name in kept}
        transform = self._asked[0] if self._asked[0] == self._asked[-1] else self._asked
        arguments |= {"transform": transform, "context": self._context}
        for name in changes.keys() - arguments.keys():
            raise InputError(f"Model has no argument {name!r}. {suggestion(name, arguments)}")
        return Model(**arguments | changes)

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

    def _complete_rows(self, frame: pd.DataFrame, used: list[str]) -> Array:
        missing = {name: frames.is_missing(frame[name]) for name in used}
        halves = np.sum([missing[name] for name in self.responses], axis=0) < len(self.responses)
        if self.missing == "keep":
            missing |= {name: missing[name] & ~halves for name in self.responses}
        incomplete = np.any(list(missing.values()), axis=0)
        if not incomplete.any():
            return ~incomplete
        by_column = ", ".join(f"{name!r}: {m.sum():,}" for name, m in missing.items() if m.any())
        if incomplete.all():
            raise InputError(
                f"Every survey row has a missing value ({by_column}). "
                "Fill them in, or leave those columns out of the model."
            )
        could_stay = any((missing[name] & halves).any() for name in self.responses)
        warn(
            f"Dropped {counted(incomplete.sum(), 'survey row')} of {len(frame):,} with missing "
            f"values ({by_column}): rows {listing(frame.index[incomplete])}."
            + ' To keep rows that have one of the responses, use missing="keep" (--keep-missing).'
            * (could_stay and not self.zeros),
            DataWarning,
            self.notes,
        )
        return ~incomplete

    def _reduce(self, named: DesignColumns, frame: pd.DataFrame, kept: Array) -> Survey:
        """Turn ``data``, which is the ``kept`` rows of the user's ``frame``, into arrays."""
        z = responses.read_responses(self.data, self.responses)
        responses.warn_of_top_codes(z, self.responses, self.data.index, self.notes)
        sizes = responses.sizes_of(z, self.responses, zeros=self.zeros)
        responses.check_range(sizes, self.responses, self._requested, self.data.index)
        pairs = zip(self._requested, sizes.T, strict=True)
        self._requested = tuple(g._for_survey(values[~np.isnan(values)]) for g, values in pairs)
        weights = np.ones(len(z))
        if self.weights is not None:
            weights = frames.to_amounts(self.data[self.weights], "survey")
        domain = name_of(self.domain)
        codes, labels = factorise_key(self.data, self.domain, "survey", self.notes)
        limits.check_limit("domains", len(labels), limits.DOMAINS, "Check the domain column.")
        self.sizes = pd.Series(np.bincount(codes), index=labels.rename(domain), name="n")
        identifiability.check_domains(self.sizes.to_numpy(), domain)
        identifiability.check_varies(sizes, self.responses, zeros=self.zeros)
        # Any level below the domains: its name, each row's code, and the codes' labels.
        nested = [
            (name_of(key), *factorise_key(self.data, key, "survey", self.notes))
            for key in filter(None, [self.cluster])
        ]

        matrices = self._model_matrices()
        rows = np.lexsort((weights, *z.T, *(code for _, code, _ in nested), codes))
        z, sizes, matrices = z[rows], sizes[rows], [matrix[rows] for matrix in matrices]
        regressors, groups, labelled = (
            build_regressors(matrices, codes[rows]),
            [],
            [self.sizes.index],
        )
        for name, code, known in nested:
            group, first = number_distinct(regressors.domain, [code[rows]])
            columns = [self.sizes.index[codes[rows[first]]], known[code[rows[first]]].rename(name)]
            labelled.append(pd.MultiIndex.from_arrays(columns))
            groups.append(group)
        grouping = Grouping.of(regressors, *groups)
        design = read_design(named, frame, kept[rows], codes[rows], weights[rows], self.notes)

        def check_variation(values: Array) -> None:
            levels = [(regressors, domain), *((grouping.by_group, name) for name, _, _ in nested)]
            if np.isnan(values).any():
                shown = "not zero" if self.zeros else "observed"
                identifiability.check_shown(levels, values, matrices, self.terms, shown)
            else:
                identifiability.check_levels(levels, values, self.responses)

        self.transforms = self._requested
        if any(transform._is_free for transform in self._requested):
            from .transform_choice import choose_transforms

            check_variation(sizes)
            untransformed = likelihood_of(grouping, sizes)
            self.transforms = choose_transforms(self._requested, untransformed, sizes[None])[0]
        y = to_model_scale(self.transforms, sizes)
        if (faulty := (~np.isfinite(y) & ~np.isnan(sizes)).any(1)).any():
            where = in_rows(self.data.index[np.sort(rows[faulty])])
            raise InputError(f"The transformation is not finite {where}. Choose another.")
        check_variation(y)
        responses.warn_of_spikes(sizes, self.responses, self.transforms, self.notes)
        return Survey(
            rows=rows,
            z=z,
            y=y,
            x=np.hstack(matrices),
            weights=weights[rows],
            grouping=grouping,
            labels=labelled,
            design=design,
            covariates=self._covariates,
            codings=self._codings,
            requested=self._requested,
            zeros=tuple(np.flatnonzero((z == 0).any(0) & self.zeros).tolist()),
            has_scales=self.variance == "domain",
            empirical=self.errors == "empirical",
        )

    def _model_matrices(self) -> list[Array]:
        learnt: dict[str, tuple[Coding, Array]] = {}
        for name, coding in zip(self.responses, self._codings, strict=True):
            if coding.text not in learnt:
                matrix = coding.learn(self._covariates)
                identifiability.check_terms(matrix, coding.terms, name)
                learnt[coding.text] = coding, matrix
        self._codings = [learnt[coding.text][0] for coding in self._codings]
        pairs = zip(self.responses, self._codings, strict=True)
        self.terms = pd.MultiIndex.from_tuples(
            [(name, term) for name, coding in pairs for term in coding.terms],
            names=["response", "term"],
        )
        return [learnt[coding.text][1] for coding in self._codings]

    def _public_settings(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments | {"transform": self._requested, "context": self._context or None}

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


def options_in_use(model: Model) -> str:
    """Name the options that take the responses beyond the paper's model; nothing if none does."""
    survey = model._survey
    used = {
        "zeros=True": bool(survey.zeros),
        'variance="domain"': survey.has_scales,
        'errors="empirical"': survey.empirical,
        'missing="keep"': np.isnan(survey.z).any(),
    }
    return " and ".join(name for name, is_used in used.items() if is_used)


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
    for name, lacking in zip(model.responses, np.isnan(survey.y).sum(0), strict=True):
        if lacking and model.zeros:
            share = lacking / len(survey.y)
            facts[f"Zeros of {name}"] = f"{share:.1%} of units, with a logistic model of their own"
        elif lacking:
            facts[f"Missing {name}"] = f"{counted(lacking, 'unit')}, kept for the other response"
    if survey.has_scales or survey.empirical:
        shape = "shaped as the residuals are" if survey.empirical else "normal"
        facts["Errors"] = shape + ", with a scale for each domain" * survey.has_scales
    for labels in survey.labels[1:]:
        facts["Clusters"] = f"{len(labels):,} ({labels.names[-1]}), each with an effect of its own"
    facts |= _design_facts(model)
    if model.weights is not None:
        facts["Weights"] = f"{model.weights}: for direct estimates, and fits with weighted=True"
    return facts


def _design_facts(model: Model) -> dict[str, str]:
    survey, facts = model._survey, {}
    design = survey.design
    if len(design.factors):
        factors = " to ".join(dict.fromkeys(f"{x:.4g}" for x in np.sort(design.factors)[[0, -1]]))
        return {
            "Replicates": f"{len(design.factors):,}, with a factor of {factors}, for direct errors"
        }
    if model.strata is not None:
        pairs = np.unique(np.c_[design.stratum, survey.regressors.domain], axis=0)
        is_cut = len(pairs) > len(np.unique(design.stratum))
        lie = "cut across domains" if is_cut else "lie within domains"
        count = len(model.data[columns_of(model.strata)].drop_duplicates())
        facts["Strata"] = f"{count:,} ({name_of(model.strata)}), for direct errors; they {lie}"
    if design.crossing:
        facts["Across domains"] = (
            f"{counted(design.crossing, 'cluster')}, kept whole for direct errors"
            + ", which then have no strata" * (model.strata is None)
        )
    if model.certainty is not None:
        noun = "unit" if model.cluster is None else "cluster"
        count = int(design.drawn @ design.certain)
        facts["Certainty"] = f"{counted(count, noun)} ({model.certainty}), with no direct variance"
    return facts


def refuse_options(model: Model, what: str, remedy: str) -> None:
    """Refuse ``what`` for a model with any of the `options_in_use`."""
    if options := options_in_use(model):
        raise InputError(f"{what} is not built for {options}. {remedy}")
