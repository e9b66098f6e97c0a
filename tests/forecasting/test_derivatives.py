from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmar as jm
from jaxmar.forecasting.mar.stationary import OneLead
from jaxmar.forecasting.samplers.conditional import simulated_mixture
from jaxmar.kernels.lags.recursions import Recursion
from tests.helpers import KEY, MIXED, finite_differences, slow

BUBBLE = np.array([5.0, 8.0, 12.0, 15.0])
POINT = jnp.array([0.7, 1.5, 2.0, 0.8])


def bubble(psi, y=BUBBLE, steps=3, draws=500):
    return jm.forecast(jm.MAR([0.3], [psi], jm.StudentT(3.0)), y, steps, key=KEY, draws=draws)


def gaussian_moments(coef, scale, last):
    """Of steps 1 to 5. A normal MAR(0, 1) has the law of the AR(1) with the same coefficient."""
    powers = coef ** np.arange(1, 6)
    return powers * last, scale * np.sqrt((1 - powers**2) / (1 - coef**2))


def gaussian_answers(point):
    mean, deviation = gaussian_moments(*point[:3])
    law, z = stats.norm(mean, deviation), (point[3] - mean) / deviation
    crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    rows = [mean, law.cdf(point[3]), law.ppf(point[3] / 4), law.logpdf(point[3]), crps]
    return np.array([*rows, law.cdf(point[2] - point[3])])


def answers(point, key, side, steps=5):
    model = jm.MAR(**{side: point[:1]}, noise=jm.Normal(point[1]))
    law = jm.forecast(model, point[2:3], steps, key=key, draws=40_000)
    x = jnp.full(steps, point[3])
    rows = [law.mean(), law.cdf(x[0]), law.quantile(x[0] / 4), law.log_score(x), law.crps(x)]
    return jnp.stack([*rows, law.crash_probability(x[0], relative=False, cumulative=False)])


def mean_over_keys(function):
    compiled = jax.jit(function)
    return np.mean([compiled(POINT, key) for key in jax.random.split(KEY, 8)], axis=0)


@pytest.mark.parametrize("side", [slow("phi"), "psi"])
def test_every_answer_has_the_derivatives_of_the_normal_closed_form(side):
    slopes = mean_over_keys(jax.jacfwd(partial(answers, side=side)))
    expected = finite_differences(gaussian_answers, POINT)
    assert_allclose(slopes[:, 0], expected[:, 0], atol=1e-4)
    sizes = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert_allclose(slopes / sizes, expected / sizes, atol=0.07)


@pytest.mark.slow
def test_second_derivatives_are_right_too():
    def later(point, key):
        rows = answers(point, key, "phi", steps=2)
        return jnp.stack([rows[k, 1] for k in (1, 2, 4)])

    bends = mean_over_keys(jax.jacfwd(jax.jacfwd(later)))
    expected = finite_differences(
        lambda x: finite_differences(gaussian_answers, x, 1e-4)[[1, 2, 4], 1], POINT, 1e-4
    )
    sizes = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert_allclose(bends / sizes, expected / sizes, atol=0.12)


def test_a_bubble_has_the_slopes_that_finite_differences_of_millions_of_paths_give():
    def of(psi):
        law = bubble(psi, draws=40_000)
        falls = law.probability(lambda path: path.min() <= 0.75 * BUBBLE[-1])
        last = law.expectation(lambda path: path[2])
        return jnp.stack([law.mean()[2], last, law.crash_probability()[2], falls])

    assert_allclose(jax.jit(jax.jacrev(of))(0.85), [46.2, 46.2, -3.13, -3.13], rtol=0.05)


def test_a_normal_var_with_regressors_has_the_slope_of_its_conditional_mean():
    exog = np.linspace(-1, 1, 6)[:, None]

    def means(point):
        noise = jm.MultivariateNormal(jnp.eye(2))
        model = jm.MixedVAR(MIXED * point[0], noise, beta=point[1] * jnp.ones((2, 1)))
        law = jm.forecast(model, [[1.0, 2.0]] * 3, 3, key=KEY, draws=40_000, exog=exog)
        return jnp.stack([law.mean()[:, 0], law.marginal(0).mean(), law.quantile(0.5)[:, 0]])

    # Under normal errors the paths of one key are smooth, so differences have no noise to speak of.
    expected = finite_differences(jax.jit(means), [1.0, 1.0], 1e-3)[0]
    for slopes in jax.jit(jax.jacfwd(means))(jnp.ones(2)):
        assert_allclose(slopes, expected, atol=0.06 * np.abs(expected).max())


