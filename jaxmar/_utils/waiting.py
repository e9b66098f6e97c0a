"""On a terminal or in a notebook, a long wait says what it is for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE, _PAUSE, _TICK = 2.0, 0.5, 0.1
"""In seconds. Waits that are less than a pause apart count as one."""


def is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


class _Notice:
    """One line on standard error, which names the oldest of the open waits and is then erased."""

    def __init__(self) -> None:
        self.lock, self.line = threading.Lock(), ""
        self.reasons: list[str] = []
        self.began = self.ended = -_PAUSE
        self.is_ticking, self.hushed = False, 0

    def open(self, reason: str) -> None:
        with self.lock:
            if not self.reasons and time.monotonic() - self.ended > _PAUSE:
                self.began = time.monotonic()
            self.reasons.append(reason)
            if not self.is_ticking:
                self.is_ticking = True
                threading.Thread(target=self._tick, daemon=True).start()

    def close(self, reason: str) -> None:
        with self.lock:
            self.reasons.remove(reason)
            self.ended = time.monotonic()
            if not self.reasons:
                self.show("")

    def show(self, line: str) -> None:
        if line != self.line:
            with contextlib.suppress(OSError, ValueError):
                sys.stderr.write(f"\r{' ' * len(self.line)}\r{line}")
                sys.stderr.flush()
            self.line = line

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not self.reasons:
                    self.is_ticking = False
                    return
                if time.monotonic() - self.began > _PATIENCE and not self.hushed:
                    self.show(f"jaxmar: {self.reasons[0]} ...")


_notice = _Notice()


@contextlib.contextmanager
def waiting(reason: str) -> Iterator[None]:
    if not is_watched():
        yield
        return
    _notice.open(reason)
    try:
        yield
    finally:
        _notice.close(reason)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """While a progress bar has the line."""
    with _notice.lock:
        _notice.hushed += 1
        _notice.show("")
    try:
        yield
    finally:
        with _notice.lock:
            _notice.hushed -= 1
