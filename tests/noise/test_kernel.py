import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import KEY

POINTS = np.array([-2.0, 0.0, 0.5, 4.0])


def test_a_given_bandwidth_gives_a_plain_mixture_of_normals():
    law, x = jm.KernelDensity(POINTS, 0.7), np.linspace(-3, 5, 9)

    def cdf(x):
        return stats.norm.cdf(x[:, None], POINTS, 0.7).mean(axis=1)

    assert_allclose(np.exp(law.log_prob(x)), stats.norm.pdf(x[:, None], POINTS, 0.7).mean(axis=1))
    assert_allclose(law.cdf(x), cdf(x))
    assert_allclose(law.quantile(cdf(x)), x, atol=1e-8)
    assert_allclose(law.mean, POINTS.mean())
    assert stats.kstest(np.asarray(law.sample(KEY, 4000)), cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"), [(([1.0],), "at least 2"), ((POINTS, -1.0), "bandwidth must")]
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.KernelDensity(*arguments)


@pytest.mark.parametrize("bandwidth", [None, 0.3])
@pytest.mark.parametrize("df", [1, 2])
def test_tails_follow_the_power_law_far_beyond_the_sample(df, bandwidth):
    sample = stats.t.ppf((np.arange(2000) + 0.5) / 2000, df)
    law, x = jm.KernelDensity(sample, bandwidth, tails=True), sample.max() * np.array([0.1, 1, 10])
    assert_allclose(law.tail_index, df, rtol=0.08)
    assert_allclose(law.log_prob(x), stats.t.logpdf(x, df), atol=0.5)
    assert_allclose(law.cdf(np.array([-3.0, 1.0, 1e12])), stats.t.cdf([-3, 1, 1e12], df), atol=0.02)


def test_a_tail_goes_where_the_extremes_are():
    z = np.random.default_rng(0).standard_t(2, (2000, 2))
    law = jm.KernelDensity(np.column_stack([np.abs(z[:, 0]), z[:, 1]]), tails=True)
    draws = np.asarray(law.sample(KEY, 400_000))
    assert_allclose(np.mean(draws[:, 0] > 20), 2 * stats.t.sf(20, 2), rtol=0.5)
    assert np.sum(draws[:, 0] < -20) < 0.1 * np.sum(draws[:, 0] > 20)


def test_with_a_bandwidth_each_series_keeps_the_size_of_its_own_tail():
    sample = np.random.default_rng(0).standard_t(3, (1000, 2)) * [1, 0.01]
    draws = jm.KernelDensity(sample, 0.001, tails=True).sample(KEY, 50_000)
    assert_allclose(*(np.quantile(np.abs(x), 0.99, axis=0) for x in (draws, sample)), rtol=0.5)
