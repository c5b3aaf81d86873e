"""Does `bk.validate` pass other programs' right fits, and name the cause of their mistakes?

Each *case* is a small synthetic survey, and a random choice of program, terms, contrasts, missing
values, domain codes, clusters, responses and method. The program fits it with its default
optimiser, and the fit is validated. To save time, the full study leaves out the checks of
bnerkit's own predictor and of its likelihood against statsmodels'. A quick run has every check.

A right fit must pass, unless the program *stopped short*: its log-likelihood is more than 0.001
below the maximum. Then that must be the cause. Each known mistake is then made in a sample of the
cases that passed, and must be named in 95% of all these. The status is 1 if a target is missed.

The full study needs Rscript with nlme, lme4 and glmmTMB. A quick run uses only statsmodels, unless
it is given --with-r.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from _common import HERE, parse_arguments, save

import bnerkit as bk
from bnerkit.validation import other_fits, validate

R_PROGRAMS = ("nlme", "lme4", "glmmTMB")
SHORTFALL = 0.001  # of the log-likelihood; about 0.045 standard errors from the maximum
TARGET = 0.95


class Terms(NamedTuple):
    """One right side of a formula, as each program spells it."""

    bnerkit: str
    r: str
    statsmodels: str  # {0} stands for the contrasts


TERMS = {
    "a number": Terms("age", "age", "age"),
    "numeric levels": Terms("age + C(band)", "age + band", "age + C(band, {0})"),
    "scaled": Terms("scale(age) + edu", "scale(age) + edu", "standardize(age) + C(edu, {0})"),
    "interaction": Terms("age * C(band)", "age * band", "age * C(band, {0})"),
    "polynomial": Terms(
        "age + size + I(size**2)", "age + poly(size, 2)", "size + I(size**2) + age"
    ),
    "two factors": Terms(
        "log(age) + edu + town", "town + edu + log(age)", "np.log(age) + C(edu, {0}) + town"
    ),
    # No unit has both edu "c" and town "yes". Only lme4 and glmmTMB drop the redundant column.
    "empty cell": Terms("age + edu * town", "age + edu * town", ""),
}
# R's name for each kind of contrast, and statsmodels'.
CONTRASTS = {
    "treatment": "Treatment",
    "SAS": "Treatment(-1)",
    "sum": "Sum",
    "helmert": "Helmert",
    "poly": "Poly",
}

# Each mistake, and the words by which its cause is recognised.
CAUSES = {
    "not logged": "was not logged",
    "logged to base 10": "base 10",
    "other rows": "Other rows",
    "a covariate added": "Other covariates",
    "a covariate replaced": "Other covariates",
    "not logged, no fingerprint": "was not logged",
    "logged to base 10, no fingerprint": "base 10",
    "a covariate added, no fingerprint": "Other covariates",
    "correlation left out": "correlation was left out",
    "stopped short": "stopped short",
    "the other method": "The fit is by",
    "standard deviations": "Standard deviations",
    "responses swapped": "swapped",
    "too few digits": "too few digits",
    "another constant": "another constant",
}
# The mistakes that are made in copying a fit, and so by editing its file.
COPYING_MISTAKES = {
    "the other method",
    "standard deviations",
    "responses swapped",
    "too few digits",
    "another constant",
}
LEFT_SIDES = {"not logged": "y", "logged to base 10": "log10(y)"}
MATRICES = ("cov_u", "cov_cluster", "cov_e")


@dataclass(frozen=True)
class Case:
    """One survey, and the way in which another program fits it."""

    seed: int
    program: str
    terms: str
    contrasts: str
    missing: str  # the column that has missing values, or "none"
    codes: str  # the kind of the domains' codes
    clusters: bool
    responses: int
    stacking: str  # whether the second response's parameters stand apart, or are differences
    method: str
    mistake: str = "none"

    @property
    def name(self):
        """The name of the case's files."""
        return f"{self.seed} {self.fitting_mistake}"

    @property
    def fitting_mistake(self):
        """The mistake that is made in fitting, and not in copying the fit; or "none"."""
        if self.mistake in COPYING_MISTAKES:
            return "none"
        return self.mistake.removesuffix(", no fingerprint")


def draw_case(program, random):
    """Choose everything about a right fit by this program, at random."""
    drops_columns = program in ("lme4", "glmmTMB")
    terms = [name for name in TERMS if drops_columns or name != "empty cell"]
    return Case(
        seed=int(random.integers(10**9)),
        program=program,
        terms=str(random.choice(terms)),
        contrasts=str(random.choice(list(CONTRASTS))),
        missing=str(random.choice(["none", "food", "age"])),
        codes=str(random.choice(["small", "round", "text"])),
        clusters=bool(random.random() < 1 / 3),
        responses=1 if program == "statsmodels" else int(random.choice([1, 2])),
        stacking=str(random.choice(["apart", "differences"])),
        method=str(random.choice(["REML", "REML", "ML"])),
    )


