"""A command's results as text, JSON, CSV tables and an HTML page."""

import base64
import contextlib
import dataclasses
import html
import io
import json
import math
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmar._utils.files import replacing
from jaxmar.cli.arguments import in_flags
from jaxmar.data.dates.labels import label
from jaxmar.results.summary import Summary

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { font-weight: bold; text-align: left; min-width: 18rem; padding-bottom: .3rem }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
tbody th, thead th { white-space: nowrap }
th:first-child { text-align: left }
section { overflow-x: auto }
img { max-width: 100% }
"""
_LONG_TABLES = ("residuals", "origins")
"""They are written as files, and left out of the JSON."""


@dataclasses.dataclass(frozen=True)
class Report:
    """Its parts are made on demand, because each form needs only some."""

    name: str
    fit: Any
    summaries: Callable[[], dict[str, Summary]]
    figures: dict[str, Callable[[], Any]]
    """By the name of the summary that each goes with. The "Forecast" leads, or else the first."""
    tables: Callable[[], dict[str, pd.DataFrame]]
    facts: dict[str, Any]

    def as_text(self) -> str:
        return "\n\n".join(summary.as_text() for summary in self._in_flags().values())

    def as_json(self) -> str:
        tables = {k: records(x) for k, x in self._flat_tables().items() if k not in _LONG_TABLES}
        advice = {"warnings": list(map(in_flags, self.facts["warnings"]))}
        return json.dumps(self.facts | advice | tables, indent=2, allow_nan=False)

    def save_figure(self, path: Any) -> None:
        with _closing(self.figures.get("Forecast") or next(iter(self.figures.values()))) as figure:
            figure.savefig(path, dpi=120)

    def write(self, folder: Path) -> None:
        for name, table in self._flat_tables().items():
            write_csv(table, folder / f"{name}.csv")
        self.fit.save(folder / "fit.npz")
        page = self._as_html().encode()
        with replacing(folder / "report.html") as file:
            file.write(page)

    def _in_flags(self) -> dict[str, Summary]:
        return {
            name: dataclasses.replace(summary, notes=list(map(in_flags, summary.notes)))
            for name, summary in self.summaries().items()
        }

    def _flat_tables(self) -> dict[str, pd.DataFrame]:
        return {name: x.reset_index().rename(columns=str) for name, x in self.tables().items()}

    def _as_html(self) -> str:
        title, sections = html.escape(f"jaxmar: {self.name}"), []
        for name, summary in self._in_flags().items():
            image = _image(self.figures[name], name) if name in self.figures else ""
            sections.append(f"<section><h2>{name}</h2>\n{summary.as_html()}\n{image}</section>")
        return _PAGE.format(title=title, style=_STYLE, body="\n".join(sections))


@contextlib.contextmanager
def _closing(plot: Any) -> Iterator[Any]:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plot().figure
        try:
            yield figure
        finally:
            pyplot.close(figure)


def _image(plot: Any, name: str) -> str:
    with _closing(plot) as figure:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{encoded}">'


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(table, map(plain, row), strict=True)) for row in table.to_numpy(object)]


def write_csv(table: pd.DataFrame, path: Path) -> None:
    texts = {name: table[name].map(_inert) for name in table if table[name].dtype.kind == "O"}
    with replacing(path) as file:
        table.assign(**texts).rename(columns=_inert).to_csv(file, index=False)


def plain(value: Any) -> Any:
    if value is pd.NaT or value is pd.NA:
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int) else label(value)


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]", value) else value
