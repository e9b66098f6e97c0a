"""The cache of compiled programs may cost time, but never changes an answer or raises."""

import contextlib
import errno
import functools
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxmar as jm
from jaxmar._utils import program_cache, program_names
from jaxmar._utils.eager import Eager
from jaxmar._utils.executables import meanwhile
from jaxmar._utils.program_names import name_program
from jaxmar.batch import executor, map_items
from jaxmar.forecasting import MARForecaster
from jaxmar.kernels.lags import polynomials

X = np.array([0.5, -0.25, 2.0])
TRACES = []


def sorted_power(x, power=1):
    TRACES.append(power)
    return {"sorted": jax.numpy.sort(x**power)}


def in_a_new_process(x=X, power=2):
    """Whether it was traced. A new wrapper has nothing in memory."""
    before = len(TRACES)
    result = Eager(sorted_power, "a test", "power", brief=True)(x, power=power)
    np.testing.assert_array_equal(result["sorted"], np.sort(x**power))
    return len(TRACES) > before


def executables(folder):
    return [path for path in folder.iterdir() if "outline" not in path.name]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMAR_NO_CACHE", raising=False)
    monkeypatch.setenv("JAXMAR_CACHE_DIR", str(tmp_path))
    program_cache._off.clear()
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e6)
    yield tmp_path / "programs"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def test_a_second_run_neither_traces_nor_compiles(folder, compilations):
    settings = dict(jax.config.values)
    assert in_a_new_process()
    compilations.clear()
    assert not in_a_new_process(X + 1)
    assert not compilations
    assert jax.config.values == settings
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    "change", [{"power": 3}, {"power": 2.0}, {"x": X[:2]}, {"x": X.astype(np.float32)}]
)
def test_other_static_arguments_or_shapes_get_another_program(folder, change):
    in_a_new_process()
    assert in_a_new_process(**change)


@pytest.fixture
def forgetful():
    memories = (program_names._installation, program_names._read_source)
    yield lambda: [each.cache_clear() for each in memories]
    for each in memories:
        each.cache_clear()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr("jaxlib.__version__", "9"),
        lambda patch: patch.setattr("numpyro.__version__", "9"),
        lambda patch: patch.setattr("optax.__version__", "9"),
        lambda patch: patch.setattr("scipy.__version__", "9"),
        lambda patch: patch.setattr(program_names, "_processor", lambda: ["another"]),
        lambda patch: patch.setattr(jax, "local_devices", lambda: []),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_the_name_covers_the_installation(change, monkeypatch, forgetful):
    before = name_program("a")
    forgetful()
    assert name_program("a") == before
    change(monkeypatch)
    forgetful()
    assert name_program("a") not in (before, None)


def test_the_name_covers_the_settings_of_its_thread():
    names = {name_program("a")}
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            names.add(name_program("a"))
    assert len(names) == 3


def test_the_name_covers_the_source_as_it_was_imported(tmp_path, monkeypatch, forgetful):
    before = name_program("a")
    copy = Path(shutil.copytree(program_names.PACKAGE, tmp_path / "jaxmar"))
    monkeypatch.setattr(program_names, "PACKAGE", copy)
    forgetful()
    assert name_program("a") is None
    monkeypatch.setattr(program_names, "IMPORTED_AT", float("inf"))
    assert name_program("a") == before
    with (copy / "kernels" / "elementary.py").open("a") as file:
        file.write("#")
    forgetful()
    assert name_program("a") not in (before, None)


class OwnLaw(jm.StudentT):
    pass


class Holder(eqx.Module):
    x: np.ndarray


@pytest.mark.parametrize(
    "own",
    [
        np.tanh,
        lambda x: x,
        functools.wraps(polynomials.taps)(lambda x: x),
        functools.partial(polynomials.taps, np.ones(1)),
        jax.tree.structure(jm.MAR([0.5], [], OwnLaw(3.0))),
        jax.tree.structure([Holder(X)]),
    ],
)
def test_a_users_function_or_class_has_no_name(own):
    assert name_program(polynomials.taps, jax.tree.structure(jm.MAR([0.5], [], jm.StudentT(3.0))))
    assert name_program(own) is None


