"""Forecasts from past origins, scored against what happened."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_choice, as_count
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import label
from jaxmar.estimation import Status
from jaxmar.fitting.backtest.origins import Design, Origins
from jaxmar.fitting.backtest.scoring import Rival, backtest
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.forecasting.law import SIDES
from jaxmar.inference.coverage import CoverageTest, coverage_tests
from jaxmar.inference.serial import diebold_mariano
from jaxmar.models import Model
from jaxmar.results import doubts
from jaxmar.results.common import check_alpha, index_in_order
from jaxmar.results.forecasts.univariate import check_confidence, one_move
from jaxmar.results.notices import warn
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SCORES = {"log_score": 1, "crps": -1, "tail_score": -1, "brier": -1}
"""The sign that makes more better."""

_BINS = (0, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1)


def backtest_results(
    data: Dataset,
    model: Model,
    contenders: Mapping[str, Estimator[Fit]],
    steps: int,
    *,
    exog: Values = None,
    rivals: Mapping[str, Rival] | None = None,
    **options: Any,
) -> "BacktestResults":
    """`model`, a fit to all the data, tells how far ahead the regressors matter."""
    if unknown := options.keys() - Design._fields:
        raise TypeError(f"backtest has no option {min(unknown)!r}. Its help lists those it takes.")
    rivals = {} if rivals is None else rivals
    if not isinstance(rivals, Mapping) or not all(map(callable, rivals.values())):
        raise ValueError('rivals must map names to functions: {"mine": lambda past, steps: paths}.')
    if taken := rivals.keys() & contenders.keys():
        raise ValueError(f"The backtest has a model {min(taken)!r} already. Rename that rival.")
    design = Design(steps, **options)
    size = one_move(design.size, design.relative)
    design = design._replace(size=size, relative=bool(design.relative))
    recorded = data.exog.to_numpy()
    beyond = recorded[:0] if exog is None else data.exog_beyond(exog, 0)
    table = backtest(Origins(data, np.vstack([recorded, beyond]), design), contenders, rivals)
    known = data.regressors_with(beyond)
    notes = []
    if known.size:
        notes.append("The regressors were taken as known in advance, at their recorded values.")
    if design.refit_every > design.stride:
        notes.append(f"jaxmar's models were fitted anew every {design.refit_every} dates.")
    warnings = doubts.about_the_regressors(model, data, known, 0, "The last origins need")
    return BacktestResults(table, design, data.y.index, notes, list(warnings))


class BacktestResults(Printable):
    """What `backtest` returns."""

    def __init__(
        self,
        table: pd.DataFrame,
        design: Design,
        dates: pd.Index,
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> None:
        self.table = table
        """A row for each model, origin and step. `pit` is the predictive cdf at the outcome."""
        self._series = ["series"] if "series" in table else []
        self._design = design
        self._dates = dates
        failed = table["status"].map(Status.__getitem__) >= Status.NOT_CONVERGED
        failed |= table["pit"].isna()
        origins = table["origin"][failed].unique()
        compared = table[~table["origin"].isin(origins)]
        self._compared = compared.assign(brier=compared.eval("(crash_probability - crashed) ** 2"))
        names = ", ".join(map(str, table["model"][failed].unique()))
        message = f"{names} failed at {len(origins)} origins, which are left out for all models."
        self.warnings = [*warnings, message] if len(origins) else [*warnings]
        """The reasons to doubt the scores, such as fits that failed."""
        warn(self.warnings)
        self.notes = list(notes)
        """What the forecasts assumed."""

    def summary(self, alpha: float = 0.1) -> pd.DataFrame:
        """Means for each step and model. A higher log score is better; for other scores, a lower.

        `coverage` is that of the central 1 - alpha interval. `tail_score` is the pinball loss of
        the 5% quantile, and `brier` the squared error of the odds of a crash by that step.

        Args:
            alpha: The probability outside the interval whose coverage is counted.
        """
        covered = (self._compared["pit"] - 0.5).abs() <= (1 - check_alpha(alpha)) / 2
        keys = ["step", *self._series, "model"]
        groups = self._compared.assign(coverage=covered).groupby(keys, sort=False)
        means = groups[["log_score", "crps", "coverage"]].mean().assign(origins=groups.size())
        means = means.join(groups[["tail_score", "brier"]].mean())
        return means.sort_index(level="step", sort_remaining=False)

    def diebold_mariano(self, score: str = "log_score") -> pd.DataFrame:
        """Tests that the first model and each other one score equally well, at each step.

        A positive `gain` and `statistic` favour the first model. The p-values are two-sided, and
        allow for overlapping horizons.

        Args:
            score: "log_score", "crps", "tail_score" or "brier".
        """
        sign, models = _SCORES[as_choice(score, "score", _SCORES)], self.table["model"].unique()
        rows, keys = {}, ["step", *self._series]
        for key, group in self._compared.groupby(keys):
            own, *others = (group[score][group["model"] == name].to_numpy() for name in models)
            for name, other in zip(models[1:], others, strict=True):
                known = ~np.isnan(own + other)
                with np.errstate(invalid="ignore"):
                    gains = sign * (own[known] - other[known])
                    mean = gains.mean() if len(gains) else np.nan
                rows[*key, name] = (
                    mean,
                    *diebold_mariano(gains, self.overlap(key[0]) - 1),
                )
        index = pd.MultiIndex.from_tuples(rows, names=[*keys, "against"])
        return pd.DataFrame(list(rows.values()), index, ["gain", "statistic", "pvalue"])

    def coverage_tests(
        self, levels: Values = (0.95, 0.99), *, tail: str = "lower", seed: int = 0
    ) -> pd.DataFrame:
        """Whether each model's value at risk held, at each step and level.

        A violation is an outcome beyond it. `kupiec` tests their number (Kupiec 1995), and
        `independence` whether one bears on the next, if there are two. `christoffersen` tests both
        (Christoffersen 1998). The p-values are simulated, and allow for overlapping horizons.

        Args:
            levels: Those of the value at risk, as in a forecast's `value_at_risk`.
            tail: "lower" for falls, or "upper" for rises.
            seed: The seed of the random numbers.
        """
        levels = check_confidence(levels).ravel()
        is_lower = as_choice(tail, "tail", SIDES) == "lower"
        keys = ["step", *self._series, "model"]
        rows: dict[tuple[Any, ...], CoverageTest] = {}
        for key, group in self._compared.sort_values("step", kind="stable").groupby(
            keys, sort=False
        ):
            pits = group["pit"].to_numpy() if is_lower else 1 - group["pit"].to_numpy()
            dates = np.flatnonzero(self._dates.isin(group["origin"]))
            dates = dates if len(dates) == len(pits) else np.arange(len(pits)) * self._design.stride
            tests = coverage_tests(pits, dates, key[0], 1 - levels, as_count(seed, "seed"))
            rows |= {(*key, level): test for level, test in zip(levels, tests, strict=True)}
        index = index_in_order(list(rows), [*keys, "level"])
        return pd.DataFrame(list(rows.values()), index, CoverageTest._fields)

    def reliability(self, step: int | None = None) -> pd.DataFrame:
        """For origins with similar odds of a crash by `step`, how often one came.

        Args:
            step: The horizon by which a crash counts, by default the last.
        """
        rows = self._at(self.table["step"].max() if step is None else step)
        if rows["crashed"].isna().all():
            raise ValueError(
                "The series is not positive, so a fall by a share has no meaning. Run the backtest "
                "with relative=False and a size in the units of the series."
            )
        odds = pd.cut(rows["crash_probability"].clip(0, 1), _BINS, include_lowest=True).rename(
            "odds"
        )
        return rows.groupby([*self._series, "model", odds], observed=True).agg(
            predicted=("crash_probability", "mean"),
            observed=("crashed", "mean"),
            origins=("crashed", "size"),
        )

    def plot(self, step: int = 1) -> "Figure":
        """Histograms of the PIT, which for a calibrated forecast are flat, within their band.

        Args:
            step: The horizon whose forecasts are shown, from 1.
        """
        from jaxmar.results.plots.forecast import plot_pit

        groups = self._at(step).groupby([*self._series, "model"], sort=False)["pit"]
        return plot_pit(
            {", ".join(map(str, names)): pit for names, pit in groups}, step, self.overlap(step)
        )

    def plot_reliability(self, step: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """The table of `reliability`. Calibrated odds lie on the diagonal, within their bars.

        Args:
            step: The horizon by which a crash counts, by default the last.
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.forecast import plot_reliability

        groups = self.reliability(step).reset_index().groupby([*self._series, "model"])
        tables = {", ".join(map(str, names)): rows for names, rows in groups}
        step = step or self.table["step"].max()
        return plot_reliability(tables, step, self.overlap(step), ax)

    def _printed(self) -> Summary:
        return self.printed(slice(None))

    def printed(self, steps: list[int] | slice) -> Summary:
        table = self.summary().loc[steps]
        if self._compared["brier"].isna().all():
            table = table.drop(columns="brier")
        forms = {"log_score": "{:.3f}", "coverage": "{:.1%}", "origins": "{:d}"}
        cells = {k: x.map(forms.get(k, "{:#.3g}").format, "ignore") for k, x in table.items()}
        design = self._design
        first, last = map(label, self.table["origin"].iloc[[0, -1]])
        fall = f"{100 * design.size:g}%" if design.relative else f"{design.size:g} units"
        facts = {"Origins": f"{first} to {last}", "A crash": f"a fall by {fall}"}
        notes = [
            "A higher log score is better, and for the other scores a lower. The coverage is that "
            "of the central 90% interval.",
            *self.notes,
            *(f"Warning: {text}" for text in self.warnings),
        ]
        return Summary("Backtest", facts, [pd.DataFrame(cells)], notes)

    def overlap(self, step: int) -> int:
        """How many origins in a row share a date, and so count for little more than one."""
        return 1 + (step - 1) // self._design.stride

    def _at(self, step: int) -> pd.DataFrame:
        if (rows := self._compared[self._compared["step"] == step]).empty:
            raise ValueError(f"step must be from 1 to {self.table['step'].max()}, but is {step}.")
        return rows
