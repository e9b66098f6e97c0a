"""The programs that an accelerator gets, run on the CPU."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmar as jm
from jaxmar._utils import devices, executables
from jaxmar.batch import executor
from jaxmar.batch.serial_lapack import with_serial_lapack
from jaxmar.kernels import lanes
from tests.helpers import KEY, MIXED, slow, t_series

MAR = jm.MAR([0.3], [0.9], jm.StudentT(3.0))
VAR = jm.MixedVAR(MIXED, jm.MultivariateT(4.0, np.eye(2)))
VOLATILE = jm.MAR([0.2], [0.5], jm.StudentT(5.0), volatility=jm.ScoreDriven(0.1, 0.9))
STUDIES = {
    "mar": (MAR, lambda y: jm.estimate_mar(y, 1, 1)),
    "scale": (VOLATILE, lambda y: jm.estimate_mar(y, 1, 1, volatility="gas")),
    "var": (VAR, lambda y: jm.estimate_var(y, 1)),
    "gcov": (VAR, lambda y: jm.estimate_var(y, 1, method="gcov", search="thorough")),
}


@pytest.mark.parametrize("name", ["mar", *map(slow, ["scale", "var", "gcov"])])
def test_a_study_has_the_results_of_the_cpu(name, as_on_a_gpu, monkeypatch):
    model, fit = STUDIES[name]

    def statistic(y):
        estimate = fit(y)
        return estimate.params, estimate.status

    def study():
        return jm.monte_carlo(model, statistic, 200, 48, key=KEY).values

    params, statuses = study()
    monkeypatch.setattr(lanes, "_NARROWEST", 2)
    with as_on_a_gpu():
        accelerated = study()
    assert_array_equal(accelerated[1], statuses)
    assert_allclose(accelerated[0], params, rtol=1e-6, atol=1e-6)


def test_a_bootstrap_has_the_results_of_the_cpu(as_on_a_gpu):
    fit = jm.fit_mar(t_series([0.3], [0.9], 3, 200), 1, 1)
    expected = fit.bootstrap(30).conf_int()
    with as_on_a_gpu():
        assert_allclose(fit.bootstrap(30).conf_int(), expected, rtol=1e-6)


def test_one_series_stays_on_the_cpu_with_its_compiler_options(as_on_a_gpu, monkeypatch):
    from jaxmar._utils.eager import Eager

    seen, options = [], []

    def compile_and_note(lowered, chosen, compile_it=executables._compile):
        options.append(chosen)
        return compile_it(lowered, chosen)

    def double(x):
        seen.append(devices.is_accelerated())
        return 2 * x

    monkeypatch.setattr(executables, "_compile", compile_and_note)
    with as_on_a_gpu():
        assert devices.is_accelerated()
        assert Eager(double, "a test", brief=True)(np.float64(2)) == 4
        assert devices.is_accelerated()
    assert seen == [False]
    assert options == [executables.UNOPTIMISED]


def test_the_lapack_guard_follows_the_default_device(as_on_a_gpu):
    def has_a_loop():
        guarded = with_serial_lapack(jax.numpy.linalg.eigvalsh)
        return "scan" in str(jax.make_jaxpr(guarded)(np.ones((50, 8, 8))))

    with as_on_a_gpu():
        assert not has_a_loop()
        with jax.default_device(jax.devices("cpu")[0]):
            assert has_a_loop()


@given(st.integers(1, 10**7), st.integers(0, 10**6), st.integers(1, 10**6), st.integers(22, 36))
def test_a_chunk_fits_in_the_memory_and_uses_much_of_it(items, fixed, each, power):
    size = executor.widest_chunk(items, lambda size: fixed + each * size, 2**power)
    assert size == 1 or fixed + each * size <= 2**power
    most = min(items, executor._WIDEST_CHUNK, 2**power // (each + fixed / min(items, 256)))
    assert most / 3 <= size <= 1.125 * items
