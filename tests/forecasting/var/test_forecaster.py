import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from jaxmar.forecasting.base import Forecaster, Options
from jaxmar.forecasting.samplers import endings
from jaxmar.inference.bootstrap import map_models
from jaxmar.noise.draws import open_uniform
from tests import helpers
from tests.helpers import KEY, MIXED, finite_differences, var_with_roots

SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])
Y = np.array([[0.5, -1.0], [1.5, 0.7], [2.0, 0.1]])
BUBBLE = 100 * np.array([[0.5, 1.0], [1.0, 2.0]]) + 0.3


def gaussian_conditional(model, known, steps, backward):
    """From the autocovariances, which come from the spectral density."""
    z = np.exp(-2j * np.pi * np.arange(4096) / 4096)[:, None, None]
    transfer = np.linalg.inv(np.eye(2) - sum(a * z ** (k + 1) for k, a in enumerate(model.coefs)))
    gamma = np.fft.ifft(transfer @ SCALE @ transfer.conj().swapaxes(1, 2), axis=0).real
    later = -1 - np.arange(steps) if backward else len(known) + np.arange(steps)
    dates, cut = np.r_[np.arange(len(known)), later], known.size
    joint = np.block([[gamma[i - j] for j in dates] for i in dates])
    slopes = np.linalg.solve(joint[:cut, :cut], joint[:cut, cut:]).T
    level = np.linalg.solve(np.eye(2) - model.coefs.sum(axis=0), model.const)
    mean = np.tile(level, steps) + slopes @ (known - level).ravel()
    return stats.multivariate_normal(mean, joint[cut:, cut:] - slopes @ joint[:cut, cut:])


def gaussian_model(p, count):
    roots = np.array([0.5, -0.7, 0.3, 0.8])[: 2 * p]
    coefs = var_with_roots(np.r_[1 / roots[:count], roots[count:]])
    return jm.MixedVAR(coefs, jm.MultivariateNormal(SCALE), [0.3, -1.0])


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("p", [1, 2])
def test_gaussian_densities_are_the_closed_form_conditionals(p, backward):
    future = np.array([[1.0, 0.2], [0.0, -0.5]])
    traced = jax.jit(lambda model: jm.predictive_log_density(model, Y, future, backward=backward))
    for count in range(2 * p + 1):
        model = gaussian_model(p, count)
        expected = gaussian_conditional(model, Y, 2, backward).logpdf(future.ravel())
        assert_allclose(traced(model), expected, atol=1e-9)
        if p == 1:
            assert_allclose(
                jm.predictive_log_density(model, Y, future, backward=backward), expected, atol=1e-9
            )


@pytest.mark.parametrize(("count", "backward"), [(0, False), (1, False), (2, True)])
def test_gaussian_paths_have_the_closed_form_moments(count, backward):
    model = gaussian_model(2, count)
    law, forecast = (
        gaussian_conditional(model, Y, 3, backward),
        jm.forecast(model, Y, 3, key=KEY, backward=backward),
    )
    z = np.linalg.solve(
        np.linalg.cholesky(law.cov), (np.asarray(forecast.paths).reshape(-1, 6) - law.mean).T
    )
    assert_allclose(z.mean(axis=1), 0, atol=0.04)
    assert_allclose(np.cov(z), np.eye(6), atol=0.06)


@pytest.mark.parametrize("backward", [False, helpers.slow(True)])
def test_a_mar_and_its_var_give_the_same_forecast(backward):
    mar, y = jm.MAR([0.3], [0.8], jm.SkewT(2.5, 1.3, 0.5), 1.0), np.array([40.0, 50.0])
    own, other = (
        jm.forecast(each, y, 3, key=KEY, backward=backward) for each in (mar, mar.to_var())
    )
    points = np.asarray(own.quantile([0.1, 0.5, 0.9]))
    assert_allclose(other.quantile([0.1, 0.5, 0.9])[0, :, 0], points[0], rtol=1e-5)
    assert_allclose(other.marginal(0).cdf(points[2])[2], [0.1, 0.5, 0.9], atol=0.025)
    densities = [
        jm.predictive_log_density(each, y, points[:, 1], backward=backward)
        for each in (mar, mar.to_var())
    ]
    assert_allclose(*densities, atol=1e-4)


@pytest.mark.parametrize(("psi", "last"), [(0.3, 1.0), (0.9999, 1e4), (-0.9999, 50.0)])
def test_paths_are_right_however_near_the_circle_the_root_is(psi, last):
    mar, levels = jm.MAR([], [psi], jm.StudentT(3.0)), [0.05, 0.5, 0.95]
    own, other = (jm.forecast(each, [last], 3, key=KEY) for each in (mar, mar.to_var()))
    assert_allclose(other.marginal(0).cdf(own.quantile(levels)[2])[2], levels, atol=0.02)
    assert other.ess > 5000


