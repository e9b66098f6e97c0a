"""An error law and a volatility of the user's own, on the public bases."""

from typing import ClassVar

import arch
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from tests.helpers import KEY, finite_differences

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")


class Logistic(jm.ScalarNoise):
    """By a formula that overflows far out."""

    scale: float = 1.0

    def standard_log_prob(self, z):
        return -z - 2 * jnp.log1p(jnp.exp(-z))

    def standard_sample(self, key, shape):
        return jax.random.logistic(key, shape)


class SkewNormal(jm.ScalarNoise):
    """Its draws have no derivative, and its shape has the name of a polynomial."""

    phi: float
    scale: float = 1.0
    shape_limits: ClassVar = {"phi": (-10.0, 10.0)}

    def standard_log_prob(self, z):
        normal = jax.scipy.stats.norm
        return np.log(2).item() + normal.logpdf(z) + normal.logcdf(self.phi * z)

    def standard_sample(self, key, shape):
        z, other = jax.random.normal(key, (2, *shape), self.phi.dtype)
        return jnp.where(other < self.phi * z, z, -z)


class Heavy(jm.ScalarNoise):
    df: float
    scale: float = 1.0
    shape_limits: ClassVar = {"df": (0.5, 50.0)}

    def standard_log_prob(self, z):
        height = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - jnp.log(self.df * np.pi) / 2
        return height - (self.df + 1) / 2 * jnp.log1p(z**2 / self.df)

    def standard_sample(self, key, shape):
        return jax.random.t(key, self.df, shape, self.df.dtype)


class Garch(jm.Volatility):
    omega: float
    alpha: float
    beta: float
    first: float = 1.0
    limits: ClassVar = {"omega": (1e-8, np.inf), "alpha": (0.0, 1.0), "beta": (0.0, 1.0)}

    def initial_state(self):
        return self.first

    def log_scale(self, variance):
        return jnp.log(variance) / 2

    def update(self, variance, z, noise):
        return self.omega + (self.alpha * z**2 + self.beta) * variance


@pytest.mark.parametrize(
    ("law", "expected", "tail_index"),
    [
        (lambda: Logistic(2), stats.logistic(0, 2), np.inf),
        (lambda: SkewNormal(-3, 2), stats.skewnorm(-3, 0, 2), np.inf),
        (lambda: Heavy(1.5, 2), stats.t(1.5, 0, 2), 1.5),
    ],
)
def test_a_density_gives_all_the_rest(law, expected, tail_index):
    law, levels = law(), np.array([1e-4, 0.2, 0.5, 0.99])
    assert_allclose(law.quantile(levels), expected.ppf(levels), atol=1e-7)
    assert_allclose(law.cdf(expected.ppf(levels)), levels)
    assert_allclose(law.mean, expected.mean(), atol=1e-6)
    assert_allclose(law.tail_index, tail_index)
    assert law.sample(KEY, 3, np.float32).dtype == np.float32


def test_draws_get_a_derivative_even_if_they_jump():
    def mean(law):
        return lambda x: jm.MAR(noise=law(x)).noise.sample(KEY, 20_000).mean()

    expected = finite_differences(lambda x: stats.skewnorm(x[0]).mean(), [1.0])[0]
    assert_allclose(jax.grad(mean(SkewNormal))(1.0), expected, rtol=0.02)

    def mixture(share):
        weights = dist.Categorical(jnp.stack([1 - share, share]))
        return dist.MixtureSameFamily(weights, dist.Normal(jnp.array([0.0, 2.0]), 1.0))

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert_allclose(jax.grad(mean(mixture))(0.3), 2, rtol=0.02)


def test_an_own_t_fits_and_forecasts_as_the_built_in_one_does(tmp_path):
    y = np.asarray(jm.MAR([0.3], [0.8], Heavy(3.0)).simulate(KEY, 300))
    fit, expected = jm.fit_mar(y, 1, 1, Heavy(5.0)), jm.fit_mar(y, 1, 1)
    assert_allclose(fit.params, expected.params, atol=1e-7)
    fit.save(tmp_path / "fit")
    table = jm.load(tmp_path / "fit").get_forecast(3).quantile([0.1, 0.9])
    known = expected.get_forecast(3).quantile([0.1, 0.9])
    assert_allclose(table.iloc[0], known.iloc[0], atol=1e-5)
    assert_allclose(table, known, atol=0.5)


def test_a_shape_may_be_negative_and_fixed():
    y = np.asarray(jm.MAR([0.5], [], SkewNormal(-3.0)).simulate(KEY, 400))

    def loss(x):
        return -stats.skewnorm.logpdf(y[1:] - x[0] * y[:-1], x[1], x[3], x[2]).sum()

    expected = optimize.minimize(loss, [0.5, -3, 1, 0], method="Nelder-Mead", tol=1e-9).x
    fit = jm.fit_mar(y, 1, 0, SkewNormal(-1.0), fixed={"phi": expected[1]})
    assert_allclose(fit.params, expected, atol=1e-5)
    assert_allclose(fit.model.constrain(fit.model.unconstrain()).params, expected, atol=1e-5)


@pytest.fixture(scope="module")
def returns():
    model = jm.MAR([0.2], [], jm.Normal(), 0.1, volatility=Garch(0.1, 0.15, 0.75))
    return np.asarray(model.simulate(KEY, 800))


