import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats

from jaxmar.forecasting.from_paths.log_spline import LogSpline


def density(draws, x):
    return np.exp(LogSpline.fit(draws).log_prob(x))


def test_a_narrow_mode_is_resolved_beside_a_wide_one():
    generator, x = np.random.default_rng(0), np.array([-10, 0, 10, 99.9, 100, 100.1])
    draws = np.r_[generator.normal(0, 10, 20_000), generator.normal(100, 0.1, 20_000)]
    exact = (stats.norm.pdf(x, 0, 10) + stats.norm.pdf(x, 100, 0.1)) / 2
    assert_allclose(density(draws, x), exact, rtol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_ties_make_no_spikes(seed):
    generator, x = np.random.default_rng(seed), np.linspace(-8, 8, 1601)
    distinct = generator.standard_t(3, 4000)
    draws = np.repeat(distinct, generator.geometric(0.4, 4000))
    found = density(np.append(draws, np.full(40, -5.0)), x)
    assert len(signal.find_peaks(found, prominence=0.02 * found.max())[0]) == 1
    assert abs(x[found.argmax()]) < 0.25


@pytest.mark.parametrize("law", [stats.norm(), stats.cauchy(), stats.gamma(3)])
def test_it_integrates_to_one(law):
    x = np.sinh(np.linspace(-14, 14, 20_001))
    assert_allclose(integrate.trapezoid(density(law.rvs(10_000, 0), x), x), 1, atol=0.003)


def test_units_and_the_array_library_do_not_matter():
    draws, x = stats.t(4).rvs(2000, 0), np.linspace(-9, 9, 19)
    found = density(draws, x)
    assert_allclose(density(1e-8 * (draws + 5), 1e-8 * (x + 5)) * 1e-8, found, rtol=1e-6)
    assert_allclose(density(jnp.asarray(draws), jnp.asarray(x)), found, rtol=1e-6)
    assert_allclose(density(jnp.float32(draws), jnp.float32(x)), found, rtol=0.02)