@pytest.mark.parametrize(
    ("psi", "bandwidth"), [(0.7, None), helpers.slow(0.9999, None), helpers.slow(0.9999, 0.01)]
)
def test_a_kernel_law_too_has_right_paths_near_the_circle(psi, bandwidth):
    """With a finite variance, a root near one makes the forecast a random walk's, backwards."""
    errors = np.random.default_rng(0).standard_t(5, 200)
    law = jm.KernelDensity((errors - errors.mean())[:, None], bandwidth)
    model, levels = jm.MixedVAR([[1 / psi]], law), [0.05, 0.5, 0.95]
    paths = jm.forecast(model, [3.0], 2, key=KEY).paths[:, 1, 0]
    if psi < 0.9:
        other = jm.forecast(model, [3.0], 2, key=KEY, stationary="simulated").paths[:, 1, 0]
    else:
        other = 3 + law.sample(KEY, (2, 20_000)).sum(axis=0)[:, 0]
    shares = [np.mean(paths <= cut) for cut in np.quantile(other, levels)]
    assert_allclose(shares, levels, atol=0.025)


def test_a_stack_is_forecast_in_order_whatever_its_roots():
    coefs, noise = [2.0, 0.3, -1.25, 0.9], jm.MultivariateT(1000.0, np.eye(1))
    stack = jax.tree.map(lambda *x: np.stack(x), *(jm.MixedVAR([[a]], noise) for a in coefs))

    def mean(y, item, options):
        return Forecaster.of(item[0], options).forecast(y, 1, KEY, 100).mean()[0, 0]

    means = map_models(mean, [stack], np.array([[1.0]]), Options())
    assert_allclose(means, [0.5, 0.3, -0.8, 0.9], atol=0.01)


def test_light_tails_far_out_keep_their_paths():
    var, levels = jm.MixedVAR([[1.25]], jm.MultivariateT(100.0, [[1.25**2]])), [0.05, 0.5, 0.95]
    simulated, other = (
        jm.forecast(var, [10.0], 3, key=KEY, stationary=way).marginal(0)
        for way in ("simulated", "auto")
    )
    assert_allclose(other.cdf(simulated.quantile(levels)[2])[2], levels, atol=0.04)
    assert other.ess > 1000
    normal = jm.MAR([], [0.8], jm.Normal()).to_var()
    paths = jm.forecast(normal, [20.0], 1, key=KEY, stationary="exact").paths
    assert_allclose([paths.mean(), paths.std()], [16, 1], atol=0.04)


def test_a_proposal_at_the_tables_edge_gets_no_weight_in_float32(monkeypatch):
    def at_the_edge(key, shape, dtype):
        return open_uniform(key, shape, dtype).at[0, ::50].set(0)

    monkeypatch.setattr(endings, "open_uniform", at_the_edge)
    model = jm.MixedVAR(MIXED, jm.MultivariateT(3.0, SCALE))
    paths = jm.forecast(model, Y.astype(np.float32), 3, key=KEY, draws=501).paths
    assert paths.dtype == np.float32
    assert np.abs(paths).max() < 1e3


def test_normal_errors_weigh_the_kernels_of_the_last_state():
    model = jm.MixedVAR([[1.25]], jm.MultivariateNormal(np.eye(1)))
    y = np.r_[np.tile([-6.0, 6.0], 50), 5.0][:, None]
    forecast = jm.forecast(model, y, 1, key=KEY, stationary="kernel", bandwidth=0.3)
    median = forecast.marginal(0).quantile(0.5)[0]
    assert_allclose(np.mean(forecast.paths[:, 0, 0] <= median), 0.5, atol=0.02)


def one_step_grid(model, y, **options):
    """Gauss-Legendre nodes that crowd around "it goes on" and "it bursts", with their masses."""
    (nodes, weights), far = np.polynomial.legendre.leggauss(2), np.sinh(np.linspace(-9, 9, 37))

    def piece(rows):
        edges = [np.unique(np.r_[centre + far, far]) for centre in rows @ model.coefs[0] @ y[-1]]
        points = [(x[:-1, None] + np.outer(np.diff(x), nodes + 1) / 2).ravel() for x in edges]
        areas = np.outer(*(np.outer(np.diff(x), weights / 2) for x in edges)) / abs(
            np.linalg.det(rows)
        )
        grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1) @ np.linalg.inv(rows).T
        return grid, areas * np.exp(
            jm.predictive_log_density(model, y, grid[:, :, None], **options)
        )

    states = model.decompose().A_inverse
    if not isinstance(model.noise, jm.Independent):
        return piece(states)
    # A burst is one large component, and lies on a thin ridge along which the other is small.
    unmixing, pieces = np.linalg.inv(model.noise.mixing), []
    for k in (0, 1):
        grid, masses = piece(np.array([unmixing[k], states[1]]))
        sizes = (1 + ((grid - model.coefs[0] @ y[-1]) @ unmixing.T) ** 2) ** 2
        pieces.append((grid, masses * sizes[..., 1 - k] / sizes.sum(axis=-1)))
    return tuple(np.concatenate(part) for part in zip(*pieces, strict=True))


