"""Figures that check a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmar.inference.serial import SerialTest
from jaxmar.results.plots.canvas import axes, line, panels, plain, times

_DROPS = (1000, 300, 100, 50, 25, 12, 6, 3, 0)
_COMPONENTS = {
    "u": "u, the noncausal component",
    "v": "v, the causal component",
    "errors": "errors",
}


def plot_diagnostics(
    residuals: pd.DataFrame, quantiles: np.ndarray, serial: Mapping[str, SerialTest]
) -> Figure:
    """`quantiles` has the fitted law's at each rank, and then the two ends of their band."""
    count = residuals.shape[1]
    if count == 1:
        figure, grid = panels(2, 2, (10, 6.5))
        columns = grid.reshape(1, 4)
    else:
        figure, grid = panels(4, count, (4.5 * count, 10))
        columns = grid.T
    for i, (own, (name, errors)) in enumerate(zip(columns, residuals.items(), strict=True)):
        line(own[0], errors)
        own[0].set(title="Residuals" if count == 1 else f"Residuals of {plain(name)}")
        expected, low, high = quantiles[..., i]
        own[1].plot(expected, np.sort(errors), ".")
        limits = own[1].get_ylim()
        own[1].fill_between(expected, low, high, color="0.5", alpha=0.2, linewidth=0)
        own[1].axline((0, 0), slope=1, color="grey", linestyle=":")
        own[1].set(title="Quantiles", xlabel="fitted law", ylabel="residuals", ylim=limits)
        for ax, (of, test) in zip(own[2:], serial.items(), strict=True):
            _correlations(ax, test, i, residuals.columns)
            ax.set(
                title=f"{'Auto' if count == 1 else 'Cross-'}correlations of the {of}", xlabel="lag"
            )
    if count > 1:
        handles = grid[-1, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=min(count, 4), frameon=False)
    return figure


def plot_components(
    series: pd.Series, modelled: pd.Series | None, trend: pd.Series | None, components: pd.DataFrame
) -> Figure:
    """The `trend`, with any seasons, is in the terms of `modelled`, if that is not the series."""
    tops = [series] if modelled is None else [series, modelled]
    rows = [*tops, *(components[name].rename(title) for name, title in _COMPONENTS.items())]
    figure, grid = panels(len(rows), 1, (9, 2 * len(rows)), sharex=True)
    for ax, values in zip(grid[:, 0], rows, strict=True):
        line(ax, values)
        ax.set(title=plain(values.name))
    if trend is not None:
        line(grid[len(tops) - 1, 0], trend, color="C3", label=str(trend.name))
        grid[len(tops) - 1, 0].legend(frameon=False)
    return figure


def plot_autocorrelations(table: pd.DataFrame) -> Figure:
    figure, (row,) = panels(1, 3, (11, 3.6), sharey=True)
    for ax, (name, title) in zip(row, _COMPONENTS.items(), strict=True):
        own, ax.use_sticky_edges = table.loc[name], False
        ax.bar(own.index, own["sample"], 0.4, label="sample")
        reach = [own["upper"] - own["lower"], 0.9, own["lower"]]
        ax.bar(own.index, *reach, color="C1", alpha=0.25, zorder=0, label="band")
        ax.plot(own.index, own["theory"], "_", color="C3", markersize=10, label="theory")
        ax.axhline(0, color="black", linewidth=0.8)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(title=title, xlabel="lag")
    row[0].set(ylabel="autocorrelation")
    row[-1].legend(frameon=False)
    return figure


def plot_volatility(series: pd.Series, scales: pd.Series, terms: str) -> Figure:
    figure, ((top,), (bottom,)) = panels(2, 1, (9, 5.5), sharex=True)
    line(top, series)
    line(bottom, scales.set_axis(times(series.index)[-len(scales) :]), color="C3")
    top.set(ylabel=plain(series.name))
    bottom.set(title="Conditional volatility", ylabel=f"scale, in {terms}", ylim=(0, None))
    return figure


def plot_surface(
    x: np.ndarray, y: np.ndarray, heights: np.ndarray, best: pd.Series, llf: float, ax: Axes | None
) -> Axes:
    ax, levels = axes(ax, (6.5, 5.2)), -np.array(_DROPS)
    below = np.minimum(heights - llf, 0)
    filled = ax.contourf(x, y, below, levels, norm=BoundaryNorm(levels, 256), extend="min")
    ax.figure.colorbar(filled, ax=ax, label="log-likelihood less its maximum")
    ax.plot(*best, "r+", markersize=10)
    ax.set(title="Profile likelihood", xlabel=best.index[0], ylabel=best.index[1])
    return ax


def _correlations(ax: Axes, test: SerialTest, series: int, names: pd.Index) -> None:
    """The bands of the lagged series are nearly alike, so one that spans them all is drawn."""
    lags, width = np.arange(1, len(test.correlations) + 1), 0.6 / len(names)
    ends = test.lower[0, series].min(), test.upper[0, series].max()
    ax.axhspan(*ends, color="0.5", alpha=0.2, linewidth=0)
    ax.use_sticky_edges = False
    for j, name in enumerate(names):
        offset = (j - (len(names) - 1) / 2) * width
        ax.bar(lags + offset, test.correlations[:, series, j], width, label=f"lagged {plain(name)}")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
