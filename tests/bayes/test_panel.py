import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy import stats

import jaxmar as jm
from jaxmar.bayes.priors.base import NORMALS
from tests import helpers
from tests.helpers import KEY

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
PRIORS = {"scale": dist.LogNormal(0.0, 0.5), "const": dist.Normal(0.0, 0.5)}


def panel_of(psis, nobs, seed=0):
    columns = [helpers.t_series([], [psi], 3.0, nobs, 100 * seed + k) for k, psi in enumerate(psis)]
    return pd.DataFrame(np.transpose(columns))


@pytest.mark.slow
def test_the_posterior_is_that_of_the_same_model_in_numpyro():
    data = panel_of([0.3, 0.5, 0.6, 0.7, 0.8], 50)

    def model():
        centre = numpyro.sample("centre", dist.Normal(np.array([0, np.log(4)]), np.array([1.5, 1])))
        spread = numpyro.sample("spread", dist.HalfNormal(np.full(2, 0.5)))
        with numpyro.plate("series", 5):
            offsets = numpyro.sample("offsets", dist.Normal(np.zeros(2)).to_event(1))
            scale, const = (numpyro.sample(name, PRIORS[name]) for name in ("scale", "const"))
            free = centre + spread * offsets
            psi = numpyro.deterministic("psi", jax.numpy.tanh(free[:, :1]))
            df = numpyro.deterministic("df", jax.numpy.exp(free[:, 1]))
            series = jm.bayes.Series(jm.MAR([], psi, jm.StudentT(df, scale), const), 50)
            numpyro.sample("y", series, obs=data.to_numpy().T)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sampler = NUTS(model, target_accept_prob=0.95, init_strategy=init_to_median)
        mcmc = MCMC(sampler, num_warmup=400, num_samples=4000, progress_bar=False)
        mcmc.run(KEY)
    samples = jm.bayes.fit_panel(data, 0, 1, key=KEY, priors=PRIORS).samples
    for name in ("psi", "df", "scale", "const"):
        for level in (0.1, 0.5, 0.9):
            below = samples[name] < np.quantile(mcmc.get_samples()[name], level, axis=0)
            assert_allclose(below.mean(axis=0), level, atol=0.05)


@pytest.fixture(scope="module")
def divided():
    """Four series whose large root is a lead and four whose is a lag, of all sizes and lengths."""
    roots = [([0.2], [0.85])] * 4 + [([0.85], [0.2])] * 4
    series = {
        f"s{k}": pd.Series(10.0 ** (k - 4) * helpers.t_series(phi, psi, 2.0, 120 + 10 * k, k))
        for k, (phi, psi) in enumerate(roots)
    }
    return pd.DataFrame(series), jm.bayes.fit_panel(pd.DataFrame(series), key=KEY)


def test_series_may_disagree_on_the_lead(divided):
    _, posterior = divided
    assert posterior.samples["psi"].shape == (4000, 8, 1)
    assert posterior.warnings == []
    assert_allclose(posterior.samples["psi"].mean(axis=0)[:, 0], [0.85] * 4 + [0.2] * 4, atol=0.05)
    # Four of eight under a uniform prior.
    assert stats.kstest(posterior.population["share led"], stats.beta(5, 5).cdf).statistic < 0.05


def test_a_panel_prints_draws_forecasts_and_is_saved(divided, tmp_path):
    data, posterior = divided
    posterior.save(tmp_path / "panel")
    loaded = jm.load(tmp_path / "panel")
    assert str(loaded.summary()) == str(posterior.summary())
    assert list(loaded) == list(data)
    assert (
        loaded.summary_frame().loc[("s1", "psi1"), "mean"] == loaded["s1"].to_frame()["psi1"].mean()
    )
    assert [ax.get_title() for ax in loaded.plot_forest().axes] == ["phi1", "psi1", "df"]
    own = jm.fit_mar(data["s6"]).get_forecast(1).quantile([0.25, 0.75])
    pooled = loaded["s6"].get_forecast(1).quantile([0.25, 0.75])
    assert_allclose(pooled, own, atol=0.2 * np.ptp(own.to_numpy()))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data[[0]], {}, "at least two"),
        (lambda data: data.assign(flat=1.0), {}, "Series 'flat'"),
        (lambda data: data, {"log": True}, "Series 0"),
        (lambda data: data, {"priors": {"psi": dist.Normal()}}, "priors must map"),
        (lambda data: data, {"spread": 0}, "spread must be positive"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        jm.bayes.fit_panel(change(panel_of([0.5, 0.6], 50)), 0, 1, key=KEY, **options)


@pytest.mark.slow
def test_pooling_halves_the_squared_error():
    psis, errors = np.linspace(0.7, 0.8, 20), []
    for seed in range(20):
        data = panel_of(psis, 50, seed)
        pooled = jm.bayes.fit_panel(data, 0, 1, key=KEY, draws=1000).samples["psi"].mean(axis=0)
        errors.append([(pooled[:, 0] - psis) ** 2, (jm.fit_panel(data, 0, 1)["psi1"] - psis) ** 2])
    ratios = np.divide(*np.mean(errors, axis=2).T)
    ratio = np.divide(*np.mean(errors, axis=(0, 2)))
    helpers.report(
        "squared error over that of separate fits", f"{ratio:.2f}, at most {ratios.max():.2f}"
    )
    assert ratio < 0.5


@pytest.mark.slow
def test_the_commodities_run_as_one_panel(real_data):
    data = pd.read_csv(real_data / "commodities_monthly.csv", index_col=0, parse_dates=True)
    posterior = jm.bayes.fit_panel(data["1980":], 1, 1, log=True, key=KEY)
    tables = pd.concat([posterior.summary().tables[0], posterior.summary_frame()])
    helpers.report("the panel", f"\n{posterior.summary()}")
    assert tables["r_hat"].max() < 1.01


@pytest.mark.slow
def test_simulation_based_calibration(monkeypatch):
    """Talts and others (2018), with centres that avoid unit roots and tails beyond float64."""
    monkeypatch.setitem(NORMALS, "df", (np.log(4), 0.5))
    monkeypatch.setattr("jaxmar.bayes.panel._OF_A_PARTIAL", (0.0, 0.5))
    generator, ranks = np.random.default_rng(0), []
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    for index in range(200):
        centres = generator.normal([0, np.log(4)], 0.5)
        spreads = np.abs(generator.normal(0, 0.2, 2))
        columns = []
        for free in generator.normal(centres, spreads, (6, 2)):
            scale, const = np.exp(generator.normal(0, 0.5)), generator.normal(0, 0.5)
            errors = const + scale * generator.standard_t(np.exp(free[1]), 1200)
            columns.append(helpers.simulate([], [np.tanh(free[0])], errors))
        options = {"priors": PRIORS, "spread": 0.2, "draws": 600, "chains": 2, "warmup": 100}
        key = jax.random.fold_in(KEY, index)
        table = jm.bayes.fit_panel(pd.DataFrame(np.transpose(columns)), 0, 1, key=key, **options)
        psi = np.tanh(centres[0] + spreads[0] * nodes)
        mean = np.average(psi, weights=weights)
        deviation = np.sqrt(np.average((psi - mean) ** 2, weights=weights))
        truth = [mean, deviation, np.exp(centres[1] + spreads[1] ** 2 / 2)]
        ranks.append((table.population.iloc[::6, :3][:99] < truth).sum())
    assert helpers.ranks_are_uniform(ranks, "the population")
