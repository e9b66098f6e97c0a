import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from jaxmar.models.volatility import TwoSpeeds
from tests.helpers import (
    KEY,
    finite_differences,
    score_driven_terms,
    slow,
    stationary_coefs,
    t_series,
)

Y, LAW = t_series([0.4], [0.7], 4, 80), jm.StudentT(4.0, 1.3)
SCALE = jm.ScoreDriven(0.15, 0.9)


@pytest.mark.parametrize(("r", "s"), [(2, 0), (1, 1), (0, 2), (0, 0)])
@given(data=st.data(), impact=st.floats(0, 0.3), persistence=st.floats(0, 0.99))
def test_the_likelihood_and_the_scale_match_a_slow_version(r, s, data, impact, persistence):
    phi, psi = data.draw(stationary_coefs(r)), data.draw(stationary_coefs(s))
    model = jm.MAR(phi, psi, LAW, 0.2, volatility=jm.ScoreDriven(impact, persistence))
    terms, sigmas = score_driven_terms(phi, psi, 4, 1.3, 0.2, impact, persistence, Y)
    assert_allclose(model.log_likelihood(Y), terms.sum(), rtol=1e-10)
    assert_allclose(model.conditional_volatility(Y), 1.3 * sigmas[:-1], rtol=1e-10)


def test_with_zero_impact_it_is_the_mar():
    plain, still = (
        jm.MAR([0.4], [0.7], LAW, 0.2, volatility=each) for each in (None, jm.ScoreDriven(0.0, 0.9))
    )

    def answers(model):
        law = jm.forecast(model, Y, 3, key=KEY, draws=200)
        density = jm.predictive_log_density(model, Y, Y[:3])
        paths = model.simulate(KEY, 50), law.paths
        return *paths, model.log_likelihood(Y), *model.filter(Y), law.pdf(Y), law.mean()[0], density

    for ours, theirs in zip(answers(still), answers(plain), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_filtering_a_path_gives_back_its_errors():
    model = jm.MAR([0.4, 0.2], [0.7], LAW, 0.5, volatility=SCALE)
    path = model.from_errors(Y)
    assert_allclose(model.residuals(path), Y[2:-1], atol=1e-9)
    assert np.ptp(np.log(model.conditional_volatility(path))) > 0.5


@pytest.mark.parametrize("law", [LAW, jm.SkewT(3.0, 1.4), jm.Cauchy(), jm.Normal()])
def test_the_score_is_the_slope_in_the_log_scale(law):
    def log_density(log_scale):
        return law.replace({"scale": np.exp(log_scale)}).log_prob(Y)

    assert_allclose(law.scale_score(Y), finite_differences(log_density, 0.0)[:, 0], atol=1e-6)


def test_gradients_match_finite_differences():
    def log_likelihood(x):
        volatility = jm.ScoreDriven(x[5], x[6])
        return jm.MAR(
            x[:1], x[1:2], jm.StudentT(x[2], x[3]), x[4], volatility=volatility
        ).log_likelihood(Y)

    x = np.array([0.4, 0.7, 4, 1.3, 0.2, 0.15, 0.9])
    slow = finite_differences(lambda x: score_driven_terms(x[:1], x[1:2], *x[2:], Y)[0].sum(), x)
    assert_allclose(jax.jit(jax.grad(log_likelihood))(x), slow, rtol=1e-5)


@pytest.mark.parametrize("psi", [[], slow([0.7])])
def test_the_first_step_is_a_density_that_the_paths_follow(psi):
    model, y = jm.MAR([0.4], psi, LAW, 0.2, volatility=SCALE), np.append(Y, [9.0, 25.0])
    law, x = jm.forecast(model, y, 3, key=KEY, draws=4000), 20 + np.sinh(np.linspace(-9, 9, 2001))
    density = law.pdf(x)[0]
    assert_allclose(np.trapezoid(density, x), 1, atol=1e-4)
    assert_allclose(np.trapezoid(x * density, x), law.mean()[0], rtol=1e-3)
    assert_allclose(np.exp(jm.predictive_log_density(model, y, x[:, None])), density, rtol=1e-4)
    assert stats.kstest(np.asarray(law.cdf(law.paths[:, 0])[0]), "uniform").pvalue > 0.01
    if not psi:
        sigma = score_driven_terms([0.4], [], 4, 1.3, 0.2, 0.15, 0.9, y)[1][-1]
        assert_allclose(density, stats.t.pdf(x, 4, 0.2 + 0.4 * 25, 1.3 * sigma))
        assert_allclose(law.mean(), [10.2, 4.28, 1.912])


def test_a_joint_density_is_a_product_of_one_step_densities():
    model = jm.MAR([0.4], [0.7], LAW, 0.2, volatility=SCALE)
    steps = [jm.predictive_log_density(model, Y[:n], Y[n : n + 1]) for n in (78, 79)]
    assert_allclose(jm.predictive_log_density(model, Y[:78], Y[78:]), sum(steps), rtol=1e-8)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: jm.ScoreDriven(-0.1, 0.5), "impact must not"),
        (lambda m: jm.ScoreDriven(0.1, 1.0), "persistence must"),
        (lambda m: jm.MAR([0.5], [], LAW, volatility="gas"), "must be a ScoreDriven"),
        (lambda m: jm.MAR([0.5], [], LAW, beta=[1.0], volatility=SCALE), "regressors"),
        (lambda m: jm.MAR([0.5], [], jm.Stable(1.5), volatility=SCALE), "Stable errors"),
        (lambda m: jm.estimate_mar(Y, 1, 1, "laplace", volatility="gas"), "Laplace errors"),
        (lambda m: jm.estimate_mar(Y, 1, 1, method="gcov", volatility="gas"), "needs a likelihood"),
        (lambda m: jm.estimate_mar(Y, 1, 1, volatility="garch"), "Unknown volatility"),
        (lambda m: jm.forecast(m, Y, 1, key=KEY, backward=True), "backcast needs a constant"),
        (lambda m: jm.forecast(m, np.r_[np.nan, Y], 1, key=KEY), "position 0"),
        (lambda m: jm.innovations(m, Y), "constant scale"),
        (lambda m: jm.theory.marginal_law(m), "constant scale"),
    ],
)
def test_what_is_not_supported_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action(jm.MAR([0.4], [0.7], jm.Cauchy(), volatility=SCALE))


