"""`compare`, and the `Comparison` that it returns."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..results.release import CV_LIMITS
from .side_by_side import SideBySide, name_estimates


class Comparison(SideBySide):
    """The result of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        The tables of all the estimates, one under another. With a truth it also has ``truth``,
        ``error`` and ``covered``.
    estimates : dict
        Each `Estimates`, under its name in the ``method`` column.
    notes : list of str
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
        """
        # The page needs matplotlib, which is slow to import.
        from .page import write_page

        rules = {"cv_limits": CV_LIMITS if cv_limits is None else cv_limits, "min_n": min_n}
        is_flagged = cv_limits is not None or min_n
        write_page(self, path, title, description, rules if is_flagged else {})


def compare(*estimates: Any, truth: Any = None, **named: Any) -> Comparison:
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
    """
    return Comparison(name_estimates(estimates, named), truth)
