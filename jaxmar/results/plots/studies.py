"""Figures of Monte Carlo studies. Their tables have a level for each factor, then the quantity."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmar.results.plots.canvas import panels, plain
from jaxmar.results.summary import level_label

_COLUMNS = 3
_COLOURS = 10
_DASHES = ("-", "--", ":", "-.")
_MOST_IN_A_LEGEND = _COLOURS * len(_DASHES)
_IN_A_LEGENDS_COLUMN = 14
_BINS = 50


def plot_distributions(samples: pd.DataFrame, factors: Sequence[str]) -> Figure:
    figure, parts = _panel_for_each_quantity(samples)
    for ax, _, table in parts:
        edges = _edges([each for each in table["values"] if len(each)])
        for style, rows in _series(table, factors, samples):
            values, truth = rows.iloc[0]
            # Shares of all the values, so that those beyond the edges do not inflate the rest.
            heights = np.histogram(values, edges)[0] / (max(len(values), 1) * np.diff(edges))
            ax.stairs(heights, edges, **style)
            if np.isfinite(truth):
                colour = style["color"] if table["truth"].nunique() > 1 else "0.3"
                ax.axvline(truth, color=colour, linestyle=":", linewidth=1)
        ax.set_yticks([])
    if samples["truth"].notna().any():
        figure.supxlabel("Sampling distributions. Dotted: the truth.", fontsize="small")
    return _with_a_legend(figure)


def plot_curves(
    figures: pd.DataFrame,
    measure: str,
    along: str,
    others: Sequence[str],
    nominal: Mapping[str, float],
) -> Figure:
    """`figures` has a value and an error."""
    levels = figures.index.unique(along)
    is_numeric = pd.api.types.is_any_real_numeric_dtype(levels) and np.isfinite(levels).all()
    is_share = measure in ("rate", "coverage")
    figure, parts = _panel_for_each_quantity(figures, sharey=is_share)
    for ax, name, table in parts:
        for style, rows in _series(table, others, figures):
            own = rows.index.get_level_values(along)
            places = own.to_numpy(float) if is_numeric else levels.get_indexer(own)
            order = np.argsort(places)
            value, error = rows.to_numpy()[order].T
            band = value - 2 * error, value + 2 * error
            ax.plot(places[order], value, marker="o", markersize=3, **style)
            ax.fill_between(places[order], *band, color=style["color"], alpha=0.2, linewidth=0)
        if name in nominal:
            ax.axhline(nominal[name], color="0.3", linestyle=":", linewidth=1)
        if not is_numeric:
            ax.set_xticks(range(len(levels)), [plain(level_label(each)) for each in levels])
        ax.set_xlabel(plain(along))
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel("rejection rate" if measure == "rate" and name in nominal else measure)
        if measure == "rate":
            ax.set_ylim(0, 1.02)
    return _with_a_legend(figure)


def _panel_for_each_quantity(
    table: pd.DataFrame, **options: Any
) -> tuple[Figure, list[tuple[Axes, str, pd.DataFrame]]]:
    groups = list(table.groupby(level="quantity", sort=False))
    columns = 2 if len(groups) == 4 else min(len(groups), _COLUMNS)
    rows = math.ceil(len(groups) / columns)
    figure, grid = panels(rows, columns, (2.5 + 2.8 * columns, 0.6 + 2.6 * rows), **options)
    for ax in grid.flat[len(groups) :]:
        ax.set_visible(False)
    parts = [(ax, name, own) for ax, (name, own) in zip(grid.flat, groups, strict=False)]
    for ax, name, _ in parts:
        ax.set_title(plain(name))
    return figure, parts


def _series(
    table: pd.DataFrame, factors: Sequence[str], whole: pd.DataFrame
) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows of each combination of levels, in a style that is the same in every panel."""

    def keys_of(own: pd.DataFrame) -> list[tuple[Any, ...]]:
        levels = own.index.to_frame(index=False)[list(factors)]
        return list(map(tuple, levels.astype(object).to_numpy()))

    keys = keys_of(table)
    for number, key in enumerate(dict.fromkeys(keys_of(whole))):
        style = {
            "label": plain(", ".join(map(level_label, key, factors))),
            "color": f"C{number % _COLOURS}",
            "linestyle": _DASHES[number // _COLOURS % len(_DASHES)],
        }
        if key in keys:
            yield style, table[[each == key for each in keys]]


def _edges(samples: list[np.ndarray]) -> np.ndarray:
    if not samples:
        return np.array([0.0, 1.0])
    # Heavy tails would leave one bar, so they are cut at about the width of the bulk beyond it.
    ends = np.array([np.quantile(each, [0.005, 0.05, 0.95, 0.995]) for each in samples])
    width = ends[:, 2] - ends[:, 1]
    low = np.maximum(ends[:, 0], ends[:, 1] - width).min()
    high = np.minimum(ends[:, 3], ends[:, 2] + width).max()
    if high - low < _BINS and all((each % 1 == 0).all() for each in samples):
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
    return np.histogram_bin_edges([low, high], _BINS)


def _with_a_legend(figure: Figure) -> Figure:
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        own, labels = ax.get_legend_handles_labels()
        handles |= zip(labels, own, strict=True)
    if len(handles) > _MOST_IN_A_LEGEND:
        figure.suptitle(f"{len(handles)} lines, too many for a legend", fontsize="small")
    elif len(handles) > 1:
        columns = math.ceil(len(handles) / _IN_A_LEGENDS_COLUMN)
        figure.set_figwidth(figure.get_figwidth() + 2 * (columns - 1))
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": "small"}
        figure.legend(handles.values(), handles.keys(), loc="outside right upper", **style)
    return figure
