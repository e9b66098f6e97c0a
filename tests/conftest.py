import contextlib
import gc
import os
from pathlib import Path
from unittest import mock

import hypothesis
import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # Tracing makes many small objects, and few of them in cycles.

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The quick tests mostly wait for the compiler, so it tries less hard, and only once."""
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # A test may patch the code that a program's name stands for. Examples do not.
    if config.option.markexpr == "docs":
        os.environ["JAXMAR_CACHE_DIR"] = str(config.rootpath / ".jax_cache" / "examples")
    else:
        os.environ["JAXMAR_NO_CACHE"] = "1"
    if config.option.markexpr.startswith("not slow"):
        flags = ["--xla_backend_optimization_level=0"]
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.fixture(scope="session")
def real_data():
    if "JAXMAR_TEST_DATA" not in os.environ:
        pytest.skip("JAXMAR_TEST_DATA does not name a folder of real series")
    return Path(os.environ["JAXMAR_TEST_DATA"])


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def record(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def as_on_a_gpu():
    """A context in which jaxmar writes its programs for an accelerator. The CPU runs them."""

    @contextlib.contextmanager
    def pretend():
        forget_programs()
        try:
            with mock.patch("jax.default_backend", return_value="gpu"):
                yield
        finally:
            forget_programs()

    return pretend


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(autouse=True)
def free_compiled_code():
    """Each compiled kernel is a memory mapping, and Linux ends a process with about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        from jaxmar._utils.eager import Eager

        forget_programs()
        for each in gc.get_objects():
            if type(each) is Eager:
                each._programs.clear()
        gc.collect()


def forget_programs():
    from jaxmar.batch import executor

    jax.clear_caches()
    executor._executables.clear()
