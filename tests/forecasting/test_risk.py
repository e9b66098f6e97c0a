import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences, t_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
LEVELS = np.array([0.9, 0.95, 0.99, 0.999])


def t_tail_mean(df, level):
    """How far from its centre the mean of a standard t law's tail lies."""
    q = stats.t.ppf(level, df)
    return (df + q**2) / (df - 1) * stats.t.pdf(q, df) / (1 - level)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_causal_t_model_has_the_closed_forms(dtype):
    @jax.jit
    def losses(df):
        model = jm.MAR(dtype([0.9]), dtype([]), jm.StudentT(df, dtype(2)), dtype(3))
        law = jm.forecast(model, dtype([50]), 1, key=KEY, draws=2)
        levels = dtype(LEVELS)
        return [
            [law.value_at_risk(levels, tail=tail)[0], law.expected_shortfall(levels, tail=tail)[0]]
            for tail in ("lower", "upper")
        ]

    for df in (1.05, 1.5, 3.0, 30.0):
        reach = 2 * np.array([stats.t.ppf(LEVELS, df), t_tail_mean(df, LEVELS)])
        expected = np.array([50 - 48 + reach, 48 - 50 + reach]) / 50
        assert_allclose(losses(dtype(df)), expected, rtol=1e-3 if dtype is np.float32 else 1e-5)
    assert np.isnan(np.array(losses(dtype(0.9)))[:, 1]).all()


@pytest.mark.parametrize("last", [3.0, 40.0, 2000.0])
def test_a_lead_agrees_with_quadrature(last):
    """In a bubble the lower tail holds the whole peak of the burst."""
    psi = 0.97

    def density(x):
        ratio = stats.cauchy.pdf(x, scale=1 / (1 - psi)) / stats.cauchy.pdf(last, 0, 1 / (1 - psi))
        return stats.cauchy.pdf(last - psi * x) * ratio

    def up_to(function, end):
        edges = [-np.inf, *(x for x in (-100, 0, last / 2, last / psi - 5) if x < end), end]
        return sum(
            integrate.quad(function, *sorted(edges)[k : k + 2])[0] for k in range(len(edges) - 1)
        )

    law = jm.forecast(jm.MAR([], [psi], jm.Cauchy()), [last], 1, key=KEY, draws=2)
    for level in (0.95, 0.99):
        tail = 1 - level
        low = optimize.brentq(lambda x: up_to(density, x) - tail, -1e3, last / psi)  # noqa: B023
        mean = up_to(lambda x: x * density(x), low) / tail
        assert_allclose(law.value_at_risk(level), 1 - low / last, rtol=1e-4)
        assert_allclose(law.expected_shortfall(level), 1 - mean / last, rtol=1e-4)


@pytest.mark.parametrize(("psi", "last"), [(0.5, 2e4), (0.8, 2000.0), (0.97, 2000.0), (0.9, 2e4)])
def test_integrals_cross_the_valley_between_a_burst_and_a_bubble(psi, last):
    steps = np.sinh(np.linspace(-22, 22, 400_001))
    x = np.union1d(steps, last / psi + steps)
    marginal = stats.cauchy(0, 1 / (1 - psi))
    density = stats.cauchy.pdf(last - psi * x) * marginal.pdf(x) / marginal.pdf(last)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    partial_means = integrate.cumulative_trapezoid(x * density, x, initial=0)

    law = jm.forecast(jm.MAR([], [psi], jm.Cauchy()), [last], 1, key=KEY, draws=2)
    for tail in (0.05, 0.25, 0.6):
        mean = np.interp(tail, cdf, partial_means) / tail
        assert_allclose(law.expected_shortfall(1 - tail), 1 - mean / last, rtol=1e-4)
    for outcome in (0.0, last / psi):
        crps = integrate.trapezoid((cdf - (x >= outcome)) ** 2, x)
        assert_allclose(law.crps(jnp.array([outcome])), crps, rtol=2e-4)


