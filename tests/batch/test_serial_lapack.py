import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxmar.batch.serial_lapack import with_serial_lapack
from tests.helpers import output_of, start_python

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU uses LAPACK")

DRAWS = np.random.default_rng(0).normal(size=(5, 31, 12, 40))
MATRICES = DRAWS @ np.swapaxes(DRAWS, -1, -2)


def largest_batch(function, matrices):
    text = jax.jit(function).lower(matrices).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)x", text)
    return max(math.prod(map(int, shape.split("x")[:-2])) for shape in shapes)


@pytest.mark.parametrize(
    ("operation", "most"),
    [
        (lambda xp, a: xp.linalg.inv(a), 200_000 // 12**3),
        (lambda xp, a: xp.linalg.inv(a.astype(complex) + 1j), 200_000 // (3 * 12**3)),
        (lambda xp, a: xp.linalg.cholesky(a), 200_000 // 12**3),
        (lambda xp, a: xp.linalg.qr(a)[1], 1),
        (lambda xp, a: xp.linalg.pinv(a), 1),
        (lambda xp, a: xp.linalg.eigvalsh(a), 1),
    ],
)
def test_costly_batches_are_split_and_match_numpy(operation, most):
    serial = with_serial_lapack(lambda a: operation(jnp, a))
    assert largest_batch(serial, MATRICES) <= most
    assert_allclose(jax.jit(serial)(MATRICES), operation(np, MATRICES), atol=1e-10)


def test_batches_inside_loops_and_branches_are_split():
    def twice(a):
        def step(_, a):
            return lax.cond(a.sum() > 0, jnp.linalg.pinv, jnp.negative, a)

        return {"back": lax.fori_loop(0, jnp.where(a.sum() > 0, 2, 0), step, a)}

    assert largest_batch(twice, MATRICES) == 5 * 31
    assert largest_batch(with_serial_lapack(twice), MATRICES) == 1
    assert_allclose(with_serial_lapack(twice)(MATRICES)["back"], MATRICES, atol=1e-9)


def test_a_cheap_batch_stays_whole():
    assert largest_batch(with_serial_lapack(jnp.linalg.inv), MATRICES[..., :3, :3]) == 5 * 31


def test_a_study_of_regressions_does_not_deadlock():
    code = """
    import faulthandler, jax, jax.numpy as jnp, jaxmar as jm
    faulthandler.dump_traceback_later(120, exit=True)
    def slope(y):
        return jnp.linalg.lstsq(jnp.stack([y[k : k + 280] for k in range(20)], 1), y[20:])[0][-1]
    model = jm.MAR([0.5], [], jm.StudentT(5.0))
    print(jm.monte_carlo(model, slope, 300, 2000, key=jax.random.key(0)).values.mean())
    """
    assert float(output_of(start_python(code))) == pytest.approx(0.5, abs=0.02)
