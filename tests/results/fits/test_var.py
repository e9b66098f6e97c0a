import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.api import VAR

import jaxmar as jm
from jaxmar._utils.frames import frame_length
from jaxmar.estimation.var.specification import SEARCHES
from jaxmar.fitting.keys import key_from_seed
from jaxmar.forecasting.joint_mode import joint_mode
from tests import helpers
from tests.helpers import MIXED

pytestmark = pytest.mark.filterwarnings("ignore:Fits with")


@pytest.fixture(scope="module")
def data():
    dates = pd.date_range("2000-01-01", periods=250, freq="MS")
    return pd.DataFrame(helpers.var_series(MIXED[0], 4, 250) + 10, dates, ["gold", "tin"])


@pytest.fixture(scope="module")
def fit(data):
    return jm.fit_var(data)


def test_results_are_labelled_and_agree_with_the_model(data, fit):
    assert fit.n_noncausal == 1
    assert fit.params["phi1[gold,tin]"] == fit.model.coefs[0, 0, 1]
    assert (np.abs(fit.params.iloc[:4] - MIXED.ravel()) < 3 * fit.bse.iloc[:4]).all()
    assert_allclose(fit.llf, fit.model.log_likelihood(data))
    (matrix,), const, y = fit.model.coefs, fit.model.const, data.to_numpy()
    assert_allclose(fit.resid, y[1:] - const - y[:-1] @ matrix.T, atol=1e-10)
    centred, (roots, axes) = y - np.linalg.solve(np.eye(2) - matrix, const), np.linalg.eig(matrix)
    outside = (axes * (np.abs(roots) > 1)) @ np.linalg.inv(axes)
    assert_allclose(fit.components["noncausal"], centred @ outside.real.T, atol=1e-8)
    weights = fit.state_weights.to_numpy()
    assert_allclose(weights @ matrix, np.sort(roots.real)[:, None] * weights, atol=1e-10)
    assert_allclose(fit.states, centred @ weights.T, atol=1e-8)
    assert_allclose(fit.hqic, -2 * fit.llf + 20 * np.log(np.log(249)))
    assert list(fit.allocations.index) == [0, 1, 2, "0, Gaussian"]
    assert_allclose(fit.allocations.loc["0, Gaussian", "llf"], VAR(data).fit(1).llf)
    assert_allclose(fit.allocations.loc[2, "llf"], jm.fit_var(data, n_noncausal=2).llf)
    assert "scale[gold,tin]" in str(fit.summary())


def test_a_gaussian_causal_fit_and_its_order_match_statsmodels(data):
    selection, theirs = jm.select_var(data, 5, "normal", criterion="aic"), VAR(data)
    criteria = np.array(theirs.select_order(5).ics["aic"][1:])
    assert_allclose(
        selection.table["delta"].sort_index(), 245 * (criteria - criteria.min()), atol=1e-8
    )
    assert "ranked by AIC" in str(selection)
    ours, theirs = selection.best, theirs.fit(selection.best.model.p)
    assert_allclose(ours.model.coefs, theirs.coefs, atol=1e-8)
    assert_allclose(ours.model.const, theirs.intercept, atol=1e-7)
    assert_allclose(ours.model.noise.scale, theirs.sigma_u_mle, atol=1e-8)
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(
        ours.irf(4, True).table["value"]["tin", "gold"].loc[0:],
        theirs.orth_ma_rep(4, np.linalg.cholesky(theirs.sigma_u_mle))[:, 1, 0],
        atol=1e-7,
    )


def test_forecasts_and_backcasts_are_dated(data, fit):
    forecast = fit.get_forecast(2)
    plain = jm.forecast(fit.model, data, 2, key=helpers.KEY)
    assert_allclose(forecast.conf_int(0.2)["tin"], plain.interval(0.8)[..., 1], atol=0.1)
    assert forecast.median().index.equals(pd.date_range("2020-11-01", periods=2, freq="MS"))
    assert forecast.probability(lambda path: path[0, 1] < 10) == forecast["tin"].cdf(10).iloc[0]
    assert (
        forecast.plot_contour()
        .collections[0]
        .get_paths()[-1]
        .contains_point(forecast.median().to_numpy()[0])
    )
    assert [ax.get_title() for ax in forecast.plot().axes] == [
        "Forecast of gold",
        "Forecast of tin",
    ]
    assert "2020-12-01" in str(forecast)
    paths = forecast.paths["tin"]
    assert_allclose(forecast.mean()["tin"], paths.mean(axis=1))
    assert_allclose(forecast.quantile(0.3)["tin"], paths.quantile(0.3, axis=1))
    assert_allclose(
        forecast.crash_probability(0.1)["tin"].iloc[0],
        np.mean(paths.iloc[0] <= 0.9 * data["tin"].iloc[-1]),
    )
    assert fit.backcast(2).index.equals(pd.date_range("1999-11-01", periods=2, freq="MS"))


