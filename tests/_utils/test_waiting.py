import io
import sys
import time
from types import SimpleNamespace

import pytest

from jaxmar._utils import waiting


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
