import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jaxmar.kernels.densities.hashing import light, uniform_at
from tests.helpers import KEY

SIZE, PLACES = 2**16, jnp.arange(2**16)
DRAWS = {
    "uniform": lambda key: jax.random.uniform(key, (SIZE,)),
    "uniform_at": lambda key: uniform_at(key, PLACES, np.dtype(float)),
}


def pvalue_of_pairs(first, second):
    return stats.chisquare(np.histogram2d(first, second, 32, [[0, 1]] * 2)[0].ravel()).pvalue


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_draws_are_uniform_and_independent_within_and_between_streams(draw):
    key = light(KEY)
    keys = [key, *jax.random.split(key, 10), *(jax.random.fold_in(key, k) for k in range(10))]
    streams = np.array([draw(each) for each in keys])
    pairs = [(a, b) for k, a in enumerate(streams) for b in streams[:k]]
    for lag in (1, 2, 16, 256, 4096):
        pairs += [row.reshape(-1, 2, lag).swapaxes(0, 1).reshape(2, -1) for row in streams]
    pvalues = [pvalue_of_pairs(*pair) for pair in pairs]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert min(pvalues) > 0.001 / len(pvalues)
    assert stats.kstest(streams.ravel(), "uniform").pvalue > 0.001


def test_some_entries_are_those_of_the_whole_sample_and_never_at_an_end():
    key, chosen = light(KEY), np.array([5, 5, 60_000, 0])
    whole = uniform_at(key, jnp.arange(2**24), np.dtype("float32"))
    assert_array_equal(uniform_at(key, jnp.asarray(chosen), whole.dtype), whole[chosen])
    assert 0 < whole.min() < 1e-6
    assert 1 - 1e-6 < whole.max() < 1
