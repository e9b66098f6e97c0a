"""`jaxmar analyze`."""

import argparse
import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxmar as jm
from jaxmar._utils.executables import meanwhile
from jaxmar.cli import job
from jaxmar.cli.report import Report, plain
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import printable, where
from jaxmar.data.value_checks import against_logarithms
from jaxmar.fitting.forecasts import prepare_forecast
from jaxmar.results.doubts import about_logarithms
from jaxmar.results.fits.var import VARResults
from jaxmar.results.inference.dating import whether_explosive_now
from jaxmar.results.summary import Summary

_LARGEST_LOG = 600.0
_FALL, _FALL_COLUMN = 0.25, "P(25% fall by then)"


def run(options: argparse.Namespace) -> None:
    data = job.read(options)
    if options.log and len(rows := np.flatnonzero((data <= 0).any(axis=1))):
        raise ValueError(f"--log needs positive values, which fails at {where(data.index, rows)}.")
    levels = data
    if options.log:
        data = np.log(data).rename(columns="log {}".format)

    def make_report() -> Report:
        with meanwhile(partial(_prepare_the_likely_forecast, data, options)):
            selection, fit = _fit(data, options)
        diagnostics = fit.diagnostics(max(min(10, fit.nobs // 4), 1), seed=options.seed)
        forecast = fit.get_forecast(options.horizon, seed=options.seed)
        if options.log:
            forecast.warnings += _doubts_about_logarithms(levels, forecast.law.paths)
        return _Analysis(selection, fit, diagnostics, forecast, options.log).report()

    job.deliver(make_report, options)


def _doubts_about_logarithms(levels: pd.DataFrame, log_paths: np.ndarray) -> Iterator[str]:
    """The fit is given the logarithms, and so cannot tell that they do not suit."""
    paths = np.exp(np.minimum(log_paths, _LARGEST_LOG)).reshape(*log_paths.shape[:2], -1)
    for k, (_, y) in enumerate(levels.dropna().rename(columns=printable).items()):
        for text in [*against_logarithms(y), *about_logarithms(paths[..., k], y)]:
            yield text.replace("log=False", "no --log")


def _prepare_the_likely_forecast(data: pd.DataFrame, options: argparse.Namespace) -> None:
    """For one price series with the default errors, the selection mostly gives one lead."""
    leads = options.order[-1] if options.order else 1
    if data.shape[1] == 1 and (options.noise, options.method) == ("t", "aml"):
        model = jm.MAR([], np.zeros(leads), jm.StudentT(1.0))
        prepare_forecast(model, Dataset.of(data, None, None, options.missing), options.horizon)


def _fit(data: pd.DataFrame, options: argparse.Namespace) -> tuple[Any, Any]:
    is_mar, settings = (
        data.shape[1] == 1,
        {name: getattr(options, name) for name in ("noise", "method", "missing")},
    )
    settings["detrend"] = 1 if options.example and options.detrend is None else options.detrend
    settings |= {"diff": options.diff, "seasonal": options.seasonal}
    if options.volatility:
        settings["volatility"] = options.volatility
    if options.order is None and not (is_mar and options.method == "gcov"):
        select: Any = jm.select_mar if is_mar else jm.select_var
        seed = {"seed": options.seed} if is_mar else {}
        selection = select(data, options.max_order, criterion=options.criterion, **settings, **seed)
        return selection, selection.best
    if len(options.order or []) != 1 + is_mar:
        raise ValueError(f"Give the orders of this model as --order {'R S' if is_mar else 'P'}.")
    fit: Any = jm.fit_mar if is_mar else jm.fit_var
    return None, fit(data, *options.order, **settings)


@dataclasses.dataclass(frozen=True)
class _Analysis:
    selection: Any
    """None if the user gave the orders."""
    fit: Any
    diagnostics: Any
    forecast: Any
    in_logs: bool

    def report(self) -> Report:
        fit = self.fit
        facts = {
            "model": fit.summary().title,
            "series": fit.fit.data.names,
            "status": fit.status.name,
        }
        facts |= {name: plain(getattr(fit, name)) for name in ("nobs", "llf", "aic", "bic", "hqic")}
        facts["warnings"] = [*(self.selection or fit).warnings, *self.forecast.warnings]
        parts = fit.plot_states if isinstance(fit, VARResults) else fit.plot_components
        figures = {"Model": parts, "Diagnostics": self.diagnostics.plot}
        figures["Forecast"] = self.forecast.plot
        return Report(fit.fit.data.name, fit, self._summaries, figures, self._tables, facts)

    @property
    def _marginals(self) -> dict[str, Any]:
        y = self.fit.fit.data.y
        return (
            {self.fit.fit.data.name: self.forecast}
            if y.ndim == 1
            else {str(name): self.forecast[name] for name in y}
        )

    def _falls(self, forecast: Any) -> Any:
        if self.in_logs:
            return forecast.crash_probability(-math.log(1 - _FALL), relative=False)
        return forecast.crash_probability(_FALL) if forecast.law.last > 0 else np.nan

    def _summaries(self) -> dict[str, Summary]:
        forecast = self.forecast.summary()
        if self.in_logs:
            pairs = zip(forecast.tables, self._marginals.values(), strict=True)
            tables = [
                table.assign(**{_FALL_COLUMN: self._falls(each).map("{:.3f}".format)})
                for table, each in pairs
            ]
            forecast = dataclasses.replace(
                forecast,
                tables=tables,
                notes=[*forecast.notes, "The fall is that of the series before logarithms."],
            )
        diagnostics = self.diagnostics.summary()
        series = pd.DataFrame(self.fit.fit.data.y).set_axis(self.fit.fit.data.names, axis=1)
        explosive = [whether_explosive_now(y, str(name)) for name, y in series.items()]
        ranking = {} if self.selection is None else {"Ranking": self.selection.summary()}
        return ranking | {
            "Model": self.fit.summary(),
            "Diagnostics": dataclasses.replace(diagnostics, notes=[*diagnostics.notes, *explosive]),
            "Forecast": forecast,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        fit = self.fit
        forecasts = {
            name: each.summary_frame().assign(crash_probability=self._falls(each))
            for name, each in self._marginals.items()
        }
        residuals = pd.DataFrame(fit.resid).set_axis(fit.fit.data.names, axis=1)
        tables = {
            "parameters": pd.DataFrame({"estimate": fit.params, "std_err": fit.bse})
            .join(fit.conf_int())
            .rename_axis("parameter"),
            "roots": fit.roots.rename_axis("side"),
            "diagnostics": self.diagnostics.tests.rename_axis("test"),
            "forecast": pd.concat(forecasts, names=["series", "date"]),
            "residuals": residuals.unstack().rename_axis(["series", "date"]).to_frame("residual"),
        }
        if self.selection is not None:
            tables["ranking"] = self.selection.table.drop(columns=["phi", "psi"], errors="ignore")
        if isinstance(fit, VARResults):
            tables["allocations"] = fit.allocations
        return tables
