"""The parts of speed.py whose yardstick is a simpler way to fit the same model.

`time_likelihoods` holds the one-level likelihood against the general one. `time_bayes` holds
`fit_bayes` against the textbook form of the model in PyMC, and checks that it samples well.
ESS is the effective sample size of a chain, and MCSE the Monte Carlo standard error.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from _common import SHORT_CHAINS, save
from _timing import best_seconds_in_turn

import bnerkit as bk
from bnerkit.estimation.optimiser import fit_from_many_starts, refit
from bnerkit.estimation.pattern_likelihood import PatternLikelihood
from bnerkit.running import one_blas_thread
from bnerkit.survey.model import survey_of

DEVIANCE_TOLERANCE = 1e-5
POSTERIOR_GAP = "largest gap between posterior means, in MCSE"

FIRST_FIT_PROGRAM = """
import time
import bnerkit as bk
model = bk.datasets.spain().model()
imported = time.process_time()
bk.fit_bayes(model, rng=1, progress=False)
print(imported, time.process_time() - imported)
"""


def time_likelihoods(args):
    """Time the one-level likelihood beside the general one, on a survey that both can fit.

    `PatternLikelihood` could fit every survey. `OneLevel` stays only while this shows it is faster.
    """
    formulas = [f"{name} ~ hhsize + educyr + farm + urban" for name in ("food", "nonfood")]
    survey = survey_of(bk.Model(formulas, bk.datasets.vietnam_households(), domain="commune"))
    one_level = survey.likelihood(reml=True)
    general = PatternLikelihood.of(survey.grouping, survey.y[None], has_scales=False)

    # Like a bootstrap, the refits take many sets of responses, and start from the first fit.
    rng = np.random.default_rng(args.seed)
    refit_count = 5 if args.quick else 100
    perturbed_responses = survey.y + 0.1 * rng.standard_normal((refit_count, *survey.y.shape))
    start = fit_from_many_starts(one_level).covs

    def deviance_of_fit(likelihood):
        return fit_from_many_starts(likelihood).deviance

    def deviances_of_refits(likelihood):
        return refit(likelihood.of_responses(perturbed_responses), start).deviance

    rows = []
    for work, job in {"fit": deviance_of_fit, "refits": deviances_of_refits}.items():
        if np.abs(job(one_level) - job(general)).max() > DEVIANCE_TOLERANCE:
            sys.exit("The two likelihoods found different maxima.")
        seconds, general_seconds = best_seconds_in_turn(
            partial(job, one_level), partial(job, general), rounds=1 if args.quick else 5
        )
        rows.append(
            {
                "likelihood": type(one_level).__name__,
                "work": work,
                "seconds": seconds,
                "general_seconds": general_seconds,
                "ratio": general_seconds / seconds,
            }
        )
    save("likelihood_speed", pd.DataFrame(rows), args)


def cpu_timed(function, *arguments, **options):
    """Call a function. Return the CPU seconds that it took over all threads, and its result.

    Other work on the machine disturbs CPU time less than it does the clock.
    """
    started = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - started, result


def models_to_sample(args):
    """Return the models of several surveys, real and synthetic, by name."""
    vietnam = bk.datasets.vietnam()
    households = bk.datasets.vietnam_households()
    models = {
        "Vietnam, all households": bk.Model(vietnam.formulas, households, domain=vietnam.domain),
        "Vietnam, 5 per commune": vietnam.model(),
        "spain (synthetic)": bk.datasets.spain().model(),
        "Simulation 1 (synthetic)": bk.ModelScenario().draw(args.seed).model,
    }
    if args.corn:
        crops = pd.read_csv(args.corn / "cornsoybean.csv")
        formulas = [f"{crop} ~ CornPix + SoyBeansPix" for crop in ("CornHec", "SoyBeansHec")]
        models["corn and soybeans"] = bk.Model(
            formulas, crops, domain="County", transform="identity"
        )
    return models


def worst_diagnostics(name, model, seeds):
    """Sample a posterior once for each seed, with default settings. Return the worst figures."""
    times = []
    fits = []
    for seed in seeds:
        seconds, fit = cpu_timed(bk.fit_bayes, model, rng=seed)
        times.append(seconds)
        fits.append(fit)
    parameters = pd.concat(fit.tidy() for fit in fits)
    return {
        "survey": name,
        "rows": len(model.data),
        "runs": len(fits),
        "most_r_hat": parameters["r_hat"].max(),
        "least_ess": parameters["ess"].min(),
        "divergences": sum(fit.divergences for fit in fits),
        "median_seconds": np.median(times),
    }


def against_textbook(model, seed):
    """Sample one posterior in the textbook form and by `fit_bayes`. Compare speeds and answers.

    The textbook form is charged only for its sampling, and `fit_bayes` for its whole call.
    """
    import nutpie

    from bnerkit.bayes.draws import TARGET_ACCEPT
    from bnerkit.bayes.sampling.samplers import compile_model

    chains = {"draws": 1000, "tune": 1000, "chains": 4}
    compile_seconds, compiled = cpu_timed(compile_model, bk.pymc_model(model, form="textbook"))
    with one_blas_thread():
        textbook_seconds, trace = cpu_timed(
            nutpie.sample,
            compiled,
            seed=seed,
            target_accept=TARGET_ACCEPT,
            progress_bar=False,
            save_warmup=False,
            **chains,
        )
    textbook = bk.BayesFit.from_idata(model, trace).tidy()
    our_seconds, fit = cpu_timed(bk.fit_bayes, model, rng=seed, **chains)
    ours = fit.tidy()

    our_ess_per_second = ours["ess"].min() / our_seconds
    textbook_ess_per_second = textbook["ess"].min() / textbook_seconds
    # The Monte Carlo variance of a posterior mean is the posterior variance over the ESS.
    our_variance = ours["std_error"] ** 2 / ours["ess"]
    textbook_variance = textbook["std_error"] ** 2 / textbook["ess"]
    gaps = (ours["estimate"] - textbook["estimate"]) / np.sqrt(our_variance + textbook_variance)
    return {
        "textbook: compiling, s": compile_seconds,
        "textbook: sampling, s": textbook_seconds,
        "textbook: least ESS": textbook["ess"].min(),
        "fit_bayes: whole fit, s": our_seconds,
        "fit_bayes: least ESS": ours["ess"].min(),
        "ratio of ESS per second": our_ess_per_second / textbook_ess_per_second,
        POSTERIOR_GAP: gaps.abs().max(),
    }


def time_bayes_refits(seeds):
    """Time fits to new surveys, taking the sizes in turn so that both meet the same load."""
    times = []
    for seed in seeds:
        small_model = bk.ModelScenario(sample_size=10).draw(seed).model
        large_model = bk.ModelScenario(sample_size=100).draw(seed).model
        small, _ = cpu_timed(bk.fit_bayes, small_model, rng=seed)
        large, _ = cpu_timed(bk.fit_bayes, large_model, rng=seed)
        short, _ = cpu_timed(bk.fit_bayes, small_model, rng=seed, **SHORT_CHAINS)
        times.append({"small": small, "large": large, "short": short})
    median = pd.DataFrame(times).median()
    return {
        "refit, 500 rows, s": median["small"],
        "refit, 5,000 rows, s": median["large"],
        "ratio of those times": median["large"] / median["small"],
        "refit, 500 rows, 2 chains of 400 + 500, s": median["short"],
    }


def time_first_fits():
    """Time the first fit of a new process, with an empty cache on disk and then a filled one."""
    figures = {}
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        for state in ("empty cache", "filled cache"):
            command = [sys.executable, "-c", FIRST_FIT_PROGRAM]
            output = subprocess.check_output(command, env=os.environ | caches)
            import_seconds, fit_seconds = output.split()
            figures["imports and data, s"] = float(import_seconds)
            figures[f"first fit, {state}, s"] = float(fit_seconds)
    return figures


def time_bayes(args):
    """Save how well and how fast `fit_bayes` samples. Stop with an error if it samples badly."""
    warnings.simplefilter("ignore", bk.SamplingWarning)  # the tables hold the diagnostics
    models = models_to_sample(args)
    run_count = 1 if args.quick else 9
    seeds = range(args.seed, args.seed + run_count)
    bk.fit_bayes(models["spain (synthetic)"], rng=0, progress=False)  # compiles
    rows = [worst_diagnostics(name, model, seeds) for name, model in models.items()]
    diagnostics = pd.DataFrame(rows)
    save("bayes_diagnostics", diagnostics, args)

    model = models["Vietnam, all households"]
    if args.quick:
        model = bk.ModelScenario(domains=12, var_u=(0.1, 0.1)).draw(args.seed).model
    figures = against_textbook(model, args.seed)
    figures |= time_bayes_refits(seeds)
    if not args.quick:
        figures |= time_first_fits()
    save("bayes_speed", pd.DataFrame(figures.items(), columns=["figure", "value"]), args)

    if diagnostics["most_r_hat"].max() >= 1.01 or diagnostics["least_ess"].min() <= 1000:
        sys.exit("A survey missed R-hat under 1.01 or bulk ESS over 1,000.")
    if diagnostics["divergences"].any():
        sys.exit("A survey had divergences.")
    if figures[POSTERIOR_GAP] > 4:
        sys.exit("The textbook form gave another posterior.")
