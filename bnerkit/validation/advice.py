"""Signs that the model does not suit the data: non-normality, and informative design weights.

These cast doubt on the model and not on the computation, so their verdict is "advice" and never
"fail". In the shapes, K counts responses. A *group* is a domain or a cluster, and there are G.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from ..checks.weights import CLEAR, examine_weights
from ..core.arrays import Array
from ..core.matrices import transpose
from ..core.parameters import Parameters
from ..survey.model import survey_of
from .claims import Claim
from .verdicts import Row

# The words for each level's effects, and for one of its groups.
_EFFECT_NAMES = ("effects", "cluster effects")
_GROUP_NOUNS = ("domain", "cluster")

# Predicted effects that vary by less than this many error standard deviations count as constant.
_NEGLIGIBLE_SD = 1e-6

# Skewness and excess kurtosis are remarked on only if they are large enough to matter in practice,
# and also this many standard errors from zero.
_NOTABLE_SKEWNESS = 0.5
_NOTABLE_KURTOSIS = 1.0
_STANDARD_ERRORS = 3
_OUTLIER_PROBABILITY = 0.005  # that any of n normal values passes the limit, in each tail


class _PredictedLevel(NamedTuple):
    """The distribution of one level's random effects, given the sample."""

    mean: Array  # (G, K) the predicted effects
    cov: Array  # (G, K, K) the covariance of each true effect about its prediction


def advise_on_shape(claim: Claim, parameters: Parameters) -> Iterator[Row]:
    """Look for skewness, heavy tails and outliers in the residuals and the predicted effects.

    The model takes both as normal. The residuals are y - x'beta less the predicted effects, divided
    by any domain-specific error standard deviation. Each response gets rows for its residuals, and
    for its effects at each level.
    """
    model = claim.model
    survey = survey_of(model)
    levels = _predicted_levels(claim, parameters)

    residuals = survey.y - survey.regressors.fitted(parameters.beta)[0]
    for level, groups in zip(levels, survey.levels, strict=True):
        residuals -= level.mean[groups.of_row]
    # Only under these options can one group's data say nothing of its effect, while others' do.
    may_omit_groups = survey.has_scales or bool(np.isnan(residuals).any())
    if claim.error_scales is not None:
        residuals /= claim.error_scales[survey.regressors.domain]

    row_labels = model.data.index[survey.rows]
    for k, response in enumerate(model.responses):
        if not survey.empirical:  # errors that are resampled from the residuals need not be normal
            observed = ~np.isnan(residuals[:, k])
            subject = f"residuals of {response}"
            yield from _normality_rows(subject, residuals[observed, k], "row", row_labels[observed])
        for depth, level in enumerate(levels):
            yield from _advise_on_effects(claim, level, depth, k, may_omit_groups=may_omit_groups)


def _predicted_levels(claim: Claim, parameters: Parameters) -> list[_PredictedLevel]:
    """Predict the random effects of the domains, and then of any clusters.

    Each level gets its groups' means and covariances given the sample. The check of normality needs
    the covariances to put the predictions of small and large groups on one scale.
    """
    survey = survey_of(claim.model)
    effects = claim.likelihood.law(parameters).effects
    levels = []
    for depth, means in enumerate(effects.means(survey.levels)):
        distribution = effects.levels[depth]
        groups = survey.levels[depth]
        # Index 0 is the only set of parameters, and `number` locates each sampled group.
        cov = distribution.cov[0, groups.number]
        if depth > 0:
            # That is a cluster's covariance given its domain's effect u. Its mean moves with u by
            # -gain u, so it also inherits some of the uncertainty about u.
            gain = distribution.gain[0, groups.number]
            domain_cov = effects.cov[0, groups.domain]
            cov = cov + gain @ domain_cov @ transpose(gain)
        levels.append(_PredictedLevel(means[0], cov))
    return levels


def _advise_on_effects(
    claim: Claim, level: _PredictedLevel, depth: int, k: int, *, may_omit_groups: bool
) -> Iterator[Row]:
    """Examine whether response ``k``'s predicted effects at one level look normal.

    ``depth`` is 0 for domains and 1 for clusters. Small groups are shrunk more than large ones, so
    each prediction is first divided by its own standard deviation. By the law of total variance,
    its variance is Var(u) - Var(u | sample).

    A prediction that does not vary cannot be standardised. Then the level gets no rows, unless we
    ``may_omit_groups`` and more than two others remain.
    """
    prediction_variance = claim.covs[depth, k, k] - level.cov[:, k, k]
    prediction_sd = np.sqrt(np.maximum(prediction_variance, 0))
    error_sd = np.sqrt(claim.covs[-1, k, k])
    varies = prediction_sd > _NEGLIGIBLE_SD * error_sd
    if varies.all() or (may_omit_groups and varies.sum() > 2):
        subject = f"{_EFFECT_NAMES[depth]} of {claim.model.responses[k]}"
        standardised = level.mean[varies, k] / prediction_sd[varies]
        labels = survey_of(claim.model).labels[depth].get_level_values(-1)
        yield from _normality_rows(subject, standardised, _GROUP_NOUNS[depth], labels[varies])


def _normality_rows(subject: str, values: Array, noun: str, labels: pd.Index) -> Iterator[Row]:
    """Yield rows for the skewness, the excess kurtosis and the most extreme of some values.

    For n normal values, the first two have standard errors of about sqrt(6 / n) and sqrt(24 / n).
    The limit for the extreme is Bonferroni's. ``noun`` and ``labels`` name it, as in "row 41".
    """
    n = len(values)
    z = (values - values.mean()) / values.std()

    skewness = (z**3).mean()
    limit = max(_NOTABLE_SKEWNESS, _STANDARD_ERRORS * np.sqrt(6 / n))
    yield _advice_if_beyond(f"skewness: {subject}", skewness, limit, "try another transformation")

    kurtosis = (z**4).mean() - 3
    limit = max(_NOTABLE_KURTOSIS, _STANDARD_ERRORS * np.sqrt(24 / n))
    yield _advice_if_beyond(f"kurtosis: {subject}", kurtosis, limit, "intervals may be too short")

    extreme = int(np.abs(z).argmax())
    limit = -scipy.special.ndtri(_OUTLIER_PROBABILITY / n)  # a normal quantile
    advice = f"see {noun} {labels[extreme]}"
    yield _advice_if_beyond(f"outliers: {subject}", z[extreme], limit, advice)


def _advice_if_beyond(check: str, figure: float, limit: float, advice: str) -> Row:
    """Return a row that gives the advice if the figure's size exceeds the limit, or else passes."""
    if abs(figure) > limit:
        return Row(check, float(figure), float(limit), "advice", advice)
    return Row(check, float(figure), float(limit), "pass", "")


def advise_on_weights(claim: Claim) -> Iterator[Row]:
    """If the fit ignores the survey's design weights, test whether that biases it.

    It does if the weights are *informative*, which means related to the model's errors. The row
    shows the test's p-value beside the limit `CLEAR`, and can only advise, never fail.
    """
    if claim.model.weights is None or claim.weighted:
        return
    test = examine_weights(claim.model)
    check = "informative weights"
    detail = "p-value of weights_test"
    if test.informative:
        yield Row(check, test.p_value, CLEAR, "advice", f"{detail}; fit with weighted=True")
    else:
        yield Row(check, test.p_value, CLEAR, "pass", detail)
