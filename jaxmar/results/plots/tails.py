"""Figures of extremes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmar.results.plots.canvas import axes, line, panels, plain, times

_NAMED = 6


def plot_hill(estimates: pd.Series, ax: Axes | None) -> Axes:
    ax, counts = axes(ax), estimates.index.to_numpy()
    ax.plot(counts, estimates)
    reach = 1.96 * estimates / np.sqrt(counts)
    ax.fill_between(counts, estimates - reach, estimates + reach, alpha=0.25, linewidth=0)
    ax.axhline(2, color="grey", linestyle=":")
    top = max(2.5, 2 * np.nanmedian(estimates[np.isfinite(estimates)]))
    ax.set(title="Hill plot", xlabel="number of extremes", ylabel="tail index", ylim=(0, top))
    return ax


def plot_clustering(curves: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = axes(ax)
    for rank, (name, row) in enumerate(curves.iterrows()):
        style = {"label": name, "marker": "."} if rank < _NAMED else {"color": "0.85", "zorder": 1}
        ax.plot(row.index.to_numpy(int), row.to_numpy(), **style)
    ax.set(title="Excess clustering of the residuals", xlabel="horizon", ylabel="mean excess")
    ax.legend(title="noncausal roots", frameon=False)
    return ax


def plot_region(boundary: pd.DataFrame, roots: np.ndarray, level: float, ax: Axes | None) -> Axes:
    ax = axes(ax, (5.2, 5))
    for order in (1, -1):
        ax.fill(*boundary.to_numpy().T[::order], color="C0", alpha=0.35, linewidth=0)
        if not roots.imag.any():
            ax.plot(*roots.real[::order], "k+")
    if boundary.empty:
        ax.text(0.5, 0.5, "empty: the roots are complex", ha="center", transform=ax.transAxes)
    ax.set(title=f"{100 * level:g}% confidence region", xlabel="phi", ylabel="psi", aspect="equal")
    return ax


def plot_episodes(
    y: pd.Series, bsadf: pd.Series, threshold: float, episodes: pd.DataFrame, log: bool
) -> Figure:
    figure, ((top,), (bottom,)) = panels(2, 1, (8, 5.5), sharex=True)
    line(top, y)
    # On the dates of y, which decide the horizontal axis.
    line(bottom, pd.Series(np.append([np.nan] * (len(y) - len(bsadf)), bsadf), y.index), "C0")
    bottom.axhline(threshold, color="C3", linestyle="--", linewidth=1, label="threshold")
    x = times(y.index)
    for start, duration in zip(episodes["start"], episodes["duration"], strict=True):
        first = int(np.flatnonzero(y.index == start)[0])
        for ax in (top, bottom):
            ax.axvspan(x[first], x[first + duration - 1], color="C3", alpha=0.2)
    top.set(title=plain(f"Explosive episodes of {y.name}"), yscale="log" if log else "linear")
    bottom.set(ylabel="BSADF")
    bottom.legend(frameon=False)
    return figure