def slow_log_scales(errors, impact, leverage, persistence, slow_impact=0.0):
    fast = slow = 0.0
    for error in errors:
        yield fast + slow
        z = error / np.exp(fast + slow)
        size = 5 * z * z / (4 + z * z)
        fast = persistence * fast + impact * (size - 1) + leverage * size * (1 if z < 0 else -1)
        slow = TwoSpeeds.SLOW_PERSISTENCE * slow + slow_impact * (size - 1)


@given(st.floats(0, 0.2), st.floats(-0.1, 0.1), st.floats(0, 0.95))
def test_leverage_and_two_speeds_match_a_slow_version(impact, leverage, persistence):
    scales = {
        0.0: jm.Leveraged(impact, persistence, leverage),
        0.05: TwoSpeeds(impact, leverage, 0.05, persistence),
    }
    for slow_impact, scale in scales.items():
        model = jm.MAR([], [], LAW, volatility=scale)
        sigmas = np.exp([*slow_log_scales(Y / 1.3, impact, leverage, persistence, slow_impact)])
        assert_allclose(model.conditional_volatility(Y), 1.3 * sigmas, rtol=1e-8)
        assert_allclose(model.from_errors(Y / sigmas), Y, rtol=1e-8)


def test_a_fit_recovers_the_leverage_and_is_saved(tmp_path):
    truth = jm.MAR([0.2], [0.5], jm.StudentT(5.0), volatility=jm.Leveraged(0.08, 0.9, 0.05))
    y = np.asarray(truth.simulate(KEY, 1000))
    fit = jm.fit_mar(y, volatility="leverage")
    assert (np.abs(fit.params - truth.params) < 3 * fit.bse).all()
    assert fit.tvalues["leverage"] > 3
    assert_allclose(fit.llf, fit.model.log_likelihood(y))
    fit.save(tmp_path / "fit")
    assert repr(jm.load(tmp_path / "fit")) == repr(fit)
