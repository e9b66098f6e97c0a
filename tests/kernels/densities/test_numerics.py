import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from jaxmar._utils.arrays import ascending
from jaxmar.kernels import elementary
from jaxmar.kernels.densities import sampling
from jaxmar.kernels.densities.convolution import LogTable, geometric_sum
from jaxmar.kernels.densities.latent_normals import Blend
from jaxmar.kernels.densities.mixtures import NormalMixture, add_direction
from jaxmar.kernels.densities.quadrature import Cells, stretched_grid
from jaxmar.kernels.linalg.elimination import solve_definite
from tests.helpers import KEY

ZERO, ONE = jnp.array(0.0), jnp.array(1.0)


def test_elementary_functions_match_numpy_over_the_whole_range():
    x = np.r_[0, np.geomspace(1e-300, 1e150, 3000), np.linspace(0, 3, 1000)]
    assert_allclose(elementary.log1p(jnp.asarray(x)), np.log1p(x), rtol=1e-15)
    assert_allclose(elementary.arcsinh(jnp.asarray(-x)), np.arcsinh(-x), rtol=1e-15)
    assert_allclose(elementary.log1p(jnp.array([np.inf, np.nan])), [np.inf, np.nan])


def test_solve_definite_solves_and_detects_an_indefinite_matrix():
    root, rhs = np.random.default_rng(0).normal(size=(2, 5, 5))
    solution, definite = solve_definite(jnp.asarray(root @ root.T), jnp.asarray(rhs))
    assert definite
    assert_allclose(solution, np.linalg.solve(root @ root.T, rhs), rtol=1e-8)
    assert not solve_definite(jnp.array([[1.0, 2.0], [2.0, 1.0]]), jnp.ones((2, 1)))[1]


@jax.jit
def cauchy_sum(ratio):
    return geometric_sum(LogTable.of(jax.scipy.stats.cauchy.logpdf, ZERO, ONE), ratio, ONE)


@pytest.mark.parametrize("ratio", [0.0, 1e-4, 0.5, -0.8, 0.999])
def test_geometric_sum_of_cauchy_terms_is_cauchy_far_into_the_tails(ratio):
    x = jnp.array([0.0, 1, -3, 30, 1e3, -1e6, 1e10])
    expected = stats.cauchy.logpdf(x, scale=1 / (1 - abs(ratio)))
    assert_allclose(cauchy_sum(jnp.array(ratio)).log_prob(x), expected, atol=1e-3)


def test_geometric_sum_of_skewed_terms_has_their_cumulants():
    term = LogTable.of(lambda x: -x - jnp.exp(-x), ZERO, ONE)
    table, x = geometric_sum(term, jnp.array(-0.7), jnp.array(np.inf)), np.linspace(-40, 40, 4001)
    density = np.exp(table.log_prob(jnp.asarray(x)))
    mean = integrate.trapezoid(x * density, x)
    moments = [mean, *(integrate.trapezoid((x - mean) ** k * density, x) for k in (2, 3))]
    cumulants = np.array([np.euler_gamma, np.pi**2 / 6, 2 * special.zeta(3)])
    assert_allclose(moments, cumulants / (1 - (-0.7) ** np.arange(1, 4)), rtol=1e-2)


def test_cells_give_the_distribution_of_an_unnormalised_density():
    def log_density(x):
        return -1.25 * jnp.log1p((x - 3) ** 2 / 1.5)

    cells, law = Cells.integrate(log_density, stretched_grid(3 * ONE, ONE, 193)), stats.t(1.5, 3)
    x, q = jnp.array([-1e4, 0, 3.3, 50]), jnp.array([0, 1e-6, 0.3, 0.999, 1])
    assert_allclose(cells.cdf(log_density, x), law.cdf(x), rtol=1e-6)
    assert_allclose(cells.quantile(log_density, q), law.ppf(q), rtol=1e-5)
    assert_allclose(cells.mean, 3, rtol=1e-6)


@pytest.mark.parametrize("df", [0.5, 1.0, 4.0])
def test_normal_blend_follows_a_t_density(df):
    blend = Blend.fit(lambda x: jax.scipy.stats.t.logpdf(x, df), ZERO, ONE)
    (means,), deviations = map(np.asarray, blend.at(0.15 * (jnp.arange(-200.0, 200) + 0.5)))
    x = np.array([0, 0.5, 1, -2, 5, -30, 1e4])
    density = stats.norm.pdf(x[:, None], means, deviations) @ np.exp(blend.latents.log_masses)
    assert_allclose(density, stats.t.pdf(x, df), rtol=0.03)


def test_normal_mixture_matches_scipy_jointly_and_conditionally():
    generator = np.random.default_rng(0)
    weights, means = generator.dirichlet(np.ones(70)), generator.normal(size=(70, 3))
    factors = np.tril(generator.uniform(0.5, 1, (70, 3, 3)))
    mixture, x = NormalMixture(*map(jnp.asarray, (np.log(weights), means, factors))), jnp.ones(3)
    laws = [stats.multivariate_normal(m, f @ f.T) for m, f in zip(means, factors, strict=True)]
    expected = np.log(weights @ [law.pdf(x) for law in laws])
    assert_allclose(mixture.log_prob(x), expected)
    assert_allclose(mixture.next_given(x[:2]).log_prob(x[2:]), expected)


def test_a_very_long_direction_leaves_the_thin_one_intact():
    factor = add_direction(jnp.eye(2), jnp.array([1e12, 1e12]))
    assert_allclose(factor, [[1e12, 0], [1e12, np.sqrt(2)]], rtol=1e-9)


def test_resampling_rounds_each_expected_count():
    weights = np.random.default_rng(0).dirichlet(np.ones(50))
    counts = np.bincount(sampling.resample(KEY, jnp.log(weights), 1000), minlength=50)
    assert np.abs(counts - 1000 * weights).max() < 1


@given(st.lists(st.sampled_from([-np.inf, -1.0, 0.0, 0.5, 2.0, np.inf]), min_size=5, max_size=5))
def test_ascending_is_a_stable_argsort(values):
    assert list(ascending(jnp.array(values))) == list(np.argsort(values, kind="stable"))
