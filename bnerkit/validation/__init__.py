"""Checks of a fit itself: whether it is computed correctly, and how it compares with others.

Read `validate.py` first. It runs the checks, and each check gives rows of one table. Many of them
compare the package's fast code with the *reference implementation*: the short, slow programs in
`bnerkit.plain`, which share no code with it.

- `validate.py`: the public function `validate`, and its result.
- `claims.py`: `Claim`, the figures that a fit reports, which the checks examine.
- `verdicts.py`: one row of the table.
- `other_programs/`: reading a fit from R, SAS, Stata or statsmodels, and naming its mistakes.

The checks:

- `optimality.py`: whether the covariances are valid, and maximise the likelihood.
- `figures.py`: coefficients, standard errors and the like, against the reference implementation.
- `other_fits.py`: the fit against statsmodels' fit, and against a Bayesian posterior.
- `predictions.py`: the predictor against the reference implementation.
- `advice.py`: signs that the model does not suit the data.

Their tools:

- `dense.py`: hands a survey to the reference likelihood.
- `dense_draws.py`: hands a domain to the reference predictor.
- `trial_censuses.py`: the made-up populations on which the predictor is tried.
- `monte_carlo.py`: differences from a simulation, in Monte Carlo standard errors.

Choosing between models:

- `choice.py`: the public function `compare_models`.
"""
