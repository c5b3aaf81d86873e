"""Other programs' fits of a synthetic survey: reading them, and naming their mistakes."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from typer.testing import CliRunner

import bnerkit as bk
from bnerkit.cli import app
from bnerkit.validation import other_fits, validate
from tests.validation.r_fits import write

FOLDER = Path(os.environ.get("BNERKIT_R_FITS", write.HERE))
SURVEY = write.survey()
FORMULAS = [f"{name} ~ log(size) + kind" for name in ("food", "other")]
MISTAKES = {
    "two_nlme_left_out": "correlation was left out of the model",
    "two_nlme_stopped_short": "stopped short",
    "one_lme4_contrast": "another contrast",
}
ONE, TWO = (bk.Model(FORMULAS[:k], SURVEY, domain="area") for k in (1, 2))


@pytest.fixture(autouse=True)
def only_the_reported_figures(monkeypatch):
    """The slowest rows check our own code, and have tests of their own."""
    monkeypatch.setattr(other_fits, "_LARGEST_FOR_STATSMODELS", 0)
    monkeypatch.setattr(validate, "check_predictions", lambda *_: [])


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", sorted(path.stem for path in write.HERE.glob("*.json")))
def test_fits_from_r(name):
    model = (ONE if "one" in name else TWO).replace(cluster="psu" if "clusters" in name else None)
    options = {"correlated": "uncorrelated" not in name, "restarts": 4}
    found = bk.validate(model, reported=FOLDER / f"{name}.json", **options)
    is_recognised = name == "one_lme4_contrast" and "fingerprint" in stored(name)
    if name in MISTAKES and not is_recognised:
        assert not found.passed and MISTAKES[name] in found.cause
        return
    assert found.passed and found.cause is None, found
    checked = {"coefficients", "standard errors", "reported log-likelihood", "domain effects"}
    assert checked | ({"cluster effects"} if model.cluster else set()) <= set(found.table["check"])


@pytest.mark.parametrize("cluster", [None, "psu"])
@pytest.mark.parametrize("reml", [True, False])
def test_a_statsmodels_result_as_it_is(cluster, reml):
    nested = {"re_formula": "1", "vc_formula": {"psu": "0 + C(psu)"}} if cluster else {}
    formula = "np.log(food) ~ C(kind, Treatment('town')) + np.log(size)"
    result = smf.mixedlm(formula, SURVEY, groups="area", **nested).fit(reml=reml)
    assert bk.validate(ONE.replace(cluster=cluster), reported=result, restarts=4).passed
    with pytest.raises(bk.InputError, match="a model of one response"):
        bk.validate(TWO, reported=result)


def test_effects_may_be_a_series_or_a_frame():
    for model in (ONE, TWO.replace(cluster="psu")):
        fit = bk.fit_reml(model)
        report = {"cov_u": fit.cov_u, "cov_cluster": fit.cov_cluster, "cov_e": fit.cov_e}
        report["cluster_effects"] = fit.cluster_effects
        for factor in (1, 2):
            effects = factor * fit.random_effects.squeeze(axis=1)
            found = bk.validate(model, reported=report | {"effects": effects}, restarts=2)
            assert found.passed == (factor == 1)


def test_a_label_is_not_taken_for_the_intercept_because_it_names_a_response():
    fit = bk.fit_reml(TWO)
    labels = [f"{response}_{term}" for response, term in TWO.terms]
    report = {"cov_u": fit.cov_u, "cov_e": fit.cov_e}
    for first, passes in [(labels[0], True), ("food_age", False)]:
        beta = fit.beta.set_axis([first, *labels[1:]])
        found = bk.validate(TWO, reported=report | {"coefficients": beta}, restarts=2)
        assert found.passed == passes


def changed(report, *keys, by):
    def apply(value):
        return {k: apply(v) for k, v in value.items()} if isinstance(value, dict) else by(value)

    return report | {key: apply(report[key]) for key in keys}


def as_printed(matrix):
    """Standard deviations, with their correlation between them."""
    cov = pd.DataFrame(matrix)
    sd = np.sqrt(np.diag(cov))
    return (cov / np.outer(sd, sd) + np.diag(sd - 1)).to_dict()


def swapped(report):
    text = json.dumps(report).replace("food", "@").replace("other", "food").replace("@", "other")
    return json.loads(text)


MATRICES = ("cov_u", "cov_e")
FAULTS = {
    "by REML, and not by ML": lambda x: x | {"method": "ML"},
    "Standard deviations": lambda x: x | {name: as_printed(x[name]) for name in MATRICES},
    "swapped": swapped,
    "left out of the report": lambda x: x | {"cov_e": pd.DataFrame(x["cov_e"]) * np.eye(2)},
    "correlated=False": lambda _: stored("two_nlme_uncorrelated"),
    "another constant: it is -2 times": lambda x: x | {"loglik": -2 * x["loglik"]},
    "another constant, or is miscopied": lambda x: x | {"loglik": x["loglik"] + 3},
    "too few digits": lambda x: changed(
        x, *MATRICES, "coefficients", "loglik", by=lambda v: round(v, 1)
    ),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_cause_is_named(words):
    found = bk.validate(TWO, reported=FAULTS[words](stored("two_nlme")), restarts=4)
    assert not found.passed and words in found.cause and "Likely cause" in str(found)


@pytest.mark.parametrize(
    ("key", "check"),
    [
        ("cov_e", "first-order optimality"),
        ("coefficients", "coefficients"),
        ("standard_errors", "standard errors"),
        ("effects", "domain effects"),
    ],
)
def test_any_other_fault_fails_without_a_cause(key, check):
    report = changed(stored("two_nlme"), key, by=lambda value: 1.3 * value)
    found = bk.validate(TWO, reported=report, restarts=4)
    assert found.cause is None and check in set(found.table.query("verdict == 'fail'")["check"])


def test_labelled_arguments_are_never_taken_by_position():
    report = stored("two_nlme")
    values = {name: pd.DataFrame(report[name]).iloc[::-1] for name in MATRICES}
    assert bk.validate(TWO, beta=pd.Series(report["coefficients"])[::-1], **values).passed
    fit = bk.fit_reml(TWO)
    found = bk.validate(TWO, beta=fit.beta.set_axis(list("abcdefgh")), **values)
    assert not found.passed and "other names" in found.cause
    with pytest.raises(bk.InputError, match="do not name the responses"):
        bk.validate(
            TWO, cov_u=fit.cov_u, cov_e=pd.DataFrame(fit.cov_e.to_numpy(), [*"ab"], [*"ab"])
        )


def test_the_spellings_of_sas_and_stata():
    data = SURVEY.assign(code=SURVEY["kind"].factorize()[0] + 1)
    fit = bk.fit_reml(bk.Model("food ~ C(code) + size + size:town", data, domain="area"))
    one, two, three, size, both = fit.beta["food"][
        ["Intercept", "C(code)[T.2]", "C(code)[T.3]", "size", "size:town"]
    ]
    stata = {"2.code": two, "3.code": three, "size": size, "c.size#c.town": both, "_cons": one}
    sas = {"Intercept": one + three, "code 1": -three, "code 2": two - three, "code 3": 0}
    for coefficients in (stata, sas | {"size": size, "town*size": both}):
        report = {
            "cov_u": fit.cov_u.iloc[0, 0],
            "cov_e": fit.cov_e.iloc[0, 0],
            "loglik": fit.loglik,
        }
        assert bk.validate(fit.model, reported=report | {"coefficients": coefficients}).passed


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("cannot be read as JSON", "{"),
        ("'cov_u' twice", '{"cov_u": 1, "cov_u": 2}'),
        ("Did you mean 'loglik'", '{"logLik": 1}'),
        ("each of cov_u, cov_e", '{"cov_u": 1}'),
        ("finite numbers", '{"cov_u": 1, "cov_e": "NA"}'),
        ("Upgrade bnerkit", '{"format": 3}'),
        ("fingerprint is damaged", '{"cov_u": 1, "cov_e": 1, "fingerprint": {"sums": 1}}'),
        ("finite numbers", '{"cov_u": 1, "cov_e": 1, "rows": "many"}'),
        ("and not '99'", '{"cov_u": 1, "cov_e": 1, "effects": {"99": 0}}'),
        ("must be a JSON object", "[1]"),
    ],
)
def test_a_faulty_file_is_refused(words, text, tmp_path):
    (path := tmp_path / "fit.json").write_text(text)
    with pytest.raises(bk.InputError, match=words):
        bk.validate(ONE, reported=path)


def test_the_commands_status_says_whether_the_fit_passed(tmp_path):
    SURVEY.to_csv(path := tmp_path / "survey.csv")

    def run(name, *flags):
        files = [str(path), str(FOLDER / f"{name}.json")]
        formulas = [f"--formula={formula}" for formula in FORMULAS]
        return CliRunner().invoke(app, ["validate", *files, *formulas, "--domain=area", *flags])

    failed = run("two_nlme_uncorrelated")
    assert failed.exit_code == 3 and "--uncorrelated" in failed.stdout
    assert run("two_nlme_uncorrelated", "--uncorrelated").exit_code == 0
    assert run("absent").exit_code == 2
