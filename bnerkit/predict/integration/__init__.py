"""Indicators of large areas by numerical integration, at a cost that ignores the areas' sizes.

Given the random effects, an area's unsampled units follow a known mixture distribution: the error
distribution, centred in turn on x'beta + u of each cell. (A *cell* is a set of population units
that the model cannot tell apart.) In a large area an indicator is nearly a function of that mixture
and of the observed units. So it is computed in three steps, under any transformation:

1. Fix the random effects. An estimate averages over evenly spread points of their distribution,
   whereas a bootstrap population or a posterior draw takes one random value.
2. Integrate over the mixture, and add the part of the observed units.
3. Add the small noise that comes of having finitely many units.

Read ``integration.py`` first.

- ``integration.py``: the three steps, and the predictive means and variances that they give.
- ``claim.py``: which areas are large enough to be integrated.
- ``node_count.py``: how many quadrature nodes a function of both responses needs.
- ``sites.py``: which random effects are drawn, when there are many clusters.
- ``components.py``: pooling similar cells into the mixture's components.
- ``mixture.py``: the mixture given the effects, and its probabilities of zeros.
- ``areas.py``: the mean of a function of one unit over a whole area.
- ``grid.py``: the density of one response on a grid, and integrals against it.
- ``residual_density.py``: the density of errors that are resampled from the survey's residuals.
- ``distribution.py``: one response's distribution function, for quantiles and inequality.
- ``bivariate.py``: Gaussian quadrature for a function of both responses.
- ``finite_population.py``: the noise of step 3.
"""
