"""Several methods' estimates in one table, beside the truth if it is known."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..display import Printable, Summary
from ..errors import DataWarning, InputError, check_choice, counted, listing, warn
from ..results.estimates import Estimates
from ..study.measures import covers
from ..survey import frames
from ..survey.keys import as_key, labels_of_rows, name_of
from ..survey.labels import match


class SideBySide(Printable):
    """Named estimates in one table. `Comparison` describes the attributes."""

    def __init__(self, estimates: dict[str, Estimates], truth: Any = None) -> None:
        self.estimates = estimates
        self.notes: list[str] = []
        parts = [result.table.assign(method=name) for name, result in estimates.items()]
        labels = pd.Index(parts[0]["domain"].unique())
        for part in parts[1:]:
            part["domain"] = _respell(part["domain"], labels)
        self.table = table = pd.concat(parts, ignore_index=True)
        self._df = pd.Series(np.concatenate([x._df_by_row() for x in estimates.values()]))
        if table["n"].isna().any():
            # A table from elsewhere may lack the sample sizes that the others know.
            table["n"] = table["n"].fillna(table.groupby("domain")["n"].transform("max"))
            if table["n"].notna().all():
                table["n"] = table["n"].astype(np.int64)
        shared = table.groupby("method")["domain"].agg(lambda domains: domains.isin(labels).any())
        if not shared.all():
            warn(
                f"{listing(shared.index[~shared])} has no domain in common with "
                f"{next(iter(estimates))!r} ({listing(labels, 3)}). If they describe the same "
                "areas, use the same codes.",
                DataWarning,
                self.notes,
            )
        if len({result.level for result in estimates.values()} - {None}) > 1:
            warn("The intervals compared have different levels.", DataWarning, self.notes)
        if truth is not None:
            # The truth may name its domains as the survey does, which only a model knows.
            first = min(estimates.values(), key=lambda item: item.model is None)
            self._add_truth(_long_truth(truth, first), grouped=first._grouping is not None)

    def _add_truth(self, truth: pd.DataFrame, *, grouped: bool) -> None:
        table = self.table
        truth["domain"] = _respell(truth["domain"], pd.Index(table["domain"].unique()))
        values = truth.set_index(["domain", "indicator"])["value"]
        if not values.index.is_unique:
            twice = listing(values.index[values.index.duplicated()])
            raise InputError(f"The truth has more than one value for {twice}. Keep one of each.")
        cells = pd.MultiIndex.from_frame(table[["domain", "indicator"]])
        table["truth"] = values.reindex(cells).to_numpy(dtype=float)
        unknown = cells[table["truth"].isna()].unique()
        if table["truth"].isna().all():
            raise InputError(
                f"The truth matches none of the estimates, such as {listing(unknown, 2)}. "
                "Use the same domains and indicator names."
            )
        if grouped and len(others := truth["domain"][~truth["domain"].isin(table["domain"])]):
            warn(
                f"The estimates are of groups, and the truth has other areas too "
                f"({listing(others.unique(), 3)}). If it is by domain, the errors are wrong: give "
                "true_values the same groups=.",
                DataWarning,
                self.notes,
            )
        if len(unknown):
            message = f"The truth lacks {counted(len(unknown), 'value')} ({listing(unknown, 3)})"
            warn(f"{message}, which are left out of the errors.", DataWarning, self.notes)
        table["error"] = table["estimate"] - table["truth"]
        covered = covers(table["lower"], table["upper"], table["truth"])
        known = table[["lower", "upper", "truth"]].notna().all(axis=1)
        table["covered"] = pd.Series(covered, dtype="boolean").where(known)

    def summary(self, *, common: bool = False, average: str = "mean") -> pd.DataFrame:
        """Return averages over domains, a row for each indicator and method.

        Parameters
        ----------
        common : bool
            Use only the domains that every method estimates. Direct estimates skip the unsampled
            domains, which are the hardest, so by default the averages can flatter them.
        average : {"mean", "median"}
            How to average what the methods report; it begins those columns' names. One direct
            interval from two clusters can swamp a mean.

        Returns
        -------
        pandas.DataFrame
            ``domains`` counts those with an estimate; ``mean_rmse``, ``mean_cv`` and ``mean_width``
            are what the method reports of itself. With a truth, ``bias``, ``root_mse`` and
            ``coverage`` are what really happened.
        """
        check_choice("average", average, ["mean", "median"])
        table = self.table.assign(width=self.table["upper"] - self.table["lower"])
        if common:
            cells = table.groupby(["domain", "indicator"], sort=False)
            methods = table.groupby("indicator")["method"].transform("nunique")
            table = table[cells["estimate"].transform("count") == methods].copy()
        columns: dict[str, tuple[str, Any]] = {"domains": ("estimate", "count")}
        columns |= {f"{average}_{name}": (name, average) for name in ("rmse", "cv", "width")}
        if "truth" in table:
            table["covered"] = table["covered"].astype(float)
            columns |= {
                "bias": ("error", "mean"),
                "root_mse": ("error", lambda errors: np.sqrt((errors**2).mean())),
                "coverage": ("covered", "mean"),
            }
        summary = table.groupby(["indicator", "method"], sort=False).agg(**columns)
        order = pd.factorize(summary.index.get_level_values("indicator"))[0]
        return summary.iloc[np.argsort(order, kind="stable")]

    def _describe(self) -> Summary:
        facts = {
            "Methods": ", ".join(self.estimates),
            "Domains": f"{self.table['domain'].nunique():,}",
        }
        summary, notes = self.summary(), list(self.notes)
        notes += [x for item in self.estimates.values() if item.model is None for x in item.notes]
        if summary["domains"].nunique() > 1:
            notes.append("The methods reach different domains; see summary(common=True).")
        return Summary.of("Comparison of methods", facts, {"Averages over domains": summary}, notes)


def name_estimates(estimates: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Estimates]:
    """Name estimates and tables by their method, beside those that the user has ``named``."""
    given = [*estimates, *named.values()]
    if not given or not all(isinstance(x, Estimates) or frames.is_table(x) for x in given):
        raise InputError(
            "compare takes one or more Estimates, as in bk.compare(fit.predict(population), "
            "bk.direct(model)), or tables of results, each as a keyword argument that names it."
        )
    unnamed = [_as_estimates(item, None) for item in estimates]
    first_rows = [item.table.iloc[0] for item in unnamed]
    methods = Counter([*(row["method"] for row in first_rows), *named])
    labelled: dict[str, Estimates] = {}
    for item, row in zip(unnamed, first_rows, strict=True):
        name = row["method"] + f" ({row['uncertainty']})" * (methods[row["method"]] > 1)
        labelled[f"{name} {len(labelled) + 1}" if name in labelled else name] = item
    return labelled | {name: _as_estimates(item, name) for name, item in named.items()}


def _as_estimates(item: Any, method: str | None) -> Estimates:
    return item if isinstance(item, Estimates) else Estimates.from_table(item, method)


def _respell(domains: pd.Series, known: pd.Index) -> pd.Series:
    """Spell domain codes as ``known`` does, where they match."""
    distinct = pd.Index(domains.unique())
    if distinct.isin(known).all():
        return domains
    found = match(distinct, known, "the domains")
    return domains.map(
        {old: known[j] if j >= 0 else old for old, j in zip(distinct, found, strict=True)}
    )


def _long_truth(truth: Any, estimates: Estimates) -> pd.DataFrame:
    truth = truth.table if isinstance(truth, Estimates) else truth
    frame = frames.as_frame(
        truth.to_frame("value") if isinstance(truth, pd.Series) else truth, "truth"
    )
    key, grouping = getattr(estimates.model, "domain", "domain"), estimates._grouping
    if grouping and set(grouping) <= {*frame.columns, *frame.index.names}:
        key = as_key(grouping, "groups")
    if isinstance(key, tuple) and "domain" not in frame:
        frame = frame.reset_index() if set(key) <= set(frame.index.names) else frame
        if set(key) <= set(frame.columns):
            labels = labels_of_rows(frame, key, "truth")
            frame = frame.drop(columns=list(key)).assign(domain=labels)
    domain = name_of(key)
    if frame.index.nlevels == 2:
        frame = frame.rename_axis(["domain", "indicator"]).reset_index()
    if "domain" not in frame:
        frame = frame if domain in frame else frame.rename_axis(domain).reset_index()
        frame = frame.rename(columns={domain: "domain"})
    if "indicator" not in frame:
        numeric = frame.drop(columns="domain").select_dtypes("number").columns
        return frame.melt("domain", numeric, var_name="indicator")
    for name in ("value", "truth", "estimate"):
        if name in frame:
            return frame[["domain", "indicator", name]].rename(columns={name: "value"})
    raise InputError("The truth needs the columns domain, indicator and value. Rename them.")
