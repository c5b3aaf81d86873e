"""Showing results to people: comparisons of methods, figures, and the HTML page.

Start with ``comparison.py``.

    comparison.py     `compare`, and the `Comparison` that it returns
    side_by_side.py   Several methods' estimates in one table, and its summary
    truth_layouts.py  Reading the true values of a comparison, in any of their layouts
    figures/          The matplotlib figures of `bnerkit.plots`
    page.py           The self-contained HTML page, filled in from ``templates/page.html``
    page_tables.py    The page's tables
    page_figures.py   The page's figures
    method_words.py   The page's descriptions of methods and their errors

Comparing estimates does not load matplotlib, which is slow to import. Only the figures and the
page do.
"""
