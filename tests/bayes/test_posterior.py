import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima_process import arma_pacf

import jaxmar as jm
from jaxmar.bayes.priors.root_counts import count_prior
from jaxmar.bayes.priors.vector import var_log_prior
from jaxmar.estimation.var.problem import VARProblem
from jaxmar.estimation.var.specification import specify_var
from tests import helpers
from tests.helpers import KEY, MIXED, t_series

KNOWN = {"fixed": {"df": 4.0, "scale": 1.0}, "const": False}
GRID = np.linspace(-1, 1, 601)[1:-1]


def log_likelihood_on_the_grid(y):
    """A row for each phi and a column for each psi."""
    u = y[1:] - GRID[:, None] * y[:-1]
    return np.array(
        [stats.t.logpdf(row[:-1] - GRID[:, None] * row[1:], 4).sum(axis=1) for row in u]
    )


@pytest.fixture(scope="module")
def bimodal():
    """The first sample in which the smaller of two modes has at least a fifth of the mass."""
    for seed in range(100):
        heights = log_likelihood_on_the_grid(y := t_series([-0.3], [0.7], 4, 60, seed))
        if 0.2 < (share := np.triu(special.softmax(heights)).sum()) < 0.8:
            evidence = special.logsumexp(heights) + np.log((GRID[1] - GRID[0]) ** 2 / 4)
            return y, share, evidence, jm.bayes.fit_mar(y, 1, 1, key=KEY, draws=12_000, **KNOWN)
    raise AssertionError("no sample has two such modes")


def test_mode_weights_and_the_marginal_likelihood_match_a_grid(bimodal):
    _, share, evidence, posterior = bimodal
    found = np.mean(posterior.samples["psi"] > posterior.samples["phi"])
    helpers.report(
        "share and log evidence, less the grid's",
        (share, found - share, posterior.log_marginal_likelihood - evidence),
    )
    assert abs(found - share) < 0.02
    assert abs(posterior.log_marginal_likelihood - evidence) < min(
        0.05, 4 * posterior.log_marginal_likelihood_error
    )
    assert len(posterior.modes) == 2
    assert "r_hat" in str(posterior.summary())


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_export_forecast_and_saving(bimodal, tmp_path):
    y, _, _, posterior = bimodal
    pointwise = posterior.to_arviz().log_likelihood["y"].to_numpy()
    phi, psi = posterior.samples["phi"][-1], posterior.samples["psi"][-1]
    assert_allclose(pointwise[-1, -1], stats.t.logpdf(helpers.residuals(phi, psi, 0, y), 4))
    posterior.save(tmp_path / "posterior.npz")
    assert str(jm.load(tmp_path / "posterior.npz").summary()) == str(posterior.summary())
    models = (
        jm.MAR(phi, psi, jm.StudentT(4.0))
        for phi, psi in zip(*(posterior.samples[k][::100] for k in ("phi", "psi")), strict=True)
    )
    median = posterior.forecast(1).iloc[0]
    assert (
        abs(
            np.mean([jm.forecast(each, y, 1, key=KEY, draws=50).cdf(median) for each in models])
            - 0.5
        )
        < 0.04
    )


def test_order_probabilities_match_a_grid(bimodal):
    y = bimodal[0]
    selection = jm.bayes.select_mar(y, 2, key=KEY, **KNOWN)
    assert "MAR(1, 1)" in str(selection)
    heights, step = log_likelihood_on_the_grid(y[1:-1]), (GRID[1] - GRID[0]) / 2
    exact = {
        "MAR(1, 1)": special.logsumexp(heights) + 2 * np.log(step),
        "MAR(0, 1)": special.logsumexp(heights[299]) + np.log(step),
        "MAR(0, 0)": heights[299, 299],
    }
    assert_allclose(
        selection.table.loc[list(exact), "log_marginal"], list(exact.values()), atol=0.02
    )
    assert_allclose(
        selection.n_noncausal["probability"], selection.table.groupby("s")["probability"].sum()
    )


