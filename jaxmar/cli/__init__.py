"""The command line. JAX is imported only once there is work to do."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    from jaxmar.cli.analyze import analyze

    try:
        analyze(options)
    except (ValueError, OSError) as error:
        print(f"jaxmar: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxmar", description="Mixed causal-noncausal autoregressions."
    )
    parser.add_argument("--version", action="version", version=f"jaxmar {version('jaxmar')}")
    commands = parser.add_subparsers(required=True, metavar="command")
    analyze = commands.add_parser("analyze", help="select a model, and forecast with it")
    add = analyze.add_argument
    add("--example", choices=["oil"], required=True, help="monthly Brent, less a linear trend")
    add("--horizon", type=int, default=12, help="steps to forecast (default: 12)")
    add("--figure", type=Path, help="where to save the fan chart (default: jaxmar-oil.png)")
    return parser