def test_an_own_garch_has_the_likelihood_and_the_estimates_of_arch(returns):
    rival = arch.arch_model(returns, mean="AR", lags=1).fit(disp="off", backcast=1.0, tol=1e-12)
    const, phi, omega, alpha, beta = rival.params
    garch = Garch(omega, alpha, beta, first=rival.conditional_volatility[1] ** 2)
    model = jm.MAR([phi], [], jm.Normal(), const, volatility=garch)
    assert_allclose(model.log_likelihood(returns), rival.loglikelihood, rtol=0, atol=1e-6)
    fit = jm.fit_mar(returns, 1, 0, "normal", volatility=garch, fixed={"scale": 1.0})
    assert_allclose(fit.params, model.params, atol=2e-3)

    variances = rival.forecast(horizon=3).variance.iloc[-1]
    law = jm.forecast(model, returns, 3, key=KEY, draws=100_000)
    assert_allclose(np.diff(law.quantile(stats.norm.cdf([0, 1]))[0]) ** 2, variances.iloc[0])
    assert_allclose(law.paths.var(axis=0), variances, rtol=0.03)


def test_an_own_garch_with_a_lead_is_fitted_backtested_and_saved(tmp_path):
    model = jm.MAR([], [0.7], jm.StudentT(5.0), volatility=Garch(0.1, 0.05, 0.8))
    y = np.asarray(model.simulate(KEY, 500))
    fit = jm.fit_mar(y, 0, 1, volatility=Garch(0.2, 0.1, 0.6), fixed={"scale": 1.0})
    assert (np.abs(fit.params - model.params) <= 3 * fit.bse).all()
    assert_allclose(fit.model.log_likelihood(y), fit.llf)
    fit.save(tmp_path / "fit")
    assert_allclose(jm.load(tmp_path / "fit").forecast(2), fit.forecast(2))
    earlier = jm.fit_mar(y[:499], 0, 1, volatility=Garch(0.2, 0.1, 0.6), fixed={"scale": 1.0})
    pit = fit.backtest(first=499).table["pit"].iloc[0]
    assert_allclose(pit, earlier.get_forecast(1).cdf(y[-1]), atol=1e-6)


def test_masked_first_dates_do_not_move_an_own_volatility(returns):
    class Decaying(Garch):
        def skip(self, variance):
            return variance / 2

    model = jm.MAR([0.2], [0.1], jm.Normal(), volatility=Decaying(0.1, 0.15, 0.75, 3.0))
    mask = (np.arange(800) > 9) & (np.arange(800) != 50)
    fit = jm.estimate_mar(returns, 1, 1, "normal", mask=mask, volatility=model.volatility)
    assert_allclose(fit.model.log_likelihood(returns[10:], mask=mask[10:]), fit.log_likelihood)


class Unnormalised(Logistic):
    def standard_log_prob(self, z):
        return -(z**2) / 2


class Undeclared(Logistic):
    shape_limits: ClassVar = {"df": (1.0, 9.0)}


class Clashing(Garch):
    scale: float = 1.0
    limits: ClassVar = {"scale": (0.0, 1.0)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Unnormalised, "integrates to 2.507"),
        (Undeclared, "Declare it in the class"),
        (lambda: Logistic(-1.0), "scale must be positive"),
        (lambda: SkewNormal(11.0), "phi must be in"),
        (lambda: Garch(0.1, 2.0, 0.5), "alpha must be from 0 to 1"),
        (lambda: jm.estimate_mar(np.arange(99), 1, 0, volatility=Clashing(1, 0, 0)), "'scale'"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Gumbel(jm.ScalarNoise):
    scale: float = 1.0

    def standard_log_prob(self, z):
        return -z - jnp.exp(-z)

    def standard_sample(self, key, shape):
        return jax.random.gumbel(key, shape)


def test_a_density_that_overflows_leaves_a_leads_derivatives_finite():
    @jax.jit
    def below(psi):
        return jm.forecast(jm.MAR([], psi, Gumbel()), [4.0], 2, key=KEY, draws=50).cdf(3.0)

    slopes = jax.jit(jax.jacrev(below))(jnp.array([0.7]))
    assert_allclose(slopes[0], finite_differences(below, np.array([0.7]))[0], rtol=1e-3)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"standard_sample": lambda _, key, shape: jax.random.gumbel(key)}, "return the shape"),
        ({"standard_sample": lambda _, key, shape: jax.random.normal(key, shape)}, "do not follow"),
        (
            {
                "standard_log_prob": lambda _, z: jax.scipy.stats.expon.logpdf(z),
                "standard_sample": lambda _, key, shape: jax.random.exponential(key, shape),
            },
            "zero beyond some point",
        ),
    ],
)
def test_a_mistaken_law_is_refused(methods, message):
    with pytest.raises(ValueError, match=message):
        type("Mistaken", (Gumbel,), methods | {"__module__": __name__})()


def test_a_constant_that_is_right_only_at_the_start_is_refused():
    class Careless(Heavy):
        def standard_log_prob(self, z):
            return super().standard_log_prob(z) + jnp.log(self.df / 3)

    with pytest.raises(ValueError, match="integrates to 1, and at nearby shapes"):
        Careless(3.0)


def test_a_class_in_place_of_an_instance_and_an_ignored_override_are_refused():
    class Leveraged(jm.ScoreDriven):
        def update(self, state, z, noise):
            return state - z

    with pytest.raises(ValueError, match="Subclass Volatility instead"):
        Leveraged(0.1, 0.8)
    for option in ({"noise": Gumbel}, {"volatility": Garch}):
        with pytest.raises(ValueError, match="Pass an instance"):
            jm.estimate_mar(np.arange(50.0), 1, 0, **option)
