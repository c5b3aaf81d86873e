"""Does the fit find the maximum of the likelihood, even for awkward data?

Design. Each of 5,000 seeded data sets mixes awkward features at random: few domains, single units,
extreme scales, outliers, and variances or correlations on their boundaries. Each fit is held
against 60 random starts, and every 25th also against a general-purpose optimiser. The exit status
is 1 if any fit falls short of those, gives a NaN or does not converge.

    python comparisons/stress.py --jobs 2
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import parse_arguments, save
from joblib import Parallel, delayed
from scipy.optimize import minimize

import bnerkit as bk
from bnerkit.core.matrices import covariance, root
from bnerkit.survey.model import survey_of
from bnerkit.validation.optimality import best_of_restarts

RESTARTS = 60
LOGLIK_TOLERANCE = 1e-4
HUGE_DEVIANCE = 1e15  # stands for one that is not finite, which would derail the optimiser

# Throughout, a value that is repeated in a list of choices is chosen more often.


def pick_one(candidates, rng):
    """Return one of several arrays, at random."""
    return candidates[rng.integers(len(candidates))]


def draw_domain_sizes(rng):
    """Return sample sizes that are all equal, or mostly 1, or very uneven."""
    domains = rng.choice([2, 3, 4, 6, 6, 10, 15, 25, 40, 80])
    equal = np.full(domains, rng.choice([2, 3, 5]))
    mostly_tiny = rng.geometric(0.4, domains)
    very_uneven = rng.zipf(1.8, domains).clip(max=60)
    return pick_one([equal, mostly_tiny, very_uneven], rng)


def draw_random_effects(domains, rng):
    """Return effects (domains, 2), whose covariance matrix may be singular, tiny or huge."""
    sd = rng.choice([0, 0.03, 0.3, 1, 1, 10, 100], 2)
    standard_normal = rng.standard_normal((domains, 2))
    rho = rng.choice([-1, -0.9, 0, 0.5, 0.99, 1])
    return standard_normal @ root(covariance(sd, rho)).T


def draw_errors(units, rng):
    """Return errors (units, 2) that are normal, heavy-tailed or skewed, and perhaps collinear."""
    normal = rng.standard_normal((units, 2))
    heavy_tailed = rng.standard_t(2, (units, 2))
    skewed = rng.exponential(size=(units, 2))
    independent = pick_one([normal, heavy_tailed, skewed], rng)
    rho = rng.choice([-0.999, -0.8, 0, 0.4, 0.95, 0.9999])
    return independent @ root(covariance([1, 1], rho)).T


def draw_responses(area, x, w, rng):
    """Return y (units, 2), given a covariate x of the units and a covariate w of their domains."""
    units = len(area)
    random_effects = draw_random_effects(area.max() + 1, rng)
    y = random_effects[area] + draw_errors(units, rng)

    # A covariate that acts differently between and within domains makes rival maxima.
    within_part = np.outer(x, rng.normal(size=2))
    between_strength = rng.choice([0, 0, 3])
    between_part = between_strength * np.outer(w, rng.normal(size=2))
    y += within_part + between_part

    outlier = rng.integers(units)
    y[outlier] += rng.choice([0, 0, 0, 30])
    return y


def draw_covariates(x, w, rng):
    """Return the columns that a formula may use. Its x may be mixed with w, and badly scaled."""
    units = len(x)
    share_of_w = rng.choice([0, 2])
    scale = rng.choice([1, 1e4])
    offset = rng.choice([0, 0, 1e7])
    rare_count = max(1, units // 15)
    return {
        "x": (x + share_of_w * w) * scale + offset,
        "w": w,
        "rare": rng.permutation(units) < rare_count,
    }


def awkward_model(rng):
    """Draw one awkward data set, and return a model of it. It may not be identifiable."""
    sizes = draw_domain_sizes(rng)
    area = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.standard_normal(len(area))
    w = rng.standard_normal(len(sizes))[area]
    responses = draw_responses(area, x, w, rng)

    transform = "log" if rng.random() < 0.5 else "identity"
    if transform == "log":
        standardised = responses / responses.std(axis=0)
        responses = np.exp(standardised * rng.uniform(0.1, 2))
    responses = responses * rng.choice([1e-3, 1, 1e6], 2)
    data = pd.DataFrame(responses, columns=["a", "b"])
    data = data.assign(area=area, **draw_covariates(x, w, rng))

    right_sides = ["1", "x", "x", "x + w", "x + rare", "w"]
    formulas = [f"{response} ~ {rng.choice(right_sides)}" for response in ("a", "b")]
    response_count = rng.choice([1, 2, 2, 2, 2])
    return bk.Model(formulas[:response_count], data, domain="area", transform=transform)


def general_optimum(fit, likelihood, rng):
    """Return the best log-likelihood that SciPy finds, with numerical gradients and two starts.

    A point holds the lower triangles of two matrices, for cov_u and for cov_e. Each covariance is
    F F', where F is the Cholesky factor of the fitted cov_e times that triangle.
    """
    response_count = len(fit.cov_e)
    basis = root(fit.cov_e.to_numpy())
    rows, columns = np.tril_indices(response_count)

    def deviance(point):
        triangles = np.zeros((2, response_count, response_count))
        triangles[:, rows, columns] = point.reshape(2, -1)
        factors = basis @ triangles
        covariances = factors @ factors.swapaxes(-1, -2)
        value = likelihood.evaluate(covariances[None]).deviance[0]
        return value if np.isfinite(value) else HUGE_DEVIANCE

    identity = np.eye(response_count)[rows, columns]
    centre = np.concatenate([identity, identity])
    starts = centre + 0.3 * rng.standard_normal((2, len(centre)))
    deviances = [minimize(deviance, start, options={"maxiter": 60}).fun for start in starts]
    return -min(deviances) / 2


def examine(seed, index):
    """Fit the data set with this index, and return what went right or wrong.

    The index also decides which data sets get maximum likelihood, and which the costlier checks.
    """
    warnings.simplefilter("ignore", bk.BnerWarning)
    rng = np.random.default_rng([seed, index])
    model = None
    refused = 0
    while model is None:
        try:
            model = awkward_model(rng)
        except bk.InputError:  # not identifiable, and refused as such
            refused += 1
    fit = bk.fit_ml(model) if index % 5 == 4 else bk.fit_reml(model)

    likelihood = survey_of(model).likelihood(reml=fit.reml)
    best_loglik = best_of_restarts(likelihood, RESTARTS, rng)
    if index % 25 == 0:
        best_loglik = max(best_loglik, general_optimum(fit, likelihood, rng))

    outputs = [fit.beta, fit.beta_se, fit.cov_u, fit.cov_e, fit.random_effects, fit.loglik]
    if index % 10 == 1:
        estimates = fit.predict(bk.Population(model.data), bootstrap=10, draws=20, rng=rng)
        outputs.append(estimates.table[["estimate", "rmse", "lower", "upper"]])
    if index % 100 == 2:
        outputs.append(fit.variance_parameters()[["lower", "upper"]])
    return {
        "refused": refused,
        "on_boundary": fit.on_boundary,
        "unconverged": not fit.converged,
        "with_nan": any(np.isnan(np.asarray(output)).any() for output in outputs),
        "shortfall": best_loglik - fit.loglik,
    }


def main():
    """Examine every data set, save the totals, and list the faulty ones."""
    args = parse_arguments(__doc__)
    data_set_count = 30 if args.quick else 5000
    tasks = [delayed(examine)(args.seed, index) for index in range(data_set_count)]
    outcomes = pd.DataFrame(Parallel(n_jobs=args.jobs)(tasks))
    outcomes["below_reference"] = outcomes["shortfall"] > LOGLIK_TOLERANCE

    counts = outcomes.drop(columns="shortfall").sum()
    totals = {"fitted": len(outcomes), **counts, "largest_shortfall": outcomes["shortfall"].max()}
    save("stress", pd.DataFrame([totals]), args)

    is_faulty = outcomes[["unconverged", "with_nan", "below_reference"]].any(axis=1)
    if is_faulty.any():
        sys.exit(f"Faulty data sets:\n{outcomes[is_faulty].to_string()}")


if __name__ == "__main__":
    main()