def test_a_users_code_bypasses_the_cache(folder):
    assert Eager(lambda law: law.scale * 2, "a test")(OwnLaw(3.0, 2.0)) == 4
    np.testing.assert_array_equal(jm.map_series(lambda row: row.sum(), X[None]), [X.sum()])
    assert not folder.exists()


def test_a_batch_of_our_own_is_not_traced_again(folder, compilations, monkeypatch):
    def run():
        executor._executables.clear()
        return map_items(polynomials.causal_coefs, np.array([[0.5], [0.1]]), np.array([0.2]))

    np.testing.assert_allclose(run(), [[0.7, -0.1], [0.3, -0.02]])
    compilations.clear()
    monkeypatch.delattr(polynomials, "multiply")
    np.testing.assert_allclose(run(), [[0.7, -0.1], [0.3, -0.02]])
    assert not compilations


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
    ],
)
@pytest.mark.parametrize("entry", [0, 1])
def test_a_damaged_entry_is_replaced(folder, damage, entry):
    in_a_new_process()
    path = sorted(folder.iterdir())[entry]
    path.write_bytes(damage(path.read_bytes()))
    assert in_a_new_process()
    assert not in_a_new_process()


def test_an_entry_under_another_name_is_not_taken(folder):
    in_a_new_process(power=2)
    (square,) = executables(folder)
    in_a_new_process(power=3)
    (cube,) = set(executables(folder)) - {square}
    shutil.copy(square, cube)
    assert in_a_new_process(power=3)


@pytest.mark.parametrize("mode", [0o770, 0o707])
@pytest.mark.parametrize("of_the_file", [False, True])
def test_what_others_can_write_is_not_loaded(folder, mode, of_the_file):
    in_a_new_process()
    (executables(folder)[0] if of_the_file else folder).chmod(mode)
    assert in_a_new_process()


def test_the_folder_of_another_user_is_neither_read_nor_written(folder, monkeypatch):
    in_a_new_process()
    entries, other = set(folder.iterdir()), os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert in_a_new_process()
    assert in_a_new_process(power=3)
    assert set(folder.iterdir()) == entries


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_read_only_or_full_disk_costs_only_time(folder, monkeypatch, code, step):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    in_a_new_process()
    entries = set(folder.iterdir())
    monkeypatch.setattr(step, fail)
    monkeypatch.setattr(os, "utime", fail)
    assert not in_a_new_process()
    assert in_a_new_process(power=3)
    assert set(folder.iterdir()) == entries


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    assert in_a_new_process()
    assert folder.read_text() == "mine"


@pytest.mark.parametrize("function", ["serialize", "deserialize_and_load"])
@pytest.mark.parametrize("is_missing", [False, True])
def test_it_compiles_if_the_interface_changes(folder, monkeypatch, function, is_missing):
    monkeypatch.setattr(serialize_executable, function, lambda: None)
    if is_missing:
        monkeypatch.delattr(serialize_executable, function)
    assert in_a_new_process()
    assert in_a_new_process()


