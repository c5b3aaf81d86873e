"""What is estimated: means, shares, and measures of poverty and inequality.

An *indicator* is a function h of the responses of all the units of an area. Each one describes
itself: it says which sums over units it needs, how to combine them, what its range is, and which
formulas it has. The predictor and the direct estimator ask it, so they serve a new one unchanged.

Read ``indicator.py`` first, and then ``poverty.py`` as an example.

The interface:

``indicator.py``    `Indicator`, with every question that an indicator answers, and `UnitMean`.
``curves.py``       The form in which an indicator gives its closed form.
``functionals.py``  The form in which it gives its value in a large area, from a distribution.

The indicators:

``standard.py``     The paper's targets: the two means, the mean of ratios and the ratio of means.
``custom.py``       `Additive` and `NonAdditive`, which wrap a user's function.
``ratio.py``        `Ratio`, which divides one mean over units by another.
``amounts.py``      Indicators of one response or of the responses' `Total`, and the mean of either.
``thresholds.py``   Indicators with a threshold: a number, a column, or a fraction of the median.
``poverty.py``      The head count, the poverty gaps, and the proportion with a high share.
``quantiles.py``    Indicators that sort the units, and the quantile.
``inequality.py``   The Gini coefficient, the quintile share ratio and the Theil index.

Getting them ready for one analysis:

``resolving.py``    From the argument ``indicators=`` to indicators that know the model's responses.
``lines.py``        Giving them the columns and the survey's medians that they read.

To add a ready indicator, write its class and the function that makes it in the file of its
subject, and export that function in ``bnerkit/__init__.pyi``.
"""
