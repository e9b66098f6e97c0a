"""`jaxmar analyze`."""

import argparse
import warnings

from matplotlib.figure import Figure

from jaxmar.datasets import load_oil
from jaxmar.results.notices import FitWarning
from jaxmar.results.selection import select_mar


def analyze(options: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        # The summaries repeat them.
        warnings.simplefilter("ignore", FitWarning)
        selection = select_mar(load_oil()["Brent"], detrend=1)
        print(selection.summary(), selection.best.summary(), sep="\n\n", end="\n\n", flush=True)
        forecast = selection.best.get_forecast(options.horizon)
    print(forecast.summary())
    figure, path = Figure((8, 4.5), layout="constrained"), options.figure or "jaxmar-oil.png"
    forecast.plot(ax=figure.subplots())
    figure.savefig(path, dpi=120)
    print(f"\nSaved the figure as {path}")
