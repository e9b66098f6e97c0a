"""The expected values come from quadrature of equation 3.3 of Gourieroux and Jasiak (2016)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmar as jm
from tests.helpers import KEY

MODEL, Y = jm.MAR([0.3], [0.9], jm.Cauchy()), np.array([14.27, 16.67])
CRASHES = {
    1: (0.2406, 0.2123, 0.2037, 0.2),
    2: (0.3229, 0.3590, 0.3598, 0.36),
    3: (0.3751, 0.4801, 0.4876, 0.488),
}


def density(x):
    u, next_u = Y[1] - 0.3 * Y[0], x - 0.3 * Y[1]
    stationary = stats.cauchy(scale=10).pdf
    return stats.cauchy.pdf(u - 0.9 * next_u) * stationary(next_u) / stationary(u)


@pytest.fixture(scope="module")
def example():
    return jm.forecast(MODEL, Y, 10, key=KEY)


def test_the_first_step_of_the_example_is_exact(example):
    assert_allclose(1 - example.cdf(Y[1])[0], 0.76297, atol=1e-5)
    quantiles = example.quantile([0.025, 0.1, 0.5, 0.9, 0.975])[0]
    assert_allclose(quantiles, [3.7115, 12.5117, 18.4046, 20.6536, 23.8965], atol=1e-4)
    assert_allclose(example.interval(0.8)[0], quantiles[1::2])
    assert_allclose(example.mean()[0], 12.389 + 0.3 * Y[1])
    x = np.linspace(-10, 30, 40_001)
    assert_allclose(example.pdf(x[::4000])[0], density(x[::4000]))
    assert_allclose(example.mode()[0], x[density(x).argmax()], atol=1e-3)


def test_two_step_events_of_the_example(example):
    def events(path):
        up, again = path[0] > Y[1], path[1] > path[0]
        return jnp.stack([up & again, up & ~again, ~up & ~again, up & (path[1] < Y[0])])

    expected = np.array([0.58235, 0.18062, 0.14738, 0.07827])
    errors = np.sqrt(expected * (1 - expected) / example.ess)
    assert (np.abs(example.probability(events) - expected) < 3 * errors).all()
    patterns = np.asarray(example.patterns())
    shares = [patterns[1], patterns[[0, 6, 7]].sum(), patterns[5]]
    assert_allclose(shares, example.probability(events)[:3])
    assert_allclose(patterns.sum(), 1)


def test_the_second_step_density_integrates_out_the_first(example):
    first, x = np.linspace(-150, 150, 6001), np.array([5.0, 12, 19, 20.5, 22])
    grid = np.stack(np.broadcast_arrays(first[:, None], x[None]), axis=-1)
    marginal = integrate.trapezoid(np.exp(jm.predictive_log_density(MODEL, Y, grid)), first, axis=0)
    assert_allclose(example.pdf(x)[1], marginal, rtol=0.2)


def test_crash_odds_and_the_peak_agree_with_the_paths(example):
    paths = np.asarray(example.paths)
    fallen = np.minimum.accumulate(paths, axis=1)[..., None] <= Y[1] * np.array([0.75, 0.5])
    assert_allclose(example.crash_probability([0.25, 0.5]), fallen.mean(axis=0), atol=0.01)
    at_date = example.crash_probability(3.0, relative=False, cumulative=False)
    assert_allclose(at_date, np.mean(paths <= Y[1] - 3, axis=0), atol=0.015)
    peaks = np.c_[np.full(len(paths), Y[1]), paths].argmax(axis=1)
    assert_allclose(example.time_to_peak(), np.bincount(peaks) / len(paths))


@pytest.mark.parametrize("df", CRASHES)
def test_crash_probabilities_with_t_errors(df):
    model = jm.MAR([], [0.8], jm.StudentT(df))
    forecasts = [jm.forecast(model, [y], 1, key=KEY, draws=16) for y in (5, 20, 100, 1e7)]
    assert_allclose([each.crash_probability()[0] for each in forecasts], CRASHES[df], atol=3e-4)


def test_the_highest_density_region_has_two_parts_in_a_bubble():
    forecast = jm.forecast(jm.MAR([], [0.8], jm.StudentT(2.0)), [100], 1, key=KEY, draws=16)
    region = np.asarray(forecast.highest_density_region(0.9)[0])
    assert np.isnan(region[2:]).all()
    assert region[0, 0] < 0 < region[0, 1] < region[1, 0] < 125 < region[1, 1]
    assert_allclose(np.diff(forecast.cdf(region[:2])[0]).sum(), 0.9, atol=0.003)
    assert_allclose(forecast.pdf(region[:2])[0], forecast.pdf(region[0, 0])[0], rtol=0.03)


@pytest.mark.parametrize("factor", [1, 100])
def test_a_quarter_of_the_draws_are_effective_at_horizon_10(factor):
    assert jm.forecast(MODEL, factor * Y, 10, key=KEY).ess > 2500


@pytest.mark.parametrize("sampler", ["gaussian", "lls"])
def test_published_samplers_are_right_when_calm_and_collapse_in_a_bubble(sampler):
    model, calm = jm.MAR([], [0.5], jm.StudentT(4.0)), np.random.default_rng(0).normal(0, 2, 50)
    forecast = jm.forecast(model, calm, 2, key=KEY, sampler=sampler)
    assert_allclose(np.mean(forecast.paths[:, 0] <= forecast.quantile(0.3)[0]), 0.3, atol=0.025)
    bubble = jm.forecast(model, np.r_[calm[1:], 1e4], 2, key=KEY, sampler=sampler)
    assert_allclose(1 - bubble.cdf(1e4)[0], 0.5**4, atol=1e-3)
    assert np.mean(bubble.paths[:, 0] > 1e4) < 0.01


def test_units_and_the_constant_carry_over(example):
    moved = jm.MAR([0.3], [0.9], jm.Cauchy(1e-8), const=0.07e-6)
    forecast = jm.forecast(moved, 1e-8 * Y + 1e-6, 10, key=KEY)
    assert_allclose(forecast.quantile([0.1, 0.9]), 1e-8 * example.quantile([0.1, 0.9]) + 1e-6)


def test_float32_agrees():
    model, y = jm.MAR([], [0.8], jm.StudentT(2.0)), np.float32([100])
    forecast = jm.forecast(model, y, 3, key=KEY, draws=4096)
    assert forecast.paths.dtype == np.float32
    assert_allclose(forecast.crash_probability(), 1 - 0.64 ** np.arange(1, 4), atol=0.025)


def test_without_leads_it_is_an_autoregression():
    forecast = jm.forecast(jm.MAR([0.5], [], jm.Cauchy(2.0), const=1.0), [3.0, 4.0], 2, key=KEY)
    assert_allclose(forecast.quantile(0.75)[0], 5)
    assert stats.kstest(forecast.paths[:, 1], stats.cauchy(2.5, 3).cdf).pvalue > 1e-3
    assert np.isnan(forecast.mean()).all()


def test_new_values_and_lengths_do_not_compile_the_sampler_again(example):
    from jaxmar.forecasting.mar.forecaster import forecast_from

    before = forecast_from._cache_size()
    jm.forecast(
        jm.MAR([0.1], [-0.99], jm.Cauchy(3.0), 1.0), np.arange(77.0), 10, key=jax.random.key(5)
    )
    assert forecast_from._cache_size() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"y": [1.0]}, "at least 2 observations"),
        ({"y": [1.0, 2.0, np.nan]}, "nan at position 2"),
        ({"stationary": "histogram"}, "Unknown stationary"),
        ({"model": jm.MAR([], [0.5, 0.1], jm.Cauchy()), "stationary": "exact"}, "Use 'simulated'"),
        (
            {"model": jm.MAR([], [0.5], jm.Cauchy(), beta=[1]), "exog": np.ones(2)},
            "at least 5 rows",
        ),
        ({"model": "fit"}, r"pass its `\.model`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.forecast(**{"model": MODEL, "y": Y, "steps": 3, "key": KEY} | options)


def test_bad_questions_are_named(example):
    with pytest.raises(ValueError, match="between 0 and 1"):
        example.crash_probability(25)
    with pytest.raises(ValueError, match="must return a boolean"):
        example.probability(lambda path: path[0])


def test_the_metropolis_chain_has_the_exact_odds_of_the_example():
    chain = jm.forecast(MODEL, Y, 2, key=KEY, draws=20_000, sampler="metropolis")
    first, second = np.asarray(chain.paths).T
    up, again = first > Y[1], second > first
    shares = np.mean([up, up & again, up & ~again, ~up & ~again, up & (second < Y[0])], axis=1)
    expected = np.array([0.76297, 0.58235, 0.18062, 0.14738, 0.07827])
    assert (np.abs(shares - expected) < 3 * np.sqrt(expected * (1 - expected) / chain.ess)).all()
    assert 5000 < chain.ess < 20_000


def test_the_metropolis_chain_corrects_a_poor_proposal():
    """Six deviations out, few candidates fall where the normal law of the next values lies."""
    chain = jm.forecast(jm.MAR([], [0.8], jm.Normal()), [10.0], 3, key=KEY, sampler="metropolis")
    powers, paths = 0.8 ** np.arange(1, 4), np.asarray(chain.paths)
    standard = (paths - 10 * powers) / np.sqrt(np.cumsum(powers**2) / 0.64)
    assert_allclose(standard.mean(axis=0), 0, atol=3 / np.sqrt(chain.ess))
    assert_allclose(standard.std(axis=0), 1, atol=3 / np.sqrt(2 * chain.ess))
