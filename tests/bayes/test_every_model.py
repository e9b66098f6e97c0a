from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmar as jm
from jaxmar.bayes.posteriors import Plan
from jaxmar.bayes.sampling import convergence
from jaxmar.data.dataset import Dataset
from jaxmar.fitting.estimators.scalar import MARMAEstimator
from jaxmar.fitting.estimators.vector import MultiplicativeEstimator
from jaxmar.fitting.single import framed
from jaxmar.results.fits.posterior import about_the_chains
from tests import helpers
from tests.helpers import KEY, MIXED

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
BRIEF = {"key": KEY, "draws": 600, "chains": 2, "warmup": 100}
T = jm.MultivariateT(4.0, np.array([[2.0, 0.5], [0.5, 1.0]]))


def assert_agrees_with_the_fit(posterior, fit):
    table = posterior.summary_frame()
    assert (np.abs(table["median"] - fit.params) < fit.bse).all()
    assert_allclose(table["sd"], fit.bse, rtol=0.4)


@pytest.fixture(scope="module")
def prices():
    model = jm.MAR([0.2], [0.5], jm.StudentT(4.0, 0.02), volatility=jm.ScoreDriven(0.15, 0.85))
    moves = np.asarray(model.simulate(KEY, 900)) + 0.03 * np.cos(np.arange(900) * np.pi / 6)
    y = pd.Series(np.exp(moves.cumsum()), pd.date_range("1950", periods=900, freq="MS"))
    return y.mask(np.arange(900) % 97 == 50)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_every_option_of_a_price_composes(prices, tmp_path):
    options = {"log": True, "diff": 1, "seasonal": True, "missing": "skip", "volatility": "gas"}
    posterior = jm.bayes.fit_mar(prices, **options, **BRIEF)
    fit = jm.fit_mar(prices, **options, cov_type="hessian")
    assert_agrees_with_the_fit(posterior, fit)
    assert_allclose(posterior.samples["impact"], posterior.to_frame()["impact"])
    assert posterior.to_arviz().log_likelihood["y"].shape == (2, 300, fit.nobs)
    posterior.save(tmp_path / "posterior")
    loaded = jm.load(tmp_path / "posterior")
    assert_allclose(loaded.forecast(2), fit.forecast(2), rtol=0.01)
    assert len(loaded.predictive_check(prior=True, replications=20).table) == 5


def test_a_marmas_posterior_agrees_with_its_fit():
    y = np.asarray(jm.MARMA([], [0.7], [0.5], [], jm.StudentT(3.0)).simulate(KEY, 500))
    posterior = jm.bayes.fit_marma(y, 0, 1, 1, **BRIEF)
    assert_agrees_with_the_fit(posterior, jm.fit_marma(y, 0, 1, 1))
    assert posterior.samples["theta"].shape == (600, 1)
    with pytest.raises(ValueError, match="cannot be fixed"):
        jm.bayes.fit_marma(y, 0, 1, 1, fixed={"theta1": 0.5}, **BRIEF)


def test_a_multiplicative_vars_posterior_agrees_with_its_fit():
    model = jm.MultiplicativeVAR([0.2 * MIXED[0]], [0.4 * MIXED[0].T], T)
    y = np.asarray(model.simulate(KEY, 500)) * [100, 0.1]
    posterior = jm.bayes.fit_multiplicative_var(y, **BRIEF)
    assert_agrees_with_the_fit(posterior, jm.fit_multiplicative_var(y))
    assert posterior.samples["psi"].shape == (600, 1, 2, 2)


