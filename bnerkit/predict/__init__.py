"""The one predictor that every engine shares.

- A *census* is a population that is joined to the survey, as arrays.
- A *cell* holds units that the model cannot tell apart. Its *count* is how many they are, and its
  *weight* how much each counts for.
- A *slice* is a domain's part of one subgroup. A *trait* is a unit's values in the columns that
  indicators read.
- An *inference* is an engine's result: the parameters, with the survey to condition on.
- In integration, a *site* is an effect that is drawn, and a *component* is cells that are taken
  together as one normal.

Each indicator brings its own formulas for these routes: see ``indicators/indicator.py``.
"""
