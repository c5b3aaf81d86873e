"""Drawing from the posterior: the densities, the PyMC forms of the model, and the samplers.

Read `posterior` first: it chooses the sampler. To see the model itself, read `textbook_model` in
`forms`. The same posterior is stated twice: in PyMC, to be read and changed, and as plain loops
that numba compiles, to be fast.

posterior.py         Which sampler runs, and how its output becomes draws of the parameters.
forms.py             `pymc_model`, and the PyMC model that `fit_bayes` can sample.
variables.py         The priors as PyMC variables.
likelihoods.py       The normal likelihood in PyMC, with the random effects integrated out.
logistic_part.py     The chance of a zero, in PyMC.
samplers.py          Sampling a PyMC model by nutpie, or else by PyMC itself.
density.py           The compiled density of the paper's model.
density_data.py      Its coordinates, and the arrays that it reads.
marginal.py          That density wrapped as a PyMC model.
tree_density.py      The compiled density with clusters or partly observed responses.
callbacks.py         Compiling either density into the C functions that nutpie calls.
compiled_sampler.py  Running nutpie on those.
"""
