import json
import socket

import jax
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests.helpers import KEY, output_of, start_python

STUDY = """
import jax, jaxmar as jm, json, sys
if len(sys.argv) > 1:
    address, rank, path = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
designs = jm.grid(lambda psi: jm.MAR([0.3], [psi], jm.StudentT(3.0)), psi=[0.8, 0.5])
def statistic(y, model, key):
    return jm.estimate_mar(y, 1, 1).params - model.params + jax.random.normal(key)
study = jm.monte_carlo(
    designs, statistic, 100, 151, key=jax.random.key(0),
    checkpoint=path if len(sys.argv) > 1 else None,
)
print(json.dumps([jax.device_count(), [each.tolist() for each in study.values.values()]]))
"""


@pytest.fixture(scope="module")
def expected():
    @jax.jit
    def one(model, index):
        y = model.simulate(jax.random.fold_in(KEY, index), 100)
        key = jax.random.fold_in(jax.random.fold_in(KEY, 2**32 - 1), index)
        return jm.estimate_mar(y, 1, 1).params - model.params + jax.random.normal(key)

    models = [jm.MAR([0.3], [psi], jm.StudentT(3.0)) for psi in (0.8, 0.5)]
    return [[one(model, index) for index in range(151)] for model in models]


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def result_of(process):
    return json.loads(
        next(line for line in output_of(process).splitlines() if line[:2] in ("[2", "[4"))
    )


def test_four_devices_give_the_values_of_a_plain_loop(expected):
    devices, values = result_of(start_python(STUDY, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"))
    assert devices == 4
    assert_allclose(values, expected, rtol=1e-7)


@pytest.mark.slow
def test_two_processes_each_get_all_the_values(expected, tmp_path):
    address = free_address()
    path = tmp_path / "study.npz"
    processes = [start_python(STUDY, address, rank, path, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    for devices, values in list(map(result_of, processes)):
        assert devices == 2
        assert_allclose(values, expected, rtol=1e-7)
    assert path.exists()


SHARES = """
import jax, jaxmar as jm, json, numpy as np, sys
address, rank = sys.argv[1:]
jax.distributed.initialize(address, 4, int(rank), coordinator_bind_address=address)
ranks = jm.map_series(lambda y: jax.process_index() + 0 * y[0], np.ones((100, 1)))
if rank == "0":
    jm.fit_mar(np.sin(np.arange(50.0) ** 2), 1, 0, "normal").crash_history(relative=False)
print(json.dumps([4, np.bincount(ranks.astype(int)).tolist()]))
"""


@pytest.mark.slow
def test_few_items_are_spread_evenly_and_one_host_can_work_alone():
    address = free_address()
    processes = [start_python(SHARES, address, rank, JAX_PLATFORMS="cpu") for rank in range(4)]
    assert [result_of(each)[1] for each in processes] == [[25] * 4] * 4


GROWTH = """
import jax, jaxmar as jm, json, numpy as np, sys, time
from jaxmar.batch import hosts
address, rank = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
shares, results = [], hosts._results
def slowly(executor, places, share):
    shares.append(share)
    time.sleep(0.3)
    return results(executor, places, share)
hosts._results = slowly
assert (jm.map_series(lambda y: y[0], np.arange(1e5)[:, None]) == np.arange(1e5)).all()
print(json.dumps([2, shares]))
"""


@pytest.mark.slow
def test_shares_grow_even_if_a_round_takes_a_while():
    address = free_address()
    processes = [start_python(GROWTH, address, rank, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    first, second = (result_of(each)[1] for each in processes)
    assert first == second
    assert len(first) < 10


UNDER_A_MESH = """
import jax, jax.numpy as jnp, numpy as np, jaxmar as jm
from jax.sharding import AxisType
from jaxmar.batch import executor
def run():
    weights, key = jnp.arange(8.0), jax.random.key(0)
    model = jm.MAR(jnp.array([0.5]), [], jm.Normal())
    simulator = lambda key, nobs: weights * jax.random.normal(key, (nobs,))
    statistic = lambda y, key: y @ weights + jax.random.normal(key)
    study = jm.monte_carlo([model, simulator], statistic, 8, 21, key=key)
    sums = jm.map_series(jnp.sum, jnp.ones((21, 2)))
    return [*study.values.values(), sums]
expected = run()
for kind in (AxisType.Explicit, AxisType.Auto):
    executor._executables.clear()
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("x",), (kind,), devices=jax.devices()[2:])):
        np.testing.assert_allclose(run(), expected, rtol=1e-12)
        assert jax.sharding.get_mesh() == mesh
    used = [each.runtime_executable().local_devices() for each in executor._executables.values()]
    print({device.id for own in used for device in own}, end=" ")
"""


def test_under_a_mesh_batches_give_the_same_values_on_its_devices():
    process = start_python(UNDER_A_MESH, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert output_of(process).strip() == "{2, 3} {2, 3}"


def test_batches_run_on_the_default_device():
    code = """
import jax, numpy as np, jaxmar as jm
from jaxmar.batch import executor
with jax.default_device(jax.devices()[1]):
    assert jm.map_series(lambda y: y.sum(), np.ones((3, 2))).tolist() == [2, 2, 2]
(program,) = executor._executables.values()
print([device.id for device in program.runtime_executable().local_devices()])
"""
    assert (
        output_of(start_python(code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")).strip() == "[1]"
    )


def test_a_statistic_may_call_back_or_capture_arrays_while_jax_is_in_float32():
    code = """
import jax, numpy as np, jaxmar as jm
weights, rows = jax.numpy.array([0.5, 2.0]), np.array([[1, 1e-10]] * 40)
def through_numpy(y):
    like = jax.ShapeDtypeStruct((), y.dtype)
    return jax.pure_callback(lambda x: np.sum(np.asarray(x)), like, y, vmap_method="sequential")
for statistic in (through_numpy, lambda y: y @ weights):
    print(set(jm.map_series(statistic, rows).tolist()), end=" ")
"""
    assert output_of(start_python(code)).strip() == "{1.0000000001} {0.5000000002}"
