"""The optimality checks on two levels of effects."""

import numpy as np
import pytest
from scipy.optimize import minimize

from bnerkit.core.matrices import lower_triangle, symmetric_basis
from bnerkit.estimation.optimiser import maximise
from bnerkit.validation import optimality
from tests.validation.nested import Nested


def two_levels(spread):
    rng, unit = np.random.default_rng(3), np.arange(36)
    levels, y = [unit // 6, unit // 2], rng.normal(size=(36, 2))
    for codes, scale in zip(levels, spread, strict=True):
        y += scale * rng.normal(size=(36, 2))[codes]
    likelihood = Nested(np.tile(np.eye(2), (36, 1)), y, levels)
    return likelihood, maximise(likelihood, likelihood.moment_start())


@pytest.mark.parametrize(("spread", "on_boundary"), [((6, 2), False), ((0, 0), True)])
def test_a_maximum_passes(spread, on_boundary):
    likelihood, found = two_levels(spread)
    assert found.on_boundary[0] == on_boundary
    assert optimality.distance_to_maximum(likelihood, found.covs[0]) < 1e-3
    assert optimality.least_curvature(likelihood, found.covs[0]) > -1e-3
    best = optimality.best_of_restarts(likelihood, 2, np.random.default_rng(0))
    assert best == pytest.approx(-found.deviance[0] / 2, abs=1e-6)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_distance_is_in_standard_errors_at_every_level(level):
    likelihood, found = two_levels((6, 2))
    covs = found.covs[0].copy()
    covs[level] *= 1.03
    fall = likelihood.evaluate(covs[None]).deviance[0] - found.deviance[0]
    assert optimality.distance_to_maximum(likelihood, covs) == pytest.approx(fall**0.5, rel=0.05)


def test_a_false_boundary_at_the_second_level_fails_both_orders():
    likelihood, found = two_levels((6, 2))
    domain, cluster, error = found.covs[0]
    covs = np.array([domain, 0 * cluster, cluster + error])
    assert optimality.distance_to_maximum(likelihood, covs) > 1
    assert optimality.least_curvature(likelihood, covs) < -1


def test_the_best_step_respects_both_boundaries_at_once():
    rng, here = np.random.default_rng(1), np.array([1, 0, 0.1, 0.5, 0, 0])
    factor, slope = rng.normal(size=(6, 8)), np.array([-5, 4, -3, -2, 6, -1])
    curvature = factor @ factor.T

    def loss(point):
        factors = point.reshape(2, 2, 2)
        step = lower_triangle(factors @ factors.mT).ravel() - here
        return (curvature @ step / 2 - slope) @ step

    gain = optimality._best_gain(slope, curvature, here, symmetric_basis(2))
    assert gain == pytest.approx(-minimize(loss, rng.normal(size=8)).fun, rel=1e-5)
    assert gain < 0.9 * slope @ np.linalg.solve(curvature, slope) / 2
