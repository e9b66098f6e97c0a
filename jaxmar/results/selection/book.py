"""One call from a table of prices to a report of their risks."""

import collections
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_choice, as_count, as_flag
from jaxmar.data.dataset import check_transforms
from jaxmar.data.dates.future import doubts_about_the_future, future_index
from jaxmar.data.dates.labels import label, series_label
from jaxmar.data.inputs.panels import Id, Panel, names_as_index
from jaxmar.data.inputs.series import MISSING
from jaxmar.estimation import Status
from jaxmar.fitting.book import QUANTILES, Book, Holding, Source, Terms
from jaxmar.forecasting.base import DRAWS, check_size
from jaxmar.models.printing import to_its_error
from jaxmar.results.doubts import about_a_high_quantile
from jaxmar.results.forecasts.univariate import check_confidence, one_move
from jaxmar.results.notices import warn
from jaxmar.results.page import Chart, risk_page
from jaxmar.results.selection.auto import AutoResults
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Printable, Summary

_SHARES = {
    "crash_probability": "crash",
    "spike_probability": "spike",
    "value_at_risk": "VaR",
    "expected_shortfall": "ES",
}
"""With their printed names."""
_NAMED = 5


def auto_panel(
    data: Values,
    log: bool | None = None,
    *,
    steps: int = 12,
    size: float = 0.25,
    level: float = 0.95,
    seasonal: int | bool | None = None,
    missing: str = "raise",
    id: Id = None,
    date: Hashable = None,
    value: Hashable = None,
    draws: int = DRAWS,
    seed: int = 0,
    progress: bool | None = None,
) -> "AutoPanel":
    """Run `auto_mar` on each series of a table, and tabulate their risks.

    A series that fails gets a status and a reason, and stops nothing. One that is observed less
    often than the others keeps its own dates, so its steps are longer.

    Args:
        data: A table with a series in each column, or a long one with `id`, `date` and `value`.
        log: Whether to take logarithms. By default each series decides, as in `auto_mar`.
        steps: The horizon of the figures.
        size: The fall that counts as a crash, and the rise as a spike, as a share.
        level: That of the value at risk and the expected shortfall.
        seasonal: The number of seasons, as in `auto_mar`. True reads it from the dates.
        missing: "raise", "skip", "drop" or "interpolate", as in `auto_mar`. With "raise" a series
            that has a gap gets the status NOT_FINITE.
        id: In a long table, the name of the column that tells the series apart, or a list.
        date: The name of the column of dates, unless they are the index.
        value: In a long table, the name of the column of values.
        draws: The number of simulated paths of each series.
        seed: The seed of the random numbers.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Example:
        >>> import jaxmar as jm
        >>> panel = jm.auto_panel(jm.datasets.load_oil(), steps=1, size=0.1)
        >>> panel.table["crash_probability"].round(2).to_dict()
        {'Brent': 0.1, 'WTI': 0.09}
    """
    terms = checked_terms(log, seasonal, missing, steps, size, level, draws, seed)
    panel = Panel.of(data, id, date, value)
    return AutoPanel.of(terms, panel.unchecked_series(), panel.id, progress)


def checked_terms(
    log: bool | None,
    seasonal: int | bool | None,
    missing: str,
    steps: int,
    size: float,
    level: float,
    draws: int,
    seed: int,
) -> Terms:
    """A fault in these would fail every series, so it is raised."""
    check_transforms(log is None or log, 0)
    as_choice(missing, "missing", MISSING)
    steps, draws = check_size(steps, draws)
    if np.ndim(level):
        raise ValueError("level must be one number. For others, see panel[name].get_forecast().")
    shares = one_move(size, relative=True), float(check_confidence(level))
    return Terms(log, seasonal, missing, steps, *shares, draws, as_count(seed, "seed"))


