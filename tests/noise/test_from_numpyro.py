import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import KEY, simulate, t_series


@pytest.fixture(autouse=True)
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    ("distribution", "reference", "tail_index"),
    [
        (dist.StudentT(2.5, 1.0, 3.0), stats.t(2.5, 1, 3), 2.5),
        (dist.Gumbel(-1.0, 0.5), stats.gumbel_r(-1, 0.5), np.inf),
    ],
)
def test_a_wrapped_law_matches_scipy(distribution, reference, tail_index):
    model = jm.MAR([0.5], [0.7], distribution)
    law, levels = model.noise, np.array([1e-4, 0.3, 0.99])
    x = reference.ppf(levels)
    assert_allclose(law.log_prob(x), reference.logpdf(x), rtol=1e-6)
    assert_allclose(law.cdf(x), levels, rtol=1e-5)
    assert_allclose(law.quantile(levels), x, rtol=1e-5)
    assert_allclose([law.mean, law.tail_index], [reference.mean(), tail_index], rtol=1e-4)
    assert stats.kstest(model.residuals(model.simulate(KEY, 5000)), reference.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("family", "name"), [(dist.StudentT(5.0), "t"), (dist.Laplace(), "laplace")]
)
def test_a_wrapped_family_gives_the_fit_of_the_built_in_one(family, name):
    y = t_series([0.3], [0.8], 3, 200)
    wrapped, own = jm.estimate_mar(y, 1, 1, family), jm.estimate_mar(y, 1, 1, name)
    assert wrapped.converged
    assert wrapped.model.parameter_names == own.model.parameter_names
    assert_allclose(wrapped.params, own.params, atol=1e-5)
    assert_allclose(wrapped.log_likelihood, own.log_likelihood, atol=1e-5)


def test_a_mixture_keeps_its_shape_and_gets_a_scale():
    generator = np.random.default_rng(0)
    errors = 5 * generator.normal(size=3000) * generator.choice([1, 6], 3000, p=[0.9, 0.1])
    parts = dist.Normal(np.zeros(2), np.array([1.0, 6.0]))
    mixture = dist.MixtureSameFamily(dist.Categorical(np.array([0.9, 0.1])), parts)
    fit = jm.estimate_mar(simulate([0.3], [0.8], errors), 1, 1, mixture)
    assert (np.abs(fit.params - np.array([0.3, 0.8, 5, 0])) < 3 * fit.bse).all()


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (dist.Gamma(2.0), "whole real line"),
        (dist.Poisson(2.0), "continuous"),
        (dist.Normal(np.zeros(2)), "scalar"),
    ],
)
def test_unsuitable_distributions_are_refused(distribution, message):
    with pytest.raises(ValueError, match=message):
        jm.MAR([0.5], noise=distribution)
