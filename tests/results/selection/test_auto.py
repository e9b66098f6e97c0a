import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxmar as jm
from jaxmar.batch import map_in_threads
from jaxmar.fitting.estimators import candidates, pool
from jaxmar.forecasting import shape
from tests.helpers import garch_series, report, t_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")


@pytest.fixture(scope="module")
def auto(brent):
    return jm.auto_mar(brent)


@pytest.fixture(scope="module")
def forecast(auto):
    return auto.get_forecast(12)


def less_the_drift(auto, member, logs):
    drift = auto.fit.tendencies.drift if member.candidate.scale else 0
    return logs - drift * np.arange(len(logs))


def next_log_density(auto, member, logs, later):
    past = less_the_drift(auto, member, np.append(logs, 0))
    y = np.diff(past[:-1], member.candidate.diff)
    future = later + past[-1] - member.candidate.diff * past[-2]
    return np.asarray(jm.predictive_log_density(member.estimate.model, y, future[:, None]))


def test_the_forecast_is_the_weighted_mixture_of_the_candidates(brent, auto, forecast):
    x, logs = np.array([45.0, 63.0, 80.0]), np.log(brent.to_numpy())
    densities = [
        auto.table.loc[each.candidate.name, "weight"]
        * np.exp(next_log_density(auto, each, logs, np.log(x)))
        for each in auto.fit.members
    ]
    assert_allclose(forecast.pdf(x).iloc[0], sum(densities) / x, rtol=1e-4)
    grid = np.exp(4.15 + 0.05 * np.sinh(np.linspace(-6, 6, 2001)))
    assert_allclose(np.trapezoid(forecast.pdf(grid).iloc[0], grid), 1, atol=1e-3)
    levels = [0.01, 0.5, 0.9]
    assert_allclose(forecast.cdf(forecast.quantile(levels).iloc[0]).iloc[0], levels, atol=1e-9)
    assert stats.kstest(forecast.cdf(forecast.paths.iloc[0]).iloc[0], "uniform").pvalue > 0.01
    assert abs(stats.spearmanr(np.arange(10_000), (forecast.paths.iloc[-1] - 63).abs())[0]) < 0.04
    assert forecast.paths.shape == (12, 10_000)
    assert forecast.mean().isna().all()


def test_a_candidates_likelihood_is_the_sum_of_its_log_scores(brent, auto):
    logs = np.log(brent.to_numpy())
    for each in auto.fit.members:
        y = np.diff(less_the_drift(auto, each, logs), each.candidate.diff)
        first = 3 - each.candidate.diff
        joint = jm.predictive_log_density(each.estimate.model, y[:first], y[first:])
        assert_allclose(each.llf, joint, rtol=1e-8)


def test_the_best_model_is_an_ordinary_fit(brent, auto):
    assert auto.lead_evidence < 1
    direct = jm.fit_mar(brent, 2, 0, const=False, log=True, diff=1, volatility="gas")
    assert_allclose(auto.best.params, direct.params, rtol=1e-5)
    assert str(auto.best.summary()) == str(direct.summary())


def test_the_summary_speaks_plainly(auto, forecast):
    text = " ".join(str(auto.summary()).split())
    assert "no strong evidence of bubble dynamics" in text
    assert f"12 steps its odds are {forecast.crash_probability().iloc[-1]:.1%}" in text
    bubbly = jm.auto_mar(y := t_series([0.3], [0.8], 3, 500))
    text = " ".join(str(bubbly.summary()).split())
    assert "is strong evidence of bubble dynamics" in text
    assert f"a fall by {y.std():.2g} units from" in text
    assert_allclose(bubbly.best.params[["phi1", "psi1"]], [0.3, 0.8], atol=0.07)
    assert bubbly.table["weight"].filter(regex="levels.*lead").sum() > 0.9


def test_it_is_appended_saved_and_pickled(brent, auto, forecast, tmp_path):
    auto.save(tmp_path / "auto")
    for copy in (jm.load(tmp_path / "auto"), pickle.loads(pickle.dumps(auto))):
        assert_frame_equal(copy.get_forecast(12).paths, forecast.paths)
        assert repr(copy) == repr(auto)
    kept, refitted = (auto.append([40.0], refit) for refit in (False, True))
    assert_frame_equal(kept.table, auto.table)
    assert kept.forecast(12).index[0] == pd.Timestamp("2020-03-01")
    assert kept.forecast(12).iloc[0] < 42
    assert_allclose(refitted.table["llf"], jm.auto_mar([*brent, 40.0]).table["llf"])
    assert not auto.append([-1.0], refit=True)._data.log


