"""Indicators of large areas under any law and transformation, without drawing their units.

Given its effects, an area's unsampled units follow a known mixture: one error law around each
cell's location. An indicator is a function of that mixture and of the observed units, plus the
noise that comes of having finitely many units.

- `grid` holds one response's density. Means and poverty measures are sums over it, and indicators
  of ranks come from its distribution function.
- `bivariate` serves functions of both responses, with nodes added until more change nothing.
- `finite_population` draws the units' own noise.
- An estimate averages over points that stand for the effects' law. A bootstrap truth or a posterior
  draw draws them once.
- Unsampled clusters are sorted into at most eight kinds by their mean location. The mean and
  covariance of each kind's effects are drawn, instead of every effect.
"""
