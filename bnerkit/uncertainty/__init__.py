"""Estimates with their errors: the bootstrap, the MSEs and benchmarks. Read ``ebp.py`` first.

``predict/`` turns a distribution into indicators. This folder asks it for the estimates, measures
their mean squared error (MSE), and lays out the table.

    ebp.py               the empirical best predictor (EBP), with the parameters taken as known
    bootstrap.py         the parametric bootstrap: draw, refit, predict, record the error
    true_model.py        the fitted model taken as true, from which the bootstrap draws
    estimator.py         how a survey is fitted, whether it is the real one or a replicate
    bootstrap_errors.py  from the bootstrap's replicates to MSEs and intervals
    boundary_penalty.py  parameters for a second bootstrap, if a variance is estimated near zero
    null_replicates.py   replicates for the checks of the estimates against the survey
    joint.py             draws of a whole population, whose areas share effects or a poverty line
    analytic.py          the Prasad-Rao MSE of a mean, which needs no bootstrap
    weights.py           what ``weighted=`` does with the design weights
    selection_bias.py    how a weighted fit corrects for the selection of the sampled units
    prediction.py        the record of estimates and errors, and the table that is made of it
    benchmarks/          moving estimates so that they add up to figures for larger areas

The shapes of arrays use the letters of ``core/``, with B for all the replicates of a bootstrap, b
for a block of them, and I for the indicators.
"""