class AutoPanel(Printable, Storable, presents=Book):
    """What `auto_panel` returns. `panel[name]` is the result of `auto_mar` for that series."""

    fit: Book

    @classmethod
    def of(
        cls, terms: Terms, sources: Mapping[Hashable, Source], id: Id, progress: bool | None
    ) -> "AutoPanel":
        """Fit, and raise any warnings."""
        levels = id if isinstance(id, list) else ["series" if id is None else id]
        empty = cls(Book(terms, names_as_index([], levels), ()))
        return empty._updated(sources, False, progress)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each series, with its figures from its last `date` up to the `horizon`.

        Odds and losses are shares. `notes` holds its warnings, or the reason why it failed.
        """
        columns = ["status", "nobs", "date", "last", "horizon", *_SHARES, *QUANTILES]
        rows = [self._row(name, holding) for name, holding in self._holdings.items()]
        return pd.DataFrame(rows, self.fit.names, [*columns, "lead_evidence", "notes"])

    @property
    def warnings(self) -> list[str]:
        """Which series failed, and which have warnings of their own."""
        table = self.table
        has_failed = table["status"] != Status.CONVERGED.name
        found = []
        if has_failed.any():
            kinds = dict(collections.Counter(table["status"][has_failed]))
            found.append(
                f"{has_failed.sum()} of {len(table)} series failed, {kinds}: "
                f"{_listed(table.index[has_failed])}. Their notes in the table say why."
            )
        if len(doubted := table.index[~has_failed & (table["notes"] != "")]):
            found.append(
                f"{len(doubted)} of {len(table)} series have warnings: {_listed(doubted)}. See "
                "their notes in the table."
            )
        return found

    def summary(self) -> Summary:
        """The table, ranked by the odds of a crash, with each series' notes below it."""
        terms = self.fit.terms
        ranked = self._ranked
        names = pd.Index(map(series_label, ranked.index), name="series")
        cells = pd.DataFrame([self._cells(name) for name in ranked.index], names)
        facts = {"Series": len(ranked), "Steps ahead": terms.steps}
        notes = [f"{series_label(name)}: {text}" for name, text in ranked["notes"].items() if text]
        return Summary("Risks, ranked by the odds of a crash", facts, [cells], [self._key, *notes])

    def as_html(self) -> str:
        """The `summary` as one whole page, with a small chart for each series."""
        ranked = self._ranked
        charts = [self._chart(self._holdings[name]) for name in ranked.index]
        return risk_page(self.summary().tables[0], charts, list(ranked["notes"]), self._key)

    def append(
        self,
        new: Values,
        refit: bool = False,
        *,
        id: Id = None,
        date: Hashable = None,
        value: Hashable = None,
        progress: bool | None = None,
    ) -> "AutoPanel":
        """The report after more observations. A series that is new, or had failed, is fitted.

        Args:
            new: A table of later values, or a fresh download that overlaps the old ones.
            refit: Whether to run `auto_mar` again. If not, parameters and weights stay.
            id: In a long table, the name of the column that tells the series apart, or a list.
            date: The name of the column of dates, unless they are the index.
            value: In a long table, the name of the column of values.
            progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        """
        sources = Panel.of(new, id, date, value).unchecked_series()
        sources = {name: y for name, y in sources.items() if y.count() or name not in self}
        is_absent = np.array([name not in sources for name in self])
        if is_absent.all():
            raise ValueError(
                f"new has no values of the series {_listed(self.fit.names)}. If it is a long "
                "table, pass id, date and value."
            )
        if len(absent := self.fit.names[is_absent]):
            warn([f"new has no values of {_listed(absent)}, whose figures stay at their dates."])
        return self._updated(sources, as_flag(refit, "refit"), progress)

    def __getitem__(self, name: Hashable) -> AutoResults:
        if name not in self:
            raise KeyError(f"There is no series {name!r}. They are {_listed(self.fit.names)}.")
        holding = self._holdings[name]
        if holding.fit is None or holding.risk is None:
            raise ValueError(f"The series {name!r} failed. {holding.fault}")
        return AutoResults(holding.fit)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._holdings

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._holdings)

    def __len__(self) -> int:
        return len(self._holdings)

    def _updated(
        self, sources: Mapping[Hashable, Source], refit: bool, progress: bool | None
    ) -> "AutoPanel":
        if not sources:
            raise ValueError("data holds no series.")
        panel = AutoPanel(self.fit.updated(sources, refit, progress))
        warn(panel.warnings)
        return panel

    @cached_property
    def _holdings(self) -> dict[Hashable, Holding]:
        return dict(zip(self.fit.names, self.fit.holdings, strict=True))

    @property
    def _ranked(self) -> pd.DataFrame:
        return self.table.sort_values("crash_probability", ascending=False, kind="stable")

    @property
    def _key(self) -> str:
        terms = self.fit.terms
        return (
            f"Crash and spike are the odds of a fall, and of a rise, by {100 * terms.size:g}% at "
            f"any time within {terms.steps} steps of the date. VaR is the loss at the last of them "
            f"that is not exceeded with a chance of {100 * terms.level:g}%, and ES the mean loss "
            "beyond it. The quantiles are of the value at that step."
        )

    def _row(self, name: Hashable, holding: Holding) -> dict[str, Any]:
        status = Status(holding.status).name
        if holding.risk is None:
            return {"status": status, "notes": holding.fault}
        auto = self[name]
        y = auto.fit.data.y
        figures = holding.risk.figures
        notes = list(auto.warnings)
        if auto.fit.data.log:
            notes += about_a_high_quantile(holding.risk.bands[:, -1], y.rename(auto.fit.data.name))
        if holding.risk.is_noisy:
            notes.append("The last values are unlikely under the models, so the figures are noisy.")
        if not y.iloc[-1] > 0:
            notes.append("The last value is not positive, so shares of it have no meaning.")
        elif np.isnan(figures["expected_shortfall"]):
            notes.append("The lower tail has no mean, so there is no expected shortfall.")
        notes += doubts_about_the_future(y.index)
        horizon = future_index(y.index, self.fit.terms.steps)[-1]
        sample = {"nobs": y.count(), "date": y.index[-1], "last": y.iloc[-1], "horizon": horizon}
        evidence = {"lead_evidence": auto.lead_evidence, "notes": " ".join(notes)}
        return {"status": status, **sample, **figures, **evidence}

    def _cells(self, name: Hashable) -> dict[str, str]:
        holding = self._holdings[name]
        cells = dict.fromkeys(["date", "last", *_SHARES.values(), *QUANTILES], "-")
        if holding.fit is None or holding.risk is None:
            return cells | {"date": Status(holding.status).name}
        y = holding.fit.data.y
        figures = holding.risk.figures
        cells |= {"date": label(y.index[-1]), "last": f"{y.iloc[-1]:.6g}"}
        for column, heading in _SHARES.items():
            if not np.isnan(figures[column]):
                cells[heading] = f"{figures[column]:.1%}"
        for column, error in zip(QUANTILES, holding.risk.errors, strict=True):
            cells[column] = to_its_error(figures[column], error)
        return cells

    def _chart(self, holding: Holding) -> Chart | None:
        if holding.fit is None or holding.risk is None:
            return None
        shown = max(4 * self.fit.terms.steps, 24)
        return Chart(holding.fit.data.y.to_numpy()[-shown:], holding.risk.bands)


def _listed(names: pd.Index) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(series_label, names[:_NAMED])) + more
