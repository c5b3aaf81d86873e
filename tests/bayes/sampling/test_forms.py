"""How the textbook form reads, draws and takes another prior. Its density is tested elsewhere."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bnerkit as bk
from bnerkit.bayes.libraries import pm, pytensor
from bnerkit.bayes.priors import resolve_priors
from bnerkit.survey.model import survey_of
from tests import synthetic

SURVEY = synthetic.survey(synthetic.census(seed=3, areas=6, sizes=8)).sample(frac=1, random_state=0)
TWO = synthetic.model(SURVEY)
ONE = synthetic.model(SURVEY, "food ~ size")


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def distributions(built):
    return dict(re.findall(r"(\w+) ~ (?!Deterministic)(\w+)", built.str_repr()))


def test_the_textbook_form_prints_and_graphs_as_the_models_equation():
    built = bk.pymc_model(TWO, form="textbook")
    assert distributions(built) == {
        **dict.fromkeys(["beta", "y"], "MultivariateNormal"),
        **dict.fromkeys(["sigma_u", "sigma_e"], "HalfStudentT"),
        **dict.fromkeys(["rho_u", "rho_e"], "Uniform"),
        "u_standard": "Normal",
    }
    edges = set(re.findall(r"(\w+) -> (\w+)", pm.model_to_graphviz(built).source))
    assert edges == {(name, "u") for name in ("sigma_u", "rho_u", "u_standard")} | {
        (name, "y") for name in ("x", "beta", "u", "domain_of_unit", "sigma_e", "rho_e")
    }
    dims = {name: built.named_vars_to_dims[name] for name in ("beta", "sigma_u", "sigma_e", "u")}
    assert list(map(list, dims.values())) == [
        *[["coefficient"], ["response"], ["response"]],
        ["domain", "response"],
    ]


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        (bk.Normal(0, 2), {"beta": "Normal"}),
        ({"size": bk.Normal(0, 1e-9)}, {"beta": "MultivariateNormal"}),
        ("flat", {"beta_whitened": "Flat"}),
        ({"size": "flat"}, {"beta_whitened": "Flat", "beta_prior": "Potential"}),
    ],
    ids=str,
)
def test_only_a_flat_prior_needs_flat_or_a_potential(beta, expected):
    priors = bk.Priors(beta=beta, sigma_u=bk.HalfT(1, np.inf))
    expected = expected | {"sigma_u": "HalfNormal", "sigma_e": "HalfStudentT"}
    textbook, collapsed = (
        distributions(bk.pymc_model(ONE, priors=priors, form=form))
        for form in ("textbook", "collapsed")
    )
    assert textbook == expected | {"u_standard": "Normal", "y": "Normal"}
    assert collapsed == expected | {"likelihood": "Potential"}


@pytest.mark.parametrize(
    ("offset", "beta", "free"),
    [
        (0, None, "beta"),
        (0, {"size": bk.Normal(0.5, 1e-6)}, "beta"),
        (0, {"size": "flat"}, "beta_whitened"),
        (1e6, None, "beta_standard"),
    ],
    ids=["default", "tight", "partly flat", "nearly collinear"],
)
def test_the_named_prior_of_beta_is_the_one_that_fit_bayes_uses(offset, beta, free):
    model = synthetic.model(SURVEY.assign(size=SURVEY["size"] + offset))
    priors, summary = bk.Priors(beta=beta), survey_of(model).stats
    built, resolved = bk.pymc_model(model, priors=priors), resolve_priors(priors, model)
    terms = [built[name] for name in (free, "beta_prior") if name in built]
    value = built.rvs_to_values[built[free]]
    outputs = [built.logp(terms), *built.replace_rvs_by_values([built["beta"]])]
    evaluate, differences = built.compile_fn(outputs, inputs=[value]), []
    for point in 3 * np.random.default_rng(0).standard_normal((5, len(model.terms))):
        found, at = evaluate({value.name: point})
        standard = resolved.rows @ summary.to_delta(at[None])[0] - resolved.target
        differences.append(found + standard @ standard / 2)
    assert np.ptp(differences) < 1e-7


def test_prior_and_posterior_predictive_draws_follow_the_model():
    built = bk.pymc_model(TWO, form="textbook")
    idata = pm.sample_prior_predictive(200, model=built, random_seed=1)
    at = xr.Dataset(dict(idata.prior.data_vars))
    again = pm.sample_posterior_predictive(at, model=built, random_seed=2, progressbar=False)
    observed = idata.observed_data["y"].sel(unit=SURVEY.index.values)
    np.testing.assert_allclose(observed, np.log(SURVEY[["food", "other"]]))

    kinds = [SURVEY["kind"] == kind for kind in "bc"]
    x, beta = np.column_stack([np.ones(36), *kinds, SURVEY["size"]]), at["beta"].values[0]
    mean = np.stack([beta[:, :4] @ x.T, beta[:, 4:] @ x[:, [0, 3]].T], axis=-1)
    mean += at["u"].sel(domain=SURVEY["area"].values).values[0]

    def assert_standard(values, part):
        first, second = (values / at[f"sigma_{part}"].values[0, :, None]).T
        rho = at[f"rho_{part}"].values[0]
        scores = [first, (second - rho * first) / np.sqrt(1 - rho**2)]
        assert stats.kstest(np.ravel(scores), "norm").pvalue > 0.001

    assert_standard(at["u"].values[0], "u")
    for y in (idata.prior_predictive["y"], again.posterior_predictive["y"]):
        assert_standard(y.values[0] - mean, "e")


def test_units_find_their_effects_among_domains_in_any_order():
    domains = ["9", "06", "5", "4", "1", "2", "3"]
    effects = pm.math.constant(np.array([[float(label)] * 2 for label in domains]))
    built = bk.pymc_model(TWO, form="textbook", standard_effects=lambda: effects, domains=domains)
    at = {"beta": np.zeros(6), "sigma_u": [1.0, 2.0], "rho_u": 0.0, "sigma_e": [1e-6] * 2}
    y = pm.draw(pm.do(built, at)["y"], random_seed=1)
    np.testing.assert_allclose(y, np.outer(SURVEY["area"], [1, 2]), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "collapsed", "domains": range(9)}, 'Add form="textbook"'),
        ({"standard_effects": "t"}, "must be a function"),
        ({"standard_effects": lambda: None}, "not NoneType"),
        ({"standard_effects": lambda: pm.Normal("z", dims="domain")}, r"\(6, 2\), not.*\(6,\)"),
        ({"domains": range(2, 9)}, r"lacks 1 domain of the survey \(1\)"),
        ({"domains": SURVEY["area"]}, "List each domain once"),
        ({"domains": "area"}, "list of labels"),
        ({"domains": set(range(9))}, "not a set"),
    ],
)
def test_bad_effects_name_their_remedy(options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.pymc_model(TWO, **{"form": "textbook"} | options)