GIVEN = {"df": dist.Gamma(8.0, 2.0), "const": dist.Normal(0.5, 1.0)}
OF_A_MARMA = {
    "impact": dist.Beta(2.0, 12.0),
    "theta": dist.Beta(2.0, 3.0),
    "scale": dist.Gamma(3.0),
}
ESTIMATORS = {
    "marma": (MARMAEstimator(r=0, s=1, ma_lags=1, volatility="gas"), OF_A_MARMA),
    "multiplicative": (MultiplicativeEstimator(r=0, s=1), {"scale": dist.Wishart(6.0, np.eye(2))}),
}


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_priors_draws_and_its_density_agree_and_it_has_mass_one(name, is_given):
    """By importance sampling from a t law around the draws."""
    (estimator, own), y = ESTIMATORS[name], helpers.var_series(0.3 * MIXED[0], 4.0, 60) * [3, 0.5]
    data = Dataset.of(y[:, 0] if name == "marma" else y, None, None, several=name != "marma")
    plan = Plan.of(estimator.specify(data), data, GIVEN | own if is_given else None)
    sample = framed(data.values, data.regressors, plan.specification)
    likelihood = plan.specification.problem(sample).likelihood
    prior = plan.kind(likelihood.coordinates, plan.given)
    box = prior.box(likelihood.box)
    points = jax.jit(jax.vmap(lambda z: (prior.log_prob(z, z == z), prior.model(z).params)))
    proposal = stats.multivariate_t(np.zeros(len(box.lower)), 4, df=3, seed=0)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        drawn = jax.jit(jax.vmap(lambda key: prior.sample(key, box).params))(
            jax.random.split(KEY, 4000)
        )
        for _ in range(6):
            z = proposal.rvs(50_000)
            log_prior, params = map(np.asarray, points(z))
            log_weights = np.nan_to_num(log_prior, nan=-np.inf) - proposal.logpdf(z)
            weights = special.softmax(log_weights)
            scatter = np.cov(z.T, aweights=weights) + 0.01 * np.eye(z.shape[1])
            proposal = stats.multivariate_t(weights @ z, scatter, df=3, seed=1)
    assert abs(special.logsumexp(log_weights) - np.log(len(z))) < 0.05
    for level in (0.2, 0.8):
        assert_allclose(weights @ (params < np.quantile(drawn, level, axis=0)), level, atol=0.04)


def test_a_vars_prior_draws_have_each_number_of_noncausal_roots_as_stated():
    y = np.exp(helpers.var_series(MIXED[0], 4.0, 100).cumsum(axis=0) / 50)
    priors = {"n_noncausal": dist.Binomial(2, 0.3), "df": dist.Gamma(8.0, 2.0)}
    params = jm.bayes.fit_var(y, log=True, diff=1, priors=priors, **BRIEF).fit.prior_params
    counts = np.sum(np.abs(np.linalg.eigvals(params[:, :4].reshape(-1, 2, 2))) > 1, axis=1)
    assert stats.chisquare(np.bincount(counts), 1000 * stats.binom.pmf([0, 1, 2], 2, 0.3))[1] > 1e-3
    assert stats.kstest(params[:, 7], stats.gamma(8, scale=0.5).cdf).pvalue > 1e-3


def test_a_predictive_check_passes_the_true_model_and_fails_a_wrong_one():
    y = helpers.t_series([], [0.8], 1.5, 300)
    right, wrong = (jm.bayes.fit_mar(y, r, 1 - r, **BRIEF) for r in (0, 1))
    assert right.predictive_check().table["pvalue"].min() > 0.01
    check = wrong.predictive_check()
    assert "does not reproduce: jumps less crashes" in str(check)
    assert sum(ax.get_visible() for ax in check.plot().axes) == 5
    own = right.predictive_check({"median": np.median}, replications=50)
    assert own.table.loc["median", "observed"] == np.median(y)
    assert own.simulated.shape == (50, 1)