def draw_survey(case):
    """Return the case's synthetic survey: 160 units in 16 uneven domains, in no order."""
    random = np.random.default_rng(case.seed)
    count = 160
    domain = random.integers(16, size=count)
    psu = random.integers(3, size=count)
    codes = {
        "small": domain + 1,
        "round": (domain + 1) * 100_000,
        "text": [f"district {number}" for number in domain],
    }
    units = pd.DataFrame({"unit": range(count), "area": codes[case.codes], "psu": psu + 1})
    units["age"] = random.uniform(20, 80, count)
    units["size"] = random.integers(1, 8, count)
    units["band"] = random.integers(1, 4, count)
    units["edu"] = random.choice(["a", "b", "c"], count)
    is_town = (random.random(count) < 0.5) & (units["edu"] != "c")
    units["town"] = np.where(is_town, "yes", "no")
    units["noise"] = random.normal(size=count)

    def correlated(size, sd):
        return sd * random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1.5]], size)

    # The smallest standard deviation often puts the maximum on the boundary.
    domain_sd = random.choice([0.1, 0.3, 0.5])
    logs = correlated(16, domain_sd)[domain] + correlated(count, 0.4)
    if case.clusters:
        logs += correlated((16, 3), 0.25)[domain, psu]
    logs += np.outer(units["age"], [0.01, 0.02]) + np.array([3, 4])
    units[["food", "other"]] = np.exp(logs)
    if case.missing != "none":
        units[case.missing] = units[case.missing].mask(random.random(count) < 0.08)
    return units


def survey_as_fitted(case):
    """Return the survey that the other program is given, which a mistake may have changed."""
    units = draw_survey(case)
    if case.mistake == "other rows":
        return units.iloc[5:]
    if case.mistake == "a covariate replaced":
        return units.assign(age=units["age"] + 10 * units["noise"].abs())
    return units


def right_side(case, spelling):
    """Return the other program's terms, with any that is added by mistake."""
    if case.fitting_mistake == "a covariate added":
        return f"{spelling} + noise"
    return spelling


def fit_in_r(cases, folder, jobs):
    """Have an R process for each job fit these cases, and write each to a file in the folder."""
    rows = []
    for case in cases:
        survey_as_fitted(case).to_csv(folder / f"{case.name}.csv", index=False)
        in_r = {
            "name": case.name,
            "terms": right_side(case, TERMS[case.terms].r),
            "left_side": LEFT_SIDES.get(case.fitting_mistake, "log(y)"),
        }
        rows.append(asdict(case) | in_r)
    command = [sys.executable, "-m", "bnerkit", "validate", "--r-function"]
    (folder / "function.R").write_bytes(subprocess.check_output(command))

    processes = []
    for job in range(min(jobs, len(rows))):
        table = folder / f"cases {job}.csv"
        pd.DataFrame(rows[job::jobs]).to_csv(table, index=False)
        processes.append(subprocess.Popen(["Rscript", HERE / "validator.R", folder, table]))
    statuses = [process.wait() for process in processes]
    if any(statuses):
        sys.exit("R failed.")


def fit_in_statsmodels(case):
    """Return MixedLM's fit. Its model is then fitted by the other method, as users often do."""
    used = ["food", "age"]
    units = survey_as_fitted(case).dropna(subset=used).eval("y = food")
    left_side = LEFT_SIDES.get(case.mistake, "log(y)").replace("log", "np.log")
    terms = right_side(case, TERMS[case.terms].statsmodels.format(CONTRASTS[case.contrasts]))
    # statsmodels sorts the components by name, so the clusters' comes first.
    components = {"domain": "1", "cluster": "0 + C(psu)"} if case.clusters else None
    model = smf.mixedlm(f"{left_side} ~ {terms}", units, groups="area", vc_formula=components)
    limits = {"maxiter": 0, "method": "bfgs"} if case.mistake == "stopped short" else {}
    result = model.fit(reml=case.method == "REML", **limits)
    model.fit(reml=case.method != "REML", maxiter=0, method="bfgs")
    return result


def with_each_number(entry, change):
    """Apply a function to every number in some nested dictionaries."""
    if isinstance(entry, dict):
        return {key: with_each_number(value, change) for key, value in entry.items()}
    return change(entry)


def as_standard_deviations(matrix):
    """Return a covariance as R prints it: standard deviations, and any correlation between them."""
    cov = pd.DataFrame(matrix)
    sd = np.sqrt(np.diag(cov))
    correlations = (cov / np.outer(sd, sd)).fillna(0)
    return correlations.mask(np.eye(len(sd), dtype=bool), np.diag(sd)).to_dict()


def miscopied(report, mistake):
    """Return the report of a fit in R, with any mistake that is made in copying it."""
    matrices = [name for name in MATRICES if name in report]
    if mistake.endswith("no fingerprint"):
        added_in_format_2 = ("rows", "response", "fingerprint")
        return {key: value for key, value in report.items() if key not in added_in_format_2}
    if mistake == "the other method":
        return report | {"method": "ML" if report["method"] == "REML" else "REML"}
    if mistake == "standard deviations":
        return report | {name: as_standard_deviations(report[name]) for name in matrices}
    if mistake == "responses swapped":
        text = json.dumps(report)
        return json.loads(text.replace("food", "@").replace("other", "food").replace("@", "other"))
    if mistake == "too few digits":
        to_one_digit = partial(with_each_number, change=lambda value: float(f"{value:.1g}"))
        return report | {name: to_one_digit(report[name]) for name in matrices}
    if mistake == "another constant":
        return report | {"loglik": -2 * report["loglik"]}
    return report