def test_a_candidate_that_fails_is_dropped(brent, monkeypatch):
    def fit_member(candidate, data, *rest, fit=candidates.fit_member):
        if candidate.name == "levels, causal, fitted scale":
            data = data.transformed(False, 0).extended(np.full(100, 1e200), None)
        return fit(candidate, data, *rest)

    monkeypatch.setattr(candidates, "fit_member", fit_member)
    with (
        np.errstate(all="ignore"),
        pytest.warns(jm.FitWarning, match="1 of the . candidates failed"),
    ):
        auto = jm.auto_mar(brent)
    assert auto.table["status"].iloc[-1].startswith("dropped")
    assert auto.table["weight"].iloc[-1] == 0
    assert np.isfinite(auto.get_forecast(12).quantile([0.1, 0.9])).all(axis=None)
    assert "cannot be judged" in str(auto)


def test_a_price_that_often_stands_still_gets_sane_odds():
    generator = np.random.default_rng(1)
    returns = 0.03 * generator.standard_t(5, 250) * (generator.random(250) > 0.35)
    with pytest.warns(jm.FitWarning, match="repeat the one before"):
        auto = jm.auto_mar(y := np.exp(np.cumsum(returns)))
    ends = np.log(auto.get_forecast(12).conf_int(0.1).iloc[-1] / y[-1])
    assert_allclose(ends["upper"] - ends["lower"], 3.29 * returns.std() * 12**0.5, rtol=0.25)


def test_a_peg_is_left_out(brent, forecast):
    with pytest.warns(jm.FitWarning, match="the 99 observations before then are left out"):
        pegged = jm.auto_mar(np.append(np.full(99, brent.iloc[0]), brent))
    assert_allclose(pegged.forecast(12), forecast.median())


def test_a_drift_is_carried_forward_as_far_as_it_is_clear():
    noise = np.random.default_rng(0).standard_t(5, 300)
    noise -= noise.mean()
    for size, shares in ((0.003, (0.9, 1.1)), (0.3, (-0.5, 0.5))):
        auto = jm.auto_mar(np.exp(np.cumsum(0.003 + size * noise)))
        assert shares[0] < auto.fit.tendencies.drift / 0.003 < shares[1]
    index = np.exp(np.cumsum(0.003 + 0.003 * noise))
    auto = jm.auto_mar(index)
    assert_allclose(np.log(auto.forecast(12).iloc[-1] / index[-1]), 0.036, rtol=0.2)
    assert "a drift near +0.30% a step" in " ".join(str(auto).split())


def test_seasons_are_found_shrunk_and_carried_on(tmp_path):
    dates = pd.date_range("1990-01-01", periods=252, freq="MS")
    pattern = 0.03 * np.sin(dates.month.to_numpy() * np.pi / 6)
    moves = 0.02 * np.random.default_rng(0).standard_t(5, 252)
    y = pd.Series(np.exp(np.cumsum(pattern + moves)), dates)
    auto = jm.auto_mar(y[:235])
    assert not auto.warnings
    auto.append(y[:240]).save(tmp_path / "auto")
    medians = np.log([y.iloc[239], *jm.load(tmp_path / "auto").forecast(12)])
    slope = np.polyfit(pattern[240:], np.diff(medians), 1)[0]
    assert 0.7 < slope < 1.1
    assert np.corrcoef(pattern[240:], np.diff(medians))[0, 1] > 0.9
    assert "The time of year" in jm.auto_mar(y[:235], seasonal=False).warnings[0]
    assert jm.auto_mar(y / np.exp(np.cumsum(pattern))).fit.tendencies.season is None


def test_the_pool_learns_the_sign_of_the_leverage():
    errors = np.random.default_rng(0).standard_t(6, 500)
    for leverage in (0.08, -0.08):
        model = jm.MAR([], [], jm.StudentT(6.0), volatility=jm.Leveraged(0.08, 0.85, leverage))
        auto = jm.auto_mar(y := np.cumsum(model.from_errors(errors)))
        after = [auto.append([y[-1] + move]).get_forecast(12).conf_int() for move in (-4, 4)]
        fall, rise = (each["upper"].iloc[0] - each["lower"].iloc[0] for each in after)
        assert np.log(fall / rise) / leverage > 2


def test_a_freak_last_value_is_pointed_out(auto):
    assert "from 63.83 to 638.3 at 2020-02-01" in auto.append([638.3]).warnings[0]


def test_a_forecast_that_strays_wildly_is_not_used(auto, forecast):
    law = forecast.law
    assert pool.is_usable(law, auto.fit.data)
    assert not pool.is_usable(dataclasses.replace(law, sample=law.paths**10), auto.fit.data)


