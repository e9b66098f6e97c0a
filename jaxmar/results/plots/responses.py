"""Figures of impulse responses and state variables."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmar.results.plots.canvas import line, panels, plain


def plot_shocks(table: pd.DataFrame) -> Figure:
    responses = table.groupby("response", sort=False)
    figure, (row,) = panels(1, len(responses), (4.2 * len(responses), 3.8))
    reach = np.abs(table.index.unique("size")).max() or 1
    for ax, (name, rows) in zip(row, responses, strict=True):
        for size, each in rows.groupby("size"):
            steps = each.index.get_level_values("step")
            colour = colormaps["Reds" if size > 0 else "Blues"](0.4 + 0.5 * abs(size) / reach)
            ax.plot(steps, each["median"], color=colour, label=f"shock {size:+g}")
            ax.fill_between(
                steps, each["lower"], each["upper"], color=colour, alpha=0.15, linewidth=0
            )
        ax.axhline(0, color="black", linewidth=0.8)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(title=plain(name), xlabel="step")
    row[0].set(ylabel="median response")
    row[0].legend(frameon=False, fontsize="small")
    return figure


def plot_responses(table: pd.DataFrame) -> Figure:
    count = len(table.index.unique("response"))
    figure, grid = panels(count, count, (4 * count + 1, 2.6 * count + 0.5), sharex=True)
    pairs = table.groupby(["response", "shock"], sort=False)
    for ax, ((response, shock), rows) in zip(grid.ravel(), pairs, strict=True):
        lags = rows.index.get_level_values("lag")
        ax.plot(lags, rows["value"], marker=".")
        if "lower" in rows:
            ax.fill_between(lags, rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
        ax.axhline(0, color="black", linewidth=0.8)
        ax.axvline(0, color="grey", linestyle=":")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(title=f"{plain(shock)} → {plain(response)}")
    figure.supxlabel("dates after the error")
    return figure


def plot_states(states: pd.DataFrame) -> Figure:
    figure, grid = panels(states.shape[1], 1, (9, 2 * states.shape[1] + 0.5), sharex=True)
    for ax, (name, values) in zip(grid[:, 0], states.items(), strict=True):
        line(ax, values, color="C3" if name.startswith("non") else "C0")
        ax.set(title=name)
    return figure