def validate_case(case, folder):
    """Validate the other program's fit of a case, and return its row of the results."""
    with warnings.catch_warnings(action="ignore"):  # of missing values, and of convergence
        formulas = [f"{name} ~ {TERMS[case.terms].bnerkit}" for name in ("food", "other")]
        model = bk.Model(
            formulas[: case.responses],
            draw_survey(case),
            domain="area",
            cluster="psu" if case.clusters else None,
            missing="keep" if case.responses == 2 else "drop",
        )
        path = folder / f"{case.name}.json"
        if case.program == "statsmodels":
            reported = fit_in_statsmodels(case)
        elif path.exists():
            reported = miscopied(json.loads(path.read_text()), case.mistake)
        else:
            return asdict(case) | {"outcome": "not fitted"}

    try:
        validation = bk.validate(model, reported=reported, restarts=4)
    except bk.InputError as error:
        outcome = "false alarm" if case.mistake == "none" else "not named"
        return asdict(case) | {"outcome": outcome, "cause": str(error)}
    checks = validation.table.set_index("check")
    shortfall = checks["figure"].get("restarts", np.nan)
    return asdict(case) | {
        "outcome": outcome_of(case, validation, shortfall),
        "shortfall": shortfall,
        "failed_checks": "; ".join(checks.index[checks["verdict"] == "fail"]),
        "cause": (validation.cause or "")[:40],
    }


def outcome_of(case, validation, shortfall):
    """Judge the validator's verdict on a case."""
    if validation.passed:
        return "passed"
    cause = validation.cause or ""
    if case.mistake != "none":
        return "named" if CAUSES[case.mistake] in cause else "not named"
    if shortfall > SHORTFALL and CAUSES["stopped short"] in cause:
        return "stopped short"
    return "false alarm"


def can_make(mistake, case):
    """Say whether a mistake can be made in this case."""
    if mistake == "correlation left out":
        return case.program == "nlme" and case.responses == 2
    if mistake == "responses swapped":
        return case.responses == 2
    if mistake == "stopped short":
        return case.program != "glmmTMB"
    needs_a_file = mistake in COPYING_MISTAKES or mistake.endswith("no fingerprint")
    return case.program in R_PROGRAMS or not needs_a_file


def skip_checks_of_our_own_code():
    """Switch off the two slowest kinds of check in this process. `validate` has no such option."""
    other_fits._LARGEST_FOR_STATSMODELS = 0
    validate.check_predictions = lambda *_: []


def run_cases(cases, folder, args):
    """Fit and validate the cases, and return a table with a row for each.

    Cases that differ only in how their fit is copied share one fit, whose file is in the folder.
    """
    in_r = {case.name: case for case in cases if case.program in R_PROGRAMS}
    not_yet_fitted = [case for name, case in in_r.items() if not (folder / f"{name}.json").exists()]
    if not_yet_fitted:
        fit_in_r(not_yet_fitted, folder, args.jobs)
    setup = None if args.quick else skip_checks_of_our_own_code
    with ProcessPoolExecutor(args.jobs, initializer=setup) as pool:
        return pd.DataFrame(pool.map(partial(validate_case, folder=folder), cases))


def main():
    """Validate the right fits and then the mistaken ones, and save a row for each."""

    def add_options(parser):
        parser.add_argument("--with-r", action="store_true", help="a quick run of R's programs")

    args = parse_arguments(__doc__, add_options)
    programs = (*R_PROGRAMS, "statsmodels")
    if args.quick:
        programs = R_PROGRAMS if args.with_r else ("statsmodels",)
    cases_per_program = 2 if args.quick else 52
    cases_per_mistake = 1 if args.quick else 10

    random = np.random.default_rng(args.seed)
    cases = [draw_case(program, random) for program in programs for _ in range(cases_per_program)]
    scratch = tempfile.TemporaryDirectory()
    folder = Path(scratch.name)
    right = run_cases(cases, folder, args)
    print(pd.crosstab(right["program"], right["outcome"], margins=True), flush=True)

    passed = [cases[row] for row in right.index[right["outcome"] == "passed"]]
    spoiled = []
    for mistake in CAUSES:
        suitable = [case for case in passed if can_make(mistake, case)]
        chosen = random.permutation(len(suitable))[:cases_per_mistake]
        spoiled += [replace(suitable[row], mistake=mistake) for row in chosen]
    mistaken = run_cases(spoiled, folder, args)
    scratch.cleanup()

    save("validator", pd.concat([right, mistaken]), args)
    print(pd.crosstab(mistaken["mistake"], mistaken["outcome"], margins=True))
    fitted = mistaken[mistaken["outcome"] != "not fitted"]
    share_named = (fitted["outcome"] == "named").mean()
    if (right["outcome"] == "false alarm").any() or not share_named >= TARGET:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()
