"""The options of the command line."""

import argparse
import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

READING = ("date", "dayfirst", "decimal", "sep", "encoding", "sheet")
_MODEL = ("detrend", "diff", "volatility", "noise", "method")
_FLAGS = (*READING, *_MODEL, "columns", "missing", "resample", "seasonal")
_IN_OTHER_WORDS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "relative=True": "--relative",
    "relative=False": "--no-relative",
    "seasonal=True": "--seasonal",
    "log=False": "--no-log",
    "log=True": "--log",
    "auto_mar": "jaxmar forecast",
    "fit_mar": "jaxmar analyze",
    "max_order": "--max-order",
    "first, window or steps": "--first or --horizon",
}
_IN_PYTHON_ONLY = r"\b\w+=|\bexog\b|\.\w+\(|\.allocations|\bdraws\b"


def in_flags(message: str) -> str:
    """The library's remedies name functions and keywords, and here they are commands and flags."""
    for keyword, flag in _IN_OTHER_WORDS.items():
        message = re.sub(rf"\b{keyword}\b", flag, message)
    message = re.sub(
        rf"\b({'|'.join(_FLAGS)})=(?!Hodrick)(?=(['\d])?)",
        lambda found: f"--{found[1]} " if found[2] else f"--{found[1]}",
        message,
    )
    if re.search(_IN_PYTHON_ONLY, message):
        return f"{message} (What has no flag can be done in Python.)"
    return message


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmar: {message}. See {self.prog} --help.\n")


def _count(least: int, most: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {least} to {most}"
            )
        return int(text)

    return whole_number


def parser() -> argparse.ArgumentParser:
    top = _Parser("jaxmar", description="Mixed causal-noncausal autoregressions.")
    top.add_argument("--version", action="version", version=f"jaxmar {version('jaxmar')}")
    commands = top.add_subparsers(required=True, metavar="command", dest="command")
    forecast = commands.add_parser(
        "forecast",
        help="quantiles and the odds of a crash, with no model to choose",
        description="Pools a few models of one series, as jaxmar.auto_mar does.",
    )
    add = _add_pool(forecast, "the fan chart")
    add("--all", action="store_true", help="every series of the file, ranked by those odds")
    add("--id", nargs="+", metavar="NAME", help="with --all, what tells stacked series apart")
    backtest = commands.add_parser(
        "backtest",
        help="whether those forecasts would have worked",
        description="Repeats jaxmar forecast at past dates, and compares it with what came.",
    )
    add = _add_pool(backtest, "the chart of the odds against the crashes")
    dates = _count(1, 10**7)
    add("--first", type=dates, metavar="N", help="values before the first origin (default: half)")
    add("--stride", type=dates, default=1, metavar="N", help="dates between origins (default: 1)")
    add(
        "--refit-every", type=dates, default=12, metavar="N", help="dates a fit lasts (default: 12)"
    )
    analyze = commands.add_parser(
        "analyze",
        help="select a model, check it, and forecast with it",
        description="One column gives a MAR, and several a mixed VAR.",
    )
    _add_source(analyze, example="monthly Brent, less a linear trend")
    _add_data(add := analyze.add_argument_group("data").add_argument)
    add("--log", action="store_true", help="take logarithms")
    _add_model(analyze.add_argument_group("model").add_argument)
    _add_results(analyze.add_argument_group("results").add_argument, "the fan chart")
    return top


def _add_pool(command: argparse.ArgumentParser, figure: str) -> Callable[..., object]:
    """The options of `auto_mar`. It returns what adds more to the group of results."""
    _add_source(command, example="monthly Brent")
    _add_data(add := command.add_argument_group("data").add_argument)
    add("--log", action=argparse.BooleanOptionalAction, help="(default: if they suit the data)")
    _add_results(add := command.add_argument_group("results").add_argument, figure)
    add(
        "--fall",
        type=float,
        metavar="SIZE",
        help="the fall that counts as a crash (default: a share of 0.25)",
    )
    add(
        "--relative",
        action=argparse.BooleanOptionalAction,
        help="whether --fall is a share of the last value, or an amount (default: a share if all "
        "values are positive)",
    )
    return add


def _add_source(command: argparse.ArgumentParser, example: str) -> None:
    add = command.add_mutually_exclusive_group(required=True).add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="a CSV, text or Excel file")
    add("--example", choices=["oil"], help=example)


def _add_results(add: Callable[..., object], figure: str) -> None:
    add("--horizon", type=_count(1, 1000), default=12, help="steps to forecast (default: 12)")
    add("--seed", type=_count(0, 2**63), default=0, help="of all simulations (default: 0)")
    add("--json", action="store_true", help="print JSON in place of text")
    add(
        "--output",
        type=Path,
        metavar="DIR",
        help="write tables, the fit and an HTML report; with --all, also one .csv, .json or .html",
    )
    add("--figure", type=Path, help=f"save {figure} (for the example: jaxmar-oil.png)")
    add("--no-cache", action="store_true", help="neither load nor keep compiled programs")


def _add_data(add: Callable[..., object]) -> None:
    add(
        "--columns",
        "--column",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="in any letter case",
    )
    add("--start", help="the first date to use, such as 2010 or 2010-03-31")
    add("--end", help="the last date to use")
    add("--resample", choices=["week", "month", "quarter", "year"], help="one value for each")
    add("--how", choices=["last", "mean"], default="last", help="which value (default: last)")
    add(
        "--missing",
        choices=["raise", "skip", "drop", "interpolate"],
        default="raise",
        help="for gaps",
    )
    add(
        "--seasonal",
        type=_count(2, 1000),
        nargs="?",
        const=True,
        metavar="N",
        help="remove a mean for each of N seasons (default N: from the dates)",
    )
    add("--date", metavar="NAME", help="the column of dates")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2020 is in February")
    add("--decimal", metavar="MARK", help="the decimal mark")
    add("--sep", help="the character between columns")
    add("--encoding", help="of a text file")
    add("--sheet", help="of a workbook")


def _add_model(add: Callable[..., object]) -> None:
    add("--detrend", type=_count(0, 10), metavar="DEGREE", help="remove a polynomial in time")
    add("--diff", type=_count(0, 1), default=0, metavar="N", help="1 to model the differences")
    add("--volatility", choices=["gas", "leverage"], help="give a MAR a changing scale")
    add("--order", nargs="+", type=_count(0, 60), metavar="N", help="R S for a MAR, P for a VAR")
    add(
        "--max-order",
        type=_count(1, 14),
        default=4,
        metavar="N",
        help="else select up to this (default: 4)",
    )
    add("--criterion", choices=["aic", "bic", "hqic"], default="bic", help="(default: bic)")
    add(
        "--noise",
        default="t",
        help="t (default), cauchy, normal; for a MAR skew_t, laplace, stable",
    )
    add(
        "--method",
        choices=["aml", "bhhh", "gcov", "clustering"],
        default="aml",
        help="(default: aml)",
    )
