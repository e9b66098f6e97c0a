"""Warnings about a result. Each is also repeated in that result's summary."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn(messages: Iterable[str]) -> None:
    """Points at the first caller outside jaxmar."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)
