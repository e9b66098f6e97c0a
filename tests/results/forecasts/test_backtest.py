import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tsa.stattools import acovf

import jaxmar as jm
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
OPTIONS = {"first": 300, "size": 0.1, "draws": 500}


@pytest.fixture(scope="module")
def backtest(brent):
    return jm.fit_mar(brent, log=True, detrend=jm.HodrickPrescott(129_600)).backtest(2, **OPTIONS)


def test_scores_are_those_of_a_separate_fit_in_the_users_units(brent, backtest):
    row = backtest.table.iloc[0]
    fit = jm.fit_mar(brent.iloc[:300], log=True, detrend=jm.HodrickPrescott(129_600))
    alone, outcome = fit.get_forecast(4), brent.iloc[300]
    low = alone.quantile(0.05).iloc[0]
    assert_allclose(row["log_score"], np.log(alone.pdf(outcome).iloc[0]))
    assert_allclose(row["tail_score"], max(0.05 * (outcome - low), 0.95 * (low - outcome)))
    assert_allclose(row["crash_probability"], alone.crash_probability(0.1).iloc[0])
    assert_allclose(
        row["crps"], stats.energy_distance(alone.paths.iloc[0], [outcome]) ** 2 / 2, rtol=0.1
    )


def test_crashes_are_counted_and_binned(brent, backtest):
    rows = backtest.table.query("step == 2 and model == 'AR(2)'")
    crashed = (brent.rolling(2).min().shift(-2) <= 0.9 * brent)[rows["origin"]]
    assert list(rows["crashed"]) == list(crashed)
    brier = np.mean((rows["crash_probability"].to_numpy() - crashed.to_numpy()) ** 2)
    assert_allclose(backtest.summary().loc[(2, "AR(2)"), "brier"], brier)
    bins = backtest.reliability().loc["AR(2)"]
    assert_allclose(bins["observed"] @ bins["origins"], crashed.sum())
    assert_allclose(backtest.plot_reliability().lines[0].get_ydata(), bins["observed"])


def test_diebold_mariano_is_a_t_test_that_allows_for_overlap(backtest):
    scores = backtest.table.set_index(["step", "origin", "model"])["crps"].unstack()
    gains, tests = scores["AR(2)"] - scores["MAR(1, 1)"], backtest.diebold_mariano("crps")
    assert_allclose(tests.loc[1].iloc[0], [gains[1].mean(), *stats.ttest_1samp(gains[1], 0)[:2]])
    n, (variance, first) = len(gains[2]), acovf(gains[2], nlag=1)
    statistic = gains[2].mean() * np.sqrt((n - 3 + 2 / n) / (variance + 2 * first))
    assert_allclose(tests.loc[2, "statistic"], statistic)


@pytest.mark.parametrize("one_sided", [False, True])
def test_later_data_change_no_forecast(brent, one_sided):
    def made(y):
        fit = jm.fit_mar(y, log=True, detrend=jm.HodrickPrescott(129_600, one_sided))
        table = fit.backtest(2, stride=30, **OPTIONS).table
        return table[table["origin"] <= y.index[329]][["median", "crash_probability"]]

    changed = brent.mask(brent.index > brent.index[329], 3 * brent)
    assert_frame_equal(made(brent), made(changed), check_exact=True)


def test_regressors_are_known_after_the_origin_and_failures_are_left_out():
    generator = np.random.default_rng(0)
    x = generator.normal(size=100)
    y = np.where(np.arange(100) < 30, 0.0, 2 * x + generator.normal(size=100))
    backtest = jm.fit_mar(y, 0, 0, "normal", exog=x).backtest(first=30, stride=50)
    assert list(backtest.table["status"][:2]) == ["CONSTANT", "CONVERGED"]
    assert_allclose(backtest.table["median"][1], np.polyval(np.polyfit(x[:80], y[:80], 1), x[80]))
    assert (backtest.summary()["origins"] == 1).all()
    assert "failed at 1 origins" in backtest.warnings[0]


def test_benchmarks_are_scored_on_request():
    fit = jm.fit_mar(helpers.t_series([0.5], [], 5, 300), 1, 0)
    table = fit.backtest(2, benchmarks=True, stride=10, **OPTIONS | {"first": 100})
    assert list(table.diebold_mariano().loc[1].index) == [
        "AR(1)",
        "random walk",
        "causal with scale",
    ]
    assert table.diebold_mariano("crps").loc[(2, "random walk"), "gain"] > 0


def test_an_interpolated_value_is_neither_an_origin_nor_an_outcome(brent):
    gappy = brent.mask(brent.index == brent.index[389])
    table = jm.fit_mar(gappy, missing="interpolate").backtest(2, **OPTIONS | {"first": 388}).table
    rows = table.query("model == 'AR(2)'")
    pairs = zip(brent.index.get_indexer(rows["origin"]), rows["step"], strict=True)
    assert list(pairs) == [(387, 1), (388, 2), (390, 1), (390, 2), (391, 1)]


