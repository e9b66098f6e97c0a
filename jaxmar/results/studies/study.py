"""The results of a Monte Carlo study."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmar._utils.arrays import as_choice, as_count, as_flag
from jaxmar.batch.designs import Process
from jaxmar.batch.replications import is_required, parameters_of
from jaxmar.models import Model
from jaxmar.results.common import check_alpha
from jaxmar.results.notices import warn
from jaxmar.results.studies import latex, tables
from jaxmar.results.studies.grid import Labels
from jaxmar.results.studies.quantities import (
    Quantity,
    events,
    quantities,
    rest_of,
    tidy,
    whole_numbers,
    with_truth,
)
from jaxmar.results.summary import Printable, Summary, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Truth = Mapping[str, float] | Callable[..., Any] | None
Names = str | Sequence[str] | None

_MEASURES = ("rate", "mean", "median", "bias", "std", "rmse", "coverage")
_PRINTED_ROWS = 40
_MOST_HISTOGRAMS = 10
"""In one panel, unless they are asked for."""


class Outcome(NamedTuple):
    """Of one design."""

    process: Process
    levels: dict[str, Any]
    """Those of its factors, and its `nobs`."""
    values: Any


class Study(Printable):
    """What `monte_carlo` returns.

    Its tables have a column for each factor of a `grid`, and for `nobs`. Any other column of such a
    name, as the fitted "df" beside a factor "df", becomes "df_estimate". For a list or a dict of
    designs, "model" and "nobs" are levels of the index.
    """

    def __init__(
        self, outcomes: Mapping[Labels, Outcome], factors: Sequence[str], is_grid: bool
    ) -> None:
        self._is_grid = is_grid
        self._outcomes = outcomes
        self._factors = list(factors)

    @property
    def values(self) -> Any:
        """The statistic's pytree, with the replications along each leaf's first axis.

        Several designs give a dict of them. Its keys are (the model's name or position, nobs), or
        for a `grid` the label of each factor and then nobs.
        """
        values = {labels: each.values for labels, each in self._outcomes.items()}
        return values if self._factors else next(iter(values.values()))

    def summary(self, truth: Truth = None, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each number in the statistic; `_mcse` columns hold Monte Carlo errors.

        The figures leave out the replications that `failed`, and a column counts each status.

        Args:
            truth: True values by row name, or a function that gives them for each design. It may
                ask for the `model`, for `nobs` and for any factor. The truth of a fitted parameter
                comes from the model, if the fit nests it.
            alpha: Sets the two outer quantiles, and the 1 - alpha intervals whose coverage is
                counted.
        """
        return self._presented(self._summary(truth, alpha))

    def rates(self, alpha: float = 0.05) -> pd.DataFrame:
        """How often each thing happened, with its Monte Carlo error.

        There is a row for each test's rejections, for each boolean, for each value of a whole
        number that takes at most 20, and for each model that `estimate_order` can choose. A test is
        a number with the word "pvalue" in its name. A NaN among those counts as `failed`.

        Args:
            alpha: The level of the tests.
        """
        return self._presented(self._rates(alpha))

    def differences(
        self, first: str, second: str, *, truth: Truth = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One estimator's or test's mean, RMSE, coverage and rate, less those of another.

        They are paired sample by sample, so the errors are far smaller than each one's own. A
        replication counts if neither failed in it.

        Args:
            first: The name of a part of the statistic, such as a key of its dict, or of one row.
            second: That of the other.
            truth: As in `summary`.
            alpha: The level of the tests, and one less that of the intervals.
        """
        events_of = self._events(check_alpha(alpha), are_paired=True)

        def compared(each: Outcome) -> pd.DataFrame:
            return tables.compare(_found(each, truth), events_of(each), first, second, alpha)

        return self._presented(_warn_of_failures(self._joined(compared)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication, failed ones too, and a column for each number."""
        return self._presented(self._joined(lambda each: tidy(each.values)))

    def plot(
        self,
        quantities: Names = None,
        *,
        along: str | None = None,
        measure: str | None = None,
        truth: Truth = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Sampling distributions, or a figure along a factor, with a panel for each quantity.

        By default a study of several designs that has `rates` draws those, such as size and power.

        Args:
            quantities: The names of rows, or of parts of the statistic. By default, all.
            along: The factor on the horizontal axis, or "nobs". By default the first that varies.
                The others get a line for each combination, in a band of two Monte Carlo errors.
            measure: "distribution", "rate", or "mean", "median", "bias", "std", "rmse" or
                "coverage".
            truth: As in `summary`.
            alpha: The level of the tests, and one less that of the intervals.
        """
        from jaxmar.results.plots import studies

        varying = self._varying
        if measure is None:
            has_curves = along is not None or len(self._outcomes) > _MOST_HISTOGRAMS
            has_curves |= bool(varying) and self._has_events
            measure = self._default_measure(quantities) if has_curves else "distribution"
        if as_choice(measure, "measure", ["distribution", *_MEASURES]) == "distribution":
            return studies.plot_distributions(self._samples(quantities, truth), varying)
        if not varying:
            raise ValueError("One design has no factor to plot along. Use summary or rates.")
        along = varying[0] if along is None else as_choice(along, "factor", self._factors)
        figures = self._figures(measure, quantities, truth, alpha)
        others = [name for name in varying if name != along]
        return studies.plot_curves(figures, measure, along, others, self._nominal(measure, alpha))

    def as_latex(
        self,
        quantities: Names = None,
        *,
        measure: str | None = None,
        rows: Names = None,
        columns: Names = None,
        digits: int = 3,
        errors: bool = True,
        truth: Truth = None,
        alpha: float = 0.05,
    ) -> str:
        """One figure of each design, as a LaTeX `tabular` that needs no package.

        Args:
            quantities: The names of rows, or of parts of the statistic. By default, all.
            measure: "rate", "mean", "median", "bias", "std", "rmse" or "coverage". By default the
                rate if there is one, else the mean.
            rows: Factors, "nobs" or "quantity". Any others that vary follow them.
            columns: The same. By default the last that varies, unless `rows` is given: then all
                the others.
            digits: The number of decimals.
            errors: Whether to put Monte Carlo errors in brackets.
            truth: As in `summary`.
            alpha: The level of the tests, and one less that of the intervals.
        """
        measure = as_choice(measure or self._default_measure(quantities), "measure", _MEASURES)
        figures = self._figures(measure, quantities, truth, alpha)
        names = list(figures.index.names)
        stubs = [as_choice(each, "factor", names) for each in _listed(rows)]
        heads = [as_choice(each, "factor", names) for each in _listed(columns)]
        if len({*stubs, *heads}) < len(stubs) + len(heads):
            raise ValueError("Name each factor only once, in rows or in columns.")
        rest = [x for x in names if x not in stubs + heads and len(figures.index.unique(x)) > 1]
        if columns is None:
            heads = rest if stubs else rest[1:][-1:]
        stubs += [name for name in rest if name not in heads]
        style = as_count(digits, "digits"), as_flag(errors, "errors")
        return latex.crossed(figures, stubs or ([] if heads else ["quantity"]), heads, *style)

    def _summary(self, truth: Truth, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        table = self._joined(lambda each: tables.summarise(_found(each, truth), alpha))
        counts = [column for column in table if column.isupper()]
        table[counts] = table[counts].fillna(0).astype(int)
        return _warn_of_failures(table)

    def _rates(self, alpha: float) -> pd.DataFrame:
        if not self._has_events:
            raise ValueError(
                "The statistic has no test, boolean or whole number. Return a p-value under a name "
                "with 'pvalue' in it, as in {'pvalue': p}. For other numbers, use summary."
            )
        events_of = self._events(check_alpha(alpha))
        return _warn_of_failures(self._joined(lambda each: tables.count(events_of(each))))

    def _presented(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self._is_grid:
            return table
        names = {name: f"{name}_estimate" for name in self._factors}
        return table.rename(columns=names).reset_index(self._factors)

    @property
    def _varying(self) -> list[str]:
        levels = zip(*self._outcomes, strict=True)
        return [x for x, own in zip(self._factors, levels, strict=False) if len(set(own)) > 1]

    @property
    def _has_events(self) -> bool:
        return bool(self._event_names)

    @property
    def _event_names(self) -> list[str]:
        return [each.name for each in self._events(0.05)(next(iter(self._outcomes.values())))]

    def _events(
        self, alpha: float, are_paired: bool = False
    ) -> Callable[[Outcome], list[Quantity]]:
        seen = whole_numbers([each.values for each in self._outcomes.values()])
        if are_paired:
            seen = dict.fromkeys(seen, sorted(set().union(*seen.values())))
        return lambda outcome: events(outcome.values, alpha, seen)

    def _default_measure(self, wanted: Names) -> str:
        has_rates = (
            all(_among(self._event_names, [name]) for name in _listed(wanted)) and self._has_events
        )
        return "rate" if has_rates else "mean"

    def _nominal(self, measure: str, alpha: float) -> dict[str, float]:
        """The value that each quantity's measure should have, if any."""
        found = quantities(next(iter(self._outcomes.values())).values)
        if measure == "rate":
            return {_test_name(each.name): alpha for each in found if each.is_pvalue}
        value = {"bias": 0.0, "coverage": 1 - alpha}.get(measure)
        return {} if value is None else {each.name: value for each in found}

    def _figures(self, measure: str, wanted: Names, truth: Truth, alpha: float) -> pd.DataFrame:
        table = self._rates(alpha) if measure == "rate" else self._summary(truth, alpha)
        names = table.index.get_level_values("quantity")
        table = table[names.isin(_chosen(names.unique(), wanted))]
        is_known = table[measure].notna().groupby("quantity").transform("any")
        if not is_known.any():
            raise ValueError(
                f"No {measure} is known. Bias, RMSE and coverage need a `truth`, and coverage "
                "needs a statistic that returns an Estimate."
            )
        figures = table.loc[is_known, [measure, f"{measure}_mcse"]]
        return figures.rename(_test_name, level="quantity") if measure == "rate" else figures

    def _samples(self, wanted: Names, truth: Truth) -> pd.DataFrame:
        """For each design and quantity, the usable `values` and the `truth`."""

        def of(outcome: Outcome) -> pd.DataFrame:
            found = _found(outcome, truth)
            rows = [(each.values[each.is_usable].astype(float), each.truth) for each in found]
            index = pd.Index([each.name for each in found], name="quantity")
            return pd.DataFrame(rows, index, ["values", "truth"])

        table = self._joined(of)
        names = table.index.get_level_values("quantity")
        return table[names.isin(_chosen(names.unique(), wanted))]

    def _joined(self, table_of: Callable[[Outcome], pd.DataFrame]) -> pd.DataFrame:
        parts = {labels: table_of(each) for labels, each in self._outcomes.items()}
        if not self._factors:
            return next(iter(parts.values()))
        table = pd.concat(parts, names=self._factors)
        # With its levels in the order of the rows, pandas takes the index as sorted.
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        codes, labels = zip(*map(pd.factorize, levels), strict=True)
        return table.set_axis(pd.MultiIndex(labels, codes, names=table.index.names))

    def _printed(self) -> Summary:
        count = len(jax.tree.leaves(next(iter(self._outcomes.values())).values)[0])
        facts = {"Cells": len(self._outcomes), "Replications of each": count}
        table = self.summary()
        shown = table.head(_PRINTED_ROWS)
        errors = (shown["std"] / np.sqrt(count)).to_numpy()
        columns = [name for name in ("mean", "median", "std", "bias", "rmse") if name in shown]
        cells = pd.DataFrame({name: rounded(shown[name], errors).array for name in columns})
        cells = cells.assign(failed=shown["failed"].array).set_axis(shown.index)
        more = f"{len(table) - len(shown)} more rows, " * (len(table) > len(shown))
        note = f"For {more}Monte Carlo errors and other figures, see .summary()."
        return Summary("Monte Carlo study", facts, [cells], [note])


def _found(outcome: Outcome, truth: Truth) -> list[Quantity]:
    with jax.enable_x64(True):
        found = quantities(outcome.values, outcome.process)
        if truth is None:
            return found
        return with_truth(found, _true_values(truth, outcome) if callable(truth) else truth)


def _true_values(function: Callable[..., Any], outcome: Outcome) -> Any:
    known = outcome.levels | {"model": outcome.process}
    parameters = parameters_of(function)
    unknown = [each.name for each in parameters if is_required(each) and each.name not in known]
    if not unknown:
        return function(**{x.name: known[x.name] for x in parameters if x.name in known})
    if len(parameters) > 1 or not isinstance(outcome.process, Model):
        raise ValueError(f"truth may ask for {list(known)}, but asks for {unknown}.")
    return function(outcome.process)


def _warn_of_failures(table: pd.DataFrame) -> pd.DataFrame:
    if failed := np.max(table["failed"]):
        warn(
            [f"Up to {failed} replications failed, and are left out of the figures. See 'failed'."]
        )
    return table


def _test_name(name: str) -> str:
    return name.removesuffix(".pvalue")


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _among(names: Sequence[str], wanted: list[str]) -> list[str]:
    return [name for name in names if any(rest_of(name, each) is not None for each in wanted)]


def _chosen(names: Sequence[str], wanted: Names) -> list[str]:
    if unknown := [each for each in _listed(wanted) if not _among(names, [each])]:
        raise ValueError(f"There is no quantity {unknown[0]!r}. They are {list(names)}.")
    return _among(names, _listed(wanted)) if wanted else list(names)
