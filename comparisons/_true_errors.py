"""The EBP's errors over very many populations of Simulation 1.

It works on bnerkit's private arrays, 100 populations at a time, which is far faster than
`run_study`. Populations and true values are drawn here, apart from the bootstrap's code.
"""

import numpy as np
from _published import RATIOS

from bnerkit.census.joining import join
from bnerkit.core.matrices import covariance
from bnerkit.core.noise import Streams
from bnerkit.core.parameters import Parameters
from bnerkit.estimation.optimiser import refit
from bnerkit.indicators.resolving import resolve_indicators
from bnerkit.predict.inference import Inference
from bnerkit.predict.predictor import Predictor
from bnerkit.predict.routes import Effort
from bnerkit.survey.model import survey_of
from bnerkit.uncertainty.estimator import Estimator

BLOCK = 100


def true_errors(scenario, count, rng):
    """Return prediction less truth for A_d and R_d, as (count, domains, 2)."""
    model, population, _ = scenario.draw(1)
    census, survey, frame = join(model, population).census, survey_of(model), population.data
    sampled = model.data["unit"].to_numpy()[survey.rows]
    beta = np.array(scenario.beta)
    cov_u = covariance(np.sqrt(scenario.var_u), scenario.rho_u)
    cov_e = covariance(np.sqrt(scenario.var_e), scenario.rho_e)
    truth = Parameters.of(beta.reshape(1, -1), cov_u[None], cov_e[None])
    typical = Estimator.of(model).at(truth).batch(census)
    predictor = Predictor(census, resolve_indicators(RATIOS, model), typical, "auto")
    fixed = (beta[:, 0] + frame[["x11", "x21"]].to_numpy() * beta[:, 1]).reshape(
        scenario.domains, -1, 2
    )

    errors = []
    for _ in range(count // BLOCK):
        y = fixed + rng.multivariate_normal([0, 0], cov_u, (BLOCK, scenario.domains, 1))
        y += rng.multivariate_normal([0, 0], cov_e, y.shape[:-1])
        z1, z2 = np.exp(np.moveaxis(y, -1, 0))
        true = np.stack([(z1 / (z1 + z2)).mean(-1), z1.sum(-1) / (z1 + z2).sum(-1)], axis=-1)
        y = y.reshape(BLOCK, -1, 2)[:, sampled]
        likelihood = survey.likelihood().of_responses(y)
        found = refit(likelihood, truth.covs)
        if not found.converged.all():
            raise RuntimeError("A refit did not converge.")
        batch = Inference(likelihood, found.parameters, np.exp(y), model.transforms, ()).batch(
            census
        )
        errors.append(predictor.moments(batch, Streams([rng]), Effort(200))[0] - true)
    return np.concatenate(errors)