def test_the_bubble_analysis_is_consistent(data, fit):
    innovations, state = fit.innovations(), fit.states["noncausal1"]
    breaches = state.to_numpy()[1:] < fit.state_value_at_risk(0.1).to_numpy()[:-1]
    assert_allclose(breaches, innovations["noncausal"] < -1.2815515)
    responses = fit.bubble_shock([-1, 2], 3, at="2010-01-01", draws=20)
    assert (np.sign(responses.table.loc["noncausal state", "median"]) == [-1] * 3 + [1] * 3).all()
    assert len(responses.plot().axes) == 3
    assert_allclose(fit.plot_states().axes[1].lines[0].get_ydata(), state)


def test_the_bootstrap_gives_errors_and_bands():
    fit = jm.fit_var(helpers.var_series(MIXED[0], 4, 1000), search="quick")
    bootstrap = fit.bootstrap(400)
    spread = (bootstrap.params.quantile(0.75) - bootstrap.params.quantile(0.25)) / 1.349
    # Three Monte Carlo errors of such a spread, 1.17 / sqrt(400).
    assert_allclose(spread, fit.bse, rtol=0.18)
    responses = fit.irf(3, bootstrap=bootstrap)
    assert responses.table.eval("lower < value < upper").all()
    assert len(responses.plot().axes) == 4
    diagnostics = fit.diagnostics(4)
    assert diagnostics.tests["pvalue"].iloc[:3].min() > 0.01
    assert len(diagnostics.plot().axes) == 8


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
@pytest.mark.parametrize(
    ("search", "p", "count"), [("thorough", 1, 12), *(helpers.slow(x, 2, 200) for x in SEARCHES)]
)
def test_every_door_reaches_the_same_optimum_at_the_same_depth(search, p, count):
    truth = jm.MixedVAR(
        helpers.var_with_roots([0.5, 2.0, 0.3, -1.4][: 2 * p]), jm.MultivariateT(4.0, np.eye(2))
    )
    fit = jm.fit_var(np.asarray(truth.simulate(helpers.KEY, 100)), p, search=search)
    refits = fit.bootstrap(count).replications.estimates
    keys = [jax.random.fold_in(key_from_seed(0), index) for index in range(count)]
    samples = np.array([fit.model.simulate(key, frame_length(100))[:100] for key in keys])
    estimates = jm.map_series(lambda y: jm.estimate_var(y, p, search=search), samples)
    fits = [jm.fit_var(y, p, search=search) for y in samples]
    for each in (refits, estimates):
        gaps = np.abs(each.log_likelihood - [alone.llf for alone in fits])
        helpers.report(
            "samples that differ, and the largest gap", (np.sum(gaps > 1e-3), gaps.max())
        )
        assert gaps.max() < 1e-3
        assert list(each.model.n_noncausal) == [alone.n_noncausal for alone in fits]


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_a_confidence_set_widens_an_interval_as_the_estimates_vary():
    """For a normal AR(1) the ends of a refitted interval are about normal too."""
    fit = jm.fit_mar(helpers.t_series([0.5], [], 1e6, 200), 1, 0, "normal")
    row = fit.prediction_confidence_set(alpha=0.2, confidence=0.8, replications=200).iloc[0]
    assert_allclose(row[["lower", "upper"]], fit.get_forecast().conf_int(0.2).iloc[0])
    last, half = fit.fit.data.values[-1], (row["upper"] - row["lower"]) / 2
    phi, scale, const = (
        np.random.default_rng(0).multivariate_normal(np.zeros(3), fit.cov_params(), 10_000).T
    )
    needed = (half + np.abs(const + phi * last)) / (half + 1.28155 * scale)
    assert_allclose(row["factor"] - 1, np.quantile(needed, 0.8) - 1, rtol=0.25)
    assert_allclose(row["set_upper"] - row["set_lower"], 2 * half * row["factor"])


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_bootstrapped_components_keep_their_order_and_sign():
    law = jm.Independent([jm.StudentT(3.0)] * 2, [[1.0, 0.5], [-0.5, 1.0]])
    y = np.asarray(jm.MixedVAR(MIXED, law).simulate(helpers.KEY, 1000))
    fit = jm.fit_var(y, 1, "independent_t", start=jm.MixedVAR(MIXED, law))
    mixing = fit.bootstrap(40).params.filter(like="mixing")
    assert (np.sign(mixing) == np.sign(fit.params[mixing.columns])).all(axis=None)


