"""The check of the predictor raises no false alarm. test_spoiled_code.py shows that it can fail."""

import numpy as np
import pytest

import bnerkit as bk
from bnerkit.core.parameters import Parameters
from bnerkit.survey.model import survey_of
from bnerkit.validation.claims import claim_of_fit
from bnerkit.validation.dense import DenseSurvey
from bnerkit.validation.monte_carlo import ReferenceDraws
from bnerkit.validation.predictions import check_predictions
from tests import dense, synthetic

HEAVY = (4, 4, 0.5, 9, 6, -0.3)


def row_for(survey, transform, inflation=1):
    fit = bk.fit_reml(synthetic.model(survey, transform=transform))
    covs = inflation * np.array([fit.cov_u, fit.cov_e])
    parameters = Parameters(fit.beta.to_numpy()[None], covs[None])
    in_full = DenseSurvey.of(survey_of(fit.model), covs)
    rows = check_predictions(claim_of_fit(fit), parameters, in_full, np.random.default_rng(0))
    assert not [row for row in rows if row.verdict == "fail"]
    return rows[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    ["log", "identity", bk.Log(2), bk.BoxCox(-0.5), bk.BoxCox(0.5), ["log", "identity"]],
    ids=str,
)
def test_heavy_tails_pass_under_every_transformation(transform):
    assert (
        row_for(
            synthetic.survey(synthetic.census(covs=dense.covariances(HEAVY))), transform
        ).verdict
        == "pass"
    )


def test_shares_that_round_to_one_pass(survey):
    assert row_for(survey.assign(food=1e9 * survey["food"]), "log").verdict == "pass"


def test_overflow_is_skipped(survey):
    assert row_for(survey, "log", inflation=1e6).verdict == "skipped"


@pytest.mark.parametrize("spread", [0.3, 0.7, 1.2, 2, 4])
def test_true_lognormal_moments_are_never_far_from_a_run(spread):
    first, second = np.random.default_rng(0).lognormal(0, spread, (2, 2000, 100))
    mean, run = np.exp(spread**2 / 2), ReferenceDraws(first)
    variance = mean**2 * np.expm1(spread**2)
    assert run.mean_errors(mean, variance, False).max() < 4
    assert run.variance_errors(variance).max() < 4
    assert run.quantile_errors(second).max() < 4
    assert run.quantile_errors(second * np.exp(spread / 2)).min() > 6


def test_a_rare_event_that_a_run_never_met_is_no_fault():
    run = ReferenceDraws(np.full(2000, 6 / 11), 1e-6)
    assert run.mean_errors(6 / 11 + 1e-5, 1e-6, False) == run.variance_errors(1e-6) == 0
    assert run.mean_errors(6 / 11 + 1e-3, 1e-6, False) > 6
