"""The options of the command line."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

READING = ("date", "dayfirst", "decimal", "sep", "encoding", "sheet")
FLAGS = (*READING, "columns", "missing", "detrend", "noise", "method", "resample")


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
    analyze = top.add_subparsers(required=True, metavar="command").add_parser(
        "analyze",
        help="select a model, check it, and forecast with it",
        description="One column gives a MAR, and several a mixed VAR.",
    )
    source = analyze.add_mutually_exclusive_group(required=True).add_argument
    source("file", nargs="?", type=Path, metavar="FILE", help="a CSV, text or Excel file")
    source("--example", choices=["oil"], help="monthly Brent, less a linear trend")
    _add_data(analyze.add_argument_group("data").add_argument)
    _add_model(analyze.add_argument_group("model").add_argument)
    add = analyze.add_argument_group("results").add_argument
    add("--horizon", type=_count(1, 1000), default=12, help="steps to forecast (default: 12)")
    add("--seed", type=_count(0, 2**63), default=0, help="of all simulations (default: 0)")
    add("--json", action="store_true", help="print JSON in place of text")
    add("--output", type=Path, metavar="DIR", help="write tables, the fit and an HTML report")
    add("--figure", type=Path, help="save the fan chart (for the example: jaxmar-oil.png)")
    add("--no-cache", action="store_true", help="do not keep compiled programs between runs")
    return top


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
    add("--log", action="store_true", help="take logarithms")
    add("--missing", choices=["raise", "drop", "interpolate"], default="raise", help="for gaps")
    add("--date", metavar="NAME", help="the column of dates")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2020 is in February")
    add("--decimal", metavar="MARK", help="the decimal mark")
    add("--sep", help="the character between columns")
    add("--encoding", help="of a text file")
    add("--sheet", help="of a workbook")


def _add_model(add: Callable[..., object]) -> None:
    add("--detrend", type=_count(0, 10), metavar="DEGREE", help="remove a polynomial in time")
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
