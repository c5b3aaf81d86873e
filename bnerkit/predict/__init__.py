"""From a distribution to indicators: the one predictor that every way of fitting shares.

The best predictor of an indicator is its mean given the sample. Simulation defines it: draw the
random effects, draw the errors, undo the transformation, apply the indicator, and average. Any
other *route* from a distribution to an indicator is a quicker way to the same number.

Read ``simulation.py`` first, beside ``plain/ebp.py``. The files, in the order in which they act:

- ``problem.py`` checks a call to ``predict``, and joins the population to the survey.
- ``support.py`` warns if the model puts units where a transformation or an indicator fails.
- ``inference.py`` turns a fit's parameters into the distribution of the population's units.
- ``predictor.py`` chooses a route for each area and indicator, and gathers their results.
- ``routes.py`` says what all routes have in common.
- ``simulation.py`` is the route that draws every unit. ``chunks.py`` bounds its memory,
  ``stratification.py`` finds how few draws it needs inside a bootstrap, and ``halves.py`` completes
  the units of which only one response was observed.
- ``closed_forms/`` has the routes that use formulas for the normal distribution.
- ``integration/`` is the route that integrates numerically over a large area's distribution.
- ``subsamples/`` is the route that simulates only some of a large area's units.
- ``draws.py`` holds simulated values of the indicators, and prepares them to be summarised.
- ``population_error.py`` adds the error of a population that is itself only a weighted sample.
- ``conditional.py`` turns the bootstrap's errors into errors given each area's own sample.

Terms:

- A *census* is a population that has been joined to the survey, as arrays.
- A *domain* has a random effect of its own. An *area* is what one estimate describes. A *slice* is
  the part of a domain that lies in one area, which is usually the whole domain.
- A *cell* holds units that the model cannot tell apart. Its *count* is how many they are, and its
  *weight* how much each counts for. A *trait* is a unit's values in other columns that indicators
  read, such as a regional poverty line.
- A *member* is one set of parameter values: the estimates, a bootstrap replicate or a posterior
  draw. A *batch* holds the distributions of several members, along the first axis of its arrays.

Each indicator brings its own formulas for the routes: see ``indicators/indicator.py``.
"""
