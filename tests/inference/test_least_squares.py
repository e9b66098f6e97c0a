import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gamma
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa.ar_model import AutoReg

import jaxmar as jm
from jaxmar import heavy_tails
from tests import helpers
from tests.helpers import KEY, t_series

Y = helpers.simulate([0.9], [0.7], stats.levy_stable.rvs(1.5, 0, size=3000, random_state=0))


@pytest.mark.parametrize("centre", [True, False])
def test_both_estimators_match_statsmodels(centre):
    form, theirs = (
        heavy_tails.least_squares(Y + 3, 3, centre=centre),
        AutoReg(Y + 3, 3, "c" if centre else "n").fit(),
    )
    assert_allclose(form.coefs, theirs.params[-3:])
    assert_allclose(form.residuals(Y + 3), theirs.resid, atol=1e-8)
    expected = yule_walker(Y + 3, 3, "mle", demean=centre, result_object=False)[0]
    assert_allclose(heavy_tails.least_squares(Y + 3, 3, "yule_walker", centre).coefs, expected)


def test_alternating_regressions_find_the_roots_on_the_side_where_they_start():
    roots = heavy_tails.least_squares(Y, 2).roots.real
    assert_allclose(
        np.ravel(heavy_tails.alternating_regressions(Y, [0.95], [0.3])), roots, atol=0.01
    )
    assert_allclose(
        np.ravel(heavy_tails.alternating_regressions(Y, [0.3], [0.95])), roots[::-1], atol=0.01
    )


@pytest.mark.parametrize(("alpha", "beta"), [(0.7, -0.6), (1.0, 0.0), (1.6, 0.5)])
def test_mcculloch_inverts_scipys_quantiles(alpha, beta):
    quantiles = stats.levy_stable.ppf([0.05, 0.25, 0.5, 0.75, 0.95], alpha, beta, scale=3)
    law = heavy_tails.mcculloch(np.interp(np.arange(101), [5, 25, 50, 75, 95], quantiles))
    assert_allclose([law.alpha, law.beta, law.scale / 3], [alpha, beta, 1], atol=0.02)


def test_hill_follows_its_formula():
    x = np.random.default_rng(0).standard_t(1.5, 5001)
    top = np.sort(np.abs(x - np.median(x)))[::-1]
    assert_allclose(heavy_tails.hill(x, 200)[-1], 1 / np.mean(np.log(top[:200] / top[200])))


def test_the_limit_law_has_the_quantiles_of_table_q1():
    """The table gives both stable variables a scale of 1, where Davis and Resnick do not."""
    scales = (gamma(-0.5) * np.cos(0.75 * np.pi)) ** (2 / 3) / (
        gamma(0.25) * np.cos(0.375 * np.pi)
    ) ** (4 / 3)
    draws = heavy_tails.limit_law([1.6, -0.63], 1.5, key=KEY).coefs / scales
    assert_allclose(
        np.quantile(np.abs(draws), [0.5, 0.8], axis=0), [[0.249, 0.266], [0.722, 0.765]], rtol=0.1
    )


def test_clustering_matches_a_slow_version():
    form, horizons = heavy_tails.least_squares(Y[:300], 2), 3
    found, (a, b), y = (
        heavy_tails.excess_clustering(Y[:300], form, horizons),
        np.asarray(form.roots.real),
        Y[:300],
    )
    series = []
    for phi, psi in [([a + b, -a * b], []), ([a], [b]), ([b], [a]), ([], [a + b, -a * b])]:
        errors = helpers.residuals([*phi, 0, 0][:2], [*psi, 0, 0][:2], float(form.const), y)
        series.append(
            [
                x[:-2] + coefs[0] * x[1:-1]
                for x, coefs in ((errors[::-1], phi), (errors, psi))
                if coefs
            ]
        )
    shares = [[np.abs(x) / np.abs(x).max() for x in parts] for parts in series]
    threshold = max(np.quantile(x, 0.9) for parts in shares for x in parts)

    def excess(x):
        runs = [len(list(run)) - 2 for extreme, run in itertools.groupby(x > threshold) if extreme]
        return np.mean([run for run in runs if run > 0] or [0])

    assert_allclose(
        found.term_structure[:, 1], [np.mean([excess(x) for x in parts]) for parts in shares]
    )


def test_the_whole_procedure_finds_the_model():
    selection = jm.select_mar(Y, 3, method="clustering")
    form = selection.least_squares
    assert selection.pvalues[1] < 0.05 < selection.pvalues[2]
    first, best = selection.table.iloc[0], selection.best
    assert_allclose([*first["phi"], *first["psi"]], form.roots["real"])
    own = jm.fit_mar(Y, 1, 1)
    assert (best.n_params, best.aic) == (5, pytest.approx(own.aic))
    assert_allclose([best.params, best.bse], [own.params, own.bse], rtol=1e-3)
    assert "excess clustering" in str(selection)
    assert "eta2" in str(form.summary())
    for of, truth in (("coefs", [1.6, -0.63]), ("roots", [0.9, 0.7])):
        box = form.conf_int(0.01, of=of, joint=True)
        assert ((box["lower"] < truth) & (truth < box["upper"])).all()
    with pytest.warns(jm.FitWarning, match="monte_carlo"):
        assert form.portmanteau(5, "limit")["pvalue"].min() > 0.01
    assert_allclose(form.plot_hill().lines[0].get_ydata(), form.hill())
    assert len(form.plot_clustering().lines) == 4


