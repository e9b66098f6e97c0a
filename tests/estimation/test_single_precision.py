import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.helpers import KEY, MIXED, report, slow

LAWS = [
    jm.StudentT(0.7),
    jm.SkewT(3.0, 1.5),
    jm.Normal(),
    jm.Laplace(),
    jm.Cauchy(),
    jm.Stable(1.5, 0.3),
    jm.KernelDensity(np.arange(9.0)),
]
MODELS = [
    *(jm.MAR([0.3], [0.8], law) for law in LAWS),
    jm.MixedVAR(MIXED, jm.MultivariateT(4.0, np.eye(2))),
    jm.MixedVAR(MIXED, jm.MultivariateNormal(np.eye(2))),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.noise.family_name)
def test_one_key_gives_one_series_in_both_precisions(model):
    double = model.simulate(KEY, 200)
    with jax.enable_x64(False):
        single = np.asarray(model.simulate(KEY, 200))
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=0, atol=2e-4 * np.abs(double).max())


@pytest.mark.parametrize(
    ("phi", "psi", "nobs", "count"),
    [(0.7, 0.9, 500, 100), slow(0.3, 0.8, 200, 2000), slow(0.3, 0.8, 1000, 2000)],
)
def test_fits_with_very_heavy_tails_agree_with_double_precision(phi, psi, nobs, count):
    model = jm.MAR([phi], [psi], jm.StudentT(0.7))
    panel = jax.vmap(lambda key: model.simulate(key, nobs, dtype=np.float32))(
        jax.random.split(KEY, count)
    )
    fit = jax.jit(lambda panel: jax.lax.map(lambda y: jm.estimate_mar(y, 1, 1), panel))
    single, double = fit(panel), fit(panel.astype(float))
    distances = np.abs((np.asarray(single.params, float) - double.params) / double.bse).max(axis=1)
    report("failed", f"{np.mean(~single.converged):.2%}")
    report("over half a standard error away", f"{np.mean(~(distances < 0.5)):.2%}")
    assert np.mean(single.converged) >= 0.99
    assert np.mean(distances < 0.5) >= 0.97
