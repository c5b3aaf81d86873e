"""How well and how fast the Bayesian engine samples, against the textbook form of the model.

Times are CPU seconds over all threads, which other work on the machine disturbs less than it does
the clock. A timed fit is a whole call of `fit_bayes`, diagnostics included.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
from _common import arguments, save

import bnerkit as bk
from bnerkit.bayes.draws import TARGET_ACCEPT
from bnerkit.bayes.sampling.samplers import compile_model
from bnerkit.running import one_blas_thread

START = """
import time, bnerkit as bk
from bnerkit.bayes import sampling
model = bk.datasets.spain().model()
imported = time.process_time()
bk.fit_bayes(model, rng=1, progress=False)
print(imported, time.process_time() - imported)
"""


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def surveys(args):
    sample = bk.datasets.vietnam()
    models = {
        "Vietnam, all households": bk.Model(
            sample.formulas, bk.datasets.vietnam_households(), domain=sample.domain
        ),
        "Vietnam, 5 per commune": sample.model(),
        "spain (synthetic)": bk.datasets.spain().model(),
        "Simulation 1 (synthetic)": bk.ModelScenario().draw(args.seed).model,
    }
    if args.corn:
        formulas = [f"{z} ~ CornPix + SoyBeansPix" for z in ("CornHec", "SoyBeansHec")]
        corn = pd.read_csv(args.corn / "cornsoybean.csv")
        models["corn and soybeans"] = bk.Model(
            formulas, corn, domain="County", transform="identity"
        )
    return models


def diagnostics(name, model, seeds):
    """Return the worst figures over several runs with default settings."""
    fits, seconds = zip(*(timed(bk.fit_bayes, model, rng=seed) for seed in seeds), strict=True)
    tables = pd.concat(fit.tidy() for fit in fits)
    return {
        "survey": name,
        "rows": len(model.data),
        "runs": len(fits),
        "most_r_hat": tables["r_hat"].max(),
        "least_ess": tables["ess"].min(),
        "divergences": sum(fit.divergences for fit in fits),
        "median_seconds": np.median(seconds),
    }


def against_textbook(model, seed):
    compiled, compiling = timed(compile_model, bk.pymc_model(model, form="textbook"))
    settings = {"draws": 1000, "tune": 1000, "chains": 4}
    with one_blas_thread():
        trace, slow = timed(
            nutpie.sample,
            compiled,
            seed=seed,
            target_accept=TARGET_ACCEPT,
            progress_bar=False,
            save_warmup=False,
            **settings,
        )
    textbook = bk.BayesFit.from_idata(model, trace).tidy()
    fit, fast = timed(bk.fit_bayes, model, rng=seed, **settings)
    ours = fit.tidy()
    error = np.sqrt(sum(table["std_error"] ** 2 / table["ess"] for table in (ours, textbook)))
    return {
        "textbook: compiling, s": compiling,
        "textbook: sampling, s": slow,
        "textbook: least ESS": textbook["ess"].min(),
        "fit_bayes: whole fit, s": fast,
        "fit_bayes: least ESS": ours["ess"].min(),
        "ratio of ESS per second": ours["ess"].min() / fast / (textbook["ess"].min() / slow),
        "largest gap between posterior means, in MCSE": (
            ((ours["estimate"] - textbook["estimate"]) / error).abs().max()
        ),
    }


def refits(seeds):
    """Time fits to new surveys, taking the sizes in turn so that both meet the same load."""
    short, rows = {"draws": 500, "tune": 400, "chains": 2}, []
    for seed in seeds:
        small, large = (bk.ModelScenario(sample_size=n).draw(seed).model for n in (10, 100))
        runs = [(small, {}), (large, {}), (small, short)]
        rows.append([timed(bk.fit_bayes, model, rng=seed, **given)[1] for model, given in runs])
    small, large, brief = np.median(rows, axis=0)
    return {
        "refit, 500 rows, s": small,
        "refit, 5,000 rows, s": large,
        "ratio of those times": large / small,
        "refit, 500 rows, 2 chains of 400 + 500, s": brief,
    }


def starts():
    """Time the first fit of a new process, with an empty cache on disk and then a filled one."""
    figures = {}
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        environment = os.environ | caches
        for name in ("empty cache", "filled cache"):
            output = subprocess.check_output([sys.executable, "-c", START], env=environment)
            figures["imports and data, s"], figures[f"first fit, {name}, s"] = map(
                float, output.split()
            )
    return figures


def main():
    args = arguments(
        __doc__,
        lambda parser: parser.add_argument("--corn", type=Path, help="holds cornsoybean.csv"),
    )
    warnings.simplefilter("ignore", bk.SamplingWarning)  # the tables hold the diagnostics
    models, seeds = surveys(args), range(args.seed, args.seed + (1 if args.quick else 9))
    bk.fit_bayes(models["spain (synthetic)"], rng=0, progress=False)  # compiles
    table = pd.DataFrame([diagnostics(name, model, seeds) for name, model in models.items()])
    save("bayes_diagnostics", table, args)

    small = bk.ModelScenario(domains=12, var_u=(0.1, 0.1)).draw(args.seed).model
    model = small if args.quick else models["Vietnam, all households"]
    figures = against_textbook(model, args.seed) | refits(seeds) | ({} if args.quick else starts())
    save("bayes_speed", pd.DataFrame(figures.items(), columns=["figure", "value"]), args)

    if table["most_r_hat"].max() >= 1.01 or table["least_ess"].min() <= 1000:
        sys.exit("A survey missed R-hat under 1.01 or bulk ESS over 1,000.")
    if table["divergences"].any():
        sys.exit("A survey had divergences.")
    if figures["largest gap between posterior means, in MCSE"] > 4:
        sys.exit("The textbook form gave another posterior.")


if __name__ == "__main__":
    main()
