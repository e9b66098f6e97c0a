"""Nearby requests share compiled programs, and get the answers that their own would give."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmar as jm
from jaxmar._utils.frames import frame_size
from jaxmar.fitting.keys import key_from_seed
from jaxmar.forecasting.mar import forecaster

MODEL = jm.MAR([0.3], [0.8], jm.StudentT(3.0), const=4.0)


@pytest.fixture(scope="module")
def y():
    return np.asarray(MODEL.simulate(jax.random.key(0), 240))


@pytest.fixture(scope="module")
def fit(y):
    return jm.fit_mar(y)


@given(st.integers(1, 3000), st.integers(2, 10**5))
def test_a_frame_holds_what_is_asked_and_not_much_more(steps, draws):
    horizon, paths = frame_size(steps, draws)
    assert steps <= horizon <= max(2 * steps, 12)
    assert draws <= paths <= max(2.5 * draws, 1000)


def test_horizons_up_to_24_need_a_handful_of_programs(fit, compilations):
    counts = []
    for steps in range(1, 25):
        before = len(compilations)
        summary = fit.get_forecast(steps, draws=900 + steps).summary()
        counts.append(len(compilations) - before)
        assert len(summary.tables[0]) == steps
    assert sum(counts) <= 6
    assert {k + 1 for k in np.flatnonzero(counts)} <= {1, 2, 13}


def test_other_lengths_and_low_orders_compile_nothing(y, compilations):
    def analyse(series, r, s):
        fit = jm.fit_mar(series, r, s)
        return fit.model.margins, fit.get_forecast(3, draws=1000).summary()

    analyse(y, 2, 1)
    compilations.clear()
    assert analyse(y[:200], 3, 1)[0] == (3, 1)
    # Each order has its own filter for the residuals, which compiles in a blink.
    assert len(compilations) <= 1


@pytest.mark.parametrize(("r", "s"), [(0, 1), (2, 1), (1, 2)])
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_a_fit_in_a_shared_frame_is_the_fit_of_its_own_orders(y, r, s):
    options = {"fixed": {"df": 3.0}} if r == 2 else {}
    fit, own = jm.fit_mar(y, r, s, **options), jm.estimate_mar(y, r, s, **options)
    np.testing.assert_allclose(fit.params, own.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, own.bse, rtol=1e-4)


def test_a_short_horizon_is_the_start_of_a_longer_one(fit, y):
    whole = jm.forecast(fit.model, y, 12, key=key_from_seed(0), draws=1000)
    np.testing.assert_allclose(fit.get_forecast(5, draws=1000).paths.T, whole.paths[:, :5], 1e-6)
    few = fit.get_forecast(5, draws=300)
    assert few.paths.shape == (5, 300)
    assert 200 < few.ess <= 300


@pytest.mark.parametrize("psi", [[0.8], [0.5, 0.3]])
def test_one_step_needs_no_path_sampler_and_its_draws_follow_its_law(psi, y, monkeypatch):
    monkeypatch.delattr(forecaster, "sample_paths")
    monkeypatch.delattr(forecaster, "conditioned_paths")
    model, bubble = jm.MAR([0.3], psi, jm.StudentT(1.5)), np.array([5.0, 12.0, 20.0, 27.0])
    law = jm.forecast(model, bubble, 1, key=jax.random.key(0), draws=200_000)
    levels = np.linspace(0.02, 0.98, 13)
    np.testing.assert_allclose(law.cdf(np.quantile(law.paths, levels))[0], levels, atol=0.004)
    first = law.first_step.law
    np.testing.assert_allclose(
        first.cdf(first.cells.invert(jax.numpy.asarray(levels))), levels, atol=5e-5
    )


@pytest.mark.parametrize("n", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_numpy_and_jax_give_the_same_answers(fit, y, n):
    law = fit.get_forecast(3, draws=1000).law
    if n == 2:
        paths = np.stack([law.paths, law.paths[::-1] + 1], axis=-1)
        law = jm.Forecast(paths, law.ess, y[-2:], paths.mean(axis=0), None)
    on_device = jax.tree.map(jax.numpy.asarray, law)
    questions = {"pdf": [y[:5]], "cdf": [y[:5]], "interval": [0.8], "crash_probability": [0.1]}
    questions |= {"mode": [], "highest_density_region": [], "time_to_peak": [], "patterns": []}
    for name, arguments in questions.items():
        answer = getattr(law, name)(*arguments)
        assert type(answer) is np.ndarray
        np.testing.assert_allclose(answer, getattr(on_device, name)(*arguments), 1e-6, err_msg=name)
