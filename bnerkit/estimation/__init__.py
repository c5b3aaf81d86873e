"""From a survey's arrays to estimates of the model's parameters.

Read `one_level` first: it is the paper's likelihood. `optimiser` then maximises it.

The likelihood
    likelihood          what every likelihood offers to the rest of the package
    one_level           the paper's model, from sums of squares
    pattern_likelihood  clusters, partly observed responses and domain-specific error variances
    patterns            the sufficient statistics for that general likelihood
    weighting           design weights, by a pseudo-likelihood

Its maximum
    optimiser           Newton's method, for many data sets at once
    starts              starting values, and signs that there are several maxima

Inference about the parameters
    profile             standard errors and intervals for variances and correlations
    small_samples       Kenward and Roger's and Satterthwaite's corrections for coefficients
    deletion            the likelihood without each domain or unit, to measure their influence

Options that extend the paper's distribution
    scales              ``variance="domain"``: an error variance for each domain
    residuals           ``errors="empirical"``: errors that are drawn from the residuals
    hurdle              ``zeros=True``: responses that may be exactly zero
    logistic            the logistic mixed model by which those zeros are fitted

Nearly everything works on a batch of b data sets or parameter values at once, along the first axis
of its arrays. That is what makes the bootstrap's refits fast.
"""
