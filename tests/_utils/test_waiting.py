import _thread
import io
import signal
import sys
import threading
import time
from types import SimpleNamespace

import jax
import pytest

import jaxmar as jm
from jaxmar._utils import executables, waiting
from jaxmar.batch import map_in_threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(text, screen):
    for _ in range(3000):
        if text in screen.getvalue():
            return True
        time.sleep(0.01)
    return False


@pytest.mark.parametrize("in_a_notebook", [False, True])
def test_a_long_wait_says_what_it_is_for_and_is_then_erased(monkeypatch, in_a_notebook):
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO() if in_a_notebook else Terminal())
    if in_a_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    line = "jaxmar: compiling the fit ..."
    with waiting.compiling("the fit"):
        assert wait_for(line, screen)
    assert screen.getvalue().endswith(f"{line}\r{' ' * len(line)}\r")


@pytest.mark.parametrize(("kind", "patience"), [(io.StringIO, 0), (Terminal, 1e6)])
def test_a_pipe_or_a_short_wait_gets_no_message(monkeypatch, kind, patience):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(waiting, "_PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", screen := kind())
    with waiting.compiling("the fit"):
        time.sleep(0.3)
    assert not screen.getvalue()


def test_compilations_in_a_row_add_up_and_quick_computations_do_not(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: clock.now, sleep=time.sleep, now=0.0)
    monkeypatch.setattr(waiting, "time", clock)
    monkeypatch.setattr(waiting, "_notice", waiting._Notice())
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    for wait in (waiting.computing, waiting.compiling):
        assert not screen.getvalue()
        for _ in range(3):
            with wait("the fit"):
                clock.now += 0.9
                time.sleep(0.15)
    with waiting.compiling("the forecast"):
        assert wait_for("compiling the forecast", screen)


def in_threads(block):
    map_in_threads(lambda _: block(), [0, 1])


def in_the_compiler(block):
    executables.compiled(
        None, lambda: SimpleNamespace(compile=lambda _: block()), (), jax.devices()
    )


def in_a_side_task(block):
    started = threading.Event()
    with executables.meanwhile(lambda: (started.set(), block())):
        executables._announce_a_lull()
        started.wait()


def in_a_batch(block):
    jm.map_series(lambda y: jax.pure_callback(lambda x: (block(), x)[1], y, y), [[1.0]])


@pytest.mark.parametrize("wait", [in_threads, in_the_compiler, in_a_side_task, in_a_batch])
def test_ctrl_c_as_windows_delivers_it_breaks_a_wait(wait):
    """`interrupt_main` only sets a flag, and wakes no thread that waits for a lock."""
    is_first, heard, gave_up = threading.Lock(), threading.Event(), threading.Event()

    def block():
        if is_first.acquire(blocking=False):
            time.sleep(0.3)
            _thread.interrupt_main()
        if not heard.wait(10):
            gave_up.set()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            wait(block)
        assert not gave_up.is_set()
    finally:
        heard.set()
        signal.signal(signal.SIGINT, before)
