"""Logarithms, differences, smooth trends and a changing scale, on the pandas door."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.filters.hp_filter import hpfilter

import jaxmar as jm
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
HP = jm.HodrickPrescott(129_600)


@pytest.fixture(scope="module")
def volatile(brent):
    return jm.fit_mar(brent, 1, 1, log=True, diff=1, volatility="gas")


def test_a_forecast_in_logarithms_comes_back_in_prices(brent):
    fit, by_hand = jm.fit_mar(brent, log=True, detrend=1), jm.fit_mar(np.log(brent), detrend=1)
    ours, theirs, x = fit.get_forecast(4), by_hand.get_forecast(4), np.array([40.0, 65.0])
    assert_allclose(fit.params, by_hand.params)
    assert_allclose(ours.quantile([0.1, 0.5]), np.exp(theirs.quantile([0.1, 0.5])))
    assert_allclose(ours.pdf(x), theirs.pdf(np.log(x)) / x, rtol=1e-6)
    assert_allclose(
        ours.crash_probability(0.1), theirs.crash_probability(-np.log(0.9), relative=False)
    )
    assert_allclose(
        fit.crash_history(0.1), by_hand.crash_history(-np.log(0.9), relative=False), atol=1e-12
    )
    assert (ours.pdf(-1.0) == 0).all()
    assert (ours.cdf(0.0) == 0).all()
    assert ours.mean().isna().all()
    assert "mean" not in str(ours)
    optimum = ours.plot_contour().collections[0].get_paths()[-1]
    assert optimum.contains_point(ours.median().tolist()[:2])


def test_a_gaussian_random_walk_in_logarithms_is_lognormal_both_ways(brent):
    fit = jm.fit_mar(brent, 0, 0, "normal", log=True, diff=1)
    drift, scale = np.diff(np.log(brent)).mean(), np.diff(np.log(brent)).std()
    for backward, start, sign in [(False, brent.iloc[-1], 1), (True, brent.iloc[0], -1)]:
        steps, ours = np.arange(1, 5), fit.get_forecast(4, backward=backward)
        law = stats.lognorm(scale * np.sqrt(steps), scale=start * np.exp(sign * drift * steps))
        assert_allclose(ours.quantile(0.1).iloc[0], law.ppf(0.1)[0])
        assert_allclose(ours.pdf(start).iloc[0], law.pdf(start)[0])
        assert_allclose(ours.cdf(0.9 * start).iloc[0], law.cdf(0.9 * start)[0])
        assert_allclose(ours.quantile(0.1), law.ppf(0.1), rtol=0.01)
        assert_allclose(ours.mean(), law.mean(), rtol=0.001)


def test_regressors_keep_their_dates_under_a_difference():
    generator = np.random.default_rng(0)
    x = generator.normal(size=101)
    y = np.cumsum(3 * x + 0.01 * generator.normal(size=101))
    fit = jm.fit_mar(y[:100], 0, 0, "normal", exog=x[:100], diff=1)
    assert_allclose(fit.forecast(exog=x[100:]), y[100], atol=0.05)
    assert list(fit.resid.index) == list(range(1, 100))


def test_a_smooth_trend_is_removed_and_put_back(brent):
    cycle, trend = hpfilter(brent, HP.lamb)
    fit, by_hand = jm.fit_mar(brent, detrend=HP), jm.fit_mar(cycle)
    assert_allclose(fit.params, by_hand.params, rtol=1e-5)
    line = trend.iloc[-1] + trend.diff().iloc[-1] * np.arange(1, 5)
    assert_allclose(fit.forecast(4), by_hand.forecast(4) + line, rtol=1e-5)
    assert "HP(129600)" in str(fit.summary())
    assert_allclose(fit.append([70.0]).trend.iloc[-1], line[0])
    # Refitting the trend takes persistence out of each series, and the bootstrap shows that bias.
    assert fit.bootstrap(99).params["phi1"].median() < by_hand.bootstrap(99).params["phi1"].median()


@pytest.mark.parametrize("one_sided", [False, True])
def test_a_bootstrap_with_a_smooth_trend_is_centred_on_the_fit(brent, one_sided):
    fit = jm.fit_mar(brent, log=True, detrend=jm.HodrickPrescott(129_600, one_sided))
    refits, names = fit.bootstrap(99).params, ["psi1", "const"]
    assert (np.abs(refits.median() - fit.params) < refits.std())[names].all()


def test_influence_passes_through_every_transform(brent):
    options = {"log": True, "diff": 1, "detrend": HP}
    refits = [
        jm.fit_mar(brent + h * np.eye(393)[50], 1, 0, **options).params for h in (1e-4, -1e-4)
    ]
    influence = jm.fit_mar(brent, 1, 0, **options).influence()
    assert_allclose(influence.iloc[50], (refits[0] - refits[1]) / 2e-4, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("value", [0.0, -3.0])
def test_a_value_with_no_logarithm_is_named_by_its_date(brent, value):
    with pytest.raises(ValueError, match="zero or negative at 2001-03-01"):
        jm.fit_mar(brent.mask(brent.index == "2001-03-01", value), log=True)
    with pytest.raises(ValueError, match="zero or negative at 2020-02-01"):
        jm.fit_mar(brent, log=True).append([value])


def test_a_changing_scale_is_shown_appended_and_saved(brent, volatile, tmp_path):
    def slow(y):
        params = volatile.params.to_numpy()
        return helpers.score_driven_terms(params[:1], params[1:2], *params[2:], np.diff(np.log(y)))

    scales = volatile.conditional_volatility
    assert scales.index.equals(brent.index[1:])
    assert_allclose(scales.iloc[2:], volatile.params["scale"] * slow(brent)[1][:-1])
    assert_allclose(volatile.plot_volatility().axes[1].lines[0].get_ydata(), scales)
    assert_allclose(volatile.append([40.0]).llf, slow([*brent, 40.0])[0].sum())
    assert "changing scale" in str(volatile.summary())
    assert "appears constant" not in str(volatile.summary())
    volatile.save(tmp_path / "fit")
    copy = jm.load(tmp_path / "fit")
    assert str(copy.summary()) == str(volatile.summary())
    assert_allclose(copy.forecast(4), volatile.forecast(4))
    assert_allclose(
        volatile.crash_history(0.1).iloc[-1], copy.get_forecast(4).crash_probability(0.1).iloc[0]
    )


def test_a_changing_scale_is_bootstrapped(volatile):
    refits = volatile.bootstrap(60).params
    assert (np.abs(refits.median() - volatile.params) < volatile.bse).all()


def test_a_constant_scale_is_said_to_be_so():
    fit = jm.fit_mar(helpers.t_series([0.3], [0.8], 4, 400), volatility="gas")
    assert "appears constant" in str(fit.summary())
    assert fit.warnings == []


def test_a_fit_without_the_scale_warns_where_it_changes(brent, volatile):
    assert any(
        "lead may be spurious" in text for text in jm.fit_mar(brent, log=True, diff=1).warnings
    )
    assert volatile.warnings == []


def test_a_selection_with_the_scale_ranks_fits_on_common_dates(brent, volatile):
    selection = jm.select_mar(brent, 2, log=True, diff=1, volatility="gas")
    inner = jm.fit_mar(brent.iloc[1:-1], 1, 1, log=True, diff=1, volatility="gas")
    assert_allclose(selection.table.loc["MAR(1, 1)", "llf"], inner.llf)
    assert_allclose(selection.best.llf, selection.best.model.log_likelihood(np.diff(np.log(brent))))


def test_a_panel_takes_the_same_options(brent, volatile):
    panel = pd.DataFrame({"oil": brent, "bad": brent - 30})
    table = jm.fit_panel(panel, log=True, diff=1, volatility="gas")
    mixed = panel[["oil", "oil"]].set_axis(["a", "b"], axis=1)
    mixed["calm"] = np.exp(np.cumsum(0.01 * helpers.t_series([0.3], [0.5], 4, 393)))
    with pytest.warns(jm.FitWarning, match="seems to change in 2 of 3 series"):
        jm.fit_panel(mixed, log=True, diff=1)
    assert list(table["status"]) == ["CONVERGED", "NOT_FINITE"]
    assert_allclose(table.loc["oil", volatile.params.index].tolist(), volatile.params, rtol=1e-5)
