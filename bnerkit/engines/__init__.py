"""The ways to fit a model: likelihood, Bayes, the univariate baseline and direct estimates."""
