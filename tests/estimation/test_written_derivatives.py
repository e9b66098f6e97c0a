"""Derivatives that are written out, against those that autodiff takes of the value."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmar.estimation.mar.settings import Prior
from jaxmar.estimation.mar.specification import specify_mar
from jaxmar.estimation.solver import _objective
from jaxmar.estimation.var.specification import specify_var
from jaxmar.models.volatility import TwoSpeeds
from tests.helpers import slow, t_series

Y = t_series([0.4], [0.6], 4, (2, 60)).T
CASES = {
    "t": lambda: specify_mar(1, 2),
    "scale, surplus lead": lambda: specify_mar(1, 1, volatility="gas", max_order=2),
    "scale, skewed": lambda: specify_mar(0, 2, "skew_t", volatility="gas"),
    "scale, normal": lambda: specify_mar(1, 0, "normal", volatility="gas"),
    "scale, cauchy": lambda: specify_mar(1, 1, "cauchy", volatility="gas"),
    "scale, leverage": lambda: specify_mar(1, 1, "skew_t", volatility="leverage"),
    "scale, two speeds": lambda: dataclasses.replace(
        specify_mar(1, 1, volatility=TwoSpeeds(0.1, 0.0, 0.0, 0.8), max_order=2),
        prior=Prior(np.linspace(0, 1, 5), np.arange(5.0)),
    ),
    "var": lambda: specify_var(2, 1),
    "gcov": lambda: specify_var(2, 1, method="gcov", ridge=0.1),
}
QUICK = ("t", "scale, surplus lead", "scale, two speeds", "var", "gcov")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_they_are_those_of_autodiff(name):
    generator = np.random.default_rng(0)
    specification = CASES[name]()
    y = Y if name in ("var", "gcov") else Y[:, 0]
    sample = specification.frame(y, np.zeros((len(y), 0)), 64)
    counts = np.array(sample.counts)
    counts[20:24] = 0
    weights = generator.uniform(0.5, 2, len(counts)) if name.startswith("scale") else None
    sample = sample._replace(counts=counts, weights=weights)

    @jax.jit
    def both(sample, noise):
        objective = _objective(specification.problem(sample), specification)
        x = objective.box.clip(noise[: len(objective.box.lower)])

        def total(x):
            return objective.terms(x).sum()

        return objective.derivatives(x), (total(x), jax.grad(total)(x), jax.hessian(total)(x))

    written, automatic = both(sample, generator.uniform(0.05, 0.3, 20))
    size = 4 if name == "gcov" else len(written[1])
    assert np.isfinite(written[0])
    assert_allclose(written[0], automatic[0], rtol=1e-10)
    assert_allclose(written[1], automatic[1], rtol=1e-7, atol=1e-8)
    assert_allclose(written[2][:size, :size], automatic[2][:size, :size], rtol=1e-7, atol=1e-7)