def test_with_a_finite_variance_the_portmanteau_has_the_normal_law():
    """An AR(1) leaves a first residual autocorrelation with the deviation |phi| / sqrt(n)."""
    y = helpers.t_series([0.8], [], 3.5, 8000)
    test = heavy_tails.portmanteau(y, 1, 1, key=KEY, replications=1999)
    expected = 2 * stats.norm.sf(test.statistic[0] * np.sqrt(len(y)) / 0.8)
    assert_allclose(test.pvalue[0], expected, atol=0.035)


def test_complex_pairs_stay_together():
    form = jm.fit_least_squares(helpers.t_series([0.5], [1.0, -0.6], 1.5, 300), 3)
    assert sorted(form.clustering()["s"]) == [0, 1, 2, 3]
    assert np.isnan(jax.jit(lambda y: heavy_tails.least_squares(y, 2).coefs)(np.ones(20))).all()


def test_table_6(real_data):
    def roots(file, column, order, dates):
        series = pd.read_csv(real_data / file, index_col=0, parse_dates=True)[column]
        found = jm.fit_least_squares(dates(series), order, detrend=1).roots
        return np.sort_complex(found["real"].round(2) + 1j * found["imaginary"].round(2))

    shiller = roots(
        "shiller_monthly.csv", "cape", 6, lambda x: x[x.index.month % 3 == 0][:"2017-06"]
    )
    assert_allclose(shiller, [-0.7, -0.21 - 0.6j, -0.21 + 0.6j, 0.58 - 0.29j, 0.58 + 0.29j, 0.96])
    assert_allclose(
        roots("hang_seng_monthly.csv", "close", 3, lambda x: x[:"2017-04"]), [-0.26, 0.37, 0.89]
    )
    assert_allclose(
        roots("boeing_monthly.csv", "close", 2, lambda x: x["1962-02":"2012"]), [0.04, 0.97]
    )


def test_with_finite_variance_the_intervals_are_those_of_a_regression():
    y = t_series([0.3], [0.8], 8, 1000)
    expected = AutoReg(y, 2).fit().conf_int()[1:]
    assert_allclose(jm.fit_least_squares(y).conf_int(), expected, atol=0.012)


def test_the_intervals_lean_against_the_bias():
    """Least squares falls short of a large root, and its errors are skewed that way too."""
    forms = [jm.fit_least_squares(y, 1) for y in t_series([0.9], [], 8, (200, 100))]
    ends = np.array(
        [form.conf_int(0.2, replications=99).iloc[0] for form in forms if not form.warnings]
    )
    assert_allclose([np.mean(ends[:, 0] > 0.9), np.mean(ends[:, 1] < 0.9)], 0.1, atol=0.06)


def test_the_region_of_two_roots_is_symmetric_and_ends_at_its_boundary():
    fit = jm.fit_least_squares(t_series([0.3], [0.9], 1.5, 500))
    region = fit.confidence_region()
    assert region.contains([0.3, 0.9, 0.6], [0.9, 0.3, 0.6]).tolist() == [True, True, False]
    ends = region.boundary.to_numpy()
    middle = ends.mean(axis=0)
    assert region.contains(*(middle + 0.9 * (ends - middle)).T).all()
    assert not region.contains(*(middle + 1.1 * (ends - middle)).T).any()
    assert len(region.plot().patches) == 2
    with pytest.raises(ValueError, match="order 2, not 3"):
        jm.fit_least_squares(Y, 3).confidence_region()


def test_with_light_tails_the_region_is_the_normal_ellipse():
    y = t_series([0.2], [0.8], 30, 2000)
    ends = jm.fit_least_squares(y).confidence_region(replications=4999).boundary
    theirs = AutoReg(y, 2).fit()
    gaps = np.column_stack([ends.sum(axis=1), -ends.prod(axis=1)]) - theirs.params[1:]
    lengths = np.sqrt(np.sum(gaps @ np.linalg.inv(theirs.cov_params()[1:, 1:]) * gaps, axis=1))
    assert_allclose(lengths, np.sqrt(stats.chi2.ppf(0.95, 2)), rtol=0.1)


def test_complex_roots_leave_the_region_empty():
    region = jm.fit_least_squares(t_series([0.5, -0.7], [], 3, 500)).confidence_region()
    assert region.boundary.empty
    assert "empty" in repr(region)
    assert "empty" in region.plot().texts[0].get_text()


def test_a_region_that_holds_equal_roots_reaches_the_diagonal():
    region = jm.fit_least_squares(
        jm.datasets.load_oil()["Brent"].diff().dropna(), 2
    ).confidence_region()
    assert region.contains(0.18, 0.18)
    assert (region.boundary["psi"] - region.boundary["phi"]).min() == 0


def test_the_stable_null_differs_only_where_the_variance_is_clearly_finite():
    def pvalues(df):
        fit = jm.fit_least_squares(t_series([0.3], [0.8], df, 500))
        return [fit.portmanteau(5, null)["pvalue"] for null in ("monte_carlo", "stable")]

    assert_allclose(*pvalues(1.2))
    usual, stable = pvalues(4)
    # The autocorrelations of stable errors are the smaller.
    assert stable.mean() < usual.mean()
