"""`predict_from_draws`: another program's posterior predictive draws, through the shared predictor.

Bambi, brms or Stan has already drawn every unit of the population. What is left is to put the
sampled units' own values in their place, and to compute the indicators in each draw.

Read `estimates.py` first.

- `estimates.py`: the public `predict_from_draws`.
- `reading.py`: turning the user's arrays into one matrix for each response, or refusing them.
- `scale.py`: whether the draws look like the survey's transformed responses.
- `law.py`: the draws as a distribution, from which the predictor takes units.
"""
