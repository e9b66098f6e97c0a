import jax
import numpy as np
import pandas as pd
import pytest
from arch.unitroot import ADF
from numpy.testing import assert_allclose
from scipy import signal

import jaxmar as jm
from jaxmar.inference.explosive.null import explosive_at_the_end
from jaxmar.results.inference.dating import whether_explosive_now
from tests.helpers import report


def walk(nobs, seed=0):
    return np.random.default_rng(seed).normal(size=nobs).cumsum()


def t_ratio(y, lags):
    """Of the level, by a regression of its own."""
    changes = np.diff(y)
    lagged = [changes[lags - k : -k] for k in range(1, lags + 1)]
    design = np.column_stack([y[lags:-1] - y[lags], *lagged, np.ones(len(changes) - lags)])
    solver = np.linalg.pinv(design / np.abs(design).max(axis=0))
    coefs = solver @ changes[lags:]
    errors = changes[lags:] - design / np.abs(design).max(axis=0) @ coefs
    variance = errors @ errors / (len(errors) - lags - 2)
    return coefs[0] / np.sqrt(variance * solver[0] @ solver[0])


def every_window(y, lags, rows):
    """For each end, the statistic from each start."""
    shortest = rows + lags + 1
    return [
        [t_ratio(y[start:stop], lags) for start in range(stop - shortest + 1)]
        for stop in range(shortest, len(y) + 1)
    ]


def with_a_bubble(seed=0):
    """It grows by 5% a month from position 120 to 149, and is gone at 150."""
    moves = np.random.default_rng(seed).normal(size=200)
    y = 100 + moves.cumsum()
    y[120:150] = signal.lfilter([1], [1, -1.05], moves[120:150], zi=[1.05 * y[119]])[0]
    return pd.Series(y, pd.date_range("2000", periods=200, freq="MS"), name="price")


@pytest.mark.parametrize(("nobs", "lags", "rows"), [(41, 0, 5), (60, 2, 13), (150, 1, 70)])
def test_the_statistics_are_those_of_a_regression_in_each_window(nobs, lags, rows):
    y = walk(nobs)
    found, windows = jm.recursive_adf(y, lags, rows), every_window(y, lags, rows)
    assert_allclose(found.bsadf[rows + lags :], [max(each) for each in windows], atol=1e-8)
    assert np.isnan(found.bsadf[: rows + lags]).all()
    assert_allclose(found.sadf, max(each[0] for each in windows))
    assert_allclose(found.gsadf, max(map(max, windows)))
    assert_allclose(found.adf, ADF(y, lags).stat)


def test_calm_windows_keep_their_digits_beside_a_rise_by_a_million():
    y = np.exp(14 * np.sin(np.linspace(0, np.pi, 60)) ** 8 + 0.02 * walk(60))
    expected = [max(each) for each in every_window(y, 2, 13)]
    assert_allclose(jm.recursive_adf(y, 2, 13).bsadf[15:], expected, rtol=1e-5)


def test_it_runs_under_vmap_and_bad_values_spread_to_every_statistic():
    series = np.stack([walk(41), walk(41), np.ones(41), np.append(np.zeros(20), walk(21))])
    series[1, -3] = np.nan
    found = jax.jit(jax.vmap(lambda y: jm.recursive_adf(y, 0, 5)))(series)
    assert_allclose(found.gsadf[0], max(map(max, every_window(series[0], 0, 5))))
    assert all(np.isnan(each[1:3]).all() for each in found)
    assert np.isnan(found.bsadf[3, :21]).all()
    assert np.isfinite(found.bsadf[3, 21:]).all()


