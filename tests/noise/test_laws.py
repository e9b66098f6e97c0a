import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmar as jm
from tests.helpers import KEY, finite_differences

X = np.array([-1e5, -30, -2, -0.3, 0, 0.1, 1.7, 8])
LEVELS = np.array([0, 1e-12, 1e-3, 0.2, 0.5, 0.7, 0.999, 1])
KNOWN = [
    (jm.StudentT(0.4, 2.0), stats.t(0.4, scale=2)),
    (jm.StudentT(3.0), stats.t(3)),
    (jm.StudentT(900.0, 3e3), stats.t(900, scale=3e3)),
    (jm.SkewT(2.5, 1.0, 0.5), stats.t(2.5, scale=0.5)),
    (jm.Cauchy(3.0), stats.cauchy(scale=3)),
    (jm.Laplace(2e3), stats.laplace(scale=2e3)),
    (jm.Normal(1e4), stats.norm(scale=1e4)),
]


@pytest.mark.parametrize(("law", "reference"), KNOWN, ids=lambda law: type(law).__name__)
def test_laws_match_scipy(law, reference):
    assert_allclose(law.log_prob(X), reference.logpdf(X), rtol=1e-10)
    assert_allclose(law.cdf(X), reference.cdf(X), rtol=1e-9)
    assert_allclose(law.quantile(LEVELS), reference.ppf(LEVELS), rtol=1e-7, atol=1e-9)
    assert stats.kstest(law.sample(KEY, 20_000), reference.cdf).pvalue > 1e-3


def test_skew_t_is_consistent_with_its_own_density():
    law = jm.SkewT(4.0, 1.8, 0.7)

    def density(x):
        side = 1.8 if x > 0 else 1 / 1.8
        return 2 / (1.8 + 1 / 1.8) * stats.t.pdf(x / (0.7 * side), 4) / 0.7

    x = X[1:]
    assert_allclose(np.exp(law.log_prob(x)), [density(each) for each in x])
    below_zero = 1 / (1 + 1.8**2)
    assert_allclose(
        law.cdf(x), [below_zero + integrate.quad(density, 0, each)[0] for each in x], atol=1e-9
    )
    assert_allclose(law.quantile(law.cdf(x)), x, atol=1e-8)
    assert_allclose(
        law.mean, integrate.quad(lambda x: x * density(x), -np.inf, np.inf)[0], rtol=1e-6
    )
    assert stats.kstest(law.sample(KEY, 20_000), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["log_prob", "cdf", "quantile"])
def test_derivatives_in_the_parameters(method):
    value = jax.jit(lambda p: getattr(jm.SkewT(*p), method)(np.array([0.05, 0.6, 0.95])))
    point = np.array([2.5, 1.3, 0.8])
    assert_allclose(jax.jacrev(value)(point), finite_differences(value, point), atol=1e-6)


@pytest.mark.parametrize("law", [law for law, _ in KNOWN[1:]], ids=repr)
def test_float32_stays_float32(law):
    x = X[1:].astype(np.float32)
    assert law.log_prob(x).dtype == law.sample(KEY, (2, 3), np.float32).dtype == np.float32
    assert_allclose(law.log_prob(x), law.log_prob(X[1:]), rtol=1e-5)


def test_a_single_draw_is_a_scalar():
    assert jm.StudentT(3.0).sample(KEY).shape == ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.StudentT(-1), "df must be positive"),
        (lambda: jm.Cauchy(0), "scale must be positive"),
        (lambda: jm.SkewT(3, 0), "1 is symmetric"),
        (lambda: jm.Normal(np.nan), "must be finite"),
        (lambda: jm.Laplace([1, 2]), "one number"),
        (lambda: jm.Cauchy().sample(0), "jax.random.key"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
