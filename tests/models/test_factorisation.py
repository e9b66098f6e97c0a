import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmar as jm


def with_normal_errors(coefs, units=1):
    return jm.MixedVAR(coefs, jm.MultivariateNormal(np.eye(np.shape(coefs)[-1]) * units**2))


def multiplied(left, right):
    n = left.shape[-1]
    product = np.zeros((len(left) + len(right) + 1, n, n))
    for i, a in enumerate([np.eye(n), *-left]):
        for j, b in enumerate([np.eye(n), *-right]):
            product[i + j] += a @ b
    return -product[1:]


def random_factor(generator, order, n, moduli):
    coefs = np.zeros((0, n, n))
    for _ in range(order):
        turn = np.linalg.qr(generator.normal(size=(n, n)))[0]
        coefs = multiplied(coefs, (turn * generator.uniform(*moduli, n))[None])
    return coefs


@given(st.integers(0, 2), st.integers(0, 2), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_a_product_gives_its_factors_back_in_any_units(r, s, n, is_causal_first, seed):
    generator, s = np.random.default_rng(seed), max(s, 1 - r)
    pair = random_factor(generator, r, n, (0.2, 0.8)), random_factor(generator, s, n, (1.2, 3))
    units = 1e4 ** generator.uniform(-1, 1, n)
    ratios = np.outer(units, 1 / units)
    model = with_normal_errors(ratios * multiplied(*pair[:: 1 if is_causal_first else -1]), units)
    found = model.factorise("causal" if is_causal_first else "noncausal")
    for own, true in zip(found, pair, strict=True):
        assert_allclose(own / ratios, true, atol=1e-6)


def test_the_fiscal_model_of_davis_and_song():
    first = [[3.516, 3.710, -3.799], [-0.512, -3.104, 0.679], [-1.099, -1.811, 2.918]]
    second = [[1.789, -6.268, -1.162], [-0.586, 2.658, 0.295], [-0.505, 1.149, 1.257]]
    causal, noncausal = with_normal_errors([first, second]).factorise("noncausal")
    published = [[-0.478, 2.003, -0.080], [-0.122, 0.636, 0.018], [-0.089, 0.758, -0.390]]
    assert_allclose(causal[0], published, atol=0.005)
    assert_allclose(noncausal[0], np.subtract(first, published), atol=0.005)


@pytest.mark.parametrize("left", ["causal", "noncausal"])
def test_a_model_with_no_such_product_is_refused(left):
    with pytest.raises(ValueError, match="multiple of 2 roots, but 1"):
        with_normal_errors(np.diag([0.5, 2.0])).factorise(left)
    turn = np.array([[1.0, 0.3], [-0.7, 1.0]])
    # One combination of the series has both causal roots, and the other both noncausal ones.
    apart = [turn @ np.diag(x) @ np.linalg.inv(turn) for x in ([0.9, 5.0], [-0.2, -6.0])]
    with pytest.raises(ValueError, match="do not reach all the series"):
        with_normal_errors(apart).factorise(left)


def test_the_mixed_products_of_davis_and_song_are_among_the_factorisations():
    first = np.array([[3.516, 3.71, -3.799], [-0.512, -3.104, 0.679], [-1.099, -1.811, 2.918]])
    second = np.array([[1.789, -6.268, -1.162], [-0.586, 2.658, 0.295], [-0.505, 1.149, 1.257]])
    found = jm.MixedVAR(
        [first, second], jm.MultivariateT(5.0, np.diag([49, 5, 9]))
    ).factorisations()
    for (left,), (right,), roots in found:
        assert_allclose([left + right, -left @ right], [first, second], atol=1e-8)
        assert_allclose(np.poly(right), np.poly(roots), atol=1e-8)
    published = [
        [[-0.478, 2.003, -0.08], [-0.122, 0.636, 0.018], [-0.089, 0.758, -0.39]],
        [[-0.495, -0.42, 3.288], [-0.123, 0.625, 0.033], [-0.099, -0.758, 1.716]],
    ]
    for right in published:
        assert min(np.abs(each.right[0] - right).max() for each in found) < 0.02


def test_a_complex_pair_stays_in_one_factor():
    coefs = -np.poly([0.5 + 0.5j, 0.5 - 0.5j, 2, -0.3])[1:].real
    model = jm.MixedVAR(coefs.reshape(4, 1, 1), jm.MultivariateNormal(np.eye(1)))
    found = sorted(each.right.ravel().tolist() for each in model.factorisations(2))
    assert_allclose(found, [[1, -0.5], [1.7, 0.6]])
    with pytest.raises(ValueError, match="below p"):
        model.factorisations(4)
    triple = -np.poly([0.5] * 3)[1:].reshape(3, 1, 1)
    with pytest.raises(ValueError, match="repeated"):
        jm.MixedVAR(triple, model.noise).factorisations()
