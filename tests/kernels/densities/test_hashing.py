import jax
import numpy as np
import pytest
from scipy import stats

from jaxmar.kernels.densities.hashing import light
from tests.helpers import KEY


def pvalue_of_pairs(first, second):
    return stats.chisquare(np.histogram2d(first, second, 32, [[0, 1]] * 2)[0].ravel()).pvalue


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_draws_are_uniform_and_independent_within_and_between_streams(dtype):
    key = light(KEY)
    keys = [key, *jax.random.split(key, 10), *(jax.random.fold_in(key, k) for k in range(10))]
    streams = np.array([jax.random.uniform(each, (2**16,), dtype) for each in keys])
    pairs = [(a, b) for k, a in enumerate(streams) for b in streams[:k]]
    for lag in (1, 2, 16, 256, 4096):
        pairs += [row.reshape(-1, 2, lag).swapaxes(0, 1).reshape(2, -1) for row in streams]
    pvalues = [pvalue_of_pairs(*pair) for pair in pairs]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert min(pvalues) > 0.001 / len(pvalues)
    assert stats.kstest(streams.ravel(), "uniform").pvalue > 0.001
