"""`compare`, and the `Comparison` that it returns.

The table and its summary come from the base class, `SideBySide`, which is all that the figures and
the page need. `Comparison` adds the method that writes the page.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..results.estimates import Estimates
from ..results.release import CV_LIMITS
from .side_by_side import SideBySide, name_estimates
from .truth_layouts import GivenTruth


class Comparison(SideBySide):
    """Several methods' estimates side by side, as `compare` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        The tables of all the estimates, one under another. With a truth it also has ``truth``,
        ``error`` and ``covered``.
    estimates : dict
        Each `Estimates`, under its name in the ``method`` column.
    notes : list of str
        The warnings that were raised in comparing them.

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, truth = bk.ModelScenario(domains=20).draw(1)
    >>> comparison = bk.compare(bk.direct(model, population), truth=truth)
    >>> errors = comparison.table[["domain", "indicator", "error"]]
    """

    def to_html(
        self,
        path: str | Path,
        *,
        title: str | None = None,
        description: str | None = None,
        cv_limits: float | tuple[float, float] | None = None,
        min_n: int = 0,
    ) -> None:
        """Write one self-contained page, which opens offline.

        It holds the model, each engine's parameters, the warnings, the estimates, figures, the
        seeds and the versions.

        Parameters
        ----------
        path : str or Path
            Its name ends in ``.html``.
        title, description : str, optional
            Plain text for the top of the page, such as the source of the data.
        cv_limits, min_n : optional
            Either adds the quality flags of `Estimates.release` to the tables.

        Examples
        --------
        >>> import tempfile
        >>> import bnerkit as bk
        >>> comparison = bk.compare(bk.direct(bk.ModelScenario(domains=5).draw(1).model))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     comparison.to_html(f"{folder}/report.html", title="Food shares")
        """
        # The page needs matplotlib, which is slow to import.
        from .page import QualityRules, write_page

        rules = None
        if cv_limits is not None:
            rules = QualityRules(cv_limits, min_n)
        elif min_n:
            rules = QualityRules(CV_LIMITS, min_n)
        write_page(self, path, title, description, rules)


def compare(
    *estimates: Estimates | pd.DataFrame,
    truth: GivenTruth | None = None,
    **named: Estimates | pd.DataFrame,
) -> Comparison:
    """Put several methods' estimates side by side.

    Parameters
    ----------
    *estimates : Estimates
        Named by their method; two of one method are told apart by their kind of uncertainty.
    truth : table, optional
        The true values: as `true_values` returns them, or with a row per domain and a column per
        indicator.
    **named : Estimates or table
        Estimates under names of your own. A table is anyone's results, as `Estimates.from_table`
        takes them, with 95% intervals.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import bnerkit as bk
    >>> model, population, truth = bk.ModelScenario(domains=20).draw(1)
    >>> ebp = bk.fit_reml(model).predict(population, bootstrap=0, rng=1)
    >>> comparison = bk.compare(ebp, survey_only=bk.direct(model, population), truth=truth)
    >>> list(comparison.estimates)
    ['ebp', 'survey_only']
    """
    return Comparison(name_estimates(estimates, named), truth)
