"""A PyMC model that does not describe unseen units is refused before it is sampled."""

import numpy as np
import pytest

import bnerkit as bk
from bnerkit.bayes.libraries import pm, pt
from tests import expect, synthetic
from tests.bayes import builds, by_hand
from tests.bayes.any_model.known_effects import BETA, EFFECTS, POPULATION, SURVEY, UNITS, known
from tests.synthetic import TWO_LEVEL

MODEL = TWO_LEVEL.model(SURVEY, "food ~ size", cluster=None)
CLUSTERED = TWO_LEVEL.model(SURVEY, "food ~ size")


def build_with(effect=None, mean=None, name="food", observed=None, then=None, law=None):
    """Return a sound build function, but for the parts that are given."""

    def build(units):
        beta, sigma = pm.Normal("beta", dims="food_term"), pm.HalfNormal("sigma")
        u = effect(sigma) if effect else pm.Normal("u", 0, sigma, dims="domain")
        centre = (mean(units, beta) if mean else units.x["food"] @ beta) + u[units.domain]
        y = observed(units) if observed else units.y["food"]
        (law or pm.Normal)(name, centre, observed=y, dims="unit")
        if then:
            then(units, centre)

    return build


def plus(term):
    return {"mean": lambda units, beta: units.x["food"] @ beta + term(units)}


def without_draws(name, centre, **options):
    pm.CustomDist(name, centre, logp=lambda y, centre: -((y - centre) ** 2), **options)