@pytest.mark.parametrize("y", [Y[:2], BUBBLE], ids=["calm", "bubble"])
@pytest.mark.parametrize(
    ("coefs", "noise"),
    [
        (MIXED, jm.MultivariateT(3.0, SCALE)),
        helpers.slow(var_with_roots([1.25, -2.0]), jm.MultivariateT(3.0, SCALE)),
        helpers.slow(MIXED, jm.Independent([jm.StudentT(3.0), jm.SkewT(3.0, 1.4)], SCALE)),
    ],
    ids=["one noncausal root", "two", "independent"],
)
def test_the_density_integrates_to_one_and_the_paths_follow_it(coefs, noise, y):
    model = jm.MixedVAR(coefs, noise)
    (grid, masses), forecast = one_step_grid(model, y), jm.forecast(model, y, 2, key=KEY)
    assert_allclose(masses.sum(), 1, atol=0.005)
    assert forecast.ess > 1000
    for level, cuts in zip([0.2, 0.8], np.asarray(forecast.quantile([0.2, 0.8]))[0], strict=True):
        assert_allclose(np.sum(masses[..., None] * (grid <= cuts), axis=(0, 1)), level, atol=0.03)


@pytest.mark.parametrize("stationary", [helpers.slow("auto"), "kernel"])
def test_kernel_estimates_come_close_to_the_true_forecast(stationary):
    truth = jm.MixedVAR(MIXED, jm.MultivariateT(5.0, SCALE))
    y = np.asarray(truth.simulate(KEY, 1000))
    model = jm.MixedVAR(MIXED, jm.KernelDensity(truth.residuals(y)))
    cuts = jm.forecast(truth, y, 2, key=KEY).quantile([0.2, 0.8])[0]
    (grid, masses), forecast = (
        one_step_grid(model, y, stationary=stationary),
        jm.forecast(model, y, 1, key=KEY, stationary=stationary),
    )
    exact = [np.sum(masses[..., None] * (grid <= np.asarray(cut)), axis=(0, 1)) for cut in cuts]
    assert_allclose(masses.sum(), 1, atol=0.005)
    assert_allclose(forecast.cdf(cuts)[0], exact, atol=0.025)
    assert_allclose(exact, [[0.2, 0.2], [0.8, 0.8]], atol=0.06)


def test_answers_are_those_of_each_series():
    forecast = jm.forecast(jm.MixedVAR(MIXED, jm.MultivariateT(3.0, SCALE)), BUBBLE, 2, key=KEY)
    paths = np.asarray(forecast.paths)
    assert_allclose(forecast.interval(0.8), np.quantile(paths, [0.1, 0.9], axis=0).swapaxes(0, 1))
    assert_allclose(forecast.cdf([150.0, 300.0]), np.mean(paths <= [150, 300], axis=0))
    assert_allclose(
        forecast.crash_probability(0.5)[0], np.mean(paths[:, 0] <= BUBBLE[1] / 2, axis=0)
    )
    assert_allclose(forecast.mode()[:, 1], forecast.marginal(1).mode())
    assert_allclose(
        forecast.probability(lambda path: (path[0] > 0).all()), np.mean(paths[:, 0].min(axis=1) > 0)
    )


def test_the_density_is_differentiable_and_free_of_units():
    def density(coefs, units=(1.0, 1.0)):
        units = np.array(units)
        model = jm.MixedVAR(
            coefs * (units[:, None] / units[None])[None],
            jm.MultivariateT(3.0, SCALE * np.outer(units, units)),
        )
        return jm.predictive_log_density(model, Y * units, Y[:1] * units, stationary="exact")

    assert_allclose(
        jax.grad(density)(MIXED).ravel(), finite_differences(density, MIXED, 1e-4), atol=2e-3
    )
    assert_allclose(density(MIXED, np.array([1e8, 1e-8])), density(MIXED), atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:, :1]}, "shape"),
        ({"y": Y * [1, np.nan]}, "position 2"),
        ({"stationary": "closed_form"}, "Use 'exact'"),
        ({"sampler": "lls"}, "for a MAR"),
        ({"bandwidth": 1.0}, "needs stationary='kernel'"),
        ({"draws": 10**9}, "fewer draws"),
    ],
)
def test_bad_input_is_named(arguments, message):
    model = jm.MixedVAR(MIXED, jm.MultivariateT(3.0, SCALE))
    with pytest.raises(ValueError, match=message):
        jm.forecast(model, **{"y": Y, "steps": 1, "key": KEY} | arguments)


