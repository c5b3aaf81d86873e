"""A synthetic survey whose likelihood has two maxima."""

import numpy as np
import pandas as pd

from tests import synthetic


def model_with_two_maxima():
    """The covariate has opposite slopes within and between domains."""
    rng, area = np.random.default_rng(2), np.repeat(np.arange(12), 3)
    between, within = 3 * rng.normal(size=12)[area], rng.normal(size=36)
    y = between - within + 0.8 * rng.normal(size=36)
    survey = pd.DataFrame({"area": area, "x": between + within, "y": y})
    return synthetic.model(survey, "y ~ x", transform="identity")
