"""The risks of many series as one HTML page, which needs no script and no other file."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmar.data.dates.labels import label

_WIDTH, _HEIGHT = 160, 44
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Risk report</title><style>{style}</style></head>
<body><h1>Risk report</h1>
<p>{key} Each chart shows the recent values, the median forecast and its 90% interval.</p>
<table><thead><tr>{header}</tr></thead>
{rows}
</table></body></html>
"""
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
thead th { position: sticky; top: 0; background: Canvas }
tbody { border-top: 1px solid #8884 }
th, td { padding: .2rem .5rem; text-align: right; white-space: nowrap }
th:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere }
td[data-label=crash] { font-weight: bold }
td.note { text-align: left; white-space: normal; font-size: .85em; color: #b4600a }
svg { display: block; margin-left: auto }
polyline { fill: none; stroke: currentColor }
polyline.median { stroke: #2f7fd0 }
polygon { fill: #2f7fd040 }
@media (max-width: 60rem) {
  thead { display: none }
  table, tbody { display: block }
  tr { display: grid; grid-template-columns: repeat(3, 1fr); align-items: center }
  th:first-child, td.chart, td.note { grid-column: span 3 }
  svg { margin-left: 0 }
  td { text-align: left; padding: .1rem .5rem; white-space: normal }
  td[data-label]::before { content: attr(data-label); display: block; font-size: 75%; color: gray }
}
"""


class Chart(NamedTuple):
    past: np.ndarray
    bands: np.ndarray
    """For each step a low quantile, the median and a high one."""


def risk_page(
    cells: pd.DataFrame, charts: Sequence[Chart | None], notes: Sequence[str], key: str
) -> str:
    """`cells` holds text, with a row for each chart and note."""
    headings = [html.escape(label(name)) for name in [cells.index.name, "", *cells]]
    rows = []
    for (name, *texts), chart, note in zip(cells.itertuples(), charts, notes, strict=True):
        pairs = zip(headings[2:], map(html.escape, texts), strict=True)
        row = "".join(f'<td data-label="{heading}">{text}</td>' for heading, text in pairs)
        picture = f'<td class="chart">{"" if chart is None else _svg(chart)}</td>'
        below = f'<tr><td class="note" colspan="{len(headings)}">{html.escape(note)}</td></tr>'
        rows.append(
            f'<tbody><tr><th scope="row">{html.escape(label(name))}</th>{picture}{row}</tr>'
            f"{below if note else ''}</tbody>"
        )
    header = "".join(f'<th scope="col">{heading}</th>' for heading in headings)
    return _PAGE.format(style=_STYLE, key=html.escape(key), header=header, rows="\n".join(rows))


def _svg(chart: Chart) -> str:
    past, bands = chart
    # The bands open from the last observation.
    low, median, high = np.vstack([np.full(3, past[-1]), bands]).T
    x = np.linspace(1, _WIDTH - 1, len(past) + len(bands))
    later = x[len(past) - 1 :]
    bottom = min(np.nanmin(past), low.min())
    span = max(np.nanmax(past), high.max()) - bottom

    def points(x: np.ndarray, values: np.ndarray) -> str:
        heights = _HEIGHT - 1 - (_HEIGHT - 2) * (values - bottom) / span
        return " ".join(
            f"{a:.1f},{b:.1f}" for a, b in np.column_stack([x, heights])[~np.isnan(values)]
        )

    return (
        f'<svg role="img" aria-label="Recent values and forecast" width="{_WIDTH}" '
        f'height="{_HEIGHT}"><polygon points="{points(later, high)} '
        f'{points(later[::-1], low[::-1])}"/><polyline points="{points(x[: len(past)], past)}"/>'
        f'<polyline class="median" points="{points(later, median)}"/></svg>'
    )
