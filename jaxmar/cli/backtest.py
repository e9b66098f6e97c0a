"""`jaxmar backtest`: would the forecasts have worked?"""

import argparse
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxmar.cli import job
from jaxmar.cli.report import Report
from jaxmar.data.dataset import Dataset
from jaxmar.data.dates.labels import label
from jaxmar.fitting.estimators.pool import PoolEstimator
from jaxmar.results.forecasts.backtest import BacktestResults
from jaxmar.results.selection.auto import AutoResults
from jaxmar.results.summary import Summary

_OURS = "auto_mar"
_SIGNIFICANT = 0.05
_FEW_SPELLS = 20
"""Of origins that share no date. Fewer can show only a gross fault."""


def run(options: argparse.Namespace) -> None:
    data = job.read(options)
    if data.shape[1] != 1:
        raise ValueError(f"backtest takes one series. Choose it from {list(data)} with --column.")
    job.deliver(lambda: _report(data, options), options)


def _report(data: pd.DataFrame, options: argparse.Namespace) -> Report:
    raw = Dataset.of(data, None, None, options.missing, seasonal=options.seasonal)
    auto = AutoResults.of(PoolEstimator(options.log, options.seasonal is None), raw)
    crash = auto.crash(options.fall, options.relative)
    horizon = options.horizon
    design = {name: getattr(options, name) for name in ("first", "stride", "refit_every", "seed")}
    test = auto.backtest(horizon, size=crash.size, relative=crash.is_relative, **design)
    coverage = test.coverage_tests(seed=options.seed)
    steps = sorted({1, horizon})
    warnings = [*auto.warnings, *crash.warnings, *test.warnings]
    verdict = [*_verdict(test, coverage, steps, crash.words), *_caution(test, horizon)]
    origins = test.table["origin"].drop_duplicates()

    def summaries() -> dict[str, Summary]:
        facts = {"Origins": len(origins), "From": label(origins.iloc[0])}
        facts |= {"Dates between fits": options.refit_every, "To": label(origins.iloc[-1])}
        notes = [*verdict, *(f"Warning: {text}" for text in warnings)]
        scores = test.printed(steps)
        return {
            "Verdict": Summary(f"Backtest of {raw.name}", facts, [], notes),
            "Scores": Summary("Beside simpler models", {}, scores.tables, scores.notes[:1]),
        }

    def tables() -> dict[str, pd.DataFrame]:
        odds = test.reliability().rename(index=str, level="odds")
        forecasts = test.table.set_index("model")
        return {"scores": test.summary(), "coverage": coverage, "odds": odds, "origins": forecasts}

    facts = {"series": raw.name, "crash": f"a fall by {crash.words}", "verdict": verdict}
    figures: dict[str, Any] = {"Verdict": test.plot_reliability, "Scores": test.plot}
    return Report(raw.name, auto, summaries, figures, tables, facts | {"warnings": warnings})


def _verdict(
    test: BacktestResults, coverage: pd.DataFrame, steps: list[int], fall: str
) -> Iterator[str]:
    for step in steps:
        row = coverage.loc[(step, _OURS, 0.95)]
        finding = "That is within chance."
        if row["kupiec_pvalue"] < _SIGNIFICANT:
            fault = "understated" if row["violations"] > row["expected"] else "overstated"
            finding = f"So the risk was {fault}."
        elif row["independence_pvalue"] < _SIGNIFICANT:
            finding = "That number is within chance, but their dates were not independent."
        yield (
            f"{step} step{'s' * (step > 1)} ahead, the 90% intervals held "
            f"{test.summary().loc[(step, _OURS), 'coverage']:.0%} of the outcomes. The 95% value "
            f"at risk was exceeded at {row['violations']:.0f} of {row['origins']:.0f} origins, "
            f"where {row['expected']:.1f} were expected. {finding}"
        )
    bins = test.reliability().loc[_OURS]
    predicted, observed = bins["origins"] @ bins[["predicted", "observed"]] / bins["origins"].sum()
    yield (
        f"The odds of a fall by {fall} within {steps[-1]} steps averaged {predicted:.0%}, and one "
        f"came after {observed:.0%} of the origins."
    )
    for rival, row in test.diebold_mariano().loc[1].iterrows():
        standing = "not clearly better or worse"
        if row["pvalue"] < _SIGNIFICANT:
            standing = "clearly better" if row["gain"] > 0 else "clearly worse"
        yield f"By the log score 1 step ahead, they were {standing} than the model '{rival}'."


def _caution(test: BacktestResults, horizon: int) -> Iterator[str]:
    origins = test.summary().loc[(horizon, _OURS), "origins"]
    if origins / test.overlap(horizon) < _FEW_SPELLS:
        yield (
            f"The origins hold fewer than {_FEW_SPELLS} separate spells of {horizon} steps, so at "
            "that horizon only a gross fault would show."
        )
