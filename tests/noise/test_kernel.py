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
