"""A model and error laws of a user's own, on shared code as it stands."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmar as jm
from jaxmar.data.dataset import Dataset
from jaxmar.estimation.specification import Specification
from jaxmar.fitting.panel import Preparation
from jaxmar.fitting.selection import Selector
from jaxmar.fitting.single import ModelEstimator
from jaxmar.forecasting import Forecaster
from jaxmar.forecasting.first_step import FirstStep
from jaxmar.models import Model
from jaxmar.noise import ScalarNoise, VectorNoise
from jaxmar.results.fits.prediction import ModelResults
from jaxmar.results.selection.orders import OrderSelection
from jaxmar.results.studies.panel import panel_table
from tests import helpers
from tests.helpers import KEY, MIXED

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")


class Logistic(jm.ScalarNoise):
    scale: jax.Array

    def standard_log_prob(self, z):
        return -z - 2 * jnp.logaddexp(0, -z)

    def standard_sample(self, key, shape):
        return jax.random.logistic(key, shape)


class Drifting(Model):
    """y_t = y_{t-1} + const + e_t."""

    const: jax.Array
    noise: ScalarNoise
    title = "random walk"
    margins = (1, 0)

    @property
    def parameter_names(self):
        return ["const", "scale"]

    @property
    def params(self):
        return np.stack([self.const, self.noise.scale], axis=-1)

    def simulate_with(self, errors, key, nobs, exog):
        return jnp.cumsum(self.const + errors.sample(key, (nobs,)))

    def residuals(self, y, *, exog=None):
        return jnp.diff(y) - self.const


class ByMoments(ModelEstimator, Specification):
    """So simple an estimator can be its own specification."""

    has_drift: bool = eqx.field(static=True, default=True)
    margins = Drifting.margins

    @property
    def title(self):
        return "with drift" if self.has_drift else "without"

    @property
    def n_params(self):
        return 1 + self.has_drift

    def specify(self, data):
        return self

    def solve(self, sample):
        steps = jnp.diff(sample.y)
        counted = sample.counts > 0
        nobs = sample.counts.sum()
        const = steps.mean(where=counted) * int(self.has_drift)
        spread = jnp.sqrt(jnp.mean((steps - const) ** 2, where=counted))
        model = Drifting(const, Logistic(spread * 3**0.5 / np.pi))
        cov = jnp.diag(jnp.stack([spread**2, 0.8 * model.noise.scale**2])) / nobs
        llf = model.log_likelihood_terms(sample.y).sum(where=counted)
        return jm.Estimate(model, jnp.int32(0), llf, nobs.astype(jnp.int32), cov, jnp.int32(0))


class DriftingForecaster(Forecaster, model=Drifting):
    def forecast(self, y, steps, key, draws):
        (const, noise), last = (self.model.const, self.model.noise), jnp.asarray(y)[-1]
        paths = last + jnp.cumsum(const + noise.sample(key, (draws, steps)), axis=1)
        means = last + const * jnp.arange(1.0, steps + 1)
        first = FirstStep(noise, means[0], jnp.ones(()))
        return jm.Forecast(paths, jnp.asarray(float(draws)), last, means, first)


LAW = Logistic(np.array(1.0))
WALK = pd.Series(
    np.cumsum(0.3 + np.random.default_rng(0).logistic(size=200)),
    pd.date_range("2000-01-01", periods=200, freq="MS"),
)


@pytest.fixture(scope="module")
def walk():
    return ModelResults.of(ByMoments(), Dataset.of(WALK, None, None))


def step_law(y):
    return stats.logistic(np.diff(y).mean(), np.diff(y).std() * 3**0.5 / np.pi)


def test_a_new_model_is_fitted_and_forecast(walk):
    law = step_law(WALK)
    assert_allclose(walk.params, law.args)
    assert_allclose(walk.llf, law.logpdf(np.diff(WALK)).sum())
    assert_allclose(walk.resid, WALK.diff()[1:] - law.mean())
    assert "Random walk with Logistic errors" in str(walk.summary())
    table = walk.get_forecast(4).summary_frame(0.2)
    assert_allclose(table.iloc[0][["lower", "upper"]], WALK.iloc[-1] + np.array(law.interval(0.8)))
    assert_allclose(table["median"], WALK.iloc[-1] + law.mean() * np.arange(1, 5), atol=0.15)
    assert_allclose(walk.append([70.0]).llf - walk.llf, law.logpdf(70 - WALK.iloc[-1]))


def test_a_new_model_is_bootstrapped_backtested_and_studied(walk):
    assert_allclose(walk.bootstrap(800).bse, walk.bse, rtol=0.1)
    table = walk.backtest(first=150, stride=20).table
    expected = [step_law(WALK[:n]).logpdf(WALK.diff().iloc[n]) for n in (150, 170, 190)]
    assert_allclose(table["log_score"], expected)
    ends = jm.monte_carlo(walk.model, lambda y: y[-1], 10, 4000, key=KEY).values
    assert_allclose(ends.mean(), 10 * walk.params["const"], atol=0.3)


def test_a_new_model_is_selected_and_its_selection_backtested():
    selector = Selector((ByMoments(has_drift=False), ByMoments()))
    selection = OrderSelection(selector.checked_fit(Dataset.of(WALK, None, None)))
    assert selection.table.index.tolist() == ["with drift", "without"]
    assert_allclose(selection.table["llf"].iloc[0], step_law(WALK).logpdf(np.diff(WALK)).sum())
    assert selection.bootstrap(20).sum() == pytest.approx(1)
    table = selection.backtest(first=199).table
    assert_allclose(table["log_score"][0], step_law(WALK[:199]).logpdf(WALK.diff().iloc[-1]))


def test_a_new_model_has_panels_and_the_whole_chain():
    gapped = np.exp(WALK / 100).mask(WALK.index == "2003-03-01")
    preparation = Preparation(log=True, missing="skip")
    table = panel_table(ByMoments(), {"whole": np.exp(WALK), "gapped": gapped}, preparation)
    steps = np.log(gapped).diff()
    assert_allclose(table["const"], [np.diff(WALK).mean(), steps.mean()])
    data = Dataset.of(gapped, None, None, "skip", log=True, seasonal=True)
    fit = ModelResults.of(ByMoments(), data)
    assert fit.nobs == steps.count()
    season = fit.seasonal.iloc[-12] - fit.seasonal.iloc[-1]
    assert_allclose(fit.forecast(), gapped.iloc[-1] * np.exp(fit.params["const"] + season))


def test_a_new_model_is_saved(walk, tmp_path):
    walk.save(path := tmp_path / "walk")
    assert str(jm.load(path).summary()) == str(walk.summary())
    code = "import sys, jaxmar\ntry: jaxmar.load(sys.argv[1])\nexcept ValueError as e: print(e)"
    assert "Import the code" in helpers.output_of(helpers.start_python(code, path))


def test_a_new_law_serves_a_mar():
    y = helpers.simulate([], [0.7], np.random.default_rng(0).logistic(size=1200))

    def loss(x):
        return -stats.logistic.logpdf(helpers.residuals([], x[:1], x[2], y), scale=x[1]).sum()

    fit = jm.fit_mar(y, 0, 1, LAW)
    assert_allclose(fit.params, optimize.minimize(loss, [0.7, 1, 0]).x, atol=1e-4)
    assert_allclose(fit.bootstrap(400).bse, fit.bse, rtol=0.15)
    # The next value given this one, by weighting draws from the stationary law.
    psi, scale, const = fit.params
    later = helpers.simulate([], [psi], np.random.default_rng(1).logistic(const, scale, 400_000))
    weights = special.softmax(stats.logistic.logpdf(y[-1] - psi * later, const, scale))
    assert_allclose(fit.get_forecast(1).cdf(y[-1]), weights @ (later < y[-1]), atol=0.01)
    row = fit.backtest(first=199).table.iloc[0]
    assert_allclose(row["pit"], jm.fit_mar(y[:199], 0, 1, LAW).get_forecast(1).cdf(y[-1]))


class VectorLaplace(VectorNoise):
    """An elliptical law with a df, which must not be taken for a t."""

    scale: jax.Array
    df: jax.Array
    tail_index = np.inf
    is_elliptical = True

    @property
    def matrix(self):
        return self.scale

    def with_parameters(self, matrix, free_shapes):
        return eqx.tree_at(lambda law: law.scale, self, matrix)

    def standard_log_prob(self, *z):
        return -jnp.hypot(*z) - np.log(2 * np.pi).item()

    def standard_sample(self, key, shape):
        radius_key, angle_key = jax.random.split(key)
        radius = jax.random.exponential(radius_key, (2, *shape)).sum(axis=0)
        angle = jax.random.uniform(angle_key, shape, maxval=2 * np.pi)
        return [radius * jnp.cos(angle), radius * jnp.sin(angle)]


def test_a_law_that_lacks_a_capability_gets_an_error():
    law, y = VectorLaplace(np.eye(2), np.array(3.0)), np.ones((4, 2))
    causal = jm.forecast(jm.MixedVAR(0.5 * np.eye(2), law), y, 1, key=KEY)
    assert_allclose(causal.paths[:, 0].var(axis=0), 3, rtol=0.1)
    with pytest.raises(ValueError, match="`latent_normals`, which VectorLaplace does not have"):
        jm.forecast(jm.MixedVAR(MIXED, law), y, 1, key=KEY, stationary="simulated")
    with pytest.raises(ValueError, match="`marginal`, which VectorLaplace does not have"):
        jm.predictive_log_density(jm.MixedVAR(MIXED, law), y, y[:1])
