"""From a `Population` to cells that are joined to the survey.

Read ``census.py`` first: it defines the result, and the words area and slice. Then read `join` in
``joining.py``, which makes that result in stages.

    census.py         `Census`, the arrays that prediction works on
    cells.py          `Cells`, groups of units that the model cannot tell apart
    population.py     `Population`, as the user describes it
    joining.py        the stages from a population to a census
    groups.py         from ``groups=`` to areas and slices
    linking.py        finding the sampled units in the population
    clustering.py     matching clusters, and pooling unsampled ones
    traits.py         columns that are not covariates, such as poverty lines
    cell_coding.py    from covariates to regression terms, as in the survey
    agreement.py      warnings for a survey and a population that contradict each other
    extrapolation.py  the rows that lie outside the survey's range
    term_means.py     each term's mean in each domain, for the area-level methods
    geography/        the domains' boundaries, and which domains border which
    streaming/        reading a population that is too large to hold
"""
