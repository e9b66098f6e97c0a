import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from jaxmar.kernels import lanes
from jaxmar.kernels.lags.recursions import autoregress

LOOPS = [lanes.while_loop_in_turn, lanes.compacting_while_loop]


def collatz(number, cap):
    steps = 0
    while number > 1 and steps < cap:
        number, steps = 3 * number + 1 if number % 2 else number // 2, steps + 1
    return steps


def traced_collatz(loop):
    def steps(number, cap):
        def step(state):
            number, steps = state
            return jnp.where(number % 2 == 1, 3 * number + 1, number // 2), steps + 1

        return loop(lambda state: (state[0] > 1) & (state[1] < cap), step, (number, 0 * number))[1]

    return steps


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(lanes, "_NARROWING", 4)
    monkeypatch.setattr(lanes, "_NARROWEST", 4)
    with as_on_a_gpu() if request.param == "gpu" else contextlib.nullcontext():
        yield


@pytest.mark.parametrize("loop", LOOPS)
def test_each_lane_ends_as_it_would_alone(backend, loop):
    numbers, caps = np.arange(1, 101), np.array([0, 20, 500])
    expected = np.array([[collatz(number, cap) for number in numbers] for cap in caps])
    steps = traced_collatz(loop)
    of_all = jax.vmap(steps, (0, None))
    assert steps(numbers[26], caps[2]) == 111
    assert_array_equal(jax.jit(of_all)(numbers, caps[2]), expected[2])
    assert_array_equal(jax.vmap(steps, (None, 0))(numbers[26], caps), expected[:, 26])
    assert_array_equal(jax.vmap(of_all, (None, 0))(numbers, caps), expected)
    thrice = jax.vmap(jax.vmap(of_all, (0, None)), (None, 0))(numbers.reshape(4, 25), caps)
    assert_array_equal(thrice, expected.reshape(3, 4, 25))


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_may_use_keys_and_feed_a_gradient_and_have_no_lanes(backend, loop):
    def loss(limit, key, loop):
        def step(total):
            return total + jax.random.uniform(key) + 0.5

        fixed = jax.lax.stop_gradient(limit)
        return limit * loop(lambda total: total < fixed, step, 0 * fixed)

    limits, keys = np.linspace(1, 9, 20), jax.random.split(jax.random.key(0), 20)
    slopes = jax.vmap(jax.grad(lambda *each: loss(*each, loop)))
    expected = jax.vmap(lambda *each: loss(*each, jax.lax.while_loop))(limits, keys) / limits
    assert_allclose(slopes(limits, keys), expected)
    with jax.disable_jit():
        assert slopes(limits[:0], keys[:0]).shape == (0,)


def test_an_accelerator_keeps_most_of_its_lanes_working(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(lanes, "_NARROWEST", 8)
    needed = np.r_[np.full(120, 4), np.full(8, 100)]
    stepped = []

    def step(count):
        jax.debug.callback(lambda _: stepped.append(1), count)
        return count + 1

    def count_to(end):
        return lanes.compacting_while_loop(lambda count: count < end, step, 0 * end)

    with as_on_a_gpu():
        assert_array_equal(jax.vmap(count_to)(needed), needed)
    jax.effects_barrier()
    assert needed.sum() <= len(stepped) < needed.sum() / 0.6


@pytest.mark.parametrize("roots", [[0.9], [0.99, 0.99, 0.98], [0.5, -0.95]])
@pytest.mark.parametrize("nobs", [1, 2, 777])
def test_an_accelerator_runs_a_recursion_by_doubling(as_on_a_gpu, roots, nobs):
    polynomial = np.poly(roots)
    shocks = np.random.default_rng(0).standard_t(2, nobs)
    state = np.arange(1.0, len(roots) + 1)
    start = signal.lfiltic([1], polynomial, state)
    expected = signal.lfilter([1], polynomial, shocks, zi=start)[0]
    with as_on_a_gpu():
        run = jax.jit(autoregress, static_argnums=3)
        inputs = (jnp.asarray(-polynomial[1:]), jnp.asarray(shocks), jnp.asarray(state))
        assert "while" not in run.lower(*inputs, False).as_text()
        forward = run(*inputs, False)
        backward = run(inputs[0], inputs[1][::-1], inputs[2], True)
    assert_allclose(forward, expected, atol=1e-9 * np.abs(expected).max())
    assert_allclose(backward[::-1], expected, atol=1e-9 * np.abs(expected).max())
