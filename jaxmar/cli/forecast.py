"""`jaxmar forecast`."""

import argparse
import dataclasses
from typing import Any

import pandas as pd

from jaxmar.cli import book, job
from jaxmar.cli.report import Report, plain
from jaxmar.data.dataset import Dataset
from jaxmar.fitting.estimators import pool
from jaxmar.results.selection.auto import ODDS, AutoResults
from jaxmar.results.selection.base import Selection
from jaxmar.results.summary import Summary


def run(options: argparse.Namespace) -> None:
    if options.all:
        return book.run(options)
    if options.id is not None:
        raise ValueError("--id names the column that tells several series apart. Add --all.")
    data = job.read(options)
    if data.shape[1] != 1:
        raise ValueError(
            f"forecast takes one series. Choose it from {list(data)} with --column. Or pass --all "
            "for each of them, or use jaxmar analyze for a model of several."
        )
    job.deliver(lambda: _report(data, options), options)


def _report(data: pd.DataFrame, options: argparse.Namespace) -> Report:
    raw = Dataset.of(data, None, None, options.missing, seasonal=options.seasonal)
    estimator = pool.PoolEstimator(options.log, options.seasonal is None)
    estimator.check(raw)
    pool.prepare(estimator.samples(raw)[1], options.horizon)
    auto = AutoResults.of(estimator, raw)
    outlook = auto.outlook(options.horizon, options.fall, options.relative, options.seed)
    best = auto.best

    def summaries() -> dict[str, Summary]:
        candidates = dataclasses.replace(Selection.summary(auto), notes=())
        return {"Forecast": auto.answer(outlook), "Candidates": candidates}

    def tables() -> dict[str, pd.DataFrame]:
        forecast = outlook.table.rename(columns=ODDS).rename_axis("date")
        return {"forecast": forecast, "candidates": auto.table}

    facts = {
        "series": raw.name,
        "last": plain(auto.fit.data.y.iloc[-1]),
        "log": auto.fit.data.log,
        "crash": f"a fall by {outlook.fall}",
        "lead_evidence": plain(auto.lead_evidence),
        "has_lead": best.model.s > 0,
        "best": f"{best.model.title} in {best.fit.data.description}",
        "warnings": [*auto.warnings, *outlook.warnings],
    }
    figures: dict[str, Any] = {
        "Forecast": outlook.forecast.plot,
        "Candidates": best.plot_volatility,
    }
    return Report(raw.name, auto, summaries, figures, tables, facts)
