import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxmar as jm
from tests.helpers import MIXED, garch_series, report, slow, t_series, var_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


@pytest.fixture(scope="module")
def normal():
    return jm.fit_mar(10 + t_series([0.8], [], 50, 200), 1, 0, "normal")


def conditional_normal(mean, covariance, given):
    """The mean and deviation of each entry, given those that are not NaN."""
    known = ~np.isnan(given)
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known])
    variances = np.diag(covariance - covariance[:, known] @ slopes)
    return mean + (given - mean)[known] @ slopes, np.sqrt(np.maximum(variances, 0))


def moments(coefs, const, covariance, last, steps):
    """Of a causal VAR(1)'s path, flattened."""
    n = len(coefs)
    powers = [np.linalg.matrix_power(coefs, k) for k in range(steps + 1)]
    weights = np.block([[powers[i - j] * (i >= j) for j in range(steps)] for i in range(steps)])
    mean = np.concatenate([each @ last for each in powers[1:]]) + weights @ np.tile(const, steps)
    return mean, weights @ np.kron(np.eye(steps), covariance.reshape(n, n)) @ weights.T


def test_given_the_first_value_it_is_the_forecast_after_append(brent):
    fit = jm.fit_mar(brent, 1, 1, log=True, detrend=1)
    date = fit.get_forecast(1).index[0]
    after = fit.append([70.0]).get_forecast(3)
    for key in (1, date, f"{date:%Y-%m}"):
        what_if = fit.get_forecast(4, given={key: 70.0})
        assert_frame_equal(what_if.quantile(LEVELS)[1:], after.quantile(LEVELS), check_freq=False)
    assert_allclose(what_if.pdf([60, 75])[1:], after.pdf([60, 75]))
    assert_allclose(what_if.summary_frame().iloc[0, [0, 2, 3]], 70.0)
    assert what_if.pdf(70.0).isna().tolist() == [True, False, False, False]
    assert_allclose(what_if.crossing_probability(50.0), [0, *after.crossing_probability(50.0)])
    assert (what_if.crossing_probability([69.0, 70.0]) == 1).all(axis=None)
    assert what_if.crossing_probability(70.0, cumulative=False).iloc[0] == 1
    assert_allclose(what_if.value_at_risk().iloc[0], 1 - 70 / brent.iloc[-1])
    assert_allclose(what_if.expected_shortfall().iloc[0], 1 - 70 / brent.iloc[-1])
    assert what_if.crps([71.0] * 4).iloc[0] == 1
    assert what_if.mode().iloc[0] == what_if.highest_density_region().iloc[0, 1] == 70
    assert not what_if.warnings
    assert f"taken as given at {date.date()}" in repr(what_if)
    assert len(what_if.plot_densities().lines) == 4


@pytest.mark.parametrize("given", [{4: 13.0}, {1: 9.0, 3: 8.0, 6: 12.0}])
def test_later_values_give_the_normal_closed_form(normal, given):
    phi, scale, const = normal.params
    path = pd.Series(given).reindex(range(1, 7)).to_numpy()
    last = normal.fit.data.values[-1:]
    law = moments(np.array([[phi]]), [const], np.array(scale**2), last, 6)
    mean, deviation = conditional_normal(*law, path)
    what_if = normal.get_forecast(6, given=given)
    expected = mean[:, None] + np.outer(deviation, stats.norm.ppf(LEVELS))
    assert_allclose(what_if.quantile(LEVELS), expected, atol=0.08 * scale)
    assert_allclose(what_if.mean(), mean, atol=0.05 * scale)
    assert what_if.ess > 5000


def test_a_var_follows_the_whole_path_of_one_series():
    y = pd.DataFrame(var_series(MIXED[0] / 2.5, 50, 300), columns=["a", "b"])
    fit = jm.fit_var(y, 1, "normal", n_noncausal=0)
    model = fit.model
    given = np.column_stack([[1.0, 2.0, 0.0, -1.0], [np.nan] * 4])
    law = moments(model.coefs[0], model.const, np.cov(fit.resid.T, ddof=0), y.iloc[-1], 4)
    mean, deviation = (x[1::2] for x in conditional_normal(*law, given.ravel()))
    what_if = fit.get_forecast(4, given={k + 1: {"a": x} for k, x in enumerate(given[:, 0])})
    assert_allclose(what_if.median()["a"], given[:, 0])
    assert_allclose(what_if["b"].quantile(0.95), mean + 1.645 * deviation, atol=0.1)
    assert_allclose(what_if.median()["b"], mean, atol=0.06)
    assert "given at" in repr(what_if)