def test_house_prices_agree_with_exuber(real_data):
    if not (file := real_data.parent / "reference/bubble_dating.csv").exists():
        pytest.skip("This needs the published statistics.")
    published = pd.read_csv(file, index_col=0)
    prices = jm.read_series(real_data / "house_prices_quarterly.csv", list(published.index))
    found = jax.vmap(jm.recursive_adf, 1)(prices.to_numpy())
    assert_allclose(np.column_stack(found[:3]), published, atol=1e-4)
    bsadf = jm.date_bubbles(prices["US"]).bsadf
    assert (len(bsadf), str(bsadf.index[0].date())) == (172, "1982-01-01")
    assert_allclose(bsadf.iloc[0], -1.377095, atol=1e-6)
    assert bsadf.idxmax() == pd.Timestamp("2005-07")


def test_a_bubble_is_dated_printed_and_drawn():
    y = with_a_bubble()
    found = jm.date_bubbles(y)
    (episode,) = found.episodes.itertuples()
    assert y.index[120] <= episode.start == (found.bsadf > found.threshold).idxmax()
    assert episode.duration > 15
    assert (episode.end, episode.direction, episode.ongoing) == (y.index[149], "up", False)
    assert found.tests["pvalue"]["BSADF, sustained"] < 0.05
    assert found.tests["95%"]["BSADF, sustained"] == found.threshold
    assert jm.date_bubbles(y, null="monte_carlo").pvalue == 0.001
    assert str(episode.start.date()) in repr(found)
    assert len(found.plot().axes[0].patches) == 1
    mirrored = jm.date_bubbles(-1e6 * y.to_numpy())
    assert_allclose(mirrored.tests, found.tests, rtol=1e-6)
    assert mirrored.episodes[["end", "direction"]].to_numpy().tolist() == [[149, "down"]]


def test_summaries_say_whether_the_series_is_explosive_now():
    y = with_a_bubble()
    assert "tests as explosive now" in whether_explosive_now(y[:140], "It")
    assert "does not test" in whether_explosive_now(y, "It")
    assert "too short" in whether_explosive_now(y[:12], "It")
    assert "too still" in whether_explosive_now(0 * y, "It")
    quick, whole = explosive_at_the_end(walk(200)), jm.date_bubbles(walk(200)).tests.iloc[-1]
    assert_allclose(quick.statistic, whole["statistic"])
    assert_allclose(quick.pvalue, whole["pvalue"], atol=0.08)


@pytest.mark.parametrize("drift", [0, 0.2, 1])
def test_a_drift_is_not_called_explosive(drift):
    pvalues = [
        explosive_at_the_end(walk(100, k) + drift * np.arange(100)).pvalue for k in range(150)
    ]
    report(f"explosive now, with a drift of {drift}", size := np.mean(np.array(pvalues) <= 0.05))
    assert size < 0.1


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (walk(6), {}, "Too few"),
        (walk(200), {"min_window": 3}, "min_window"),
        (walk(200), {"min_duration": 190}, "min_duration"),
        (walk(200), {"replications": 10}, "replications"),
        (walk(200), {"null": "normal"}, "wild_bootstrap"),
        (np.insert(walk(200), 9, np.nan), {"missing": "skip"}, "gap"),
        (np.arange(200.0), {}, "constant|vary"),
        (1.05 ** np.arange(200), {}, "deterministic"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        jm.date_bubbles(y, **options)


@pytest.mark.slow
def test_simulated_critical_values_are_the_published_ones():
    found = jm.date_bubbles(walk(200), 0, null="monte_carlo", replications=20_000)
    assert_allclose(found.tests["95%"][["SADF", "GSADF"]], [1.388, 2.114], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "drift"), [(1, 0), (3, 0), (1 / 3, 0), (1, 0.5)])
def test_the_wild_bootstrap_seldom_finds_a_false_episode(factor, drift):
    moves = np.random.default_rng(0).normal(size=(1000, 200)) * np.repeat([1, factor], 100) + drift
    found = [jm.date_bubbles(y, replications=199, seed=k) for k, y in enumerate(moves.cumsum(1))]
    rates = np.mean([(not each.episodes.empty, each.pvalue <= 0.05) for each in found], axis=0)
    report(f"any episode and GSADF's size: break by {factor:.2f}, drift {drift}", rates)
    assert_allclose(rates, 0.05, atol=0.02)