def test_a_changing_scale_with_no_lead_has_the_slope_of_its_smooth_paths():
    def spread(impact):
        model = jm.MAR([0.5], [], jm.StudentT(6.0), volatility=jm.ScoreDriven(impact, 0.9))
        law = jm.forecast(model, [0.0, 3.0, -2.0, 4.0], 3, key=KEY, draws=40_000)
        return jnp.stack([law.expectation(jnp.abs)[2], jnp.abs(law.paths[:, 2]).mean()])

    weighted, pathwise = jax.jit(jax.jacrev(spread))(0.1)
    assert_allclose(weighted, pathwise, rtol=0.05)


def test_an_expectation_follows_what_its_function_closes_over():
    law = bubble(0.85)

    def payoff(strike):
        return law.expectation(lambda path: jnp.maximum(path[2] - strike, 0))

    assert_allclose(payoff(10.0), np.maximum(law.paths[:, 2] - 10, 0).mean())
    assert_allclose(jax.grad(payoff)(10.0), law.cdf(10.0)[2] - 1)


def test_intervals_patterns_and_peaks_have_the_slopes_of_the_normal_closed_form():
    def of(psi):
        law = jm.forecast(jm.MAR([], [psi], jm.Normal()), [2.0], 2, key=KEY, draws=40_000)
        return jnp.stack([law.interval(0.8)[1, 1], law.patterns()[4:].sum(), law.time_to_peak()[0]])

    def exact(x):
        mean, deviation = (each[:2] for each in gaussian_moments(x[0], 1, 2))
        both = stats.multivariate_normal(mean, [[1, x[0]], [x[0], deviation[1] ** 2]])
        second = stats.norm(mean[1], deviation[1])
        return second.ppf(0.9), second.cdf(2), both.cdf([2, 2])

    expected = finite_differences(exact, [0.7], 0.01)[:, 0]
    assert_allclose(jax.jit(jax.jacrev(of))(0.7), expected, rtol=0.05)


@pytest.mark.slow
def test_a_simulated_stationary_density_has_the_slopes_of_the_exact_one():
    """Its draws are discrete, so that their own derivative is biased. The rest is their noise."""
    u = jnp.array([[0.0], [3.0], [7.0], [20.0], [50.0]])

    def simulated(x):
        return simulated_mixture(Recursion.scalar(x[:1]), jm.StudentT(x[1]), u[3], 200_000)

    def exact(x):
        return OneLead.by_convolution(x[:1], jm.StudentT(x[1]))

    def slopes(density):
        return jax.jit(jax.jacfwd(lambda x: density(x).log_prob(u)))(jnp.array([0.8, 3.0]))

    expected = slopes(exact)
    sizes = np.abs(expected).max(axis=0, keepdims=True)
    assert_allclose(slopes(simulated) / sizes, expected / sizes, atol=0.03)


def with_kappa(psi):
    model = jm.MARMA([], [psi], [], [0.4], jm.Cauchy())
    return jm.forecast(model, BUBBLE, 2, key=KEY, draws=100)


REFUSALS = {
    "expectation": lambda x: bubble(x).paths.mean(),
    "mean or quantile": lambda x: bubble(x).mode()[0],
    "interval": lambda x: bubble(x).highest_density_region()[0, 0, 0],
    "cdf or crash_probability": lambda x: bubble(0.8).probability(lambda path: path[1] < x),
    "last observation": lambda x: bubble(0.8, BUBBLE * x).time_to_peak()[0],
    "finite differences": lambda x: with_kappa(x).mean()[1],
    "density of its paths": lambda x: jm.Forecast(
        x * jnp.ones((9, 2)), jnp.array(9.0), x, jnp.ones(2), None
    ).expectation(jnp.sum),
}


@pytest.mark.parametrize("remedy", REFUSALS)
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_what_has_no_derivative_is_refused_with_a_remedy(remedy, differentiate):
    with pytest.raises(ValueError, match=remedy):
        jax.jit(differentiate(REFUSALS[remedy])).lower(0.8)


def test_paths_are_refused_even_in_a_parameter_that_only_the_sampler_sees():
    def paths(df):
        return jm.forecast(jm.MAR([], [0.8], jm.StudentT(df)), BUBBLE, 2, key=KEY, draws=9).paths

    with pytest.raises(ValueError, match="resampled"):
        jax.jit(jax.jacrev(paths)).lower(3.0)