def test_chains_too_short_to_judge_get_a_message_and_no_infinity():
    values = np.random.default_rng(0).normal(size=(2, 30, 3))
    r_hat, size = convergence(values, np.broadcast_to(np.arange(30) < 10, (2, 30)))
    assert np.isnan(r_hat).all()
    assert "too short to tell" in " ".join(about_the_chains(pd.Series(r_hat), size.min()))


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (dist.Uniform(-0.85, 0.85), stats.uniform(-0.85, 1.7)),
        helpers.slow(dist.Uniform(0.0, 0.5), stats.uniform(0, 0.5)),
        helpers.slow(dist.Normal(0.0, 5.0), stats.truncnorm(-0.2, 0.2, 0, 5)),
    ],
)
def test_a_prior_may_end_inside_the_range_of_its_parameter_or_beyond_it(prior, density):
    """With the first, the heaviest mode lies against the bound."""
    y = helpers.t_series([0.2], [0.9], 3.0, 300)
    options = {"const": False, "fixed": {"df": 3.0, "scale": 1.0}, "priors": {"psi": prior}}
    posterior = jm.bayes.fit_mar(y, 1, 1, **options, **BRIEF)
    phi, psi = np.arange(-0.998, 1, 0.004), density.ppf(np.arange(0.0005, 1, 0.001))
    lagged = (y[1:] - each * y[:-1] for each in phi)
    heights = np.array(
        [stats.t.logpdf(u[:-1] - psi[:, None] * u[1:], 3).sum(axis=1) for u in lagged]
    )
    expected = special.logsumexp(heights) - np.log(heights.size)
    assert_allclose(posterior.log_marginal_likelihood, expected, atol=0.05)
    mean = special.softmax(heights).sum(axis=0) @ psi
    assert_allclose(posterior.samples["psi"].mean(), mean, atol=0.01)


def test_too_few_errors_between_the_gaps_are_refused():
    y = np.where(np.arange(100) % 5 == 2, np.nan, helpers.t_series([], [0.5], 3.0, 100))
    with pytest.raises(ValueError, match="errors touch no gap"):
        jm.bayes.select_mar(y, 2, missing="skip", key=KEY)


def test_a_forecast_over_orders_is_the_mixture_of_each_orders():
    y = np.exp(helpers.t_series([], [0.6], 8.0, 80, seed=2) / 10)
    y = np.append(y, 1.5 * y.max())
    orders = jm.bayes.select_mar(y, 1, log=True, key=KEY)
    level, shares = 0.8 * y[-1], orders.table.set_index(["r", "s"])["probability"]
    each = [
        jm.bayes.fit_mar(y[1 - r : len(y)], r, s, log=True, **BRIEF).get_forecast(2).cdf(level)
        for r, s in shares.index
    ]
    assert_allclose(orders.get_forecast(2).cdf(level), shares.to_numpy() @ each, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scale", "marma"])
def test_simulation_based_calibration(name):
    """Talts and others (2018). The likelihood omits the sample's ends, which matter little here."""
    generator, ranks = np.random.default_rng(0), []
    priors = {
        "df": dist.LogNormal(1.2, 0.4),
        "scale": dist.LogNormal(0.0, 0.5),
        "const": dist.Normal(0.0, 0.5),
        "psi": dist.Beta(4.0, 4.0),
    }
    own = {"impact": dist.Beta(4.0, 30.0), "persistence": dist.Beta(16.0, 4.0)}
    priors |= own if name == "scale" else {"theta": dist.Normal(0.0, 0.3)}
    simulate = jax.jit(lambda model, key: model.simulate(key, 300))
    for index in range(200):
        keys = jax.random.split(jax.random.fold_in(KEY, index))
        law = jm.StudentT(*np.exp(generator.normal([1.2, 0], [0.4, 0.5])))
        psi, const = generator.beta(4, 4), generator.normal(0, 0.5)
        if name == "scale":
            volatility = jm.ScoreDriven(generator.beta(4, 30), generator.beta(16, 4))
            model = jm.MAR([], [psi], law, const, volatility=volatility)
            fit = partial(jm.bayes.fit_mar, volatility="gas")
        else:
            theta = stats.truncnorm.rvs(-1 / 0.3, 1 / 0.3, scale=0.3, random_state=generator)
            model = jm.MARMA([], [psi], [theta], [], law, const)
            fit = partial(jm.bayes.fit_marma, ma_lags=1)
        y = np.asarray(simulate(model, keys[0]))
        draws = fit(y, 0, 1, priors=priors, **BRIEF | {"key": keys[1]}).to_frame()
        ranks.append((draws[::6][:99] < model.params).sum())
    assert helpers.ranks_are_uniform(ranks, name)
