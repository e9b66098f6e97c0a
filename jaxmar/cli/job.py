"""What every command does: read the data, make a report, and deliver it."""

import argparse
import contextlib
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

import jaxmar as jm
from jaxmar._utils import program_cache
from jaxmar._utils.executables import meanwhile
from jaxmar.cli.arguments import READING, in_flags
from jaxmar.cli.report import Report
from jaxmar.data.dataset import Labelled
from jaxmar.data.files import reading


def read(options: argparse.Namespace) -> pd.DataFrame:
    """The chosen columns and dates, at the chosen frequency."""
    return _cut(_source(options), options)


def read_all(options: argparse.Namespace) -> reading.Several:
    """Likewise for each series of the file."""
    if options.file is None:
        found, ids = reading.Several(dict(_example(options.columns or ["Brent", "WTI"])), None)
    else:
        with _printing_warnings():
            settings = _reading(options)
            found, ids = reading.read_all(options.file, options.columns, options.id, **settings)
    for name, series in found.items():
        try:
            found[name] = series if isinstance(series, ValueError) else _cut(series, options)
        except ValueError as error:
            found[name] = error
    return reading.Several(found, ids)


@contextlib.contextmanager
def working(options: argparse.Namespace) -> Iterator[None]:
    # The summaries repeat the warnings.
    with (
        program_cache.turned_off() if options.no_cache else contextlib.nullcontext(),
        warnings.catch_warnings(action="ignore", category=jm.FitWarning),
    ):
        yield


def _cut(data: Labelled, options: argparse.Namespace) -> Labelled:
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
    return reading.resampled(data, options.resample, options.how) if options.resample else data


def deliver(make_report: Callable[[], Report], options: argparse.Namespace) -> None:
    if options.output is not None:
        options.output.mkdir(parents=True, exist_ok=True)
    figure = options.figure or (
        "jaxmar-oil.png" if options.example and not (options.json or options.output) else None
    )
    imports = (
        [partial(importlib.import_module, "matplotlib.figure")] if figure or options.output else []
    )
    with working(options), meanwhile(*imports):
        report = make_report()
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


def _source(options: argparse.Namespace) -> pd.DataFrame:
    if options.file is None:
        return _example(options.columns or ["Brent"])
    with _printing_warnings():
        return pd.DataFrame(jm.read_series(options.file, options.columns, **_reading(options)))


def _reading(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in READING}


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
        yield
    for note in notes:
        print(f"jaxmar: {in_flags(str(note.message))}", file=sys.stderr)


def _example(columns: list[str]) -> pd.DataFrame:
    oil = jm.datasets.load_oil()
    names = {name.casefold(): name for name in oil}
    if unknown := [name for name in columns if name.casefold() not in names]:
        raise ValueError(f"There is no column {unknown[0]!r}. Choose from {list(oil)}.")
    return oil[[names[name.casefold()] for name in columns]]