def test_it_can_be_turned_off(folder, monkeypatch):
    with program_cache.turned_off():
        in_a_new_process()
    assert not folder.exists()
    in_a_new_process()
    monkeypatch.setenv("JAXMAR_NO_CACHE", "1")
    assert in_a_new_process()


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_it_lives_in_the_users_cache_folder(folder, monkeypatch):
    monkeypatch.delenv("JAXMAR_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    in_a_new_process()
    assert executables(folder / "jaxmar" / "programs")


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setenv("JAXMAR_CACHE_MB", "0.0025")
    for age, name in enumerate("ab"):
        program_cache.write(name, bytes(1000))
        os.utime(next(folder.glob(f"{name}.*")), (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert program_cache.read("a")
    program_cache.write("c", bytes(1000))
    program_cache.write("d", bytes(3000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


def test_no_one_can_replace_the_forecaster_that_a_name_stands_for():
    with pytest.raises(TypeError, match="has a Forecaster already"):
        type("Own", (MARForecaster,), {}, model=jm.MAR)


def test_after_an_interrupt_nothing_more_is_prepared(folder):
    started, interrupted, ended, traces = (*(threading.Event() for _ in range(3)), [])

    def prepare():
        started.set()
        interrupted.wait()
        try:
            traces.append(in_a_new_process(power=3))
        finally:
            ended.set()

    with contextlib.suppress(KeyboardInterrupt), meanwhile(prepare):
        in_a_new_process()
        started.wait()
        raise KeyboardInterrupt
    interrupted.set()
    ended.wait()
    assert not traces


SCRIPT = """
import jax, jaxmar as jm
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
fit = jm.fit_mar(jm.datasets.load_oil()["Brent"], 0, 1, detrend=1)
print(fit.params.tolist(), fit.get_forecast(1).summary_frame().to_numpy().tolist())
print(sum("backend_compile" in event for event in events))
"""


def start(**environment):
    command, environment = [sys.executable, "-W", "ignore", "-c", SCRIPT], os.environ | environment
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def answers(*processes):
    lines = [each.communicate()[0].splitlines() for each in processes]
    return [each[0] for each in lines], [int(each[1]) for each in lines]


def test_processes_share_it_and_get_identical_results(folder):
    results, counts = answers(start(), start(), start(JAXMAR_NO_CACHE="1"))
    later, (count,) = answers(start())
    assert len({*results, *later}) == 1
    assert (counts[2] > 0, count) == (True, 0)


def test_a_program_from_jaxs_own_cache_is_not_kept(folder):
    """Serialised again, it would have no machine code."""
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(folder.with_name("jax")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    results = answers(start(JAXMAR_NO_CACHE="1", **own))[0] + answers(start(**own))[0]
    assert len(set(results)) == 1
    assert not executables(folder)


def test_a_macs_network_does_not_change_the_name(monkeypatch):
    def no_such_file(*_):
        raise FileNotFoundError

    monkeypatch.setattr(program_names, "open", no_such_file, raising=False)
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("subprocess.check_output", lambda *_, **__: "Apple M2")
    at_home = program_names._processor()
    monkeypatch.setattr("platform.node", lambda: "at-the-office")
    assert program_names._processor() == at_home


LAPACK_SCRIPT = """
import jax, numpy as np
from jaxmar._utils.eager import Eager

def spectrum(matrix):
    print("traced")
    return jax.numpy.linalg.eigvalsh(matrix)

print(Eager(spectrum, "a test")(np.array([[2.0, 1.0], [1.0, 2.0]])).round(3))
"""


def test_a_loaded_program_finds_lapack(folder):
    command = [sys.executable, "-c", LAPACK_SCRIPT]
    assert subprocess.check_output(command, text=True) == "traced\n[1. 3.]\n"
    assert subprocess.check_output(command, text=True) == "[1. 3.]\n"


def test_an_edit_is_seen_where_ctime_is_the_time_of_creation(monkeypatch):
    edited = mock.Mock(Path)
    edited.stat.return_value = SimpleNamespace(st_ctime=0.0, st_mtime=time.time())
    monkeypatch.setattr(program_names, "_read_source", lambda: ([edited], ""))
    assert name_program("a") is None


@pytest.mark.skipif(sys.platform == "win32", reason="It plays Windows, with links for junctions")
def test_without_owners_junctions_are_followed(folder, monkeypatch, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    (elsewhere / "home").symlink_to(folder.parent)
    monkeypatch.delattr(os, "geteuid")
    monkeypatch.setenv("HOME", str(elsewhere / "home"))
    program_cache.write("a", b"code")
    assert program_cache.read("a") == b"code"
    folder.rename(elsewhere / "shared")
    folder.symlink_to(elsewhere / "shared")
    assert program_cache.read("a") is None
