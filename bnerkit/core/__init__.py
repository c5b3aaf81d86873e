"""Distributions, and the arrays that they are made of. Read ``laws.py`` first.

Nothing here knows of data frames or labels.

    laws.py        distributions from which unobserved units are drawn, the paper's among them
    effects.py     the distribution of the random effects, level by level
    noise.py       random numbers: independent, or evenly spread
    parameters.py  values of beta and of the covariance matrices
    levels.py      which rows share a random effect
    statistics.py  the survey's sufficient statistics
    tree.py        the random effects given the survey, for clusters or partly observed responses
    batches.py     records that hold many sets of parameter values at once
    matrices.py    algebra for stacks of 1 x 1 and 2 x 2 matrices
    arrays.py      sums over sorted groups, and other small tools

The shapes of arrays are written with these letters, here and in the folders that follow.

    b  members: sets of parameter values, such as bootstrap replicates or posterior draws
    n  units                            K  responses, which are 1 or 2
    p  terms, of all the responses      L  levels of random effects: domains, then any clusters
    D  domains                          S  sampled clusters
    G  groups, or size classes          C  cells: sets of units that the model cannot tell apart
    A  areas

The reference implementations in ``plain/`` keep the paper's letters, in which L counts draws.

- A *group* is one domain or one cluster: the units that share a random effect at some level.
- A *term* is a column of the design matrix. Its *owner* is the response whose formula has it.
- The *regressors* are the survey's terms, on the orthogonal basis that the likelihood uses.
- *delta* is the generalised least squares coefficients less the ordinary ones, on that basis. In
  ``plain/`` it is the quantity to be estimated, as in the paper.
- A unit's *location* is x'beta, plus any random effects that are known.
- A *half* is one of a unit's two responses.
"""