def test_the_vars_prior_has_the_jacobian_of_its_map():
    y = jax.numpy.asarray(helpers.var_series(MIXED[0], 4, 50) * [3, 0.1])
    specification = specify_var(2, 1)
    coordinates = VARProblem(specification.frame(y, None), specification).likelihood.coordinates
    priors = {
        "coefs": dist.Normal(0.0, 3.0),
        "scale": dist.Wishart(4.0, np.eye(2)),
        "df": dist.Gamma(2.0, 0.1),
        "const": dist.Normal(),
    }
    priors["n_noncausal"] = count_prior(priors, 2, 1, None)
    x = jax.numpy.array([1.0, 0.3, 0.8, -0.2, 0.1, 0.4, -0.9, 0.2, 0.5, 1.2])
    model, jacobian = coordinates.model(x), jax.jacfwd(lambda x: coordinates.model(x).params)(x)
    expected = stats.norm.logpdf(model.coefs, 0, 3).sum() + stats.norm.logpdf(model.const).sum()
    expected += stats.wishart.logpdf(
        np.asarray(model.noise.scale), 4, np.eye(2)
    ) + stats.gamma.logpdf(model.noise.df, 2, scale=10)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert_allclose(
            var_log_prior(coordinates, priors, x, x < 9), expected + np.linalg.slogdet(jacobian)[1]
        )


