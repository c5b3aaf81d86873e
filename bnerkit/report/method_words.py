"""A method and its kind of error in words, for a reader of the HTML page."""

from __future__ import annotations

from ..results.estimates import Estimates

# By the table's column ``method``.
_METHODS = {
    "ebp": "Empirical best predictor: a model fitted to the whole survey predicts the units that "
    "were not sampled.",
    "bayes": "Bayesian estimate: the model's prediction, averaged over all the parameter values "
    "that the survey leaves open.",
    "univariate": "Univariate baseline: a separate model for each response, which ignores how they "
    "are correlated.",
    "flexible": "Flexible Bayesian model: each domain has slopes and a spread of its own, and the "
    "errors need not be normal.",
    "gamma": "Bayesian gamma model: it describes the mean amount itself, and any zeros.",
    "logistic": "Bayesian logistic model: it describes each unit's chance of a yes.",
    "spatial": "Bayesian spatial model: each domain also borrows from its neighbours on the map.",
    "fay-herriot": "Fay-Herriot estimate: each area's direct estimate, drawn towards a regression "
    "on the areas' covariates.",
    "greg": "Regression estimate (GREG): the direct estimate, corrected for how the area's sample "
    "differs from its population.",
    "synthetic": "Synthetic estimate: a regression's prediction, which takes areas to differ only "
    "in their covariates. It has no measure of error.",
    "boosted": "Boosted predictor: the empirical best predictor, with a machine-learning "
    "prediction as a further covariate.",
    "direct": "Direct estimate: from each area's own sample alone, with no model.",
}
# By the table's column ``uncertainty``. Each completes the sentence "It shows ...".
_ERRORS = {
    "conditional-bootstrap": (
        "the conditional MSE: the error at each domain's own level, with the uncertainty of the "
        "parameters."
    ),
    "bootstrap": (
        "the paper's unconditional MSE in the summary and the figures: an average over every "
        "effect that a domain might have had. The tables by domain show the conditional CV first, "
        "which is the one to judge a domain by."
    ),
    "plug-in": "the error at each domain's own level, with the parameters taken as known.",
    "posterior": "the posterior standard deviation, which is conditional on each domain's data.",
    "analytic": "the MSE under the model, by a formula.",
    "design": "the standard error under the survey's design.",
}


def method_in_words(estimates: Estimates) -> str:
    """Say what made the estimates, and which error they show. What is not known is left out."""
    method = str(estimates.table["method"].iloc[0])
    uncertainty = str(estimates.table["uncertainty"].iloc[0])
    unweighted_method = method.removeprefix("weighted-")

    sentences = []
    if unweighted_method in _METHODS:
        sentences.append(_METHODS[unweighted_method])
    if method.startswith("weighted-"):
        sentences.append("It uses the design weights.")
    if uncertainty in _ERRORS:
        sentences.append(f"It shows {_ERRORS[uncertainty]}")
    return " ".join(sentences)
