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
    count = residuals.shape[1]
    figure, grid = panels(2, 2, (10, 6.5)) if count == 1 else panels(count, 4, (15, 3.2 * count))
    for i, (row, (name, errors)) in enumerate(
        zip(grid.reshape(count, 4), residuals.items(), strict=True)
    ):
        line(row[0], errors)
        row[0].set(title="Residuals" if count == 1 else f"Residuals of {plain(name)}")
        row[1].plot(quantiles[:, i], np.sort(errors), ".")
        row[1].axline((0, 0), slope=1, color="grey", linestyle=":")
        row[1].set(title="Quantiles", xlabel="fitted law", ylabel="residuals")
        for ax, (of, test) in zip(row[2:], serial.items(), strict=True):
            _correlations(ax, test, i, residuals.columns)
            ax.set(
                title=f"{'Auto' if count == 1 else 'Cross-'}correlations of the {of}", xlabel="lag"
            )
    return figure


def plot_components(series: pd.Series, components: pd.DataFrame) -> Figure:
    titles = (plain(series.name), *_COMPONENTS.values())
    figure, grid = panels(4, 1, (9, 8), sharex=True)
    for ax, title, values in zip(
        grid[:, 0], titles, [series, *(components[c] for c in components)], strict=True
    ):
        line(ax, values)
        ax.set(title=title)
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
    lags, width = np.arange(1, len(test.correlations) + 1), 0.6 / len(names)
    for j, name in enumerate(names):
        offset = (j - (len(names) - 1) / 2) * width
        ax.bar(lags + offset, test.correlations[:, series, j], width, label=f"lagged {plain(name)}")
        for side in (test.lower, test.upper):
            ax.axhline(side[0, series, j], color=f"C{j}", linestyle=":")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(names) > 1:
        ax.legend(frameon=False, fontsize="small")
