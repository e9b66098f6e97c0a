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
model = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
study = jm.monte_carlo(
    model, lambda y: jm.estimate_mar(y, 1, 1).params, 100, 301, key=jax.random.key(0),
    checkpoint=path if len(sys.argv) > 1 else None,
)
print(json.dumps([jax.device_count(), study.values.tolist()]))
"""


@pytest.fixture(scope="module")
def expected():
    model = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
    fit = jax.jit(
        lambda i: jm.estimate_mar(model.simulate(jax.random.fold_in(KEY, i), 100), 1, 1).params
    )
    return [fit(index) for index in range(301)]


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
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "study.npz"
    processes = [start_python(STUDY, address, rank, path, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    for devices, values in list(map(result_of, processes)):
        assert devices == 2
        assert_allclose(values, expected, rtol=1e-7)
    assert path.exists()