def test_appending_keeps_the_model(data, fit):
    longer = fit.append(data.to_numpy()[:2])
    assert_allclose(longer.llf, fit.model.log_likelihood(np.vstack([data, data[:2]])))
    assert longer.resid.index[-1] == pd.Timestamp("2020-12-01")


def test_gcov_fits_and_tests():
    data = helpers.var_series([[0.7, -1.3], [0.0, 2.0]], 3, 1000)
    fit = jm.fit_var(data, method="gcov")
    assert fit.n_noncausal == 1
    assert np.isnan(fit.llf)
    series, transforms, lags = 2, 3, 3
    assert fit.specification_test().df == (series * transforms) ** 2 * lags - series**2
    assert_allclose(jm.gcov_test(fit.resid).statistic, fit.specification_test().statistic)
    assert jm.gcov_test(data).pvalue < 1e-6
    assert "GCov statistic" in str(fit.summary())
    assert repr(fit.model.noise) == "KernelDensity(<999 points>)"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(tin=3.0), "tin is constant"),
        (lambda y: y.assign(tin=2 * y["gold"] + 1), "collinear"),
        (lambda y: y[:8], "Too few observations"),
        (lambda y: y.drop(y.index[5]).reindex(y.index), "2000-06-01"),
        (lambda y: y.set_axis(["a", "a"], axis=1), "Rename"),
        (lambda y: y.to_numpy().T, "dates are in the rows"),
    ],
)
def test_bad_data_are_named(data, change, message):
    with pytest.raises(ValueError, match=message):
        jm.fit_var(change(data))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_the_published_data_reach_the_best_known_likelihoods(real_data):
    spread = pd.read_csv(real_data / "term_spread_quarterly.csv", index_col=0).iloc[:, :2]
    fit = jm.fit_var(spread - spread.mean(), 3, const=False)
    known = [-237.663, -229.635, -228.822, -224.339, -224.917, -226.658, -235.416, -255.952]
    helpers.report("term spread", fit.allocations["llf"].round(3).tolist())
    assert (fit.allocations["llf"] > np.array(known) - 0.001).all()
    fiscal = (
        100 * pd.read_csv(real_data / "us_fiscal_quarterly.csv", index_col=0).diff()["1955":"2001"]
    )
    fit = jm.fit_var(fiscal - fiscal.mean(), 2, const=False)
    helpers.report("fiscal", fit.allocations["llf"].round(3).tolist())
    assert_allclose(fit.allocations["llf"].iloc[-1], -918.409, atol=0.001)
    assert fit.llf > -874.966


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_a_backtest_equals_a_separate_fit(data):
    backtest = jm.fit_var(data, detrend=1).backtest(2, first=240, stride=4, draws=5000)
    rows = backtest.table.query("model == 'mixed' and series == 'tin'")
    rows = rows[rows["origin"] == data.index[239]]
    forecast = jm.fit_var(data[:240], detrend=1).get_forecast(2)["tin"]
    assert_allclose(rows["median"], forecast.median(), atol=0.06)
    assert_allclose(rows["pit"], np.diag(forecast.cdf(data["tin"].iloc[240:242])), atol=0.03)
    assert len(backtest.summary()) == 8
    assert len(backtest.plot().axes) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
