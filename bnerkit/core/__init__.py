"""Arrays only: sufficient statistics, likelihood, optimiser and conditional laws.

Arrays lead with a batch axis ``b``; see `batches`. ``K`` counts responses, which are 1 or 2, ``L``
levels of effects, ``D`` domains, ``S`` sampled clusters, ``G`` groups or size classes, ``C`` cells
and ``A`` areas. The plain twins keep the paper's letters, in which ``L`` counts draws.

- A *group* is one domain or cluster of a level.
- The *regressors* are the survey's terms, as the likelihood uses them.
- *delta* is the generalised least squares coefficients less the ordinary ones, on an orthogonal
  basis of the terms. In the plain twins it is the target.
- A unit's *location* is x'beta, with any effects that are known.
- A *half* is one of a unit's two responses.
"""