@pytest.mark.parametrize("psi", [[0.7], helpers.slow([0.9, -0.3])])
def test_the_look_ahead_density_is_the_mars_closed_form(psi):
    """The VAR's is simulated. No event's probability may differ by more than 0.02."""
    mar = jm.MAR([], psi, jm.StudentT(3.0))
    y, grid = np.asarray(mar.simulate(KEY, 200)), np.linspace(-15, 15, 301)[:, None]
    own = jm.predictive_log_density(mar.to_var(), y, grid[..., None], stationary="look_ahead")
    other = jm.predictive_log_density(mar, y, grid, stationary="look_ahead")
    assert np.abs(np.exp(own) - np.exp(other)).sum() * 0.1 / 2 < 0.02


@pytest.mark.parametrize(("p", "count", "backward"), [(1, 1, False), helpers.slow(2, 1, True)])
def test_the_look_ahead_forecast_tends_to_the_gaussian_one(p, count, backward):
    model = gaussian_model(p, count)
    y, options = np.asarray(model.simulate(KEY, 4000)), {"backward": backward}
    known = y[:p] if backward else y[-p:]
    law = gaussian_conditional(model, known, 2, backward)
    paths = jm.forecast(model, y, 2, key=KEY, stationary="look_ahead", **options).paths
    standard = (paths.reshape(-1, 4) - law.mean[None]) @ np.linalg.inv(
        np.linalg.cholesky(law.cov)
    ).T
    assert_allclose(standard.mean(axis=0), 0, atol=0.08)
    assert_allclose(np.cov(standard.T), np.eye(4), atol=0.1)
    points = law.rvs(20, random_state=0)
    own = jm.predictive_log_density(
        model, y, points.reshape(-1, 2, 2), stationary="look_ahead", **options
    )
    assert np.median(np.abs(own - law.logpdf(points))) < 0.05


def test_a_kernel_density_is_normalised_with_independent_errors_too():
    var = jm.MAR([], [0.7], jm.StudentT(3.0)).to_var()
    y, grid = np.r_[helpers.t_series([], [0.7], 3, 100), 9], np.linspace(-30, 30, 601)
    heights = jm.predictive_log_density(var, y, grid[:, None, None], stationary="kernel")
    assert_allclose(np.exp(heights).sum() * 0.1, 1, atol=0.04)


@pytest.mark.parametrize("stationary", [helpers.slow("kernel"), "look_ahead"])
def test_a_density_of_two_steps_is_normalised_beyond_the_samples_range(stationary):
    var = jm.MixedVAR([[1 / 0.7]], jm.MultivariateNormal(np.eye(1)))
    y, grid = np.r_[var.simulate(KEY, 100)[:, 0], 5], np.linspace(-10, 10, 81)
    future = np.stack(np.meshgrid(grid, grid), axis=-1)[..., None]
    heights = jm.predictive_log_density(var, y, future, stationary=stationary)
    assert_allclose(np.exp(heights).sum() * 0.25**2, 1, atol=0.01)


def test_the_look_ahead_density_has_no_ridges_if_one_series_has_both_noncausal_roots():
    coefs = [np.diag([5.0, 0.5]), np.diag([-6.0, 0.2])]
    model = jm.MixedVAR(coefs, jm.MultivariateNormal(np.eye(2)))
    y = np.asarray(model.simulate(KEY, 1000))
    points = jm.forecast(model, y, 1, key=KEY, draws=20).paths
    own, exact = (
        jm.predictive_log_density(model, y, points, stationary=way)
        for way in ("look_ahead", "auto")
    )
    assert_allclose(own, exact, atol=0.1)


def test_long_paths_that_share_a_start_share_nothing_later():
    model = jm.MixedVAR(
        var_with_roots([2.0, -1.6, 3.0, -2.5]),
        jm.KernelDensity(helpers.var_series(MIXED[0], 4, 200)),
    )
    paths = jm.forecast(model, 30 * Y, 200, key=KEY, draws=100).paths
    assert np.corrcoef(paths[:, 50:, 0])[np.triu_indices(100, 1)].max() < 0.6


def test_a_traced_var_with_kernel_errors_is_not_taken_for_invalid():
    errors = np.random.default_rng(0).normal(size=(50, 2))
    model = jm.MixedVAR([[0.5, 0.1], [0.0, 0.3]], jm.KernelDensity(errors))
    assert np.isfinite(jax.jit(lambda model: model.log_likelihood(errors))(model))
    paths = jax.jit(lambda model: jm.forecast(model, errors, 1, key=KEY, draws=9).paths)(model)
    assert np.isfinite(paths).all()
