"""Settings of the whole process that shorten a single run. The library itself changes none."""

import contextlib
import importlib
import os
import threading

import jax
import platformdirs


def keep_compiled_programs() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("jaxmar", ensure_exists=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def compile_in_haste() -> None:
    """For a small job, optimising the code takes longer than it saves."""
    if "jax_disable_most_optimizations" in jax.config.values:
        jax.config.update("jax_disable_most_optimizations", True)
    # XLA ends the process on a flag that it does not know, and later versions lack this one.
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def import_plots_meanwhile() -> None:
    """The compiler leaves the interpreter free."""
    threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