def test_a_negative_lead_is_not_called_a_bubble():
    auto = jm.auto_mar(np.cumsum(t_series([], [-0.6], 3, 500)))
    assert auto.best.model.s == 1
    assert "no evidence of bubble dynamics" in " ".join(str(auto).split())


def test_a_backtest_repeats_everything_and_never_looks_ahead(brent, auto):
    options = {"first": 300, "stride": 31, "draws": 500}
    backtest = auto.backtest(2, **options)
    changed = jm.auto_mar(brent.mask(brent.index > brent.index[330], brent - 70)).backtest(
        2, **options
    )
    made = ["model", "origin", "step", "median", "crash_probability", "ess"]
    before, after = (
        x.table[x.table["origin"] <= brent.index[330]][made] for x in (backtest, changed)
    )
    assert len(before) == 12
    assert_frame_equal(before, after, check_exact=True)
    rows = backtest.table.query("step == 1").set_index(["origin", "model"]).loc[brent.index[330]]
    alone, outcome = jm.auto_mar(brent.iloc[:331]).get_forecast(12), brent.iloc[331]
    assert_allclose(rows.loc["auto_mar", "log_score"], np.log(alone.pdf(outcome).iloc[0]))
    walk = stats.t.fit(np.diff(np.log(brent.iloc[:331])), floc=0)
    expected = stats.t.logpdf(np.log(outcome / brent.iloc[330]), *walk) - np.log(outcome)
    assert_allclose(rows.loc["random walk", "log_score"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("y", "log", "message"),
    [
        (np.sqrt(np.arange(1.0, 20)), None, "Too few observations"),
        (np.ones(80), None, "constant"),
        (np.sqrt(np.arange(80.0)), True, "position 0"),
        (np.arange(1.0, 80), None, "constant in differences"),
        (np.repeat([1.0, 2.0, 3.0], 30), None, "stood still"),
        (np.ones((80, 2)), None, "one series"),
        (np.sqrt(np.arange(1.0, 80)), "yes", "log must be"),
    ],
)
def test_bad_input_is_named(y, log, message):
    with pytest.raises(ValueError, match=message):
        jm.auto_mar(y, log)


@pytest.mark.parametrize("freq", ["B", "W-FRI", "QS"])
def test_sixty_observations_of_any_frequency_do(freq):
    dates = pd.date_range("2001-01-01", periods=72, freq=freq)
    y = pd.Series(garch_series(60, phi=1.0), dates[:60])
    y -= y.mean()
    table = jm.auto_mar(y).get_forecast(12).conf_int(0.1)
    assert table.index.equals(dates[60:])
    assert table.iloc[0]["lower"] < y.iloc[-1] < table.iloc[0]["upper"] < y.iloc[-1] + 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "df", "alpha", "beta"), [(0.8, 6, 0.1, 0.85), (0.5, 4, 0.15, 0.8), (1.0, 30, 0.2, 0.7)]
)
def test_changing_volatility_is_seldom_taken_for_a_lead(phi, df, alpha, beta):
    def has_lead(seed):
        return jm.auto_mar(garch_series(500, seed, phi, df, alpha, beta)).best.model.s

    report("share with a lead", share := np.mean(map_in_threads(has_lead, range(200))))
    assert share <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("phi", [0.3, 0.9])
def test_a_true_lead_is_found_and_pooling_costs_little(phi):
    def judge(y):
        auto, true_order = jm.auto_mar(y[:500]), jm.fit_mar(y[:500], 1, 1)
        losses = []
        for n in range(500, 510):
            fits = (each.append(y[500:n]) if n > 500 else each for each in (true_order, auto))
            own, pooled = (each.get_forecast(draws=16).pdf(y[n]).iloc[0] for each in fits)
            losses.append(np.log(own / pooled))
        return auto.best.model.s, np.mean(losses)

    found, loss = np.transpose(map_in_threads(judge, t_series([phi], [0.8], 3, (150, 510))))
    report("share with a lead; loss and its error", (found.mean(), loss.mean(), stats.sem(loss)))
    assert found.mean() >= 0.95
    assert loss.mean() <= 0.05


def market(real_data, name):
    prices = pd.read_csv(real_data / "markets.csv", parse_dates=["date"], index_col="date")
    return prices["price"][prices["series"] == name]


def test_a_rate_near_zero_is_not_put_in_logarithms(real_data):
    daily = jm.read_series(real_data / "downloads" / "fred_DGS3MO_empty_missing.csv")
    rate = daily.resample("MS").mean()["1988":"2009-01"]
    auto = jm.auto_mar(rate)
    assert auto.get_forecast(12).quantile(0.95).iloc[-1] < 6
    assert "No logarithms were taken" in str(auto.summary())
    forced = jm.auto_mar(rate, log=True)
    assert "log=False" in " ".join(forced.warnings)
    plain = jm.fit_mar(rate, 2, 0, log=True, diff=1, volatility="gas")
    assert "log=False" in plain.get_forecast(12).warnings[0]