def test_a_selection_is_repeated_at_each_origin():
    """Only after the origin does a lag come to matter."""
    y = np.append(helpers.t_series([], [], 5, 100), helpers.t_series([0.9], [], 5, 200))
    selection, early = jm.select_mar(y, 1), jm.select_mar(y[:100], 1).best
    assert (early.model.r + early.model.s, selection.best.model.r) == (0, 1)
    row = selection.backtest(2, **OPTIONS | {"first": 100, "stride": 200}).table.iloc[0]
    assert_allclose(row["median"], early.params["const"])


def test_between_fits_the_forecast_is_that_after_append(brent):
    options = {"log": True, "detrend": 1, "seasonal": True}
    test = jm.fit_mar(brent, **options).backtest(2, refit_every=12, stride=4, **OPTIONS)
    medians = test.table.query("model == 'MAR(1, 1)' and step == 1")["median"].to_numpy()
    kept = jm.fit_mar(brent[:300], **options).append(brent[300:308])
    fresh = jm.fit_mar(brent[:312], **options)
    assert_allclose(medians[2:4], [kept.forecast().item(), fresh.forecast().item()], rtol=1e-6)
    assert "every 12 dates" in repr(test)


@pytest.mark.parametrize("warm_start", [False, True])
def test_later_data_change_no_forecast_between_fits(brent, warm_start):
    def made(y):
        fit = jm.fit_mar(y, log=True, detrend=jm.HodrickPrescott(129_600))
        table = fit.backtest(2, refit_every=12, stride=3, warm_start=warm_start, **OPTIONS).table
        return table[table["origin"] <= y.index[329]][["median", "crash_probability"]]

    changed = brent.mask(brent.index > brent.index[329], 3 * brent)
    assert_frame_equal(made(brent), made(changed), check_exact=True)


def test_warm_starts_reach_the_same_optimum():
    fit = jm.fit_mar(helpers.t_series([0.3], [0.8], 3, 360))
    cold, warm = (fit.backtest(2, stride=4, warm_start=x, **OPTIONS).table for x in (False, True))
    assert_allclose(warm["log_score"], cold["log_score"], atol=1e-3)
    assert (warm["log_score"] != cold["log_score"]).any()


def walk(past, steps):
    generator = np.random.default_rng(len(past))
    return past.iloc[-1] + generator.normal(0, 5, (20_000, steps)).cumsum(axis=1)


def test_a_rival_is_scored_like_the_rest(brent):
    seen = []

    def failing(past, steps):
        seen.append(past.index[[0, -1]].tolist())
        paths = walk(past, steps) * (np.nan if len(seen) == 2 else 1)
        past.iloc[:] = 0
        return paths

    rivals = {"failing": failing, "walk": walk}
    test = jm.fit_mar(brent).backtest(2, window=300, stride=20, rivals=rivals, **OPTIONS)
    assert seen[1] == brent.index[[20, 319]].tolist()
    rows = test.table.query("model == 'walk'")
    law = stats.norm(brent[rows["origin"]], 5 * np.sqrt(rows["step"]))
    assert_allclose(rows["pit"], law.cdf(rows["outcome"]), atol=0.01)
    assert_allclose(rows["log_score"], law.logpdf(rows["outcome"]), rtol=0.03)
    assert "failed at 1 origins" in test.warnings[0]
    assert "walk" in test.diebold_mariano().loc[1].index
    counted = test.coverage_tests(0.6, tail="upper").loc[(1, "walk", 0.6)]
    assert counted["violations"] == (rows.query("step == 1")["pit"].drop(rows.index[2]) > 0.6).sum()


def test_faulty_rivals_are_named(brent):
    fit = jm.fit_mar(brent)
    with pytest.raises(ValueError, match=r"'mine' must return .* \(draws, 2\), .* \(2, 20000\)"):
        fit.backtest(2, rivals={"mine": lambda *x: walk(*x).T})
    with pytest.raises(ZeroDivisionError) as caught:
        fit.backtest(2, rivals={"mine": lambda *x: 1 / 0})
    assert "'mine', at the origin 2003" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="Rename that rival"):
        fit.backtest(2, rivals={"AR(2)": walk})


def test_the_history_of_the_odds_with_hindsight_and_without(brent):
    fit = jm.fit_mar(brent, log=True, detrend=1)
    exact, general = fit.crash_history(0.1), fit.crash_history(0.1, first=380)
    assert_allclose(general, exact[-14:], rtol=1e-6)
    longer = fit.crash_history(0.1, steps=2, first=380, draws=500)
    assert_allclose(longer.iloc[-1], fit.get_forecast(2).crash_probability(0.1).iloc[-1], atol=0.04)
    assert (longer > general).all()
    assert exact.attrs["hindsight"]
    assert "seen the whole sample" in longer.name

    honest = fit.crash_history(0.1, steps=2, refit_every=12, first=300, draws=500)
    rows = fit.backtest(2, refit_every=12, **OPTIONS).table.query("step == 2 and model != 'AR(2)'")
    assert_allclose(honest[rows["origin"]], rows["crash_probability"])
    assert honest.index[-1] == brent.index[-1]
    assert not honest.attrs["hindsight"]
    figure = fit.plot_crash_history(0.1, steps=2, refit_every=12, first=380, draws=500)
    assert "within 2 steps, by fits to the past alone" in figure.axes[1].get_title()
