"""`jaxmar analyze`."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxmar as jm
from jaxmar.cli import waits
from jaxmar.cli.arguments import READING
from jaxmar.cli.report import Report
from jaxmar.data.reading import resampled
from jaxmar.data.series import where

_SHORT = 2000


def analyze(options: argparse.Namespace) -> None:
    data = _prepared(_read(options), options)
    if options.output is not None:
        options.output.mkdir(parents=True, exist_ok=True)
    figure = options.figure or (
        "jaxmar-oil.png" if options.example and not (options.json or options.output) else None
    )
    if not options.no_cache:
        waits.keep_compiled_programs()
    if data.shape[1] == 1 and len(data) <= _SHORT and options.noise != "stable":
        waits.compile_in_haste()
    if figure or options.output:
        waits.import_plots_meanwhile()
    # The summaries repeat them.
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        selection, fit = _fit(data, options)
        diagnostics = fit.diagnostics(max(min(10, fit.nobs // 4), 1), seed=options.seed)
        report = Report(
            selection,
            fit,
            diagnostics,
            fit.get_forecast(options.horizon, seed=options.seed),
            options.log,
        )
        print(report.as_json() if options.json else report.as_text(), flush=True)
        if figure is not None:
            report.save_figure(figure)
        if options.output is not None:
            report.write(options.output)
    for what, path in (
        ("figure as", figure),
        ("tables, the fit and report.html in", options.output),
    ):
        if path is not None and not options.json:
            print(f"\nSaved the {what} {path}")


def _read(options: argparse.Namespace) -> pd.DataFrame:
    if options.file is not None:
        settings = {name: getattr(options, name) for name in READING}
        return pd.DataFrame(jm.read_series(options.file, options.columns, **settings))
    oil = jm.datasets.load_oil()
    names = {name.casefold(): name for name in oil}
    if unknown := [name for name in options.columns or [] if name.casefold() not in names]:
        raise ValueError(f"There is no column {unknown[0]!r}. Choose from {list(oil)}.")
    return oil[[names[name.casefold()] for name in options.columns or ["Brent"]]]


def _prepared(data: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    if options.start or options.end:
        try:
            data = (
                data.loc[options.start : options.end]
                if isinstance(data.index, pd.DatetimeIndex)
                else data[:0]
            )
        except (TypeError, ValueError, KeyError):
            data = data[:0]
        if data.empty:
            raise ValueError(
                "No data lie between --start and --end. They need a file with dates, and the "
                "form 2010 or 2010-03-31."
            )
    if options.resample:
        data = resampled(data, options.resample, options.how)
    if not options.log:
        return data
    if len(rows := np.flatnonzero((data <= 0).any(axis=1))):
        raise ValueError(f"--log needs positive values, which fails at {where(data.index, rows)}.")
    return np.log(data).rename(columns="log {}".format)


def _fit(data: pd.DataFrame, options: argparse.Namespace) -> tuple[Any, Any]:
    is_mar, settings = (
        data.shape[1] == 1,
        {name: getattr(options, name) for name in ("noise", "method", "missing")},
    )
    settings["detrend"] = 1 if options.example and options.detrend is None else options.detrend
    if options.order is None and not (is_mar and options.method == "gcov"):
        select: Any = jm.select_mar if is_mar else jm.select_var
        seed = {"seed": options.seed} if is_mar else {}
        selection = select(data, options.max_order, criterion=options.criterion, **settings, **seed)
        return selection, selection.best
    if len(options.order or []) != 1 + is_mar:
        raise ValueError(f"Give the orders of this model as --order {'R S' if is_mar else 'P'}.")
    fit: Any = jm.fit_mar if is_mar else jm.fit_var
    return None, fit(data, *options.order, **settings)