def test_the_building_blocks_make_a_numpyro_model():
    y = t_series([0.3], [0.6, 0.2], 3, 40)

    def model():
        phi, psi = jm.bayes.stationary_prior("phi", 1), jm.bayes.stationary_prior("psi", 2)
        numpyro.sample("extra", jm.bayes.ErrorLaw(jm.Stable(1.0)), obs=2.0)
        numpyro.sample("y", jm.bayes.Series(jm.MAR(phi, psi, jm.StudentT(3.0)), 40), obs=y)

    values = {"phi_partials": jax.numpy.array([0.3]), "psi_partials": jax.numpy.array([0.75, 0.2])}
    expected = (
        stats.t.logpdf(helpers.residuals([0.3], [0.6, 0.2], 0, y), 3).sum()
        + stats.cauchy.logpdf(2)
        - 3 * np.log(2)
    )
    assert_allclose(numpyro.infer.util.log_density(model, (), {}, values)[0], expected)
    law = jm.bayes.ErrorLaw(jm.Cauchy())
    assert_allclose([law.cdf(1.0), law.icdf(0.75)], [0.75, 1])
    assert_allclose(law.sample(KEY, (3,)), jm.Cauchy().sample(KEY, 3))
    series = jm.bayes.Series(jm.MixedVAR(MIXED, jm.MultivariateNormal(np.eye(2))), 5)
    assert series.log_prob(series.sample(KEY, (3,))).shape == (3,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"nu": dist.Normal()}}, "priors must map"),
        ({"fixed": {"phi1": 0.1}}, "narrow prior"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.bayes.fit_mar(t_series([0.3], [0.6], 3, 40), key=KEY, **options)


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_a_causal_gaussian_var_has_the_posterior_of_a_regression():
    y = helpers.var_series([[0.5, 0.2], [0.1, -0.3]], 1e6, 400)
    options = {"n_noncausal": 0, "draws": 1000, "chains": 2, "warmup": 100}
    posterior, exact = jm.bayes.fit_var(y, 1, "normal", key=KEY, **options), VAR(y).fit(1)
    coefs, errors = posterior.samples["coefs"][:, 0], exact.stderr[1:].T
    assert (np.abs(coefs.mean(axis=0) - exact.coefs[0]) < 0.2 * errors).all()
    assert_allclose(coefs.std(axis=0), errors, rtol=0.12)
    assert_allclose(posterior.n_noncausal["probability"], [1, 0, 0], atol=1e-12)
    assert list(posterior.n_noncausal["prior"]) == [1, 0, 0]


def test_a_users_prior_for_the_coefficients_is_left_as_it_is():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    for prior, held in ((flat, None), (dist.Normal(0, 0.1), 2)):
        assert not count_prior({"coefs": prior}, 2, 1, held).log_weights.any()
    with pytest.raises(ValueError, match="not seen to give 1 noncausal"):
        count_prior(
            {"coefs": dist.Normal(0, 0.1), "n_noncausal": dist.Binomial(2, 0.5)}, 2, 1, None
        )


@pytest.mark.parametrize(("n", "p"), [(2, 1), (3, 2), (5, 2)])
def test_each_number_of_noncausal_roots_is_equally_likely_beforehand(n, p):
    prior, generator = count_prior({}, n, p, None), np.random.default_rng(1)
    for count in (0, 1, n * p):
        scales = prior.shrinkages[count] ** np.arange(1, p + 1)
        coefs = generator.standard_t(3, (6000, p, n, n)) * scales[:, None, None]
        companions = np.tile(np.eye(n * p, k=-n), (6000, 1, 1))
        companions[:, :n] = np.concatenate(list(coefs.swapaxes(0, 1)), axis=2)
        share = np.mean(np.sum(np.abs(np.linalg.eigvals(companions)) > 1, axis=1) == count)
        assert_allclose(share * np.exp(prior.log_weights[count]), 1 / (n * p + 1), rtol=0.2)


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_the_posterior_odds_of_a_noncausal_root_follow_the_stated_prior():
    """With normal errors the data hardly tell the two sides apart."""
    y, options = helpers.t_series([0.6], [], 1e6, 150)[:, None], {"draws": 100, "chains": 2}

    def odds(**priors):
        table = jm.bayes.fit_var(y, 1, key=KEY, priors=priors, warmup=30, **options)
        table = table.n_noncausal
        return table["probability"][1] / table["probability"][0], list(table["prior"])

    (even, default), (tilted, given) = odds(), odds(n_noncausal=dist.Bernoulli(0.8))
    assert_allclose([default, given], [[0.5, 0.5], [0.2, 0.8]])
    assert_allclose(tilted / even, 4, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mar", "var"])
def test_a_long_sample_agrees_with_maximum_likelihood(kind):
    y = t_series([0.3], [0.8], 4, 2000) if kind == "mar" else helpers.var_series(MIXED[0], 6, 2000)
    fit, posterior = getattr(jm, f"fit_{kind}")(y), getattr(jm.bayes, f"fit_{kind}")(y, key=KEY)
    table = posterior.summary_frame()
    gaps, ratios = (table["mean"] - fit.params).abs() / fit.bse, table["sd"] / fit.bse
    helpers.report(
        "largest gap in errors, and ratios of spreads", (gaps.max(), ratios.min(), ratios.max())
    )
    assert gaps.max() < 0.3
    assert_allclose(ratios, 1, atol=0.1)
    if kind == "var":
        assert posterior.n_noncausal["probability"][1] > 0.99
        assert_allclose(posterior.forecast(2), fit.forecast(2), atol=0.1)


@pytest.mark.slow
def test_brent_is_sampled_cleanly():
    posterior = jm.bayes.fit_mar(jm.datasets.load_oil()["Brent"], 1, 1, detrend=1, key=KEY)
    helpers.report("modes", posterior.modes.iloc[:, :5].to_dict("list"))
    assert (posterior.modes["r_hat"] < 1.01).all()
    assert posterior.modes["divergences"].sum() == 0
    assert posterior.summary_frame()["ess"].min() > 1000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_simulation_based_calibration():
    """The likelihood omits the ends of the sample, which matter little in series this long."""
    generator, ranks = np.random.default_rng(0), []
    priors = {
        "df": dist.LogNormal(1.2, 0.4),
        "scale": dist.LogNormal(0.0, 0.5),
        "const": dist.Normal(0.0, 0.5),
    }
    priors |= dict.fromkeys(["phi", "psi"], dist.Normal(0.0, 0.4))
    for index in range(300):
        phi, psi = stats.truncnorm.rvs(-2.5, 2.5, scale=0.4, size=2, random_state=generator)
        df, scale, const = *np.exp(generator.normal([1.2, 0], [0.4, 0.5])), generator.normal(0, 0.5)
        y = helpers.simulate([phi], [psi], const + scale * generator.standard_t(df, 1200))
        draws = jm.bayes.fit_mar(
            y, key=jax.random.fold_in(KEY, index), priors=priors, draws=600, chains=2, warmup=100
        ).to_frame()
        ranks.append((draws[::6][:99] < [phi, psi, df, scale, const]).sum())
    pvalues = [
        stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue
        for column in np.transpose(ranks)
    ]
    helpers.report("p-values of uniform ranks", np.round(pvalues, 3))
    assert min(pvalues) > 0.01 / 5


@pytest.mark.parametrize(("series", "order"), [(3, 3), (50, 2), (4, 1)])
def test_a_stationary_prior_in_a_plate_gives_each_series_its_own_polynomial(series, order):
    seeded = numpyro.handlers.seed(rng_seed=0)
    with numpyro.handlers.trace() as sites, seeded, numpyro.plate("series", series):
        coefs = jm.bayes.stationary_prior("psi", order)
    assert coefs.shape == (series, order)
    for own, partials in zip(coefs, sites["psi_partials"]["value"], strict=True):
        assert_allclose(arma_pacf(np.r_[1, -own], [1], order + 1)[1:], partials, atol=1e-6)