def test_later_steps_and_their_derivatives_match_the_normal_law():
    def exact(point):
        coef, scale, last, level = np.asarray(point)
        powers = coef ** np.arange(1, 4)
        law = stats.norm(powers * last, scale * np.sqrt((1 - powers**2) / (1 - coef**2)))
        beyond = law.std() * stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
        losses = [last - law.ppf(1 - level), last - law.mean() + beyond, law.mean() + beyond - last]
        return np.array([*np.divide(losses, last), law.sf(1.1 * last), law.sf(3 * level)])

    def simulated(point, key):
        model = jm.MAR(point[:1], [], jm.Normal(point[1]))
        law = jm.forecast(model, point[2:3], 3, key=key, draws=40_000)
        rows = jnp.stack(
            [
                law.value_at_risk(point[3]),
                law.expected_shortfall(point[3]),
                law.expected_shortfall(point[3], tail="upper"),
                law.spike_probability(0.1, cumulative=False),
                law.crossing_probability(3 * point[3], cumulative=False),
            ]
        )
        return rows, rows

    point = jnp.array([0.7, 1.5, 2.0, 0.8])
    function = jax.jit(jax.jacfwd(simulated, has_aux=True))
    slopes, values = zip(*(function(point, key) for key in jax.random.split(KEY, 8)), strict=True)
    assert_allclose(np.mean(values, axis=0), exact(point), rtol=0.01)
    expected = finite_differences(exact, point)
    assert_allclose(np.mean(slopes, axis=0)[:, 0], expected[:, 0], atol=1e-4)
    sizes = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert_allclose(np.mean(slopes, axis=0) / sizes, expected / sizes, atol=0.05)


def test_a_spike_is_the_crash_of_the_mirrored_series():
    model = jm.MAR([0.3], [0.8], jm.Cauchy())
    up, down = (jm.forecast(model, [k * 4.0, k * 6.0], 4, key=KEY, draws=40_000) for k in (1, -1))
    spikes = up.spike_probability([0.25, 1.5])
    assert_allclose(spikes, down.crash_probability([1.5, 9.0], relative=False), atol=0.012)
    assert_allclose(spikes[-1, 0], np.mean(np.max(up.paths, axis=1) >= 7.5), atol=0.012)
    both = jnp.stack([up.crash_probability(0.5), spikes[:, 0]], axis=1)
    assert_allclose(up.crossing_probability([3.0, 7.5]), both)
    assert np.isnan(down.value_at_risk()).all()


def test_each_series_of_a_var_has_its_own_risk():
    model = jm.MixedVAR(MIXED / 3, jm.MultivariateT(4.0, np.eye(2)))
    law = jax.tree.map(np.asarray, jm.forecast(model, [[5.0, 8.0]], 2, key=KEY, draws=2000))
    worst = np.sort(law.paths, axis=0)[:100].mean(axis=0)
    assert_allclose(law.expected_shortfall(0.95), 1 - worst / [5, 8], rtol=1e-9)
    reached = [law.paths[..., 0].min(axis=1) <= 2, law.paths[..., 1].max(axis=1) >= 9]
    assert_allclose(law.crossing_probability([2.0, 9.0])[-1], np.mean(reached, axis=1))


def test_logarithms_have_a_shortfall_below_and_under_t_errors_none_above():
    y = np.exp(3 + t_series([0.6], [], 4, 200) / 10)
    for noise in ("normal", "t"):
        fit = jm.fit_mar(y, 1, 0, noise, log=True)
        centre = fit.params["const"] + fit.params["phi1"] * np.log(y[-1])
        shape = stats.norm if noise == "normal" else lambda *at: stats.t(fit.params["df"], *at)  # noqa: B023
        law, forecast = shape(centre, fit.params["scale"]), fit.get_forecast(2)
        below = law.expect(np.exp, ub=law.ppf(0.05), lb=centre - 50, conditional=True)
        assert_allclose(forecast.expected_shortfall().iloc[0], 1 - below / y[-1], rtol=1e-5)
        assert_allclose(
            forecast.value_at_risk(tail="upper").iloc[0], np.exp(law.ppf(0.95)) / y[-1] - 1
        )
        if noise == "normal":
            above = law.expect(np.exp, lb=law.ppf(0.95), ub=centre + 5, conditional=True)
            assert_allclose(
                forecast.expected_shortfall(tail="upper").iloc[0], above / y[-1] - 1, 1e-5
            )
    with pytest.warns(jm.FitWarning, match="no mean: the model is of logarithms"):
        assert forecast.expected_shortfall(tail="upper").isna().all()
    with pytest.raises(ValueError, match=r"0\.95 for the worst 5%"):
        forecast.value_at_risk(0.05)
    with pytest.raises(ValueError, match="must be a rise"):
        forecast.spike_probability(-0.1)
