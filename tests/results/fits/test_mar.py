import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.ar_model import AutoReg

import jaxmar as jm
from tests import helpers
from tests.helpers import t_series

Y = t_series([0.3], [0.7], 3, 300)
DATED = pd.Series(Y, pd.date_range("2000-01-01", periods=300, freq="MS"), name="price")


@pytest.mark.filterwarnings("ignore:.*near the unit circle")
@pytest.mark.filterwarnings("ignore:Large errors follow")
def test_brent_matches_its_reference_values(brent, brent_fit):
    assert_allclose(brent_fit.params[["phi1", "psi1"]], [0.94, 0.41], atol=0.005)
    assert_allclose(brent_fit.params["df"], 1.9, atol=0.05)
    rivals = [jm.fit_mar(brent, r, s, detrend=1).llf for r, s in [(0, 2), (2, 0)]]
    assert_allclose(brent_fit.llf - np.array(rivals), [7.2, 16.5], atol=0.05)
    assert ".bootstrap()" in str(brent_fit.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_45_commodity_fits_reach_the_best_known_likelihood(real_data):
    prices = pd.read_csv(real_data / "commodities_monthly.csv", index_col=0, parse_dates=True)
    reference = pd.read_csv(Path(__file__).parents[2] / "reference" / "mar_fits.csv")
    logs = np.log(prices.loc["1980-01":"2025-12"])
    found = [
        jm.fit_mar(logs[row.series], row.r, row.s, detrend=1).llf for row in reference.itertuples()
    ]
    assert len(found) == 45
    assert (found >= reference["loglik"] - 0.01).all()
    assert (reference["marx_loglik"] >= reference["loglik"] - 0.01).sum() == 29


def test_results_are_labelled_and_consistent(brent, brent_fit):
    fit, detrended = brent_fit, signal.detrend(brent)
    phi, psi, df, scale, const = fit.params
    assert list(fit.params.index) == ["phi1", "psi1", "df", "scale", "const"]
    assert fit.resid.index.equals(brent.index[1:-1])
    assert_allclose(fit.resid, helpers.residuals([phi], [psi], const, detrended), atol=1e-10)
    assert_allclose(fit.components["u"].iloc[1:], fit.model.filter(detrended).u, atol=1e-10)
    assert_allclose(fit.trend, brent - detrended)
    assert_allclose(fit.llf, stats.t.logpdf(fit.resid, df, scale=scale).sum())
    assert_allclose([fit.aic, fit.bic], -2 * fit.llf + 5 * np.array([2, np.log(391)]))
    with pytest.warns(jm.FitWarning, match="infinite variance"):
        interval = fit.conf_int(0.1)
    assert_allclose(
        interval["upper"],
        fit.params + stats.norm.ppf(0.95) * np.diag(fit.cov_params()) ** 0.5,
    )
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


@pytest.mark.parametrize("with_regressors", [False, True])
def test_normal_errors_without_leads_match_autoreg(with_regressors):
    exog = pd.DataFrame(np.random.default_rng(1).normal(2, 3, (303, 2)), columns=["rate", "stock"])
    past, future = (exog[:300], exog[300:]) if with_regressors else (None, None)
    y = pd.Series(Y + exog["rate"][:300], name="y")
    fit, reference = jm.fit_mar(y, 2, 0, "normal", exog=past), AutoReg(y, 2, exog=past).fit()
    names = ["const", "phi1", "phi2", *(["rate", "stock"] if with_regressors else [])]
    assert_allclose(fit.params[names], reference.params, rtol=1e-8)
    assert_allclose(fit.bse[names], reference.bse, rtol=1e-6)
    assert_allclose(
        [fit.llf, fit.aic, fit.bic], [reference.llf, reference.aic, reference.bic], rtol=1e-11
    )
    swapped = None if future is None else future[["stock", "rate"]]
    assert_allclose(fit.get_forecast(3, exog=swapped).mean(), reference.forecast(3, exog=future))


@pytest.mark.parametrize(
    "wrap",
    [list, np.array, lambda y: y[:, None], pd.DataFrame, lambda y: pd.Series(y, dtype="Int64")],
    ids=["list", "integers", "column", "frame", "nullable"],
)
def test_common_containers_just_work(wrap):
    cents = np.round(100 * Y).astype(int)
    assert_allclose(jm.fit_mar(wrap(cents)).params, jm.fit_mar(cents.astype(float)).params)


def test_growing_windows_share_a_few_programs(compilations):
    jm.fit_mar(Y)
    compilations.clear()
    assert [jm.fit_mar(Y[:count]).nobs for count in range(200, 300)] == list(range(198, 298))
    assert len(compilations) <= 2


def test_append_keeps_or_refits_the_parameters():
    early = jm.fit_mar(DATED[:280], detrend=1)
    kept, refitted = early.append(DATED[280:]), early.append(Y[280:], refit=True)
    assert kept.params.equals(early.params)
    assert kept.nobs == 298
    assert_allclose(np.diff(kept.trend, 2), 0, atol=1e-12)
    assert_allclose(kept.llf, early.model.log_likelihood(DATED - kept.trend))
    assert refitted.resid.index.equals(DATED.index[1:-1])
    assert_allclose(refitted.params, jm.fit_mar(DATED, detrend=1).params)
    assert early.append(DATED[279:]).llf == kept.llf
    with pytest.raises(ValueError, match="must come after the sample"):
        early.append(DATED[270:279])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.cumsum(np.random.default_rng(0).standard_t(3, 300)), {}, "unit root"),
        (1.03 ** np.arange(300) + Y, {"s": 0}, "on the unit circle"),
        (
            helpers.simulate([0.3], [0.7], np.random.default_rng(0).uniform(size=1300)),
            {},
            "upper bound",
        ),
        (t_series([0.3], [0.7], 1e6, 300), {}, "direction of time"),
        (Y, {"max_steps": 2}, "did not converge"),
    ],
)
def test_doubts_are_warnings_and_stand_in_the_summary(y, options, message):
    with pytest.warns(jm.FitWarning) as caught:
        fit = jm.fit_mar(y, **options)
    assert any(message in str(each.message) for each in caught)
    assert caught[0].filename == __file__
    assert message in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (DATED.mask(DATED.index == "2003-05-01"), {}, r"NaN \(missing\) at 2003-05-01"),
        (np.r_[Y[:7], np.inf, Y], {}, "infinite at position 7"),
        (np.ma.masked_equal(Y, Y[9]), {}, "position 9"),
        (np.full(50, 0.1), {}, "y is constant"),
        (np.arange(50) * 0.1, {"detrend": 1}, "constant once its trend is removed"),
        (0.97 ** np.arange(300), {}, "no maximum"),
        (Y[:6], {}, "Too few observations"),
        ([], {}, "Too few observations"),
        (np.c_[Y, Y], {}, "one series"),
        (pd.Series(["1.5", "n/a"]), {}, "text such as 'n/a'"),
        (DATED[::-1], {}, "sort_index"),
        (pd.concat([DATED, DATED[-1:]]), {}, "duplicate dates: 2024-12-01"),
        (Y, {"detrend": "linear"}, "degree of a polynomial"),
        (Y, {"r": -1}, "number of lags"),
        (Y, {"exog": np.ones(300)}, "collinear"),
        (DATED, {"exog": DATED.shift(1, freq="MS")}, "different indexes"),
    ],
)
def test_bad_input_names_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit_mar(y, **options)


def test_a_name_stays_text_in_every_format():
    summary = jm.fit_mar(DATED.rename(r"<b>$5 & 10%_\x")).summary()
    assert r"<b>$5 & 10%_\x" in summary.as_text()
    assert r"&lt;b&gt;$5 &amp; 10%_\x" in summary.as_html()
    assert r"\textless{}b\textgreater{}\$5 \& 10\%\_\textbackslash{}x" in summary.as_latex()


@pytest.mark.filterwarnings("ignore:.*(gap|interpolated)")
def test_missing_values_are_trimmed_dropped_or_interpolated():
    holed = DATED.mask(DATED.index.isin(DATED.index[[0, 50, -1]]))
    inner = holed.iloc[1:-1]
    for missing, same in (("drop", inner.dropna()), ("interpolate", inner.interpolate())):
        assert_allclose(jm.fit_mar(holed, missing=missing).llf, jm.fit_mar(same.to_numpy()).llf)


def test_a_gap_in_regular_dates_gives_a_warning():
    with pytest.warns(jm.FitWarning, match="gap.*2004-0"):
        jm.fit_mar(DATED.drop(DATED.index[50]))
