"""Figures of posteriors."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxmar.results.plots.canvas import panels, plain

_COLUMNS = 3


def plot_check(title: str, observed: pd.Series, simulated: pd.DataFrame) -> Figure:
    rows, columns = math.ceil(len(observed) / _COLUMNS), min(len(observed), _COLUMNS)
    figure, grid = panels(rows, columns, (3 * columns, 0.5 + 2 * rows))
    for ax, (name, value) in zip(grid.flat, observed.items(), strict=False):
        values = simulated[name].dropna().to_numpy()
        low, high = np.quantile(values, [0.005, 0.995])
        # A wide prior spreads a size over many powers of ten.
        is_wide = min(low, value) > 0 and high > 100 * low
        edges = np.geomspace(low, high, 31) if is_wide else np.linspace(low, high, 31)
        ax.hist(values, edges if high > low else 1, color="0.7")
        ax.axvline(value, color="C3", label="data")
        ax.set(title=plain(name), yticks=[], xscale="log" if is_wide else "linear")
    for ax in grid.flat[len(observed) :]:
        ax.set_visible(False)
    grid[0, 0].legend(frameon=False)
    figure.suptitle(plain(title))
    return figure


def plot_forest(draws: Mapping[str, pd.DataFrame], means: pd.DataFrame, alpha: float) -> Figure:
    """For each parameter, its draws with a column for each series, and the population's mean."""
    series = next(iter(draws.values())).columns
    size = (1.5 + 2.4 * len(draws), 1.2 + 0.24 * len(series))
    figure, grid = panels(1, len(draws), size, sharey=True)
    levels, places = [alpha / 2, 0.25, 0.5, 0.75, 1 - alpha / 2], np.arange(len(series))
    for ax, (name, table) in zip(grid.flat, draws.items(), strict=True):
        lowest, low, median, high, highest = table.quantile(levels).to_numpy()
        if name in means:
            ax.axvspan(
                *means[name].quantile([alpha / 2, 1 - alpha / 2]), color="C1", alpha=0.2, lw=0
            )
        ax.hlines(places, lowest, highest, linewidth=1)
        ax.hlines(places, low, high, linewidth=3)
        ax.plot(median, places, "k.")
        ax.set_title(plain(name))
    grid[0, 0].set_yticks(places, map(plain, series))
    grid[0, 0].set_ylim(len(series) - 0.5, -0.5)
    figure.supxlabel(
        f"Medians, 50% and {1 - alpha:.0%} intervals. Shaded: the population's mean.",
        fontsize="small",
    )
    return figure
