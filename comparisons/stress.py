"""Fit seeded awkward data sets: no crash, no NaN, and no maximum missed.

Each fit is held against 60 random starts, and every 25th also against a general-purpose optimiser.
The exit status is 1 if any fit falls short, gives a NaN or does not converge.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import arguments, save
from joblib import Parallel, delayed
from scipy.optimize import minimize

import bnerkit as bk
from bnerkit.core.matrices import covariance, root
from bnerkit.survey.model import survey_of
from bnerkit.validation.optimality import best_of_restarts


def awkward_model(rng):
    domains = rng.choice([2, 3, 4, 6, 6, 10, 15, 25, 40, 80])
    sizes = [
        np.full(domains, rng.choice([2, 3, 5])),
        rng.geometric(0.4, domains),
        rng.zipf(1.8, domains).clip(max=60),
    ][rng.integers(3)]
    area = np.repeat(np.arange(domains), sizes)
    n = len(area)
    x, w = rng.standard_normal(n), rng.standard_normal(domains)[area]
    spread_u = rng.choice([0, 0.03, 0.3, 1, 1, 10, 100], 2)
    effects = (
        rng.standard_normal((domains, 2))
        @ root(covariance(spread_u, rng.choice([-1, -0.9, 0, 0.5, 0.99, 1]))).T
    )
    noise = [rng.standard_normal((n, 2)), rng.standard_t(2, (n, 2)), rng.exponential(size=(n, 2))][
        rng.integers(3)
    ]
    y = (
        effects[area]
        + noise @ root(covariance([1, 1], rng.choice([-0.999, -0.8, 0, 0.4, 0.95, 0.9999]))).T
    )
    # A covariate that acts differently between and within domains makes rival maxima.
    y += np.outer(x, rng.normal(size=2)) + rng.choice([0, 0, 3]) * np.outer(w, rng.normal(size=2))
    y[rng.integers(n)] += rng.choice([0, 0, 0, 30])
    logs = rng.random() < 0.5
    z = np.exp(y / y.std(0) * rng.uniform(0.1, 2)) if logs else y
    data = pd.DataFrame(z * rng.choice([1e-3, 1, 1e6], 2), columns=["a", "b"]).assign(
        area=area,
        x=(x + rng.choice([0, 2]) * w) * rng.choice([1, 1e4]) + rng.choice([0, 0, 1e7]),
        w=w,
        rare=rng.permutation(n) < max(1, n // 15),
    )
    formulas = [f"{z} ~ {rng.choice(['1', 'x', 'x', 'x + w', 'x + rare', 'w'])}" for z in "ab"]
    return bk.Model(
        formulas[: rng.choice([1, 2, 2, 2, 2])],
        data,
        domain="area",
        transform="log" if logs else "identity",
    )


def general_optimum(fit, rng):
    """Climb with numerical gradients in plain Cholesky coordinates, from random starts."""
    basis, size = root(fit.cov_e.to_numpy()), len(fit.cov_e)
    lower, likelihood = np.tril_indices(size), survey_of(fit.model).likelihood(reml=fit.reml)

    def deviance(point):
        factors = np.zeros((1, 2, size, size))
        factors[0][:, *lower] = point.reshape(2, -1)
        factors = basis @ factors
        value = likelihood.evaluate(factors @ factors.swapaxes(-1, -2)).deviance[0]
        return value if np.isfinite(value) else 1e15

    starts = np.tile(np.eye(size)[lower], 2) + 0.3 * rng.standard_normal((2, 2 * len(lower[0])))
    return -min(minimize(deviance, start, options={"maxiter": 60}).fun for start in starts) / 2


def examine(seed, index):
    rng, refused = np.random.default_rng([seed, index]), 0
    warnings.simplefilter("ignore", bk.BnerWarning)
    while True:
        try:
            model = awkward_model(rng)
            break
        except bk.InputError:  # not identifiable, and refused as such
            refused += 1
    fit = (bk.fit_ml if index % 5 == 4 else bk.fit_reml)(model)
    best = best_of_restarts(survey_of(model).likelihood(reml=fit.reml), 60, rng)
    numbers = [fit.beta, fit.beta_se, fit.cov_u, fit.cov_e, fit.random_effects, fit.loglik]
    if index % 25 == 0:
        best = max(best, general_optimum(fit, rng))
    if index % 10 == 1:
        table = fit.predict(bk.Population(model.data), bootstrap=10, draws=20, rng=rng).table
        numbers.append(table[["estimate", "rmse", "lower", "upper"]])
    if index % 100 == 2:
        numbers.append(fit.variance_parameters()[["lower", "upper"]])
    return {
        "refused": refused,
        "on_boundary": fit.on_boundary,
        "unconverged": not fit.converged,
        "with_nan": any(np.isnan(np.asarray(values)).any() for values in numbers),
        "shortfall": best - fit.loglik,
    }


if __name__ == "__main__":
    args = arguments(__doc__)
    tasks = (delayed(examine)(args.seed, index) for index in range(30 if args.quick else 5000))
    found = pd.DataFrame(Parallel(n_jobs=args.jobs)(tasks))
    found["below_reference"] = found["shortfall"] > 1e-4
    totals = {"fitted": len(found), **found.drop(columns="shortfall").sum()}
    save("stress", pd.DataFrame([totals | {"largest_shortfall": found["shortfall"].max()}]), args)
    faulty = found[found[["unconverged", "with_nan", "below_reference"]].any(axis=1)]
    sys.exit(f"Faulty data sets:\n{faulty.to_string()}" if len(faulty) else 0)
