"""Figures of forecasts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmar.data.dates.labels import label
from jaxmar.results.plots.canvas import axes, line, panels, plain, times

FAN_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_BINS = 10
_CHANCE = "90% by chance"
_Z = 1.645


def plot_fan(past: pd.Series, quantiles: pd.DataFrame, title: str, ax: Axes | None) -> Axes:
    ax = axes(ax)
    joined = past.index.append(quantiles.index)
    dates = times(joined)
    line(ax, past.set_axis(dates[: len(past)]), label="observed")
    # The bands open from the last observation.
    x, bands = (
        dates[len(past) - 1 :],
        np.vstack([np.full(len(FAN_LEVELS), past.iloc[-1]), quantiles]),
    )
    for k, shade in enumerate((0.2, 0.38, 0.58)):
        share = f"{1 - 2 * FAN_LEVELS[k]:.0%}"
        ax.fill_between(
            x, bands[:, k], bands[:, -1 - k], color=colormaps["Blues"](shade), label=share
        )
    ax.plot(x, bands[:, 3], color=colormaps["Blues"](1.0), label="median")
    ax.set(title=plain(title), ylabel=plain(past.name))
    ax.legend(loc="best", frameon=False)
    return ax


def plot_densities(densities: pd.DataFrame, past: pd.Series, ax: Axes | None) -> Axes:
    ax = axes(ax)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(densities)))
    for colour, (date, row) in zip(colours, densities.iterrows(), strict=True):
        ax.plot(densities.columns.to_numpy(), row.to_numpy(), color=colour, label=label(date))
    ax.axvline(past.iloc[-1], color="grey", linestyle=":", label="last value")
    ax.set(title="Predictive densities", xlabel=plain(past.name), ylabel="density", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def plot_contour(
    x: np.ndarray,
    y: np.ndarray,
    log_density: np.ndarray,
    names: pd.Index,
    last: Any,
    ax: Axes | None,
) -> Axes:
    ax = axes(ax, (6.5, 5))
    heights = log_density / np.log(10)
    levels = heights.max() + np.linspace(-4, 0, 9)
    filled = ax.contourf(x, y, heights, levels, cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, label="log10 density", format="%.1f")
    if np.ndim(last) == 0:
        ax.axvline(last, color="grey", linestyle=":")
        ax.axhline(last, color="grey", linestyle=":")
    first, second = (plain(label(name)) for name in names)
    ax.set(title="Joint predictive density", xlabel=first, ylabel=second)
    return ax


def plot_crash_history(series: pd.Series, probabilities: pd.Series, title: str) -> Figure:
    figure, ((top,), (bottom,)) = panels(2, 1, (9, 5.5), sharex=True)
    line(top, series)
    line(
        bottom,
        pd.Series(probabilities.to_numpy(), times(series.index)[-len(probabilities) :]),
        color="C3",
    )
    top.set(ylabel=plain(series.name))
    bottom.set(ylabel="probability", ylim=(0, None))
    bottom.set_title(title, fontsize="medium", wrap=True)
    return figure


def plot_pit(values: Mapping[str, pd.Series], step: int, overlap: int) -> Figure:
    """So many origins in a row `overlap`."""
    columns = 2 if len(values) == 4 else min(len(values), 3)
    rows = math.ceil(len(values) / columns)
    figure, grid = panels(rows, columns, (4 * columns, 3.3 * rows), sharey=True)
    for ax, (name, pit) in zip(grid.flat, values.items(), strict=False):
        ax.hist(pit, bins=_BINS, range=(0, 1), density=True, edgecolor="white")
        # Neighbouring origins seldom share a narrow bin, so they are worth more than one.
        low, high = _chance(1 / _BINS, len(pit) / math.sqrt(overlap))
        ax.axhspan(_BINS * low, _BINS * high, color="0.5", alpha=0.2, linewidth=0, label=_CHANCE)
        ax.axhline(1, color="black", linestyle=":")
        ax.set(title=f"{plain(name)}, step {step}", xlabel="predictive cdf at the outcome")
    for ax in grid.flat[len(values) :]:
        ax.remove()
    grid[0, 0].legend(frameon=False, fontsize="small")
    return figure


def plot_reliability(
    tables: Mapping[str, pd.DataFrame], step: int, overlap: int, ax: Axes | None
) -> Axes:
    ax = axes(ax, (5.5, 5.2))
    for name, table in tables.items():
        (drawn,) = ax.plot(table["predicted"], table["observed"], linewidth=1, label=plain(name))
        areas = 300 * table["origins"] / table["origins"].sum()
        ax.scatter(table["predicted"], table["observed"], areas, color=drawn.get_color(), alpha=0.6)
        ends = _chance(table["observed"], np.maximum(table["origins"] / overlap, 1))
        ax.vlines(table["predicted"], *ends, color=drawn.get_color(), alpha=0.3, linewidth=1)
    ax.axline((0, 0), slope=1, color="grey", linestyle=":")
    ax.set(title=f"Odds of a crash by step {step}", xlabel="predicted", ylabel="share that crashed")
    top = 1.05 * max(table[["predicted", "observed"]].max(axis=None) for table in tables.values())
    ax.set(xlim=(-0.03 * top, top), ylim=(-0.03 * top, top))
    ax.legend(title="area: share of origins\nbar: 90% interval", frameon=False)
    return ax


def _chance(share: Any, count: Any) -> tuple[Any, Any]:
    """Wilson's 90% interval for a share of so many independent trials."""
    centre = share + _Z**2 / (2 * count)
    reach = _Z * np.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2)
    return (centre - reach) / (1 + _Z**2 / count), (centre + reach) / (1 + _Z**2 / count)
