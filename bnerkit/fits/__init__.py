"""Fitted models, as users hold them. Read ``likelihood.py`` first, and then ``base_fit.py``.

The folders before this one work on arrays. A fit puts labels on their results, and offers them as
attributes, tables and `predict`. The classes descend from one another: `BaseFit`, then `Fit`, then
`LikelihoodFit`. The Bayesian fits of ``bayes/`` descend from the first two.

    likelihood.py  `fit_reml`, `fit_ml` and their result, `LikelihoodFit`
    base_fit.py    `BaseFit.predict`, which every fit shares, whatever its model
    fit.py         `Fit`: the estimates, effects and residuals of any nested error fit
    univariate.py  the baseline: one statsmodels model for each response
    variances.py   intervals, profiles and tests for a likelihood fit's variances and correlations
    boundary.py    the words that say why a fit is on the boundary
    influence.py   how far leaving out a domain or a unit moves the estimates
    law_check.py   a trial of a distribution that the user wrote, for `Fit.with_law`
"""