def bubble():
    y = t_series([0.3], [0.85], 2.5, 500)
    return jm.fit_mar(y[: 100 + y[100:].argmax()], 1, 1)


MODELS = {
    "causal": lambda: jm.fit_mar(t_series([0.9], [], 3, 300), 1, 0),
    "bubble": bubble,
    "scale": lambda: jm.fit_mar(np.exp(garch_series(300) / 9), 1, 1, log=True, volatility="gas"),
    "two leads": lambda: jm.fit_mar(t_series([], [0.5, 0.3], 3, 300), 0, 2),
    "no density": lambda: jm.fit_marma(t_series([0.6], [0.4], 3, 300), 1, 0, 0, 1),
    "auto_mar": lambda: jm.auto_mar(jm.datasets.load_oil()["Brent"][:"2008-06"]),
}
QUICK = ("causal", "bubble", "no density")


@pytest.mark.parametrize("name", [x if x in QUICK else slow(x) for x in MODELS])
@pytest.mark.parametrize("level", [0.02, slow(0.6), slow(0.995)])
def test_under_t_errors_it_agrees_with_rejection_sampling(name, level):
    fit = MODELS[name]()
    # Far in a tail a wide band would span unlike values. A narrow one needs more paths.
    band = min(0.002, (1 - level) / 10)
    seeds = range(1, 1 + round(0.12 / band))
    paths = np.vstack([fit.get_forecast(6, seed=k).law.paths for k in seeds])
    low, value, high = np.quantile(paths[:, 3], level + np.array([-band, 0, band]))
    kept = paths[(paths[:, 3] > low) & (paths[:, 3] < high)]
    what_if = fit.get_forecast(6, given={4: value})
    distances = [stats.ks_2samp(kept[:, k], what_if.law.paths[:, k])[0] for k in (0, 1, 2, 4, 5)]
    report(f"{name} at {level}: distance, and paths' worth", (max(distances), round(what_if.ess)))
    # The test's critical value at 0.1%, for samples of these sizes.
    assert max(distances) < 1.95 * np.sqrt(1 / len(kept) + 1 / what_if.ess)
    assert what_if.ess > 500
    assert not what_if.warnings


@pytest.mark.parametrize("given", [{1: 25.0}, {3: -10.0}, {4: 12.5, 5: 7.0}])
def test_a_nearly_impossible_value_gets_a_warning(normal, given):
    with pytest.warns(jm.FitWarning) as caught:
        normal.get_forecast(6, given=given)
    assert any("nearly impossible" in str(each.message) for each in caught)


def test_without_a_joint_density_a_long_move_gets_a_warning():
    fit = MODELS["no density"]()
    with pytest.warns(jm.FitWarning) as caught:
        fit.get_forecast(6, given={4: 20.0})
    assert any("only approximate" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="errors to come"):
        fit.get_forecast(6).plot_contour()


def test_regressors_and_a_bootstrap_combine_with_it():
    x = np.random.default_rng(0).normal(size=203)
    y = t_series([0.5], [], 50, 200) + 2 * x[:200]
    fit = jm.fit_mar(y, 1, 0, "normal", exog=x[:200])
    after = fit.append([1.0], exog=x[200:201]).get_forecast(2, exog=x[201:])
    assert_allclose(fit.get_forecast(3, exog=x[200:], given={1: 1.0}).median()[1:], after.median())
    with warnings.catch_warnings(action="error"):
        request = {"exog": x[200:], "given": {2: 1.0}}
        rough, exact = (fit.get_forecast(3, bootstrap=k, **request) for k in (True, False))
    assert_allclose(rough.median(), exact.median(), atol=0.2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({0: 1.0}, "neither a step from 1 to 2"),
        ({3: 1.0}, "neither a step"),
        ({1: 1.0, 200: 2.0}, "twice"),
        ({1: np.inf}, "finite"),
        ({1: [1.0, 2.0]}, "a number"),
        ({1: 1.0, 2: 2.0}, "nothing is left"),
        ([1.0], "must map"),
    ],
)
def test_bad_values_are_refused(normal, given, message):
    with pytest.raises(ValueError, match=message):
        normal.get_forecast(2, given=given)
