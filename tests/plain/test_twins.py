"""The plain twins against whole-survey matrices, and the fast code against the twins."""

import ast
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bnerkit as bk
from bnerkit.core.parameters import Parameters
from bnerkit.plain import likelihood as plain
from bnerkit.plain.ebp import plain_ebp
from bnerkit.survey.model import survey_of
from bnerkit.validation import dense as handing
from tests import dense, synthetic
from tests.validation.nested import Nested

THETAS = {"interior": synthetic.THETA, "singular": (0.2, 0.3, -1, 0.4, 0.3, 0.4)}
THETAS |= {"no effect": (0, 0, 0, 0.4, 0.3, -0.9), "one response": (0.2, 0.4)}


def setting(theta):
    """Return a survey with domains of 1 to 60 units, each response's terms, and covariances."""
    units = synthetic.survey(synthetic.census(areas=6, sizes=60, sampled=[1, 2, 5, 9, 30, 60]))
    covs = np.array(dense.covariances(theta))
    survey = survey_of(synthetic.model(units, synthetic.FORMULAS[: covs.shape[-1]]))
    return survey, [survey.x[:, survey.regressors.owner == k] for k in range(len(covs[0]))], covs


@pytest.mark.parametrize("name", ["likelihood", "ebp"])
def test_the_twins_import_no_fast_code(name):
    tree = ast.parse(Path(plain.__file__).with_stem(name).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {(getattr(node, "module", None) or node.names[0].name) for node in imports}
    allowed = {"__future__", "collections", "typing", "numpy", "scipy", "likelihood"}
    assert "numpy" in modules and {module.partition(".")[0] for module in modules} <= allowed


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", THETAS)
def test_whole_matrices_the_twin_and_the_fast_likelihood_agree(name, reml):
    survey, xs, covs = setting(THETAS[name])
    codes, fast = survey.regressors.domain, survey.likelihood(reml=reml)
    domains = [plain.Domain.of([x[codes == d] for x in xs], *covs) for d in range(6)]
    y = [survey.y[codes == d].ravel() for d in range(6)]
    beta, cov = plain.gls(domains, y)
    loglik = plain.loglik(domains, y, beta, cov, reml=reml)
    means, spreads = zip(
        *(plain.blup(*pair, beta) for pair in zip(domains, y, strict=True)), strict=True
    )

    for ours, theirs in zip((beta, cov), dense.gls(xs, survey.y, codes, *covs), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    assert loglik == pytest.approx(dense.loglik(xs, survey.y, codes, *covs, reml), abs=1e-9)

    at, effects = fast.evaluate(covs[None]), fast.law(Parameters(beta[None], covs[None])).effects
    assert -at.deviance[0] / 2 == pytest.approx(loglik, abs=1e-9)
    pairs = [(at.beta, beta), (at.beta_cov, cov), (effects.mean, means), (effects.cov, spreads)]
    for (ours,), theirs in pairs:
        assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("whole", [10**6, 1000, 0], ids=["whole", "large rotated", "all rotated"])
@pytest.mark.parametrize("nested", [False, True], ids=["one level", "two levels"])
@pytest.mark.parametrize("name", THETAS)
def test_changes_of_coordinates_are_exact(name, nested, whole, monkeypatch):
    monkeypatch.setattr(handing, "_MOST_WITHOUT_ROTATION", whole)
    survey, xs, covs = setting(THETAS[name])
    levels, size = [survey.regressors.domain], covs.shape[-1]
    if nested:
        levels.append(3 * levels[0] + np.arange(len(survey.y)) % 3)
        covs = np.insert(covs, 1, 0.1 * np.eye(size) + 0.05, axis=0)
    handed = handing.DenseSurvey(
        survey.x,
        survey.regressors.owner,
        survey.y,
        np.array(levels),
        covs,
        survey.weights,
        survey.z,
        False,
        False,
    )
    for reml in (True, False):
        exact = Nested(dense.stacked_design(xs), survey.y, levels, reml).evaluate(covs[None])
        found = handed.fit(reml=reml)
        assert found.loglik == pytest.approx(-exact.deviance[0] / 2, abs=1e-9)
    assert_allclose(found.beta, exact.beta[0])
    assert_allclose(found.beta_se**2, np.diag(exact.beta_cov[0]))

    beta = found.beta + 0.1
    weighted = exact.inverse[0] @ (survey.y.ravel() - dense.stacked_design(xs) @ beta)
    effects = np.eye(6)[levels[0]].T @ weighted.reshape(-1, size) @ covs[0]
    assert_allclose(handed.effects(beta)[0], effects, atol=1e-12)

    sample, y_s, rest = handed.sample_and_rest(5, survey.x[:3], [np.arange(50, 53)] * nested)
    mean = (rest.Z @ plain.blup(sample, y_s, beta)[0]).reshape(3, size) * handed.error_sd
    assert_allclose(mean, np.tile(effects[5], (3, 1)), atol=1e-12)
    expected = np.kron(np.ones((3, 3)), covs[0]) + np.kron(np.eye(3), covs[1:].sum(0))
    assert_allclose(rest.V * np.outer(*[np.tile(handed.error_sd, 3)] * 2), expected, atol=1e-12)


def draws_of_twin(fit, units, h, sampled, linked):
    """Simulate the domain that ``units`` make up, of which the first ``sampled`` were observed."""
    one = np.ones(len(units))
    xs = [np.c_[one, units["kind"] == "b", units["kind"] == "c", units["size"]]]
    xs.append(np.c_[one, units["size"]])
    z, covs = units[["food", "other"]].to_numpy()[:sampled], np.array([fit.cov_u, fit.cov_e])
    sample = plain.Domain.of([x[:sampled] for x in xs], *covs)
    rest = plain.Domain.of([x[sampled * linked :] for x in xs], *covs)
    beta, rng = fit.beta.to_numpy(), np.random.default_rng(1)
    draws = plain_ebp(
        h, np.exp, beta, sample, np.log(z).ravel(), rest, z[: sampled * linked], 4000, rng
    )
    return draws, xs, z


@pytest.mark.parametrize(("sampled", "linked"), [(6, True), (6, False), (0, True)])
def test_the_twin_has_the_papers_conditional_moments(fit, units, sampled, linked):
    """The mean of y is linear, so section 2 gives its mean and variance exactly."""
    draws, xs, z = draws_of_twin(fit, units[:40], lambda z: np.log(z).mean(1), sampled, linked)
    beta, cov_u, cov_e = fit.beta.to_numpy(), fit.cov_u.to_numpy(), fit.cov_e.to_numpy()
    effect, cov = dense.conditional_unit([x[:sampled] for x in xs], np.log(z), beta, cov_u, cov_e)
    centre, seen = (dense.stacked_design(xs) @ beta).reshape(40, 2) + effect, sampled * linked
    mean = (np.log(z[:seen]).sum(0) + centre[seen:].sum(0)) / 40
    variance = np.diag((40 - seen) ** 2 * (cov - cov_e) + (40 - seen) * cov_e) / 40**2
    assert (np.abs(draws.mean(0) - mean) < 4 * np.sqrt(variance / 4000)).all()
    assert_allclose(draws.var(0), variance, rtol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("algorithm", ["auto", "simulate"])
@pytest.mark.parametrize("linked", [True, False])
def test_predict_agrees_with_the_twin(fit, units, linked, algorithm):
    def h(z):
        food, total = z[..., 0], z.sum(2)
        ratios = (food / total).mean(1), food.sum(1) / total.sum(1)
        return np.column_stack([food.mean(1), *ratios, np.median(food, axis=1)])

    draws = draws_of_twin(fit, units[:40], h, 6, linked)[0]
    population = bk.Population(synthetic.frame(units)[:40], id="unit" if linked else None)
    indicators = ["mean_food", "mean_of_ratios", "ratio_of_means", bk.quantile("food", 0.5)]
    with pytest.warns(bk.DataWarning, match="lacks 9 survey domains"):
        table = fit.predict(
            population, indicators=indicators, algorithm=algorithm, draws=4000, bootstrap=0, rng=2
        ).table
    assert (np.abs(table["estimate"] - draws.mean(0)) < 4 * draws.std(0) / np.sqrt(2000)).all()
    assert_allclose(table["rmse"], draws.std(0), rtol=0.08)
