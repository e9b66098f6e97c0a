import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests import helpers

Y = helpers.t_series([0.3], [0.8], 5, 3000)


@jax.jit
def follow(state, observations):
    return jax.lax.scan(lambda state, y: (jm.update(state, y), None), state, observations)[0]


@pytest.fixture(scope="module")
def start():
    return jm.start_stream(Y[:200], 1, 1)


def test_the_stream_tracks_the_batch_fit_in_a_state_of_fixed_size(start):
    end, batch = follow(start, Y[200:]), jm.estimate_mar(Y, 1, 1)
    assert (np.abs(end.model.params - batch.params) < batch.bse).all()
    assert not (np.abs(start.model.params - batch.params) < batch.bse).all()
    assert end.nobs == batch.nobs
    phi, psi, _, _, const = np.asarray(end.model.params)
    expected = [
        Y[-1] - phi * Y[-2],
        Y[-2] - psi * Y[-1],
        *helpers.residuals([phi], [psi], const, Y[-3:]),
    ]
    assert_allclose(end.components, expected)


def test_a_missing_observation_costs_only_the_residuals_that_it_enters(start):
    broken = follow(start, np.where(np.arange(2800) == 5, np.nan, Y[200:]))
    assert broken.nobs == 2998 - 3
    assert_allclose(broken.model.params, follow(start, Y[200:]).model.params, atol=0.05)


def test_regressors_are_matched_to_their_dates():
    generator = np.random.default_rng(0)
    exog = generator.normal(size=2500)
    y, exog = helpers.simulate([], [0.8], 2 * exog + generator.standard_t(5, 2500)), exog[500:-500]
    state = jm.start_stream(y[:200], 0, 1, exog=exog[:200], window=100)
    end = jax.lax.scan(
        lambda state, new: (jm.update(state, *new), None), state, (y[200:], exog[200:])
    )[0]
    assert_allclose([end.model.psi[0], end.model.beta[0]], [0.8, 2], rtol=0.05)


def test_several_observations_at_once_are_refused(start):
    with pytest.raises(ValueError, match=r"jax\.lax\.scan"):
        jm.update(start, [1.0, 2.0])