def test_paths_may_be_held_fixed_or_returned_beside_a_loss():
    def loss(psi):
        paths = bubble(psi).paths
        return psi * jax.lax.stop_gradient(paths).mean(), paths

    slope, paths = jax.jit(jax.grad(loss, has_aux=True))(0.8)
    assert_allclose(slope, paths.mean())


def test_scores_are_those_of_their_definitions():
    law, x = bubble(0.85), np.array([17.0, 3.0, 25.0])
    assert_allclose(law.log_score(x), np.log(np.diagonal(law.pdf(x))))
    grid = np.sinh(np.linspace(-7, 7, 4001)) + x[0]
    squares = (np.asarray(law.cdf(grid))[0] - (grid >= x[0])) ** 2
    assert_allclose(law.crps(x)[0], integrate.trapezoid(squares, grid), rtol=2e-3)
    paths = np.asarray(law.paths)
    energy = np.abs(paths - x).mean(0) - np.abs(paths[:, None] - paths).mean((0, 1)) / 2
    assert_allclose(law.crps(x)[1:], energy[1:])
    assert_allclose(jax.tree.map(np.asarray, law).crps(x), law.crps(x))
    with pytest.raises(ValueError, match=r"a value for each step.*\(3,\)"):
        law.crps(x[:2])


def cauchy_log_densities(point, x):
    """Of a Cauchy MAR(0, 1) at each step, in closed form (Gourieroux and Zakoian 2017)."""
    psi, scale, last = point
    powers = psi ** np.arange(1, len(x) + 1)
    errors = stats.cauchy.logpdf(last, powers * x, scale * (1 - powers) / (1 - psi))
    stationary = stats.cauchy(0, scale / (1 - psi))
    return errors + stationary.logpdf(x) - stationary.logpdf(last)


@jax.jit
@jax.jacfwd
def cauchy_score_slopes(point, x):
    model = jm.MAR([], point[:1], jm.Cauchy(point[1]))
    return jm.forecast(model, point[2:], len(x), key=KEY, draws=10).log_score(x)


@pytest.mark.parametrize("share", [0, 0.5, 0.9, 1.01, 1.1, 1.5])
@pytest.mark.parametrize("point", [(0.8, 1.0, 50.0), (0.95, 1.0, 300.0)])
def test_in_a_bubble_the_scores_of_three_steps_have_their_exact_slopes(point, share):
    x = share * point[2] / point[0] ** np.arange(1, 4)
    expected = finite_differences(partial(cauchy_log_densities, x=x), np.array(point))
    assert_allclose(cauchy_score_slopes(jnp.array(point), x), expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda k, x: jnp.where(x < k, 1.0, 0.0),
        lambda k, x: x * (x < k).astype(float),
        lambda k, x: jax.jit(lambda x: jnp.sign(x - k))(x),
    ],
)
def test_a_jump_at_a_moving_threshold_is_refused_whatever_its_type(payoff):
    law = bubble(0.8)
    with pytest.raises(ValueError, match="may jump"):
        jax.grad(lambda k: law.expectation(lambda path: payoff(k, path[-1])))(7.5)


@pytest.mark.parametrize(
    "call",
    [
        partial(jnp.maximum, 0),
        partial(jax.nn.leaky_relu, negative_slope=0.0),
        lambda gain: jnp.where(jax.lax.stop_gradient(gain) > 0, gain, 0),
    ],
)
def test_a_continuous_payoff_keeps_its_slope_in_the_strike(call):
    law = bubble(0.8)
    slope = jax.grad(lambda k: law.expectation(lambda path: call(path[-1] - k)))(7.5)
    assert_allclose(slope, law.cdf(7.5)[-1] - 1)


def test_an_expectation_of_a_tuple_has_an_entry_for_each_part():
    law = bubble(0.8)
    assert_allclose(law.expectation(lambda path: (path[0], path[1])), law.paths.mean(axis=0)[:2])


def test_a_kink_allows_one_derivative_and_refuses_the_second():
    def below(last):
        return jm.forecast(jm.MAR([0.8], [], jm.Laplace()), last[None], 2, key=KEY).cdf(2.0)

    assert_allclose(jax.jacrev(below)(1.0)[0], -0.8 * stats.laplace.pdf(1.2))
    with pytest.raises(ValueError, match="no right second one"):
        jax.jit(jax.hessian(below))(1.0)
