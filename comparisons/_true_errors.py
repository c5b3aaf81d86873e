"""The EBP's errors over very many populations of the paper's Simulation 1.

Their mean square is the true MSE, against which simulation2.py judges the bootstrap. The code works
on bnerkit's private arrays, a block of populations at a time, which is far faster than `run_study`.
Populations and true values are drawn here, so that they owe nothing to the bootstrap's code.

In shapes, P is the number of populations in a block, D of domains, and N of units in a domain.
"""

import numpy as np
from _published import RATIOS, both_ratios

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

POPULATIONS_PER_BLOCK = 100
DRAWS = 200  # for any part of a prediction that must be simulated


def draw_block(fixed_part, cov_u, cov_e, rng):
    """Return y = x'beta + u + e for a block of populations, (P, D, N, 2).

    ``fixed_part`` is x'beta, (D, N, 2).
    """
    domains, units, _ = fixed_part.shape
    u = rng.multivariate_normal([0, 0], cov_u, (POPULATIONS_PER_BLOCK, domains, 1))
    e = rng.multivariate_normal([0, 0], cov_e, (POPULATIONS_PER_BLOCK, domains, units))
    return fixed_part + u + e


def true_errors(scenario, population_count, rng):
    """Return the EBP less the truth for A_d and R_d, as (population_count, D, 2)."""
    # The covariates and the sampled units are the same in every replicate, so any one gives them.
    model, population, _ = scenario.draw(1)
    census = join(model, population).census
    survey = survey_of(model)
    sampled_units = model.data["unit"].to_numpy()[survey.rows]

    beta = np.array(scenario.beta)  # a row for each response: its intercept, and its slope
    cov_u = covariance(np.sqrt(scenario.var_u), scenario.rho_u)
    cov_e = covariance(np.sqrt(scenario.var_e), scenario.rho_e)
    covariates = population.data[["x11", "x21"]].to_numpy()
    fixed_part = (beta[:, 0] + covariates * beta[:, 1]).reshape(scenario.domains, -1, 2)

    # The predictor plans its work once, from the distribution under the true parameters.
    true_parameters = Parameters.of(beta.reshape(1, -1), cov_u[None], cov_e[None])
    typical_batch = Estimator.of(model).at(true_parameters).batch(census)
    predictor = Predictor(census, resolve_indicators(RATIOS, model), typical_batch, "auto")

    def predict(sampled_y):
        """Refit to each population's sample, (P, sampled units, 2), and return its EBPs."""
        likelihood = survey.likelihood().of_responses(sampled_y)
        fits = refit(likelihood, true_parameters.covs)
        if not fits.converged.all():
            raise RuntimeError("A refit did not converge.")
        inference = Inference(likelihood, fits.parameters, np.exp(sampled_y), model.transforms, ())
        moments = predictor.moments(inference.batch(census), Streams([rng]), Effort(DRAWS))
        return moments[0]  # the means

    errors = []
    for _ in range(population_count // POPULATIONS_PER_BLOCK):
        y = draw_block(fixed_part, cov_u, cov_e, rng)
        z = np.exp(y)
        true_values = np.stack(both_ratios(z[..., 0], z[..., 1]), axis=-1)
        y_by_unit = y.reshape(POPULATIONS_PER_BLOCK, -1, 2)
        errors.append(predict(y_by_unit[:, sampled_units]) - true_values)
    return np.concatenate(errors)
