import json
import shutil
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmar as jm
from jaxmar.batch.checkpoint import Checkpoint
from jaxmar.batch.task import Task
from tests.helpers import KEY, output_of, start_python

MODEL = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
OTHER = jm.MAR([0.1], [0.5], jm.StudentT(4.0))
LONG_STUDY = """
import jax, jaxmar as jm, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
model = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
jm.monte_carlo(model, lambda y: y[:3], 2000, 120_000, key=jax.random.key(0), checkpoint=sys.argv[1])
"""


def study(path, **changes):
    options = {"model": MODEL, "statistic": lambda y: y[:3], "nobs": 20, "replications": 3000}
    return jm.monte_carlo(**options | {"key": KEY, "checkpoint": path} | changes)


def header_of(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | {"header": json.dumps(header_of(path) | changes)}
    np.savez(path, **arrays)


def interrupt(monkeypatch, path, blocks, **changes):
    calls = iter(range(blocks))

    def stop_soon(self):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", stop_soon)
        with pytest.raises(KeyboardInterrupt):
            study(path, **changes)


@pytest.fixture
def work(monkeypatch):
    """A list that gains the number of replications in each block of new work."""
    counts, advance = [], Task.advance
    monkeypatch.setattr(
        Task, "advance", lambda self: (counts.append(n) or n for n in advance(self))
    )
    return counts


def assert_same(first, second):
    assert first.values.keys() == second.values.keys()
    for design, values in first.values.items():
        assert_array_equal(values, second.values[design])


def test_an_interrupted_grid_resumes_where_it_stopped(tmp_path, monkeypatch, work):
    path, grid = tmp_path / "study.npz", {"nobs": [20, 30], "model": [MODEL, OTHER]}
    interrupt(monkeypatch, path, 4, **grid)
    assert 0 < header_of(path)["done"][0] < 3000
    resumed = study(path, **grid)
    assert sum(work) == 12_000
    assert_same(resumed, study(None, **grid))
    assert list(tmp_path.iterdir()) == [path]


def spread(size):
    return lambda key, nobs: size * jax.random.normal(key, (nobs,))


@pytest.mark.parametrize("build", [lambda size: jm.MAR([], [], jm.Cauchy(size)), spread])
def test_more_replications_and_more_designs_keep_what_is_done(tmp_path, work, build):
    path = tmp_path / "study.npz"
    statistic = {"statistic": lambda y, key: y[:2] + jax.random.normal(key)}
    study(path, model=jm.grid(build, size=[1.0, 3.0]), replications=40, **statistic)
    larger = {"model": jm.grid(build, size=[3.0, 2.0, 1.0]), "nobs": [30, 20], "replications": 70}
    resumed = study(path, **larger | statistic)
    assert sum(work) == 6 * 70
    assert header_of(path)["done"] == [70] * 6
    assert_same(resumed, study(None, **larger | statistic))


def test_a_grid_may_be_refined_and_an_extension_that_did_no_work_undone(
    tmp_path, monkeypatch, work
):
    path, coarse = tmp_path / "study.npz", jm.grid(spread, size=[1, 2])
    study(path, model=coarse, replications=40)
    with monkeypatch.context() as patch:
        patch.setattr("jaxmar.batch.replications.finish", lambda *_: None)
        study(path, model=jm.grid(spread, size=[1, 2, 20]), replications=40)
    study(path, model=coarse, replications=40)
    study(path, model=jm.grid(spread, size=[1, 1.5, 2]), replications=40)
    assert sum(work) == 3 * 40


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_one_changed_simulator_among_many_is_refused(tmp_path, is_upgraded):
    def designs(factor):
        return jm.grid(lambda size: spread(size * jnp.where(size == 7, factor, 1)), size=sizes)

    sizes = np.arange(1.0, 301)
    study(path := tmp_path / "study.npz", model=designs(1.0), replications=20)
    if is_upgraded:
        rewrite(path, software="an earlier release")
    with pytest.raises(ValueError, match="left as it is"):
        study(path, model=designs(2.0), replications=20)


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(1)},
        {"replications": 2999},
        {"nobs": 21},
        {"model": jm.MAR([0.3], [0.8], jm.StudentT(3.0 + 1e-9))},
        {"statistic": lambda y: y[:3] * (1 + 1e-12)},
        {"statistic": lambda y: {"first": y[:3]}},
        {"dtype": np.float32},
    ],
)
def test_another_study_is_refused_and_the_file_kept(tmp_path, change):
    path = tmp_path / "study.npz"
    study(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"belongs to a study .* left as it is"):
        study(path, **change)
    assert path.read_bytes() == before


def exceeds(critical, place):
    limits = jax.numpy.array([critical, 0.0])
    if place == "scan":
        return lambda y: jax.lax.scan(
            lambda _, x: (None, x > limits[0] + limits.min()), None, y[:1]
        )[1]
    return lambda y: jax.jit(lambda x: x > limits)(y[0])


@pytest.mark.parametrize("place", ["jit", "scan"])
@pytest.mark.parametrize(("is_upgraded", "critical"), [(False, 8.0001), (True, 7.0), (True, 9.0)])
def test_a_changed_constant_is_refused_however_rare_the_event(
    tmp_path, place, is_upgraded, critical
):
    study(path := tmp_path / "study.npz", statistic=exceeds(8.0, place))
    if is_upgraded:
        rewrite(path, software="an earlier release")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="left as it is"):
        study(path, statistic=exceeds(critical, place))
    study(path, statistic=exceeds(8.0, place))
    assert path.read_bytes() == before


@pytest.mark.parametrize("replications", [100, 150])
def test_a_checkpoint_of_format_1_resumes_and_still_tells_statistics_apart(tmp_path, replications):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/study-1.npz", tmp_path)
    rewrite(path, software="an earlier release")
    options = {"replications": 100, "nobs": 60}
    with pytest.raises(ValueError, match="values that this statistic does not give"):
        study(path, statistic=lambda y: jm.estimate_mar(2 * y, 1, 0, "normal"), **options)
    options["statistic"] = lambda y: jm.estimate_mar(y, 1, 0, "normal")
    assert 0 < header_of(path)["done"][0] < 100
    options["replications"] = replications
    assert_allclose(study(path, **options).values.params, study(None, **options).values.params)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "study.npz"
    study(path)
    whole = path.read_bytes()
    rewrite(path, version=2)
    with pytest.raises(ValueError, match="needs a newer jaxmar"):
        study(path)
    for content in (whole[:-100], whole[:5000] + b"x" * 8 + whole[5008:], b"date,price\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a checkpoint"):
            study(path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="cannot be written"):
        study(tmp_path / "missing" / "study.npz")


def wait_for_progress(process, path, beyond):
    while not (path.exists() and header_of(path)["done"][0] > beyond):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    return header_of(path)["done"][0]


@pytest.mark.slow
def test_a_study_survives_sigkill_and_ctrl_c(tmp_path):
    path, done = tmp_path / "study.npz", -1
    for delay, how in [
        (0, "SIGKILL"),
        (0, "SIGKILL"),
        (0.4, "SIGKILL"),
        (0.98, "SIGKILL"),
        (0.3, "SIGINT"),
    ]:
        with start_python(LONG_STUDY, path) as process:
            done = wait_for_progress(process, path, done)
            time.sleep(delay)
            process.send_signal(getattr(signal, how))
            assert process.wait() != 0
    assert done < header_of(path)["done"][0] < 120_000
    output_of(start_python(LONG_STUDY, path))
    options = {"nobs": 2000, "replications": 120_000}
    assert_array_equal(study(path, **options).values, study(None, **options).values)