def test_the_moves_decide_on_logarithms():
    walk = np.cumsum(np.random.default_rng(0).standard_t(4, 300))
    assert "No logarithms" in str(jm.auto_mar(walk - walk.min() + 0.01).summary())
    assert "No logarithms" not in str(jm.auto_mar(np.exp(0.1 * walk)).summary())


def test_a_size_never_changes_its_meaning_in_silence(brent):
    auto = jm.auto_mar(brent.mask(brent.index == brent.index[10], 0.0))
    forecast = auto.get_forecast(12)
    with pytest.warns(jm.FitWarning, match="taken in units.* 1988-03.*relative=True"):
        assert "taken in units" in " ".join(auto.summary(size=0.25).notes)
    for relative in (True, False):
        notes = " ".join(auto.summary(size=0.25, relative=relative).notes)
        assert f"are {forecast.crash_probability(0.25, relative=relative).iloc[-1]:.1%}" in notes
        assert "taken in units" not in notes


@pytest.mark.parametrize("since", [0, 3])
def test_a_recent_peg_is_skipped_and_the_history_kept(brent, forecast, since):
    stop = len(brent) - since
    y = np.concatenate([brent[:stop], np.full(40, brent.iloc[stop - 1]), brent[stop:]])
    with pytest.warns(jm.FitWarning, match=f"stood still from {stop - 1} to {stop + 39}"):
        pegged = jm.auto_mar(y)
    assert_allclose(pegged.forecast(12), forecast.median())
    assert pegged.forecast().index.tolist() == [len(y)]


def test_groundnuts_are_forecast_just_after_their_peg(real_data):
    auto = jm.auto_mar(market(real_data, "PGNUTS")[:"2005-06"])
    assert "stood still" in auto.warnings[0]
    lower, upper = auto.get_forecast().conf_int().loc["2005-07-01"]
    assert 550 < lower < 700 < 740 < upper < 900


def test_evidence_of_a_lead_is_not_said_to_mean_a_bubble_now():
    notes = " ".join(jm.auto_mar(t_series([0.3], [0.9], 2, 300)).summary().notes)
    assert "There is strong evidence" in notes
    assert "does not say that the series is in a bubble now" in notes


def test_the_pole_that_logarithms_put_at_zero_is_no_mode():
    law = stats.t(2, scale=1.2)
    quantiles = np.exp(law.ppf(shape.MODE_LEVELS))[None]

    def log_pdf(x):
        return np.logaddexp(law.logpdf(np.log(x)) - np.log(x), stats.norm.logpdf(x, 5, 0.3))

    assert log_pdf(quantiles).argmax() == 0
    assert_allclose(shape.mode(log_pdf, quantiles), 5, atol=0.01)


@pytest.mark.slow
def test_no_pooled_mode_lies_far_out_but_at_a_true_peak(real_data):
    prices = pd.read_csv(real_data / "markets.csv").groupby("series")["price"]
    origins = [y.to_numpy()[:stop][-256:] for _, y in prices for stop in range(120, len(y), 24)]
    chosen = np.random.default_rng(0).choice(len(origins), 200, replace=False)

    def places(number):
        forecast = jm.auto_mar(origins[number]).get_forecast(12)
        modes = forecast.mode().to_numpy()
        found = np.diag(forecast.cdf(modes))
        # Far out, the paths themselves must lie closer together than they do around the median.
        for step in np.flatnonzero(np.abs(found - 0.5) >= 0.45):
            paths = np.sort(np.asarray(forecast.law.paths)[:, step])
            start = max(np.searchsorted(paths, modes[step]) - 100, 0)
            assert np.ptp(paths[start : start + 200]) < np.ptp(paths[4900:5100])
        return found

    found = np.array(map_in_threads(places, list(chosen)))
    far_out = (np.abs(found - 0.5) >= 0.45).any(axis=1)
    report("origins with a mode outside the central 90%", chosen[far_out])


def test_a_peg_that_the_fit_skipped_stays_skipped_when_data_are_appended(brent):
    values = brent.to_numpy()[:340]
    y = np.concatenate([values[:270], np.full(50, values[269]), values[270:]])
    later = jm.auto_mar(y[:370]).append(y[370:])
    assert_allclose(later.fit.moving.y, values)
    assert any("stood still" in text for text in later.warnings)
