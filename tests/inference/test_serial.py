import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

from jaxmar.inference.serial import jarque_bera, serial_test
from tests.helpers import t_series


def test_statistics_match_statsmodels_and_scipy():
    y = t_series([0.4], [], 5, 300)
    test = serial_test(y[:, None], 6, 0.05, 0)
    assert_allclose(test.correlations[:, 0, 0], acf(y, nlags=6)[1:])
    assert_allclose(test.statistic, acorr_ljungbox(y, [6])["lb_stat"].iloc[0])
    assert test.pvalue < 0.01
    assert_allclose(jarque_bera(y), tuple(stats.jarque_bera(y)))


def test_bands_hold_for_the_squares_of_cauchy_errors_where_normal_ones_do_not():
    squares = np.random.default_rng(0).standard_cauchy((100, 200, 1)) ** 2
    tests = [serial_test(each, 5, 0.2, 0) for each in squares]
    outside = [
        (test.correlations < test.lower) | (test.correlations > test.upper) for test in tests
    ]
    assert 0.14 < np.mean(outside) < 0.26
    assert 0.08 < np.mean([test.pvalue <= 0.2 for test in tests]) < 0.32
    assert np.mean([np.abs(test.correlations) > 1.28 / np.sqrt(200) for test in tests]) < 0.1
