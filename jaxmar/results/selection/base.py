"""What every comparison of models offers."""

import abc
from collections.abc import Iterable, Mapping
from typing import ClassVar

import pandas as pd

from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary


class Selection(Printable, abc.ABC):
    """Models of one dataset, ranked."""

    _warns_at_once: ClassVar[bool] = True
    """Not if it can be loaded or appended to, which would repeat its warnings."""

    def __init__(self, name: str, table: pd.DataFrame, doubts: Iterable[str]) -> None:
        self._name = name
        self.table = table
        """A row for each model, the best first."""
        self.warnings = list(dict.fromkeys(doubts))
        """The reasons to doubt the choice, or the chosen fit."""
        if self._warns_at_once:
            warn(self.warnings)

    def summary(self) -> Summary:
        """The ranking and any warnings, ready to print."""
        notes = [*(f"Warning: {text}" for text in self.warnings), *self._remarks()]
        return Summary(self._title, {"Series": self._name, **self._facts()}, self._tables(), notes)

    @property
    @abc.abstractmethod
    def _title(self) -> str: ...

    @abc.abstractmethod
    def _tables(self) -> list[pd.DataFrame]: ...

    def _facts(self) -> Mapping[str, object]:
        return {}

    def _remarks(self) -> Iterable[str]:
        return ()
