import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY, finite_differences
from tests.noise import stable_oracle


def worst_error(alpha, beta, offsets):
    law = jm.Stable(alpha, beta)
    x = float(law.location) + np.asarray(offsets)
    ours, exact = (
        np.asarray(law.log_prob(x)),
        np.array([stable_oracle.log_density(v, alpha, beta) for v in x]),
    )
    counted = exact > np.log(1e-30)
    assert (ours[~counted] < np.log(2e-30)).all()
    return np.abs(ours[counted] - exact[counted]).max()


@pytest.mark.parametrize(
    ("alpha", "beta"),
    [(0.5, 1.0), (0.7, -0.3), (0.9995, 1.0), (1.0, -0.5), (1.5, 1 - 1e-9), (1.999, 0.2)],
)
def test_the_density_matches_zolotarevs_integral(alpha, beta):
    assert worst_error(alpha, beta, [-1e6, -3.1, -0.98, 0.4, 40]) < 1e-5


@pytest.mark.slow
def test_the_density_matches_over_the_whole_range():
    generator, errors = np.random.default_rng(0), []
    alphas = [0.5, 0.55, 0.7, 0.9, 0.999, 1 - 1e-6, 1.0, 1.0005, 1.1, 1.5, 1.9, 1.9999, 2.0]
    for alpha, beta in itertools.product(alphas, [-1.0, -1 + 1e-10, -0.99, 0.0, 0.5, 1.0]):
        near = generator.choice([-1, 1], 8) * np.exp(generator.uniform(-2, 3, 8))
        errors.append(worst_error(alpha, beta, [-1e6, 1e6, *near, *generator.normal(0, 1e3, 2)]))
    helpers.report(f"largest error over {12 * len(errors)} points", max(errors))
    assert max(errors) < 1e-5


def test_closed_forms_hold_far_into_the_tails():
    x = np.r_[-np.geomspace(1e-3, 1e80, 400), np.geomspace(1e-3, 1e80, 400)]
    pairs = [
        ((1.0, 0.0), stats.cauchy(0, 2)),
        ((0.5, 1.0), stats.levy(0, 2)),
        ((2.0, 0.3), stats.norm(0, 8**0.5)),
    ]
    for shape, exact in pairs:
        law, q = jm.Stable(*shape, 2.0), np.array([1e-6, 0.01, 0.3, 0.9, 1 - 1e-4])
        # SciPy's Levy density underflows.
        floored = (np.maximum(each, -700) for each in (law.log_prob(x), exact.logpdf(x)))
        assert_allclose(*floored, atol=2e-6, rtol=1e-9)
        assert_allclose(law.cdf(x), exact.cdf(x), atol=1e-7)
        assert_allclose(law.quantile(q), exact.ppf(q), rtol=1e-5)
    assert_allclose(jm.Stable(0.5, 1.0).quantile([0.0, 1.0]), [0, np.inf], atol=1e-12)


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.3, 0.4), (0.8, -1.0), (1.0, 0.7), (1.0001, 0.7), (1.6, 0.5), (2.0, 0.0)]
)
def test_draws_have_the_characteristic_function(alpha, beta):
    x, t = np.asarray(jm.Stable(alpha, beta, 3.0).sample(KEY, 200_000)), np.array([0.05, 0.2, 0.5])
    w = -2 / np.pi * np.log(t) if alpha == 1 else np.tan(np.pi * alpha / 2)
    assert_allclose(
        np.exp(1j * np.outer(t, x)).mean(axis=1),
        np.exp(-((3 * t) ** alpha) * (1 - 1j * beta * w)),
        atol=0.007,
    )
    if alpha >= 0.5:
        assert stats.kstest(x[:800], jm.Stable(alpha, beta, 3.0).cdf).pvalue > 0.001


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    def values(theta):
        law = jm.Stable(*theta)
        return jax.numpy.array(
            [*law.log_prob(np.array([-3.0, 0.5, 200.0])), law.cdf(1.0), law.quantile(0.8)]
        )

    def through_one(theta):
        return jm.Stable(*theta).standard_log_prob(jax.numpy.array([-2.0, 7.0])).sum()

    theta, slopes = np.array([1.4, -0.4, 1.5]), jax.jit(jax.grad(through_one))
    assert_allclose(
        jax.jit(jax.jacfwd(values))(theta),
        finite_differences(jax.jit(values), theta, 1e-4),
        atol=1e-5,
    )
    theta = np.array([1.0, 0.5, 1.0])
    assert_allclose(slopes(theta), finite_differences(jax.jit(through_one), theta, 1e-4), atol=1e-5)
    assert_allclose(
        jax.jit(jax.hessian(through_one))(theta), finite_differences(slopes, theta, 1e-4), atol=1e-4
    )


def test_float32_is_close():
    x = np.sinh(np.linspace(-12, 12, 50))
    for law in (jm.Stable(0.6, 0.5), jm.Stable(1.7, -0.9)):
        assert_allclose(law.log_prob(x.astype(np.float32)), law.log_prob(x), atol=2e-3)


def test_outside_the_range_there_is_no_number():
    for arguments, message in [
        ((2.1,), "at most 2"),
        ((1.0, 1.5), "between -1 and 1"),
        ((0.4,), "0.5, 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.Stable(*arguments).log_prob(0.0)
    with pytest.raises(ValueError, match=r"0\.5, 2"):
        jm.forecast(jm.MAR([], [0.5], jm.Stable(0.4)), [1.0], 1, key=KEY)
    assert np.isnan(jax.jit(lambda alpha: jm.Stable(alpha).log_prob(0.0))(0.4))