FAULTS = {
    "misnamed": ({"name": "y"}, r"no observed variable 'food', only 'y'.*units\.y\['food'\]"),
    "missing": ({"law": lambda *x, **y: None}, "no observed variable 'food'"),
    "observed constants": ({"observed": lambda u: np.log(SURVEY["food"])}, "just as it is given"),
    "rescaled": ({"observed": lambda u: u.y["food"] / 10}, "use transform="),
    "discrete": ({"law": pm.Poisson}, "not whole numbers"),
    "constants": (plus(lambda u: SURVEY["size"].to_numpy()), "survey's rows built in"),
    "data of its own": (plus(lambda u: pm.Data("size", SURVEY["size"])), "survey's rows built in"),
    "centred": (plus(lambda u: u.x["food"][:, 1].mean()), "means and scales from units.model"),
    "by unit": (plus(lambda u: pm.Normal("e", dims="unit")), "'e' has a value for each unit"),
    "by shape": (plus(lambda u: pm.Normal("e", shape=len(SURVEY))), "'e' seems to have a value"),
    "reads y": (plus(lambda u: u.y["food"] / 2), "reads units.y"),
    "y as a column": (plus(lambda u: u.column("food")), "is a response"),
    "potential": ({"then": lambda u, m: pm.Potential("more", m.sum())}, "potential 'more'"),
    "other data": ({"then": lambda u, m: pm.Normal("z", m[0], observed=1.0)}, "observes 'z'"),
    "no draws": ({"law": without_draws}, "cannot be drawn from"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named_with_what_to_write(fault):
    parts, message = FAULTS[fault]
    with pytest.raises(bk.InputError, match=message):
        bk.fit_pymc(MODEL, build_with(**parts))


def normal(sigma):
    return pm.Normal("u", 0, sigma, dims="domain")


def with_potential(sigma):
    pm.Potential("sum", -((u := normal(sigma)).sum() ** 2))
    return u


TIED = {
    "zero sum": (lambda s: pm.ZeroSumNormal("u", s, dims="domain"), "ties the domains together"),
    "flat": (lambda s: pm.Flat("u", dims="domain"), "is flat"),
    "own priors": (lambda s: pm.Normal("u", EFFECTS, s, dims="domain"), "just these domains"),
    "centred": (lambda s: (u := normal(s)) - u.mean(), "on other domains"),
    "walk": (lambda s: normal(s).cumsum(), "on other domains"),
    "a matrix": (lambda s: pt.as_tensor(np.eye(12)) @ normal(s), "a constant by domain"),
    "potential": (with_potential, "potential 'sum'"),
}


@pytest.mark.parametrize("prior", TIED)
@expect.contradicted_estimates
def test_effects_that_are_tied_together_serve_only_their_own_domains(prior):
    effect, message = TIED[prior]
    fit = known(MODEL, build_with(effect))
    assert len(fit.predict(bk.Population(UNITS[UNITS["area"] < 13]), rng=1).table) == 12
    with pytest.raises(
        bk.InputError, match=rf"2 domains.*\(13, 14\).*{message}.*domains=population"
    ):
        fit.predict(POPULATION)


@expect.contradicted_estimates
@expect.unreliable_draws
def test_domains_gives_every_domain_an_effect(monkeypatch):
    effects = np.r_[EFFECTS, 1, -1]

    def sample(built, *others):
        assert list(built.pymc.coords["domain"]) == list(range(1, 15))
        found = builds.near(beta=("food_term", BETA), u=("domain", effects), sigma=0.4).posterior
        return {name: x.to_numpy() for name, x in found.items()}, {}

    monkeypatch.setattr("bnerkit.bayes.any_model.fit.sample", sample)
    fit = bk.fit_pymc(MODEL, build_with(TIED["zero sum"][0]), domains=POPULATION)
    estimates = fit.predict(POPULATION, rng=1)
    expected = np.exp(UNITS.eval("0.7 + 0.1 * size")).groupby(UNITS["area"]).mean() * np.exp(
        effects
    )
    assert (abs(estimates.wide().iloc[:, 0] - expected) < 4 * estimates.mcse().iloc[:, 0])[
        12:
    ].all()


@pytest.mark.parametrize(
    "effect",
    [
        lambda u: pm.ZeroSumNormal("v", dims="cluster"),
        lambda u: pm.Normal("v", shape=int(u.cluster.eval().max()) + 1),
        lambda u: pm.Normal("v", pm.modelcontext(None)["u"].mean(), dims="cluster"),
    ],
)
def test_clusters_always_need_fresh_effects(effect):
    with pytest.raises(bk.InputError, match=r"needs a fresh effect.*v\[units\.cluster\]"):
        bk.fit_pymc(CLUSTERED, build_with(**plus(lambda units: effect(units)[units.cluster])))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (SURVEY, {"variance": "domain"}),
        (SURVEY, {"errors": "empirical"}),
        (synthetic.with_halves(SURVEY), {"missing": "keep"}),
        (synthetic.with_zeros(SURVEY), {"zeros": True}),
    ],
)
def test_options_of_the_normal_model_are_refused(data, options):
    with pytest.raises(bk.InputError, match="fit_pymc is not built for"):
        bk.fit_pymc(TWO_LEVEL.model(data, **options), builds.paper)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(nu=x["rho_e"] + 4), "has 'nu', which prediction ignores"),
        (lambda x: x.assign(sigma_e=x["sigma_e"] / 2), "deviation of 0.25, but its residuals"),
        (lambda x: x.assign(beta=x["beta"] + [0, 0, 2]), "residuals of 'other' have the mean"),
    ],
)
def test_bayes_fit_warns_of_draws_from_another_likelihood(change, message):
    posterior = by_hand.POSTERIOR.drop_vars("u")
    assert not by_hand.fit_of(posterior, "redraw").notes
    with pytest.warns(bk.DataWarning, match=rf"{message}.*bk\.fit_pymc"):
        by_hand.fit_of(change(posterior), "redraw")


def test_a_dimension_named_cluster_needs_the_models_clusters():
    def by_label(units):
        cluster = units.column("cluster")
        mean = pm.Normal("v", dims="cluster")[cluster]
        pm.Normal("food", mean, 1, observed=units.y["food"], dims="unit")

    labelled = SURVEY.assign(cluster=np.where(SURVEY["unit"] % 2, "north", "south"))
    model = bk.Model("food ~ size", labelled, domain="area")
    with pytest.raises(bk.InputError, match="kept for the model's clusters"):
        bk.fit_pymc(model, by_label)
