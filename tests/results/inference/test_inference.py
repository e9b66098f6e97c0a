import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import report, t_series

Y = t_series([0.3], [0.7], 4, 400)


@pytest.fixture(scope="module")
def fit():
    return jm.fit_mar(Y, detrend=1)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstrap_agrees_with_normal_theory_where_that_holds(kind):
    fit = jm.fit_mar(t_series([0.3], [0.8], 4, 1000), detrend=1)
    bootstrap = fit.bootstrap(399, kind)
    widths = [
        np.diff(each.conf_int(0.32).loc[["phi1", "psi1", "scale"]]) for each in (bootstrap, fit)
    ]
    # Such a width has a simulation error of 5%.
    assert_allclose(*widths, rtol=0.15)
    assert (np.abs(bootstrap.params.median() - fit.params) < 0.6 * fit.bse).all()
    assert bootstrap.params.equals(fit.bootstrap(399, kind).params)
    assert not bootstrap.params.equals(fit.bootstrap(399, kind, seed=1).params)
    assert_allclose(np.diag(bootstrap.cov_params()), bootstrap.bse**2)
    assert kind in str(bootstrap.summary())


def test_wald_and_likelihood_ratio_tests(fit):
    assert_allclose(fit.wald_test({"phi1": 0}).statistic, fit.tvalues["phi1"] ** 2)
    cov = fit.cov_params().to_numpy()
    gap = (fit.params["phi1"] - fit.params["psi1"]) ** 2 / (cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    assert_allclose(fit.wald_test([1, -1, 0, 0, 0]), (gap, stats.chi2.sf(gap, 1), 1))
    nearby = (fit.params + 0.3 * fit.bse)[["df", "const"]].to_dict()
    assert_allclose(fit.lr_test(nearby), fit.wald_test(nearby), rtol=0.15)
    with pytest.raises(ValueError, match="repeat each other"):
        fit.wald_test([[1, 0, 0, 0, 0], [2, 0, 0, 0, 0]])


def test_influence_matches_refitting(fit):
    influence = fit.influence()
    for date in (0, 123, 399):
        refits = [
            jm.fit_mar(Y + step * np.eye(400)[date], detrend=1).params for step in (1e-4, -1e-4)
        ]
        assert_allclose(influence.iloc[date], (refits[0] - refits[1]) / 2e-4, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*unit circle", "ignore:.*unless a lead is missing")
def test_diagnostics_pass_the_right_model_and_fail_the_wrong_direction():
    y = t_series([], [0.8], 1.5, 500)
    right, wrong = (jm.fit_mar(y, r, s).diagnostics() for r, s in [(1, 1), (2, 0)])
    assert (right.tests["pvalue"].iloc[:3] > 0.05).all()
    assert wrong.tests.loc["Ljung-Box, ranked sizes", "pvalue"] < 0.01
    first = wrong.autocorrelations.loc["squares", 1]
    assert first["correlation"] > first["upper"]
    assert "Jarque-Bera" in str(right)


def test_figures_show_the_fit(fit):
    quantiles = fit.diagnostics().plot().axes[1].lines[0]
    law = stats.t(fit.params["df"], scale=fit.params["scale"])
    assert_allclose(law.cdf(quantiles.get_xdata()), (np.arange(398) + 0.5) / 398)
    assert_allclose(quantiles.get_ydata(), np.sort(fit.resid))
    assert_allclose(fit.plot_components().axes[2].lines[0].get_ydata(), fit.components["v"])
    optimum = fit.plot_likelihood().collections[0].get_paths()[-1]
    assert optimum.contains_point(fit.params.tolist()[:2])


def test_the_history_ends_at_the_fit():
    fit = jm.fit_mar(Y, 1, 0, "cauchy", const=False, history=True)
    assert list(fit.history) == ["phi1", "scale", "llf"]
    assert_allclose(fit.history.iloc[-1], [*fit.params, fit.llf])
    assert fit.history["llf"].iloc[0] < fit.llf - 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_bootstrap_intervals_cover_with_cauchy_errors(kind, monkeypatch):
    # So many refits in all are worth a batch's compilation.
    monkeypatch.setattr("jaxmar.fitting.bootstrap._FEW_REFITS", 0)
    truth, covered = pd.Series({"phi1": 0.3, "psi1": 0.9}), []
    for seed, y in enumerate(t_series([0.3], [0.9], 1, (1500, 200))):
        interval = jm.fit_mar(y, noise="cauchy").bootstrap(199, kind, seed=seed).conf_int().iloc[:2]
        covered.append((interval["lower"] <= truth) & (truth <= interval["upper"]))
    coverage = np.mean(covered, axis=0)
    report("coverage of phi and psi", coverage)
    assert_allclose(coverage, 0.95, atol=0.02)
