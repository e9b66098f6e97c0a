import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from tests.helpers import LAGS, LEADS, multiplicative_series, report

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
SHARED = {
    2: (LAGS, np.outer([1, 0.5], [0.6, 0.3])[None]),
    3: (
        np.array([[[0.5, 0.2, 0], [-0.1, 0.3, 0.1], [0, 0.2, 0.4]]]),
        np.outer([1, 0.5, -0.8], [0.5, 0.3, -0.1])[None],
    ),
}


def series(phi, psi, seed=0):
    law = stats.multivariate_t(shape=np.eye(phi.shape[-1]), df=4)
    return multiplicative_series(phi, psi, law.rvs(700, np.random.default_rng(seed)), 100)


@pytest.fixture(scope="module")
def prices():
    return pd.DataFrame(series(*SHARED[2]), columns=["gold", "silver"])


@pytest.fixture(scope="module")
def shared(prices):
    return jm.common_bubble_test(prices)


def test_the_restricted_fit_is_the_maximum_that_scipy_finds(prices, shared):
    y = prices.to_numpy()

    def loss(x):
        causal = y[:-1] - y[1:] @ np.outer([1, x[4]], x[5:7]).T
        errors = causal[1:] - causal[:-1] @ x[:4].reshape(2, 2).T - x[7:9]
        factor = np.array([[x[9], 0], x[10:12]])
        return -stats.multivariate_t.logpdf(errors, shape=factor @ factor.T, df=np.exp(x[12])).sum()

    best = optimize.minimize(loss, [*LAGS.ravel(), 0.5, 0.6, 0.3, 0, 0, 1, 0, 1, np.log(4)])
    assert_allclose(shared.restricted.llf, -best.fun, atol=1e-5)
    assert_allclose(shared.statistic, 2 * (jm.fit_multiplicative_var(y).llf + best.fun), atol=1e-4)
    assert (shared.df, shared.restricted.n_params) == (1, 13)
    assert_allclose(shared.pvalue, stats.chi2.sf(shared.statistic, 1))
    assert_allclose(shared.portfolios.loc["silver"], [-best.x[4], 1], atol=1e-3)
    assert ("not rejected" in repr(shared)) == (shared.pvalue >= 0.05)


def test_units_and_order_do_not_matter(prices, shared):
    other = jm.common_bubble_test((prices * [1e4, 1e-2] + [1e6, 0]).iloc[:, ::-1])
    assert_allclose(other.statistic, shared.statistic, atol=1e-4)
    assert_allclose(other.portfolios["gold"], 1e-6 * shared.portfolios["gold"], rtol=1e-3)


def test_two_bubbles_are_told_from_one():
    assert jm.common_bubble_test(series(LAGS, LEADS)).pvalue < 1e-4


def test_the_restricted_fit_keeps_its_rank_when_saved_and_refitted(prices, shared, tmp_path):
    shared.restricted.save(tmp_path / "fit.npz")
    longer = jm.load(tmp_path / "fit.npz").append(prices.to_numpy()[:5], refit=True)
    assert abs(np.linalg.det(longer.model.psi[0])) < 1e-12
    with pytest.raises(ValueError, match="can hold no parameter"):
        longer.lr_test({"df": 4.0})


@pytest.mark.parametrize("options", [{"rank": 2}, {"rank": 0}, {"s": 0}])
def test_a_null_that_restricts_nothing_is_refused(prices, options):
    with pytest.raises(ValueError, match=r"rank|leads"):
        jm.common_bubble_test(prices, **options)


@pytest.mark.slow
def test_a_maximum_with_nearly_singular_leads_is_reached():
    test = jm.common_bubble_test(series(*SHARED[3], 221))
    assert np.abs(np.linalg.eigvals(test.unrestricted.model.psi[0])).min() < 1e-4
    assert test.unrestricted.converged
    assert test.unrestricted.fit.estimator.start is None


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3])
def test_true_nulls_are_rejected_at_the_level(n):
    pvalues = [jm.common_bubble_test(series(*SHARED[n], seed)).pvalue for seed in range(400)]
    report(f"common bubbles of {n} series rejected", size := np.mean(np.array(pvalues) < 0.05))
    assert 0.03 <= size <= 0.08
