"""Data that would mislead in silence get a warning, and each remedy works when it is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.batch import map_in_threads
from tests.helpers import MIXED, garch_series, report, t_series, var_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
MONTHS = pd.date_range("2000-01-01", periods=240, freq="MS")
Y = pd.Series(t_series([0.3], [0.8], 3, 240), MONTHS)
SEASONAL = Y + 6 * (MONTHS.month == 12) - 3 * np.cos(np.pi * MONTHS.month / 3)


def said(results, text):
    return [each for each in results.warnings if text in each]


@pytest.mark.parametrize("rows", [[-1], [-2], [-5], [100, -1], [50, 100, -3]])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_recent_misprint_is_named_whatever_came_before(brent, rows, factor):
    y = brent.copy()
    y.iloc[rows] *= factor
    for results in (jm.auto_mar(y), jm.fit_mar(y, 1, 0, log=factor < 1)):
        (warning,) = said(results, "far larger")
        assert f" {y.iloc[rows[-1]]:g} " in warning


@pytest.mark.parametrize(("level", "factor"), [(1, 0.1), (0.01, 10)])
def test_levels_hide_no_misplaced_decimal_point(brent, level, factor):
    y = brent * np.interp(np.arange(len(brent)), [300, 370], [1, level])
    y.iloc[3] = 0
    y.iloc[-2] *= factor
    assert f" {y.iloc[-2]:g} " in said(jm.fit_mar(y, 1, 0), "far larger")[0]


def test_append_emits_what_is_new(brent, brent_fit):
    for results in (jm.auto_mar(brent), brent_fit):
        with warnings.catch_warnings(action="error"):
            results.append([64.0])
        with pytest.warns(jm.FitWarning, match="to 640"):
            results.append([640.0, 64.0])


def test_a_move_that_a_regressor_explains_is_no_outlier():
    event = (np.arange(240) == 235) * 1.0
    assert not said(jm.fit_mar(Y + 100 * event, 1, 0, exog=event), "far larger")


def test_a_strong_season_is_named_until_it_is_removed():
    assert said(jm.auto_mar(SEASONAL, seasonal=False), "The time of year explains")
    assert said(jm.fit_mar(SEASONAL.to_numpy()), "A season of 12 steps")
    assert said(jm.fit_mar(SEASONAL, volatility="gas"), "seasonal=True")
    assert not said(jm.fit_mar(SEASONAL, volatility="gas", seasonal=True), "season")
    for seasonal in (True, None):
        assert not said(jm.auto_mar(SEASONAL, seasonal=seasonal), "season")
    dummies = pd.get_dummies(MONTHS.month, drop_first=True).to_numpy(float)
    assert not said(jm.fit_mar(SEASONAL, exog=dummies), "season")


def test_interpolation_is_said_to_make_a_lead():
    fit = jm.fit_mar(Y.mask(MONTHS == "2010-05-01"), missing="interpolate")
    assert "2010-05-01" in said(fit, "can make a lead")[0]


@pytest.mark.parametrize(
    "options", [{}, {"noise": "laplace"}, {"method": "gcov"}, {"exog": np.arange(600.0)}]
)
def test_the_remedy_for_changing_volatility_works(options):
    y = garch_series(600, alpha=0.2, beta=0.78)
    (warning,) = said(jm.fit_mar(y, 1, 0, **options), "volatility seems to change")
    advice = dict(re.findall(r"(\w+)='(\w+)'", warning))
    advice |= {"exog": None} if "no exog" in warning else {}
    assert not said(jm.fit_mar(y, 1, 0, **options | advice), "volatility seems to change")


def test_a_var_is_told_of_logarithms():
    advice = " ".join(jm.fit_var(jm.datasets.load_oil(), 1).warnings)
    assert "volatility seems to change" in advice
    assert "log=True" in advice


@pytest.mark.slow
def test_a_var_in_logarithms_keeps_its_odds_in_prices():
    oil = jm.datasets.load_oil()
    odds = jm.fit_var(oil, 1, log=True).get_forecast(12).crash_probability(0.25)
    by_hand = jm.fit_var(np.log(oil), 1).get_forecast(12)
    assert_allclose(odds, by_hand.crash_probability(-np.log(0.75), relative=False), atol=1e-3)
    assert (odds.iloc[-1] > 0.1).all()


def test_differences_are_not_told_to_be_differenced():
    (warning,) = said(jm.fit_mar(np.arange(240.0) ** 2 + Y, 1, 0, diff=1), "unit root")
    assert "diff=1" not in warning


def test_collinearity_is_blamed_on_the_right_column():
    y = pd.DataFrame(var_series(MIXED[0], 4, 200), columns=["gold", "tin"])
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)), columns=["rain", "sun"])
    for series, exog, message in [
        (y, x.assign(heat=2 * x["sun"]), "In exog, column heat is collinear with column sun"),
        (y, x.assign(old=y["tin"].shift(fill_value=0)), "column old is collinear with tin at t-1"),
        (y.assign(zinc=1 - y["gold"]), x, "Among the series, zinc is collinear with gold\\."),
        (y["gold"], x.assign(same=y["gold"]), "In exog, column same is collinear with gold\\."),
    ]:
        with pytest.raises(ValueError, match=message):
            (jm.fit_var if series.ndim == 2 else jm.fit_mar)(series, 1, exog=exog)


def test_intervals_hold_only_possible_values():
    fit = jm.fit_mar(t_series([0.5], [], 12, 200, seed=2), 1, 0)
    df, error = fit.params["df"], fit.bse["df"]
    assert df - 1.96 * error < 0
    assert 0 < fit.conf_int().loc["df", "lower"] < 1
    assert_allclose(fit.conf_int().loc["df", "upper"], df + 1.96 * error, rtol=1e-4)
    changing = jm.fit_mar(garch_series(200), 1, 0, volatility="gas").conf_int(1e-6)
    assert changing.loc["persistence", "upper"] == 1
    assert changing.loc["impact", "lower"] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda _: jm.HodrickPrescott(1600, one_sided="no"),
        lambda fit: fit.append([60.0], refit="no"),
        lambda fit: fit.crash_history(relative="no"),
        lambda fit: fit.get_forecast(backward="no"),
        lambda fit: fit.get_forecast().crash_probability(cumulative="no"),
        lambda fit: fit.backtest(benchmarks="no"),
    ],
)
def test_text_is_no_flag(brent_fit, call):
    with pytest.raises(ValueError, match="must be True or False"):
        call(brent_fit)


@pytest.mark.slow
@pytest.mark.parametrize("nobs", [60, 250, 1000])
@pytest.mark.parametrize(
    ("phi", "psi", "kind"),
    [([0.3], [0.8], "levels"), ([], [], "levels"), ([0.5], [0.9], "logs"), ([0.2], [], "returns")],
)
def test_well_specified_series_seldom_get_the_warnings_about_values(phi, psi, kind, nobs):
    draws = t_series(phi, psi, 3, (200, nobs))
    prices = {"levels": 300 + draws, "logs": np.exp(0.03 * draws)}
    prices["returns"] = np.exp(0.04 * draws.cumsum(axis=1))
    options = {"log": kind != "levels", "diff": int(kind == "returns")}

    def is_warned(y):
        y = pd.Series(y, pd.period_range("1930-01", periods=nobs, freq="M"))
        auto, fit = jm.auto_mar(y), jm.fit_mar(y, len(phi), len(psi), **options)
        told = [*auto.warnings, *auto.get_forecast(12).warnings], fit.warnings
        return [bool(re.search("far larger|season|logarithm", " ".join(each))) for each in told]

    shares = np.mean(map_in_threads(is_warned, list(prices[kind])), axis=0)
    report(f"warned by auto_mar and fit_mar, {kind} {phi} {psi} {nobs}", shares)
    assert shares.max() <= 0.05