@pytest.mark.parametrize("pair", ["oil", "crypto"])
def test_the_whole_bubble_analysis_runs_on_real_prices(pair, request):
    if pair == "oil":
        prices = jm.datasets.load_oil()
    else:
        prices = pd.read_csv(
            request.getfixturevalue("real_data") / "btc_eth_daily.csv", index_col=0
        )["2021-07-21":"2022-04-03"]
    fit = jm.fit_var(
        prices, 1, method="gcov", detrend=2, transforms="powers", lags=10, n_noncausal=1
    )
    helpers.report(
        "roots and criterion", (fit.model.roots, fit.specification_test().statistic / fit.nobs)
    )
    interval = fit.get_forecast(1, stationary="kernel").conf_int(0.2).iloc[0].unstack()
    assert (interval.diff(axis=1)["upper"] < 2 * prices.std()).all()
    assert (np.abs(interval.mean(axis=1) - prices.iloc[-1]) < prices.std()).all()
    assert_allclose(fit.innovations().std(), 1, atol=0.2)
    assert (
        0.01
        < np.mean(
            fit.states["noncausal1"].to_numpy()[1:] < fit.state_value_at_risk().to_numpy()[:-1]
        )
        < 0.1
    )
    assert fit.bubble_shock(1.0, draws=100).table.loc[("noncausal state", 1.0, 1), "median"] > 0
    assert (
        fit.prediction_confidence_set(stationary="kernel").xs("factor", axis=1, level=1) > 1
    ).all(axis=None)


def test_the_joint_mode_of_a_causal_model_is_its_linear_forecast(data):
    causal = jm.fit_var(data * [1e-6, 1e6], n_noncausal=0, search="quick")
    forecast, model = causal.get_forecast(2), causal.model
    expected = model.const + model.coefs[0] @ (data.iloc[-1] * [1e-6, 1e6])
    assert_allclose(forecast.joint_mode(), expected, rtol=1e-4)
    assert forecast.joint_mode().name == forecast.index[0]
    with pytest.raises(ValueError, match="draws=500"):
        causal.get_forecast(draws=100).joint_mode()


@pytest.mark.parametrize(("log_odds", "distance"), [(-0.1, 20), (0.1, 20), (0.1, 2000)])
def test_the_joint_mode_is_the_higher_of_two_peaks(log_odds, distance):
    low, high = (stats.multivariate_t(k * np.arange(5.0), np.eye(5) + 2, 3) for k in (0, distance))
    for seed in range(5):
        draws = np.vstack([law.rvs(1000, random_state=seed + (law is low)) for law in (low, high)])
        mode = joint_mode(lambda x: np.logaddexp(low.logpdf(x), high.logpdf(x) + log_odds), draws)
        assert_allclose(mode, (high if log_odds > 0 else low).loc, atol=5e-3)


def test_state_variances_are_those_of_two_autoregressions(fit):
    pushes = (fit.resid @ fit.state_weights.T).var().to_numpy()
    expected = pushes / np.abs(1 - fit.model.roots[::-1] ** 2)
    assert_allclose(fit.state_variances["implied"], expected)
    assert_allclose(fit.state_variances["sample"], expected, rtol=0.2)


def test_a_density_from_the_sample_warns_in_a_record_bubble(data, fit):
    record = data.iloc[-1:].shift(1, freq="MS") + 30 * fit.model.decompose().A[:, 1]
    with pytest.warns(jm.FitWarning, match="far larger"):
        bubble = fit.append(record)
    with pytest.warns(jm.FitWarning, match="knows no larger bubble"):
        bubble.get_forecast(stationary="look_ahead", draws=1000)


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_structural_shocks_are_the_sources_up_to_order_and_sign():
    sources = np.random.default_rng(0).standard_t([3, 5], (1000, 2))
    y = signal.lfilter([1], [1, -0.5], sources @ [[1.0, 0.6], [-0.4, 2.0]], axis=0)
    fit = jm.fit_var(y, 1, "independent_t", n_noncausal=0)
    links = np.corrcoef(fit.structural_shocks().T, sources[1:].T)[:2, 2:]
    assert_allclose(np.sort(np.abs(links)), [[0, 1], [0, 1]], atol=0.15)
    for _, shocks in fit.structural_shocks(gaussian=True).items():
        assert stats.kstest(shocks, "norm").pvalue > 0.05
    with pytest.raises(ValueError, match="independent_t"):
        jm.fit_var(y, 1, n_noncausal=0).structural_shocks()
