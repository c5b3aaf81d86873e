"""`fit_pymc`: a user's own PyMC model, sampled and then handed to the shared predictor.

The user writes a *build function*, which declares a PyMC model of the survey's units. The same
model then draws the census's units, with the census's covariates in place of the survey's.

Read `fit.py` first. Fitting goes through these files:

- `fit.py`: the public `fit_pymc` and `PymcFit`.
- `preparing.py`: the steps before sampling, which are to build, inspect and weight the model.
- `building.py`: calling the build function, and `PymcUnits`, which is its argument.
- `inspection.py`: refusing a model that cannot describe units outside the survey.
- `trials.py`: whether a unit keeps its density when the other units or groups change.
- `fresh_effects.py`: whether a domain or cluster that was not fitted can draw its own effect.
- `sampling.py`: running the sampler, with any design weights.
- `prior_draws.py`: draws from the model's prior, and the surveys that they generate.
- `stored.py`: the draws as an ArviZ result, and reading them back.

Prediction goes through these:

- `posterior.py`: the posterior draws, which give any census its distribution.
- `law.py`: that distribution, from which the predictor draws units.
- `functions.py`: the model's draws and log densities, as functions of any units' data.
- `numpy_mode.py`: evaluating those functions with NumPy, so that nothing has to be compiled.
"""
